"""Ask whether what has been measured still holds at the present site."""

from dataclasses import replace

import numpy as np

from sparsekalman.arrays import row_norms
from sparsekalman.methods.adaptive.inference.mixture import Mixture
from sparsekalman.methods.adaptive.inference.planning import selects
from sparsekalman.methods.adaptive.lab import Asking, Lab, side_by_side, squares, worked
from sparsekalman.methods.adaptive.search import judging, rivals
from sparsekalman.methods.adaptive.search.state import EXACT, STALE, TWO_SIDED, Search
from sparsekalman.methods.adaptive.slopes import measuring, regression
from sparsekalman.methods.adaptive.slopes.ladder import RUNS as LADDER_RUNS
from sparsekalman.methods.adaptive.slopes.measuring import in_play
from sparsekalman.methods.adaptive.slopes.probing import WORST_BEND

# Slopes this close to dependent need shorter probes, which are safe only once the roughness at the site is known.
ILL_CONDITIONED = 300
# Slopes that forecast a run to within the first share are as good as new. Beyond the second they are measured again,
# unless there are more than a few and the fit is clear-cut.
UNCHANGED, TOO_STALE, FEW = 1e-4, 0.05, 64
# A parameter whose joining would raise the score by less than this is measured again.
CLOSE_TO_JOINING = 6.0


def needs_gauging(lab: Lab, search: Search) -> bool:
    """Whether probes, steps, noise or conditioning give cause, at a fit unlike the one that was last gauged."""
    playing, misfit = in_play(lab, search), squares(search.site.residual)
    if (
        search.effort != EXACT
        or search.pending.size
        or lab.room < 2 * LADDER_RUNS
        or 4 * misfit >= search.gauged_misfit
    ):
        return False
    if search.trust.rejections >= 2 or np.any(search.slopes.bends[playing] > WORST_BEND):
        return True
    if needs_averaging(lab, search) and 2 * misfit < search.history[0].misfit:
        return True
    if np.isfinite(search.gauged_misfit) or playing.sum() > measuring.MOST_TWO_SIDED:
        return False
    rows = search.slopes.rows[playing[search.slopes.known]]
    rows = rows[row_norms(rows) > 0]
    return 1 < len(rows) <= rows.shape[1] and np.linalg.cond(rows / row_norms(rows)[:, None]) > ILL_CONDITIONED


def needs_averaging(lab: Lab, search: Search) -> bool:
    """An estimated noise level is known only after the first plan."""
    level_known = not lab.settings.estimate_noise or np.isfinite(search.noise.tempered)
    return search.effort == EXACT and level_known and regression.is_needed(search)


def refresh_in_play(lab: Lab, search: Search, careful: bool) -> Asking[Search]:
    """Once the fit is near the noise, the check of the other slopes that will be needed goes into the same batch."""
    playing, slopes = in_play(lab, search), search.slopes
    refreshing = measuring.refresh(lab, search, playing, careful)
    due = search.effort == EXACT and np.isnan(search.staleness) and measuring.is_near_the_noise(search)
    if not (due and selects(lab.task) and search.groups is None and lab.room > 4 * playing.sum() + LADDER_RUNS):
        return (yield from refreshing)
    others = replace(search, slopes=slopes.with_entries(playing, quality=TWO_SIDED))
    search, checked = yield from side_by_side(refreshing, _check_stale(lab, others))
    slopes = search.slopes.with_entries(~playing, quality=checked.slopes.quality[~playing])
    return replace(search, slopes=slopes, staleness=checked.staleness, interacting=checked.interacting)


def review_stale(lab: Lab, search: Search) -> Asking[Search | None]:
    """Sweep again only where that can change the answer. `None` if the stale slopes will do."""
    slopes = search.slopes
    if np.isnan(search.staleness):
        if search.effort == EXACT:
            return (yield from _check_stale(lab, search))
        stale = measuring.worth_an_ensemble(lab, search) & (slopes.quality == STALE)
        return replace(search, staleness=0.0, pending=np.flatnonzero(stale))
    if search.interacting and (flat := np.flatnonzero(slopes.flat & (slopes.quality < TWO_SIDED))).size:
        return replace(search, pending=flat, staleness=np.nan)
    stale = np.flatnonzero(slopes.is_known & (slopes.quality == STALE) & ~slopes.flat)
    if search.staleness <= TOO_STALE or (stale.size > FEW and judging.is_clear_cut(lab.task, search)):
        return None
    return replace(search, pending=stale, staleness=0.0, swept=None if search.groups is None else search.swept)


def refresh_stand_ins(lab: Lab, search: Search) -> Asking[Search | None]:
    """Probe the parameters that come close to joining or replacing the active ones, just as those were."""
    mixture, playing = Mixture(lab.task, search), in_play(lab, search)
    wanted, chosen = playing.copy(), mixture.chosen
    wanted[measuring.look_alikes(search, playing)] = True
    fits = sorted(mixture.nearby(rivals.LEEWAY).values(), key=lambda fit: fit.score)
    for fit in fits[: 4 * int(playing.sum()) + 8]:
        if not fit.support > chosen.support or fit.score < chosen.score + CLOSE_TO_JOINING:
            wanted[mixture.active_in(fit)] = True
    rough = wanted & (search.slopes.quality < TWO_SIDED)
    if not rough.any():
        return None
    search = measuring.like_their_partners(search, rough, playing)
    return (yield from measuring.remeasure(lab, search, np.flatnonzero(rough), careful=True))


def _check_stale(lab: Lab, search: Search) -> Asking[Search]:
    """Move all stale parameters in one run, to see how far their slopes still hold; and the flat ones in two."""
    slopes, x = search.slopes, search.site.x
    # Each moves the outputs alike, so that a weak parameter's change of slope is seen too.
    sizes = np.zeros(x.size)
    sizes[slopes.known] = row_norms(slopes.rows)
    stale = (sizes > 0) & (slopes.quality == STALE)
    effect = np.median(sizes[stale] * slopes.lengths[stale]) / np.sqrt(stale.sum()) if stale.any() else 0.0
    lengths = np.where(stale, np.minimum(effect / np.where(stale, sizes, 1), slopes.lengths), slopes.lengths)
    moves = [lab.signs(x.size) * lengths * stale] * bool(stale.any())
    moves += [lengths * slopes.flat, -lengths * slopes.flat] * bool(slopes.flat.any())
    if not moves:
        return replace(search, staleness=0.0)
    xs = lab.as_run(x + lab.inward(x, np.array(moves)))
    changes = (yield from lab.run(xs)) - search.site.residual
    staleness = 0.0
    if stale.any():
        forecast = slopes.along(xs[0] - x)
        error = np.linalg.norm(changes[0] - forecast) if worked(changes[0]) else np.linalg.norm(forecast) / 2
        staleness = max(float(error) - 16 * lab.rounding(search.site.residual), 0) / float(np.linalg.norm(forecast))
    if staleness < UNCHANGED:
        slopes = slopes.with_entries(stale, quality=TWO_SIDED)
    interacting = bool(slopes.flat.any() and np.any(row_norms(changes[-2:]) > 16 * lab.rounding(search.site.residual)))
    return replace(search, slopes=slopes, staleness=staleness, interacting=interacting)
