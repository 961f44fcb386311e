"""Measure a noisy model: its value by repeated runs, and its slopes by regression on an ensemble."""

from dataclasses import replace

import numpy as np
from scipy.linalg import hadamard

from sparsekalman.arrays import Array, Indices, Mask, row_norms
from sparsekalman.errors import TooFewRuns
from sparsekalman.methods.adaptive.lab import Asking, Lab, require_some, worked
from sparsekalman.methods.adaptive.state import COARSE, EXACT, FINE, TWO_SIDED, Noise, Search, Site
from sparsekalman.methods.linalg import thin_svd

# A model is averaged once its noise in an output is this share of the data's.
MATTERS = 0.1
# By effort: the runs at a trial point, at a site, and the pairs of members for each parameter and at least.
TRIAL_RUNS = {EXACT: 1, COARSE: 4, FINE: 8}
SITE_RUNS = {COARSE: 8, FINE: 160}
PAIRS_EACH, FEWEST_PAIRS = {COARSE: 1, FINE: 4}, {COARSE: 16, FINE: 48}
LONGEST_SPREAD = 0.75
# Equal inputs would give a deterministic model's same error, so its repeats lie this share of the spread apart.
JITTER = 0.25
# A run this many times further from the others than is typical is wrong.
STRAY = 8


def is_needed(search: Search) -> bool:
    """Far from the fit, the misfit hides a noise that will matter later."""
    residual = search.site.residual
    level = max(np.sqrt(search.noise.variance * residual.size), MATTERS * np.linalg.norm(residual))
    return bool(search.texture.roughness > MATTERS * level)


