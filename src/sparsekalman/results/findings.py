"""The intervals of a finding, from the draws of the posterior."""

from dataclasses import replace

import numpy as np

from sparsekalman.arrays import Array, Indices, Mask, mask
from sparsekalman.methods.records import Finding
from sparsekalman.problem.positions import Places, as_coordinates
from sparsekalman.problem.problem import reduction
from sparsekalman.results.outcome import Outcome

Interval = tuple[float, float]


def lone(result: Outcome, members: Indices, probability: float, drawn: Mask) -> Finding:
    """Given that a member is active, as it is in the `drawn` rows. One that always is has its own interval."""
    centre = reduction(result.problem)[0].centre[members]
    if members.size == 1 and drawn.all():
        low, high = np.array(result.interval())[:, members[0]] - centre[0]
    else:
        low, high = _interval(np.sum(result.ensemble[np.ix_(drawn, members)] - centre, axis=1))
    change = np.sum(result.mean[members] - centre)
    return Finding(members, probability, (float(min(low, change)), float(max(high, change))))


def patch(result: Outcome, members: Indices, probability: float, drawn: Mask, is_found: Mask) -> Finding:
    """In each draw, the patch is the places among or beside its members that have changed by over half of its level.

    `is_found` (d,) marks the members of all findings.
    """
    problem, coordinates = result.problem, reduction(result.problem)[0]
    assert problem.positions is not None
    positions = as_coordinates(problem.positions)
    is_sparse = mask(np.setdiff1d(coordinates.free, result._dense), problem.dim)
    places = Places(positions, is_sparse)
    near = places.parameters[places.around(np.flatnonzero(np.isin(places.parameters, members)))]

    changes = _changes(result, result.ensemble[drawn])[:, near]
    estimate = _changes(result, result.mean[None])[0, members]
    # The mean that weights each place by its own change is hardly lowered by a faint fringe.
    level = np.sum(estimate**2) / np.sum(estimate)
    is_inside = changes / level > 1 / 2
    is_inside[np.arange(len(changes)), np.argmax(changes / level, axis=1)] = True
    sizes = is_inside.sum(axis=1)
    levels = np.sum(changes, axis=1, where=is_inside) / sizes

    extent = []
    for axis in positions[near].T:
        along = np.broadcast_to(axis, is_inside.shape)
        firsts = np.min(along, axis=1, where=is_inside, initial=np.inf)
        lasts = np.max(along, axis=1, where=is_inside, initial=-np.inf)
        extent.append([_interval(firsts, "inverted_cdf"), _interval(lasts, "inverted_cdf")])
    finding = lone(result, members, probability, drawn)
    beside = near[~is_found[near]]
    total = _less_its_overshoot(result, finding, beside, drawn)
    size = _interval(sizes, "inverted_cdf")
    return replace(finding, total=total, extent=np.array(extent), size=size, level=_interval(levels))


def _less_its_overshoot(result: Outcome, finding: Finding, beside: Indices, drawn: Mask) -> Interval:
    """The finding's total, widened by what the places `beside` it have moved the other way.

    Where the grid cannot follow an object's edge, a fit rings: it overshoots inside, and makes up for that outside.
    """
    changes = result.ensemble[drawn] - reduction(result.problem)[0].centre
    totals = changes[:, finding.members].sum(axis=1)
    is_opposed = changes[:, beside] * totals.mean() < 0
    low, high = _interval(totals + np.sum(changes[:, beside], axis=1, where=is_opposed))
    return min(low, finding.total[0]), max(high, finding.total[1])


def _changes(result: Outcome, points: Array) -> Array:
    """(n, d) from the prior mean. That of a logarithmic parameter is the change of its logarithm."""
    coordinates, plain = reduction(result.problem)
    changes = np.zeros(points.shape)
    changes[:, coordinates.free] = coordinates.to_solver(points) - plain.prior_mean
    return changes


def _interval(draws: Array, method: str = "weibull") -> Interval:
    low, high = np.quantile(draws, [0.025, 0.975], method=method)  # type: ignore[call-overload]
    return float(low), float(high)
