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

from sparsekalman.driver import locks
from sparsekalman.driver.solving import solve
from sparsekalman.errors import InversionWarning
from sparsekalman.external.study import exports, outbox
from sparsekalman.external.study.checking import remarks
from sparsekalman.external.study.outbox import CHECKPOINT, REPORT
from sparsekalman.external.study.resuming import resume_or_clear
from sparsekalman.external.study.study import Study, read_study
from sparsekalman.messages import in_a_study
from sparsekalman.problem.problem import Problem, replaced
from sparsekalman.results import report
from sparsekalman.results.result import Result

CONNECT_SECONDS = 10


def run(path: Path, out: Path, jobs: int, scheduler: str | None, accept_changes: bool) -> None:
    study = read_study(path, out)
    outbox.require_ours(out)
    for remark in remarks(study):
        print(f"note: {remark}", flush=True)
    # The report's plots load while the program runs.
    (loading := threading.Thread(target=_load_plotting)).start()
    with outbox.locked(out):
        with locks.holding((out / CHECKPOINT).resolve()):
            resume_or_clear(study, out, accept_changes)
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
