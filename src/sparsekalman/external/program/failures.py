"""What is kept and said of a run that failed, and whether the machine was at fault."""

import errno
import json
import os
import shutil
import tempfile
from contextlib import suppress
from itertools import count
from pathlib import Path

from sparsekalman.driver.outputs import STDERR_CHARACTERS
from sparsekalman.external.program.processes import STREAMS
from sparsekalman.external.tables.text import decode
from sparsekalman.storage import FORMAT_VERSION

FAILURES_KEPT = 3
# Lists what a kept run held, so that it can be cleared away unless someone has worked in it.
RECEIPT = ".kept.json"
NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


def require_room(scratch: Path, failed: bool) -> None:
    """On a full disk a program fails through no fault of its own, or leaves an output that is cut short."""
    with tempfile.TemporaryFile(dir=scratch, buffering=0) as probe:
        probe.write(bytes(4096))
    for number in NO_ROOM if failed else ():
        if any(os.strerror(number) in _end_of(scratch / name) for name in STREAMS):
            raise OSError(number, os.strerror(number))


def explained(fault: str, scratch: Path, store: Path) -> str:
    kept = None
    with suppress(OSError):
        kept = _keep(scratch, store)
    text = fault + (f". This run is kept in {kept}" if kept else f". The first failed runs are kept in {store}")
    ends = ((Path(name).stem, _end_of(scratch / name)) for name in STREAMS)
    return text + "".join(f". Its {stream} ended with: {end}" for stream, end in ends if end)


def clear(store: Path) -> None:
    """Remove the kept runs. One that has been changed becomes the user's."""
    for receipt in store.glob(f"*/{RECEIPT}"):
        untouched = receipt.read_text(encoding="utf-8") == _receipt(receipt.parent)
        receipt.unlink()
        if untouched and not receipt.parent.is_symlink():
            shutil.rmtree(receipt.parent, ignore_errors=True)


def _keep(scratch: Path, store: Path) -> Path | None:
    def is_full() -> bool:
        return len(list(store.glob(f"[0-9]*/{RECEIPT}"))) >= FAILURES_KEPT

    if is_full():
        return None
    store.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", dir=store) as waiting:
        copy = Path(shutil.copytree(scratch, Path(waiting, "run"), symlinks=True))
        (copy / RECEIPT).write_text(_receipt(copy), encoding="utf-8")
        for kept in (store / str(number) for number in count(1)):
            # Renaming claims the number, whichever process or thread does so.
            if not os.path.lexists(kept):
                if is_full():
                    return None
                try:
                    return copy.rename(kept)
                except OSError:
                    if not kept.exists():
                        raise
    return None


def _receipt(folder: Path) -> str:
    found = {path: path.lstat() for path in sorted(folder.rglob("*")) if path != folder / RECEIPT and not path.is_dir()}
    files = {path.relative_to(folder).as_posix(): [one.st_size, one.st_mtime_ns] for path, one in found.items()}
    return json.dumps({"format": "sparsekalman.failure", "version": FORMAT_VERSION, "files": files})


def _end_of(path: Path) -> str:
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - STDERR_CHARACTERS))
        return decode(file.read()).strip()