def run_at(lab: Lab, search: Search, xs: Array) -> Asking[Array]:
    """The residual at each of `xs`, averaged if the model is noisy."""
    repeats = int(max(1, min(TRIAL_RUNS[search.effort], lab.room // len(xs))))
    if repeats == 1:
        return (yield from lab.run(xs))
    samples = yield from _samples(lab, search, xs, repeats)
    return np.array([kept.mean(axis=0) if len(kept) else np.full(kept.shape[1], np.nan) for kept in samples])


def average_site(lab: Lab, search: Search) -> Asking[Search]:
    """Run the site often enough to know its residual, and at the last the noise there."""
    share = search.texture.roughness**2 / search.site.residual.size / search.noise.variance
    most = SITE_RUNS[search.effort]
    count = int(min(np.clip(most * share, min(most, 40), most), max(lab.room // 3, 2)))
    (samples,) = yield from _samples(lab, search, search.site.x[None], count)
    require_some(samples, "at the estimate")
    site = Site(search.site.x, samples.mean(axis=0), count)
    if len(samples) < 4:
        return replace(search, site=site)
    spread = (samples - site.residual) / np.sqrt(len(samples) - 1)
    texture = replace(search.texture, roughness=max(float(np.linalg.norm(spread)), lab.rounding(site.residual)))
    # A few runs should not displace the covariance that many have measured.
    noise = search.noise if search.effort == COARSE and search.sharpenings else _with_covariance(search.noise, spread)
    return replace(search, site=site, texture=texture, noise=noise)


def regress(lab: Lab, search: Search, indices: Indices) -> Asking[Search]:
    """Move all of `indices` at once, in opposite pairs so that curvature cancels. Every run informs every slope."""
    site, roughness = search.site, search.texture.roughness
    lower, upper = (side[indices] for side in lab.bounds)
    spreads = np.minimum(search.slopes.lengths[indices], np.minimum(LONGEST_SPREAD, (upper - lower) / 2))
    signs = _design(lab, indices.size, max(PAIRS_EACH[search.effort] * indices.size + 4, FEWEST_PAIRS[search.effort]))
    middle = np.clip(site.x[indices], lower + spreads, upper - spreads)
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
        return (yield from _again(lab, search, indices, spreads / 2))
    inverse = np.linalg.inv(design.T @ design)
    responses = inverse @ (design.T @ odd)
    scatter = np.sum((odd - design @ responses) ** 2) / (len(design) - indices.size)

    # The best spread is that at which the curvature in one run is as large as its noise.
    offset = even[kept] - ((middle - site.x[indices]) / spreads) @ responses
    bent = np.sum(offset**2) / max(kept.sum(), 1) - roughness**2 * (0.5 + 1 / site.runs)
    curvature = np.sqrt(max(bent / 4, 0) + max(scatter - roughness**2 / 2, 0)) + 1e-3 * roughness
    signal = np.linalg.norm(responses)
    factor = np.clip(np.sqrt(roughness / curvature), 1 / 4, 2)
    too_wide = curvature > max(signal / 3, 3 * roughness) and spreads.max() > search.texture.probe / 20
    drowned = signal**2 < 4 * scatter * inverse.trace() and factor > 1
    drowned &= 2 * spreads.max() < min(LONGEST_SPREAD, np.max(upper - lower) / 2)
    if (too_wide or drowned) and lab.room > 2 * len(xs):
        return (yield from _again(lab, search, indices, spreads * (4 if drowned else factor)))
    # The weak parameters move further than the strong, so that each gets a like share of the signal.
    shares = np.clip(signal / np.sqrt(indices.size) / np.maximum(row_norms(responses), 1e-9 * roughness), 0.5, 2)
    errors = np.sqrt(max(scatter, roughness**2 / 2) * inverse.diagonal()) / spreads
    lengths = np.minimum(spreads * factor * shares, LONGEST_SPREAD)
    entries = {"errors": errors, "quality": TWO_SIDED, "lengths": lengths, "bends": np.nan, "flat": False}
    return replace(search, slopes=search.slopes.with_rows(indices, responses / spreads[:, None], **entries))


def regression_runs(search: Search, count: int) -> int:
    return 2 * max(PAIRS_EACH[search.effort] * count + 4, FEWEST_PAIRS[search.effort])


def _again(lab: Lab, search: Search, indices: Indices, spreads: Array) -> Asking[Search]:
    if spreads.max() < search.texture.probe / 100:
        raise TooFewRuns("and the ensemble could not be made narrow enough to work")
    return (
        yield from regress(lab, replace(search, slopes=search.slopes.with_entries(indices, lengths=spreads)), indices)
    )


def _design(lab: Lab, count: int, rows: int) -> Array:
    """Columns of ±1, from Hadamard blocks, which are orthogonal. Random ones would need twice the rows."""
    order = 1 << count.bit_length()
    if order > 1.5 * rows:
        return np.linalg.qr(lab.rng.standard_normal((rows, count)))[0] * np.sqrt(rows)
    blocks = [
        hadamard(order)[:, lab.rng.permutation(order)[:count]] * lab.signs(count)
        for _ in range(max(2, round(rows / order)) if order - count < 4 else max(1, round(rows / order)))
    ]
    return np.vstack(blocks)


def _samples(lab: Lab, search: Search, xs: Array, count: int) -> Asking[list[Array]]:
    """For each of `xs`, the sound residuals of `count` runs."""
    around = np.repeat(xs, count, axis=0)
    jitter = np.zeros_like(around)
    if not search.texture.random:
        signs = lab.signs(len(around), xs.shape[1])
        signs[1::2] = -signs[: len(around) - 1 : 2]
        jitter = lab.as_run(around + JITTER * search.slopes.lengths * signs * search.slopes.is_known) - around
    residuals = (yield from lab.run(around + jitter)) - search.slopes.along(jitter)
    samples = [block[worked(block)] for block in np.split(residuals, len(xs))]
    return [
        block[_sound(lab, row_norms(block - np.median(block, axis=0)))] if len(block) else block for block in samples
    ]


def _sound(lab: Lab, distances: Array) -> Mask:
    typical = np.median(distances) if distances.size > 2 else 0
    sound = distances <= (STRAY * typical or np.inf)
    lab.discarded += int(np.sum(~sound))
    return sound


def _with_covariance(noise: Noise, spread: Array) -> Noise:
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
        noise,
        bulk=float(mean * (1 if kept == size else inflation * shrinkage)),
        directions=directions[:kept],
        spikes=spikes,
    )
