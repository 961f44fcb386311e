"""The estimate, and the way to it."""

from typing import TYPE_CHECKING

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.problem.problem import reduction
from sparsekalman.results import drawing
from sparsekalman.results.drawing import BLUE, FAINT, GREY, MOST_NAMED_TICKS, PALE_BLUE
from sparsekalman.results.outcome import Outcome
from sparsekalman.results.summary import discovered

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An alternative is drawn from this probability on.
LEAST_SHOWN = 0.05
# Parameters whose sizes differ by more than this factor do not share an axis of values.
UNLIKE = 10


def estimate(ax: "Axes | None", result: Outcome, level: float) -> "Axes":
    ax, problem = drawing.axes(ax), result.problem
    coordinates, plain = reduction(problem)
    sizes = np.diff(coordinates.to_user(plain.prior_mean + np.outer([0, 1], plain.prior.deviations)), axis=0)[0]
    sizes = (sizes + np.abs(coordinates.centre))[coordinates.free]
    logarithmic = problem.log.all() and result.mean.min() > 0
    relative = sizes.max() > UNLIKE * sizes.min()

    def shown(values: Array) -> Array:
        if not relative:
            return values
        changes = np.zeros(values.shape)
        changes[..., coordinates.free] = (coordinates.to_solver(values) - plain.prior_mean) / plain.prior.deviations
        return changes

    mean, interval = shown(result.mean), shown(np.array(result.interval(level)))
    index, few, active = np.arange(mean.size), mean.size <= MOST_NAMED_TICKS, discovered(result)
    probed, width = ~np.isin(index, result.unprobed), 4 if few else 1
    ax.vlines(index[probed], *interval[:, probed], color=PALE_BLUE, linewidth=width, label=f"{100 * level:g}% interval")
    if not probed.all():
        ax.vlines(
            index[~probed], *interval[:, ~probed], color=FAINT, linewidth=width, zorder=0, label="not probed alone"
        )
    ax.plot(index, mean, ".", color=GREY, markersize=6 if few else 2, label="estimate")
    if active.size:
        ax.plot(active, mean[active], "o", color=BLUE, markersize=4, label="active")
    ax.hlines(
        shown(coordinates.centre), index - 0.4, index + 0.4, color="black", linewidth=0.8, zorder=1, label="prior value"
    )
    others = [
        (other, shown(one.mean)[other])
        for one in result.alternatives or ()
        for other in np.setdiff1d(one.active, result.active)
        if one.probability >= LEAST_SHOWN
    ]
    drawing.mark(ax, np.reshape(others, (-1, 2)).T, "D", "in an alternative")
    drawing.mark(ax, np.array([result.at_bound, mean[result.at_bound]]), "s", "on its bound")
    drawing.name_ticks(ax, problem.names)
    if logarithmic and not relative:
        ax.set_yscale("log")
    return drawing.finish(ax, "parameter", "change, in prior standard deviations" if relative else "value")


def convergence(ax: "Axes | None", result: Outcome) -> "Axes":
    ax = drawing.axes(ax)
    runs, misfits = np.array([(entry.evaluations, entry.misfit) for entry in result.history]).T
    # The last runs check the estimate and do not move it.
    ends = np.r_[runs, result.evaluations], np.r_[misfits, misfits[-1]]
    ax.plot(*ends, "o-", color=BLUE, markersize=4, drawstyle="steps-post", label="estimate")
    expected = result.noise_scale**2 * reduction(result.problem)[1].data.size / 2
    ax.axhline(expected, color=GREY, linestyle="--", label="noise alone")
    ax.set_yscale("log")
    return drawing.finish(ax, "model runs", "misfit")
