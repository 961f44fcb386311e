"""Run a shell command so that neither it nor its children outlive their time, a Ctrl-C, or this process."""

import os
import subprocess
import sys
import threading
from collections import defaultdict
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from sparsekalman.external.program import reaping

STREAMS = ("stdout.txt", "stderr.txt")
# Waits for its input to close, which happens when this process ends, however it does.
WATCHDOG = 'read -r _; exec "$@"'
# Holds the command back until its watchdog is there.
GATE = 'read -r _ && exec /bin/sh -c "$1" </dev/null'


class _Job:
    def __init__(self, process: subprocess.Popen[bytes]) -> None:
        self.process, self.late = process, False
        self._turn, self._ended = threading.Lock(), False

    def end(self, late: bool = False) -> None:
        """Only once, since a second signal would cut a wrapper's clearing up short."""
        with self._turn:
            if not self._ended:
                self._ended, self.late = True, late
                try:
                    reaping.end(self.process.pid)
                finally:
                    self.process.kill()


# By owner: what is running, and how often it has been cancelled.
_running: dict[str, set[_Job]] = defaultdict(set)
_cancellations: dict[str, int] = defaultdict(int)


def cancellations(owner: str) -> int:
    return _cancellations[owner]


def cancel(owner: str) -> None:
    _cancellations[owner] += 1
    # They share one grace.
    endings = [threading.Thread(target=job.end) for job in list(_running[owner])]
    for ending in endings:
        ending.start()
    for ending in endings:
        ending.join()


def run(command: str, folder: Path, timeout: float | None, owner: str, since: int) -> int | None:
    """The exit status, or `None` if time ran out. The streams go to files beside `folder`.

    `since` is the owner's count of cancellations when the run was decided on.
    """
    with ExitStack() as stack:
        stdout, stderr = (stack.enter_context((folder.parent / name).open("wb")) for name in STREAMS)
        job = _Job(_start(command, stack, cwd=folder, stdout=stdout, stderr=stderr, start_new_session=True))
        stack.callback(job.process.wait)
        stack.callback(job.end)
        _running[owner].add(job)
        stack.callback(_running[owner].discard, job)
        if timeout is not None:
            timer = threading.Timer(timeout, job.end, (True,))
            stack.callback(timer.cancel)
            timer.start()
        if cancellations(owner) == since:
            job.process.wait()
    return None if job.late else job.process.returncode


def _start(command: str, stack: ExitStack, **options: Any) -> subprocess.Popen[bytes]:
    if os.name != "posix":
        return subprocess.Popen(command, shell=True, stdin=subprocess.DEVNULL, **options)
    process = subprocess.Popen(["/bin/sh", "-c", GATE, "sh", command], stdin=subprocess.PIPE, bufsize=0, **options)
    assert process.stdin is not None
    with process.stdin:
        reaper = [sys.executable, "-I", reaping.__file__, str(process.pid), str(options["cwd"].parent)]
        quiet = subprocess.DEVNULL
        watchdog = subprocess.Popen(
            ["/bin/sh", "-c", WATCHDOG, "sh", *reaper],
            stdin=subprocess.PIPE,
            stdout=quiet,
            stderr=quiet,
            start_new_session=True,
        )
        stack.callback(watchdog.communicate)
        stack.callback(watchdog.kill)
        with suppress(BrokenPipeError):
            process.stdin.write(b"\n")
    return process
