"""Go on from a checkpoint of an earlier format. The solver of format 1 kept a state of another kind."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from sparsekalman.arrays import Array, row_norms
from sparsekalman.methods.adaptive.frame import Scatter
from sparsekalman.methods.adaptive.inference.state import Belief, Noise
from sparsekalman.methods.adaptive.pausing import Paused
from sparsekalman.methods.adaptive.search.state import Inheritance, Search, Tour
from sparsekalman.methods.adaptive.slopes.state import Survey
from sparsekalman.methods.task import Batch, Task

# Marks a state whose request the earlier solver made.
BEFORE_ANY_ROUND = -1


def _search(request: Array, point: Array, residual: Array, responses: Array, **rest: Any) -> Paused:
    inherited = Inheritance(point, residual, responses, rest["history"])
    nothing = np.zeros((0, residual.size))
    return Paused(
        request, inherited, 0, BEFORE_ANY_ROUND, rest["evaluations"], np.inf, request[:0], nothing, rest["stop_reason"]
    )


def _flat_search(noise: dict[str, Any], **flat: Any) -> Search:
    """Format 2 kept all parts' states side by side."""

    def part(kind: type, source: dict[str, Any], **more: Any) -> Any:
        return kind(**{one.name: source[one.name] for one in fields(kind) if one.name in source} | more)

    survey = part(Survey, flat, scatter=part(Scatter, noise), variance=noise["variance"])
    return part(Search, flat, survey=survey, tour=part(Tour, flat), belief=part(Belief, flat, noise=part(Noise, noise)))


BUILDERS: dict[int, dict[str, Callable[..., Any]]] = {
    1: {"Search": _search, "Smoothness": lambda **_: None, "Trial": lambda **_: None},
    2: {"Search": _flat_search, "Noise": lambda **stored: stored},
}


def with_runs(task: Task, inherited: Inheritance, points: Array, batch: Batch) -> Inheritance:
    """Use the runs that the earlier solver had asked for: a probe gives a slope, and a better fit the estimate."""
    points, residuals = points[batch.ok], batch.residuals[batch.ok]
    if not inherited.history:
        from_mean = task.initial_ensemble is None or len(points) == 0
        return inherited if from_mean else replace(inherited, point=points[np.argmin(row_norms(residuals))])
    moves = (points - inherited.point) / task.prior.deviations
    probes = np.count_nonzero(moves, axis=1) == 1
    responses = inherited.responses.copy()
    responses[np.nonzero(moves[probes])[1]] = (residuals[probes] - inherited.residual) / moves[probes].sum(axis=1)[
        :, None
    ]
    inherited = replace(inherited, responses=responses)
    if len(points) and row_norms(residuals).min() < 0.9 * np.linalg.norm(inherited.residual):
        best = np.argmin(row_norms(residuals))
        return replace(inherited, point=points[best], residual=residuals[best])
    return inherited
