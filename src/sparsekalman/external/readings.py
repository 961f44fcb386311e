"""Read a program's output file."""

import math
import re
from collections.abc import Container, Sequence

from sparsekalman.external.text import nearest, tidy

SEPARATORS = re.compile(r"([=:,\s]+)")
# Fortran writes D for E, and leaves the letter out before an exponent of three digits.
NUMBER = re.compile(
    r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eEdDqQ]([-+]?\d+))?|([-+]?\d*\.\d+|[-+]?\d+\.)([-+]\d{3})", re.ASCII
)
# Stars are Fortran's sign that a number did not fit its field.
NO_NUMBER = re.compile(r"\*+|[-+]?(nan|inf|infinity)", re.IGNORECASE)


def as_number(token: str) -> float | None:
    """NaN for a token that stands where a number should, and `None` for any other word."""
    if match := NUMBER.fullmatch(token):
        value = float(f"{match[1] or match[3]}e{match[2] or match[4] or 0}")
        return value if math.isfinite(value) else math.nan
    return math.nan if NO_NUMBER.fullmatch(token) else None


def read_outputs(text: str, file: str, names: Sequence[str], optional: Container[str]) -> list[float]:
    """Lines of a name and a number, among any others; or only numbers, in the order of `names`."""
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), start=1) if line.strip()]
    labelled = [(number, *_split(line)) for number, line in lines]
    wanted = set(names)
    found = [entry for entry in labelled if entry[1] in wanted and as_number(entry[2]) is not None]
    tokens = [(number, token) for number, line in lines for token in re.findall(r"[^,;\s]+", line)]
    # Names may be numbers themselves.
    by_name = len(found) == len(lines) or {name for _, name, _ in found} == wanted
    if not by_name and all(as_number(token) is not None for _, token in tokens):
        if len(tokens) != len(names):
            raise ValueError(f"{file} holds {len(tokens)} numbers, but there are {len(names)} observations")
        found = [(number, name, token) for name, (number, token) in zip(names, tokens, strict=True)]

    values: dict[str, tuple[int, float]] = {}
    for number, name, token in found:
        value = as_number(token)
        if name in values:
            raise ValueError(f"{file}, line {number}: {name!r} is repeated from line {values[name][0]}")
        if value is None or (math.isnan(value) and name not in optional):
            raise ValueError(f"{file}, line {number}: {name!r} is {token}")
        values[name] = number, value
    for name in names:
        if name not in values and name not in optional:
            raise ValueError(_missing(file, name, [entry for entry in labelled if entry[1] not in values]))
    return [values[name][1] if name in values else math.nan for name in names]


def _split(line: str) -> tuple[str, str]:
    """What stands before the last word, and that word."""
    *label, token = SEPARATORS.split(line.rstrip(",;"))
    name = tidy("".join(label[:-1]))
    quoted = len(name) > 1 and name[0] == name[-1] and name[0] in "\"'"
    return (name[1:-1] if quoted else name), token


def _missing(file: str, name: str, others: list[tuple[int, str, str]]) -> str:
    for number, label, token in others:
        if label == name:
            return f"{file}, line {number}: {name!r} is {token!r}, which is not a number"
    lines = {label: number for number, label, _ in others if label}
    hint = nearest(name, lines)
    line = next((f", on line {number}" for label, number in lines.items() if hint.endswith(f" {label!r}")), "")
    return f"{file} has no line with {name!r} and a number{hint}{line}"
