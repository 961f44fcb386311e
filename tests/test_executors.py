import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from cases import DATA, assert_identical, base_problem, linear, run
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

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
