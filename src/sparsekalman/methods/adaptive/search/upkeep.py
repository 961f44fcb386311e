"""Keep the model's noise level, the Jacobian and its groups good enough for the best fit."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from sparsekalman.arrays import Array, Indices, mask, no_indices, row_norms
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.evaluator import Asking, Evaluator
from sparsekalman.methods.adaptive.frame import EPSILON, MAD, TINY, norm, projected_out, squares
from sparsekalman.methods.adaptive.inference.linear import Mode
from sparsekalman.methods.adaptive.jacobian import measuring, regression
from sparsekalman.methods.adaptive.jacobian.differences import estimate_noise, wanted_change
from sparsekalman.methods.adaptive.search import local_fit
from sparsekalman.methods.adaptive.search.state import FINE, Fit, Search
from sparsekalman.methods.task import is_beyond_noise


def what_is_lacking(evaluator: Evaluator, search: Search) -> Asking[Search | None]:
    """The first measurement without which no fit can go on, if there is one."""
    best, known, at = search.best, search.measured, search.iterate(evaluator, search.best)
    if search.scatter is None and _noise_is_in_doubt(search):
        return (yield from _with_noise(evaluator, search))
    measured = np.r_[known.columns[np.isfinite(known.errors)], known.groups.members if known.groups else no_indices()]
    if (missing := np.flatnonzero(~mask(measured, search.frame.dim))).size:
        jacobian, level = yield from measuring.complete(at, known, missing)
        best = replace(best, age="fresh" if np.isin(best.free, missing).all() else best.age)
        return afresh(replace(search, noise=level, measured=jacobian), best)
    if known.groups is not None and np.isinf(known.groups.errors).any():
        return replace(search, measured=(yield from measuring.split(at, known, no_indices())), selected=np.inf)
    if search.stage >= FINE and search.scatter is None and search.noise.needs_averaging(search.frame, best.residual):
        return (yield from _precisely(evaluator, replace(search, jacobians=0)))
    return None


def check(evaluator: Evaluator, search: Search) -> Asking[Search | None]:
    """Measure the Jacobian again if it has changed, and that is cheap or the fit is in doubt. `None` once checked."""
    frame, best, known, at = search.frame, search.best, search.jacobian, search.iterate(evaluator, search.best)
    move, sizes = np.abs(best.point - known.x)[known.columns], row_norms(known.rows)
    change = squares(move * sizes) / best.hyper.level
    if search.scatter is not None:
        far = np.any(2 * move > regression.spreads(search.noise, sizes)) or change > 100
        return (yield from _precisely(evaluator, search)) if far and search.jacobians < 2 else None
    if not (moved := not change < 25 and search.jacobians < tuning.MOST_JACOBIANS) and search.ignored is not None:
        return None
    others, flat = ~np.isin(known.columns, best.free), mask(known.columns[sizes == 0], frame.dim)
    staleness = (yield from measuring.staleness(at, known)) if moved and others.any() else known.staleness
    # Parameters that change nothing one by one may do so together.
    xs = at.x + frame.inward(at.x, np.outer([1, -1], flat))
    runs = (yield from evaluator.run(xs)) if flat.any() else at.residual[None]
    together = np.any(row_norms(runs - at.residual) > tuning.SURPRISE * frame.rounding(at.residual))
    whole = moved and staleness > tuning.TOO_STALE and (others.sum() <= tuning.CHEAP_COLUMNS or search.is_doubted())
    search = replace(search, measured=replace(search.measured, x=at.x, staleness=staleness), ignored=flat & ~together)
    if not (wanted := others & np.where(sizes == 0, together, whole)).any():
        return search
    rows, errors, level = yield from measuring.measure(at, known.columns[wanted], sizes[wanted])
    known = replace(known.with_rows(known.columns[wanted], rows, errors), x=at.x, staleness=staleness * (not whole))
    return afresh(replace(search, noise=level, measured=known, jacobians=search.jacobians + 1, vetted=best.free), best)


def afresh(search: Search, best: Fit) -> Search:
    """With the Jacobian's rows for the best fit, and no competing supports. Other minima stay."""
    best = replace(best, rows=search.measured.of(best.free))
    search = replace(search, fits=(best, *(one for one in search.fits if one.start != best.start)), selected=np.inf)
    return search.with_best(local_fit.rated(search, best))


def _noise_is_in_doubt(search: Search) -> bool:
    """At the start; and at a much better fit, if the noise sets the steps or the last one went astray."""
    best, level = search.best, search.noise
    if np.isinf(level.residual):
        return True
    fallen = level.residual / (norm(best.residual) + level.size)
    astray = best.status != "open" and best.miss > (tuning.NOISY if search.stage >= FINE else 1)
    loud = tuning.CLEARANCE * level.size > min(wanted_change(search.frame, best.residual), norm(best.residual))
    return fallen > (2 if astray else tuning.SURPRISE if loud else np.inf)


