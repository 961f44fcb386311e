"""The observations of a study: a table of unrelated rows, or time series in wide or long form."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.external.tables.clocks import Times, is_like_a_time, read_times
from sparsekalman.external.tables.named import read_table
from sparsekalman.external.tables.numbers import BLANKS, Marks, find_marks, looks_numeric, read_number
from sparsekalman.external.tables.sheets import Sheet
from sparsekalman.external.tables.text import nearest, tidy


@dataclass(frozen=True)
class Observations:
    """A missing one has the value NaN, and its deviation may be NaN too.

    Attributes:
        shares: Where the deviation is a share of a value that is missing, that share; and elsewhere NaN.
        unused: The headings of the columns that were not read.
    """

    series: list[str]
    values: Array
    deviations: Array
    shares: Array
    unused: list[str]
    times: Times | None = None
    kinds: list[str] | None = None

    def labels(self) -> list[str]:
        """A different name for each."""
        if self.times is None:
            return self.series
        shown = {time: f" at {self.times.show(time)}" for time in set(self.times.values.tolist()) if time == time}
        seen, labels = Counter[str](), []
        for name, time in zip(self.series, self.times.values.tolist(), strict=True):
            seen[label := name + shown.get(time, "")] += 1
            labels.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
        return labels


class Cell(NamedTuple):
    """One reading, as it is written."""

    line: int
    series: str
    time: str
    value: str
    sd: str = ""
    kind: str = ""


def read_rows(path: Path, code_page: str | None) -> Observations:
    rows = read_table(path, ("name", "value", "sd"), (), code_page)
    values = np.array([row.number("value", math.nan) for row in rows])
    cells = [(row.place, row.cells["name"], row.cells["sd"]) for row in rows]
    deviations, shares = _noise(iter(cells), values, rows[0].marks)
    return Observations([row.cells["name"] for row in rows], values, deviations, shares, rows.unused)


def read_series(path: Path, keys: Mapping[str, Any], code_page: str | None) -> Observations:
    """`keys` are those under [observations]."""
    time = tidy(keys["time"])
    sheet = Sheet.read(path, code_page, lambda row: (time.casefold() in row) * min(sum(map(bool, row)), 3))
    if sheet is None:
        other = Sheet.read(path, code_page, lambda row: sum(bool(one) and not is_like_a_time(one) for one in row) > 1)
        raise ValueError(
            f"{path} has no header with the time column {time!r}{nearest(time, other.header if other else ())}"
        )
    clock = sheet.column(time)
    assert clock is not None
    rows = list(sheet.rows())
    # Loggers put units and other notes under the header.
    rows = rows[
        next(
            (
                row
                for row, (_, cells) in enumerate(rows)
                if any(map(looks_numeric, cells)) or is_like_a_time(cells[clock])
            ),
            len(rows),
        ) :
    ]
    if not rows:
        raise ValueError(f"{path} has no rows below its header")
    long = {"name", "value"} <= set(sheet.headings)
    cells, used = _long(sheet, rows, clock) if long else _wide(sheet, rows, clock, keys.get("sd"))
    names = dict.fromkeys(cell.series for cell in cells)
    stated, kinds = (_by_series(path, key, keys.get(key), names) for key in ("sd", "kind"))

    numbers = (text.rstrip("% ") for cell in cells for text in (cell.value, cell.sd, cell.time))
    marks = find_marks((text for text in numbers if looks_numeric(text)), sheet.delimiter)
    times = read_times(
        [cell.time for cell in cells], lambda row: sheet.place(cells[row].line), keys.get("time_format"), marks
    )
    if np.isnan(times.values).all():
        raise ValueError(f"{path}: the time column {time!r} is empty")
    values = np.array([_value(sheet, cell, marks) for cell in cells])
    noise = ((sheet.place(cell.line), cell.series, cell.sd or stated.get(cell.series, "")) for cell in cells)
    labels = [cell.kind or str(kinds.get(cell.series, "")) for cell in cells]
    return Observations(
        [cell.series for cell in cells],
        values,
        *_noise(noise, values, marks),
        [heading for column, heading in enumerate(sheet.header) if heading and column not in used],
        times,
        [label or cell.series for label, cell in zip(labels, cells, strict=True)] if any(labels) else None,
    )


def _long(sheet: Sheet, rows: list[tuple[int, list[str]]], clock: int) -> tuple[list[Cell], set[int | None]]:
    columns = [sheet.column("name"), clock, *map(sheet.column, ("value", "sd", "kind"))]
    cells = [Cell(line, *("" if column is None else row[column] for column in columns)) for line, row in rows]
    timed = {cell.series for cell in cells if cell.time}
    for cell in cells:
        sheet.require_readable(cell.series, cell.line)
        if not cell.series or (not cell.time and cell.series in timed):
            raise ValueError(f"{sheet.place(cell.line)}: the {'time' if cell.series else 'name'} is empty")
    return cells, set(columns)


def _wide(sheet: Sheet, rows: list[tuple[int, list[str]]], clock: int, sd: Any) -> tuple[list[Cell], set[int | None]]:
    """The series are the columns that `sd` lists, or else all but those of text."""

    def is_series(column: int) -> bool:
        texts = {row[column] for _, row in rows}
        return any(map(looks_numeric, texts)) or all(text.casefold() in BLANKS for text in texts)

    listed = {tidy(name).casefold() for name in sd} if isinstance(sd, dict) else None
    columns = [
        column
        for column, heading in enumerate(sheet.header)
        if heading and column != clock and (is_series(column) if listed is None else heading.casefold() in listed)
    ]
    if not columns:
        raise ValueError(
            f"{sheet.place()}: no column beside the time holds a series. There are {', '.join(sheet.header)}"
        )
    for column in columns:
        sheet.require_readable(sheet.header[column], sheet.line)
        sheet.column(sheet.header[column])
    for line, _ in (entry for entry in rows if not entry[1][clock]):
        raise ValueError(f"{sheet.place(line)}: the time is empty")
    cells = [Cell(line, sheet.header[column], row[clock], row[column]) for line, row in rows for column in columns]
    return cells, {clock, *columns}


def _by_series(path: Path, key: str, given: Any, names: Mapping[str, None]) -> dict[str, Any]:
    if not isinstance(given, dict):
        return {} if given is None else dict.fromkeys(names, given)
    spelt = {name.casefold(): name for name in names} | {name: name for name in names}
    found = {}
    for name, value in given.items():
        if (series := spelt.get(tidy(name), spelt.get(tidy(name).casefold()))) is None:
            raise ValueError(
                f"{key} under [observations] has {name!r}, which is no series of {path}{nearest(name, names)}"
            )
        found[series] = value
    return found


def _value(sheet: Sheet, cell: Cell, marks: Marks) -> float:
    try:
        return read_number(cell.value, marks)
    except ValueError as error:
        raise ValueError(f"{sheet.place(cell.line)}: {cell.series!r} {error}") from None


def _noise(cells: Iterator[tuple[str, str, Any]], values: Array, marks: Marks) -> tuple[Array, Array]:
    """From each one's place, name and sd: the deviations, and the shares that wait for a prediction."""
    deviations, shares = np.full((2, values.size), np.nan)
    for row, ((place, name, sd), value) in enumerate(zip(cells, values.tolist(), strict=True)):
        relative = isinstance(sd, str) and sd.endswith("%")
        try:
            size = (
                read_number(sd.rstrip("% "), {".": "decimal"} | marks if relative else marks)
                if isinstance(sd, str)
                else float(sd)
            )
        except ValueError as error:
            if value != value:
                continue
            raise ValueError(f"{place}: sd {error}") from None
        deviations[row] = size * abs(value) / 100 if relative else size
        if value != value:
            shares[row] = size / 100 if relative else np.nan
        elif size != size:
            raise ValueError(f"{place}: sd of {name!r} is {sd or 'empty'}")
        elif relative and size > 0 == value:
            raise ValueError(
                f"{place}: for {name!r}, an sd of {sd} comes to zero, since the value is 0. Give it in units"
            )
        elif not 0 < deviations[row] < math.inf:
            raise ValueError(f"{place}: for {name!r}, sd must be positive")
    return deviations, shares
