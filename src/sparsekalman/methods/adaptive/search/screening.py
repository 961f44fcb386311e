"""Screening: which groups of parameters to split next."""

import numpy as np
from scipy.linalg import orth

from sparsekalman.arrays import Array, Indices, Mask, no_indices, row_norms
from sparsekalman.methods.adaptive.frame import squares
from sparsekalman.methods.adaptive.inference.noise import MAD
from sparsekalman.methods.adaptive.inference.planning import Plan
from sparsekalman.methods.adaptive.lab import Lab
from sparsekalman.methods.adaptive.search.judging import is_beyond_noise
from sparsekalman.methods.adaptive.search.state import Search
from sparsekalman.methods.adaptive.slopes.groups import OBSERVATIONS_EACH, WIDTH

# While groups are unexplored, a step must gain this share of the sum of squares, and a budget keeps runs for one.
WORTH_A_STEP, KEPT_FOR_A_STEP = 0.3, 3
# A group may hide a stand-in if it holds the first share of an active slope, and is likely to at the second.
HOLDS, CLOSELY = 0.5, 0.85
# The least share that is ever followed up.
TRACE = 0.25
# A group's other members can cancel a stand-in's share by up to this many times what chance gives.
CANCELLING = 2.7
# A group's score is its correlation with the residual, in deviations. Its square is beyond chance at this much over
# 2 log(groups). It is expected as if so many parameters were hidden, but no higher than the last.
BEYOND_CHANCE, HIDDEN, LARGEST_SCORE = 6, 4, 5


def worth_splitting(lab: Lab, search: Search, plan: Plan) -> Indices:
    """None while a step would explain much, or if the end of the budget is needed for one."""
    if search.survey.groups is None:
        return no_indices()
    left, spare = plan.surrogate.squares(plan.target), plan.spare_observations
    room = lab.room - (KEPT_FOR_A_STEP if plan.gain > len(plan.aim) + 1 else 0)
    if room <= 0 < plan.gain - 1 or left < (1 - WORTH_A_STEP) * squares(plan.surrogate.residual):
        return no_indices()
    if lab.settings.estimate_noise:
        fits = 2 * OBSERVATIONS_EACH * search.survey.groups.sizes.max() <= spare
    else:
        fits = not is_beyond_noise(left, spare, rarity=1e-3, excess=1)
    return _promising(lab, search, plan, fits)[: int(max(1, min(room, lab.widest_batch)))]


def hiding_stand_ins(search: Search, playing: Mask) -> Indices:
    """The groups that hold much of an active slope, or that are too loud to tell."""
    if search.survey.groups is None:
        return no_indices()
    shares, blurs = _shares(search, playing)
    # A look-alike in the same group can cancel much of a share, so any that stands clear of chance counts.
    least = np.clip(4 * blurs, TRACE, HOLDS)
    return np.flatnonzero((shares > np.minimum(least, 1 - CANCELLING * blurs)).any(axis=1))


def _promising(lab: Lab, search: Search, plan: Plan, fits: bool) -> Indices:
    """The groups that best explain what the plan leaves. If that `fits` the noise, only those beyond chance."""
    groups = search.survey.groups
    assert groups is not None
    # What looks like a few outliers may be the work of a parameter that is still hidden.
    surrogate = search.with_noise(outliers=no_indices()).surrogate(lab.task)
    basis = _span(surrogate.responses[np.isin(surrogate.columns, plan.aim)])
    rows, residual = groups.rows - groups.rows @ basis @ basis.T, surrogate.residual_at(plan.target)
    norms = row_norms(rows)
    level = max(np.linalg.norm(residual) / np.sqrt(residual.size), np.finfo(float).tiny)
    scores = np.abs(rows @ residual) / np.where(norms > 0, norms, np.inf) / level
    beyond_chance = scores**2 > 2 * np.log(scores.size) + BEYOND_CHANCE
    # A small group that does not stand out has had its chance, where a large one may hide much.
    expected = np.sqrt(np.minimum(residual.size / (HIDDEN * groups.sizes), LARGEST_SCORE**2))
    odds = np.log(groups.sizes) + np.logaddexp(scores * expected, -scores * expected) - expected**2 / 2
    order = np.argsort(-odds, kind="stable")
    if fits:
        at_outliers = row_norms(groups.rows[:, search.noise.outliers]) * np.sqrt(groups.sizes)
        return order[(beyond_chance | (at_outliers > HOLDS * row_norms(groups.rows)))[order]]
    # A parameter whose stand-ins are active explains little of what they leave, but shows in its likeness to them.
    shares, blurs = _shares(search, np.isin(np.arange(search.site.x.size), plan.aim))
    alike = ((shares > CLOSELY) & (CANCELLING * blurs < CLOSELY)).any(axis=1)
    first = order[(alike | beyond_chance)[order]]
    return np.r_[first, order[~(alike | beyond_chance)[order]]][: max(WIDTH, scores.size // 10, np.sum(alike))]


def _shares(search: Search, playing: Mask) -> tuple[Array, Array]:
    """(groups, active) how much of each active slope a group holds, and how much chance alone would put there."""
    groups = search.survey.groups
    assert groups is not None
    active = search.survey.as_swept(np.flatnonzero(playing & search.slopes.is_known))
    active = active[row_norms(active) > 0]
    rows = groups.rows
    # A matched filter: what the other groups have in common counts for less. Each group is left out of its own.
    ridge = np.median(row_norms(rows)) ** 2 + np.finfo(float).eps * np.sum(rows**2) + np.finfo(float).tiny
    inverse = np.linalg.inv(rows @ rows.T + ridge * np.eye(len(rows)))
    overlaps = rows @ active.T
    weights, own = inverse @ overlaps, inverse.diagonal()[:, None]
    sizes = np.maximum(row_norms(active) ** 2 - np.sum(overlaps * weights, axis=0), 0) + weights**2 / own
    shares, loudness = np.abs(weights) / own / sizes, np.sqrt(np.maximum(1 / own - ridge, 0) / sizes)
    # Most groups hold no stand-in, so their cosines show what chance gives.
    chance = MAD * np.median(shares / np.maximum(loudness, np.finfo(float).tiny), axis=0)
    return shares, loudness * chance


def _span(rows: Array) -> Array:
    return orth(rows.T) if len(rows) else np.zeros((rows.shape[1], 0))
