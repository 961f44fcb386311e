"""Look for a better place to start from when the fit is poor."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from sparsekalman.arrays import Array, Mask, row_norms
from sparsekalman.methods.adaptive.frame import Site, selects, squares
from sparsekalman.methods.adaptive.inference.supports import Supports
from sparsekalman.methods.adaptive.lab import Asking, Lab, best_row, worked
from sparsekalman.methods.adaptive.search import judging
from sparsekalman.methods.adaptive.search.choosing import outliers_of
from sparsekalman.methods.adaptive.search.state import Search

MOST_STARTS = 4
SCOUTS, FIRST_SCOUTS = 48, 4
# Other starts end once all runs are this many times those of the first start, or this many if that is more.
COST, RUNS_ANYWAY = 3, 500
# The model is linear if it follows its slopes to within this share, all over the prior.
LINEAR = 1e-3
# A jump is looked for at these many deviations from the estimate, both ways.
JUMP_REACHES = np.array([3, 3, 6, 6, 12, 12, 24, 24])


def score(search: Search) -> float:
    """For comparing starts, whose slopes and noise levels differ: the sum of squares, and a price for each term."""
    residual, x = search.site.residual, search.site.x
    price = 2 * np.log(x.size) + np.log(residual.size)
    return float(residual.size * np.log(squares(residual) + np.finfo(float).tiny) + price * np.count_nonzero(x))


def better_of(search: Search) -> Search:
    """The search, or the one that it set aside, with the history and the counts of the whole."""
    home = search.home
    if home is None or score(search) < score(home):
        return replace(search, home=None)
    whole = {name: getattr(search, name) for name in ("history", "starts", "discarded")}
    return replace(home, **whole)


def may_restart(lab: Lab, search: Search) -> bool:
    first_cost = (search.home or search).history[-1].evaluations
    affordable = lab.spent < max(COST * first_cost, RUNS_ANYWAY) and lab.room > SCOUTS + first_cost
    return search.starts < MOST_STARTS and affordable and not search.linear


def is_called_for(lab: Lab, search: Search) -> bool:
    """After a poor fit, unless a bound or a few outliers account for it."""
    task = lab.task
    if judging.explains_little(lab, search) or judging.is_patterned(lab, search):
        return True
    if not judging.is_poor(task, search) or judging.on_bound(task, search).any():
        return False
    return not selects(task) or not outliers_of(lab, search)[1]


def scout(lab: Lab, search: Search) -> Asking[Array | None]:
    """The best of some runs all over the prior. `None` if the model is linear, and so has one minimum."""
    x = search.site.x
    xs = lab.as_run(_scouts(lab, x, search.slopes.flat & search.survey.interacting))
    residuals = yield from lab.run(xs[:FIRST_SCOUTS])
    forecasts = search.slopes.along(xs[:FIRST_SCOUTS] - x)
    errors = row_norms(residuals - search.site.residual - forecasts)
    if np.all(errors <= LINEAR * row_norms(forecasts) + 3 * search.survey.texture.roughness):
        return None
    residuals = np.vstack([residuals, (yield from lab.run(xs[FIRST_SCOUTS:]))])
    # A scout that hardly changed the outputs would only lead back here.
    moved = worked(residuals) & (
        row_norms(residuals - search.site.residual) > 0.2 * np.linalg.norm(search.site.residual)
    )
    if not moved.any():
        moved = worked(residuals) & (row_norms(residuals - search.site.residual) > 0)
    if not moved.any():
        return None
    return np.array(xs[moved][best_row(residuals[moved])])


def _scouts(lab: Lab, x: Array, joint: Mask) -> Array:
    """Some move all parameters, or the `joint` ones that only act together. The rest spread one over its prior."""
    count, rng = SCOUTS + FIRST_SCOUTS, lab.rng
    xs = np.tile(x, (count, 1))
    for row in range(count // 4):
        chosen, size = rng.permutation(x.size)[:30], 10.0 ** -(row % 3) / 2
        if joint.any():
            chosen, size = np.flatnonzero(joint), 1.0
        xs[row, chosen] += lab.inward(x, rng.standard_normal(x.size) * size)[chosen]
    rows = np.arange(count // 4, count)
    order = np.resize(np.r_[np.flatnonzero(x), rng.permutation(x.size)], rows.size)
    for column in np.unique(order):
        mine = rows[order == column]
        values = np.zeros((mine.size, x.size))
        values[:, column] = ndtri((np.arange(mine.size) + rng.uniform(0.01, 0.99)) / mine.size)
        xs[mine, column] = lab.inward(np.zeros(x.size), values)[:, column]
    return xs


def across_a_jump(lab: Lab, search: Search) -> Asking[Site | None]:
    """Outliers may be outputs that jump close by. Gives a run within the fit's uncertainty at which they have gone."""
    site, surrogate = search.site, search.surrogate(lab.task)
    supports = Supports(surrogate)
    fit = supports.evaluate(supports.support_of(surrogate.origin), search.belief.slab)
    if fit.columns.size == 0 or lab.room < 4 * JUMP_REACHES.size:
        return None
    moves = np.zeros((JUMP_REACHES.size, site.x.size))
    directions = lab.rng.standard_normal((JUMP_REACHES.size, fit.columns.size))
    moves[:, surrogate.columns[fit.columns]] = (
        directions * (JUMP_REACHES / row_norms(directions))[:, None]
    ) @ fit.root.T
    xs = lab.as_run(site.x + np.vstack([moves, -moves]))
    residuals = yield from lab.run(xs)
    # Only what the slopes did not forecast counts.
    left = row_norms(residuals - search.slopes.along(xs - site.x)) ** 2 - squares(surrogate.residual)
    crossed = left < (squares(site.residual) - squares(surrogate.residual)) / 2
    if not crossed.any():
        return None
    row = np.flatnonzero(crossed)[best_row(residuals[crossed])]
    return Site(xs[row], residuals[row])
