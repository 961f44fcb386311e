"""How the observations belong together: which sensor took each, when, and which share a noise level."""

import datetime
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsekalman.arrays import Array, Indices, Mask, as_floats, require

# A series has a noise level of its own from so many readings on.
ENOUGH_READINGS = 8


@dataclass(frozen=True)
class Arrangement:
    """For each observation, the numbers of its series and of its kind, and its time as a number.

    Attributes:
        series_names, kind_names: By number. A kind with no name holds all that have no kind of their own.
        given: Whether the user said how observations belong together.
    """

    series: Indices
    kinds: Indices
    times: Array
    series_names: tuple[str, ...]
    kind_names: tuple[str, ...]
    given: bool

    @classmethod
    def of(cls, data: Array, series: Array | None, times: Array | None, kinds: Array | None) -> "Arrangement":
        rows, columns = np.divmod(np.arange(data.size), data.size // len(data))
        numbers, names = _numbered(columns if series is None else series, "column {}" if series is None else "{}")
        counts = np.bincount(numbers, ~np.isnan(data.ravel()))
        if kinds is None:
            own = (counts >= ENOUGH_READINGS) & (counts.size > 1)
            kind_numbers, kind_names = np.where(own, np.cumsum(own), 0)[numbers], ("", *np.array(names)[own].tolist())
        else:
            kind_numbers, kind_names = _numbered(kinds, "{}")
        # A series for each observation says only that they are unrelated.
        given = kinds is not None or ((series is not None or times is not None) and counts.max() > 1)
        return cls(numbers, kind_numbers, _as_numbers(rows if times is None else times), names, kind_names, bool(given))

    def take(self, kept: Mask) -> "Arrangement":
        return replace(self, series=self.series[kept], kinds=self.kinds[kept], times=self.times[kept])


def as_labels(name: str, value: Any, data: Array) -> Array | None:
    if value is None:
        return None
    try:
        labels = np.array(value)
    except ValueError as error:
        raise ValueError(f"{name} must hold labels in a regular array: {error}") from None
    # Only text of a fixed width can be stored without pickle.
    return _shaped(name, labels.astype(object).astype(str) if labels.dtype.kind in "OST" else labels, data)


def as_times(value: Any, data: Array, series: Array | None) -> Array | None:
    """Numbers, or NumPy's dates or durations. A date with a time zone becomes UTC."""
    if value is None:
        return None
    try:
        times = np.array(value)
        if times.dtype.kind in "OUST":
            times = _parsed(times)
    except (TypeError, ValueError) as error:
        raise ValueError(f"times must hold numbers or dates: {error}") from None
    times = times if times.dtype.kind in "Mm" else as_floats("times", times)
    columns_are_series = series is None or np.all(series == series[:1])
    if columns_are_series and data.ndim > 1 and times.shape == data.shape[:1]:
        times = times.reshape(-1, *[1] * (data.ndim - 1))
    times = _shaped("times", times, data)
    require("times", times, np.isfinite(times) | np.isnan(data), "a finite number or a date")
    return times


def _parsed(times: Array) -> Array:
    entries = times.ravel().tolist()
    if all(isinstance(entry, int | float | None) for entry in entries):
        return times.astype(float)
    if all(isinstance(entry, datetime.timedelta) for entry in entries):
        return times.astype("timedelta64[us]")
    entries = [datetime.datetime.fromisoformat(entry) if isinstance(entry, str) else entry for entry in entries]
    zoned = {getattr(entry, "tzinfo", None) is not None for entry in entries}
    if len(zoned) > 1:
        raise ValueError("some have a time zone, and some have none")
    if zoned == {True}:
        entries = [entry.astimezone(datetime.UTC).replace(tzinfo=None) for entry in entries]
    return np.array(entries, dtype="datetime64[us]").reshape(times.shape)


def _shaped(name: str, array: Array, data: Array) -> Array:
    if array.size == data.size and (array.ndim == 1 or data.ndim == 1):
        return array.reshape(data.shape)
    for candidate in (array, array.reshape(-1, *[1] * (data.ndim - 1)))[: 1 + (array.ndim == 1)]:
        try:
            return np.broadcast_to(candidate, data.shape).copy()
        except ValueError:
            continue
    raise ValueError(f"{name} has shape {array.shape}, which does not fit the data's {data.shape}")


def _numbered(labels: Array, form: str) -> tuple[Indices, tuple[str, ...]]:
    """In the order in which they first appear."""
    distinct, first, numbers = np.unique(labels.ravel(), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return np.argsort(order)[numbers], tuple(form.format(label) for label in distinct[order].tolist())


def _as_numbers(times: Array) -> Array:
    times = times.ravel()
    if times.dtype.kind in "Mm":
        return np.where(np.isnat(times), np.nan, (times - times[~np.isnat(times)].min()).astype(float))
    return times.astype(float)
