"""What a solve asks of the user's process, and leaves behind in it."""

import platform
import subprocess
import sys
from pathlib import Path

import pytest
from cases import base_problem

import sparsekalman as sk
from sparsekalman.driver import memory


def in_a_new_process(program):
    program = f"from cases import *\n{program}"
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("progress", [False, True])
def test_the_start_method_can_still_be_set(progress):
    in_a_new_process(
        f"import multiprocessing as m; run(sk.Adaptive(), progress={progress}); m.set_start_method('spawn')"
    )


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the threshold is glibc's")
def test_freed_memory_still_goes_back_to_the_system():
    in_a_new_process("""
import psutil
run(sk.Adaptive())
before = psutil.Process().memory_info().rss
blocks = [np.ones(2**20) for _ in range(20)]
del blocks[:-1]
assert psutil.Process().memory_info().rss < before + 2**25
""")


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_address_space_that_is_in_use_is_not_counted_on():
    in_a_new_process("""
import psutil, pytest, resource
ballast = np.empty(2**27)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**28, resource.RLIM_INFINITY))
run(sk.Adaptive())
with pytest.raises(MemoryError, match="would need"):
    sk.Inversion(base_problem(), method=sk.IEKF(100_000))
""")


@pytest.mark.parametrize(
    ("line", "folder", "files"),
    [
        ("0::/job/step", "job", {"memory.max": 2**30, "memory.current": 2**30, "memory.stat": f"file {2**28}"}),
        ("4:memory:/job/step", "memory/job", {"memory.limit_in_bytes": 2**30, "memory.usage_in_bytes": 3 * 2**28}),
    ],
)
def test_the_limit_of_an_enclosing_cgroup_counts(tmp_path, monkeypatch, line, folder, files):
    (tmp_path / "cgroup").write_text(f"{line}\n")
    (tmp_path / folder / "step").mkdir(parents=True)
    (tmp_path / folder / "step/memory.max").write_text("max\n")
    for name, content in files.items():
        (tmp_path / folder / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "PROCESS", tmp_path)
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    with pytest.raises(MemoryError, match=r"can have 0\.25 GiB"):
        sk.Inversion(base_problem(), method=sk.IEKF(100_000))
