"""The algorithm: how a search begins, one round of it, and what is made sure of before it stops.

docs/adaptive.md follows this file from top to bottom.
"""

from dataclasses import replace

import numpy as np

from sparsekalman.arrays import Array, no_indices
from sparsekalman.methods.adaptive.frame import selects, standardize
from sparsekalman.methods.adaptive.inference.planning import Plan
from sparsekalman.methods.adaptive.inference.state import Belief
from sparsekalman.methods.adaptive.lab import Asking, Lab, best_row, require_some
from sparsekalman.methods.adaptive.search import (
    closing,
    judging,
    learning,
    moving,
    restarts,
    reviewing,
    rivals,
    screening,
)
from sparsekalman.methods.adaptive.search.choosing import choose
from sparsekalman.methods.adaptive.search.state import Inheritance, Search, Trust
from sparsekalman.methods.adaptive.slopes import groups, measuring
from sparsekalman.methods.adaptive.slopes.ladder import gauge
from sparsekalman.methods.adaptive.slopes.measuring import in_play
from sparsekalman.methods.adaptive.slopes.state import COARSE, EXACT, STALE, Slopes, Survey
from sparsekalman.methods.records import Round

MOST_REPLANS = 4
COOLING = 10


def begin(lab: Lab, inherited: Inheritance | None) -> Asking[Search]:
    """Start at the prior mean, at the best of the user's members, or at another solver's estimate."""
    task = lab.task
    if inherited is not None:
        search = yield from _start_at(lab, standardize(task, inherited.point), inherited.history)
        return search.surveyed(measuring.with_inherited_slopes(search.survey, inherited.responses))
    if task.initial_ensemble is None:
        return (yield from _start_at(lab, np.zeros(task.problem.dim), ()))
    residuals = yield from lab.run_points(task.initial_ensemble)
    require_some(residuals, "to start from")
    return (yield from _start_at(lab, standardize(task, task.initial_ensemble[best_row(residuals)]), ()))


def one_round(lab: Lab, search: Search) -> Asking[Search]:
    """Measure what is due; or choose a support and step towards it; or, with no step to take, settle."""
    if reviewing.needs_gauging(lab, search):
        survey = yield from measuring.regauge(lab, search.survey)
        return replace(search, survey=survey, trust=search.trust.renewed(survey.texture.length))
    if reviewing.needs_averaging(lab, search):
        trust = search.trust.renewed(max(search.trust.radius, 1.0))
        return replace(search, survey=measuring.begin_averaging(lab, search.survey), trust=trust)
    if lab.room > measuring.RESERVE and (measured := (yield from measuring.what_waits(lab, search.survey))):
        return search.surveyed(measured)

    search, plan = yield from _plan(lab, search, thorough=search.survey.swept_runs == lab.spent)
    if (chosen := screening.worth_splitting(lab, search, plan)).size:
        return search.surveyed((yield from groups.split(lab, search.survey, chosen)))
    if not moving.is_worth_a_step(search, plan):
        search, plan = yield from _plan(lab, search, thorough=True, careful=True)
    if moving.is_worth_a_step(search, plan):
        return (yield from moving.step(lab, search, plan))
    return (yield from _settle(lab, search, plan))


def _settle(lab: Lab, search: Search, plan: Plan) -> Asking[Search]:
    """Each doubt that remains gets a round. The search stops when none is left, or else on its budget."""
    noise = search.noise
    if measured := (yield from measuring.what_waits(lab, search.survey)):
        return search.surveyed(measured)
    if noise.tempered > noise.variance:
        cooler = search.with_noise(tempered=max(noise.tempered / COOLING, noise.variance))
        return replace(cooler, trust=Trust(max(search.trust.radius, search.survey.texture.length)), aims=(), flips=0)
    if search.survey.effort == COARSE and search.survey.sharpenings < moving.MOST_SHARPENINGS:
        survey = yield from measuring.sharpen(lab, search.survey)
        radius = max(search.trust.radius, float(np.median(survey.slopes.lengths)))
        return replace(search, survey=survey, trust=search.trust.renewed(radius), aims=())
    if (chosen := screening.hiding_stand_ins(search, in_play(lab, search.survey))).size:
        return search.surveyed((yield from groups.split(lab, search.survey, chosen)))
    if reviewed := (yield from reviewing.review_stale(lab, search)):
        return reviewed
    search, before = learning.revise(lab, search), search
    if search.noise is not before.noise and (search.noise.learned or noise.learned):
        return search
    if selects(lab.task):
        hopeful = not judging.is_hopeless(lab.task, search)
        if hopeful and (refreshed := (yield from reviewing.refresh_stand_ins(lab, search))):
            return refreshed
        if contested := (yield from rivals.contest(lab, search, hopeful)):
            return moving.recorded(lab, contested)
    if noise.outliers.size and not lab.settings.robust:
        return (yield from _with_outliers_put_back(lab, search))

    search = replace(search, stop_reason="stalled" if moving.is_stuck(search, plan) else "converged")
    best = restarts.better_of(search)
    if restarts.may_restart(lab, search) and restarts.is_called_for(lab, best):
        if (x := (yield from restarts.scout(lab, best))) is not None:
            fresh = yield from _start_at(lab, x, best.history)
            return replace(fresh, home=best, starts=best.starts + 1, discarded=best.discarded)
        best = replace(best, linear=True)
    return (yield from closing.close(lab, best))


def _with_outliers_put_back(lab: Lab, search: Search) -> Asking[Search]:
    if search.survey.effort == EXACT and (site := (yield from restarts.across_a_jump(lab, search))):
        moved = replace(search.surveyed(site=site, slopes=search.slopes.stale(), staleness=np.nan), discounting=False)
        return moving.recorded(lab, replace(moved, trust=Trust(search.survey.texture.length), aims=()))
    explained_by = no_indices() if judging.is_poor(lab.task, search) else search.noise.outliers
    return replace(
        search, discounting=False, explained_by=explained_by, trust=Trust(search.survey.texture.length), aims=()
    )


def _start_at(lab: Lab, x: Array, history: tuple[Round, ...]) -> Asking[Search]:
    site, texture = yield from gauge(lab, x, np.ones(x.size, dtype=bool))
    slopes = Slopes.none(x.size, site.residual.size, texture.probe)
    # A jump in the model makes outliers too, which would hold the search on its wrong side.
    discounting = lab.settings.robust or selects(lab.task)
    search = Search(Survey(site, texture, slopes), Belief(), Trust(texture.length), history, discounting=discounting)
    return moving.with_a_sweep(lab, moving.recorded(lab, search))


def _plan(lab: Lab, search: Search, thorough: bool, careful: bool = False) -> Asking[tuple[Search, Plan]]:
    """A stale slope may propose a parameter, but it is measured again before a step rests on it."""
    playing = in_play(lab, search.survey)
    if careful or search.trust.rejections or (search.slopes.quality[playing] == STALE).any():
        search = yield from reviewing.refresh_in_play(lab, search, careful)
    search, plan = choose(lab, search, thorough, search.discounting)
    for _ in range(MOST_REPLANS):
        wanted = np.isin(np.arange(playing.size), plan.aim)
        if not (search.slopes.quality[wanted] == STALE).any():
            break
        survey = measuring.like_their_partners(search.survey, wanted & (search.slopes.quality == STALE), playing)
        two_sided = careful or search.trust.rejections > 0
        search = search.surveyed((yield from measuring.refresh(lab, survey, wanted | playing, two_sided)))
        search, plan = choose(lab, search, thorough, search.discounting)
    return search, plan
