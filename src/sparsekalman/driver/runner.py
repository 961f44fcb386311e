"""Run a model on a batch of inputs, here or on an executor, and keep each failure as data."""

from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.driver.screening import Told, as_output, as_told
from sparsekalman.errors import ForwardModelError

Forward = Callable[[Any], Any]
# A vectorized batch is cut into at most this many pieces for an executor.
PIECES = 32
# If a vectorized first batch raises, and so do this many of its rows alone, the model has a bug.
ROWS_TO_CONFIRM_A_BUG = 5


@dataclass(frozen=True)
class Runner:
    forward: Forward
    output_size: int
    vectorized: bool
    executor: Any
    on_runs: Callable[[int], object]

    def run(self, points: Array, first: bool) -> tuple[Told, int]:
        """The outputs at `points`, and the number of runs that had to be repeated."""
        if not self.vectorized:
            return self._run_singly(points), 0
        every_row = np.arange(len(points))
        pieces = [every_row] if self.executor is None else np.array_split(every_row, min(PIECES, len(points)))
        parts = []
        causes: dict[int, BaseException] = {}
        suspects: list[int] = []
        for rows, outcome in zip(pieces, self._outcomes([points[rows] for rows in pieces]), strict=True):
            if isinstance(outcome, Exception):
                causes.update(dict.fromkeys(rows.tolist(), outcome))
                suspects += rows.tolist() if rows.size > 1 else []
                parts.append(np.full((rows.size, self.output_size), np.nan))
            else:
                told = as_told("forward's output", outcome, (rows.size, self.output_size))
                parts.append(told.outputs)
                causes.update({int(rows[row]): cause for row, cause in told.causes.items()})
            self.on_runs(rows.size)
        outputs = parts[0] if len(parts) == 1 else np.vstack(parts)
        # One bad row takes its whole piece down, so those rows run again alone.
        repeats = 0
        for some in filter(None, (suspects[:ROWS_TO_CONFIRM_A_BUG], suspects[ROWS_TO_CONFIRM_A_BUG:])):
            if repeats and first and len(causes) == len(points):
                break
            told = self._run_singly(points[some])
            outputs[some] = told.outputs
            for position, row in enumerate(some):
                del causes[row]
                if position in told.causes:
                    causes[row] = told.causes[position]
            repeats += len(some)
        return Told(outputs, causes), repeats

    def _run_singly(self, points: Array) -> Told:
        outputs = np.full((len(points), self.output_size), np.nan)
        causes: dict[int, BaseException] = {}
        inputs = [(point[None] if self.vectorized else point).copy() for point in points]
        for row, outcome in enumerate(self._outcomes(inputs)):
            if isinstance(outcome, Exception):
                causes[row] = outcome
            else:
                outputs[row] = as_output("forward's output", outcome, self.output_size)
            self.on_runs(1)
        return Told(outputs, causes)

    def _outcomes(self, inputs: list[Array]) -> Iterator[Any]:
        """The model's output at each input, or the exception that it raised."""
        if self.executor is None:
            yield from (_attempt(partial(self.forward, value)) for value in inputs)
            return
        futures = []
        try:
            for value in inputs:
                futures.append(self.executor.submit(self.forward, value))
            yield from (_attempt(future.result) for future in futures)
        except BrokenExecutor as error:
            raise ForwardModelError(
                "a worker died and broke the executor. Start a new one and resume from the checkpoint; "
                "run a model that can crash its process as an external program, or on Dask"
            ) from error
        finally:
            for future in futures:
                future.cancel()


def as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):
        # Dask would otherwise reuse the result of an equal input, failures included.
        return executor.get_executor(pure=False)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise ValueError(f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}")
    return executor


def _attempt(call: Callable[[], Any]) -> Any:
    try:
        return call()
    except BrokenExecutor:
        raise
    except Exception as error:
        return error
