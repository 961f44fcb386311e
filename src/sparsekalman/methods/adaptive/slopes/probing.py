"""Measure slopes one parameter at a time, with probes that are as long as curvature allows."""

import numpy as np

from sparsekalman.arrays import Array, Indices, Mask, row_norms
from sparsekalman.errors import TooFewRuns
from sparsekalman.methods.adaptive.frame import Site
from sparsekalman.methods.adaptive.lab import Asking, Lab, worked
from sparsekalman.methods.adaptive.slopes.ladder import CLEARANCE, LONGEST_PROBE
from sparsekalman.methods.adaptive.slopes.state import ONE_SIDED, TWO_SIDED, Slopes, Texture

MOST_TRIES = 8
# A change below this many times the roughness has drowned in it.
DROWNED = 20
# Input files round a parameter to a share of its own value, so a first probe is at least this share.
OWN_SHARE = 0.01
# A two-sided probe that bends more than this is repeated at another length.
WORST_BEND = 0.15
# Its lengths, as multiples of the first, while none is good: curvature is likelier than unknown roughness.
RETRIES = (1, 0.1, 0.01, 10, 1e-3, 1e-4)
# A one-sided slope this many times the typical one is checked by a second run.
SURPRISING = 10
# A slope that could not be measured for a jump is taken to be off by this share.
DOUBT = 0.25


def one_sided(lab: Lab, site: Site, texture: Texture, slopes: Slopes, indices: Indices) -> Asking[Slopes]:
    """One run for each parameter, and more where it fails, drowns or surprises."""
    lengths, signs = _first_lengths(lab, site, texture, slopes, indices), np.ones(indices.size)
    rows, used = np.full((indices.size, site.residual.size), np.nan), np.zeros(indices.size)
    (suspect, jumped), waiting = np.zeros((2, indices.size), dtype=bool), np.arange(indices.size)
    before, was_flat = slopes.or_zero(indices), slopes.flat[indices]
    for attempt in range(MOST_TRIES):
        moves = np.zeros(site.x.size)
        moves[indices] = signs * lengths
        moves, changes = yield from _changes(lab, site, indices[waiting], lab.inward(site.x, moves)[indices[waiting]])
        ok = worked(changes)
        failed, done, moves, sizes = waiting[~ok], waiting[ok], moves[ok], row_norms(changes[ok])
        found, checked = changes[ok] / moves[:, None], suspect[done]
        again = done[checked]
        found[checked], jumped[again] = _second_opinion(lab, rows[again], found[checked], before[again])
        rows[done], used[done] = found, np.abs(moves)

        # A probe that failed is tried on the other side, and then shorter.
        lengths[failed] /= 4 if attempt % 2 else 1
        drowned = (sizes < DROWNED * texture.roughness) & (lengths[done] < LONGEST_PROBE)
        growth = np.clip(CLEARANCE * texture.roughness / np.maximum(sizes, 1e-6 * texture.roughness), 3, 1e3)
        lengths[done] = np.minimum(lengths[done] * np.where(drowned, growth, 1), LONGEST_PROBE)
        # A surprise is checked on the other side, and shorter if roughness allows, in case it crossed a jump.
        suspect[done] = ~checked & ~drowned & _surprises(texture, slopes, rows, before)[done]
        lengths[done[suspect[done] & (sizes > 10 * CLEARANCE * texture.roughness)]] /= 4
        # What was flat before is tried both ways, since it may act only beyond a threshold.
        turned = (sizes == 0) & ~drowned & was_flat[done] & (signs[done] > 0)
        signs[np.r_[failed, done[suspect[done] | turned]]] *= -1
        waiting = np.r_[failed, done[drowned | turned | suspect[done]]]
        if waiting.size == 0 or (lab.room < waiting.size and worked(rows).all()):
            break
    if not worked(rows).all():
        raise TooFewRuns(f"and a parameter could not be moved either way in {MOST_TRIES} tries")
    errors = np.where(jumped, DOUBT * row_norms(rows), np.sqrt(2) * texture.roughness / used)
    flat = (row_norms(rows) == 0) & ~jumped
    quality = np.where(flat & was_flat, TWO_SIDED, ONE_SIDED)
    return slopes.with_rows(indices, rows, errors=errors, quality=quality, lengths=lengths, bends=np.nan, flat=flat)


