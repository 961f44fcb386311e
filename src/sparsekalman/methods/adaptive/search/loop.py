"""The algorithm: how a search begins, one round of it, and what is made sure of before it stops.

docs/adaptive.md follows this file from top to bottom.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from sparsekalman.arrays import Array, no_indices
from sparsekalman.methods.adaptive.frame import Site, selects, standardize
from sparsekalman.methods.adaptive.inference.planning import Plan
from sparsekalman.methods.adaptive.inference.state import Belief
from sparsekalman.methods.adaptive.lab import Asking, Lab, best_row, require_some, worked
from sparsekalman.methods.adaptive.search import (
    closing,
    judging,
    learning,
    moving,
    racing,
    restarts,
    reviewing,
    rivals,
    screening,
)
from sparsekalman.methods.adaptive.search.choosing import choose
from sparsekalman.methods.adaptive.search.state import Inheritance, Search, Tour, Trust
from sparsekalman.methods.adaptive.slopes import groups, measuring
from sparsekalman.methods.adaptive.slopes.ladder import gauge
from sparsekalman.methods.adaptive.slopes.measuring import in_play
from sparsekalman.methods.adaptive.slopes.state import COARSE, STALE, Slopes, Survey, Texture
from sparsekalman.methods.records import Round

MOST_REPLANS = 4
COOLING = 10
FEW_TERMS = 6


def begin(lab: Lab, inherited: Inheritance | None) -> Asking[Search]:
    """Start at the prior mean, at the best of the user's members, or at another solver's estimate."""
    task = lab.task
    if inherited is not None:
        search = yield from _start_at(lab, standardize(task, inherited.point), inherited.history)
        return search.surveyed(measuring.with_inherited_slopes(search.survey, inherited.responses))
    if lab.settings.starts > 1:
        return (yield from racing.begin(lab, partial(_start_at, history=())))
    if task.initial_ensemble is None:
        return (yield from _start_at(lab, np.zeros(task.problem.dim), ()))
    residuals = yield from lab.run_points(task.initial_ensemble)
    require_some(residuals, "to start from")
    return (yield from _start_at(lab, standardize(task, task.initial_ensemble[best_row(residuals)]), ()))


def one_round(lab: Lab, search: Search, racer: bool = False) -> Asking[Search]:
    """Measure what is due; or choose a support and step towards it; or, with no step to take, settle."""
    lab.shift = search.shift
    if search.tour.racers:
        return (yield from racing.lap(lab, search, partial(one_round, racer=True)))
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
    if search.noise.postponed.size and (
        search.tour.steps >= restarts.WINDOW_STEPS or not moving.is_worth_a_step(search, plan)
    ):
        return restarts.widened(lab, search)
    if not moving.is_worth_a_step(search, plan):
        search, plan = yield from _plan(lab, search, thorough=True, careful=True)
    if moving.is_worth_a_step(search, plan):
        return (yield from moving.step(lab, search, plan))
    if doubted := (yield from _last_measurements(lab, search)):
        return doubted
    stop_reason = "stalled" if moving.is_stuck(search, plan) else "converged"
    return replace(search, stop_reason=stop_reason) if racer else (yield from _settle(lab, search, stop_reason))


def _last_measurements(lab: Lab, search: Search) -> Asking[Search | None]:
    """Each doubt about the slopes gets a round. `None` if none is left."""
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
    return (yield from reviewing.review_stale(lab, search))


def _settle(lab: Lab, search: Search, stop_reason: str) -> Asking[Search]:
    """Each doubt about the explanation gets a round. The search stops when none is left, or else on its budget."""
    if search.tour.home is not None:
        return moving.recorded(
            lab, replace(restarts.better_of(lab, replace(search, stop_reason=stop_reason)), stop_reason="")
        )
    # The misfit at a local minimum should not be learned as errors of the data's.
    if search.belief.lessons or not restarts.is_due(lab, search, judging.FAR_OFF):
        # Nor should a stand-in's, so the suspects are run first, unless many terms may yet be dropped.
        final = not learning.is_due(lab, search)
        if selects(lab.task) and (final or np.count_nonzero(search.site.x[lab.task.sparse]) <= FEW_TERMS):
            hopeful = not judging.is_hopeless(lab.task, search)
            if hopeful and (refreshed := (yield from reviewing.refresh_stand_ins(lab, search))):
                return refreshed
            if contested := (yield from rivals.contest(lab, search, hopeful, final)):
                return moving.recorded(lab, contested)
        if not final:
            return moving.recorded(lab, (yield from learning.revise(lab, search)))
        if search.noise.outliers.size and not lab.settings.robust:
            return _with_outliers_put_back(lab, search)

    if not restarts.is_due(lab, search):
        return (yield from closing.close(lab, replace(search, stop_reason=stop_reason)))
    first_cost = search.tour.first_cost or lab.spent
    x, postponed = yield from restarts.another_start(lab, search)
    if x is None:
        return search.touring(over=True, linear=search.tour.starts == lab.settings.starts)
    lab.shift = None
    # A window begins where the model has been gauged already.
    fresh = yield from _start_at(lab, x, search.history, search.survey.texture if postponed.size else None)
    tour = Tour(replace(search, stop_reason=stop_reason), starts=search.tour.starts + 1, first_cost=first_cost)
    fresh = replace(fresh, tour=tour, discarded=search.discarded, discounting=fresh.discounting and not postponed.size)
    return fresh.with_noise(postponed=postponed)


def _with_outliers_put_back(lab: Lab, search: Search) -> Search:
    explained_by = no_indices() if judging.is_poor(lab.task, search) else search.noise.outliers
    return replace(
        search, discounting=False, explained_by=explained_by, trust=Trust(search.survey.texture.length), aims=()
    )


def _start_at(lab: Lab, x: Array, history: tuple[Round, ...], texture: Texture | None = None) -> Asking[Search]:
    if texture is None or not worked((site := Site(x, (yield from lab.run(x[None]))[0])).residual):
        site, texture = yield from gauge(lab, x, np.ones(x.size, dtype=bool))
    slopes = Slopes.none(x.size, site.residual.size, texture.probe)
    # A jump in the model makes outliers too, which would hold the search on its wrong side.
    discounting = lab.settings.robust or selects(lab.task)
    search = Search(Survey(site, texture, slopes), Belief(), Trust(texture.length), history, discounting=discounting)
    return moving.with_a_sweep(lab, moving.recorded(lab, search))


def _plan(lab: Lab, search: Search, thorough: bool, careful: bool = False) -> Asking[tuple[Search, Plan]]:
    """A stale slope may propose a parameter, but it is measured again before a step rests on it."""
    playing = in_play(lab, search.survey)
    stale = (search.slopes.quality[playing] == STALE).any()
    if reviewing.is_costly(lab.task, search):
        search = replace(search, laps=search.laps or (0.0,))
        search, plan = choose(lab, search, thorough, search.discounting)
        coasting = plan.gain > moving.NEGLIGIBLE and not search.trust.rejections
        if coasting or not stale:
            return search, plan
        if not reviewing.needs_a_lap(search):
            return replace(search, trust=replace(search.trust, rejections=moving.MOST_REJECTIONS)), plan
        radius = max(search.trust.radius, search.survey.texture.length)
        search, careful = replace(search, laps=(*search.laps, 0.0), trust=search.trust.renewed(radius)), False
    if careful or search.trust.rejections or stale:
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
