"""Eight workers against one, with a model that sleeps for 50 ms."""

from timing import print_table, side_by_side  # isort: skip

import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

import sparsekalman as sk


def solve(method, dim, workers):
    matrix = np.random.default_rng(0).standard_normal((40, dim))

    def model(u):
        time.sleep(0.05)
        return matrix @ u

    problem = sk.Problem(matrix[:, :2].sum(axis=1), 1e-4, 1.0, dim=dim)
    with ThreadPoolExecutor(workers) as pool:
        sk.solve(
            model,
            problem,
            method=method,
            outer_iterations=None if method is None else 0,
            executor=pool,
            seed=0,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sk.InversionWarning)
    rows = []
    for name, method, dim in (
        ("IEKFSL(40, 5)", sk.IEKFSL(40, 5), 12),
        ("Adaptive", None, 12),
        ("Adaptive", None, 300),
    ):
        one, eight = side_by_side(partial(solve, method, dim, 1), partial(solve, method, dim, 8), repeats=1)
        rows.append([name, dim, f"{one / eight:.1f}"])
    print_table(["method", "d", "times as fast with 8 workers"], rows)
