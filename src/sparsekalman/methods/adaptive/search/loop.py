"""The algorithm, a pass at a time. The pseudo-code in docs/adaptive.md follows this file."""

from dataclasses import replace

import numpy as np

from sparsekalman.arrays import row_norms
from sparsekalman.errors import TooFewRuns
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.evaluator import Asking, Evaluator, side_by_side, worked
from sparsekalman.methods.adaptive.frame import squares
from sparsekalman.methods.adaptive.inference.linear import Mode
from sparsekalman.methods.adaptive.jacobian import measuring
from sparsekalman.methods.adaptive.search import comparing, local_fit, multistart, profile, upkeep
from sparsekalman.methods.adaptive.search.state import FINE, RESTORED, ROUGH, WAITING, Search, State


def one_pass(evaluator: Evaluator, state: State) -> Asking[State]:
    """Begin the starts; or advance them side by side; or start again; or go on with the best."""
    if state.starts < evaluator.frame.starts:
        return (yield from multistart.begin(evaluator, state))
    if all(search.stage == WAITING for search in state.searches):
        due = multistart.is_due(evaluator, state)
        return (yield from multistart.restart(evaluator, state)) if due else replace(state, searches=(_refined(state),))
    advanced = yield from side_by_side(_unless_it_fails(evaluator, one, len(state.searches)) for one in state.searches)
    if not any(advanced):
        raise TooFewRuns("so there is no point to start from")
    return replace(state, searches=multistart.thinned([search for search in advanced if search]))


def _advance(evaluator: Evaluator, search: Search) -> Asking[Search]:
    """The first of these that is due. Under one Jacobian the best score only falls, so nothing can cycle."""
    frame, best = search.frame, search.best
    if measured := (yield from upkeep.what_is_lacking(evaluator, search)):
        return measured
    if any(fit.status == "open" for fit in search.fits):
        fits = tuple((yield from side_by_side(local_fit.advance(evaluator, search, one) for one in search.fits)))
        return replace(search, fits=fits).promoting([one for one in fits if one.status != "open"])
    if best.score < search.selected - (tuning.MARGIN if frame.selects else tuning.NEGLIGIBLE):
        return (yield from _select(evaluator, search))
    if best.status == "abandoned":
        return search.with_best(best.reopened(best.hyper))
    if split := (yield from _split(evaluator, search, None)):
        return split
    most = frame.selects and (tuning.MOST_FITS if search.stage >= FINE else tuning.MOST_ROUGH_FITS * search.is_poor())
    if (competing := len(search.fits) < most) and (wanted := comparing.competitors(search)):
        return (yield from _begin(evaluator, search, wanted))
    if checked := (yield from upkeep.check(evaluator, search)):
        return checked
    if search.stage == ROUGH:
        return replace(search, stage=WAITING)
    if (outliers := best.hyper.outliers) and not frame.robust:
        search = replace(search, stage=RESTORED, ceiling=np.inf, outliers=np.array(outliers), measured=search.jacobian)
        return upkeep.afresh(search, best.reopened(best.hyper.with_outliers(())))
    wanted, whole = comparing.still_wanted(search) if competing else ([], best)
    if wanted:
        return (yield from _begin(evaluator, search, wanted))
    search = search.led_by(whole)
    if search.best.inactive.any() and search.scatter is None:
        # The prediction is the model's own output at the sparse estimate.
        (residual,) = yield from evaluator.run(search.best.estimate[None])
        search = replace(search, closing=residual if worked(residual) else None)
    return replace(search, stretch=(yield from profile.stretch(evaluator, search)))


def _select(evaluator: Evaluator, search: Search) -> Asking[Search]:
    """The linear model proposes a support and errors, and a fit by real runs decides."""
    mode, best = comparing.proposal(search), search.best
    if split := (yield from _split(evaluator, search, mode)):
        return split
    if search.frame.penalised:
        # J_p depends on the noise's level, so only scores under the same one compare.
        best = replace(best, hyper=replace(mode.hyper, slab=best.hyper.slab))
        search = upkeep.afresh(replace(search, measured=search.jacobian), best)
    other, search = comparing.fitted(search).get(mode.support), replace(search, selected=search.best.score)
    new = other is None or other.hyper.parts != mode.hyper.parts
    gains = not search.frame.selects or mode.score < best.score - tuning.MARGIN
    wanted = search.frame.penalised or (gains and (new or (other is best and search.frame.selects)))
    return (yield from _begin(evaluator, search, [mode] * wanted))


