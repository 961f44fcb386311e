"""Measure a noisy model: its value by repeated runs, and its slopes by regression on an ensemble."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from sparsekalman.arrays import Array, Indices, Mask, row_norms
from sparsekalman.errors import TooFewRuns
from sparsekalman.methods.adaptive.frame import Scatter, Site
from sparsekalman.methods.adaptive.lab import Asking, Lab, require_some, worked
from sparsekalman.methods.adaptive.slopes.state import COARSE, EXACT, FINE, TWO_SIDED, Survey
from sparsekalman.methods.linalg import thin_svd

# A model is averaged once its noise in an output is this share of the data's.
MATTERS = 0.1
# By effort: the runs at a trial point, at a site, and the pairs of members for each parameter and at least.
TRIAL_RUNS = {EXACT: 1, COARSE: 4, FINE: 8}
SITE_RUNS = {COARSE: 8, FINE: 160}
PAIRS_EACH, FEWEST_PAIRS = {COARSE: 1, FINE: 4}, {COARSE: 16, FINE: 48}
LONGEST_SPREAD, MOST_ENSEMBLES = 0.75, 5
# Equal inputs would give a deterministic model's same error, so its repeats lie this share of the spread apart.
JITTER = 0.25
# Curvature shifts their mean, so they lie no further apart than changes the outputs by this many times the roughness.
LOUDEST_JITTER = 8
# A run this many times further from the others than is typical is wrong.
STRAY = 8


def is_needed(survey: Survey) -> bool:
    """Far from the fit, the misfit hides a noise that will matter later."""
    residual = survey.site.residual
    level = max(np.sqrt(survey.variance * residual.size), MATTERS * np.linalg.norm(residual))
    return bool(survey.texture.roughness > MATTERS * level)


def run_at(lab: Lab, survey: Survey, xs: Array) -> Asking[Array]:
    """The residual at each of `xs`, averaged if the model is noisy."""
    repeats = int(max(1, min(TRIAL_RUNS[survey.effort], lab.room // len(xs))))
    if repeats == 1:
        return (yield from lab.run(xs))
    samples = yield from _samples(lab, survey, xs, repeats)
    return np.array([kept.mean(axis=0) if len(kept) else np.full(kept.shape[1], np.nan) for kept in samples])


def average_site(lab: Lab, survey: Survey) -> Asking[Survey]:
    """Run the site often enough to know its residual, and at the last the noise there."""
    share = survey.texture.roughness**2 / survey.site.residual.size / survey.variance
    most = SITE_RUNS[survey.effort]
    count = int(min(np.clip(most * share, min(most, 40), most), max(lab.room // 3, 2)))
    (samples,) = yield from _samples(lab, survey, survey.site.x[None], count)
    require_some(samples, "at the estimate")
    site = Site(survey.site.x, samples.mean(axis=0), count)
    if len(samples) < 4:
        return replace(survey, site=site)
    spread = (samples - site.residual) / np.sqrt(len(samples) - 1)
    texture = replace(survey.texture, roughness=max(float(np.linalg.norm(spread)), lab.rounding(site.residual)))
    # A few runs should not displace the covariance that many have measured.
    few = survey.effort == COARSE and survey.sharpenings
    return replace(
        survey, site=site, texture=texture, scatter=survey.scatter if few else _with_covariance(survey.scatter, spread)
    )


def regress(lab: Lab, survey: Survey, indices: Indices) -> Asking[Survey]:
    """Move all of `indices` at once, so that every run informs every slope."""
    roughness = survey.texture.roughness
    widest = np.minimum(LONGEST_SPREAD, (lab.bounds[1] - lab.bounds[0])[indices] / 2)
    spreads = np.minimum(survey.slopes.lengths[indices], widest)
    for attempt in range(MOST_ENSEMBLES):
        if found := (yield from _ensemble(lab, survey, indices, spreads / 2**attempt)):
            break
    else:
        raise TooFewRuns(f"as did too many in {MOST_ENSEMBLES} ever narrower ensembles")

    # The weak parameters will move further than the strong, so that each gets a like share of the signal.
    sizes = np.maximum(row_norms(found.responses), 1e-9 * roughness)
    shares = np.clip(np.sqrt(np.mean(sizes**2)) / sizes, 0.5, 2)
    lengths = np.minimum(found.spreads * _growth(found, roughness) * shares, LONGEST_SPREAD)
    rows, errors = found.responses / found.spreads[:, None], found.errors / found.spreads
    slopes = survey.slopes.with_rows(
        indices, rows, errors=errors, quality=TWO_SIDED, lengths=lengths, bends=np.nan, flat=False
    )
    return replace(survey, slopes=slopes)


def regression_runs(survey: Survey, count: int) -> int:
    return 2 * max(PAIRS_EACH[survey.effort] * count + 4, FEWEST_PAIRS[survey.effort])


class _Regression(NamedTuple):
    """The change of the residual over each parameter's spread, its error's size, and that of one run's curvature."""

    spreads: Array
    responses: Array
    errors: Array
    curvature: float


