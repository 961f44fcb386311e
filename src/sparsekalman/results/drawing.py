"""What the plots share. Matplotlib is loaded only when a plot is asked for."""

from functools import cache
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from sparsekalman.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, PALE_BLUE, GREY, FAINT, ORANGE = "#0072B2", "#9ECAE6", "#555555", "#E8E8E8", "#D55E00"
MOST_NAMED_TICKS, LONGEST_LABEL = 40, 24


def matplotlib(module: str) -> ModuleType:
    try:
        return import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError("plots need matplotlib, which the `plot` extra installs") from error


def axes(ax: "Axes | None") -> "Axes":
    return matplotlib("pyplot").subplots(layout="constrained")[1] if ax is None else ax


def mark(ax: "Axes", points: Array, marker: str, label: str) -> None:
    if points.size:
        ax.plot(*points, marker, color=ORANGE, fillstyle="none", markersize=7, label=label)


def finish(ax: "Axes", x: str, y: str) -> "Axes":
    ax.set(xlabel=x, ylabel=y)
    style: dict[str, Any] = {"ncols": 3, "frameon": False, "columnspacing": 1, "fontsize": "small"}
    for text in ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), **style).get_texts():
        # A name with two dollar signs is no formula.
        text.set_parse_math(False)
    return ax


def name_ticks(ax: "Axes", names: tuple[str, ...] | None) -> None:
    if names is not None and len(names) <= MOST_NAMED_TICKS:
        labels = [drawable(name, number) for number, name in enumerate(names, start=1)]
        ax.set_xticks(
            range(len(names)), labels, rotation=90, parse_math=False, size="small" if len(names) < 25 else "xx-small"
        )
    else:
        ax.locator_params(axis="x", integer=True)


def drawable(name: str, number: int) -> str:
    """A long name loses its middle. One with letters that the fonts lack gives way to its number, counted from 1."""
    manager = matplotlib("font_manager")
    families = import_module("matplotlib").rcParams["font.family"]
    fonts = [manager.findfont(manager.FontProperties(family=[family])) for family in families]
    if not all(any(ord(letter) in _letters(font) for font in fonts) for letter in name):
        return f"no. {number}"
    half = LONGEST_LABEL // 2
    return name if len(name) <= LONGEST_LABEL else f"{name[: half - 1]}…{name[-half:]}"


@cache
def _letters(font: str) -> frozenset[int]:
    return frozenset(matplotlib("font_manager").get_font(font).get_charmap())
