"""Let only one solve at a time write a file."""

import errno
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from sparsekalman.messages import worded

# The system's lock is a whole process's, so this one's threads are told apart here.
_held: set[tuple[int, Path]] = set()
_turn = threading.Lock()


def lock_path(path: Path) -> Path:
    return path.with_name(f".{path.name}.lock")


@contextmanager
def holding(path: Path) -> Iterator[None]:
    """The lock ends with the process, however that ends, and a forked worker does not inherit it."""
    key = os.getpid(), path
    busy = "another [solve|run] is writing to the checkpoint {path}. Wait for it, or give another [path|--out]"
    refusal = ValueError(worded(busy, path=path))
    with _turn:
        if key in _held:
            raise refusal
        _held.add(key)
    with ExitStack() as stack:
        stack.callback(_held.discard, key)
        # Where nothing can be written or locked, a finished checkpoint can still be read.
        with suppress(ImportError, OSError):
            if not _lock(lock_path(path), stack):
                raise refusal
        yield


def _lock(path: Path, stack: ExitStack) -> bool:
    import fcntl

    path.parent.mkdir(parents=True, exist_ok=True)
    while True:
        file = stack.enter_context(path.open("ab"))
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                return False
        # The last holder may have removed the file just after it was opened here.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                stack.callback(path.unlink, missing_ok=True)
                return True
