"""Estimate the variance of what the linear model cannot explain."""

import numpy as np

from sparsekalman.arrays import Array, row_norms
from sparsekalman.methods.adaptive.frame import selects
from sparsekalman.methods.adaptive.inference.planning import Penalized, Plan, ranking
from sparsekalman.methods.adaptive.inference.supports import Support, Supports
from sparsekalman.methods.adaptive.inference.surrogate import Surrogate

MOST_ITERATIONS, SETTLED = 20, 1e-3
# The paths of supports that are tried reach this far beyond twice the present size.
PATH_LENGTH = 20
# The ranking of the columns is made as if they could explain all but this share.
HOPED_FOR = 1e-3


def estimate_variance(surrogate: Surrogate, slab: float, least: float, thorough: bool) -> tuple[float, list[Support]]:
    """The variance at which the best fit's residual matches its spare observations, and that fit's support.

    With few data, a signal that is taken for noise can hide itself. So supports are first compared along whole
    paths, each at its own variance.
    """
    present = max(surrogate.squares(surrogate.origin) / surrogate.observations, least)
    if not selects(surrogate.task):
        return _fixed_point(surrogate, slab, least, present, frozenset())[1], []
    support = np.flatnonzero(surrogate.sparse & (surrogate.origin != 0)).tolist()
    spare = surrogate.observations - int(np.sum(~surrogate.sparse))
    longest = min(spare // 2, 2 * len(support) + PATH_LENGTH)
    orders = [support]
    if thorough:
        orders += [], ranking(surrogate.with_variance(max(HOPED_FOR * present, least)))[0][:longest]
    starts = dict(_best_on_path(surrogate, slab, least, order, longest) for order in orders)
    _, variance, best = min(
        (_fixed_point(surrogate, slab, least, v, start) for start, v in starts.items()), key=lambda end: end[0]
    )
    return variance, [best]


def _fixed_point(
    surrogate: Surrogate, slab: float, least: float, variance: float, support: Support
) -> tuple[float, float, Support]:
    """Gives the objective with the variance's own cost, the variance and the support."""
    plan: Plan
    for _ in range(MOST_ITERATIONS):
        scaled = surrogate.with_variance(variance)
        if selects(surrogate.task):
            supports = Supports(scaled, most=max(surrogate.observations // 2, len(support)))
            fit = supports.descend(support, slab)
            support, slab, x, score = fit.support, fit.slab, fit.x, fit.score
            spare = max(surrogate.observations - scaled.degrees_of_freedom(supports.precision(support, slab)), 1)
        else:
            plan = Penalized(scaled)
            x, score, spare = plan.target, 0.0, plan.spare_observations
        before, variance = variance, max(scaled.squares(x) / spare, least)
        if abs(np.log(variance / before)) < SETTLED:
            break
    return score + surrogate.observations * np.log(before), variance, support


def _best_on_path(
    surrogate: Surrogate, slab: float, least: float, order: list[int], longest: int
) -> tuple[Support, float]:
    """Add the columns in `order`, and then greedily. Gives the support with the best evidence, and its variance."""
    rest: Array = surrogate.responses.copy()
    residual = surrogate.residual_at(np.zeros_like(surrogate.origin))
    floors, size_cost = 1e-10 * row_norms(rest), Supports(surrogate).size_cost
    dense = np.flatnonzero(~surrogate.sparse).tolist() if longest > 0 else []
    taken: list[int] = []
    best, volume = (np.inf, frozenset[int](), surrogate.squares(surrogate.origin) / surrogate.observations + least), 0.0
    for step in range(len(dense) + longest + 1 if longest > 0 else 0):
        if step >= len(dense):
            spare, support = surrogate.observations - step, frozenset(taken[len(dense) :])
            variance = max(float(residual @ residual) / spare, least)
            score = spare * np.log(variance) + residual @ residual / variance + step + volume + size_cost(len(support))
            best = min(best, (score, support, variance), key=lambda entry: entry[0])
        norms = row_norms(rest)
        pulls = np.abs(rest @ residual) / np.where(norms > floors, norms, np.inf)
        if not pulls.any():
            break
        column = [*dense, *order][step] if step < len(dense) + len(order) else int(np.argmax(pulls))
        taken.append(column)
        unit = rest[column] / (norms[column] if norms[column] > floors[column] else np.inf)
        volume += np.log(norms[column] ** 2 * slab + residual @ residual / surrogate.observations * 1e-3 + least)
        residual = residual - (unit @ residual) * unit
        rest -= np.outer(rest @ unit, unit)
    return best[1], best[2]
