"""A result as one HTML page that needs nothing else."""

import base64
import io
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

from sparsekalman.errors import listed
from sparsekalman.problem.problem import output_name, parameter_name
from sparsekalman.results import plots, summary
from sparsekalman.results.outcome import Outcome

MOST_ROWS, MOST_ALTERNATIVES = 200, 10
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 54rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2rem }
.answer { font-size: 1.2rem } .aside { color: #555 }
.warning { border-left: 4px solid #D55E00; background: #FDF3EC; padding: 0.5rem 0.8rem; white-space: pre-wrap }
table { border-collapse: collapse } img { max-width: 100% }
th, td { padding: 0.25rem 0.8rem 0.25rem 0; text-align: left; border-bottom: 1px solid #ddd; overflow-wrap: normal }
td { font-variant-numeric: tabular-nums }
"""


def page(result: Outcome) -> str:
    parts = [
        _tag("h1", "sparsekalman report"),
        _tag("p", _answer(result), "answer"),
        _tag("p", _method(result), "aside"),
        _tag("h2", "Warnings"),
        *(_tag("p", f"{message[0].upper()}{message[1:]}.", "warning") for message in result.warnings),
        *[_tag("p", "None.")] * (not result.warnings),
        *(_tag("p", f"In a failed run the model {reason}", "aside") for reason in dict.fromkeys(result.first_failures)),
        *_parameters(result),
        *_alternatives(result),
        *_figure("The estimate", lambda ax: plots.estimate(ax, result, 0.95), result.problem.names),
        *_figure("The fit", lambda ax: plots.fit(ax, result), result.problem.output_names),
        *_outliers(result),
        *_figure("Convergence", lambda ax: plots.convergence(ax, result)),
    ]
    head = [
        '<!doctype html>\n<html lang="en">',
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>sparsekalman report</title>\n<style>{STYLE}</style>",
    ]
    return "\n".join([*head, *parts, "</html>\n"])


def load_plotting() -> None:
    """Most of a first plot's time goes to loading code and fonts, which can be done while waiting for a model."""
    list(_figure("", lambda ax: (ax.semilogy([1, 1e3], "o-", label="a"), ax.legend())))


def _answer(result: Outcome) -> str:
    problem, count = result.problem, result.active.size
    values = listed(result.active, lambda index: f"{parameter_name(problem, index)} = {result.mean[index]:.4g}")
    if count == 0:
        text = f"The data move none of the {problem.dim:,} parameters from its prior mean."
    else:
        text = f"{count:,} of the {problem.dim:,} parameters {'is' if count == 1 else 'are'} active: {values}."
    if result.alternatives and result.alternatives[0].probability < 0.5:
        text += " Other explanations fit about as well."
    return text + " Read the warnings before you rely on this." * bool(result.warnings)


def _method(result: Outcome) -> str:
    text = f"{result.method} made {result.evaluations:,} model runs, of which {result.failures:,} failed. "
    text += f"It stopped with “{result.stop_reason}”."
    if result.noise_scale != 1:
        text += f" The noise was estimated at {result.noise_scale:.3g} times its stated deviation."
    return text


def _parameters(result: Outcome) -> Iterable[str]:
    (lower, upper), said = result.interval(), summary.notes(result)
    shown = [index for index, note in said.items() if note not in (summary.UNPROBED, "fixed")][:MOST_ROWS]
    yield _tag("h2", "Active parameters, and others of note")
    rows = [
        (
            parameter_name(result.problem, index),
            f"{result.mean[index]:.5g}",
            f"{lower[index]:.5g} to {upper[index]:.5g}",
            "–" if result.inclusion is None else f"{result.inclusion[index]:.0%}",
            said[index],
        )
        for index in shown
    ]
    yield _table(("parameter", "estimate", "95% interval", "probability", "note"), rows) if rows else _tag("p", "None.")
    if rest := result.problem.dim - len(shown):
        unprobed = f" {result.unprobed.size:,} of them were not probed alone, and keep their prior interval."
        yield _tag("p", f"The other {rest:,} are in the plot below." + unprobed * bool(result.unprobed.size), "aside")


def _alternatives(result: Outcome) -> Iterable[str]:
    yield _tag("h2", "Alternatives")
    if result.alternatives is None:
        yield _tag("p", "This method or prior does not compare explanations.")
        return
    rows = [
        (f"{one.probability:.1%}", summary.difference(result, one), _values(result, one.active, one.mean))
        for one in result.alternatives[:MOST_ALTERNATIVES]
    ]
    yield _table(("probability", "explanation", "values"), rows)


def _values(result: Outcome, active: Any, mean: Any) -> str:
    """Those that the estimate lacks come first."""
    ordered = np.r_[np.setdiff1d(active, result.active), np.intersect1d(active, result.active)]
    return (
        listed(ordered, lambda index: f"{parameter_name(result.problem, index)} = {mean[index]:.4g}") or "none active"
    )


def _outliers(result: Outcome) -> Iterable[str]:
    if result.outliers.size:
        yield _tag("p", f"Outliers: {listed(result.outliers, lambda index: output_name(result.problem, index))}.")


def _figure(title: str, plot: Callable[..., Any], names: tuple[str, ...] | None = None) -> Iterable[str]:
    figure, image = plots.detached_figure(names), io.BytesIO()
    plot(ax=figure.subplots())
    figure.savefig(image, format="png", dpi=130, pil_kwargs={"compress_level": 3})
    yield _tag("h2", title)
    yield f'<img alt="{escape(title)}" src="data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}">'


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = ["".join(_tag("th", cell) for cell in header), *("".join(_tag("td", cell) for cell in row) for row in rows)]
    return (
        '<div style="overflow-x: auto"><table>\n' + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table></div>"
    )


def _tag(name: str, text: str, style: str = "") -> str:
    """All text reaches the page through here."""
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{escape(text)}</{name}>"
