"""Start again when the fit is poor: on a growing window of each series, and then from the best of some scouts."""

from dataclasses import replace

import numpy as np
from scipy.linalg import orth
from scipy.special import ndtri

from sparsekalman.arrays import Array, Indices, Mask, no_indices, row_norms
from sparsekalman.methods.adaptive.frame import restore, selects, squares, standardize
from sparsekalman.methods.adaptive.inference.series import Readings
from sparsekalman.methods.adaptive.inference.supports import SCORE_WINDOW
from sparsekalman.methods.adaptive.lab import Asking, Lab, best_row
from sparsekalman.methods.adaptive.search import judging, rivals
from sparsekalman.methods.adaptive.search.choosing import outliers_of
from sparsekalman.methods.adaptive.search.state import Search, Trust
from sparsekalman.methods.adaptive.slopes.measuring import in_play
from sparsekalman.methods.task import Task

MOST_STARTS = 5
SCOUTS, FIRST_SCOUTS = 48, 4
# Other starts end once all runs are this many times those of the first start, or this many if that is more.
COST, RUNS_ANYWAY = 3, 600
# The model is linear if it follows its slopes to within this share, all over the prior.
LINEAR = 1e-3
# The shares of each series that are fitted in turn, each for at most so many steps, if the first has so many readings.
WINDOWS, WINDOW_STEPS, FEWEST_READINGS = (0.2, 0.35, 0.6), 6, 2
# Residuals with this mean square call for one more start. With an estimated noise, this share of the data's variation
# calls for several.
LARGE, GROSS = 2.0, 0.1
# A point lies in a minimum's basin if the slopes there forecast its residual to within this share.
BASIN = 0.2


def score(task: Task, search: Search, estimated: bool) -> float:
    """For comparing starts, whose slopes and errors differ. A misfit beyond the noise counts as more noise."""
    residual, x = search.site.residual, search.site.x
    mean = squares(residual) / residual.size
    misfit = residual.size * (np.log(mean + np.finfo(float).tiny) + 1 if estimated or mean > 1 else mean)
    if selects(task):
        return float(misfit + (2 * np.log(x.size) + np.log(residual.size)) * np.count_nonzero(x) + squares(x))
    return float(misfit + 2 * task.prior_energy(restore(task, x), search.surrogate(task).sensitivity))


def leads_to(search: Search, other: Search) -> bool:
    """Whether `search` lies in the basin of `other`."""
    forecast = other.slopes.along(search.site.x - other.site.x)
    miss = np.linalg.norm(search.site.residual - other.site.residual - forecast)
    within_noise = (
        miss < np.sqrt(other.noise.variance) + 3 * other.survey.texture.roughness
        and squares(search.site.x - other.site.x) < BASIN**2
    )
    return bool(other.slopes.known.size and (miss < BASIN * np.linalg.norm(forecast) or within_noise))


def merged(lab: Lab, searches: list[Search]) -> Search:
    """The best, or the first of near equals. The other minima that fit become its rivals."""
    scores = [score(lab.task, one, lab.settings.estimate_noise) for one in searches]
    order = np.argsort(np.array(scores) - 0.1 * (np.arange(len(scores)) == 0), kind="stable")
    best, minima = searches[order[0]], [searches[order[0]]]
    for other, lead in ((searches[index], scores[index] - scores[order[0]]) for index in order[1:]):
        if leads_to(other, best):
            best = best.touring(reached=best.tour.reached + other.tour.reached)
        elif (
            lead < SCORE_WINDOW and other.stop_reason == "converged" and not any(leads_to(other, one) for one in minima)
        ):
            minima.append(other)
    found = [rivals.as_rival(lab, one, minimum=True) for one in minima[1:]]
    found = [one for one in found if best.slopes.is_known[np.union1d(one.columns, np.flatnonzero(one.site.x))].all()]
    return best.believing(rivals=(*best.belief.rivals, *found)).with_noise(postponed=no_indices())


