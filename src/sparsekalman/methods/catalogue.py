"""Every method, and the classes of its state."""

from sparsekalman.methods.adaptive.formats import BUILDERS
from sparsekalman.methods.adaptive.frame import Scatter, Shift, Site
from sparsekalman.methods.adaptive.inference.series import Shape
from sparsekalman.methods.adaptive.inference.state import Belief, Learned, Noise, Rival
from sparsekalman.methods.adaptive.method import Adaptive
from sparsekalman.methods.adaptive.pausing import Paused
from sparsekalman.methods.adaptive.search.state import Inheritance, Search, Tour, Trust
from sparsekalman.methods.adaptive.slopes.state import Groups, Slopes, Survey, Texture
from sparsekalman.methods.ensemble.alternation import Alternation, Origin
from sparsekalman.methods.ensemble.eki import EKI
from sparsekalman.methods.ensemble.iekf import IEKF
from sparsekalman.methods.ensemble.iekf_sl import IEKFSL
from sparsekalman.methods.ensemble.teki import TEKI

# By format version, what builds the states that have changed since.
RETIRED = BUILDERS
# What a checkpoint may hold.
METHODS = (Adaptive, IEKF, IEKFSL, EKI, TEKI)
STATES = (
    *(Alternation, Origin),
    *(Paused, Search, Trust, Tour, Inheritance),
    *(Survey, Site, Texture, Slopes, Groups, Scatter, Shift),
    *(Belief, Noise, Learned, Shape, Rival),
)
