"""`solve`: the loop over an `Inversion` for a model that Python can call."""

import sys
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from sparsekalman.driver.inversion import DEFAULT_HYPERPRIOR, Inversion, Seed
from sparsekalman.driver.runner import Forward, Runner, as_executor
from sparsekalman.methods.base import Method
from sparsekalman.problem.hyperpriors import Hyperprior
from sparsekalman.problem.problem import Problem
from sparsekalman.results.result import Result
from sparsekalman.storage import PathLike


def solve(
    forward: Forward,
    problem: Problem,
    *,
    method: Method | None = None,
    hyperprior: Hyperprior | None = DEFAULT_HYPERPRIOR,
    outer_iterations: int | None = None,
    tol: float | None = None,
    seed: Seed = None,
    initial_ensemble: ArrayLike | None = None,
    vectorized: bool = False,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Estimate the parameters of `forward`. `Inversion` describes the arguments that are not listed here.

    Args:
        forward: Maps (d,) to (k,). A run that raises or returns NaN is counted and worked around.
        vectorized: `forward` maps (n, d) to (n, k) instead.
        executor: A `concurrent.futures.Executor` or a Dask `Client` on which to run the model.
        checkpoint: A file that is written after every batch, and resumed from if it exists.
        progress: Whether to show a bar. By default only on a terminal and in Jupyter.
    """
    if not callable(forward):
        raise ValueError(f"forward must be a function, not {type(forward).__name__}")
    executor = as_executor(executor)
    inversion = Inversion(
        problem,
        method=method,
        hyperprior=hyperprior,
        outer_iterations=outer_iterations,
        tol=tol,
        seed=seed,
        initial_ensemble=initial_ensemble,
    )
    if checkpoint is not None:
        inversion = _resume(inversion, Path(checkpoint).expanduser())
    with _bar(inversion, progress) as bar:
        runner = Runner(forward, problem.data.size, vectorized, executor, bar.update)
        while not inversion.done:
            inversion._advance(*runner.run(inversion._request(), first=inversion.evaluations == 0))
            if checkpoint is not None:
                inversion.save(checkpoint)
            if inversion.history:
                misfit = inversion.history[-1].misfit
                bar.set_postfix(round=len(inversion.history) - 1, misfit=misfit, refresh=False)
        bar.total = inversion.evaluations
    inversion._warn()
    return inversion.result


def _resume(fresh: Inversion, path: Path) -> Inversion:
    if not path.exists():
        # Saving now finds an unwritable path before any model run is spent.
        fresh.save(path)
        return fresh
    stored = Inversion.load(path)
    if differences := fresh._differences(stored):
        raise ValueError(
            f"checkpoint {path} is from another problem or other settings: it differs in "
            f"{', '.join(differences)}. Give another path, or delete the file to start again"
        )
    return stored


def _bar(inversion: Inversion, progress: bool | None) -> Any:
    in_jupyter = "ipykernel" in sys.modules and type(sys.stderr).__module__.startswith("ipykernel")
    if progress is None:
        progress = in_jupyter or (sys.stderr is not None and sys.stderr.isatty())
    # The text bar also works in Jupyter, and needs no widgets.
    from tqdm import tqdm

    return tqdm(
        total=inversion._method._planned_runs(inversion._task),
        initial=inversion.evaluations,
        unit=" runs",
        disable=not progress,
        file=sys.stdout if in_jupyter else sys.stderr,
    )
