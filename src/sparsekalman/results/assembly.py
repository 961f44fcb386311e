"""Turn a method's estimate into a `Result`, in the user's own coordinates."""

from dataclasses import replace
from functools import partial

import numpy as np

from sparsekalman.arrays import Array, Indices, Mask
from sparsekalman.methods.base import Estimate
from sparsekalman.methods.records import Errors, Round
from sparsekalman.problem.codes import without_codes
from sparsekalman.problem.problem import Problem, arrangement, reduction
from sparsekalman.results import findings
from sparsekalman.results.diagnostics import find_groups, is_poor, messages
from sparsekalman.results.result import Result


def assemble(
    problem: Problem,
    method: str,
    sparse: Mask,
    stop_reason: str,
    estimate: Estimate,
    unobserved: Array,
    runs: tuple[int, int, tuple[str, ...]],
) -> Result:
    """`unobserved` is the output where a method sees none. `runs` are all, failed, and the first reasons."""
    coordinates, plain = reduction(problem)
    free = coordinates.free
    probed = np.arange(free.size) if estimate.probed is None else estimate.probed
    prediction = np.full(problem.data.shape, np.nan)
    prediction.flat[coordinates.observed] = plain.data + plain.noise.color(estimate.residual)
    prediction = completed(problem, prediction, unobserved)
    inclusion = None
    if estimate.inclusion is not None:
        inclusion = np.zeros(problem.dim)
        inclusion[free] = estimate.inclusion
    errors = estimate.errors and _users_errors(problem, estimate.errors)
    result = Result(
        problem=problem,
        method=method,
        mean=coordinates.to_user(estimate.mean),
        ensemble=coordinates.to_user(estimate.ensemble),
        prediction=prediction,
        history=users_history(problem, estimate.history),
        stop_reason=stop_reason,
        evaluations=runs[0],
        failures=runs[1] + estimate.discarded,
        first_failures=runs[2],
        active=free[estimate.active],
        ignored=free[estimate.ignored],
        groups=tuple(tuple(free[group].tolist()) for group in find_groups(plain, estimate)),
        noise_scale=estimate.noise_scale,
        guards=estimate.guards,
        warnings=tuple(messages(problem, stop_reason, estimate, errors)),
        _quantiles=estimate.quantiles,
        inclusion=inclusion,
        alternatives=estimate.alternatives
        and tuple(
            replace(one, active=free[one.active], mean=coordinates.to_user(one.mean)) for one in estimate.alternatives
        ),
        outliers=coordinates.observed[estimate.outliers],
        at_bound=free[estimate.at_bound],
        unprobed=np.delete(free, probed),
        errors=errors,
        _starts=estimate.starts,
        _dense=free[~sparse],
        _poor=is_poor(problem, estimate, errors),
    )
    if estimate.findings is None:
        return result
    is_found = np.zeros(problem.dim, dtype=bool)
    for one in estimate.findings:
        is_found[free[one.members]] = True
    found = []
    for one in estimate.findings:
        describe = partial(findings.patch, is_found=is_found) if one.is_patch else findings.lone
        found.append(describe(result, free[one.members], one.probability, one.drawn))
    return replace(result, findings=tuple(found))


def unseen_outputs(problem: Problem) -> Indices:
    """Those that a residual does not give: where the data are missing, or are detection limits."""
    return np.flatnonzero(np.isnan(problem.data) | (False if problem.censored is None else problem.censored))


def completed(problem: Problem, prediction: Array, unobserved: Array) -> Array:
    """With these values for the `unseen_outputs`, as far as they are known."""
    prediction, places = prediction.copy(), unseen_outputs(problem)
    values = without_codes(unobserved[None], reduction(problem)[1].data)[0]
    prediction.flat[places] = np.where(np.isnan(values), prediction.flat[places], values)
    return prediction


def _users_errors(problem: Problem, errors: Errors) -> Errors:
    """A method gives a level for each kind, which the missing observations share."""
    inactive = np.zeros(problem.dim)
    inactive[reduction(problem)[0].free] = errors.inactive_sd
    return replace(
        errors, levels=errors.levels[arrangement(problem).kinds].reshape(problem.data.shape), inactive_sd=inactive
    )


def users_history(problem: Problem, history: tuple[Round, ...]) -> tuple[Round, ...]:
    to_user = reduction(problem)[0].to_user
    return tuple(
        replace(entry, mean=to_user(entry.mean), ensemble=None if entry.ensemble is None else to_user(entry.ensemble))
        for entry in history
    )
