"""`run`: solve a study or go on with it, and write its results."""

import gc
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sparsekalman.driver import checkpoints, locks
from sparsekalman.driver.inversion import Inversion
from sparsekalman.driver.solving import solve
from sparsekalman.errors import InversionWarning, some_of
from sparsekalman.external import exports, failures, outbox
from sparsekalman.external.checking import remarks
from sparsekalman.external.outbox import CHECKPOINT, FAILED_RUNS, REPORT
from sparsekalman.external.study import Study, read_study
from sparsekalman.messages import in_a_study
from sparsekalman.problem.problem import Problem, replaced
from sparsekalman.results import report
from sparsekalman.results.result import Result

CONNECT_SECONDS = 10
# What a checkpoint's differences are called in a study.
PARTS = {
    **dict.fromkeys(("problem.data", "problem.noise_cov", "problem.output_names"), "observations"),
    **{f"problem.{name}": "observations" for name in ("series", "times", "kinds")},
    **{
        f"problem.{name}": "parameters"
        for name in ("prior_cov", "prior_mean", "dim", "bounds", "names", "log", "inactive_sd")
    },
    **{name: name for name in ("command", "templates", "output")},
    "hyperprior": "sparse parameters or p",
}


def run(path: Path, out: Path, jobs: int, scheduler: str | None, accept_changes: bool) -> None:
    study = read_study(path, out)
    outbox.require_ours(out)
    for remark in remarks(study):
        print(f"note: {remark}", flush=True)
    # The report's plots load while the program runs.
    (loading := threading.Thread(target=_load_plotting)).start()
    with outbox.locked(out):
        with locks.holding((out / CHECKPOINT).resolve()):
            _resume_or_clear(study, out, accept_changes)
        outbox.replace_results(out, {})
        with _executor(jobs, scheduler) as executor, warnings.catch_warnings():
            # They are printed with the result.
            warnings.simplefilter("ignore", InversionWarning)
            result = solve(
                study.program, study.problem, executor=executor, checkpoint=out / CHECKPOINT, **study.options
            )
        result = replace(result, problem=_with_shares(study, result), warnings=tuple(map(in_a_study, result.warnings)))
        loading.join()
        # A closed pipe must not cost the files.
        try:
            outbox.replace_results(out, {**exports.tables(result), REPORT: report.page(result, study.name).encode()})
        finally:
            print(f"{result}\n\n{result.summary()}")
    print(f"\nThe results are in {out}. Open {out / REPORT} in a browser.")


def _with_shares(study: Study, result: Result) -> Problem:
    """A missing observation's relative noise is a share of its prediction."""
    observations = study.observations
    if np.isnan(observations.shares).all():
        return study.problem
    deviations = np.where(
        np.isnan(observations.shares), observations.deviations, observations.shares * result.prediction
    )
    return replaced(study.problem, noise_cov=deviations**2)


def _load_plotting() -> None:
    report.load_plotting()
    # Collecting the loaded libraries' objects would only delay the runs and the report.
    gc.freeze()


def _resume_or_clear(study: Study, out: Path, accept_changes: bool) -> None:
    """Go on if any run is kept and the study is the same. With none, clear up, so that nothing old passes for new."""
    checkpoint = out / CHECKPOINT
    if not (checkpoint.exists() and Inversion.load(checkpoint).evaluations):
        checkpoint.unlink(missing_ok=True)
        failures.clear(out / FAILED_RUNS)
        return
    refusal = f"the study has changed since the runs in {out} were made: "
    advice = f". Undo that, give another --out, or delete {checkpoint} to start again"
    anyway = ". If the outputs stay the same, --accept-changes goes on anyway"
    fresh = Inversion(study.problem, **study.options)._engine
    try:
        engine, files = checkpoints.resume(fresh, checkpoint, study.program, lenient=accept_changes)
    except checkpoints.Mismatch as error:
        parts = ", ".join(dict.fromkeys(PARTS.get(name, "solver settings") for name in error.differences))
        raise ValueError(f"{refusal}its {parts}{advice}{anyway * (parts == 'templates')}") from None
    if files and not accept_changes:
        raise ValueError(f"{refusal}{some_of(files)} in {study.program.folder}{advice}{anyway}")
    if files:
        checkpoints.save(engine, checkpoint)
        print(f"note: the kept runs were made before the change to {some_of(files)}")
    print(f"Going on from the {engine.evaluations:,} model runs in {checkpoint}.", flush=True)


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
