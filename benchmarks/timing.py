"""What the benchmarks share. Import it first: it holds BLAS to one thread."""

import os
import time
from statistics import median

for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[variable] = "1"


def side_by_side(*calls, repeats=7):
    """The median seconds of each call. They take turns, so that a noisy machine slows all alike."""
    times = [[] for _ in calls]
    for _ in range(repeats):
        for call, record in zip(calls, times, strict=True):
            start = time.perf_counter()
            call()
            record.append(time.perf_counter() - start)
    return [median(record) for record in times]


def print_table(header, rows):
    print(
        "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows]),
        end="\n\n",
    )
