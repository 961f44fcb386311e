import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
from cases import DATA, assert_identical, base_problem, linear, run
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import sparsekalman as sk


def fussy(u):
    if u[0] > 1:
        raise ValueError("out of range")
    return linear(u)


def crashing(u):
    os._exit(1)


def processes():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        options = {
            "n_workers": 2,
            "threads_per_worker": 1,
            "host": "127.0.0.1",
            "dashboard_address": "127.0.0.1:0",
        }
        with LocalCluster(**options) as cluster, Client(cluster) as client:
            yield client
    else:
        with ThreadPoolExecutor(4) if request.param == "threads" else processes() as pool:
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
    with processes() as pool, pytest.raises(sk.ForwardModelError, match=r"(?i)pickle|local object"):
        sk.solve(lambda u: DATA, base_problem(), executor=pool)


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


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
from test_executors import blas_threads, sk
before = blas_threads()
with ThreadPoolExecutor(4) as pool:
    list(pool.map(lambda _: run(sk.IEKFSL(30, 10), vectorized=True), range(8)))
assert blas_threads() == before
"""
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parent, env=environment, check=True)
