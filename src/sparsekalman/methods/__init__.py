"""The methods. They know no model, no file and no plot."""

from sparsekalman.methods.adaptive.method import Adaptive
from sparsekalman.methods.adaptive.state import Search, Smoothness, Trial
from sparsekalman.methods.alternation import Alternation, Origin
from sparsekalman.methods.eki import EKI
from sparsekalman.methods.iekf import IEKF
from sparsekalman.methods.iekf_sl import IEKFSL
from sparsekalman.methods.teki import TEKI

# What a checkpoint may hold.
METHODS = (Adaptive, IEKF, IEKFSL, EKI, TEKI)
STATES = (Alternation, Origin, Search, Smoothness, Trial)
