"""Match a program's output files to the observations, by name and in time."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsekalman.arrays import Array, Indices, Mask
from sparsekalman.external.tables.clocks import Times
from sparsekalman.external.tables.readings import read_outputs
from sparsekalman.external.tables.sources import Source, Track, opening

# Times that differ by under this share of a step are the same.
SAME_TIME = 1e-4
HINT = "For a table with a time column, give the output's `time`; for any other text, a `pattern`"


@dataclass(frozen=True)
class Wanted:
    """Each output's name and time, and whether the program may leave it out."""

    names: Sequence[str]
    times: Times | None
    optional: Mask

    @cached_property
    def rows(self) -> dict[str, Indices]:
        found = defaultdict(list)
        for row, name in enumerate(self.names):
            found[name].append(row)
        return {name: np.array(rows) for name, rows in found.items()}

    def read(self, texts: Mapping[Source, str]) -> Array:
        (first, text), *others = texts.items()
        if not others and self.times is None and first == Source(first.file):
            return self._plainly(str(first.file), text)
        outputs, found = np.full(len(self.names), np.nan), dict[str, Source]()
        for source, text in texts.items():
            for name, track in source.read(text, self.rows).items():
                if name in found:
                    raise ValueError(f"{name!r} is both in {found[name].file} and in {source.file}")
                found[name], outputs[self.rows[name]] = source, self._from(source, name, track)
        for name in (name for name, rows in self.rows.items() if name not in found and not self.optional[rows].all()):
            held = "; ".join(source.contents(text, name) for source, text in texts.items())
            plain = any(source == Source(source.file) for source in texts)
            raise ValueError(f"no output has {name!r}: {held}" + f". {HINT}" * plain)
        return outputs

    def _plainly(self, file: str, text: str) -> Array:
        optional = {name for name, spared in zip(self.names, self.optional, strict=True) if spared}
        try:
            return np.array(read_outputs(text, file, self.names, optional))
        except LookupError as nothing:
            raise ValueError(f"{nothing.args[0]}. It {opening(text)}. {HINT}") from None

    def _from(self, source: Source, name: str, track: Track) -> Array:
        rows = self.rows[name]
        needed = ~self.optional[rows]
        if self.times is None or np.isnan(self.times.values[rows]).all():
            if len(track.lines) > 1:
                hint = ". To use a time series, give the observations times" * (track.times is not None)
                raise ValueError(
                    f"{source.place(track.lines[1])}: {name!r} is repeated from line {track.lines[0]}{hint}"
                )
            if math.isnan(track.values[0]) and needed.any():
                raise ValueError(f"{source.place(track.lines[0])}: {name!r} is not a number")
            return track.values
        if track.times is None:
            raise ValueError(f"{source.place(track.lines[0])}: {name!r} has no time, but its observations have. {HINT}")

        own, wanted, show = source.aligned(track.times, self.times), self.times.values[rows], self.times.show
        for row in np.flatnonzero(np.isnan(own))[:1]:
            raise ValueError(f"{source.place(track.lines[row])}: this value of {name!r} comes before any time")
        for row in np.flatnonzero(np.diff(own) <= 0)[:1] + 1:
            before, time = map(track.times.show, track.times.values[row - 1 : row + 1])
            fault = "is repeated" if own[row] == own[row - 1] else f"goes backward from {before}"
            raise ValueError(f"{source.place(track.lines[row])}: for {name!r}, the time {time} {fault}")
        values, inside = _interpolated(own, track.values, wanted)
        for row in np.flatnonzero(needed & np.isnan(values))[:1]:
            if inside[row]:
                line = track.lines[
                    np.flatnonzero(np.isnan(track.values) & (own >= own[own <= max(wanted[row], own[0])][-1]))[0]
                ]
                raise ValueError(
                    f"{source.place(line)}: {name!r} is not a number, and is needed at {show(wanted[row])}"
                )
            raise ValueError(
                f"{source.file} gives {name!r} only from {show(own[0])} to {show(own[-1])}, but it was observed at "
                f"{show(wanted[row])}. Outputs are not extrapolated"
            )
        return values


def _interpolated(times: Array, values: Array, wanted: Array) -> tuple[Array, Mask]:
    """Linearly, with NaN outside the times; and which lie inside."""
    if times.size == 1:
        inside = np.abs(wanted - times[0]) <= 4 * np.spacing(np.abs(times[0]))
        return np.where(inside, values[0], np.nan), inside
    after = np.clip(np.searchsorted(times, wanted), 1, times.size - 1)
    shares = (wanted - times[after - 1]) / (times[after] - times[after - 1])
    inside = (shares > -SAME_TIME) & (shares < 1 + SAME_TIME)
    between = values[after - 1] + shares * (values[after] - values[after - 1])
    # At one of its own times, a neighbour that is NaN does not matter.
    nearest = values[after - (shares < 0.5)]
    exact = (shares <= 0) | (shares >= 1) | (np.isnan(between) & (np.minimum(shares, 1 - shares) < SAME_TIME))
    return np.where(inside, np.where(exact, nearest, between), np.nan), inside
