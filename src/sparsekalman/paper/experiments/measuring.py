"""Solve the measuring table's problems with `Adaptive`, and score each fit."""

import warnings

import numpy as np

import sparsekalman as sk
from sparsekalman.baselines.oracle import oracle
from sparsekalman.paper.experiments.datasets import generator
from sparsekalman.paper.experiments.hazards import HAZARDS, Case
from sparsekalman.paper.store import Row, Rows, Store


def measure(store: Store, seeds: list[int]) -> Rows:
    return Rows([{"hazard": name, "seed": seed, **trial(name, seed)} for name in HAZARDS for seed in seeds])


def trial(name: str, seed: int, screen: bool | None = None) -> Row:
    case = HAZARDS[name](generator(name, seed, "data"))
    if screen is not None:
        case.solver["screen"] = screen
    return score(case, solve(case, generator(name, seed, "solver")))


def solve(case: Case, rng: np.random.Generator) -> sk.Result:
    problem = sk.Problem(case.data, case.noise**2, **{"prior_cov": 1.0, "dim": case.truth.size, **case.problem})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sk.InversionWarning)
        return sk.solve(case.forward, problem, method=sk.Adaptive(**case.solver), seed=rng)


def score(case: Case, result: sk.Result) -> Row:
    """A fit is wrong if some true value lies outside its 95% interval by more than the half-width."""
    truth, support = case.truth, case.truth != 0
    lower, upper = result.interval()
    outside = np.maximum(lower - truth, truth - upper)
    wrong = bool(np.any(outside > (upper - lower) / 2))
    width, oracle_error = np.nan, np.nan
    if case.data.size > support.sum():
        best, deviations = oracle(lambda u: case.clean(u)[case.sound], case.data[case.sound], case.noise**2, truth)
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
    }
