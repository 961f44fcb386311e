"""Figure 1."""

import numpy as np

from sparsekalman.paper.figures.style import COLOURS, Drawing, canvas
from sparsekalman.paper.store import Store


def draw(store: Store, path: str) -> Drawing:
    traced = store.arrays(path)
    x, y, objective = traced["x"], traced["y"], traced["objective"]
    long, short = traced["step_sizes"]
    titles = [
        f"{name}\n{steps}"
        for name in ("Gauss–Newton", "IEKF-SL")
        for steps in (f"steps of α = {long}", f"limit (α = {short})")
    ]
    figure = canvas(2.9)
    axes = figure.subplots(1, 4, sharex=True, sharey=True)
    for index, (ax, points, title) in enumerate(zip(axes, traced["paths"], titles, strict=True)):
        ax.contour(x, y, objective, objective.min() + np.geomspace(1, 600, 8), colors="0.8", linewidths=0.6)
        centre = points.mean(axis=1)
        colour, label = ("black", "iterate") if index < 2 else (COLOURS["iekf_sl"], "ensemble mean")
        if index >= 2:
            ax.plot(points[..., 0], points[..., 1], color=colour, linewidth=0.4, alpha=0.4)[0].set_label("members")
        ax.plot(*centre.T, color=colour, marker="" if index % 2 else "o", linewidth=1.6, label=label)
        ax.plot(*centre[0], "s", color="black", fillstyle="none", markersize=6, label="start")
        ax.plot(x.flat[objective.argmin()], y.flat[objective.argmin()], "k*", markersize=8, label="minimum")
        ax.set(title=title, xlabel="$u_1$", xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    axes[0].set_ylabel("$u_2$")
    return Drawing.with_legend(figure, 5)
