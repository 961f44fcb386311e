"""Ask whether what has been measured still holds at the present site."""

from dataclasses import replace

import numpy as np

from sparsekalman.arrays import row_norms
from sparsekalman.methods.adaptive.frame import selects, squares
from sparsekalman.methods.adaptive.lab import Asking, Lab, side_by_side
from sparsekalman.methods.adaptive.search import judging, learning, rivals
from sparsekalman.methods.adaptive.search.state import Search
from sparsekalman.methods.adaptive.slopes import measuring, regression
from sparsekalman.methods.adaptive.slopes.ladder import RUNS as LADDER_RUNS
from sparsekalman.methods.adaptive.slopes.measuring import in_play
from sparsekalman.methods.adaptive.slopes.probing import WORST_BEND
from sparsekalman.methods.adaptive.slopes.state import EXACT, STALE, TWO_SIDED
from sparsekalman.methods.task import Task

# Slopes this close to dependent need shorter probes, which are safe only once the roughness at the site is known.
ILL_CONDITIONED = 300
# Stale slopes that are off by this share are measured again, unless there are more than a few and the fit is clear-cut.
TOO_STALE, FEW = 0.05, 64
# A parameter whose joining would raise the score by less than this is measured again.
CLOSE_TO_JOINING = 6.0


def needs_gauging(lab: Lab, search: Search) -> bool:
    """Whether probes, steps, noise or conditioning give cause, at a fit unlike the one that was last gauged."""
    playing, misfit = in_play(lab, search.survey), squares(search.site.residual)
    if (
        search.survey.effort != EXACT
        or search.survey.pending.size
        or lab.room < 2 * LADDER_RUNS
        or 4 * misfit >= search.survey.gauged_misfit
    ):
        return False
    if search.trust.rejections >= 2 or np.any(search.slopes.bends[playing] > WORST_BEND):
        return True
    if needs_averaging(lab, search) and 2 * misfit < search.history[0].misfit:
        return True
    if np.isfinite(search.survey.gauged_misfit) or playing.sum() > measuring.MOST_TWO_SIDED:
        return False
    rows = search.slopes.rows[playing[search.slopes.known]]
    rows = rows[row_norms(rows) > 0]
    return 1 < len(rows) <= rows.shape[1] and np.linalg.cond(rows / row_norms(rows)[:, None]) > ILL_CONDITIONED


def needs_averaging(lab: Lab, search: Search) -> bool:
    """An estimated noise level is known only after the first plan."""
    level_known = not lab.settings.estimate_noise or np.isfinite(search.noise.tempered)
    return search.survey.effort == EXACT and level_known and regression.is_needed(search.survey)


def is_costly(task: Task, search: Search) -> bool:
    """Whether so many parameters are in play that their slopes should serve for as long as steps succeed."""
    playing = np.sum(~task.sparse | (search.site.x != 0))
    return not selects(task) and search.survey.effort == EXACT and playing > FEW


def needs_a_lap(search: Search) -> bool:
    """Whether fresh slopes would gain a deviation's worth, to judge by what the last ones did."""
    *earlier, last = search.laps
    # The first lap's gain says nothing of the rate at which the others fall.
    return last * (min(last / earlier[-1], 1) if len(earlier) > 1 else 1) >= 1


def refresh_in_play(lab: Lab, search: Search, careful: bool) -> Asking[Search]:
    """Once the fit is near the noise, the check of the other slopes that will be needed goes into the same batch."""
    playing, slopes = in_play(lab, search.survey), search.slopes
    refreshing = measuring.refresh(lab, search.survey, playing, careful or search.trust.rejections > 0)
    due = (
        search.survey.effort == EXACT
        and np.isnan(search.survey.staleness)
        and measuring.is_near_the_noise(search.survey)
    )
    if not (due and selects(lab.task) and search.survey.groups is None and lab.room > 4 * playing.sum() + LADDER_RUNS):
        return search.surveyed((yield from refreshing))
    others = replace(search.survey, slopes=slopes.with_entries(playing, quality=TWO_SIDED))
    survey, checked = yield from side_by_side(refreshing, measuring.check_stale(lab, others))
    slopes = survey.slopes.with_entries(~playing, quality=checked.slopes.quality[~playing])
    return search.surveyed(survey, slopes=slopes, staleness=checked.staleness, interacting=checked.interacting)


def review_stale(lab: Lab, search: Search) -> Asking[Search | None]:
    """Sweep again only where that can change the answer. `None` if the stale slopes will do."""
    slopes = search.slopes
    if is_costly(lab.task, search) and not lab.task.sparse.any():
        return None
    if np.isnan(search.survey.staleness):
        if search.survey.effort == EXACT:
            return search.surveyed((yield from measuring.check_stale(lab, search.survey)))
        stale = measuring.worth_an_ensemble(lab, search.survey) & (slopes.quality == STALE)
        return search.surveyed(staleness=0.0, pending=np.flatnonzero(stale))
    if search.survey.interacting and (flat := np.flatnonzero(slopes.flat & (slopes.quality < TWO_SIDED))).size:
        return search.surveyed(pending=flat, staleness=np.nan)
    stale = np.flatnonzero(slopes.is_known & (slopes.quality == STALE) & ~slopes.flat)
    if search.survey.staleness <= TOO_STALE or (stale.size > FEW and judging.is_clear_cut(lab.task, search)):
        return None
    return search.surveyed(
        pending=stale, staleness=0.0, swept=None if search.survey.groups is None else search.survey.swept
    )


def refresh_stand_ins(lab: Lab, search: Search) -> Asking[Search | None]:
    """Probe the parameters that come close to joining or replacing the active ones, just as those were."""
    if search.survey.effort != EXACT:
        return None
    evidence, playing = learning.evidence_of(lab, search), in_play(lab, search.survey)
    wanted, chosen = playing.copy(), evidence.chosen
    wanted[measuring.look_alikes(search.survey, playing)] = True
    for fit in rivals.proposals(evidence)[: 4 * int(playing.sum()) + 8]:
        if not fit.support > chosen.support or fit.score < chosen.score + CLOSE_TO_JOINING:
            wanted[evidence.columns[sorted(fit.support)]] = True
    rough = wanted & (search.slopes.quality < TWO_SIDED)
    if not rough.any():
        return None
    survey = measuring.like_their_partners(search.survey, rough, playing)
    return search.surveyed((yield from measuring.remeasure(lab, survey, np.flatnonzero(rough), careful=True)))