def two_sided(lab: Lab, site: Site, texture: Texture, slopes: Slopes, indices: Indices) -> Asking[Slopes]:
    """Two runs for each parameter. Curvature then cancels, and the bend shows whether the length was right."""
    first = _first_lengths(lab, site, texture, slopes, indices)
    rows = np.full((indices.size, site.residual.size), np.nan)
    lengths, bends, waiting = first.copy(), np.full(indices.size, np.inf), np.arange(indices.size)
    for factor in RETRIES:
        tried = np.clip(factor * first[waiting], _shortest(lab, site, texture)[indices[waiting]], LONGEST_PROBE)
        found, bent = yield from _pairs(lab, site, slopes, indices[waiting], tried)
        better = bent < bends[waiting]
        kept, mended = waiting[better], waiting[(bent < bends[waiting] / 2) | (factor == 1)]
        rows[kept], lengths[kept], bends[kept] = found[better], tried[better], bent[better]
        # No other length mends what roughness explains, nor a kink at zero, which shows in a bend that stays.
        explained = np.isfinite(bends) & (DROWNED * texture.roughness > row_norms(rows) * lengths)
        hopeful = (site.x[indices] != 0) | np.isin(np.arange(indices.size), mended)
        waiting = np.flatnonzero((bends > WORST_BEND) & ~explained & hopeful & ~slopes.flat[indices])
        if waiting.size == 0 or lab.room < 2 * waiting.size:
            break
    good = np.isfinite(bends) & ((bends <= WORST_BEND) | (site.x[indices] != 0))
    errors = np.maximum(
        texture.roughness / lengths, row_norms(rows) * np.where(bends > WORST_BEND, np.minimum(bends, 1), 0)
    )
    measured = {"errors": errors[good], "lengths": lengths[good], "bends": bends[good], "flat": False}
    slopes = slopes.with_rows(indices[good], rows[good], **measured)
    if not good.all():
        slopes = yield from one_sided(lab, site, texture, slopes, indices[~good])
    return slopes.with_entries(indices, quality=TWO_SIDED)


def _first_lengths(lab: Lab, site: Site, texture: Texture, slopes: Slopes, indices: Indices) -> Array:
    """The last lengths, changed by what their bends showed."""
    lengths, bends = np.where(slopes.flat, texture.probe, slopes.lengths)[indices], slopes.bends[indices]
    own = _own_sizes(lab, site)[indices]
    lengths = np.where(np.isnan(bends), np.maximum(lengths, np.minimum(OWN_SHARE * own, 10 * texture.probe)), lengths)
    if (judged := ~np.isnan(bends)).any():
        changes = 2 * lengths[judged] * row_norms(slopes.of(indices[judged]))
        from_noise = np.sqrt(6) * texture.roughness / np.maximum(changes, texture.roughness)
        from_curvature = np.maximum(bends[judged] - 2 * from_noise, 1e-3 * texture.bend)
        factor = np.where(from_curvature > 2 * texture.bend, texture.bend / from_curvature, 1)
        factor = np.where((from_curvature < texture.bend / 4) & (from_noise > texture.bend / 4), 3, factor)
        lengths[judged] *= np.maximum(factor, np.minimum(np.sqrt(from_noise / from_curvature), 1))
    return np.maximum(np.minimum(lengths, LONGEST_PROBE), _shortest(lab, site, texture)[indices])


def _own_sizes(lab: Lab, site: Site) -> Array:
    """|u|, in prior deviations."""
    return np.abs(site.x + lab.task.problem.prior_mean / lab.task.prior.deviations)


def _shortest(lab: Lab, site: Site, texture: Texture) -> Array:
    return np.maximum(1e3 * np.spacing(_own_sizes(lab, site)), 1e-7 * texture.probe)


