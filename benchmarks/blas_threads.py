"""A 30-step solve with a BLAS thread on every core, with and without the library's limit on small steps."""

from timing import print_table, side_by_side  # isort: skip

import os
import warnings
from functools import partial
from unittest.mock import patch

import numpy as np
from steps import ours
from threadpoolctl import threadpool_limits

import sparsekalman as sk

if __name__ == "__main__":
    warnings.simplefilter("ignore", sk.InversionWarning)
    rng, rows = np.random.default_rng(1), []
    for d, k, n in ((60, 441, 100), (300, 100, 300), (400, 210, 400)):
        limited = partial(ours, sk.IEKFSL, rng.standard_normal((k, d)), rng.standard_normal(k), n)
        unlimited = patch("sparsekalman.driver.threads.LARGEST_SMALL_STEP", 0)(lambda solve=limited: solve())
        with threadpool_limits(os.cpu_count(), "blas"):
            slow, quick = side_by_side(unlimited, limited, repeats=3)
        rows.append([(d, k, n), f"{slow / quick:.1f}"])
    print_table(["(d, k, N)", "times as fast with the limit"], rows)