def _with_noise(evaluator: Evaluator, search: Search) -> Asking[Search]:
    """The recovery of Berahas, Byrd and Nocedal (2019): a fit goes on if the noise is not what it was taken for."""
    best, before, moved, spacing = search.best, search.noise, np.full(search.frame.dim, True), tuning.FIRST_SPACING
    if np.isfinite(before.residual) and best.rows.any():
        moved = mask(best.free, moved.size)
        spacing = 2 * wanted_change(search.frame, best.residual) * np.sqrt(best.free.size) / norm(best.rows)
    at = yield from estimate_noise(evaluator, best.point, moved, min(spacing, tuning.LONGEST_PLAIN_STEP))
    search = replace(search, noise=at.noise)
    if np.isinf(before.residual):
        best = replace(best, residual=at.residual, score=np.inf, radius=min(at.noise.length, 1))
        return search.with_best(local_fit.rated(search, best))
    changed = at.noise.size > 2 * before.size or (best.status == "stalled" and 2 * at.noise.size < before.size)
    return search.with_best(replace(best.reopened(best.hyper), age="stale", central=False)) if changed else search


def _precisely(evaluator: Evaluator, search: Search) -> Asking[Search]:
    """Measure a noisy model near the answer, with the effort that its intervals need."""
    best, known = search.best, search.jacobian
    at, scatter = yield from regression.precise_mean(search.iterate(evaluator, best), best.free, best.rows)
    columns, level = known.columns if known.groups is None else best.free, at.noise
    if columns.size:
        rows, errors, level = yield from regression.regress(at, columns, row_norms(known.of(columns)), tuning.REPEATS)
        known = known.secant_update(columns, rows).with_rows(columns, rows, errors)
    search = replace(search, noise=level, scatter=scatter, jacobians=search.jacobians + 1)
    best = replace(best.reopened(best.hyper), residual=at.residual)
    return afresh(replace(search, measured=replace(known, x=at.x, staleness=0.0)), best)


def worth_splitting(search: Search, proposal: Mode | None, room: float) -> Indices:
    """The groups that best explain what the best fit leaves, or a `proposal`. A good step to that comes first."""
    if (groups := search.measured.groups) is None:
        return no_indices()
    mode, settled = proposal or search.linearised().mode(search.best.support, search.best.hyper), proposal is None
    # What looks like a few outliers may be the work of a parameter that is still hidden.
    left, outliers = mode.noise(mode.values), list(mode.hyper.outliers)
    now, room = squares(search.best.residual), room if settled else room - tuning.TRIES
    if not settled and (room <= 0 or now - squares(left) > max(0.3 * now, tuning.WINDOW)):
        return no_indices()
    rows = projected_out(groups.rows, search.jacobian.of(mode.free))
    scores = np.abs(rows @ left) / (row_norms(rows) * norm(left) + TINY) * np.sqrt(left.size)
    stands_out = scores**2 > 2 * np.log(scores.size / tuning.LIKELY)
    # A small group that does not stand out has had its chance. A large one may hide much, or terms that cancel.
    expected = np.minimum(np.sqrt(left.size / groups.sizes) / 2, 5)
    odds = groups.sizes * (np.cosh(np.minimum(scores * expected, 100)) * np.exp(-(expected**2) / 2) + 0.1)
    shares, blurs = _shares(groups.rows, search.measured.of(mode.free))
    spare = left.size - mode.free.size - len(outliers)
    if search.frame.estimate_noise:
        fits = 2 * tuning.OBSERVATIONS_A_MEMBER * groups.sizes.max() <= spare
    else:
        fits = not is_beyond_noise(squares(np.delete(left, outliers)) - search.noise.size**2, spare, tuning.NEGLIGIBLE)
    if fits:
        stands_out |= row_norms(groups.rows[:, outliers]) * np.sqrt(groups.sizes) > row_norms(groups.rows) / 2
        # A group may hide a proxy for an active column, even if a look-alike in it cancels much of its share.
        least = np.minimum(np.clip(4 * blurs, 0.25, 0.5), 1 - tuning.CANCELLING * blurs)
        stands_out |= (shares > least)[:, ~np.isin(mode.free, search.vetted)].any(axis=1) & settled & ~stands_out.any()
        count = stands_out.sum()
    else:
        # A parameter whose proxies are active explains little of what they leave, but shows in its likeness to them.
        alike = ((shares > tuning.CLOSELY) & (tuning.CANCELLING * blurs < tuning.CLOSELY)).any(axis=1)
        stands_out, count = stands_out | alike, max(tuning.BATCH, scores.size // 20, alike.sum())
    return np.lexsort((-odds, ~stands_out))[: int(min(count, max(room, 1)))]


def _shares(rows: Array, active: Array) -> tuple[Array, Array]:
    """(groups, active) how much of each active column a group holds, and how much chance alone would put there."""
    # A matched filter: what the other groups have in common counts for less. Each group is left out of its own.
    ridge = np.median(row_norms(rows)) ** 2 + np.sqrt(EPSILON) * norm(rows) ** 2 + TINY
    root = lapack.dtrtri(np.linalg.cholesky(rows @ rows.T + ridge * np.eye(len(rows))), lower=True)[0]
    weights, own = root.T @ (root @ (overlaps := rows @ active.T)), row_norms(root.T)[:, None] ** 2
    sizes = np.maximum(row_norms(active) ** 2 - np.sum(overlaps * weights, axis=0), TINY) + weights**2 / own
    shares, loudness = np.abs(weights) / own / sizes, np.sqrt(np.maximum(1 / own - ridge, 0) / sizes)
    # Most groups hold no proxy, so their cosines show what chance gives.
    return shares, loudness * MAD * np.median(shares / (loudness + TINY), axis=0)
