"""Other starts: those that the user asked for, and after a poor fit a growing window and then draws from the prior."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from sparsekalman.arrays import Array, row_norms
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.evaluator import Asking, Evaluator, no_output, require_some, worked
from sparsekalman.methods.adaptive.numerics import norm, projected_out, squares
from sparsekalman.methods.adaptive.search import stepping
from sparsekalman.methods.adaptive.search.failures import unless_the_region_fails
from sparsekalman.methods.adaptive.search.state import WAITING, Fit, Search, State

# A point, and its residual.
Run = tuple[Array, Array]


def begin(evaluator: Evaluator, state: State) -> Asking[State]:
    """At the user's best row. For several starts: every row, the prior mean, and draws from the prior."""
    frame = evaluator.frame
    given = (yield from _given_starts(evaluator)) if state.starts == 0 else []
    draws = _draws_from_the_prior(evaluator, max(frame.starts - len(given) - 1, 0))
    further = [(x, no_output(frame.observations)) for x in (np.zeros(frame.dim), *draws)]
    starts = [*given, *further][: max(frame.starts, len(given))]
    fresh = [Search.at(frame, *starts[number], number) for number in range(state.starts, len(starts))]
    return replace(state, searches=(*state.searches, *fresh), starts=len(starts))


def _given_starts(evaluator: Evaluator) -> Asking[list[Run]]:
    """The rows of `initial_ensemble` that work, best first; or for one start only the best."""
    frame = evaluator.frame
    members = frame.task.initial_ensemble
    if members is None:
        return []
    runs = yield members
    require_some(runs, "to start from")
    count = worked(runs).sum() if frame.starts > 1 else 1
    return [(frame.to_x(members[row]), runs[row]) for row in np.argsort(row_norms(runs), kind="stable")[:count]]


def _draws_from_the_prior(evaluator: Evaluator, count: int) -> Array:
    """(count, d) a Latin hypercube, with few sparse parameters active in each row."""
    frame, rng = evaluator.frame, evaluator.rng
    strata = rng.permuted(np.tile(np.arange(count)[:, None], frame.dim), axis=0)
    white = ndtri((strata + rng.random((count, frame.dim))) / max(count, 1))
    draws = frame.task.prior.color(white) / frame.task.prior.deviations
    for draw in draws:
        inactive = rng.permutation(np.flatnonzero(frame.sparse))[tuning.TERMS_OF_A_DRAW :]
        draw[inactive] = 0
    return frame.inward(np.zeros(frame.dim), draws)


def thinned(searches: list[Search]) -> tuple[Search, ...]:
    """Best first, and each minimum once. Those that have reached theirs come before those that are under way."""

    def rank(search: Search) -> tuple[bool, float]:
        # The first start wins a near tie.
        handicap = tuning.MARGIN if search.best.start else 0.0
        return search.stage != WAITING, search.best.score + handicap

    kept: list[Search] = []
    for search in sorted(searches, key=rank):
        for place, other in enumerate(kept):
            if other.stage == WAITING and _is_in_basin(other, search.best):
                kept[place] = replace(other, reached=other.reached + search.reached)
                break
        else:
            kept.append(search)
    return tuple(kept)


def _is_in_basin(minimum: Search, fit: Fit) -> bool:
    """Whether the Jacobian at that search's best fit predicts this fit's residual."""
    move = fit.point - minimum.best.point
    predicted = minimum.jacobian.along(move)
    miss = norm(fit.residual - minimum.best.residual - predicted)
    within_noise = miss <= np.sqrt(minimum.best.hyper.level.variance) + 2 * minimum.noise.size
    return (within_noise and norm(move) < tuning.BASIN) or miss < tuning.BASIN * norm(predicted)


def is_due(evaluator: Evaluator, state: State) -> bool:
    """Whether to start again: after a poor fit, while the runs allow it, once, or more if it is far off."""
    search, frame = state.searches[0], evaluator.frame
    restarts = state.starts - frame.starts
    cost_of_a_start = (state.first_cost or evaluator.spent) / frame.starts
    is_in_proportion = evaluator.spent < max(2 * cost_of_a_start, tuning.RUNS_ANYWAY) * frame.starts
    is_within_budget = evaluator.room > tuning.SCOUTS + cost_of_a_start
    if (
        state.linear
        or state.pure_error
        or search.best.is_mean
        or search.stepped
        or restarts >= tuning.MOST_RESTARTS
        or not (is_in_proportion and is_within_budget)
    ):
        return False
    return search.is_poor() and (restarts <= 0 or _is_far_off(search))


def _is_far_off(search: Search) -> bool:
    if search.frame.estimate_noise:
        return search.unexplained_share() > 1 / tuning.FAR_OFF
    return search.mean_square() > tuning.FAR_OFF


def restart(evaluator: Evaluator, state: State) -> Asking[State]:
    """Two runs first show whether the model is linear, and so has one minimum, or whether none could do better."""
    search, frame = state.searches[0], evaluator.frame
    state = replace(state, first_cost=state.first_cost or evaluator.spent)
    probes, scouts = np.split(_scouts(evaluator, search), [2])
    found = None
    if state.starts <= frame.starts:
        changes = (yield from evaluator.run(probes)) - search.best.residual
        if _follow_the_jacobian(search, probes, changes):
            return replace(state, linear=True)
        if _is_pure_error(search, changes):
            return replace(state, pure_error=True)
        windows = partial(_by_growing_window, evaluator, search, frame.to_x(state.history[0].mean))
        found = yield from unless_the_region_fails(evaluator, search, windows)
    if found is None:
        residuals = yield from evaluator.run(scouts)
        found = _most_promising(search, scouts, residuals)
    fresh = [] if found is None else [Search.at(frame, *found, state.starts)]
    return replace(state, searches=thinned([*state.searches, *fresh]), starts=state.starts + 1)