def _begin(evaluator: Evaluator, search: Search, wanted: list[Mode]) -> Asking[Search]:
    fits = yield from side_by_side(local_fit.begin(evaluator, search, one) for one in wanted)
    return replace(search, fits=(*search.fits, *fits)).promoting([fit for fit in fits if fit.status != "open"])


def _split(evaluator: Evaluator, search: Search, proposal: Mode | None) -> Asking[Search | None]:
    if (chosen := upkeep.worth_splitting(search, proposal, evaluator.room)).size == 0:
        return None
    measured = yield from measuring.split(search.iterate(evaluator, search.best), search.measured, chosen)
    return replace(search, measured=measured, selected=np.inf)


def _unless_it_fails(evaluator: Evaluator, search: Search, searches: int) -> Asking[Search | None]:
    """One start among several may fail."""
    try:
        return search if search.stage == WAITING else (yield from _advance(evaluator, search))
    except TooFewRuns:
        if searches == 1:
            raise
        return None


def _refined(state: State) -> Search:
    """The best start goes on, with the other minima that fit. From now on all errors may be learned."""
    search, frame, fits = state.searches[0], state.searches[0].frame, []
    # They may explain what this first good fit left, but not the signal that it found.
    left = np.delete(search.sparse_residual(search.best), search.best.hyper.outliers)
    ceiling = tuning.CEILING * max(squares(left) / frame.observations, not frame.estimate_noise)
    search = replace(search, stage=FINE, selected=np.inf, ceiling=ceiling + frame.rounding(search.best.residual) ** 2)
    for fit in (one.best for one in state.searches):
        if fit.score <= search.best.score + 2 * tuning.WINDOW and np.isin(fit.free, search.measured.columns).all():
            hyper = fit.hyper if frame.learns else fit.hyper.as_stated(frame)
            fits.append(local_fit.rated(search, fit.reopened(hyper)))
    return replace(search, fits=tuple(fits))


def reviewed(state: State, spent: int) -> State:
    """After each pass: record a new estimate, and stop if that is due."""
    if np.isinf(min(search.best.score for search in state.searches)):
        return state
    if state.first is None or np.array_equal(state.first.x, state.searches[0].measured.x):
        state = replace(state, first=state.searches[0].measured)
    task, search, before, state = state.leader.frame.task, state.leader, state.history, recorded(state, spent)
    if search.stretch is not None:
        return replace(state, stop_reason="stalled" if search.best.status == "stalled" else "converged")
    if task.provisional and all(one.stage == WAITING for one in state.searches):
        return replace(state, stop_reason="weights")
    if not 0 < len(before) < len(state.history):
        return state
    if task.has_settled(before[-1].mean, state.history[-1].mean) and not search.is_poor():
        return replace(state, stop_reason="tol")
    most = tuning.MOST_ROUNDS if task.outer_iterations is None else task.outer_iterations
    return replace(state, stop_reason="outer_iterations" if len(before) >= most else "")


def recorded(state: State, spent: int) -> State:
    """With the present estimate as the last of the history."""
    search, task = state.leader, state.leader.frame.task
    point, residual = search.frame.to_u(search.best.estimate), search.residual_at_estimate()
    if (again := bool(state.history) and np.array_equal(state.history[-1].mean, point)) and search.closing is None:
        return state
    scale = np.sqrt(search.best.hyper.level) if search.frame.estimate_noise else 1.0
    sizes = search.frame.embed(search.jacobian.columns, row_norms(search.jacobian.rows)) / task.prior.deviations
    entry = replace(task.record(point, residual / scale, sizes / scale, None, spent), misfit=squares(residual) / 2)
    return replace(state, history=(*state.history[: -1 if again else None], entry))
