"""Every method, and the classes of its state."""

from typing import Any

from sparsekalman.methods.adaptive.method import Adaptive
from sparsekalman.methods.adaptive.state import Search, Smoothness, Trial
from sparsekalman.methods.ensemble.alternation import Alternation, Origin
from sparsekalman.methods.ensemble.eki import EKI
from sparsekalman.methods.ensemble.iekf import IEKF
from sparsekalman.methods.ensemble.iekf_sl import IEKFSL
from sparsekalman.methods.ensemble.teki import TEKI

# What builds the states that only earlier formats have.
RETIRED: dict[str, Any] = {}
# What a checkpoint may hold.
METHODS = (Adaptive, IEKF, IEKFSL, EKI, TEKI)
STATES = (Alternation, Origin, Search, Smoothness, Trial)
