"""One output file of a program: how it is described, and the readings that it holds."""

import datetime
import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, fields
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.errors import SetupError, some_of
from sparsekalman.external.program.folders import within
from sparsekalman.external.tables.clocks import UNITS, Times, is_like_a_time, read_times
from sparsekalman.external.tables.numbers import (
    BLANKS,
    NO_NUMBER,
    Marks,
    as_number,
    find_marks,
    looks_numeric,
    read_number,
)
from sparsekalman.external.tables.readings import named_values
from sparsekalman.external.tables.sheets import Sheet
from sparsekalman.external.tables.text import nearest, tidy

SHOWN_LINES, SHOWN_CHARACTERS = 3, 100


class Entry(NamedTuple):
    """One reading, as it is written."""

    line: int
    name: str
    time: str
    value: str


class Track(NamedTuple):
    """A name's readings, in the file's order. `times` is `None` if the file gives none."""

    lines: list[int]
    times: Times | None
    values: Array


@dataclass(frozen=True)
class Source:
    """A table with the column `time`, any text with a `pattern`, or else lines of a name and a number."""

    file: PurePosixPath
    time: str | None = None
    pattern: str | None = None
    time_format: str | None = None
    start: Any = None
    time_unit: str | None = None

    @classmethod
    def of(cls, given: Any) -> "Source":
        keys = dict(given) if isinstance(given, Mapping) else {"file": given}
        known = [field.name for field in fields(cls)]
        for key, value in keys.items():
            if key not in known:
                raise ValueError(f"output has {key!r}, which is not a key here{nearest(str(key), known)}")
            if key not in ("file", "start") and not isinstance(value, str | None):
                raise ValueError(f"output has {key} = {value!r}, but that must be text")
        if not isinstance(keys.get("file"), str) and not hasattr(keys.get("file"), "__fspath__"):
            raise ValueError(f"output needs the name of a `file`, but has {given!r}")
        source = cls(**{**keys, "file": within("output", keys["file"])})
        source._validate()
        return source

    @property
    def is_timed(self) -> bool:
        return self.time is not None or (self.pattern is not None and "time" in re.compile(self.pattern).groupindex)

    def read(self, text: str, names: Collection[str]) -> dict[str, Track]:
        """The tracks of those of `names` that the file has."""
        spelt = {name.casefold(): name for name in names} | {name: name for name in names}
        marks: Marks = {".": "decimal", ",": "decimal"}
        if self.pattern is not None:
            entries = [entry for entry in self._matches(text) if entry.name in spelt or entry.name.casefold() in spelt]
        elif self.time is not None:
            entries, delimiter = self._table(text, spelt)
            # A program sets off no thousands, unless its other numbers show that it does.
            marks |= find_marks((entry.value for entry in entries if "," in entry.value), delimiter)
        else:
            entries = [Entry(line, name, "", value) for line, name, value in named_values(text, str(self.file), names)]
        times = None
        if self.is_timed and entries:
            times = read_times(
                [entry.time for entry in entries], lambda row: self.place(entries[row].line), self.time_format, marks
            )
        rows = defaultdict(list)
        for row, entry in enumerate(entries):
            rows[spelt.get(entry.name) or spelt[entry.name.casefold()]].append(row)
        values = np.array([self._number(entry, marks) for entry in entries])
        return {
            name: Track([entries[row].line for row in own], times and Times(times.values[own], times.kind), values[own])
            for name, own in rows.items()
        }

    def aligned(self, times: Times, data: Times) -> Array:
        """The model's times on the data's scale."""
        if self.start is not None and (times.kind == "numbers") != (data.kind == "numbers"):
            start, unit = Times.of([self.start]), UNITS[str(self.time_unit).casefold()]
            dates = data if times.kind == "numbers" else times
            if start.kind != dates.kind:
                raise SetupError(
                    f"{self.file}: a time zone is on one side only: `start` is one of {start.kind}, beside {dates.kind}"
                )
            return start.values + unit * times.values if dates is data else (times.values - start.values) / unit
        if times.kind != data.kind:
            counted = "numbers" in (times.kind, data.kind)
            advice = (
                "Give that output's `start` and `time_unit`"
                if counted
                else "A time zone must be on both sides or on neither"
            )
            raise SetupError(
                f"the times in {self.file} are {times.kind}, but the observations' are {data.kind}. {advice}"
            )
        return times.values

    def place(self, line: int) -> str:
        return f"{self.file}, line {line}"

    def contents(self, text: str, name: str) -> str:
        """What the file does hold, for a message that `name` is not in it."""
        if self.pattern is not None and (names := list(dict.fromkeys(entry.name for entry in self._matches(text)))):
            return f"in {self.file} the pattern finds {some_of(names)}{nearest(name, names)}"
        if self.time is not None and (sheet := self._sheet(text, {})):
            if sheet.column(name) is not None:
                return f"that column of {self.file} has no values"
            return f"{self.file} has the columns {some_of(sheet.header)}{nearest(name, sheet.header)}"
        return f"{self.file} {opening(text)}"

    def _validate(self) -> None:
        try:
            groups = None if self.pattern is None else set(re.compile(self.pattern).groupindex)
        except re.error as error:
            raise ValueError(f"output {self.file}: the pattern is no regular expression: {error}") from None
        dated = isinstance(self.start, datetime.date | np.datetime64 | str | None)
        faults = {
            "the pattern needs the groups (?P<name>…) and (?P<value>…)": groups is not None
            and not groups >= {"name", "value"},
            "give `time` or `pattern`, but not both": self.time is not None and self.pattern is not None,
            "`start` and `time_unit` go together": (self.start is None) != (self.time_unit is None),
            "time_unit must be s, min, h or d": self.time_unit is not None and self.time_unit.casefold() not in UNITS,
            "`start` must be a date": not dated,
            "`start` and `time_format` need `time`, or a pattern with that group": not self.is_timed
            and (self.start or self.time_format),
        }
        for fault in (fault for fault, found in faults.items() if found):
            raise ValueError(f"output {self.file}: {fault}")
        Times.of([self.start])

    def _matches(self, text: str) -> Iterator[Entry]:
        """A group that takes no part keeps its last text."""
        last, line, position = {"name": "", "time": ""}, 1, 0
        for match in re.finditer(self.pattern or "", text, re.MULTILINE):
            line, position = line + text.count("\n", position, match.start()), match.start()
            last |= {group: tidy(found) for group, found in match.groupdict().items() if found is not None}
            if match["value"] is not None and last["name"]:
                yield Entry(line, last["name"], " ".join(last["time"].split()), last["value"])

    def _sheet(self, text: str, spelt: Mapping[str, str]) -> Sheet | None:
        time = tidy(self.time or "").casefold()
        return Sheet.find(
            str(self.file), text, lambda row: (time in row) * (min(len(row), 2) + sum(one in spelt for one in row))
        )

    def _table(self, text: str, spelt: Mapping[str, str]) -> tuple[list[Entry], str]:
        """A column for each series, or the columns name and value."""
        if (sheet := self._sheet(text, spelt)) is None:
            raise ValueError(f"{self.file} has no header with the time column {self.time!r}: it {opening(text)}")
        clock = sheet.column(tidy(self.time or "")) or 0
        rows = [
            (line, row)
            for line, row in sheet.rows(footers=True)
            if is_like_a_time(row[clock]) or (self.time_format and any(map(looks_numeric, row)))
        ]
        columns = {name: column for name in set(spelt.values()) if (column := sheet.column(name)) not in (None, clock)}
        if not columns and (label := sheet.column("name")) is not None and (value := sheet.column("value")) is not None:
            entries = (Entry(line, row[label], row[clock], row[value]) for line, row in rows)
            return [entry for entry in entries if entry.name.casefold() in spelt and entry.value], sheet.delimiter
        entries = (
            Entry(line, name, row[clock], row[column or 0])
            for line, row in rows
            for name, column in sorted(columns.items())
        )
        return [entry for entry in entries if entry.value], sheet.delimiter

    def _number(self, entry: Entry, marks: Marks) -> float:
        if (value := as_number(entry.value)) is not None and marks["."] == "decimal":
            return value
        if entry.value.casefold() in BLANKS or NO_NUMBER.fullmatch(entry.value):
            return math.nan
        try:
            return read_number(entry.value, marks)
        except ValueError as error:
            raise ValueError(f"{self.place(entry.line)}: {entry.name!r} {error}") from None


def opening(text: str) -> str:
    lines = [line.strip()[:SHOWN_CHARACTERS] for line in text.split("\n", 100)[:100] if line.strip()]
    return f"begins with {', '.join(map(repr, lines[:SHOWN_LINES]))}" if lines else "is empty"
