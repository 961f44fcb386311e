"""The drawing behind `Result.plot_*`. Matplotlib is loaded only when a plot is asked for."""

from typing import TYPE_CHECKING

import numpy as np

from sparsekalman.arrays import Array, Indices
from sparsekalman.problem.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, PALE_BLUE, GREY = "#0072B2", "#9ECAE6", "#555555"
MOST_NAMED_TICKS = 40


def estimate(
    ax: "Axes | None",
    mean: Array,
    interval: tuple[Array, Array],
    level: float,
    active: Indices,
    problem: Problem,
) -> "Axes":
    ax = _axes(ax)
    index = np.arange(mean.size)
    few = mean.size <= MOST_NAMED_TICKS
    ax.vlines(index, *interval, color=PALE_BLUE, linewidth=4 if few else 1, label=f"{100 * level:g}% interval")
    ax.plot(index, mean, ".", color=GREY, markersize=4 if few else 2, label="estimate")
    ax.plot(active, mean[active], "o", color=BLUE, markersize=4, label="active")
    _name_ticks(ax, problem.names)
    if problem.log.all() and mean.min() > 0:
        ax.set_yscale("log")
    return _label(ax, "parameter", "value")


def convergence(ax: "Axes | None", runs: Array, misfits: Array, expected: float) -> "Axes":
    ax = _axes(ax)
    ax.plot(runs, misfits, "o-", color=BLUE, markersize=4, label="estimate")
    ax.axhline(expected, color=GREY, linestyle="--", label="noise alone")
    ax.set_yscale("log")
    return _label(ax, "model runs", "misfit")


def fit(ax: "Axes | None", problem: Problem, prediction: Array, deviations: Array) -> "Axes":
    ax, data = _axes(ax), problem.data.ravel()
    _name_ticks(ax, problem.output_names)
    index = np.arange(data.size)
    ax.vlines(index, data - 2 * deviations, data + 2 * deviations, color="#BBBBBB", label="± 2 noise deviations")
    ax.plot(index, data, ".", color=GREY, markersize=4, label="data")
    ax.plot(index, prediction, color=BLUE, linewidth=1, label="model")
    return _label(ax, "observation", "value")


def _name_ticks(ax: "Axes", names: tuple[str, ...] | None) -> None:
    if names is not None and len(names) <= MOST_NAMED_TICKS:
        ax.set_xticks(range(len(names)), names, rotation=90, parse_math=False)
    else:
        ax.locator_params(axis="x", integer=True)


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib, which the `plot` extra installs") from error
    return pyplot.subplots(layout="constrained")[1]


def _label(ax: "Axes", x: str, y: str) -> "Axes":
    ax.set(xlabel=x, ylabel=y)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, columnspacing=1)
    return ax
