"""What the user should know about an estimate: its warnings, and the parameters that could stand in for others."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from sparsekalman.arrays import Array, row_norms
from sparsekalman.errors import listed
from sparsekalman.methods.base import Estimate
from sparsekalman.methods.task import fits_poorly
from sparsekalman.problem.problem import Problem, parameter_name, reduction

# Bounds the search for groups at this many rows of a d × d matrix.
MOST_GROUP_LEADERS = 200
UNFINISHED = {
    "budget": "the budget of model runs ended the inversion before it converged",
    "stalled": "no step lowered the objective as predicted, so the estimate may not be a minimum; "
    "the model may be rough or discontinuous there",
}


def messages(problem: Problem, stop_reason: str, estimate: Estimate) -> Iterator[str]:
    free = reduction(problem)[0].free
    yield from estimate.warnings
    if stop_reason in UNFINISHED:
        yield UNFINISHED[stop_reason]
    if estimate.ignored.all():
        yield "the model ignores its input: no parameter changed the outputs, so the result is the prior"
    elif estimate.ignored.any():
        names = listed(free[estimate.ignored], partial(parameter_name, problem))
        yield f"the model ignores {names}: the result for what it ignores is the prior"
    residual = estimate.residual / estimate.noise_scale
    if fits_poorly(residual):
        yield (
            f"the fit is far worse than the noise allows: the residuals are {np.sqrt(np.mean(residual**2)):.3g} "
            "times the noise. The model or noise_cov may be wrong, or this is a local minimum; "
            "do not trust the intervals"
        )


def find_groups(responses: Array, offset: Array) -> tuple[tuple[int, ...], ...]:
    """Group each parameter that matters with those that could take its place.

    A parameter matters if it moves the outputs by over three noise deviations. Another can take its
    place if a plausible value of it moves them the same way, to within a third of that and two deviations.

    Args:
        responses: (d, k) change of the whitened outputs for one prior deviation of each parameter.
        offset: (d,) the estimate less the prior mean, in prior deviations.
    """
    norms = row_norms(responses)
    effects = norms * np.abs(offset)
    reach = 3 * max(1.0, np.abs(offset).max()) * norms
    groups: list[set[int]] = []
    for leader in np.argsort(-effects)[: min(MOST_GROUP_LEADERS, np.sum(effects > 3))]:
        cosines = responses @ responses[leader] / (np.where(norms > 0, norms, np.inf) * norms[leader])
        left_over = effects[leader] ** 2 * (1 - cosines**2)
        stand_ins = (left_over < min(2, effects[leader] / 3) ** 2) & (reach > effects[leader])
        group = {int(leader), *np.flatnonzero(stand_ins).tolist()}
        if len(group) > 1:
            merged = group.union(*(other for other in groups if other & group))
            groups = [other for other in groups if not other & group] + [merged]
    return tuple(sorted(tuple(sorted(group)) for group in groups))