def _ensemble(lab: Lab, survey: Survey, indices: Indices, spreads: Array) -> Asking[_Regression | None]:
    """Members come in opposite pairs, so that curvature cancels. `None` if too few worked."""
    site, roughness = survey.site, survey.texture.roughness
    signs = _design(lab, indices.size, regression_runs(survey, indices.size) // 2)
    if not survey.texture.random:
        # Few parameters have few patterns of signs, and an input that comes again would repeat its error.
        signs = signs * lab.rng.uniform(0.7, 1, signs.shape)
    middle = np.clip(site.x[indices], lab.bounds[0][indices] + spreads, lab.bounds[1][indices] - spreads)
    xs = np.tile(site.x, (2 * len(signs), 1))
    xs[:, indices] = middle + spreads * np.vstack([signs, -signs])
    ahead, back = np.split((yield from lab.run(xs)), 2)

    even = (ahead + back) / 2 - site.residual
    kept = worked(even)
    kept[kept] = _sound(lab, row_norms(even[kept]))
    # A pair that has lost a member still has the other, measured from the sound pairs' mean.
    lone = worked(ahead) != worked(back)
    centre = site.residual + (even[kept].mean(axis=0) if kept.any() else 0)
    odd = np.where(lone[:, None], np.nan_to_num(ahead - centre) - np.nan_to_num(back - centre), (ahead - back) / 2)
    design, odd = signs[kept | lone], odd[kept | lone]
    if len(design) <= indices.size or np.linalg.matrix_rank(design) < indices.size:
        return None
    inverse = np.linalg.inv(design.T @ design)
    responses = inverse @ (design.T @ odd)
    scatter = max(np.sum((odd - design @ responses) ** 2) / (len(design) - indices.size), roughness**2 / 2)

    # What cancels within the pairs does less harm than what does not.
    offset = even[kept] - ((middle - site.x[indices]) / spreads) @ responses
    cancelled = np.sum(offset**2) / max(kept.sum(), 1) - roughness**2 * (0.5 + 1 / site.runs)
    curvature = float(np.sqrt(max(cancelled / 4, 0) + scatter - roughness**2 / 2))
    return _Regression(spreads, responses, np.sqrt(scatter * inverse.diagonal()), curvature)


def _growth(fit: _Regression, roughness: float) -> float:
    """The best spread is that at which the curvature in one run is as large as its noise."""
    return float(np.clip(np.sqrt(roughness / (fit.curvature + 1e-3 * roughness)), 1 / 4, 2))


def _design(lab: Lab, count: int, rows: int) -> Array:
    """About so many rows of ±1, from Hadamard blocks. Their columns are orthogonal; random ones need twice the rows."""
    order = 1 << count.bit_length()
    blocks = max(round(rows / order), 2 if order - count < 4 else 1)
    return np.vstack([hadamard(order)[:, lab.rng.permutation(order)[:count]] * lab.signs(count) for _ in range(blocks)])


def _samples(lab: Lab, survey: Survey, xs: Array, count: int) -> Asking[list[Array]]:
    """For each of `xs`, the sound residuals of `count` runs."""
    around = np.repeat(xs, count, axis=0)
    jitter = np.zeros_like(around)
    if not survey.texture.random:
        signs = lab.rng.uniform(-1.5, 1.5, around.shape)
        signs[1::2] = -signs[: len(around) - 1 : 2]
        jitter = lab.as_run(around + _jitter_lengths(survey, np.asarray(xs.any(axis=0))) * signs) - around
    residuals = (yield from lab.run(around + jitter)) - survey.slopes.along(jitter)
    blocks = zip(np.split(residuals, len(xs)), np.split(jitter, len(xs)), strict=True)
    return [_cleaned(lab, block[worked(block)], moves[worked(block)]) for block, moves in blocks]


def _jitter_lengths(survey: Survey, active: Mask) -> Array:
    """Few parameters move, and those whose slopes can be taken out again."""
    slopes = survey.slopes
    moved = next(mask for mask in (active, slopes.is_known, ~active) if mask.any())
    loudness = np.zeros(active.size)
    loudness[slopes.known] = row_norms(slopes.rows) / (LOUDEST_JITTER * survey.texture.roughness)
    return moved / np.maximum(1 / (JITTER * slopes.lengths), loudness)


def _cleaned(lab: Lab, residuals: Array, jitter: Array) -> Array:
    """Without stray runs, and without what the slopes left of the jitter's effect, which is no noise."""
    if not len(residuals):
        return residuals
    sound = _sound(lab, row_norms(residuals - np.median(residuals, axis=0)))
    residuals, jitter = residuals[sound], jitter[np.ix_(sound, jitter.any(axis=0))]
    if not 0 < 10 * jitter.shape[1] <= len(residuals):
        return residuals
    straight, curved = (_without(terms, residuals) for terms in (jitter, np.hstack([jitter, jitter**2])))
    # Taking curvature out makes the mean noisier, so that is done only where it explains more than chance would.
    by_chance = jitter.shape[1] / len(residuals)
    return curved if curved.var(axis=0).sum() < (1 - 3 * by_chance) * straight.var(axis=0).sum() else straight


def _without(terms: Array, residuals: Array) -> Array:
    centred = terms - terms.mean(axis=0)
    sizes = np.maximum(row_norms(centred.T), np.finfo(float).tiny)
    return residuals - terms / sizes @ np.linalg.lstsq(centred / sizes, residuals, rcond=1e-10)[0]


def _sound(lab: Lab, distances: Array) -> Mask:
    typical = np.median(distances) if distances.size > 2 else 0
    sound = distances <= (STRAY * typical or np.inf)
    lab.discarded += int(np.sum(~sound))
    return sound


def _with_covariance(scatter: Scatter, spread: Array) -> Scatter:
    """spreadᵀ spread, shrunk towards equal variances by the rule of Ledoit and Wolf."""
    count, size = spread.shape
    _, values, directions = thin_svd(spread)
    variances = values**2
    mean = variances.sum() / size
    distance = variances @ variances - size * mean**2
    sampling = np.sum(row_norms(spread) ** 4) - variances @ variances / count
    # The rule overrates what few runs can show.
    shrinkage = float(np.clip(sampling / distance + 8 / count, 0, 1)) if distance > 0 else 1.0
    # Weights that are fitted to a sample flatter it.
    inflation = 1 + (1 - shrinkage) * min(size / count, 1)
    kept = min(count - 1, size) if shrinkage < 1 else 0
    spikes = inflation * (shrinkage * mean + (1 - shrinkage) * variances[:kept])
    return replace(
        scatter,
        bulk=float(mean * (1 if kept == size else inflation * shrinkage)),
        directions=directions[:kept],
        spikes=spikes,
    )
