"""Noise along series: a level for each kind, an offset for each series, and drift.

In stated deviations, the noise of one series at the times t has the covariance

    level² [white I + (1 − white) R] + offset² 1 1ᵀ,   with R_ij = memory^(|t_i − t_j| / its usual step).

R's inverse root is bidiagonal and the offset has rank one, so all of this takes time linear in k.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from sparsekalman.arrays import Array, Indices
from sparsekalman.problem.arrangement import Arrangement

# The (memory, white) that drift may have.
MEMORIES = (0.25, 0.45, 0.6, 0.72, 0.81, 0.88, 0.93, 0.96, 0.985)
DRIFTS = [(memory, 0.0) for memory in MEMORIES] + [
    (memory, white) for memory in (0.8, 0.92, 0.98) for white in (0.1, 0.35, 0.7)
]
# Levels lie on a grid of this ratio, and their prior spans this many e-folds.
LEVEL_STEP, LEVEL_RANGE = 2**0.25, 5.0
# Offsets, as shares of the residuals' size.
OFFSETS = 2.0 ** np.arange(-3, 2)
SHORTEST_SERIES = 3
# Other drifts are kept beside the best if their score is within this, up to so many.
PLAUSIBLE, MOST_DRIFTS = 4.0, 3


@dataclass(frozen=True)
class Shape:
    """`levels` has one for each kind, or none if all are 1."""

    levels: tuple[float, ...] = ()
    offset: float = 0.0
    memory: float = 0.0
    white: float = 0.0

    @property
    def correlation(self) -> float:
        return self.memory * (1 - self.white)

    def scaled(self, factor: float, kinds: int) -> "Shape":
        levels = tuple(factor * level for level in self.levels or (1.0,) * kinds)
        return replace(self, levels=levels, offset=factor * self.offset)


class Readings:
    """The observations that are not discounted, series by series and in time."""

    def __init__(self, arrangement: Arrangement, discounted: Indices) -> None:
        order = np.lexsort((arrangement.times, arrangement.kinds, arrangement.series))
        self.order = order = order[~np.isin(order, discounted)]
        self.kinds, self.kind_count = arrangement.kinds[order], len(arrangement.kind_names)
        first = np.r_[True, (np.diff(arrangement.series[order]) != 0) | (np.diff(self.kinds) != 0)]
        self.starts, self.series = np.flatnonzero(first), np.cumsum(first) - 1
        self.counts = np.diff(np.r_[self.starts, order.size])
        steps = np.where(first, np.inf, np.diff(arrangement.times[order], prepend=0))
        self.gaps = steps / self._usual(steps)[self.series]
        self.ones = (self.counts >= SHORTEST_SERIES)[self.series].astype(float)

    def whiten(self, rows: Array, shape: Shape) -> tuple[Array, float]:
        """Rows (…, k) whose noise is white, each entry in its observation's place; and the covariance's log det."""
        if shape == Shape():
            return rows, 0.0
        levels = np.array(shape.levels)[self.kinds] if shape.levels else np.ones(self.order.size)
        stacked = np.vstack([rows[..., self.order], self.ones])
        stacked, volumes = self._without_drift(stacked, shape.memory, shape.white)
        stacked /= levels
        white, along, volume = stacked[:-1], stacked[-1], volumes.sum() + 2 * np.log(levels).sum()
        if shape.offset:
            growth = np.sqrt(1 + shape.offset**2 * self.by_series(along**2))
            shares = self.by_series(white * along) * (shape.offset**2 / (growth * (1 + growth)))
            white -= shares[:, self.series] * along
            volume += 2 * np.log(growth).sum()
        whole = np.zeros((len(white), rows.shape[-1]))
        whole[:, self.order] = white
        return whole.reshape(rows.shape), float(volume)

    def shapes(self, errors: Array, floor: float) -> dict[Shape, float]:
        """The likeliest shapes for some draws (n, k) of the errors, each with −2 log of its prior odds.

        A shape with no levels leaves their common factor open. No series is taken to be quieter than `floor`.
        """
        errors = errors[:, self.order]
        squares = self.by_series(np.mean(errors**2, axis=0)) / self.counts
        # A sensor that reads exactly what the model gives would otherwise pass for the slowest of drifts.
        lacking = np.sqrt(np.maximum(floor**2 - squares, 0))[self.series]
        errors = errors + lacking * np.random.default_rng(0).standard_normal(errors.shape)
        size = np.sqrt(np.mean(errors**2))
        ends = np.log([min(floor, 1), 2 * max(np.sqrt(squares.max()), 1)]) / np.log(LEVEL_STEP)
        levels = LEVEL_STEP ** np.arange(np.round(ends[0]), np.ceil(ends[1]) + 1)
        offsets = np.r_[0, OFFSETS * 2 ** np.round(np.log2(size))] if self.ones.any() else np.zeros(1)
        tables = [self._best_shapes(errors, levels, offsets, *drift) for drift in [(0.0, 0.0), *self._drifts(errors)]]
        found: dict[Shape, float] = {}
        for entries in zip(*tables, strict=True):
            ranked = sorted(entries, key=lambda entry: entry[0])[:MOST_DRIFTS]
            best = min(entry[0] for table in tables for entry in table)
            found |= {shape: cost for score, shape, cost in ranked if score < best + PLAUSIBLE}
        return found

    def by_series(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=-1)

    def _usual(self, steps: Array) -> Array:
        """Each series' median step, but for repeated times."""
        moving = np.isfinite(steps) & (steps > 0)
        ordered = np.r_[steps[moving][np.lexsort((steps[moving], self.series[moving]))], 1.0]
        counts = np.bincount(self.series[moving], minlength=self.starts.size)
        return ordered[np.where(counts > 0, np.cumsum(counts) - counts + counts // 2, -1)]

    def _drifts(self, errors: Array) -> list[tuple[float, float]]:
        """None, unless neighbours are alike by more than a deviation of chance."""
        pairs = np.isfinite(self.gaps[1:])
        signs = np.sign(errors)
        if np.mean(signs[:, 1:] * signs[:, :-1], axis=0) @ pairs <= np.sqrt(pairs.sum()):
            return []
        # Readings at one time can differ only by white noise.
        return [drift for drift in DRIFTS if drift[1] or self.gaps.min() > 1e-6]

    def _without_drift(self, rows: Array, memory: float, white: float) -> tuple[Array, Array]:
        """Also gives each reading's share of the log determinant."""
        if memory == 0:
            return rows, np.zeros(self.order.size)
        links = memory**self.gaps
        steps = rows - links * np.roll(rows, 1, axis=1)
        variances = white * (1 + links**2) + (1 - white) * (1 - links**2)
        if white == 0:
            return steps / np.sqrt(variances), np.log(variances)
        factor, _ = lapack.dpbtrf(np.array([variances, -white * np.roll(links, -1)]), lower=True)
        return lapack.dtbtrs(factor, steps.T, uplo="L")[0].T, 2 * np.log(factor[0])

    def _best_shapes(
        self, errors: Array, levels: Array, offsets: Array, memory: float, white: float
    ) -> list[tuple[float, Shape, float]]:
        """Under one drift: the score, shape and cost with a common level, and with one for each kind."""
        stacked, volumes = self._without_drift(np.vstack([errors, self.ones]), memory, white)
        sums = self.by_series(np.mean(stacked[:-1] ** 2, axis=0))[:, None] / levels**2
        sums += self.counts[:, None] * 2 * np.log(levels)
        along = self.by_series(stacked[-1] ** 2)[:, None] / levels**2
        overlaps = np.mean(self.by_series(stacked[:-1] * stacked[-1]) ** 2, axis=0)[:, None] / levels**4
        # (offsets, kinds, levels) −2 log likelihood.
        table = np.zeros((offsets.size, self.kind_count, levels.size))
        for part, offset in zip(table, offsets**2, strict=True):
            growth = 1 + offset * along
            np.add.at(part, self.kinds[self.starts], sums - offset * overlaps / growth + np.log(growth))

        costs = 2 * np.log(OFFSETS.size) * (offsets > 0) + 2 * np.log(len(DRIFTS)) * (memory > 0)
        level_costs = np.where(np.isclose(levels, 1), 0, 2 * np.log(LEVEL_RANGE / np.log(LEVEL_STEP)))
        common = table.sum(axis=1) + level_costs + costs[:, None]
        row, column = np.unravel_index(np.argmin(common), common.shape)
        shape = Shape((), float(offsets[row] / levels[column]), memory, white)
        found = [(common[row, column] + volumes.sum(), shape, costs[row])]
        if np.unique(self.kinds).size > 1:
            # Each kind's level is summed over, and half of its prior rests on 1.
            prior = -level_costs / 2 - np.logaddexp.reduce(-level_costs / 2)
            separate = -2 * np.logaddexp.reduce(prior - table / 2, axis=2).sum(axis=1) + costs
            row = np.argmin(separate)
            own = np.argmin(table[row] + level_costs, axis=1)
            cost = separate[row] - table[row, np.arange(own.size), own].sum()
            shape = Shape(tuple(levels[own].tolist()), float(offsets[row]), memory, white)
            found.append((separate[row] + volumes.sum(), shape, cost))
        return found
