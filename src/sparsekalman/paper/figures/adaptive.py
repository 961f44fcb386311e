"""Figures 8 and 9, which are this project's own."""

import numpy as np

from sparsekalman.models.lorenz import TERMS
from sparsekalman.paper import names
from sparsekalman.paper.figures.style import COLOURS, TRUTH, Drawing, canvas, line
from sparsekalman.paper.labels import experiment_title
from sparsekalman.paper.store import Store

ERROR_LABELS = {"transport": r"$\|u - u^*\| / \sqrt{d}$", "darcy": "identifiable error"}


def cost(store: Store, sizes: dict[str, int]) -> Drawing:
    figure = canvas(4.8)
    for ax, experiment in zip(figure.subplots(2, 2).flat, names.EXPERIMENTS, strict=True):
        for method in names.SPARSE:
            scores = store.scores(experiment, method)
            rounds = range(int(scores.median("round")) + 1)
            ax.loglog(
                *([scores.median(score, index) for index in rounds] for score in ("runs", "identifiable_error")),
                **line(method),
            )
        adaptive = store.scores(experiment, "adaptive")
        points, colour = [adaptive.at("runs"), adaptive.at("identifiable_error")], COLOURS["adaptive"]
        ax.plot(*points, ".", color=colour, alpha=0.5, label="Adaptive, each seed")
        ax.plot(*np.median(points, axis=1), "*", color=colour, markersize=11, label="Adaptive, median")
        ax.axhline(
            store.scores(experiment, "oracle").median("identifiable_error"),
            linestyle="--",
            linewidth=0.9,
            **line("oracle"),
        )
        ax.set(
            title=experiment_title(experiment, sizes),
            xlabel="model runs",
            ylabel=ERROR_LABELS.get(experiment, r"$\|u - u^*\|$"),
        )
        ax.set_xlim(left=min(100, 0.8 * adaptive.at("runs").min()))
    figure.suptitle("Median error against model runs; each marker on a line is one outer iteration")
    return Drawing.with_legend(figure, 4)


def examples(store: Store, seed: int) -> Drawing:
    figure = canvas(3.3)
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    run, colour = store.run("lorenz", "stated", "adaptive", seed), COLOURS["adaptive"]
    index = np.arange(len(TERMS))
    left.vlines(index, *run["intervals"][-1], color=colour, alpha=0.4, linewidth=3, label="95% interval")
    left.plot(run["means"][-1], "o", color=colour, markersize=2.5, label="Adaptive")
    left.plot(store.data("lorenz", seed)["truth"], **TRUTH)
    left.set_xticks(index, TERMS, rotation=90)
    left.set_yscale("symlog", linthresh=1)
    left.set(title="Lorenz-63", xlabel="term", ylabel="coefficient (linear within ±1)", ylim=(-25, 60))
    for method in ("lasso", "adaptive"):
        scores = store.scores("diabetes", method)
        right.plot(
            scores.at("terms"),
            scores.at("test_error"),
            **{**line(method), "marker": "s" if method == "lasso" else "o"},
            linestyle="",
        )
    right.set(
        title="Diabetes, one point a split",
        xlabel="terms",
        ylabel="held-out mean squared error",
        xlim=(0, None),
    )
    return Drawing.with_legend(figure, 4)
