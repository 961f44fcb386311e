"""Run a shell command so that neither it nor its children outlive their time, a Ctrl-C, or this process."""

import os
import signal
import subprocess
import threading
from collections import defaultdict
from contextlib import ExitStack, suppress
from pathlib import Path

# Waits for its input to close, which happens when this process ends, however it does.
WATCHDOG = 'read -r _; kill -9 "-$1"; sleep 1; rm -rf "$2"'
# By owner: what is running, and how often it has been cancelled.
_running: dict[str, set[subprocess.Popen[bytes]]] = defaultdict(set)
_cancellations: dict[str, int] = defaultdict(int)


def cancellations(owner: str) -> int:
    return _cancellations[owner]


def cancel(owner: str) -> None:
    _cancellations[owner] += 1
    for process in list(_running[owner]):
        _kill(process)


def run(command: str, folder: Path, timeout: float | None, owner: str, since: int) -> int | None:
    """The exit status, or `None` if time ran out. The streams go to files beside `folder`.

    `since` is the owner's count of cancellations when the run was decided on.
    """
    late = threading.Event()
    with ExitStack() as stack:
        stdout, stderr = (
            stack.enter_context((folder.parent / name).open("wb")) for name in ("stdout.txt", "stderr.txt")
        )
        streams = {"stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": stderr}
        process = subprocess.Popen(command, shell=True, cwd=folder, start_new_session=True, **streams)  # type: ignore[call-overload]
        watchdog = None
        try:
            _running[owner].add(process)
            watchdog = _watch(process, folder.parent)
            if timeout is not None:
                timer = threading.Timer(timeout, _end_late, (process, late))
                stack.callback(timer.cancel)
                timer.start()
            if cancellations(owner) == since:
                process.wait()
        finally:
            _kill(process)
            process.wait()
            _running[owner].discard(process)
            if watchdog is not None:
                watchdog.kill()
                watchdog.communicate()
    return None if late.is_set() else int(process.returncode)


def _watch(process: subprocess.Popen[bytes], folder: Path) -> subprocess.Popen[bytes] | None:
    if os.name != "posix":
        return None
    arguments = ["/bin/sh", "-c", WATCHDOG, "sh", str(process.pid), str(folder)]
    quiet = subprocess.DEVNULL
    return subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True)


def _end_late(process: subprocess.Popen[bytes], late: threading.Event) -> None:
    late.set()
    _kill(process)


def _kill(process: subprocess.Popen[bytes]) -> None:
    """Its whole process group; and with psutil, the descendants that have left that, as MPI's do."""
    if process.returncode is None:
        with suppress(ImportError):
            import psutil

            with suppress(psutil.Error):
                for child in psutil.Process(process.pid).children(recursive=True):
                    with suppress(psutil.Error):
                        child.kill()
    with suppress(OSError):
        if os.name == "posix":
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()
