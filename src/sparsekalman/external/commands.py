"""What `check` and `run` do."""

import gc
import shutil
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from sparsekalman.archive import claim
from sparsekalman.driver.checkpoints import Mismatch
from sparsekalman.driver.inversion import Inversion
from sparsekalman.driver.solving import solve
from sparsekalman.errors import InversionWarning
from sparsekalman.external.exports import FILES, write_tables
from sparsekalman.external.study import Study, read_study
from sparsekalman.problem.problem import reduction
from sparsekalman.results import report
from sparsekalman.results.summary import noise_deviations_of

CHECKPOINT, REPORT, FAILED_RUNS, LOCK = "checkpoint.npz", "report.html", "failed", ".lock"
CONNECT_SECONDS = 10
# What a checkpoint's differences are called in a study.
PARTS = {
    **dict.fromkeys(("problem.data", "problem.noise_cov", "problem.output_names"), "observations"),
    **{f"problem.{name}": "parameters" for name in ("prior_cov", "prior_mean", "dim", "bounds", "names", "log")},
    **{name: name for name in ("command", "templates", "output")},
    "hyperprior": "sparse parameters or p",
}


def check(path: Path) -> None:
    study = read_study(path)
    problem, start = study.problem, time.monotonic()
    outputs = study.program(reduction(problem)[0].centre)
    seconds, width = time.monotonic() - start, max(map(len, ("observation", *study.program.output_names)))
    print(f"{'observation':<{width}} {'value':>13} {'sd':>13} {'model':>13} {'gap / sd':>13}")
    for name, value, deviation, output in zip(
        study.program.output_names, problem.data, noise_deviations_of(problem), outputs, strict=True
    ):
        cells = (
            "missing" if np.isnan(x) else f"{x:.6g}" for x in (value, deviation, output, (value - output) / deviation)
        )
        print(f"{name:<{width}}", *(f"{cell:>13}" for cell in cells))
    print(f"\n{path} is in order: {problem}. One run, at the parameters' values, took {seconds:.2g} s.")


def run(path: Path, out: Path, jobs: int, scheduler: str | None) -> None:
    study = read_study(path, out / FAILED_RUNS)
    _require_apart(study, out)
    out.mkdir(parents=True, exist_ok=True)
    # The report's plots load while the program runs.
    (loading := threading.Thread(target=_load_plotting)).start()
    with (out / LOCK).open("wb") as lock:
        if not claim(lock):
            raise ValueError(f"another run is writing to {out}. Wait for it, or give another --out")
        _prepare(out)
        try:
            with _executor(jobs, scheduler) as executor, warnings.catch_warnings():
                # They are printed with the result.
                warnings.simplefilter("ignore", InversionWarning)
                result = solve(
                    study.program, study.problem, executor=executor, checkpoint=out / CHECKPOINT, **study.options
                )
        except Mismatch as error:
            changed = ", ".join(dict.fromkeys(PARTS.get(name, "solver settings") for name in error.differences))
            raise ValueError(
                f"the study has changed since the runs in {out} were made: its {changed}. "
                f"Undo that, give another --out, or delete {out / CHECKPOINT} to start again"
            ) from None
        print(result, result.summary(), sep="\n\n")
        write_tables(result, out)
        loading.join()
        result.report(out / REPORT)
    print(f"\nThe results are in {out}. Open {out / REPORT} in a browser.")


def _load_plotting() -> None:
    report.load_plotting()
    # Collecting the loaded libraries' objects would only delay the runs and the report.
    gc.freeze()


def _require_apart(study: Study, out: Path) -> None:
    if out.resolve().is_relative_to(study.program.folder):
        raise ValueError(f"{out} lies within the model's folder, which every run copies. Give another --out")
    for file in study.files:
        if file.resolve() in [(out / name).resolve() for name in FILES]:
            raise ValueError(f"the results would overwrite {file}. Give another --out")


def _prepare(out: Path) -> None:
    """Resume if any run is kept. Otherwise clear up, so that nothing old passes for new."""
    if (out / CHECKPOINT).exists() and (runs := Inversion.load(out / CHECKPOINT).evaluations):
        print(f"Going on from the {runs:,} model runs in {out / CHECKPOINT}.", flush=True)
        return
    (out / CHECKPOINT).unlink(missing_ok=True)
    for kept in (out / FAILED_RUNS).glob("[1-9]/stderr.txt"):
        shutil.rmtree(kept.parent, ignore_errors=True)


@contextmanager
def _executor(jobs: int, scheduler: str | None) -> Iterator[Any]:
    if scheduler is not None:
        from distributed import Client

        with Client(scheduler, timeout=CONNECT_SECONDS) as client:
            yield client
    elif jobs > 1:
        with ThreadPoolExecutor(jobs) as pool:
            yield pool
    else:
        yield None
