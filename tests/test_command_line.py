import csv
import os
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from importlib.metadata import version

import pytest
from cases import DATA, base_problem, run
from distributed import LocalCluster

import sparsekalman as sk
from sparsekalman.external import cli
from sparsekalman.external.example.writing import TRUTH, write_example


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    write_example(folder := tmp_path_factory.mktemp("example"))
    return folder


@pytest.fixture
def study(example, tmp_path, monkeypatch):
    shutil.copytree(example, tmp_path / "a study")
    monkeypatch.chdir(tmp_path / "a study")
    return tmp_path / "a study"


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new), encoding="utf-8")


def table(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def assert_solved(folder, names=TRUTH):
    found = {row["name"]: float(row["estimate"]) for row in table(folder / "parameters.csv") if "active" in row["note"]}
    assert found == pytest.approx(dict(zip(names, TRUTH.values(), strict=True)), abs=1)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.sources = set(), "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_study_with_awkward_names_and_a_gap_is_checked_solved_and_reported(study, capsys):
    for file in ("parameters.csv", "model/input.txt"):
        edit(study / file, "outfall_12", "<b>é$x$")
        edit(study / file, "outfall_37", "=1+1")
    with (study / "observations.csv").open("a") as file:
        file.write("a dry gauge,,\n")
    assert cli.main(["check", "study.toml"]) == 0
    assert "gauge_60" in capsys.readouterr().out
    assert cli.main(["run", "study.toml", "--jobs", "2"]) == 0
    assert "2 of 11 parameters active" in capsys.readouterr().out
    assert_solved(study / "results", ["<b>é$x$", "'=1+1"])
    assert table(study / "results/fit.csv")[-1]["note"] == "missing"
    assert [row["name"] for row in table(study / "results/alternatives.csv")[:2]] == ["<b>é$x$", "'=1+1"]
    page = Page(study / "results/report.html")
    assert "are active: <b>é$x$ = " in page.text
    assert "b" not in page.tags
    assert [source[:15] for source in page.sources] == ["data:image/png;"] * 3


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "study.toml",
            "timeout",
            "timout",
            "study.toml, line 13: 'timout' is not a key here; the nearest is 'timeout'",
        ),
        ("study.toml", "seed = 0", "budgte = 9", "line 16: 'budgte' is not a key here; the nearest is 'budget'"),
        ("study.toml", "seed = 0", "budget = 0", "line 16: budget must be"),
        ("study.toml", "seed = 0", 'robust = "no"', "line 16: robust must be true or false"),
        ("study.toml", "seed = 0", 'method = "iekfs"', "line 16: 'iekfs' is not a method"),
        ("study.toml", 'output = "out.txt"', "", "'output' is missing"),
        ("study.toml", '"out.txt"\n', '"../out.txt"\n', "line 12: output has '../out.txt'"),
        ("study.toml", '["input.txt"]', '["inputs.txt"]', "line 11: the template 'inputs.txt'"),
        ("study.toml", '"parameters.csv"', '"parameter.csv"', "the nearest is 'parameters.csv'"),
        ("study.toml", "[model]", "[model", "not valid TOML"),
        ("parameters.csv", "outfall_52,", "outfall_53,", "input.txt, line 12: 'outfall_52' is not a parameter"),
        ("parameters.csv", "outfall_7,", "weir,0,1,0\noutfall_7,", "parameters.csv, line 3: 'weir' is in no template"),
        ("parameters.csv", "outfall_7,0", "outfall_7,-1", "line 3: for 'outfall_7', value must lie between"),
        ("observations.csv", ",0.03\ngauge_4,", ",0\ngauge_4,", "line 2: for 'gauge_2', sd must be positive"),
    ],
)
def test_a_mistake_gets_one_message_that_points_at_it(study, capsys, file, old, new, message):
    edit(study / file, old, new)
    assert cli.main(["run", "study.toml"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (study / "results").exists()


def test_nothing_of_the_users_is_overwritten(study, capsys):
    for arguments in (["init", "."], ["run", "study.toml", "--out", "."], ["run", "study.toml", "--out", "model/out"]):
        assert cli.main(arguments) == 2
    assert (study / "parameters.csv").read_text().startswith("name,value,sd")


def test_a_broken_command_can_be_mended_but_a_changed_study_is_refused(study, capsys):
    edit(study / "study.toml", "simulate.py", "simulat.py")
    assert cli.main(["run", "study.toml"]) == 1
    assert f"kept in {study}/results/failed" in capsys.readouterr().err
    edit(study / "study.toml", "simulat.py", "simulate.py")
    edit(study / "study.toml", "seed = 0", "budget = 20")
    assert cli.main(["run", "study.toml"]) == 0
    assert "warning: the budget" in capsys.readouterr().out
    for file, old, new, part in (
        ("study.toml", "simulate.py", "-S simulate.py", "command"),
        ("model/input.txt", "# km", "# KM", "templates"),
        ("observations.csv", ",0.03", ",0.04", "observations"),
        ("parameters.csv", ",30,", ",31,", "parameters"),
    ):
        edit(study / file, old, new)
        assert cli.main(["run", "study.toml"]) == 2
        assert f"its {part}. Undo that" in capsys.readouterr().err
        edit(study / file, new, old)
    edit(study / "study.toml", "budget = 20", "")
    assert cli.main(["run", "study.toml"]) == 0
    assert "Going on from the 20 model runs" in capsys.readouterr().out
    assert_solved(study / "results")


def test_a_killed_run_repeats_only_the_runs_in_flight(study):
    log = study / "log"
    kill = f"echo >> '{log}'; [ $(wc -l < '{log}') -lt 20 ] || [ -e '{study}/again' ] || kill -9 $PPID; "
    edit(study / "study.toml", 'command = "', f'command = "{kill}')
    command = [sys.executable, "-m", "sparsekalman", "run", "study.toml", "--jobs", "3"]
    assert subprocess.run(command, capture_output=True).returncode == -9
    (study / "again").touch()
    subprocess.run(command, check=True, capture_output=True)
    assert 1 <= len(log.read_text()) - sk.Inversion.load(study / "results/checkpoint.npz").evaluations <= 3
    assert_solved(study / "results")


def test_a_dask_cluster_runs_the_study(study):
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster:
        assert cli.main(["run", "study.toml", "--scheduler", cluster.scheduler_address, "--out", "far"]) == 0
    assert_solved(study / "far")


def test_version_usage_and_a_missing_extra(capsys, monkeypatch):
    for arguments, status in ((["--version"], 0), (["run", "--help"], 0), ([], 2), (["run", "x", "--jobs", "0"], 2)):
        with pytest.raises(SystemExit) as caught:
            cli.main(arguments)
        assert caught.value.code == status
    assert f"sparsekalman {version('sparsekalman')}" in capsys.readouterr().out
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert cli.main(["init", os.devnull]) == 2
    assert "Install the `cli` extra" in capsys.readouterr().err


def test_every_method_has_a_report_with_its_warnings(method, tmp_path):
    with pytest.warns(sk.InversionWarning):
        run(method, problem=base_problem(data=DATA.reshape(4, 10), noise_cov=1e-6)).report(tmp_path / "report.html")
    assert "The fit is far worse" in Page(tmp_path / "report.html").text
