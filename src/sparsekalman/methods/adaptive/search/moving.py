"""Whether to step, and what a step does to the rest of the search's state."""

from dataclasses import replace

import numpy as np

from sparsekalman.methods.adaptive.frame import Site, restore, selects, squares
from sparsekalman.methods.adaptive.inference.planning import Plan, Selected
from sparsekalman.methods.adaptive.lab import Asking, Lab
from sparsekalman.methods.adaptive.search import judging, reviewing, stepping
from sparsekalman.methods.adaptive.search.state import Search, Trust
from sparsekalman.methods.adaptive.slopes import measuring
from sparsekalman.methods.adaptive.slopes.state import COARSE, EXACT, STALE, TWO_SIDED

MOST_ROUNDS = 500
# No step is taken for a smaller gain than these: moves of 0.01 deviations, and of 0.03 where a support is chosen.
TOLERANCE, SELECTION_TOLERANCE = 1e-4, 1e-3
# A gain below this is a move of under a deviation. If it cannot be had, the search has still converged.
NEGLIGIBLE = 1.0
MOST_REJECTIONS, MOST_BLIND_STEPS = 4, 2
# Creeping is judged over at least so many steps, and on a plateau over those that so many runs buy.
FEWEST_CREEPING, PLATEAU_RUNS = 12, 600
# Barred supports get a new chance once the fit has gained this much. So the bars can be lifted only so often.
PROGRESS = 10.0
# An ensemble's slopes serve out to this many times its spread. The first fine measurement is made where coarse ones
# led, so it is repeated after a much shorter move, but only once.
ENSEMBLE_REACH, FIRST_REACH, MOST_SHARPENINGS = 2, 0.5, 2
# Its slopes may be off by a tenth, so they carry the old site's runs to the new one over only so many deviations.
LONGEST_CARRY = 10
# A probed slope serves out to this share of its probe's length, or ten times that where a support is chosen.
PROBE_REACH = 0.01
# A step that follows the slopes to within this share shows that they are constant.
STRAIGHT = 1e-8


def is_worth_a_step(search: Search, plan: Plan) -> bool:
    trust = search.trust
    if trust.aim == plan.aim and (trust.rejections >= MOST_REJECTIONS or trust.blind_steps >= MOST_BLIND_STEPS):
        return False
    return plan.gain > _least_gain(search, plan) and not (trust.aim == plan.aim and _is_creeping(trust, plan))


