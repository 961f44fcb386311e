"""Measure a noisy model: its value by repeated runs, and its Jacobian by regression on an ensemble, as in the paper."""

from dataclasses import replace

import numpy as np
from scipy.linalg import hadamard

from sparsekalman.arrays import Array, Indices, Mask, row_norms
from sparsekalman.errors import TooFewRuns
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.evaluator import Asking, require_some, worked
from sparsekalman.methods.adaptive.frame import Scatter, norm, squares
from sparsekalman.methods.adaptive.jacobian.differences import Iterate, NoiseLevel
from sparsekalman.methods.linalg import thin_svd


def spreads(noise: NoiseLevel, sizes: Array) -> Array:
    """How far members move columns of these norms. The weak move further, so that each has a share of the signal."""
    sizes = np.maximum(sizes, max(norm(sizes) / np.sqrt(max(sizes.size, 1)), noise.size) / 2)
    return np.minimum(noise.signal / sizes / np.sqrt(min(sizes.size, tuning.LARGEST_ENSEMBLE)), tuning.LONGEST_SPREAD)


def repeats(at: Iterate, free: Indices, rows: Array, count: int) -> Asking[Array]:
    """The sound residuals of `count` runs. They lie a little apart, since equal inputs may repeat their error."""
    half = at.evaluator.rng.standard_normal(((count + 1) // 2, free.size)) * spreads(at.noise, row_norms(rows)) / 8
    xs = np.tile(at.x, (count, 1))
    xs[:, free] += np.vstack([half, -half])[:count]
    runs = (yield from at.evaluator.run(xs)) - (np.clip(xs, *at.evaluator.frame.bounds) - at.x)[:, free] @ rows
    runs = runs[worked(runs)]
    return runs[_sound(at, row_norms(runs - np.median(runs, axis=0)))] if len(runs) else runs


def precise_mean(at: Iterate, free: Indices, rows: Array) -> Asking[tuple[Iterate, Scatter]]:
    """The residual near the answer, and how to allow for the model's noise that is left in it."""
    frame, size = at.evaluator.frame, at.residual.size
    wanted = tuning.PRECISE_REPEATS * np.clip(at.noise.size / frame.noise_size(at.residual), 0.5, 1) ** 2
    runs = yield from repeats(at, free, rows, int(min(wanted, max(at.evaluator.room // 3, tuning.REPEATS))))
    residual, freedom = require_some(runs, "at the estimate").mean(axis=0), max(len(runs) - 1, 1)
    _, values, directions = thin_svd((runs - residual) / np.sqrt(freedom))
    # Chance alone spreads a sample's variances up to the edge of Marchenko and Pastur. Those below it give a floor.
    beyond = values**2 > squares(values) / size * (1 + np.sqrt(size / freedom)) ** 2
    loud = values**2 > (floor := squares(values[~beyond]) / (size - beyond.sum()))
    variances = np.r_[floor, values[loud] ** 2]
    # Data that are about as noisy as one run are taken to be like one.
    alike = not frame.estimate_noise and size / 2 < squares(values) < 2 * size
    stated = frame.noise_size(residual) ** 2 / size
    factors = np.sqrt(stated / (np.maximum(stated, variances * alike) + variances / len(runs)))
    noise = replace(at.noise, size=max(norm(values), at.noise.size / 2))
    return at._replace(noise=noise, residual=residual), Scatter(float(factors[0]), directions[loud], factors[1:])


def regress(at: Iterate, columns: Indices, sizes: Array, effort: int = 1) -> Asking[tuple[Array, Array, NoiseLevel]]:
    """The rows, their errors' norms, and the best signal, at which one run's curvature is as large as its noise."""
    frame, noise, sizes = at.evaluator.frame, at.noise, sizes.copy()
    rows, errors = np.empty((columns.size, at.residual.size)), np.empty(columns.size)
    for part in np.array_split(np.arange(columns.size), -(-columns.size // tuning.LARGEST_ENSEMBLE)):
        pairs = effort * max(part.size + 1, tuning.FEWEST_PAIRS)
        for _ in range(tuning.TRIES):
            aim = spreads(noise, sizes[part])
            moves = np.minimum(aim, np.ptp(frame.bounds[:, columns[part]], axis=0) / 2)
            rows[part], errors[part], curvature = yield from _ensemble(at, columns[part], moves, pairs)
            sizes[part] = np.sqrt(np.maximum(row_norms(rows[part]) ** 2 - errors[part] ** 2, 0))
            growth = np.sqrt(noise.size / (curvature + noise.size / 4))
            noise = replace(noise, signal=max(growth * norm(sizes[part] * aim), tuning.AUDIBLE * noise.size))
            if 1 / 3 < np.median(spreads(noise, sizes[part]) / aim) < 5:
                break
    return rows, errors, noise


def _ensemble(at: Iterate, columns: Indices, moves: Array, pairs: int) -> Asking[tuple[Array, Array, float]]:
    """Members come in opposite pairs, so that curvature cancels. A narrower ensemble follows if too few work."""
    evaluator, noise, x, residual = at
    frame, rng, order = evaluator.frame, evaluator.rng, 1 << columns.size.bit_length()
    for attempt in range(2 * tuning.TRIES):
        # Hadamard blocks have orthogonal columns, where random signs would need twice the runs.
        picks = (rng.permutation(order)[: columns.size] for _ in range(max(round(pairs / order), 1 + bool(attempt))))
        design = np.vstack([hadamard(order)[:, pick] * evaluator.signs(columns.size) for pick in picks])
        # An input that came again could repeat its error.
        design = design * rng.uniform(0.9, 1, design.shape) / 2 ** (attempt // 2)
        middle, xs = np.clip(x[columns], *frame.bounds[:, columns] + [moves, -moves]), np.tile(x, (2 * len(design), 1))
        xs[:, columns] = middle + moves * np.vstack([design, -design])
        ahead, back = np.split((yield from evaluator.retry(xs, (yield from evaluator.run(xs)), x)), 2)
        kept = worked(even := (ahead + back) / 2 - residual)
        kept[kept] = _sound(at, row_norms(even[kept]))
        design, even, odd = design[kept], even[kept], (ahead - back)[kept] / 2
        if len(design) > columns.size and np.linalg.matrix_rank(design) == columns.size:
            rows = (inverse := np.linalg.pinv(design) / moves[:, None]) @ odd
            left = max(norm(odd - design * moves @ rows) ** 2 / (len(design) - columns.size), noise.size**2 / 2)
            # What cancels within the pairs does less harm than what does not.
            cancelled = max(norm(even - (middle - x[columns]) @ rows) ** 2 / len(even) - noise.size**2, 0)
            return rows, np.sqrt(left) * row_norms(inverse), float(np.sqrt(cancelled / 4 + left - noise.size**2 / 2))
    raise TooFewRuns("as did too many in ever narrower ensembles")


def _sound(at: Iterate, distances: Array) -> Mask:
    sound = distances <= tuning.SURPRISE * max(np.median(distances) if distances.size else 0, at.noise.size)
    at.evaluator.discarded += int(np.sum(~sound))
    return sound
