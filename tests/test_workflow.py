"""The real workflow, on the quick config, in a copy of the project."""

import json
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from sparsekalman.paper.names import SPARSE
from sparsekalman.paper.store import read_rows

pytestmark = pytest.mark.workflow
PROJECT = Path(__file__).parents[1]


def snakemake(folder, *arguments):
    command = [sys.executable, "-m", "snakemake", "--configfile", "config/quick.yaml", "--cores", "all", *arguments]
    environment = {**os.environ, "PYTHONPATH": str(folder / "src")}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-5000:]
    return done.stdout + done.stderr


def planned_runs(folder, *arguments):
    """The (experiment, method) of each solver job that a build would start."""
    plan = snakemake(folder, "--dry-run", *arguments)
    return set(re.findall(r"output: \S+/results/runs/(\w+)/\w+/([\w.]+)/", plan)), plan


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    for name in ("src", "config", "notebooks", "profiles", "data"):
        shutil.copytree(PROJECT / name, folder / name, ignore=shutil.ignore_patterns("generated", "__pycache__"))
    for name in ("Snakefile", "README.md"):
        shutil.copy(PROJECT / name, folder)
    snakemake(folder)
    return folder


@pytest.fixture
def edit(built):
    originals = {}

    def append(name):
        path = built / "src/sparsekalman" / name
        originals[path] = path.read_bytes(), path.stat()
        path.write_bytes(path.read_bytes() + b"# edited\n")

    yield append
    for path, (content, stat) in originals.items():
        path.write_bytes(content)
        os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))


def test_the_quick_config_builds_everything_into_its_own_folder(built):
    suffixes = Counter(path.suffix for path in (built / "build/quick/figures").rglob("*.*"))
    assert suffixes == {".png": 13, ".pdf": 13, ".csv": 9, ".tex": 9, ".md": 10}
    assert not (built / "figures").exists()
    rows = read_rows(built / "build/quick/figures/table3_darcy_error.csv")
    assert list(rows[0])[:5] == ["method", "outer_iteration", "printed", "replay", "median"]
    assert [row["outer_iteration"] for row in rows] == ["0", "3", "6"] * 4
    assert "Nothing to be done" in snakemake(built, "--dry-run")


def test_the_notebooks_ran_and_their_sources_were_left_alone(built):
    for source in (PROJECT / "notebooks").glob("*.ipynb"):
        cells = json.loads((built / "build/quick/results/notebooks" / source.name).read_text())["cells"]
        assert cells[-1]["outputs"]
        assert (built / "notebooks" / source.name).read_bytes() == source.read_bytes()


def test_one_figure_runs_only_what_it_needs(built):
    runs, _ = planned_runs(built, "fig4_transport_iekf", "--config", "output=build/empty")
    assert runs == {("transport", "l1_iekf"), ("transport", "l05_iekf")}


def test_editing_a_method_reruns_its_runs_alone(built, edit):
    edit("methods/ensemble/teki.py")
    assert planned_runs(built)[0] == {("linear", "teki"), ("linear_tall", "teki")}


def test_editing_a_model_reruns_its_experiment_alone(built, edit):
    edit("models/darcy.py")
    runs, _ = planned_runs(built, "table3_darcy_error", "table5_linear")
    assert runs == {("darcy", method) for method in SPARSE}


def test_editing_what_a_method_imports_reruns_it(built, edit):
    edit("methods/ensemble/guards.py")
    methods = {method for _, method in planned_runs(built, "table5_linear")[0]}
    assert methods == {"iekf", "iekf_sl", "teki", *SPARSE}


def test_editing_a_plot_reruns_no_solver(built, edit):
    edit("paper/figures/style.py")
    edit("paper/labels.py")
    edit("results/plots.py")
    runs, plan = planned_runs(built)
    assert not runs
    assert "fig6_darcy_iekf" in plan


def test_changing_a_setting_reruns_what_uses_it(built):
    assert planned_runs(built, "--config", "linear={vias: {b: 2e-1}}")[0] == {
        ("linear", "vias"),
        ("linear_tall", "vias"),
    }
