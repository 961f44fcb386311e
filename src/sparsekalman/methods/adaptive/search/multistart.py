"""Other starts: those that the user asked for, and after a poor fit a growing window and then draws from the prior."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from sparsekalman.arrays import Array, row_norms
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.evaluator import Asking, Evaluator, require_some, worked
from sparsekalman.methods.adaptive.frame import norm, projected_out, squares
from sparsekalman.methods.adaptive.search import local_fit
from sparsekalman.methods.adaptive.search.state import WAITING, Search, State


def begin(evaluator: Evaluator, state: State) -> Asking[State]:
    """At the user's best row. For several starts: every row, the prior mean, and draws from the prior."""
    frame, rng, wanted = evaluator.frame, evaluator.rng, evaluator.frame.starts
    zero, given, runs = np.zeros(frame.dim), np.zeros((0, frame.dim)), np.zeros((0, frame.observations))
    if (members := frame.task.initial_ensemble) is not None and not state.starts:
        runs = require_some((yield members), "to start from")
        rows = np.argsort(row_norms(runs), kind="stable")[: worked(runs).sum() if wanted > 1 else 1]
        given, runs = frame.to_x(members[rows]), runs[rows]
    count = max(wanted - len(given) - 1, 0)
    strata = rng.permuted(np.tile(np.arange(count)[:, None], frame.dim), axis=0) + rng.random((count, frame.dim))
    draws = frame.task.prior.color(ndtri(strata / max(count, 1))) / frame.task.prior.deviations
    for draw in draws:
        draw[rng.permutation(np.flatnonzero(frame.sparse))[6:]] = 0
    xs = np.vstack([given, zero, frame.inward(zero, draws)])[: max(wanted, len(given))]
    runs = np.pad(runs, [(0, len(xs) - len(runs)), (0, 0)], constant_values=np.nan)
    fresh = (Search.at(frame, xs[start], runs[start], start) for start in range(state.starts, len(xs)))
    return replace(state, searches=(*state.searches, *fresh), starts=len(xs))


def thinned(searches: list[Search]) -> tuple[Search, ...]:
    """Best first, and each minimum once. A search has entered a basin if the Jacobian there predicts its residual."""
    kept: list[Search] = []
    searches = sorted(searches, key=lambda one: one.best.score + tuning.MARGIN * bool(one.best.start))
    for search in sorted(searches, key=lambda one: one.stage != WAITING):
        for place, other in enumerate(one for one in kept if one.stage == WAITING):
            predicted = other.jacobian.along(move := search.best.point - other.best.point)
            miss = norm(search.best.residual - other.best.residual - predicted)
            near = miss <= np.sqrt(other.best.hyper.level) + 2 * other.noise.size and norm(move) < tuning.BASIN
            if near or miss < tuning.BASIN * norm(predicted):
                kept[place] = replace(other, reached=other.reached + search.reached)
                break
        else:
            kept.append(search)
    return tuple(kept)


def is_due(evaluator: Evaluator, state: State) -> bool:
    """After a poor fit, while the runs allow it: once, or more if it is far off."""
    search, frame = state.searches[0], evaluator.frame
    first_cost = (state.first_cost or evaluator.spent) / frame.starts
    affordable = evaluator.spent < max(2 * first_cost, tuning.RUNS_ANYWAY) * frame.starts
    if state.linear or state.starts - frame.starts >= tuning.MOST_RESTARTS or not affordable:
        return False
    size = search.unexplained_share() * tuning.FAR_OFF**2 if frame.estimate_noise else search.mean_square()
    doubted = search.is_poor() and (size > tuning.FAR_OFF or state.starts <= frame.starts)
    return bool(doubted and evaluator.room > tuning.SCOUTS + first_cost)


