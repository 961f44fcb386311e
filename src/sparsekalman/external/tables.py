"""Read a table as people save it. What could mean two things is refused."""

import csv
import difflib
import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from sparsekalman.external.readings import as_number
from sparsekalman.external.text import is_unicode, nearest, read_text, tidy

DELIMITERS = ",;\t| "
# The header is looked for in so many rows, and a heading this like a known one is taken for a slip.
TITLE_ROWS, SLIP = 100, 0.8
BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
FLAGS = {
    **dict.fromkeys(("true", "yes", "y", "t", "1", "x", "wahr", "vrai"), True),
    **dict.fromkeys(("false", "no", "n", "f", "0", "falsch", "faux"), False),
}
# Other programs' headings, with all but letters and digits taken out. The first are read, and the second refused.
SYNONYMS = {
    "lower": r"min(imum)?(value|val)?|lo|low|lbo?u?nd|lb|parlbnd",
    "upper": r"max(imum)?(value|val)?|hi|high|ubo?u?nd|ub|parubnd",
}
FOREIGN_COLUMNS = {
    r"(is)?fix(ed)?|frozen|vary|free|adjustable|calibrate|tied": "To hold a parameter, give it an sd of 0",
    r"(par)?trans(form(ation|ed)?)?|parameterscale|(is|use)log|ln|log10|logscale|logarithm(ic)?": (
        "For a logarithm, say yes in a column 'log'; sd is then that of the natural logarithm"
    ),
    r"bounds?|limits?|range": "Give bounds in the columns 'lower' and 'upper'",
}
# Another code page, read as Windows-1252, gives runs of accented letters that no Western word has.
FOREIGN = re.compile(r"[^\0-\x7f]{3}|\ufffd")
# A number whose one mark could be decimal, or could set off thousands.
EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
GROUPED = re.compile(
    r"([-+]?[1-9]\d{0,2}(?P<mark>[.,' \u202f\u2009\u2019])\d{3}(?:(?P=mark)\d{3})*)((?!(?P=mark))[.,]\d+)?"
)


@dataclass(frozen=True)
class Row:
    """`place` is the file and line. `cells` has every known column, and `marks` what the file's numbers show."""

    place: str
    cells: dict[str, str]
    marks: dict[str, str]

    def number(self, column: str, blank: float | None = None) -> float:
        """`blank` is what an empty cell stands for, if it may be empty."""
        text = self.cells[column].replace("\u2212", "-")
        if text.casefold() in BLANKS:
            if blank is None:
                raise ValueError(f"{self.place}: {column} of {self.cells['name']!r} is {text or 'empty'}")
            return blank
        if blank is not None and text.casefold().replace("infinity", "inf").replace("∞", "inf").lstrip("+") == str(
            blank
        ):
            return blank
        role = self.marks.get(either[1]) if (either := EITHER.fullmatch(text)) else None
        if either and role is None:
            raise ValueError(
                f"{self.place}: {column} is {text!r}, in which the mark could be decimal or set off thousands. "
                f"Write {text.replace(either[1], '')} or {text}0"
            )
        if role != "decimal" and (grouped := GROUPED.fullmatch(text)):
            text = grouped[1].replace(grouped["mark"], "") + (grouped[3] or "")
        value = as_number(text.replace(",", "."))
        if value is None or value != value:
            raise ValueError(f"{self.place}: {column} is {self.cells[column]!r}, which is not a finite number")
        return value

    def flag(self, column: str, blank: bool) -> bool:
        text = self.cells[column].casefold()
        if text and text not in FLAGS:
            raise ValueError(f"{self.place}: {column} is {self.cells[column]!r}, but must be yes or no")
        return FLAGS.get(text, blank)


class Table(list[Row]):
    """`unused` are the headings of the columns that were not read."""

    unused: list[str]


def read_table(
    path: Path, required: Sequence[str], optional: Sequence[str] = (), code_page: str | None = None
) -> Table:
    """The rows under the header, each with a name of its own."""
    text, guessed = read_text(path, code_page), code_page is None and not is_unicode(path.read_bytes())
    delimiter, header_line, header = _find_header(path, text, required)
    columns = _columns(f"{path}, line {header_line}", header, required, optional)
    found: dict[str, tuple[int, dict[str, str]]] = {}
    for line, cells in _records(path, text, delimiter):
        comment = any(cells) and cells[0].startswith("#") and not any(map(_looks_numeric, cells[1:]))
        if line <= header_line or not any(cells) or comment or [cell.casefold() for cell in cells] == header:
            continue
        _check_length(f"{path}, line {line}", cells, header, delimiter)
        row = {
            name: cells[index] if index is not None and index < len(cells) else "" for name, index in columns.items()
        }
        if not (found or row["name"] or any(map(_looks_numeric, cells))):
            # A row of units.
            continue
        if guessed and FOREIGN.search(row["name"]):
            raise ValueError(
                f"{path}, line {line}: the file is neither Unicode nor Western text, so {row['name']!r} cannot be "
                'read. Save it as UTF-8, or name its code page in the study, as in encoding = "cp1251"'
            )
        if not row["name"]:
            raise ValueError(f"{path}, line {line}: the name is empty")
        if row["name"] in found:
            raise ValueError(f"{path}, line {line}: {row['name']!r} is repeated from line {found[row['name']][0]}")
        found[row["name"]] = line, row
    if not found:
        raise ValueError(f"{path} has no rows below its header")
    marks = _marks([text for _, row in found.values() for name, text in row.items() if name != "name"], delimiter)
    rows = Table(Row(f"{path}, line {line}", row, marks) for line, row in found.values())
    rows.unused = [heading for index, heading in enumerate(header) if heading and index not in columns.values()]
    _refuse_a_total(rows)
    return rows