def _changes(lab: Lab, site: Site, indices: Indices, moves: Array) -> Asking[tuple[Array, Array]]:
    """Move each of `indices` alone. Gives the moves as they were made, and the residual's changes."""
    made, changes = np.empty(indices.size), np.empty((indices.size, site.residual.size))
    for start in range(0, indices.size, lab.widest_batch):
        part = slice(start, start + lab.widest_batch)
        xs = np.tile(site.x, (indices[part].size, 1))
        entries = np.arange(len(xs)), indices[part]
        xs[entries] += moves[part]
        made[part] = lab.as_run(xs)[entries] - lab.as_run(site.x)[indices[part]]
        changes[part] = (yield from lab.run(xs)) - site.residual
    changes[row_norms(changes) <= 16 * lab.rounding(site.residual)] = 0
    return made, changes


def _pairs(lab: Lab, site: Site, slopes: Slopes, indices: Indices, lengths: Array) -> Asking[tuple[Array, Array]]:
    """The slope of the parabola through the site and two runs, and its bend: infinite if a run failed or was flat."""
    below, above = site.x[indices] - lab.bounds[0][indices], lab.bounds[1][indices] - site.x[indices]
    # Next to a bound, both runs go on the other side.
    centred = np.minimum(below, above) >= lengths / 2
    far = np.where(above >= below, np.minimum(2 * lengths, above), -np.minimum(2 * lengths, below))
    moves = np.r_[np.where(centred, lengths, far / 2), np.where(centred, -lengths, far)]
    moves, changes = yield from _changes(lab, site, np.tile(indices, 2), moves)
    (a, b), (secant_a, secant_b) = np.split(moves[:, None], 2), np.split(changes / moves[:, None], 2)
    rows = (b * secant_a - a * secant_b) / (b - a)
    # A jump spoils a few outputs of one run, and there the gentler secant is the slope.
    gaps = np.abs(secant_a - secant_b)
    gentler = np.where(np.abs(secant_a) < np.abs(secant_b), secant_a, secant_b)
    jumped = gaps > row_norms(gentler)[:, None]
    jumped &= jumped.mean(axis=1, keepdims=True) <= 0.1
    # If it spoils them all, the other run still agrees with the slope as it was.
    before = slopes.or_zero(indices)
    misses = np.array([row_norms(secant_a - before), row_norms(secant_b - before)])
    spoilt = (misses.min(axis=0) < row_norms(before) / 2) & (misses.max(axis=0) > SURPRISING * row_norms(before))
    gentler[spoilt], jumped[spoilt] = (
        np.where(misses[0, :, None] < misses[1, :, None], secant_a, secant_b)[spoilt],
        True,
    )
    rows, gaps = np.where(jumped, gentler, rows), np.where(jumped, 0, gaps)
    with np.errstate(divide="ignore", invalid="ignore"):
        bends = row_norms(gaps) / row_norms(rows) * lengths / np.abs(a - b)[:, 0]
    return rows, np.where(np.isfinite(bends) & rows.any(axis=1), bends, np.inf)


def _surprises(texture: Texture, slopes: Slopes, rows: Array, before: Array) -> Mask:
    """Which slopes are too large to be believed on one run's word: for the ladder, the others, or their own past."""
    sizes, past = row_norms(rows), row_norms(before)
    others = np.r_[sizes[worked(rows)], row_norms(slopes.rows)]
    # No slope is larger than all of them together.
    ceiling = 3 * np.sqrt(slopes.flat.size) * texture.slope
    if others.size > 4:
        ceiling = min(ceiling, SURPRISING * np.quantile(others, 0.9, method="lower"))
    return np.where(past > 0, sizes > SURPRISING / 2 * past, sizes > ceiling)


def _second_opinion(lab: Lab, first: Array, second: Array, before: Array) -> tuple[Array, Mask]:
    """A slope that grows as its probe shortens has crossed a jump again. Then the earlier slope stands, in doubt."""
    lab.discarded += int(np.sum(SURPRISING * row_norms(second) < row_norms(first)))
    grown = np.abs(second) > np.maximum(2 * np.abs(first), row_norms(first)[:, None] / SURPRISING)
    jumped = np.any(grown, axis=1) & (row_norms(second) > 2 * row_norms(first))
    mended = np.where(row_norms(before)[:, None] > 0, before, np.where(grown, 0, second))
    return np.where(jumped[:, None], mended, second), jumped
