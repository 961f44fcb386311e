"""Hand the search's state to `inference/`, and take up the errors that it learns."""

from dataclasses import replace

import numpy as np

from sparsekalman.arrays import Indices, Mask, no_indices
from sparsekalman.methods.adaptive.frame import Shift, Site, selects, squares
from sparsekalman.methods.adaptive.inference.evidence import Evidence
from sparsekalman.methods.adaptive.inference.noise import outlier_threshold
from sparsekalman.methods.adaptive.lab import Asking, Lab
from sparsekalman.methods.adaptive.search.state import Search, Trust
from sparsekalman.methods.adaptive.slopes.state import EXACT, STALE

MOST_LESSONS = 5
# Fits whose sums of squares differ by less than this share teach the same.
SAME_FIT = 0.02


def evidence_of(lab: Lab, search: Search, slack: float = 0.0) -> Evidence:
    survey, slopes, settings = search.survey, search.slopes, lab.settings
    staleness = (slopes.quality[slopes.known] == STALE) * min(np.nan_to_num(survey.staleness, nan=0.5), 0.9)
    hidden = slopes.rows[:0] if survey.groups is None else survey.groups.rows
    # An outlier that has been put back is named as one, and not taken for a noisy instrument.
    learns = settings.learns and (search.noise.learned is not None or search.explained_by.size == 0)
    measured = slopes.known, slopes.rows, slopes.errors[slopes.known], staleness, hidden
    return Evidence(
        lab.task,
        search.site,
        *measured,
        search.weights(lab.task),
        search.belief,
        settings.estimate_noise,
        learns,
        slack,
    )


def is_due(lab: Lab, search: Search) -> bool:
    """Once for each fit at which the search settles, if the errors bear on the estimate."""
    lessons, task = search.belief.lessons, lab.task
    new = len(lessons) < MOST_LESSONS and not np.isclose(lessons, squares(search.site.residual), SAME_FIT).any()
    return new and search.slopes.known.size > 0 and (selects(task) or task.problem.arrangement.given)


def revise(lab: Lab, search: Search) -> Asking[Search]:
    taught, background = with_errors(lab, search)
    misfit = squares(search.site.residual)
    taught = taught.believing(lessons=(*search.belief.lessons, misfit))
    if taught.noise.learned is None and search.noise.learned is None:
        return taught
    taught = replace(taught, trust=Trust(search.survey.texture.length), aims=(), aims_misfit=misfit)
    if background is not None:
        return (yield from _sparse_again(lab, taught, *background))
    if (shift := search.shift) is None:
        return taught
    x = lab.as_run(shift.applied(search.site.x))
    site = Site(x, search.site.residual + shift.effect(x - search.site.x), search.site.runs)
    return replace(taught.surveyed(site=site), shift=None)


def _sparse_again(lab: Lab, search: Search, inactive: Mask, shift: Shift) -> Asking[Search]:
    """Drop the terms that have turned out to be only a little off. If curvature shows, they stay in the runs."""
    site, x = search.site, search.site.x * ~inactive
    if search.survey.effort != EXACT or search.survey.groups is not None or lab.room < 4:
        return search
    expected, weights = site.residual + search.slopes.along(x - site.x), search.weights(lab.task)
    if search.shift is None:
        if np.array_equal(x, site.x):
            return search
        (residual,) = yield from lab.run(x[None])
        if squares(weights(residual - expected)) < search.noise.variance:
            return search.surveyed(site=Site(x, residual))
    lab.shift = shift
    (residual,) = yield from lab.run(x[None])
    if squares(weights(residual - expected)) < residual.size * search.noise.variance:
        return replace(search.surveyed(site=Site(x, residual)), shift=shift)
    # The run failed or strayed by more than the noise, so the slopes do not describe the small terms.
    lab.shift = search.shift
    return search


def with_errors(lab: Lab, search: Search, outliers: Indices | None = None) -> tuple[Search, tuple[Mask, Shift] | None]:
    """Under the likeliest errors. Outliers stay such only if a noisier instrument would not explain them better.

    If the inactive parameters are a little off, it also gives which those are, and by how much.
    """
    if not lab.settings.learns and lab.task.problem.inactive_sd is None:
        return search, None
    outliers = search.noise.outliers if outliers is None else outliers
    options = [search.with_noise(outliers=one) for one in ([outliers, no_indices()] if outliers.size else [outliers])]
    evidences = [evidence_of(lab, option) for option in options]
    price = outlier_threshold(search.site.residual.size)
    scores = [one.lesson.score + price * one.belief.noise.outliers.size for one in evidences]
    best = int(np.argmin(scores))
    world = evidences[best].lesson.learned or evidences[best].learner.plain
    if evidences[best].lesson.learned is None and not world.tau:
        return search.with_noise(learned=None), None
    learned, variance = world.as_weights(), search.noise.variance
    if lab.settings.estimate_noise:
        # The overall level stays the estimated factor.
        level = float(np.sqrt(np.mean(np.array(learned.shape.levels)[lab.task.problem.arrangement.kinds] ** 2)))
        learned = replace(learned, shape=learned.shape.scaled(1 / level, 0), gain=learned.gain * level)
        variance *= level**2
    taught, evidence = options[best].with_noise(learned=learned, variance=variance, tempered=variance), evidences[best]
    if not (world.tau and selects(lab.task)):
        return taught, None
    inactive = lab.task.sparse.copy()
    inactive[
        evidence.columns[
            sorted(evidence.learner.descended(world, (evidence.lesson.supports or [evidence.chosen.support])[0]))
        ]
    ] = False
    return taught, (inactive, world.as_shift(search.slopes.rows))
