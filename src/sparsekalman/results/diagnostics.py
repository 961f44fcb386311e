"""Turn a method's estimate into a `Result`, with what the user should know about it."""

import numpy as np

from sparsekalman.arrays import Array, Indices, row_norms
from sparsekalman.driver.screening import Ledger
from sparsekalman.methods.base import Estimate, State
from sparsekalman.methods.task import fits_poorly
from sparsekalman.problem.problem import Problem
from sparsekalman.results.result import Result

# Bounds the search for groups at this many rows of a d × d matrix.
MOST_GROUP_LEADERS = 200
UNFINISHED = {
    "budget": "the budget of model runs ended the inversion before it converged",
    "stalled": "no step lowered the objective as predicted, so the estimate may not be a minimum; "
    "the model may be rough or discontinuous there",
}


def assemble(problem: Problem, method: str, state: State, estimate: Estimate, ledger: Ledger) -> Result:
    ignored = np.flatnonzero(estimate.ignored)
    messages = [
        *estimate.warnings,
        UNFINISHED.get(state.stop_reason),
        _ignored_message(problem, ignored),
        _poor_fit_message(estimate.residual / estimate.noise_scale),
    ]
    groups: tuple[tuple[int, ...], ...] = ()
    if estimate.responses is not None:
        offset = (estimate.mean - problem.prior_mean) / problem._prior.deviations
        groups = find_groups(estimate.responses / estimate.noise_scale, offset)
    return Result(
        problem=problem,
        method=method,
        mean=estimate.mean,
        ensemble=estimate.ensemble,
        prediction=problem.data + problem._noise.color(estimate.residual),
        history=state.history,
        stop_reason=state.stop_reason,
        evaluations=ledger.evaluations,
        failures=ledger.failures,
        active=np.flatnonzero(estimate.active),
        ignored=ignored,
        groups=groups,
        noise_scale=estimate.noise_scale,
        guards=estimate.guards,
        warnings=tuple(message for message in messages if message),
        _quantiles=estimate.quantiles,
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


def _ignored_message(problem: Problem, ignored: Indices) -> str | None:
    if ignored.size == 0:
        return None
    if ignored.size == problem.dim:
        return "the model ignores its input: no parameter changed the outputs, so the result is the prior"
    listed = ", ".join(problem._label(index) for index in ignored[:10].tolist())
    more = f" and {ignored.size - 10} more" if ignored.size > 10 else ""
    return f"the model ignores {listed}{more}: the result for what it ignores is the prior"


def _poor_fit_message(residual: Array) -> str | None:
    if not fits_poorly(residual):
        return None
    return (
        f"the fit is far worse than the noise allows: the residuals are {np.sqrt(np.mean(residual**2)):.3g} "
        "times the noise. The model or noise_cov may be wrong, or this is a local minimum; "
        "do not trust the intervals"
    )
