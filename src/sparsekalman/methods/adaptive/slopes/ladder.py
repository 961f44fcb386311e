"""Measure the model's texture with a ladder: runs along one line, at lengths that span seven decades."""

from dataclasses import dataclass

import numpy as np

from sparsekalman.arrays import Array, Mask, row_norms
from sparsekalman.methods.adaptive.frame import Site
from sparsekalman.methods.adaptive.lab import Asking, Lab, require_some, worked
from sparsekalman.methods.adaptive.slopes.state import BEND, Texture

# The ladder runs its foot twice, and then each of these distances and twice each.
RUNGS = np.array([1e-7, 1e-5, 1e-3, 1e-2, 1e-1, 0.5])
RUNS = 2 + 2 * RUNGS.size
# Probes are longer than this only to clear the roughness, by this factor.
LONGEST_PLAIN_PROBE, CLEARANCE = 0.05, 100
LONGEST_PROBE, LONGEST_LENGTH = 1.0, 1e3
EPSILON = np.finfo(float).eps
# A run that changes the outputs this many times more than those beyond it is wrong.
CONTRADICTION = 30
# Above this bend, a rung shows no slope.
SHAPELESS = 0.3
# A ripple is roughness up to this many noise deviations. A larger one is left for the data to resolve.
LARGEST_RIPPLE = 1.5
# Noise that has yet to be estimated is taken to be this share of the residual.
NOISE_SHARE = 0.1
# A ripple is looked for at these steps along the line. It is not there if it is this many times smaller.
STEPS_FURTHER, ABSENT = np.arange(1, 5), 10


@dataclass(frozen=True)
class Ladder:
    """The rungs at which the outputs changed, and the sizes of their first and second differences."""

    rungs: Array
    first: Array
    second: Array

    @classmethod
    def of(cls, near: Array, far: Array, rounding: float) -> "Ladder":
        first = row_norms(far)
        second = np.maximum(row_norms(far - 2 * near), rounding + EPSILON * first)
        return cls(RUNGS, first, second)[(first > 16 * rounding) & np.isfinite(second)]

    def __getitem__(self, chosen: slice | Mask) -> "Ladder":
        return Ladder(self.rungs[chosen], self.first[chosen], self.second[chosen])

    @property
    def bends(self) -> Array:
        return self.second / self.first

    def peak(self) -> int | None:
        """The rung at which the bend, having risen, begins to fall, if a slope shows again beyond it."""
        bends = self.bends
        for rung in range(1, bends.size - 1):
            if bends[rung] > max(3 * bends[:rung].min(), bends[rung + 1]):
                return rung if bends[rung + 1 :].min() < SHAPELESS else None
        return None


def gauge(lab: Lab, x: Array, chosen: Mask, noise: float | None = None) -> Asking[tuple[Site, Texture]]:
    """The line moves the `chosen` parameters. `noise` is the size of the noise that has been found so far."""
    direction = lab.signs(x.size) * lab.rng.uniform(0.5, 1.5, x.size) * chosen
    reach = 2 * RUNGS[-1]
    moves = lab.inward(x, reach * direction / np.linalg.norm(direction)) / reach
    residuals = yield from lab.run(x + np.outer(np.r_[0, 0, np.outer(RUNGS, [1, 2]).ravel()], moves))
    require_some(residuals, "near the estimate" if x.any() else "near the start")
    first, second = residuals[:2]
    foot = _foot(residuals)
    changes, rounding = residuals - foot, lab.rounding(foot)
    wrong = _contradicted(row_norms(changes), rounding)
    lab.discarded += int(wrong.sum())
    changes[wrong] = np.nan
    random = bool(worked(changes[:2]).all() and np.any(first != second))
    size = float(np.linalg.norm(foot + lab.task.problem.white_data))
    ladder = Ladder.of(changes[2::2], changes[3::2], rounding)
    texture = _read(ladder, rounding, random, size)
    if random or (peak := ladder.peak()) is None or lab.room < RUNS:
        return Site(x, foot), texture

    # A term that saturates, or a jump, leaves the same ladder as a ripple. Only the ripple goes on further out.
    rippled = _read(ladder[peak:], rounding, random, size)
    if noise is None:
        noise = float(NOISE_SHARE * np.linalg.norm(foot) if lab.settings.estimate_noise else np.sqrt(foot.size))
    small = rippled.roughness < LARGEST_RIPPLE * noise
    if small or texture.roughness > rippled.roughness / ABSENT:
        if not (yield from _goes_on(lab, x, moves, ladder[peak:], rippled.roughness)):
            texture = _read(ladder[: peak + 1], rounding, random, size)
        elif small:
            texture = rippled
    return Site(x, foot), texture