def better_of(lab: Lab, search: Search) -> Search:
    """The best of the starts, with the history and the counts of the whole."""
    tour = search.tour
    if tour.home is None and not tour.racers:
        return search
    best = merged(lab, [racer for racer, _ in tour.racers] if tour.home is None else [tour.home, search])
    return replace(best, history=search.history, discarded=search.discarded).touring(
        home=None, racers=(), starts=tour.starts, first_cost=tour.first_cost
    )


def is_due(lab: Lab, search: Search, least_excess: float = LARGE) -> bool:
    """After a poor fit that no bound or outlier accounts for, while the runs allow it."""
    task, tour = lab.task, search.tour
    if tour.over or tour.starts - lab.settings.starts >= MOST_STARTS - 1:
        return False
    first_cost = (tour.first_cost or lab.spent) / lab.settings.starts
    if lab.spent >= max(COST * first_cost, RUNS_ANYWAY) * lab.settings.starts or lab.room <= SCOUTS + first_cost:
        return False
    stated, again = search.with_noise(learned=None), tour.starts > lab.settings.starts
    if lab.settings.estimate_noise:
        patterned = judging.is_patterned(task, stated)
        return judging.explains_little(lab, search, GROSS if patterned else judging.LITTLE) or (patterned and not again)
    # Errors that a second start has met too are the data's, unless they are far larger than stated.
    if judging.stated_excess(task, search) < max(least_excess, judging.FAR_OFF * (tour.reached > 1)):
        return False
    if not judging.is_poor(task, stated) or judging.on_bound(task, search).any():
        return False
    return not selects(task) or search.noise.learned is not None or not outliers_of(lab, search)[1]


def another_start(lab: Lab, search: Search) -> Asking[tuple[Array | None, Indices]]:
    """Where to start, and which observations to postpone. `None` if the model is linear, and so has one minimum."""
    x = search.site.x
    xs = lab.as_run(_scouts(lab, x, search.slopes.flat & search.survey.interacting))
    if search.tour.starts == lab.settings.starts:
        residuals = yield from lab.run(xs[:FIRST_SCOUTS])
        forecasts = search.slopes.along(xs[:FIRST_SCOUTS] - x)
        errors = row_norms(residuals - search.site.residual - forecasts)
        if np.all(errors <= LINEAR * row_norms(forecasts) + 3 * search.survey.texture.roughness):
            return None, no_indices()
        if (postponed := _beyond(lab.task, WINDOWS[0])).size and not search.slopes.flat.all():
            return standardize(lab.task, search.history[0].mean), postponed
    residuals = yield from lab.run(xs[FIRST_SCOUTS:])
    # A scout that changed the outputs hardly at all, or only as the slopes can undo, would lead back here.
    changes, playing = np.nan_to_num(residuals - search.site.residual), in_play(lab, search.survey)
    rows = search.slopes.rows[playing[search.slopes.known]]
    if 0 < 2 * len(rows) < changes.shape[1]:
        span = orth(rows.T)
        changes -= changes @ span @ span.T
    changes = row_norms(changes)
    moved = changes > min(0.2 * np.linalg.norm(search.site.residual), changes.max() / 2)
    return np.array(xs[FIRST_SCOUTS:][moved][best_row(residuals[moved])]) if moved.any() else None, no_indices()


def widened(lab: Lab, search: Search) -> Search:
    task = lab.task
    windows = (_beyond(task, share) for share in WINDOWS)
    postponed = next((one for one in windows if one.size < search.noise.postponed.size), no_indices())
    wider = search.with_noise(postponed=postponed, tempered=np.inf).touring(steps=0)
    return replace(
        wider,
        trust=Trust(max(search.trust.radius, search.survey.texture.length)),
        aims=(),
        aims_misfit=np.inf,
        discounting=postponed.size == 0 and (lab.settings.robust or selects(task)),
    )


def _beyond(task: Task, share: float) -> Indices:
    """The observations after the first `share` of their series, or none if the series are too short for windows."""
    readings = Readings(task.problem.arrangement, no_indices())
    if np.median(readings.counts[readings.series]) * WINDOWS[0] < FEWEST_READINGS:
        return no_indices()
    ranks = np.arange(readings.order.size) - readings.starts[readings.series]
    return np.sort(readings.order[ranks >= share * readings.counts[readings.series]])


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