def restart(evaluator: Evaluator, state: State) -> Asking[State]:
    """Two runs first show whether the model is linear, and so has one minimum."""
    search, best, found = state.searches[0], state.searches[0].best, None
    state, scouts = replace(state, first_cost=state.first_cost or evaluator.spent), _scouts(evaluator, search)
    if state.starts <= search.frame.starts:
        predicted = search.jacobian.along(scouts[:2] - best.point)
        misses = row_norms((yield from evaluator.run(scouts[:2])) - best.residual - predicted)
        if np.all(misses <= tuning.NEGLIGIBLE * row_norms(predicted) + tuning.AUDIBLE * search.noise.size):
            return replace(state, linear=True)
        found = yield from _by_growing_window(evaluator, search, search.frame.to_x(state.history[0].mean))
    found = found or _most_promising(search, scouts[2:], (yield from evaluator.run(scouts[2:])))
    fresh = [Search.at(search.frame, *found, state.starts)] if found else []
    return replace(state, searches=thinned([*state.searches, *fresh]), starts=state.starts + 1)


def _by_growing_window(evaluator: Evaluator, search: Search, x: Array) -> Asking[tuple[Array, Array] | None]:
    """Fit the start of each series, and then more of it, which leads out of a wrong period."""
    frame, series, known = search.frame, search.weights.series(), search.jacobian
    if np.median(series.counts[series.numbers]) * tuning.WINDOWS[0] < 2 or not known.rows.any():
        return None
    if not worked(residual := (yield from evaluator.run(x[None]))[0]):
        return None
    # In a library of terms the right support need not show in a short window, so all are free if they are few.
    free = frame.free(frame.support_of((x != 0) | (search.best.x != 0) | (frame.dim <= tuning.FEW_COLUMNS)))
    fit = replace(Search.at(frame, x, residual).best, free=free, rows=np.zeros((free.size, residual.size)))
    fit.rows[np.isin(free, known.columns)] = known.of(free[np.isin(free, known.columns)])
    level = squares(residual) / residual.size / 100 if frame.estimate_noise else 1.0
    shares = (series.ranks / series.counts[series.numbers])[np.argsort(series.order)]
    for window in tuning.WINDOWS:
        fit, seen = fit.reopened(replace(fit.weights, level=level)), (shares < window) / np.sqrt(level)
        for _ in range(2 * tuning.MOST_TRIALS):
            if fit.status == "open":
                fit = yield from local_fit.step(evaluator, search, fit, seen.__mul__, 1.0)
        if len(thinned([search, Search.at(frame, fit.x, fit.residual, 1)])) == 1:
            break
    return fit.x, fit.residual


def _scouts(evaluator: Evaluator, search: Search) -> Array:
    """The first quarter move many parameters. The rest spread one at a time over its prior, the active ones first."""
    frame, rng, x = search.frame, evaluator.rng, search.best.estimate
    xs, joint = np.tile(x, (tuning.SCOUTS, 1)), tuning.SCOUTS // 4
    for row in range(joint):
        chosen = rng.permutation(search.measured.columns)[: tuning.FEW_COLUMNS]
        xs[row, chosen] += frame.inward(x, rng.standard_normal(chosen.size) / 3 ** (row % 3), chosen)
    order = np.resize(np.r_[np.flatnonzero(x), rng.permutation(x.size)], tuning.SCOUTS - joint)
    for column in np.unique(order):
        rows = joint + np.flatnonzero(order == column)
        xs[rows, column] = frame.inward(0 * x, ndtri((np.arange(rows.size) + rng.random()) / rows.size), column)
    return xs


def _most_promising(search: Search, scouts: Array, residuals: Array) -> tuple[Array, Array] | None:
    """A scout that changed the outputs hardly at all, or as the Jacobian predicts or can undo, would lead back here."""
    changes, rows = np.nan_to_num(residuals - search.best.residual), search.best.rows
    sizes = row_norms(projected_out(changes, rows) if 2 * len(rows) < rows.shape[1] else changes)
    predicted = search.jacobian.along(scouts - search.best.point)
    sizes *= row_norms(changes - predicted) > tuning.BASIN * row_norms(predicted)
    away = np.flatnonzero(sizes > min(tuning.BASIN * norm(search.best.residual), sizes.max() / 2))
    return min(((scouts[row], residuals[row]) for row in away), key=lambda pair: squares(pair[1]), default=None)
