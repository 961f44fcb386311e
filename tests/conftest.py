import gc
import os
import sys

# Set before NumPy loads. On problems this small, BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# The tests start hundreds of interpreters. Each would compile the source anew, or go through a version manager's shim.
os.environ["PYTHONDONTWRITEBYTECODE"] = ""
os.environ["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])  # noqa: PTH120

import pytest
from cases import METHODS
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    # The garbage collector would walk all the libraries' objects again and again.
    gc.freeze()


@pytest.fixture
def unrendered(request, monkeypatch):
    """A report's plots are made but not turned into pixels, which takes most of its time, unless marked `rendered`."""
    if not request.node.get_closest_marker("rendered"):
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]
