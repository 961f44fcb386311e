"""The last runs: move to the average over supports, and try the ends of the intervals."""

from dataclasses import replace

import numpy as np

from sparsekalman.arrays import row_norms
from sparsekalman.methods.adaptive.frame import Site, selects, squares
from sparsekalman.methods.adaptive.inference import reweighting
from sparsekalman.methods.adaptive.inference.surrogate import LEAST_PRECISION
from sparsekalman.methods.adaptive.lab import Asking, Lab, worked
from sparsekalman.methods.adaptive.search import judging, rivals
from sparsekalman.methods.adaptive.search.state import Search
from sparsekalman.methods.adaptive.slopes.state import EXACT
from sparsekalman.methods.linalg import ridge_solve

# The ends of so many intervals are tried, at so many deviations.
MOST_TRIED, REACH = 6, 2.0
# An interval is stretched if it is too short by more than the first factor, and at most by the second.
LEAST_STRETCH, MOST_STRETCH = 1.15, 4.0


def close(lab: Lab, search: Search) -> Asking[Search]:
    if search.survey.effort != EXACT:
        return search
    search = yield from _try_ends(lab, search)
    # An average would lie just inside a bound that holds the estimate, and so hide it.
    free = not judging.on_bound(lab.task, search).any()
    if selects(lab.task) and search.stop_reason == "converged" and free and lab.room >= 1:
        return (yield from _average(lab, search))
    return search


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
    """Where the objective rises less than the linear model says, the interval is too short."""
    surrogate, site = search.surrogate(lab.task), search.site
    if selects(lab.task):
        precision = np.where(
            surrogate.sparse & (surrogate.origin != 0), 1 / search.belief.slab, surrogate.dense_precision
        )
    else:
        precision = reweighting.precision_at(surrogate, surrogate.origin)
    free = np.flatnonzero(np.isfinite(precision))
    if free.size == 0 or lab.room <= 2 * MOST_TRIED:
        return search
    scale = 1 / np.sqrt(np.maximum(precision[free], LEAST_PRECISION))
    design = surrogate.design(free) * scale
    tried = np.argsort(-row_norms(design.T), kind="stable")[: 10 * MOST_TRIED]
    units = np.zeros((free.size, tried.size))
    units[tried, np.arange(tried.size)] = 1
    # Each column of the covariance leads to the end of one parameter's interval.
    if free.size <= len(design):
        stacked = np.vstack([design, np.eye(free.size)])
        columns = ridge_solve(stacked, np.vstack([np.zeros((len(design), tried.size)), units]), 0.0)
    else:
        columns = units - ridge_solve(design, design @ units, 1.0)
    moves = np.zeros((tried.size, site.x.size))
    deviations = np.sqrt(np.maximum(columns[tried, np.arange(tried.size)], np.finfo(float).tiny))
    moves[:, surrogate.columns[free]] = REACH * (scale[:, None] * columns / deviations).T
    # The probes have already spanned the short ones.
    spans = (np.abs(moves) / search.slopes.lengths).max(axis=1)
    chosen = np.argsort(-spans, kind="stable")[: min(MOST_TRIED, np.sum(spans > 2))]
    if chosen.size == 0:
        return search

    xs = lab.as_run(site.x + np.vstack([-moves[chosen], moves[chosen]]))
    residuals = yield from lab.run(xs)
    weights, stretch = search.weights(lab.task), np.ones((2, site.x.size))
    for row in np.flatnonzero(worked(residuals)):
        x = xs[row, surrogate.columns]
        prior = surrogate.quadratic(precision, x) - surrogate.quadratic(precision, surrogate.origin)
        real, forecast = (
            (value - squares(surrogate.residual)) / surrogate.variance + prior
            for value in (squares(weights(residuals[row])), surrogate.squares(x))
        )
        factor = np.sqrt(forecast / max(real, forecast / MOST_STRETCH**2)) if forecast > 1 else 1
        if factor > LEAST_STRETCH:
            side, position = divmod(row, chosen.size)
            stretch[side, surrogate.columns[free[tried[chosen[position]]]]] = factor
    return replace(search, stretch=stretch)
