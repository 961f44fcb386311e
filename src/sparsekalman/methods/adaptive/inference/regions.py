"""The patches that a posterior is sure of."""

from collections.abc import Iterator

import numpy as np

from sparsekalman.arrays import Array, Indices, Mask
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.inference.intervals import Summary
from sparsekalman.methods.adaptive.inference.linear import Mode
from sparsekalman.methods.adaptive.numerics import TINY
from sparsekalman.problem.positions import Places


def clearly_moved(mode: Mode, draws: Array) -> Mask:
    """(n, d) the places that have changed in these draws of x, be they members of a term or only beside one.

    A patch's unevenness can take up a part of an object that lies outside its shape. A smooth background moves every
    place, and is no such change.
    """
    placed = mode.frame.supports.places.parameters
    has_moved = np.zeros(draws.shape, dtype=bool)
    if not mode.hyper.spike.range:
        has_moved[:, placed] = np.abs(draws[:, placed]) > tuning.CLEARLY_MOVED * np.sqrt(mode.slab)
    return has_moved


def regions(places: Places, summary: Summary) -> Iterator[tuple[Indices, float]]:
    """Each one's parameters, likeliest first, and the probability that one of them is active. The largest comes first.

    A region is a connected set of places that are likely active, and have moved the same way in the draws.
    """
    is_active = summary.active[:, places.parameters]
    inclusion = is_active.mean(axis=0)
    draws = summary.draws[:, places.parameters]
    means = draws.mean(axis=0)
    # On a line, a finding's total should hold its doubtful ends too.
    is_likely = inclusion > (tuning.POSSIBLY if places.axes == 1 else 1 / 2)
    if places.axes > 1:
        is_likely &= ~_is_faint(places, is_likely, means)
    found = [cells for sign in (1, -1) for cells in places.connected(is_likely & (sign * means > 0))]
    for cells in sorted(found, key=lambda cells: -abs(means[cells].sum())):
        probability = float(is_active[:, cells].any(axis=1).mean())
        has_one_sign = np.mean(draws[:, cells].sum(axis=1) * means[cells[0]] < 0) < 1 - tuning.SURE
        if probability > tuning.SURE and has_one_sign and cells.size > 1 and inclusion[cells].max() > 1 / 2:
            yield places.parameters[cells[np.argsort(-inclusion[cells], kind="stable")]], probability


def _is_faint(places: Places, is_likely: Mask, means: Array) -> Mask:
    """Terms can overlap and cancel, so a place must have moved by a fair share of the level of those around it."""
    sizes, is_faint = np.abs(means), np.zeros(means.size, dtype=bool)
    for cells in places.connected(is_likely):
        # The mean that weights each place by its own change heeds neither a faint fringe nor one wild place.
        level = np.sum(sizes[cells] ** 2) / (np.sum(sizes[cells]) + TINY)
        is_faint[cells] = sizes[cells] < tuning.FAINT * level
    return is_faint