def _goes_on(lab: Lab, x: Array, moves: Array, ladder: Ladder, roughness: float) -> Asking[bool]:
    """Whether the line is as rough around the top rung as it was at the foot."""
    step = min(ladder.rungs[np.argmax(ladder.second >= roughness)], ladder.rungs[-1] / STEPS_FURTHER.size)
    residuals = yield from lab.run(x + np.outer(ladder.rungs[-1] + step * STEPS_FURTHER, moves))
    return not np.all(ABSENT * row_norms(np.diff(residuals, 2, axis=0)) < np.sqrt(6) * roughness)


def _foot(residuals: Array) -> Array:
    """The residual at the ladder's foot: the first of the lowest runs that the others bear out."""
    lowest = residuals[worked(residuals)][:5]
    gaps = np.array([np.median(row_norms(lowest - row)) for row in lowest])
    return np.array(lowest[np.argmax(gaps <= CONTRADICTION * gaps.min())])


def _contradicted(changes: Array, rounding: float) -> Mask:
    """`changes` grow along the ladder, but for noise. The top rungs have nothing to be compared with."""
    wrong = np.zeros(changes.size, dtype=bool)
    for row in range(changes.size - 4):
        beyond = np.sort(np.nan_to_num(changes[row + 1 : row + 5], nan=np.inf))
        wrong[row] = changes[row] > CONTRADICTION * max(beyond[2], rounding)
    return wrong


def _read(ladder: Ladder, rounding: float, random: bool, size: float) -> Texture:
    """Second differences that grow more slowly than the length are roughness. The others are curvature."""
    rungs, first, second, bends = ladder.rungs, ladder.first, ladder.second, ladder.bends
    if rungs.size == 0:
        return Texture(rounding, 1.0, 0.0, LONGEST_PROBE, random, size)
    if bends.size > 1 and bends[:2].min() > SHAPELESS and second[1] > second[0] * (rungs[1] / rungs[0]) ** 1.5:
        # All slopes vanish here, so the changes are curvature from the lowest rung on.
        roughness, slope = max(second[0] / np.sqrt(6), rounding), first[-1] / (2 * rungs[-1])
        return Texture(float(roughness), 1.0, float(slope), max(LONGEST_PLAIN_PROBE, float(rungs[1])), random, size)
    falling = np.r_[bends[1:] < bends[:-1], False] | (bends > SHAPELESS)
    # Curvature makes the bend grow with the length. Where that law leads to a large bend, or to a peak,
    # the higher rungs show another regime, and no roughness.
    growth = bends[1:] / bends[:-1] / (rungs[1:] / rungs[:-1])
    lawful = np.logical_or.accumulate((growth > 1 / 5) & (growth < 5))
    curved = lawful & (growth < 5) & (bends[1:] > 2 * BEND) & ~falling[:-1]
    top = int(np.argmax(curved)) if curved.any() else bends.size - 1
    good = np.flatnonzero(bends[: top + 1] <= 2 * BEND)
    best = int(good[-1] if good.size else np.argmin(bends[: top + 1]))

    rough = falling & (np.arange(bends.size) <= best)
    roughness = max(second[rough].max(initial=0) / np.sqrt(6), rounding)
    above = min(best + 1, bends.size - 1)
    length = rungs[best] / (2 * bends[best]) if not rough[best] else rungs[above] / (2 * bends[above])
    slope = first[best] / (2 * rungs[best])
    if rough[best] and bends[best] > SHAPELESS:
        slope = np.sqrt(max(first[-1] ** 2 - 2 * roughness**2, first[-1] ** 2 / 10)) / (2 * rungs[-1])
        length = max(length, rungs[-1])
    probe = min(
        max(2 * BEND * length, rungs[best] * (good.size == 0 and rough[best])), rungs[above], LONGEST_PLAIN_PROBE
    )
    probe = max(probe, min(CLEARANCE * roughness / slope, np.sqrt(2 * roughness * length / slope) * 2, LONGEST_PROBE))
    return Texture(float(roughness), float(min(length, LONGEST_LENGTH)), float(slope), float(probe), random, size)
