"""Every method, and the classes of its state."""

from sparsekalman.methods.adaptive.formats import BUILDERS
from sparsekalman.methods.adaptive.method import Adaptive
from sparsekalman.methods.adaptive.pausing import Paused
from sparsekalman.methods.adaptive.search.state import (
    Groups,
    Inheritance,
    Noise,
    Rival,
    Search,
    Site,
    Slopes,
    Texture,
    Trust,
)
from sparsekalman.methods.ensemble.alternation import Alternation, Origin
from sparsekalman.methods.ensemble.eki import EKI
from sparsekalman.methods.ensemble.iekf import IEKF
from sparsekalman.methods.ensemble.iekf_sl import IEKFSL
from sparsekalman.methods.ensemble.teki import TEKI

# What builds the states that only earlier formats have.
RETIRED = BUILDERS
# What a checkpoint may hold.
METHODS = (Adaptive, IEKF, IEKFSL, EKI, TEKI)
STATES = (Alternation, Origin, Paused, Search, Site, Texture, Slopes, Groups, Noise, Trust, Rival, Inheritance)
