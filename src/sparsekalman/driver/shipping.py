"""Send a model to workers in other processes: pickled once, and delivered about once to each."""

import pickle
import tempfile
import threading
import uuid
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from sparsekalman.driver.attempts import Forward
from sparsekalman.errors import ForwardModelError

# A model of up to this many bytes simply rides with every run.
SMALL = 2**16
# Each thread of a worker has a copy of its own, since a model may keep buffers.
_opened = threading.local()


class Parcel:
    """A pickled model. `source` is its bytes, a file that holds them, or `None` for a Dask plugin named `key`."""

    def __init__(self, key: str, source: bytes | Path | None) -> None:
        self.key, self.source = key, source

    def open(self) -> Forward:
        if getattr(_opened, "key", None) != self.key:
            try:
                _opened.model = pickle.loads(self._content())
            except Exception as error:
                raise cannot_send(error) from error
            _opened.key = self.key
        model: Forward = _opened.model
        return model

    def _content(self) -> bytes:
        if self.source is None:
            from distributed import get_worker

            return bytes(get_worker().plugins[self.key].content)  # type: ignore[attr-defined]
        return self.source.read_bytes() if isinstance(self.source, Path) else self.source


@contextmanager
def shipped(forward: Forward, executor: Any) -> Iterator[Forward | Parcel]:
    """What each run takes along. Any other executor than these two gets the model itself, to send as it sees fit."""
    on_dask = hasattr(executor, "register_plugin")
    if not (on_dask or isinstance(executor, ProcessPoolExecutor)):
        yield forward
        return
    key, content = f"sparsekalman-{uuid.uuid4().hex}", _pickled(forward, on_dask)
    if len(content) <= SMALL:
        yield Parcel(key, content)
    elif on_dask:
        with _as_plugin(executor, key, content):
            yield Parcel(key, None)
    else:
        # A process pool's workers share this machine's files.
        with tempfile.TemporaryDirectory(prefix="sparsekalman-", ignore_cleanup_errors=True) as folder:
            Path(folder, "model").write_bytes(content)
            del content
            yield Parcel(key, Path(folder, "model"))


def cannot_send(cause: BaseException) -> ForwardModelError:
    return ForwardModelError(
        f"the model cannot be sent to the workers, since it does not pickle ({type(cause).__name__}: {cause}). "
        "Define it with `def` at the top level of a module that they can import, not as a lambda or a local "
        "function, and let it hold no open file or lock. Or use a ThreadPoolExecutor"
    )


def _pickled(forward: Forward, on_dask: bool) -> bytes:
    try:
        if on_dask:
            import cloudpickle

            return bytes(cloudpickle.dumps(forward))
        from multiprocessing.reduction import ForkingPickler

        return bytes(ForkingPickler.dumps(forward))
    except Exception as error:
        raise cannot_send(error) from error


@contextmanager
def _as_plugin(client: Any, key: str, pickled: bytes) -> Iterator[None]:
    """A plugin also reaches the workers that join or restart later, which scattered data would not."""
    from distributed import WorkerPlugin

    class Model(WorkerPlugin):
        content = pickled

    client.register_plugin(Model(), name=key)
    try:
        yield
    finally:
        # The cluster may be gone.
        with suppress(Exception):
            client.unregister_worker_plugin(key)
