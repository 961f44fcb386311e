"""What one run's output shows of how its times meet the observations': both sides' spans, and what looks mistaken."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.errors import some_of
from sparsekalman.external.tables.alignment import Alignment
from sparsekalman.external.tables.clocks import DAY, Times, usual_step
from sparsekalman.external.tables.sampling import Sampling
from sparsekalman.external.tables.sources import Source, Track
from sparsekalman.messages import Message, warning

# Hours and minutes are doubted to be hours if the model's numbers span so many times as much.
LONGER = 20


class Span(NamedTuple):
    first: str
    last: str
    step: str

    @classmethod
    def of(cls, values: Array, scale: Times) -> "Span":
        if np.isnan(values).all():
            return cls("–", "–", "–")
        step = usual_step(values)
        return cls(
            scale.show(np.nanmin(values)), scale.show(np.nanmax(values)), scale.show_step(step) if step > 0 else "–"
        )


@dataclass
class Survey:
    """`spans` has the model's for each series. `was_misread` if the releases up to format 3 matched them otherwise."""

    spans: dict[str, Span] = field(default_factory=dict)
    was_misread: bool = False
    _used: dict[Source, set[str]] = field(default_factory=dict)
    # For each warning and file, the series that it concerns.
    _doubts: dict[tuple[str, Source], list[str]] = field(default_factory=lambda: defaultdict(list))

    def add(self, source: Source, name: str, track: Track, alignment: Alignment, sampling: Sampling) -> None:
        """`alignment.data` has the series' own observations."""
        model, data, step = alignment.times, alignment.data, usual_step(alignment.times)
        self.spans[name], self.was_misread = Span.of(model, data), self.was_misread or alignment.was_misread
        scaled = sampling.statistic == "total" or (sampling.in_seconds and data.kind == "numbers")
        self._used.setdefault(source, set()).update(alignment.used, ["time_unit"] * scaled)
        span, repeats = np.ptp(data.values), np.diff(model) == 0
        counted = data.is_elapsed and track.times is not None and track.times.kind == "numbers" and not source.unit
        doubts = {
            "short span": 0 < span < 2 * step,
            "hours": counted and np.ptp(model) > LONGER * data.values.max(),
            "daily": sampling.may_be_daily and data.is_dated and step <= DAY / 2,
            "repeated times": 2 * np.sum(repeats & (np.diff(track.values) != 0)) >= max(model.size, 4),
        }
        for key in (key for key, found in doubts.items() if found):
            self._doubts[key, source].append(name)

    def warnings(self) -> Iterator[Message]:
        for source, used in self._used.items():
            for key in (key for key in ("start", "time_unit") if getattr(source, key) is not None and key not in used):
                yield warning("no effect", key=key, file=source.file, reason="both sides' times are matched without it")
        for (key, source), names in self._doubts.items():
            yield warning(key, names=some_of(list(dict.fromkeys(names))), file=source.file)
