"""Hold BLAS to one thread while a method works on a small problem.

The wheels of NumPy and SciPy each bring their own BLAS, whose idle threads spin for a while. Short calls that go
back and forth between the two then run several times slower than on one thread.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from threading import RLock

from threadpoolctl import ThreadpoolController

# With more arithmetic than this, about that of d = k = N = 900, a step is long enough to gain from threads.
LARGEST_SMALL_STEP = 2 * 10**9
# The limit is a whole process's, so its threads take turns. A forked child gets its own lock, not one that is held.
_TURNS: dict[int, RLock] = {}


@contextmanager
def blas_threads_for(dim: int, observations: int, runs: int) -> Iterator[None]:
    if (dim * observations + runs * (dim + observations)) * min(dim, observations) > LARGEST_SMALL_STEP:
        yield
        return
    with _TURNS.setdefault(os.getpid(), RLock()):
        threaded = any(library.num_threads != 1 for library in _libraries().lib_controllers)
        with _libraries().limit(limits=1) if threaded else nullcontext():
            yield


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