def _is_creeping(trust: Trust, plan: Plan) -> bool:
    """Whether many steps together have gained less than a deviation's worth, and are not gathering pace.

    While the slopes promise more, this may be a plateau, and cheap steps are given longer to cross it.
    """
    affordable = PLATEAU_RUNS // (2 * len(plan.aim) + len(stepping.LENGTHS)) if plan.gain > NEGLIGIBLE / 10 else 0
    count = min(max(affordable, FEWEST_CREEPING), stepping.REMEMBERED)
    earlier, later = sum(trust.gains[-count : -count // 2]), sum(trust.gains[-count // 2 :])
    return len(trust.gains) >= count and earlier + later < NEGLIGIBLE and later <= earlier


def is_stuck(search: Search, plan: Plan) -> bool:
    """Whether a search that takes no more steps leaves a gain that matters."""
    return plan.gain > _least_gain(search, plan) + NEGLIGIBLE + stepping.slack(search, plan.surrogate)


def _least_gain(search: Search, plan: Plan) -> float:
    variance, observations, size = plan.surrogate.variance, plan.surrogate.observations, len(plan.aim)
    # The model's noise alone makes each parameter seem to be this far from its best value.
    least = size * stepping.weighted_roughness(search, plan.surrogate) ** 2 / observations / search.site.runs / variance
    if search.survey.effort == COARSE or variance > search.noise.variance or search.noise.postponed.size:
        # Finer steps would be undone.
        least += size + NEGLIGIBLE
    level, failed = stepping.level_of(plan), search.trust.aim == plan.aim and search.trust.rejections > 0
    if not isinstance(plan, Selected):
        return max(least, NEGLIGIBLE / 10 if reviewing.is_costly(plan.surrogate.task, search) else TOLERANCE * level)
    return max(least, NEGLIGIBLE * level / 10 if failed or level > 2 else SELECTION_TOLERANCE)


def step(lab: Lab, search: Search, plan: Plan) -> Asking[Search]:
    task, before, misfit = lab.task, search.site, squares(search.site.residual)
    if misfit < search.aims_misfit - PROGRESS * plan.surrogate.variance:
        search = replace(search, aims=(), flips=0, aims_misfit=misfit)
    if plan.aim != tuple(np.flatnonzero(measuring.in_play(lab, search.survey)).tolist()):
        search = replace(search, aims=(*search.aims, plan.aim))
    site, trust = yield from stepping.step(lab, search, plan)
    search = replace(search, trust=trust)
    if site is None:
        return search

    search = recorded(
        lab, _moved(lab, search, site) if search.survey.effort == EXACT else _moved_in_noise(lab, search, site)
    )
    search = search.touring(steps=search.tour.steps + 1)
    if search.laps:
        search = replace(search, laps=(*search.laps[:-1], search.laps[-1] + trust.gains[-1]))
    settled = task.has_settled(restore(task, before.x), restore(task, site.x))
    if settled and plan.surrogate.variance == search.noise.variance and not search.noise.postponed.size:
        return replace(search, stop_reason="tol")
    if len(search.history) > (MOST_ROUNDS if task.outer_iterations is None else task.outer_iterations):
        return replace(search, stop_reason="outer_iterations")
    # Once the steps have cost as much as a sweep, stale slopes are likely to be what holds them up.
    stale = int(np.sum((search.slopes.quality == STALE) & ~measuring.in_play(lab, search.survey)))
    due = search.survey.groups is None and 0 < stale < min(
        lab.spent - search.survey.swept_runs, lab.room - measuring.RESERVE
    )
    due &= squares(site.residual) < search.aims_misfit - PROGRESS * plan.surrogate.variance
    return with_a_sweep(lab, search) if due and judging.is_poor(task, search) else search


def with_a_sweep(lab: Lab, search: Search) -> Search:
    survey = measuring.start_sweep(lab, search.survey)
    # A parameter that is still hidden in a group makes outliers of the outputs that it moves.
    screened = survey.groups is not search.survey.groups
    return replace(search, survey=survey, discounting=lab.settings.robust if screened else search.discounting)


def recorded(lab: Lab, search: Search) -> Search:
    """With the present estimate as the last of the history."""
    site, point = search.site, restore(lab.task, search.site.x)
    if search.history and np.array_equal(search.history[-1].mean, point):
        return search
    sensitivity = search.surrogate(lab.task).sensitivity
    entry = lab.task.record(point, site.residual / np.sqrt(search.noise.variance), sensitivity, None, lab.spent)
    return replace(search, history=(*search.history, replace(entry, misfit=squares(site.residual) / 2)))


def _moved(lab: Lab, search: Search, site: Site) -> Search:
    before, slopes = search.site, search.slopes
    move = site.x - before.x
    if np.all(np.abs(move) <= PROBE_REACH * slopes.lengths * (10 if selects(lab.task) else 1)):
        return search.surveyed(site=site)
    change, slopes = slopes.along(move), slopes.stale()
    surprise = np.linalg.norm(site.residual - before.residual - change)
    if surprise < STRAIGHT * np.linalg.norm(change) + 16 * lab.rounding(before.residual):
        slopes = slopes.with_entries(move != 0, quality=TWO_SIDED)
    # A move of a few noise deviations leaves the other slopes as good as they were found to be.
    small = squares(change) < 25 * search.noise.variance
    return search.surveyed(site=site, slopes=slopes, staleness=search.survey.staleness if small else np.nan)


def _moved_in_noise(lab: Lab, search: Search, site: Site) -> Search:
    before, slopes = search.site, search.slopes
    move = site.x - before.x
    reach = np.max(np.abs(move) / slopes.lengths)
    change = move[slopes.known] @ search.surrogate(lab.task).responses
    near = reach <= (1, FIRST_REACH, ENSEMBLE_REACH)[search.survey.sharpenings]
    if near and squares(change) < LONGEST_CARRY**2 * search.noise.variance:
        runs = before.runs + site.runs
        residual = (before.runs * (before.residual + slopes.along(move)) + site.runs * site.residual) / runs
        return search.surveyed(site=Site(site.x, residual, runs))
    if reach <= ENSEMBLE_REACH:
        return search.surveyed(site=site, effort=COARSE)
    return search.surveyed(site=site, slopes=slopes.stale(), effort=COARSE, staleness=np.nan)
