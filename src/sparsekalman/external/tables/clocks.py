"""Times as tables hold them: numbers, or dates with or without a time zone."""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.errors import SetupError
from sparsekalman.external.tables.numbers import Marks, looks_numeric, read_number

Kind = Literal["numbers", "dates", "dates with a time zone"]
EPOCH = datetime.datetime(1970, 1, 1)
UNITS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
ELAPSED = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
DATE = re.compile(
    r"(\d{1,4}|[a-z]{3,9})[-/. ]+(\d{1,2}|[a-z]{3,9})[-/., ]+(\d{1,4})"
    r"(?:[ t,]+(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d:?\d\d)?)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Times:
    """Numbers, or seconds since 1970: in UTC where there is a zone. NaN stands for no time."""

    values: Array
    kind: Kind

    @classmethod
    def of(cls, given: Any) -> "Times":
        """From numbers, dates or ISO text, in which `None` is no time."""
        if isinstance(given, Times):
            return given
        array = np.asarray(given)
        entries = (array.astype("datetime64[us]") if array.dtype.kind == "M" else array).ravel().tolist()
        try:
            if all(isinstance(entry, int | float | None) for entry in entries):
                return cls(np.array(entries, dtype=float), "numbers")
            return _of_dates([entry and datetime.datetime.fromisoformat(str(entry)) for entry in entries], "times")
        except ValueError as error:
            raise ValueError(f"times must hold numbers or dates: {error}") from None

    def for_a_problem(self) -> Array:
        """An observation with no time takes the first."""
        values = np.where(np.isnan(self.values), np.nanmin(self.values), self.values)
        return values if self.kind == "numbers" else np.round(values * 1e6).astype("datetime64[us]")

    def show(self, value: float) -> str:
        if self.kind == "numbers":
            return f"{value:.12g}"
        moment = EPOCH + datetime.timedelta(seconds=round(value, 6))
        text = moment.isoformat(" ", "auto" if moment.second or moment.microsecond else "minutes")
        return text + " UTC" * (self.kind != "dates")


def is_like_a_time(text: str) -> bool:
    return bool(re.match(r"[-+.]?\d", text) or DATE.fullmatch(text))


def read_times(texts: Sequence[str], place: Callable[[int], str], form: str | None, marks: Marks) -> Times:
    """`place` names an entry's file and line. Blank entries have no time."""
    rows = {text: row for row, text in reversed(list(enumerate(texts))) if text}
    distinct = sorted(rows, key=rows.__getitem__)

    def each(read: Callable[[str], Any]) -> list[Any]:
        found = []
        for text in distinct:
            try:
                found.append(read(text))
            except (ValueError, OverflowError) as error:
                raise ValueError(f"{place(rows[text])}: the time {error}") from None
        return found

    if form is not None:
        times = _of_dates(each(lambda text: _formatted(text, form)), place(0))
    elif not distinct or looks_numeric(distinct[0]):
        times = Times(np.array(each(lambda text: read_number(text, marks)), dtype=float), "numbers")
    elif ELAPSED.fullmatch(distinct[0]):
        times = Times(np.array(each(_hours)), "numbers")
    else:
        day_first = _is_day_first(distinct, lambda text: place(rows[text]))
        times = _of_dates(each(lambda text: _date(text, day_first)), place(0))
    by_text = dict(zip(distinct, times.values.tolist(), strict=True))
    return Times(np.array([by_text.get(text, np.nan) for text in texts]), times.kind)


def _of_dates(dates: list[Any], place: str) -> Times:
    zoned = {date.tzinfo is not None for date in dates if date}
    if len(zoned) > 1:
        raise ValueError(f"{place}: some times have a time zone, and some have none")
    origin = EPOCH.replace(tzinfo=datetime.UTC) if True in zoned else EPOCH
    seconds = [(date - origin).total_seconds() if date else np.nan for date in dates]
    return Times(np.array(seconds), "dates with a time zone" if True in zoned else "dates")


def _formatted(text: str, form: str) -> datetime.datetime:
    # Loggers end a day at 24:00.
    early, late = re.subn(r"(?<=[ T])24(?=:00)", "00", text)
    try:
        return datetime.datetime.strptime(early, form) + datetime.timedelta(days=late)
    except ValueError:
        raise ValueError(f"{text!r} does not have the time_format {form!r}") from None


def _hours(text: str) -> float:
    if not (match := ELAPSED.fullmatch(text)):
        raise ValueError(f"{text!r} is not in hours and minutes, as the first one is")
    return sum(float(part or 0) / 60**place for place, part in enumerate(match.groups()))


def _is_day_first(texts: list[str], place: Callable[[str], str]) -> bool:
    """A day beyond the twelfth settles it for the whole column."""
    matches = (match for text in texts if not text[:4].isdecimal() and (match := DATE.fullmatch(text)))
    pairs = {match[0]: (int(match[1]), int(match[2])) for match in matches if (match[1] + match[2]).isdecimal()}
    if not any(max(pair) > 12 for pair in pairs.values()):
        for text in (text for text, (first, second) in pairs.items() if first != second):
            mark = re.findall(r"\D", text)[0]
            raise SetupError(
                f"{place(text)}: in the date {text!r}, either the day or the month could come first. Say which "
                f'with time_format, as in "%d{mark}%m{mark}%Y{" %H:%M" * (":" in text)}{":%S" * (text.count(":") > 1)}"'
            )
    return any(first > 12 for first, _ in pairs.values())


def _date(text: str, day_first: bool) -> datetime.datetime:
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        unknown = ValueError(f"{text!r} is not a number or a date that is known. Give its time_format")
    if not (match := DATE.fullmatch(text.lower())):
        raise unknown
    first, second, third, hour, minute, seconds, half, zone = match.groups()
    if len(first) == 4 and first.isdecimal():
        year, month, day = first, second, third
    else:
        year, (month, day) = (
            third,
            (second, first) if first.isdecimal() and (day_first or second.isalpha()) else (first, second),
        )
    if len(year) != 4:
        raise unknown
    try:
        date = datetime.datetime(int(year), int(month) if month.isdecimal() else MONTHS.index(month[:3]) + 1, int(day))
    except ValueError:
        raise unknown from None
    hours = int(hour or 0) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    if hours > 24 or int(minute or 0) > 59:
        raise unknown
    date += datetime.timedelta(hours=hours, minutes=int(minute or 0), seconds=float((seconds or "0").replace(",", ".")))
    return (
        date.replace(tzinfo=datetime.datetime.strptime(zone if zone[0] in "+-" else "Z", "%z").tzinfo) if zone else date
    )
