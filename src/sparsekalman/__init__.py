"""Sparse parameters, with intervals, for models that have no derivatives."""

from sparsekalman.errors import ForwardModelError, InversionWarning
from sparsekalman.hyperpriors import GeneralizedGamma, Lp, StudentT
from sparsekalman.inversion import Inversion
from sparsekalman.methods import EKI, IEKF, IEKFSL, TEKI, Adaptive
from sparsekalman.problem import Problem
from sparsekalman.records import Round
from sparsekalman.result import Result
from sparsekalman.solving import solve

__all__ = [
    "EKI",
    "IEKF",
    "IEKFSL",
    "TEKI",
    "Adaptive",
    "ForwardModelError",
    "GeneralizedGamma",
    "Inversion",
    "InversionWarning",
    "Lp",
    "Problem",
    "Result",
    "Round",
    "StudentT",
    "solve",
]
