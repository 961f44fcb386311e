"""The drawing behind `Result.plot_*`. Matplotlib is loaded only when a plot is asked for."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.problem.problem import reduction
from sparsekalman.results.outcome import Outcome
from sparsekalman.results.summary import noise_deviations

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, PALE_BLUE, GREY, FAINT, ORANGE = "#0072B2", "#9ECAE6", "#555555", "#E8E8E8", "#D55E00"
# An alternative is drawn from this probability on.
LEAST_SHOWN = 0.05
MOST_NAMED_TICKS = 40


def estimate(ax: "Axes | None", result: Outcome, level: float) -> "Axes":
    ax, mean, problem = _axes(ax), result.mean, result.problem
    index, few = np.arange(mean.size), mean.size <= MOST_NAMED_TICKS
    interval, probed = np.array(result.interval(level)), ~np.isin(index, result.unprobed)
    width = 4 if few else 1
    ax.vlines(index[probed], *interval[:, probed], color=PALE_BLUE, linewidth=width, label=f"{100 * level:g}% interval")
    if not probed.all():
        ax.vlines(
            index[~probed], *interval[:, ~probed], color=FAINT, linewidth=width, zorder=0, label="not probed alone"
        )
    ax.plot(index, mean, ".", color=GREY, markersize=4 if few else 2, label="estimate")
    ax.plot(result.active, mean[result.active], "o", color=BLUE, markersize=4, label="active")
    others = [
        (other, one.mean[other])
        for one in result.alternatives or ()
        for other in np.setdiff1d(one.active, result.active)
        if one.probability >= LEAST_SHOWN
    ]
    _mark(ax, np.reshape(others, (-1, 2)).T, "D", "in an alternative")
    _mark(ax, np.array([result.at_bound, mean[result.at_bound]]), "s", "on its bound")
    _name_ticks(ax, problem.names)
    if problem.log.all() and mean.min() > 0:
        ax.set_yscale("log")
    return _label(ax, "parameter", "value")


def convergence(ax: "Axes | None", result: Outcome) -> "Axes":
    runs, misfits = np.array([(entry.evaluations, entry.misfit) for entry in result.history]).T
    expected = result.noise_scale**2 * reduction(result.problem)[1].data.size / 2
    ax = _axes(ax)
    ax.plot(runs, misfits, "o-", color=BLUE, markersize=4, label="estimate")
    ax.axhline(expected, color=GREY, linestyle="--", label="noise alone")
    ax.set_yscale("log")
    return _label(ax, "model runs", "misfit")


def fit(ax: "Axes | None", result: Outcome) -> "Axes":
    deviations = noise_deviations(result)
    ax, data, prediction = _axes(ax), result.problem.data.ravel(), result.prediction.ravel()
    _name_ticks(ax, result.problem.output_names)
    index = np.arange(data.size)
    ax.vlines(index, data - 2 * deviations, data + 2 * deviations, color="#BBBBBB", label="± 2 noise deviations")
    ax.plot(index, data, ".", color=GREY, markersize=4, label="data")
    ax.plot(index, prediction, color=BLUE, linewidth=1, label="model")
    _mark(ax, np.array([result.outliers, data[result.outliers]]), "o", "outlier")
    return _label(ax, "observation", "value")


def _mark(ax: "Axes", points: Array, marker: str, label: str) -> None:
    if points.size:
        ax.plot(*points, marker, color=ORANGE, fillstyle="none", markersize=7, label=label)


def _name_ticks(ax: "Axes", names: tuple[str, ...] | None) -> None:
    if names is not None and len(names) <= MOST_NAMED_TICKS:
        ax.set_xticks(range(len(names)), names, rotation=90, parse_math=False)
    else:
        ax.locator_params(axis="x", integer=True)


def detached_figure(names: tuple[str, ...] | None) -> "Figure":
    """A figure that pyplot knows nothing of, and that no window shows."""
    if names is not None and len(names) <= MOST_NAMED_TICKS:
        return _matplotlib("figure").Figure((7.5, 3.6), layout="constrained")
    # Finding a layout takes as long as drawing, and only names need it.
    figure = _matplotlib("figure").Figure((7.5, 3.2), layout="none")
    figure.subplots_adjust(0.13, 0.16, 0.98, 0.87)
    return figure


def _axes(ax: "Axes | None") -> "Axes":
    return _matplotlib("pyplot").subplots(layout="constrained")[1] if ax is None else ax


def _matplotlib(module: str) -> ModuleType:
    try:
        return import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError("plots need matplotlib, which the `plot` extra installs") from error


def _label(ax: "Axes", x: str, y: str) -> "Axes":
    ax.set(xlabel=x, ylabel=y)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, columnspacing=1)
    return ax
