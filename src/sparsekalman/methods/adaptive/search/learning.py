"""Hand the search's state to `inference/`, and take up the errors that it learns."""

from dataclasses import replace

import numpy as np

from sparsekalman.arrays import Indices, no_indices
from sparsekalman.methods.adaptive.frame import selects, squares
from sparsekalman.methods.adaptive.inference.evidence import Evidence
from sparsekalman.methods.adaptive.inference.noise import outlier_threshold
from sparsekalman.methods.adaptive.lab import Lab
from sparsekalman.methods.adaptive.search.state import Search, Trust
from sparsekalman.methods.adaptive.slopes.state import STALE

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


def revise(lab: Lab, search: Search) -> Search:
    taught = with_errors(lab, search).believing(lessons=(*search.belief.lessons, squares(search.site.residual)))
    if taught.noise.learned is None and search.noise.learned is None:
        return taught
    return replace(
        taught, trust=Trust(search.survey.texture.length), aims=(), aims_misfit=squares(search.site.residual)
    )


def with_errors(lab: Lab, search: Search, outliers: Indices | None = None) -> Search:
    """Under the likeliest errors. Outliers stay such only if a noisier instrument would not explain them better."""
    if not lab.settings.learns and lab.task.problem.inactive_sd is None:
        return search
    outliers = search.noise.outliers if outliers is None else outliers
    options = [search.with_noise(outliers=one) for one in ([outliers, no_indices()] if outliers.size else [outliers])]
    evidences = [evidence_of(lab, option) for option in options]
    price = outlier_threshold(search.site.residual.size)
    scores = [one.lesson.score + price * one.belief.noise.outliers.size for one in evidences]
    best = int(np.argmin(scores))
    world = evidences[best].lesson.learned or evidences[best].learner.plain
    if evidences[best].lesson.learned is None and not world.tau:
        return search.with_noise(learned=None)
    learned, variance = world.as_weights(), search.noise.variance
    if lab.settings.estimate_noise:
        # The overall level stays the estimated factor.
        level = float(np.sqrt(np.mean(np.array(learned.shape.levels)[lab.task.problem.arrangement.kinds] ** 2)))
        learned = replace(learned, shape=learned.shape.scaled(1 / level, 0), gain=learned.gain * level)
        variance *= level**2
    return options[best].with_noise(learned=learned, variance=variance, tempered=variance)
