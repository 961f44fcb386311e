"""Write a result as tables that a spreadsheet opens safely."""

import csv
import io
import math
from collections.abc import Iterable, Sequence

import numpy as np

from sparsekalman.problem.problem import output_name, parameter_name
from sparsekalman.results.result import Result
from sparsekalman.results.summary import noise_deviations, notes


def tables(result: Result) -> dict[str, bytes]:
    problem, said = result.problem, notes(result)
    names = [parameter_name(problem, index) for index in range(problem.dim)]
    inclusion = np.full(problem.dim, np.nan) if result.inclusion is None else result.inclusion
    remarks = (said.get(index, "") for index in range(problem.dim))
    rows = zip(names, result.mean, *result.interval(), inclusion, remarks, strict=True)

    data, prediction, deviations = problem.data.ravel(), result.prediction.ravel(), noise_deviations(result)
    kinds = np.where(np.isnan(data), "missing", np.where(np.isin(np.arange(data.size), result.outliers), "outlier", ""))
    labels = (output_name(problem, index) for index in range(data.size))
    fit = zip(labels, data, deviations, prediction, (data - prediction) / deviations, kinds, strict=True)

    explanations = [
        (rank, one.probability, *entry)
        for rank, one in enumerate(result.alternatives or (), start=1)
        for entry in [(names[index], one.mean[index]) for index in one.active] or [("", "")]
    ]
    return {
        "parameters.csv": _csv(("name", "estimate", "lower", "upper", "inclusion", "note"), rows),
        "fit.csv": _csv(("name", "observed", "sd", "predicted", "residual", "note"), fit),
        "alternatives.csv": _csv(("rank", "probability", "name", "estimate"), explanations),
    }


def _csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([header, *([_cell(value) for value in row] for row in rows)])
    # Without the mark, Excel reads UTF-8 as a code page.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _cell(value: object) -> object:
    if isinstance(value, float):
        return "" if math.isnan(value) else float(value)
    # A spreadsheet would run such a name as a formula.
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
