"""Solve one of `Adaptive`'s test problems, and score the result against its truth."""

import warnings
from typing import Any

import numpy as np

from sparsekalman.arrays import Array, mask, named_generator
from sparsekalman.baselines.oracle import oracle
from sparsekalman.driver import solving
from sparsekalman.errors import InversionWarning
from sparsekalman.methods.adaptive.method import Adaptive
from sparsekalman.models.robustness import CASES, Case
from sparsekalman.problem.problem import Problem
from sparsekalman.results.result import Result

Row = dict[str, Any]
SURE, FEW_MEMBERS = 0.9, 3


def trial(name: str, seed: int) -> Row:
    case = CASES[name](named_generator(seed, name, "data"))
    return score(case, solve(case, named_generator(seed, name, "solver")))


def solve(case: Case, rng: np.random.Generator) -> Result:
    problem = Problem(case.data, case.noise**2, **{"prior_cov": 1.0, "dim": case.truth.size, **case.problem})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InversionWarning)
        return solving.solve(case.forward, problem, method=Adaptive(**case.solver), seed=rng, **case.options)


def score(case: Case, result: Result) -> Row:
    """A fit is wrong if some true value lies outside its 95% interval by more than the half-width.

    Where the case marks its large values, only those count, and the parameters that are called active.
    """
    truth, support = case.truth, case.truth != 0 if case.large is None else case.large
    lower, upper = result.interval()
    outside = np.maximum(lower - truth, truth - upper)
    counted = support | mask(result.active, truth.size) | (case.large is None)
    wrong = bool(np.any((outside > (upper - lower) / 2)[counted]))
    width, oracle_error = np.nan, np.nan
    if case.data.size > support.sum():
        best, deviations = oracle(
            lambda u: case.clean(u).ravel()[case.sound], case.data.ravel()[case.sound], case.noise**2, truth * support
        )
        width = np.mean((upper - lower)[support]) / np.mean(2 * 1.96 * deviations[support])
        oracle_error = float(np.linalg.norm(best - truth))
    return {
        "wrong": int(wrong),
        "silent": int(wrong and not result.warnings),
        "warned": int(bool(result.warnings)),
        "reported": np.nan if case.sign is None else int(case.sign(result)),
        "right_support": int(np.array_equal(result.active, np.flatnonzero(support))),
        "coverage": np.mean(outside[support] <= 0),
        "width": width,
        "error": np.linalg.norm(result.mean - truth),
        "oracle_error": oracle_error,
        "runs": result.evaluations,
        **_certainty(truth, support, result),
    }


def _certainty(truth: Array, real: Array, result: Result) -> Row:
    """Counts, to be pooled over fits."""
    sure = np.zeros(truth.size, dtype=bool) if result.inclusion is None else result.inclusion > SURE
    findings = [(list(one.members), one.total) for one in result.findings or ()]
    return {
        "real": real.sum(),
        "sure": sure.sum(),
        "sure_and_real": np.sum(sure & real),
        "findings": len(findings),
        "small_findings": sum(len(members) <= FEW_MEMBERS for members, _ in findings),
        "findings_with_real": sum(real[members].any() for members, _ in findings),
        "real_in_findings": sum(real[members].sum() for members, _ in findings),
        "totals_covered": sum(low <= truth[members].sum() <= high for members, (low, high) in findings),
    }
