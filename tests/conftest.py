import gc
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

# Set before NumPy loads. On problems this small, BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# The tests start hundreds of interpreters. Each would compile the source anew, or go through a version manager's shim.
os.environ["PYTHONDONTWRITEBYTECODE"] = ""
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
# Dask's workers then load its libraries once for all.
os.environ["DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"] = "forkserver"

import pytest
from cases import METHODS
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # One worker then starts forking.py's server.
    for item in items:
        if "forking" in item.fixturenames and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group("workflow"))


def pytest_collection_finish():
    # The garbage collector would walk all the libraries' objects again and again.
    gc.freeze()


@pytest.fixture
def unrendered(request, monkeypatch):
    """A report's plots are made but not turned into pixels, which takes most of its time, unless marked `rendered`."""
    if not request.node.get_closest_marker("rendered"):
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture(scope="session")
def forking():
    """The path of forking.py's stand-in for the interpreter. Only Linux can fork safely with these libraries loaded."""
    if sys.platform != "linux":
        yield sys.executable
        return
    # pytest's own folders have names too long for a socket.
    with tempfile.TemporaryDirectory() as folder:
        server, python = [str(Path(__file__).with_name("forking.py")), f"{folder}/socket"], Path(folder, "python")
        python.write_text(f'#!/bin/sh\nexec {shlex.join([sys.executable, "-I", "-S", *server])} "$0" "$@"\n')
        python.chmod(0o755)
        with subprocess.Popen([sys.executable, *server], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            assert process.stdout.readline() == b"ready\n"
            yield str(python)


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]
