"""Refuse a request that cannot fit in memory, and prepare the allocator for one that can."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from sparsekalman.errors import TooLargeError

CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Assumed where the system does not tell.
UNKNOWN_LIMIT = 2**40


def require_memory(floats: int, request: str) -> None:
    needed, limit = 8 * floats, _limit()
    if needed > limit:
        raise TooLargeError(
            f"{request} would need about {needed / 2**30:,.1f} GiB of memory, but this process can have "
            f"{limit / 2**30:,.1f} GiB. Use an ensemble method with a smaller ensemble_size, or fewer data"
        )


def reuse_freed_memory() -> None:
    """Spare each step the page faults of its temporaries, which can take a fifth of its time.

    glibc gives free memory back to the system once there is twice as much as the largest block yet freed,
    counting blocks of up to 32 MiB. So free one such block. It is never touched, and costs nothing.
    """
    np.empty(30 * 2**20, dtype=np.uint8)


def _limit() -> int:
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min((limit for limit in limits if limit > 0), default=UNKNOWN_LIMIT)
