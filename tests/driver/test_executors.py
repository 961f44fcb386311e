import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from cases import DATA, Counted, assert_identical, base_problem, linear, reference, run
from dask import config
from distributed import Client, LocalCluster
from driver.sent import Heavy, awkward, blas_threads, crashing, fussy, slow
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import sparsekalman as sk

# The executors are slow to start, so one worker runs these tests.
pytestmark = pytest.mark.xdist_group("executors")


def processes():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


@contextmanager
def dask(**options):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        **options,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    with {"threads": lambda: ThreadPoolExecutor(4), "processes": processes, "dask": dask}[request.param]() as pool:
        yield pool


@pytest.mark.filterwarnings("ignore:the fit is far worse")
def test_an_executor_gives_the_serial_result(method, executor):
    if not isinstance(method, sk.Adaptive):
        method = type(method)(20, 2)
    assert_identical(*(run(method, fussy, outer_iterations=1, executor=pool) for pool in (executor, None)))
    whole, pieces = (run(method, outer_iterations=1, vectorized=True, executor=pool) for pool in (None, executor))
    assert_allclose(pieces.mean, whole.mean, atol=1e-6)


def test_runs_overlap():
    barrier = threading.Barrier(4, timeout=10)

    def model(u):
        if not met:
            met.append(barrier.wait())
        return linear(u)

    met = []
    with ThreadPoolExecutor(4) as pool:
        assert run(sk.Adaptive(), model, executor=pool).failures == 0
    assert sorted(met) == [0, 1, 2, 3]


def test_a_dead_worker_is_explained():
    with processes() as pool, pytest.raises(sk.ForwardModelError, match="worker died"):
        sk.solve(crashing, base_problem(), executor=pool)


def test_a_model_that_cannot_be_sent_is_explained():
    with processes() as pool, pytest.raises(sk.ForwardModelError, match=r"cannot be sent.*top level of a module"):
        sk.solve(lambda u: DATA, base_problem(), executor=pool)


SHORT = {"method": sk.IEKFSL(20, 2), "outer_iterations": 1}


@pytest.mark.filterwarnings("ignore:the fit is far worse")
def test_an_exit_or_an_exception_that_cannot_be_unpickled_is_a_failed_run(executor):
    result = run(forward=awkward, executor=executor, **SHORT)
    assert_identical(result, run(forward=fussy, **SHORT))
    assert result.first_failures == run(forward=awkward, **SHORT).first_failures != ()


def test_a_large_model_is_sent_once_to_each_worker(executor, tmp_path):
    marks = tmp_path / "marks"
    marks.touch()
    assert_identical(run(sk.Adaptive(), Heavy(marks), executor=executor), reference(sk.Adaptive()))
    assert marks.stat().st_size <= 2


def test_a_model_may_reuse_its_output_on_a_pool():
    buffer = np.zeros(40)
    with ThreadPoolExecutor(1) as pool:
        result = run(sk.Adaptive(), lambda u: np.add(linear(u), 0, out=buffer), executor=pool)
    assert_identical(result, reference(sk.Adaptive()))


@pytest.mark.parametrize("fault", ["shutdown", "restart", "close"])
@pytest.mark.filterwarnings("ignore:the fit is far worse")
def test_an_executor_that_stops_is_not_blamed_on_the_model(fault, tmp_path):
    path, options = tmp_path / "run.npz", {"method": sk.IEKFSL(200, 1), "outer_iterations": 0}
    with ThreadPoolExecutor(2) if fault == "shutdown" else dask() as pool:

        def stop_after_some_runs():
            while not (journal := tmp_path / "run.npz.journal").exists() or journal.stat().st_size < 2000:
                time.sleep(0.01)
            pool.shutdown(wait=False, cancel_futures=True) if fault == "shutdown" else getattr(pool, fault)()

        stopper = threading.Thread(target=stop_after_some_runs)
        stopper.start()
        with pytest.raises(sk.ForwardModelError, match="no fault of the model"):
            run(forward=slow, executor=pool, checkpoint=path, **options)
        stopper.join()
    model = Counted()
    resumed = run(forward=model, checkpoint=path, **options)
    assert_identical(resumed, run(**options))
    assert len(model.inputs) <= resumed.evaluations - 4


@pytest.mark.filterwarnings("ignore:the fit is far worse")
def test_an_input_that_kills_its_dask_worker_fails_alone():
    members = np.random.default_rng(0).standard_normal((8, 12))
    options = {"method": sk.IEKFSL(8, 1, find_ignored=False), "hyperprior": None, "initial_ensemble": members}

    def model(u):
        return os._exit(1) if u[0] == members[2, 0] else linear(u)

    with config.set({"distributed.scheduler.allowed-failures": 0}), dask(n_workers=1) as client:
        result = run(forward=model, executor=client, **options)
    assert_identical(result, run(forward=lambda u: None if u[0] == members[2, 0] else linear(u), **options))
    assert result.first_failures == ("killed its worker",)


@pytest.mark.parametrize("handler", [lambda number, frame: sys.exit(1), lambda *_: sys.exit(1)])
def test_an_exit_from_a_signal_handler_stops_the_solve(handler):
    model, before = Counted(lambda u: signal.raise_signal(signal.SIGUSR1)), signal.signal(signal.SIGUSR1, handler)
    try:
        with pytest.raises(SystemExit):
            sk.solve(model, base_problem())
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert len(model.inputs) == 1


def test_small_steps_take_one_blas_thread_and_give_the_model_its_threads_back():
    in_steps, in_model = set(), set()

    class Watched(sk.IEKFSL):
        def _shift(self, step):
            in_steps.update(blas_threads())
            return super()._shift(step)

    def model(u):
        in_model.update(blas_threads())
        return linear(u)

    with threadpool_limits(2, "blas"):
        run(Watched(30, 10), model, hyperprior=None, vectorized=True)
    assert (in_steps, in_model) == ({1}, {2})


def test_inversions_on_several_threads_leave_the_blas_limit_as_it_was():
    script = """
from concurrent.futures import ThreadPoolExecutor
from cases import run
from driver.sent import blas_threads
import sparsekalman as sk
before = blas_threads()
with ThreadPoolExecutor(4) as pool:
    list(pool.map(lambda _: run(sk.IEKFSL(30, 10), vectorized=True), range(8)))
assert blas_threads() == before
"""
    # Without the timeout, idle threads would spin for most of this test.
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2", "OPENBLAS_THREAD_TIMEOUT": "4"}
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1], env=environment, check=True)
