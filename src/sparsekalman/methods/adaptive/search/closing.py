"""The last runs: move to the average over supports, and try the ends of the intervals."""

from dataclasses import replace

import numpy as np
from scipy.linalg import orth

from sparsekalman.arrays import Array, row_norms
from sparsekalman.methods.adaptive.frame import Site, selects, squares
from sparsekalman.methods.adaptive.inference import reweighting
from sparsekalman.methods.adaptive.inference.surrogate import Surrogate
from sparsekalman.methods.adaptive.lab import Asking, Lab, side_by_side, worked
from sparsekalman.methods.adaptive.search import judging, rivals
from sparsekalman.methods.adaptive.search.state import Search
from sparsekalman.methods.adaptive.slopes.state import EXACT

# The ends of so many intervals are tried, at so many deviations.
MOST_TRIED, REACH = 6, 2.0
# An interval is stretched if it is too short by more than the first factor, and by the second at a time.
LEAST_STRETCH, MOST_STRETCH = 1.15, 4.0
# It is shortened if its end rises this many times too much. Either way it is followed for at most so many runs.
FAR_WORSE, MOST_FOLLOWED = 4.0, 6
# A stretch by more than this is checked by a further run.
FLAT = 1.4


def close(lab: Lab, search: Search) -> Asking[Search]:
    if search.survey.effort == EXACT:
        search = yield from _try_ends(lab, search)
        # An average would lie just inside a bound that holds the estimate, and so hide it.
        free = not judging.on_bound(lab.task, search).any()
        if selects(lab.task) and search.stop_reason == "converged" and free and lab.room >= 2:
            search = yield from _average(lab, search)
    if search.shift is None:
        return search
    # The prediction is the model's own output at the sparse estimate.
    lab.shift, x = None, (search.averaged or search.site).x
    (residual,) = yield from lab.run(x[None])
    return replace(search, averaged=Site(x, residual)) if worked(residual) else search


def _average(lab: Lab, search: Search) -> Asking[Search]:
    """Keep the average only if the linear model holds out to it."""
    posterior, site, weights = rivals.posterior_of(lab, search), search.site, search.weights(lab.task)
    x = posterior.evidence.surrogate.expand(posterior.sparse_mean())
    forecast = search.slopes.along(x - site.x)
    if not 0.01 < squares(weights(forecast)) / search.noise.variance < 25:
        return search
    (residual,) = yield from lab.run(x[None])
    holds = squares(weights(residual - site.residual - forecast)) < search.noise.variance
    return replace(search, averaged=Site(x, residual)) if holds else search


def _try_ends(lab: Lab, search: Search) -> Asking[Search]:
    """An interval should end where the objective has really risen by as much as the linear model says."""
    surrogate, site = search.surrogate(lab.task), search.site
    if selects(lab.task):
        slab = search.belief.slab
        precision = np.where(surrogate.sparse & (surrogate.origin != 0), 1 / slab, surrogate.dense_precision)
    else:
        precision = reweighting.precision_at(surrogate, surrogate.origin)
    free, rows = surrogate.whitened(precision)
    if free.size == 0 or lab.room <= 2 * MOST_TRIED:
        return search
    tried = free[np.argsort(-row_norms(rows), kind="stable")[: 10 * MOST_TRIED]]
    # Each row of the covariance leads to the end of one parameter's interval.
    covariance = surrogate.covariance_rows(precision, tried)
    deviations = np.sqrt(np.maximum(covariance[np.arange(tried.size), tried], np.finfo(float).tiny))
    moves = REACH * covariance / deviations[:, None]
    # The probes have already spanned the short ones. The shorter a probe, the likelier that its slope is only noise.
    spans = (np.abs(moves) / search.slopes.lengths[surrogate.columns]).max(axis=1)
    chosen = np.argsort(-spans, kind="stable")[: min(MOST_TRIED, np.sum(spans > 2))]
    ends = [
        _end(lab, search, surrogate, precision, tried[row], sign * moves[row]) for sign in (-1, 1) for row in chosen
    ]
    stretch = np.ones((2, site.x.size))
    stretch[:, surrogate.columns[tried[chosen]]] = np.reshape((yield from side_by_side(*ends)), (2, -1))
    return replace(search, stretch=stretch)


def _end(lab: Lab, search: Search, surrogate: Surrogate, precision: Array, column: int, move: Array) -> Asking[float]:
    """The share of `move` at which the interval ends."""
    weights, origin = search.weights(lab.task), surrogate.origin
    baseline = squares(surrogate.residual) / surrogate.variance + surrogate.quadratic(precision, origin)
    others = np.isfinite(precision) & (np.arange(origin.size) != column)
    span = orth(surrogate.responses[others].T) if others.any() else surrogate.responses[:0].T

    def rises(share: float) -> Asking[tuple[float, float, float]]:
        """By the linear model; really; and at the least, were the other parameters to follow a curved valley."""
        x = np.clip(origin + share * move, *surrogate.bounds)
        (residual,) = yield from lab.run(surrogate.expand(x)[None])
        prior, expected = surrogate.quadratic(precision, x) - baseline, surrogate.residual_at(x)
        bend = weights(residual) - expected
        # The other parameters can take up any bend that their slopes span.
        kept = bend - span @ (bend @ span)
        forecast, real, least = (
            squares(one) / surrogate.variance + prior for one in (expected, expected + bend, expected + kept)
        )
        return forecast, real, min(real, least)

    share = 1.0
    forecast, real, least = yield from rises(share)
    if not forecast > 1 or np.isnan(real):
        return share
    if least > FAR_WORSE * forecast:
        # It is cut only to a point that a run has shown to lie beyond the end.
        inside = np.sqrt(forecast / least)
        for _ in range(MOST_FOLLOWED):
            if lab.room <= 2 * MOST_TRIED or share < LEAST_STRETCH * inside:
                break
            middle = float(np.sqrt(inside * share))
            inside, share = (inside, middle) if (yield from rises(middle))[2] > forecast else (middle, share)
        return share
    before = 0.0
    for _ in range(MOST_FOLLOWED):
        factor = float(np.sqrt(forecast / max(real, forecast / MOST_STRETCH**2)))
        # A flat profile is followed on in long strides, until the misfit or the prior rises.
        share *= MOST_STRETCH if factor > FLAT and real < FLAT * before else max(factor, 1)
        if factor <= FLAT or lab.room <= 2 * MOST_TRIED:
            break
        before, real = real, (yield from rises(share))[1]
        if np.isnan(real):
            break
    return share if share > LEAST_STRETCH else 1.0
