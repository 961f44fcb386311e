"""The observations in the order in which the parts of the noise see them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from sparsekalman.arrays import Array, Indices
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.numerics import TINY, squares
from sparsekalman.problem.arrangement import Arrangement

MOST_LAGS = 10
# Fewer series, or fewer than twice as many times, cannot show a factor that they share.
FEWEST_SIDE_BY_SIDE = 3


class Table(NamedTuple):
    """`values` (…, times, series) less each series' mean, the `times` of its rows and the `sensors` of its columns."""

    values: Array
    times: Array
    sensors: Indices


class Series:
    """The n observations that are no outliers, series by series and in time.

    Attributes:
        order: (n,) their indices among all observations.
        kinds, numbers: (n,) each one's kind, and its series.
        ranks: (n,) its place within its series.
        gaps: (n,) the time since the one before, in its series' usual steps. It is infinite for the first.
        sensors: (n,) the number of its series among all the problem's.
        times, moments: (n,) its time, and the number of that.
        batches: (n,) the number of its batch, or `None`.
        starts, counts: For each series, where it begins and how long it is.
    """

    def __init__(self, arrangement: Arrangement, outliers: tuple[int, ...]) -> None:
        order = np.lexsort((arrangement.times, arrangement.kinds, arrangement.series))
        self.order = order[~np.isin(order, outliers)]
        self.kinds = arrangement.kinds[self.order]
        self.sensors = arrangement.series[self.order]
        self.times = arrangement.times[self.order]
        self.moments = np.unique(self.times, return_inverse=True)[1]
        self.batches = None if arrangement.batches is None else arrangement.batches[self.order]
        changes = (np.diff(self.sensors) != 0) | (np.diff(self.kinds) != 0)
        is_first = np.r_[True, changes]
        self.starts = np.flatnonzero(is_first)
        self.numbers = np.cumsum(is_first) - 1
        self.counts = np.diff(np.r_[self.starts, self.order.size])
        self.ranks = np.arange(self.order.size) - self.starts[self.numbers]
        steps = np.where(is_first, np.inf, np.diff(self.times, prepend=0))
        self.gaps = steps / self._usual(steps)[self.numbers]

    @property
    def in_long_series(self) -> Array:
        """(n,) An offset or a drift in one or two readings is only more noise."""
        return (self.counts > 2)[self.numbers]

    def sums(self, values: Array) -> Array:
        """(…, series) of `values` (…, n)."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def side_by_side(self, values: Array) -> Table | None:
        """(…, n) `values` of the series that share most of their times with others, or `None` if those are too few.

        A gap is zero.
        """
        if self._table is None:
            return None
        chosen, rows, columns, sensors = self._table
        counts = np.bincount(columns)
        table = np.zeros((len(values), rows.max() + 1, sensors.size))
        table[:, rows, columns] = values[:, chosen]
        table[:, rows, columns] -= (table.sum(axis=1) / counts)[:, columns]
        return Table(table * np.sqrt(table.shape[1] / counts), np.unique(self.times[chosen]), sensors)

    @cached_property
    def _table(self) -> tuple[Indices, Indices, Indices, Indices] | None:
        """The readings in `side_by_side`, their rows and columns there, and the columns' series."""
        # Of replicates, the first stands for all.
        _, chosen = np.unique(self.sensors * self.order.size + self.moments, return_index=True)

        series_at_each_time = np.bincount(self.moments[chosen])
        is_common_time = series_at_each_time >= max(FEWEST_SIDE_BY_SIDE, series_at_each_time.max() / 2)
        chosen = chosen[is_common_time[self.moments[chosen]]]
        times = np.count_nonzero(is_common_time)

        is_often_read = 2 * np.bincount(self.sensors[chosen]) >= times
        chosen = chosen[is_often_read[self.sensors[chosen]]]
        sensors, columns = np.unique(self.sensors[chosen], return_inverse=True)
        if sensors.size < FEWEST_SIDE_BY_SIDE or times < 2 * FEWEST_SIDE_BY_SIDE:
            return None
        _, rows = np.unique(self.moments[chosen], return_inverse=True)
        return chosen, rows, columns, sensors

    def autocorrelation(self, ordered: Array, lag: int = 1) -> float:
        """Within the series, in deviations of chance."""
        pairs = self.ranks[lag:] >= lag
        products = (ordered[lag:] * ordered[:-lag]) @ pairs
        variance = squares(ordered) / ordered.size + TINY
        return float(products / variance / np.sqrt(max(pairs.sum(), 1)))

    def is_patterned(self, residual: Array) -> bool:
        """The test of Ljung and Box (1978)."""
        lags = min(MOST_LAGS, self.order.size // 4)
        scores = np.array([self.autocorrelation(residual[self.order], 1 + lag) for lag in range(lags)])
        return lags > 0 and squares(scores) > chdtri(lags, tuning.BY_CHANCE)

    def _usual(self, steps: Array) -> Array:
        """Each series' median step, but for repeated times; or 1 if it has none."""
        moving = np.isfinite(steps) & (steps > 0)
        steps, numbers = steps[moving], self.numbers[moving]
        ordered = np.r_[steps[np.lexsort((steps, numbers))], 1.0]
        counts = np.bincount(numbers, minlength=self.starts.size)
        middles = np.cumsum(counts) - counts + counts // 2
        return ordered[np.where(counts > 0, middles, -1)]