def _refuse_a_total(rows: list[Row]) -> None:
    *others, last = rows
    if len(others) > 1 and re.match(r"(grand )?total|sum", last.cells["name"], re.IGNORECASE):
        total = math.fsum(row.number("value", 0.0) for row in others)
        if total and math.isclose(last.number("value", 0.0), total):
            raise ValueError(
                f"{last.place}: {last.cells['name']!r} is the sum of the rows above. Remove it, or rename it"
            )


def _records(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    # A quote that is never closed swallows the rest of the file, and this last line with it.
    reader = csv.reader(io.StringIO(f"{text}\n\0"), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith("\n\0"):
                raise csv.Error("a quote is opened here and never closed")
            yield line, [tidy(cell) for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}") from None


def _find_header(path: Path, text: str, required: Sequence[str]) -> tuple[str, int, list[str]]:
    """The first row that has the most of the required columns, under whichever delimiter."""
    top = "\n".join(text.split("\n", TITLE_ROWS)[:TITLE_ROWS])
    candidates = []
    for delimiter in DELIMITERS:
        for line, row in enumerate(top.split("\n"), start=1):
            cells = next(
                csv.reader([row[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True),
                [],
            )
            header = [tidy(cell).casefold() for cell in cells]
            candidates.append((len(set(required) & set(header)), delimiter, line, header))
    count, delimiter, line, header = max(candidates, key=lambda candidate: candidate[0])
    if count == 0:
        raise ValueError(f"{path} has no header with the columns {', '.join(required)}")
    return delimiter, line, header


def _columns(place: str, header: list[str], required: Sequence[str], optional: Sequence[str]) -> dict[str, int | None]:
    header = [_usual(heading, header, optional) for heading in header]
    extra = [heading for heading in header if heading and heading not in (*required, *optional)]
    for heading, (pattern, advice) in product(extra if "log" in optional else (), FOREIGN_COLUMNS.items()):
        if re.fullmatch(pattern, _bare(heading)):
            raise ValueError(
                f"{place}: the column {heading!r} would be passed over. {advice}. Then remove or rename it"
            )
    for name in (*required, *optional):
        if header.count(name) > 1:
            raise ValueError(f"{place}: there are two columns {name!r}")
        if name in required and name not in header:
            raise ValueError(f"{place}: there is no column {name!r}{nearest(name, extra)}")
        slips = [heading for heading in extra if re.split(r"[\W_]", heading)[0] == name]
        if name not in header and (slips := slips + difflib.get_close_matches(name, extra, cutoff=SLIP)):
            raise ValueError(
                f"{place}: the column {slips[0]!r} would be passed over. Call it {name!r}, or something unlike that"
            )
    return {name: header.index(name) if name in header else None for name in (*required, *optional)}


def _bare(heading: str) -> str:
    """Without its unit."""
    return re.sub(r"[(\[].*|[\W_]", "", heading)


def _usual(heading: str, header: list[str], optional: Sequence[str]) -> str:
    lacking = (name for name in SYNONYMS if name in optional and name not in header)
    return next((name for name in lacking if re.fullmatch(SYNONYMS[name], _bare(heading))), heading)


def _check_length(place: str, cells: list[str], header: list[str], delimiter: str) -> None:
    """Empty cells at a row's end are harmless, unless a decimal comma may have pushed them there."""
    beyond = cells[len(header) :]
    split_number = delimiter == "," and re.search(r",-?\d+,\d+,", ",".join(cells))
    if any(beyond) or (beyond and split_number and not cells[len(header) - 1]):
        hint = ". If a number has a decimal comma, quote it or use a point" * (delimiter == ",")
        raise ValueError(f"{place}: there are {len(cells)} cells, but {len(header)} columns{hint}")
    # Between blanks, an empty cell leaves no trace.
    if len(cells) == 1 or (delimiter == " " and sum(map(bool, cells)) != sum(map(bool, header))):
        raise ValueError(f"{place}: {delimiter.join(cells)!r} does not have the header's columns")


def _looks_numeric(text: str) -> bool:
    return as_number(text.replace(",", ".")) is not None


def _marks(cells: list[str], delimiter: str) -> dict[str, str]:
    """The role of the point and of the comma, where the file's plain cases agree on one."""
    roles: dict[str, set[str]] = {".": set(), ",": set()}
    for text in (cell.replace("\u2212", "-") for cell in cells if not EITHER.fullmatch(cell.replace("\u2212", "-"))):
        if grouped := GROUPED.fullmatch(text):
            roles.get(grouped["mark"], set()).add("thousands")
            text = "0" + (grouped[3] or "")
        for mark in roles:
            if mark in text and _looks_numeric(text):
                roles[mark].add("decimal")
    # Only where the comma is decimal do spreadsheets use semicolons, or set off thousands by a point.
    if delimiter != ";" and not roles["."] and "decimal" not in roles[","] and not any("," in cell for cell in cells):
        roles["."].add("decimal")
    return {mark: next(iter(found)) for mark, found in roles.items() if len(found) == 1}
