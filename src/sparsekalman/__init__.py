"""Sparse parameters, with intervals, for models that have no derivatives."""

from sparsekalman.driver.inversion import Inversion
from sparsekalman.driver.solving import solve
from sparsekalman.errors import ForwardModelError, InversionWarning
from sparsekalman.external.program.program import Program
from sparsekalman.methods.catalogue import EKI, IEKF, IEKFSL, TEKI, Adaptive
from sparsekalman.methods.records import Alternative, Errors, Finding, Round
from sparsekalman.problem.hyperpriors import GeneralizedGamma, Lp, StudentT
from sparsekalman.problem.problem import Problem
from sparsekalman.results.result import Result

__all__ = [
    "EKI",
    "IEKF",
    "IEKFSL",
    "TEKI",
    "Adaptive",
    "Alternative",
    "Errors",
    "Finding",
    "ForwardModelError",
    "GeneralizedGamma",
    "Inversion",
    "InversionWarning",
    "Lp",
    "Problem",
    "Program",
    "Result",
    "Round",
    "StudentT",
    "solve",
]
