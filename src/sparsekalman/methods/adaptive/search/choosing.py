"""Choose the noise level, the outliers and the support, all on the linear model."""

from collections import Counter
from dataclasses import replace

import numpy as np

from sparsekalman.arrays import Indices, no_indices
from sparsekalman.methods.adaptive.frame import selects, squares
from sparsekalman.methods.adaptive.inference.levels import estimate_variance
from sparsekalman.methods.adaptive.inference.noise import MAD, outlier_threshold
from sparsekalman.methods.adaptive.inference.planning import Penalized, Plan, Selected, distant_starts
from sparsekalman.methods.adaptive.inference.supports import Support, Supports
from sparsekalman.methods.adaptive.lab import Lab
from sparsekalman.methods.adaptive.search.judging import is_beyond_noise, is_poor
from sparsekalman.methods.adaptive.search.state import Search

# While the fit is poor, the noise variance is inflated to this share of the excess sum of squares.
TEMPERING = 1 / 500
# A support that steps have aimed at so often, with the fit no better, is barred. That ends every cycle.
MOST_AIMS = 3
# Among many near-twins each aim can be a new one, so after this many the support stays as it is.
MOST_CHANGES = 12
# Once observations have been taken back this often with the fit no better, the outliers stay as they are.
MOST_FLIPS = 2
MOST_OUTLYING_SHARE = 0.25


def choose(lab: Lab, search: Search, thorough: bool, robust: bool) -> tuple[Search, Plan]:
    """`thorough` also looks for supports far from the present one, and `robust` for outliers."""
    before = search.noise.outliers
    if robust and search.flips >= MOST_FLIPS:
        return _plan(lab, search, thorough)
    start = search.with_noise(outliers=no_indices())
    search, plan = _plan(lab, start, thorough)
    while robust and (better := _with_more_outliers(lab, start, search, plan, thorough)):
        search, plan = better
    return replace(search, flips=search.flips + (not np.isin(before, search.noise.outliers).all())), plan


def outliers_of(lab: Lab, search: Search) -> tuple[Indices, bool]:
    """The observations that a robust fit would discount, and whether it would then leave only noise."""
    if search.explained_by.size and is_poor(lab.task, search):
        return search.explained_by, True
    robust, plan = choose(lab, replace(search, aims=(), flips=0), thorough=is_poor(lab.task, search), robust=True)
    left, outliers = plan.surrogate.squares(plan.target) / plan.surrogate.variance, robust.noise.outliers
    return outliers, outliers.size > 0 and not is_beyond_noise(left, plan.spare_observations)


def _plan(lab: Lab, search: Search, thorough: bool) -> tuple[Search, Plan]:
    task, noise = lab.task, search.noise
    surrogate = search.surrogate(task).compressed()
    starts: list[Support] = []
    unexplained = 0.0
    if lab.settings.estimate_noise or search.survey.groups is not None:
        least = max(
            search.survey.texture.roughness**2 / search.site.runs,
            (1e4 * lab.rounding(search.site.residual)) ** 2,
            1e-200,
        )
        least = least / surrogate.observations if lab.settings.estimate_noise else 1.0
        # The parameters that are still hidden in groups act as noise.
        unexplained, starts = estimate_variance(surrogate, search.belief.slab, least, thorough)
    variance = unexplained if lab.settings.estimate_noise else 1.0
    excess = squares(surrogate.residual) - surrogate.observations * variance
    tempered = max(variance, min(noise.tempered, TEMPERING * excess)) if selects(task) else variance
    search = search.with_noise(variance=variance, tempered=tempered)
    if not selects(task):
        return search, Penalized(surrogate.with_variance(variance))

    crowded = unexplained > 2 * tempered
    surrogate = surrogate.with_variance(unexplained if crowded else tempered)
    if len(search.aims) >= MOST_CHANGES:
        return search, Selected(Supports(surrogate, most=-1), search.belief.slab, [])
    barred = frozenset(
        frozenset(np.flatnonzero(np.isin(surrogate.columns, aim) & surrogate.sparse).tolist())
        for aim, count in Counter(search.aims).items()
        if count >= MOST_AIMS
    )
    most = max(surrogate.observations // 2, *map(len, starts)) if lab.settings.estimate_noise else np.inf
    starts += distant_starts(surrogate) if thorough else []
    plan = Selected(Supports(surrogate, barred, most), search.belief.slab, starts)
    return search.believing(slab=plan.slab), plan


def _with_more_outliers(
    lab: Lab, start: Search, search: Search, plan: Plan, thorough: bool
) -> tuple[Search, Plan] | None:
    """Discount the observations that fit worst, if the fit then gains far more than chance would give."""
    count, outliers = search.site.residual.size, search.noise.outliers
    weights = search.weights(lab.task)
    surprises = weights.surprises(search.surrogate(lab.task).residual_at(plan.target))
    surprises[outliers] = 0
    threshold, variance = outlier_threshold(count), plan.surrogate.variance
    # An outlier draws the fit to itself, and so looks milder than it is.
    if surprises.max() ** 2 < threshold * variance / (4 if lab.settings.estimate_noise else 2):
        return None
    typical = max(np.sqrt(variance), MAD * np.median(surprises))
    new = np.flatnonzero(surprises >= min(max(np.sqrt(threshold) * typical, surprises.max() / 2), surprises.max()))
    if outliers.size + new.size > min(MOST_OUTLYING_SHARE * count, plan.spare_observations + outliers.size - 2):
        return None
    trial, other = _plan(lab, start.with_noise(outliers=np.union1d(outliers, new)), thorough)
    left = other.surrogate.squares(other.target)
    level = max(other.surrogate.variance, left / other.spare_observations)
    gain = (plan.surrogate.squares(plan.target) - left) / level + plan.cost(plan.target) - other.cost(other.target)
    return (trial, other) if gain > threshold * new.size else None
