"""Turn a method's estimate into a `Result`, in the user's own coordinates."""

from dataclasses import replace

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.methods.base import Estimate, State
from sparsekalman.methods.records import Round
from sparsekalman.problem.problem import Problem, reduction
from sparsekalman.results.diagnostics import find_groups, messages
from sparsekalman.results.result import Result


def assemble(
    problem: Problem,
    method: str,
    state: State,
    estimate: Estimate,
    unobserved: Array | float,
    runs: tuple[int, int, tuple[str, ...]],
) -> Result:
    """`unobserved` is the model's output where the data are missing. `runs` are all, failed, and the first reasons."""
    coordinates, plain = reduction(problem)
    free = coordinates.free
    groups: tuple[tuple[int, ...], ...] = ()
    if estimate.responses is not None:
        offset = (estimate.mean - plain.prior_mean) / plain.prior.deviations
        groups = find_groups(estimate.responses / estimate.noise_scale, offset)
    prediction = np.empty(problem.data.shape)
    prediction[np.isnan(problem.data)] = unobserved
    prediction.flat[coordinates.observed] = plain.data + plain.noise.color(estimate.residual)
    return Result(
        problem=problem,
        method=method,
        mean=coordinates.to_user(estimate.mean),
        ensemble=coordinates.to_user(estimate.ensemble),
        prediction=prediction,
        history=users_history(problem, state.history),
        stop_reason=state.stop_reason,
        evaluations=runs[0],
        failures=runs[1],
        first_failures=runs[2],
        active=free[estimate.active],
        ignored=free[estimate.ignored],
        groups=tuple(tuple(free[list(group)].tolist()) for group in groups),
        noise_scale=estimate.noise_scale,
        guards=estimate.guards,
        warnings=tuple(messages(problem, state.stop_reason, estimate)),
        _quantiles=estimate.quantiles,
    )


def users_history(problem: Problem, history: tuple[Round, ...]) -> tuple[Round, ...]:
    to_user = reduction(problem)[0].to_user
    return tuple(
        replace(entry, mean=to_user(entry.mean), ensemble=None if entry.ensemble is None else to_user(entry.ensemble))
        for entry in history
    )
