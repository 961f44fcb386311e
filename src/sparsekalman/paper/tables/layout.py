"""Write a table as CSV for programs, and as Markdown and LaTeX for the eye."""

import math
import re
from dataclasses import dataclass

from sparsekalman.paper.store import Row, Rows, Text

_LATEX = {
    "%": r"\%",
    "&": r"\&",
    "_": r"\_",
    "–": "--",
    "−": "$-$",
    "×": r"$\times$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "<": "$<$",
    ">": "$>$",
    "→": r"$\to$",
    "√d": r"$\sqrt{d}$",
    "‖u − u*‖": r"$\|u - u^*\|$",
    "ℓ0.5": r"$\ell_{0.5}$",
    "ℓ0.7": r"$\ell_{0.7}$",
    "ℓ1": r"$\ell_1$",
    "ℓp": r"$\ell_p$",
    "§": r"\S",
}
_SYMBOLS = re.compile("|".join(map(re.escape, sorted(_LATEX, key=len, reverse=True))))
# A LaTeX column with a longer cell than this wraps.
LONGEST_CELL = 40


@dataclass(frozen=True)
class Table:
    """`values` are unrounded. `shown` is the same for a reader, keyed by heading."""

    caption: str
    values: list[Row]
    shown: list[dict[str, str]]

    def save(self, path: str) -> None:
        if path.endswith(".csv"):
            Rows(self.values).save(path)
        else:
            Text(f"{self.caption}\n\n{markdown(self.shown)}" if path.endswith(".md") else self._latex()).save(path)

    def _latex(self) -> str:
        headings = list(self.shown[0])
        wraps = [max(len(row[heading]) for row in self.shown) > LONGEST_CELL for heading in headings]
        columns = "".join(r"p{0.4\linewidth}" if wrap else "l" for wrap in wraps)
        header, *body = (
            " & ".join(map(_escape, row)) + r" \\" for row in [headings, *(row.values() for row in self.shown)]
        )
        lines = [
            r"% Needs \usepackage{booktabs,graphicx}.",
            r"\begin{table}",
            r"\centering\footnotesize",
            rf"\caption{{{_escape(self.caption)}}}",
            r"\smallskip",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        ]
        lines += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header, r"\midrule", *body, r"\bottomrule"]
        return "\n".join([*lines, r"\end{tabular}}", r"\end{table}", ""])


def markdown(rows: list[dict[str, str]]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(list(row.values()) for row in rows)]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def show(value: float, form: str = "") -> str:
    """By default to three significant digits, with no exponent."""
    if not math.isfinite(value):
        return "–"
    decimals = max(0, 2 - math.floor(math.log10(abs(float(f"{value:.3g}"))))) if value else 0
    return format(value, form or f",.{decimals}f")


def without_repeats(rows: list[dict[str, str]], heading: str) -> list[dict[str, str]]:
    """Blank a cell that repeats the one above it."""
    above = [None, *(row[heading] for row in rows)]
    return [{**row, heading: ""} if row[heading] == last else row for row, last in zip(rows, above, strict=False)]


def _escape(text: str) -> str:
    return _SYMBOLS.sub(lambda match: _LATEX[match[0]], text)