def _follow_the_jacobian(search: Search, xs: Array, changes: Array) -> bool:
    predicted = search.jacobian.along(xs - search.best.point)
    misses = row_norms(changes - predicted)
    return bool(np.all(misses <= tuning.NEGLIGIBLE * row_norms(predicted) + tuning.AUDIBLE * search.noise.size))


def _is_pure_error(search: Search, changes: Array) -> bool:
    """The test for lack of fit, for a steady model: one whose distant runs and slopes are constant in each series.

    Those series are replicates, so no parameters can take away their scatter.
    """
    series = search.weights.series()
    responses = np.vstack([changes, search.jacobian.rows])[:, series.order]
    unsteady = responses - responses[:, series.starts[series.numbers]]
    is_steady = np.all(row_norms(unsteady) <= tuning.NEGLIGIBLE * row_norms(responses))
    replicates = series.order.size - series.counts.size
    if not (is_steady and changes.any() and replicates >= tuning.FEWEST_SPARE):
        return False
    left = search.unexplained()[series.order]
    lack_of_fit = np.sum(series.sums(left) ** 2 / series.counts)
    scatter = squares(left) - lack_of_fit
    return bool(lack_of_fit / series.counts.size < tuning.LACK_OF_FIT * scatter / replicates)


def _by_growing_window(evaluator: Evaluator, search: Search, x: Array) -> Asking[Run | None]:
    """From x, fit the start of each series, and then more of it, which leads out of a wrong period."""
    series = search.weights.series()
    lengths = series.counts[series.numbers]
    if np.median(lengths) * tuning.WINDOWS[0] < 2 or not search.jacobian.rows.any():
        return None
    residual = yield from evaluator.run_one(x)
    if not worked(residual):
        return None
    fit = _fit_for_windows(search, x, residual)
    level = squares(residual) / residual.size / 100 if search.frame.estimate_noise else 1.0
    how_far_along = (series.ranks / lengths)[np.argsort(series.order)]
    for window in tuning.WINDOWS:
        fit = fit.reopened(fit.weights.with_level(level))
        whiten = partial(np.multiply, np.where(how_far_along < window, 1 / np.sqrt(level), 0))
        for _ in range(2 * tuning.MOST_TRIALS):
            if fit.is_open:
                fit = yield from stepping.step(evaluator, search, fit, whiten, 1.0)
        if _is_in_basin(search, fit):
            break
    return fit.x, fit.residual


def _fit_for_windows(search: Search, x: Array, residual: Array) -> Fit:
    """In a library of terms the right support need not show in a short window, so all are free if they are few."""
    frame, known = search.frame, search.jacobian
    is_free = (x != 0) | (search.best.x != 0) | (frame.dim <= tuning.FEW_COLUMNS)
    support = frame.support_of(is_free)
    free = frame.supports.free(support)
    rows = np.zeros((free.size, residual.size))
    is_known = np.isin(free, known.columns)
    rows[is_known] = known.of(free[is_known])
    return replace(Search.at(frame, x, residual).best, support=support, free=free, rows=rows)


def _scouts(evaluator: Evaluator, search: Search) -> Array:
    """The first quarter move many parameters. The rest spread one at a time over its prior, the active ones first."""
    frame, rng, x = search.frame, evaluator.rng, search.best.estimate
    xs = np.tile(x, (tuning.SCOUTS, 1))
    joint = tuning.SCOUTS // 4
    for row in range(joint):
        chosen = rng.permutation(search.measured.columns)[: tuning.FEW_COLUMNS]
        moves = rng.standard_normal(chosen.size) / 3 ** (row % 3)
        xs[row, chosen] += frame.inward(x, moves, chosen)
    in_turn = np.resize(np.r_[np.flatnonzero(x), rng.permutation(x.size)], tuning.SCOUTS - joint)
    for column in np.unique(in_turn):
        rows = joint + np.flatnonzero(in_turn == column)
        values = ndtri((np.arange(rows.size) + rng.random()) / rows.size)
        xs[rows, column] = frame.inward(np.zeros(x.size), values, column)
    return xs


def _most_promising(search: Search, scouts: Array, residuals: Array) -> Run | None:
    """A scout that changed the outputs hardly at all, or as the Jacobian predicts or can undo, would lead back here."""
    best = search.best
    changes = np.where(worked(residuals)[:, None], residuals - best.residual, 0)
    can_undo_little = 2 * len(best.rows) < best.residual.size
    lasting = row_norms(projected_out(changes, best.rows) if can_undo_little else changes)
    predicted = search.jacobian.along(scouts - best.point)
    lasting[row_norms(changes - predicted) <= tuning.BASIN * row_norms(predicted)] = 0
    away = np.flatnonzero(lasting > min(tuning.BASIN * norm(best.residual), lasting.max() / 2))
    if away.size == 0:
        return None
    row = away[np.argmin(row_norms(residuals[away]))]
    return scouts[row], residuals[row]
