"""The tables that compare methods, which the paper lacks."""

import numpy as np

from sparsekalman.paper import names
from sparsekalman.paper.labels import LABELS, experiment_title
from sparsekalman.paper.store import Row, Scores, Store
from sparsekalman.paper.tables.layout import Table, show, without_repeats

# For each column, its heading and format.
COLUMNS = {
    "error": ("error", ""),
    "worst_error": ("worst seed", ""),
    "over_oracle": ("× oracle", ""),
    "runs": ("model runs", ",.0f"),
    "right_support": ("right support", ".0%"),
    "right_largest": ("right largest", ".0%"),
    "terms": ("terms", ".3g"),
    "coverage": ("coverage", ".0%"),
    "width": ("width", ""),
    "over_lasso": ("× LASSO", ".3f"),
}
LEGEND = (
    "Error, model runs and width are medians over seeds. Right support is the share of seeds whose active set is "
    "the true one. Coverage is the share of true non-zero entries inside their 95% interval, pooled over seeds, "
    "and width is those intervals' mean width."
)


def linear(store: Store, sizes: dict[str, int]) -> Table:
    rows = []
    for experiment in names.LINEAR:
        title = experiment_title(experiment, sizes)
        methods = [*names.LINEAR_METHODS[:-2], *names.LEE] if experiment == "linear" else names.LINEAR_METHODS[:-2]
        for label, protocol, chosen in (
            (title, "stated", [*methods, *names.LINEAR_METHODS[-2:]]),
            (f"{title}, authors' data, stated", names.AUTHORS, list(names.ON_AUTHORS_DATA)),
            (f"{title}, authors' data, published", "replay", list(names.ON_AUTHORS_DATA)),
        ):
            rows += [_row(label, LABELS[method], store.scores(experiment, method, protocol)) for method in chosen]
    caption = (
        f"The linear experiment at the last outer iteration; the error is ‖u − u*‖. {LEGEND} "
        "Right largest asks only that the largest entries be the true ones. "
        "LASSO, IAS and VIAS are given the matrix, so they run no model. "
        "With the paper's settings, IAS runs to convergence, and VIAS for the iterations that the paper gives. "
        "The rows on the authors' data are one run each; "
        "those marked stated have the paper's settings, and those marked published the settings of their scripts."
    )
    return _table(caption, rows, ["error", "right_support", "right_largest", "terms", "coverage", "width", "runs"])


def cost(store: Store, sizes: dict[str, int]) -> Table:
    rows = []
    for experiment in names.EXPERIMENTS:
        entries = {LABELS[method]: store.scores(experiment, method) for method in names.COMPARED}
        if experiment == "darcy":
            entries["Adaptive, rounded outputs"] = store.scores(experiment, "adaptive", "rounded")
        for label, scores in entries.items():
            row = _row(experiment_title(experiment, sizes), label, scores)
            rows.append({**row, "over_oracle": row["error"] / entries["oracle"].median("identifiable_error")})
    caption = (
        "Error against model runs. The error is ‖u − u*‖, divided by √d for transport and Darcy. For Darcy, "
        f"aliased modes count as one in the error and the support. {LEGEND} "
        "The oracle is least squares on the true support."
    )
    return _table(caption, rows, ["error", "worst_error", "over_oracle", "runs", "right_support", "coverage", "width"])


def examples(store: Store) -> Table:
    rows = [{**_row("Lorenz-63", "Adaptive", store.scores("lorenz", "adaptive")), "over_lasso": np.nan}]
    reference = store.scores("diabetes", "lasso").at("test_error").mean()
    for method in ("adaptive", "lasso"):
        scores = store.scores("diabetes", method)
        error = scores.at("test_error").mean()
        row = {
            "experiment": "Diabetes",
            "method": LABELS[method],
            "error": error,
            "over_lasso": error / reference,
        }
        rows.append({**row, "terms": scores.median("terms"), "runs": scores.median("runs")})
    caption = (
        "Two examples. For Lorenz-63 the error is the median ‖u − u*‖ over seeds. For diabetes it is the held-out "
        "mean squared error, averaged over splits. Terms and model runs are medians."
    )
    return _table(caption, rows, ["error", "over_lasso", "terms", "right_support", "coverage", "runs"])


def _row(experiment: str, method: str, scores: Scores) -> Row:
    return {
        "experiment": experiment,
        "method": method,
        "error": scores.median("identifiable_error"),
        "worst_error": scores.at("identifiable_error").max(),
        "width": scores.median("support_width"),
        **{score: scores.median(score) for score in ("runs", "terms")},
        **{score: scores.at(score).mean() for score in ("right_support", "right_largest", "coverage")},
    }


def _table(caption: str, rows: list[Row], columns: list[str]) -> Table:
    values, shown = [], []
    for row in rows:
        keys = {"experiment": row["experiment"], "method": row["method"]}
        numbers = {column: row.get(column, np.nan) for column in columns}
        values.append(keys | numbers)
        shown.append(keys | {COLUMNS[column][0]: show(value, COLUMNS[column][1]) for column, value in numbers.items()})
    return Table(caption, values, without_repeats(shown, "experiment"))
