"""What a reading stands for, be it an instant or a period's mean or total, and the model's value for that."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsekalman.arrays import Array, Indices, Mask
from sparsekalman.external.tables.clocks import DAY, UNITS, Times
from sparsekalman.external.tables.zones import Zone, offsets_at

STATISTICS, STAMPS = ("instant", "mean", "total"), ("start", "end")
# Times that differ by under this share of a step are the same.
SAME_TIME = 1e-4


@dataclass(frozen=True)
class Sampling:
    """That of one table of observations. `period` is `in_seconds`, or else in the unit of the table's times.

    `may_be_daily` says that its dates have no time of day, and that the user has not said what they stand for.
    """

    statistic: str = "instant"
    period: float = 0.0
    in_seconds: bool = False
    stamp: str = "start"
    zone: Zone | None = None
    may_be_daily: bool = field(default=False, repr=False)

    @classmethod
    def of(cls, keys: Mapping[str, Any], times: Times, zone: Zone | None) -> "Sampling":
        statistic, stamp, period = keys.get("statistic", "instant"), keys.get("stamp", "start"), keys.get("period")
        for key, value, known in (("statistic", statistic, STATISTICS), ("stamp", stamp, STAMPS)):
            if value not in known:
                raise ValueError(f"{key} must be {' or '.join(map(repr, known))}, not {value!r}")
        if statistic == "instant":
            return cls(zone=zone, may_be_daily=times.days_only and "statistic" not in keys)
        if period is None:
            raise ValueError(f'statistic {statistic!r} needs the key period, as in period = "1 d"')
        match = re.fullmatch(r"(\d*\.?\d*) *([a-z]+)", period.strip().casefold()) if isinstance(period, str) else None
        if match and match[2] in UNITS and match[1] != ".":
            period = float(match[1] or 1) * UNITS[match[2]]
        elif isinstance(period, str) or times.is_dated:
            raise ValueError(f'period must have one of the units s, min, h or d, as "1 d" has, but is {period!r}')
        if not 0 < period < np.inf:
            raise ValueError(f"period must be positive, not {keys['period']!r}")
        return cls(statistic, float(period), match is not None, stamp, zone)

    def ends(self, times: Times, length: float) -> Array:
        """(2, n) of each reading's period, whose `length` is on the scale of `times`."""
        other = times.values + (length if self.stamp == "start" else -length)
        if self.zone is not None and times.offsets is not None and length % DAY == 0:
            # A day on which the clocks change has 23 or 25 hours.
            other += times.offsets - offsets_at(other + times.offsets, self.zone)
        return np.sort([times.values, other], axis=0)


def interpolated(times: Array, values: Array, wanted: Array) -> tuple[Array, Mask]:
    """Linearly, with NaN outside the times; and which lie inside. Of a repeated time, the later value holds."""
    if times[0] == times[-1]:
        inside = np.abs(wanted - times[0]) <= 4 * np.spacing(np.abs(times[0]))
        return np.where(inside, values[-1], np.nan), inside
    before, shares, inside = _located(times, wanted)
    between = values[before] + shares * (values[before + 1] - values[before])
    # At one of its own times, a neighbour that is NaN does not matter.
    last = np.searchsorted(times, times[before + 1], "right") - 1
    nearest = values[np.where(shares < 0.5, before, last)]
    exact = (shares <= 0) | (shares >= 1) | (np.isnan(between) & (np.minimum(shares, 1 - shares) < SAME_TIME))
    return np.where(inside, np.where(exact, nearest, between), np.nan), inside


def integrated(times: Array, values: Array, ends: Array) -> tuple[Array, Mask]:
    """The same linear interpolation, between each pair of `ends`."""
    if times[0] == times[-1]:
        return np.full(ends.shape[1], np.nan), np.zeros(ends.shape[1], dtype=bool)
    steps, known = np.diff(times), np.nan_to_num(values)
    before, shares, inside = _located(times, ends)
    shares = np.clip(shares, 0, 1)
    partial = steps[before] * shares * (known[before] + shares / 2 * (known[before + 1] - known[before]))
    whole = np.r_[0, np.cumsum(steps * (known[1:] + known[:-1]) / 2)]
    # The share of steps so far that lack a value.
    lacking = np.isnan(values[1:] + values[:-1]) & (steps > 0)
    gaps = np.diff(np.r_[0, np.cumsum(lacking)][before] + shares * lacking[before], axis=0)[0]
    totals, inside = np.diff(whole[before] + partial, axis=0)[0], inside[0] & inside[1]
    return np.where(inside & (gaps < SAME_TIME), totals, np.nan), inside


def _located(times: Array, wanted: Array) -> tuple[Indices, Array, Mask]:
    """The step of the model in which each lies, how far along it, and whether it lies within the times at all."""
    moving = np.flatnonzero(np.diff(times) > 0)
    # Converting the times may have rounded an event to just after a reading.
    before = np.clip(np.searchsorted(times, wanted + 4 * np.spacing(np.abs(wanted)), "right") - 1, *moving[[0, -1]])
    shares = (wanted - times[before]) / (times[before + 1] - times[before])
    return before, shares, (shares > -SAME_TIME) & (shares < 1 + SAME_TIME)
