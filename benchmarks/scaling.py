"""Time and peak memory over a tenfold range of k and of d, with N = 40. Each case has its own process."""

from timing import print_table, side_by_side  # isort: skip

import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import sparsekalman as sk


def measure(method, d, k):
    warnings.simplefilter("ignore", sk.InversionWarning)
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((d, k))
    problem = sk.Problem(matrix[:2].sum(axis=0) + 0.1 * rng.standard_normal(k), 0.01, 1.0, dim=d)
    options = {} if isinstance(method, sk.Adaptive) else {"outer_iterations": 1}
    (seconds,) = side_by_side(
        lambda: sk.solve(lambda u: u @ matrix, problem, method=method, vectorized=True, seed=0, **options),
        repeats=1,
    )
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10)


def main():
    rows = []
    many_data, many_parameters = ((20, 20_000), (20, 200_000)), ((10_000, 50), (100_000, 50))
    cases = [
        (kind(40, 5), sizes) for kind in (sk.IEKF, sk.IEKFSL, sk.EKI, sk.TEKI) for sizes in (many_data, many_parameters)
    ]
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for method, sizes in [*cases, (sk.Adaptive(), many_data)]:
            small, large = (pool.submit(measure, method, *size).result() for size in sizes)
            growth = (f"{after / before:.1f}" for before, after in zip(small, large, strict=True))
            rows.append([type(method).__name__, sizes[1], f"{large[0]:.1f}", f"{large[1]:.0f}", *growth])
    print_table(["method", "(d, k)", "seconds", "peak MiB", "growth of time", "growth of memory"], rows)


if __name__ == "__main__":
    main()
