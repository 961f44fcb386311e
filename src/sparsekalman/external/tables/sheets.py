"""Split a table's text into its header and rows, however it was saved."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from sparsekalman.external.tables.numbers import looks_numeric
from sparsekalman.external.tables.text import is_unicode, read_text, tidy

DELIMITERS = ",;\t| "
# The header is looked for in so many rows.
TITLE_ROWS = 100
# Another code page, read as Windows-1252, gives runs of accented letters that no Western word has.
FOREIGN = re.compile(r"[^\0-\x7f]{3}|\ufffd")
# Between blanks, a date and its time of day are one cell.
DATE_AND_CLOCK = re.compile(r"(?<![^ \n])(\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}) +(\d{1,2}:\d\d[^ \n]*(?: [AP]M)?)")


@dataclass(frozen=True)
class Sheet:
    """`guessed` says that the text's code page is only a guess."""

    file: str
    text: str
    delimiter: str
    line: int
    header: list[str]
    guessed: bool = False

    @classmethod
    def find(cls, file: str, text: str, score: Callable[[list[str]], float], guessed: bool = False) -> "Sheet | None":
        """The header is the first row, under whichever delimiter, whose cells in lower case `score` best."""
        candidates = []
        for line, (row, below) in enumerate(pairwise([*text.split("\n", TITLE_ROWS)[:TITLE_ROWS], ""]), start=1):
            for delimiter in DELIMITERS:
                header = _cells(row, delimiter)
                # Programs often write their header as a comment.
                if header and header[0].startswith(("#", "%")):
                    header[0] = header[0].lstrip("#% ")
                    spare = not header[0] and delimiter == " " and len(_cells(below, delimiter)) != len(header)
                    header = header[spare:]
                points = score([heading.casefold() for heading in header])
                candidates.append((points, -DELIMITERS.index(delimiter), -line, header))
        points, order, line, header = max(candidates, key=lambda candidate: candidate[:3])
        return cls(file, text, DELIMITERS[-order], -line, header, guessed) if points > 0 else None

    @classmethod
    def read(cls, path: Path, code_page: str | None, score: Callable[[list[str]], float]) -> "Sheet | None":
        text = read_text(path, code_page)
        return cls.find(str(path), text, score, code_page is None and not is_unicode(path.read_bytes()))

    @property
    def headings(self) -> list[str]:
        return [heading.casefold() for heading in self.header]

    def place(self, line: int | None = None) -> str:
        return f"{self.file}, line {line or self.line}"

    def column(self, heading: str) -> int | None:
        """By its exact spelling, or else in any case."""
        for wanted, headings in ((heading, self.header), (heading.casefold(), self.headings)):
            if headings.count(wanted) > 1:
                raise ValueError(f"{self.place()}: there are two columns {heading!r}")
            if wanted in headings:
                return headings.index(wanted)
        return None

    def rows(self, footers: bool = False) -> Iterator[tuple[int, list[str]]]:
        """Each with its line and the header's length, less comments and repeated headers.

        With `footers`, a row of another length is passed over unless it begins with a digit.
        """
        headings, width = self.headings, len(self.header)
        for line, cells in self._records():
            if (
                line <= self.line
                or not any(cells)
                or (cells[0].casefold() == headings[0] and [cell.casefold() for cell in cells] == headings)
            ):
                continue
            if cells[0].startswith("#") and (footers or not any(map(looks_numeric, cells[1:]))):
                continue
            if len(cells) != width or self.delimiter == " ":
                if footers and not re.match(r"[-+.]?\d", cells[0]) and len(cells) != width:
                    continue
                _check_length(self.place(line), cells, self.header, self.delimiter)
            yield line, cells[:width] + [""] * (width - len(cells))

    def require_readable(self, name: str, line: int) -> None:
        if self.guessed and FOREIGN.search(name):
            raise ValueError(
                f"{self.place(line)}: the file is neither Unicode nor Western text, so {name!r} cannot be "
                'read. Save it as UTF-8, or name its code page in the study, as in encoding = "cp1251"'
            )

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        text = self.text
        if self.delimiter == " ":
            text = re.sub(r"(?m) +$", "", text.expandtabs(1))
            if not {"date", "time"} <= set(self.headings):
                text = DATE_AND_CLOCK.sub(r'"\1 \2"', text)
        # A quote that is never closed swallows the rest of the file, and this last line with it.
        reader = csv.reader(io.StringIO(f"{text}\n\0"), delimiter=self.delimiter, skipinitialspace=True)
        line = 1
        try:
            for cells in reader:
                if cells and cells[-1].endswith("\n\0"):
                    raise csv.Error("a quote is opened here and never closed")
                yield line, [tidy(cell) for cell in cells]
                line = reader.line_num + 1
        except csv.Error as error:
            raise ValueError(f"{self.place(line)}: {error}") from None


def _cells(row: str, delimiter: str) -> list[str]:
    text = (row.expandtabs(1).strip() if delimiter == " " else row)[: csv.field_size_limit()]
    return [tidy(cell) for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])]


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
