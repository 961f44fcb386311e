"""Check what the model returned: its shape, and which runs failed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsekalman.arrays import Array, as_floats, row_norms
from sparsekalman.errors import ForwardModelError
from sparsekalman.methods.task import Batch
from sparsekalman.problem.problem import Problem

# A residual this many times the typical one is a sentinel or a blow-up, and would swamp a covariance.
ABSURD = 1e6
# This many times the data's size cannot pass for typical, even if a whole batch is that far off.
LARGEST_TYPICAL = 1e10


@dataclass(frozen=True)
class Ledger:
    """Counts of the runs so far. `typical` is the largest size that ordinary residuals have had."""

    evaluations: int = 0
    failures: int = 0
    typical: float = 0.0


@dataclass(frozen=True)
class Told:
    """One batch's outputs (n, k), and the exception of each run that raised."""

    outputs: Array
    causes: dict[int, BaseException]


def as_output(name: str, value: Any, size: int) -> Array:
    """One run's output (k,). `None` or a lone NaN stands for a run that failed."""
    output = np.array(np.nan) if value is None else as_floats(name, value)
    if output.ndim == 0 and not np.isfinite(output):
        return np.full(size, output)
    if output.size != size or np.squeeze(output).ndim > 1:
        raise ValueError(f"{name} has shape {output.shape}, but data has shape {(size,)}")
    return output.ravel()


def as_told(name: str, outputs: Any, shape: tuple[int, int]) -> Told:
    causes: dict[int, BaseException] = {}
    if isinstance(outputs, Sequence):
        causes = {row: entry for row, entry in enumerate(outputs) if isinstance(entry, BaseException)}
        rows = [None if row in causes else entry for row, entry in enumerate(outputs)]
        if len(rows) == shape[0] and any(row is None or np.isscalar(row) for row in rows):
            outputs = [as_output(f"{name}[{n}]", row, shape[1]) for n, row in enumerate(rows)]
    array = as_floats(name, outputs)
    if array.shape != shape and array.shape not in ((*shape, 1), tuple(n for n in shape if n > 1)):
        hint = "; it looks transposed" if array.shape == shape[::-1] else ""
        raise ValueError(f"{name} has shape {array.shape}, but must have shape {shape}, one row a run{hint}")
    return Told(array.reshape(shape), causes)


def screen(problem: Problem, told: Told, ledger: Ledger) -> tuple[Batch, Ledger]:
    with np.errstate(over="ignore", invalid="ignore"):
        residuals = problem._noise.whiten(told.outputs - problem.data, overwrite=True)
        sizes = row_norms(residuals)
    floor = max(np.linalg.norm(problem._white_data), np.sqrt(problem.data.size))
    ok = sizes < ABSURD * (ledger.typical or LARGEST_TYPICAL * floor)
    typical = ledger.typical
    if ok.any():
        # The lower quartile stays ordinary even when most runs are not.
        typical = float(max(typical, floor, np.sort(sizes[ok])[ok.sum() // 4]))
        ok &= sizes < ABSURD * typical
    failed = np.flatnonzero(~ok)
    residuals[failed] = np.nan
    ledger = Ledger(ledger.evaluations + ok.size, ledger.failures + failed.size, typical)
    return Batch(residuals, ok, ledger.evaluations), ledger


def failure(points: Array, told: Told, batch: Batch, consequence: str) -> ForwardModelError:
    """The error for a batch that cannot be used, chained to the first exception in it."""
    row = min(told.causes, default=int(np.argmin(batch.ok)))
    cause = told.causes.get(row)
    output = told.outputs[row]
    if cause is not None:
        reason = f"raised {type(cause).__name__}: {cause}"
    elif np.isnan(output).any():
        reason = "returned NaN or None"
    else:
        reason = f"returned {output[np.abs(output).argmax()]:g}, which is absurdly far from the data"
    point = np.array2string(points[row], threshold=30, separator=", ", max_line_width=10_000)
    error = ForwardModelError(
        f"{np.sum(~batch.ok)} of {batch.ok.size} model runs in this batch failed, {consequence}. "
        f"At u = {point} the model {reason}. If it fails only in places, set bounds or narrow prior_cov"
    )
    error.failed_input = points[row].copy()
    error.__cause__ = cause
    return error
