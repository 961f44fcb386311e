"""Finite differences, with steps that the data and the model's own noise set (Moré and Wild, 2011)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparsekalman.arrays import Array, Indices, Mask, row_norms
from sparsekalman.errors import TooFewRuns
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.evaluator import Asking, Evaluator, require_some, worked
from sparsekalman.methods.adaptive.frame import EPSILON, TINY, Frame, norm


@dataclass(frozen=True)
class NoiseLevel:
    """What difference tables showed. Sizes are norms over all outputs.

    Attributes:
        size: The model's noise in one run, be it rounding, a solver's tolerance or chance.
        slope: The derivative along the line, and `length` the distance over which that changes by its own size.
        residual: The residual where they were made. It is infinite until there is a table.
        signal: The change of the outputs that a regression's members aim at.
    """

    size: float = 0.0
    slope: float = 0.0
    length: float = 1.0
    residual: float = np.inf
    signal: float = 0.0

    def needs_averaging(self, frame: Frame, residual: Array) -> bool:
        """Far from the fit, the misfit hides a noise that will matter later."""
        return self.size > tuning.NOISY * max(frame.noise_size(residual), tuning.NOISY * norm(residual))


class Iterate(NamedTuple):
    """A point that has been run, with the means to measure around it."""

    evaluator: Evaluator
    noise: NoiseLevel
    x: Array
    residual: Array


def wanted_change(frame: Frame, residual: Array) -> float:
    """By how much a finite difference should change the outputs."""
    near = tuning.CHANGE_OF_NOISE * min(norm(residual), frame.noise_size(residual))
    least = (frame.rounding(residual) + EPSILON * frame.noise_size(residual)) / np.sqrt(EPSILON)
    return float(max(tuning.CHANGE_OF_MISFIT * norm(residual), near, least))


def estimate_noise(evaluator: Evaluator, x: Array, moved: Mask, spacing: float) -> Asking[Iterate]:
    """Curvature can pass for noise in one table, but only noise keeps its size when the spacing changes."""
    frame, direction = evaluator.frame, evaluator.signs(x.size) * (1 + evaluator.rng.random(x.size)) * moved
    direction = frame.inward(x, direction / norm(direction))

    level, residual = yield from _table(evaluator, x, direction, spacing)
    require_some(residual, "near the estimate" if x.any() else "near the start")
    if 2 * tuning.CLEARANCE * level.size > min(level.slope * spacing, wanted_change(frame, residual)):
        far = min(10 * spacing, tuning.LONGEST_PLAIN_STEP)
        longer, _ = yield from _table(evaluator, x + far * direction, direction, far)
        ripple = tuning.LARGEST_RIPPLE * frame.noise_size(residual) * tuning.NOISY**frame.estimate_noise
        steady = level.size / 3 < longer.size < min(3 * level.size, ripple)
        for attempt in range(0 if steady or not level.slope else tuning.TRIES):
            shorter, _ = yield from _table(evaluator, x, direction, spacing := spacing / 100)
            if not shorter.slope or 3 * shorter.size > level.size:
                steady = attempt == 0 and longer.size < 10 * level.size
                break
            if 2 * tuning.CLEARANCE * (level := shorter).size < level.slope * spacing:
                break
        level = longer if steady or not level.slope else level
    if level.slope < tuning.CLEARANCE * tuning.SURPRISE * level.size and level.needs_averaging(frame, residual):
        # Noise has hidden the slope, which sets the spread of a regression.
        longest, _ = yield from _table(evaluator, x, direction, 1 / (tuning.TABLE_RUNS - 1))
        level = replace(level, slope=max(longest.slope, level.size), length=1.0)
    return Iterate(evaluator, replace(level, residual=norm(residual)), x, residual)


def _table(evaluator: Evaluator, x: Array, direction: Array, spacing: float) -> Asking[tuple[NoiseLevel, Array]]:
    """The noise is what a parabola leaves. Also gives the residual at x."""
    frame, places = evaluator.frame, np.arange(tuning.TABLE_RUNS)
    xs = x + np.outer(places, spacing * direction)
    if not worked(runs := (yield from evaluator.run(xs))).any():
        return NoiseLevel(), runs[0]
    gaps = row_norms(runs - (middle := np.nanmedian(runs, axis=0)))
    stray = gaps > tuning.CLEARANCE * max(np.nanmedian(gaps), wanted_change(frame, middle))
    runs[stray], evaluator.discarded = np.nan, evaluator.discarded + int(stray.sum() == 1)
    runs = yield from evaluator.retry(xs, runs, spacing * direction)
    # A jump spoils only some of the second differences. Beside runs that are equal, it is a step of rounding.
    rounded = np.any(row_norms(np.diff(runs, axis=0)) == 0)
    gentlest = np.inf if rounded else np.nanmin(np.r_[row_norms(np.diff(runs, 2, axis=0)), np.inf])
    runs, powers = runs[worked(runs)], np.vander(places[worked(runs)], 3, increasing=True)
    terms = np.linalg.pinv(powers) @ (runs - runs[0])
    left = norm(runs - runs[0] - powers @ terms) / np.sqrt(max(len(runs) - len(terms), 1))
    size, change = max(float(min(left, gentlest)), frame.rounding(runs[0])), norm(terms[1])
    length = spacing * max(change / (2 * max(norm(terms[2]), size)), 1)
    return NoiseLevel(size, change / spacing, length, signal=tuning.SURPRISE * size), runs[0]


def step_sizes(at: Iterate, columns: Indices, sizes: Array) -> Array:
    """For columns whose norms are expected to be `sizes`."""
    wanted, sizes = wanted_change(at.evaluator.frame, at.residual), sizes + TINY
    # A weak parameter may be far from linear over a step that gives the wanted change, so it gets the usual step.
    usual = min(wanted / np.sqrt(np.mean(sizes**2)), tuning.LONGEST_PLAIN_STEP)
    # Input files round a parameter to a share of its own value.
    own = np.abs(at.x - at.evaluator.frame.to_x(0.0))[columns]
    steps = np.minimum(wanted / sizes, np.maximum(usual, tuning.CHANGE_OF_MISFIT * own))
    return np.minimum(np.max([steps, tuning.CLEARANCE * at.noise.size / sizes, np.spacing(own)], axis=0), 1)


def forward(at: Iterate, columns: Indices, sizes: Array) -> Asking[tuple[Array, Array]]:
    """The rows, and the moves that gave them. A run that fails, drowns or surprises is repeated on the other side."""
    steps, clear = step_sizes(at, columns, sizes), tuning.CLEARANCE * at.noise.size
    wanted = max(wanted_change(at.evaluator.frame, at.residual), clear)
    rows, moves = np.full((columns.size, at.residual.size), np.nan), np.zeros(columns.size)
    waiting, surprised = np.arange(columns.size), np.zeros(columns.size, dtype=bool)
    for attempt in range(tuning.TRIES**2):
        found, made = yield from _secants(at, columns[waiting], (-1) ** attempt * steps[waiting])
        changes, ok = row_norms(found) * np.abs(made), worked(found)
        large = changes > tuning.SURPRISE * wanted
        gentler = tuning.SURPRISE * row_norms(found) < row_norms(rows[waiting])
        at.evaluator.discarded += int(np.sum(surprised[waiting] & gentler))
        # A change that stays large as its step shortens is a jump, and the first secant is then the gentlest.
        kept = ok & ~(large & surprised[waiting])
        rows[waiting[kept]], moves[waiting[kept]], surprised[waiting[ok]] = found[kept], made[kept], large[ok]
        # A parameter that has changed nothing may act on the other side.
        drowned = (tuning.SURPRISE * changes < clear) & ((steps[waiting] < 1) | ((changes == 0) & (attempt == 0)))
        factors = np.where(ok, np.maximum(wanted / (changes + TINY), 1e-3), 1 / (1 + attempt % 2))
        steps[waiting] = np.minimum(steps[waiting] * factors, 1)
        if (waiting := waiting[~ok | drowned | (large & (attempt < tuning.TRIES))]).size == 0:
            break
    if not worked(rows).all():
        raise TooFewRuns(f"and a parameter could not be moved either way in {tuning.TRIES**2} tries")
    return rows, moves


def central(at: Iterate, columns: Indices, rows: Array, moves: Array) -> Asking[Array]:
    """Add a second run to each forward difference, so that curvature cancels. A minmod limiter keeps jumps out."""
    beside_a_bound = at.evaluator.frame.inward(at.x, -moves, columns) != -moves
    others, made = yield from _secants(at, columns, np.where(beside_a_bound, moves / 2, -moves))
    with np.errstate(divide="ignore", invalid="ignore"):
        parabola = (made[:, None] * rows - moves[:, None] * others) / (made - moves)[:, None]
    gentler = np.where(np.abs(others) < np.abs(rows), others, rows)
    allowed = np.maximum(row_norms(gentler) / 2, tuning.SURPRISE * at.noise.size / np.abs(moves))
    return np.where((np.abs(others - rows) < allowed[:, None]) & np.isfinite(parabola), parabola, gentler)


def _secants(at: Iterate, columns: Indices, moves: Array) -> Asking[tuple[Array, Array]]:
    """Also gives the moves as they were made: within the bounds, and rounded as u is."""
    evaluator, _, x, residual = at
    frame, changes, ahead = evaluator.frame, np.empty((columns.size, residual.size)), x.copy()
    ahead[columns] += frame.inward(x, moves, columns)
    made = ((frame.to_u(ahead) - frame.to_u(x)) / frame.task.prior.deviations)[columns]
    for start in range(0, columns.size, evaluator.widest_batch):
        part = columns[start : start + evaluator.widest_batch]
        xs = np.where(np.arange(x.size) == part[:, None], ahead, x)
        changes[start : start + part.size] = (yield from evaluator.run(xs)) - residual
    # Below a detection limit the derivative is zero, even if a step crosses it.
    changes[:, frame.problem.censored[residual[frame.problem.censored] == 0]] *= 0
    changes[row_norms(changes) <= tuning.SURPRISE * frame.rounding(residual)] = 0
    changes /= (made := np.where(made == 0, moves, made))[:, None]
    return changes, made
