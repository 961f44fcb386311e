"""What the executors' tests send to other processes, which would be slow to import those tests."""

import os
import time

import numpy as np
from cases import linear
from threadpoolctl import threadpool_info


def fussy(u):
    if u[0] > 1:
        raise ValueError("out of range")
    return linear(u)


def crashing(u):
    os._exit(1)


class Awkward(Exception):
    def __init__(self, code, place):
        super().__init__(f"{code} at {place}")


def awkward(u):
    if u[0] > 1:
        raise Awkward(3, "the inlet") if u[1] > 0 else SystemExit(0)
    return linear(u)


class Heavy:
    """Leaves a mark each time that it is unpickled."""

    def __init__(self, marks):
        self.marks, self.table = marks, np.ones(2**21)

    def __setstate__(self, state):
        vars(self).update(state)
        with self.marks.open("a") as file:
            file.write(".")

    def __call__(self, u):
        return linear(u) * self.table[0]


def slow(u):
    time.sleep(0.05)
    return linear(u)


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}
