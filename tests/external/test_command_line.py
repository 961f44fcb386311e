import errno
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from cases import DATA, Counted, base_problem, run
from distributed import LocalCluster
from pages import Page, table

import sparsekalman as sk
from sparsekalman.external import cli
from sparsekalman.external.program import folders
from sparsekalman.external.study.example.writing import TRUTH
from sparsekalman.messages import CHOICE, WARNINGS

pytestmark = pytest.mark.usefixtures("unrendered")
RELEASED = Path(__file__).parents[1] / "stored/v2_study"


@pytest.fixture
def study(tmp_path, monkeypatch):
    """The example of format 2, whose observations have no times."""
    shutil.copytree(RELEASED, tmp_path / "a study", ignore=shutil.ignore_patterns("results"))
    edit(tmp_path / "a study/study.toml", "budget = 20\n", "")
    edit(tmp_path / "a study/study.toml", "python3", f"'{sys.executable}' -I -S")
    # Loading pathlib would take most of each run's time.
    edit(tmp_path / "a study/model/simulate.py", "from pathlib import Path", "")
    edit(tmp_path / "a study/model/simulate.py", 'Path("input.txt").read_text()', 'open("input.txt").read()')
    monkeypatch.chdir(tmp_path / "a study")
    return tmp_path / "a study"


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new), encoding="utf-8")


def assert_solved(folder, names=TRUTH):
    found = {row["name"]: float(row["estimate"]) for row in table(folder / "parameters.csv") if "active" in row["note"]}
    assert found == pytest.approx(dict(zip(names, TRUTH.values(), strict=True)), abs=1)


@pytest.mark.rendered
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
    for arguments in (["init", "."], ["run", "study.toml", "--out", "."], ["run", "study.toml", "--out", "model"]):
        assert cli.main(arguments) == 2
    assert (study / "parameters.csv").read_text().startswith("name,value,sd")


def test_a_broken_command_can_be_mended_but_a_changed_study_is_refused(study, capsys):
    edit(study / "study.toml", "simulate.py", "simulat.py")
    assert cli.main(["run", "study.toml"]) == 1
    assert f"kept in {study}/results/failed" in capsys.readouterr().err
    edit(study / "study.toml", "simulat.py", "simulate.py")
    edit(study / "study.toml", "seed = 0", "budget = 20")
    assert cli.main(["run", "study.toml"]) == 0
    assert "The same command with a larger budget" in capsys.readouterr().out
    assert cli.main(["run", "study.toml"]) == 0
    assert "The same command with a larger budget" in capsys.readouterr().out
    for file, old, new, part in (
        ("study.toml", "simulate.py", "-S simulate.py", "command"),
        ("model/input.txt", "# km", "# KM", "templates"),
        ("study.toml", "budget = 20", 'method = "eki"', "solver settings"),
    ):
        edit(study / file, old, new)
        assert cli.main(["run", "study.toml"]) == 2
        assert f"its {part}. Undo that" in capsys.readouterr().err
        edit(study / file, new, old)
    edit(study / "study.toml", "budget = 20", "")
    assert cli.main(["run", "study.toml"]) == 0
    assert "Going on from the 20 model runs" in capsys.readouterr().out
    assert_solved(study / "results")


def test_a_change_outside_the_model_keeps_the_runs_and_the_old_checkpoint(study, capsys, monkeypatch):
    assert cli.main(["run", "study.toml"]) == 0
    before = sk.Inversion.load(study / "results/checkpoint.npz").result
    edit(study / "observations.csv", ",0.03", ",0.035")
    with monkeypatch.context() as patch:
        patch.setattr(sk.Program, "__call__", Counted(period=1, failure=KeyboardInterrupt()))
        assert cli.main(["run", "study.toml"]) == 130
    assert f"observations have changed. The {before.evaluations} model runs made so far" in capsys.readouterr().out
    edit(study / "parameters.csv", ",30,", ",31,")
    assert cli.main(["run", "study.toml"]) == 0
    assert f"parameters have changed. The {before.evaluations} model runs made so far" in capsys.readouterr().out
    assert sk.Inversion.load(study / "results/checkpoint.npz").evaluations < before.evaluations
    assert [sk.Inversion.load(path).evaluations for path in study.glob("results/earlier*")] == [before.evaluations]
    assert_solved(study / "results")
    edit(study / "observations.csv", ",0.035", ",0.03")
    edit(study / "model/simulate.py", "0.25", "0.35")
    assert cli.main(["run", "study.toml"]) == 2
    assert "made: simulate.py in" in capsys.readouterr().err


def test_any_change_under_an_ensemble_method_is_refused(study, capsys):
    edit(study / "study.toml", "seed = 0", 'method = "eki"\nensemble_size = 2\nsteps = 1\nouter_iterations = 0')
    assert cli.main(["run", "study.toml"]) == 0
    edit(study / "observations.csv", ",0.03", ",0.035")
    assert cli.main(["run", "study.toml"]) == 2
    assert "its observations. Undo that" in capsys.readouterr().err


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


@pytest.mark.rendered
def test_every_method_has_a_report_with_its_warnings(method, tmp_path):
    with pytest.warns(sk.InversionWarning):
        run(method, problem=base_problem(data=DATA.reshape(4, 10), noise_cov=1e-6)).report(tmp_path / "report.html")
    assert "The fit is far worse" in Page(tmp_path / "report.html").text


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def short(study):
    """A study that ends on its budget."""
    edit(study / "study.toml", "seed = 0", "budget = 3")
    return study


def test_another_study_is_no_results_folder(study, capsys):
    other = Path(shutil.copytree(study, study.parent / "two"))
    (other / "failed/1").mkdir(parents=True)
    (other / "failed/1/stderr.txt").write_text("mine")
    before = contents(other)
    for command in ("check", "run"):
        assert cli.main([command, "study.toml", "--out", str(other)]) == 2
        assert "two/parameters.csv, which sparsekalman did not write" in capsys.readouterr().err
    assert contents(other) == before


def test_an_edited_result_and_a_failed_run_that_was_worked_in_are_kept(short, capsys):
    edit(short / "study.toml", "simulate.py", "simulat.py")
    assert cli.main(["run", "study.toml"]) == 1
    (short / "results/failed/2/run/notes.txt").write_text("mine")
    edit(short / "study.toml", "simulat.py", "simulate.py")
    assert cli.main(["run", "study.toml"]) == 0
    assert [path.name for path in (short / "results/failed").iterdir()] == ["2"]
    edit(short / "results/fit.csv", "gauge_2,", "gauge_2 (dry),")
    assert cli.main(["run", "study.toml"]) == 2
    assert "fit.csv, which sparsekalman did not write, or which has been edited" in capsys.readouterr().err


def test_a_changed_file_is_named_and_only_its_content_counts(short, capsys):
    script = short / "model/simulate.py"
    assert cli.main(["run", "study.toml"]) == 0
    script.write_bytes(script.read_bytes())
    (short / "model/out.txt").write_text("left by a run by hand")
    assert cli.main(["run", "study.toml"]) == 0
    before = script.stat()
    edit(script, "0.25", "0.35")
    os.utime(script, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert cli.main(["run", "study.toml"]) == 2
    assert re.search(r"made: simulate.py in .*--accept-changes", capsys.readouterr().err)
    assert cli.main(["run", "study.toml", "--accept-changes"]) == cli.main(["run", "study.toml"]) == 0


def test_an_unchanged_file_is_read_only_once(short, monkeypatch):
    monkeypatch.setattr(folders, "SETTLED_SECONDS", -1)
    assert cli.main(["run", "study.toml"]) == 0
    monkeypatch.setattr(folders, "digest", lambda path: pytest.fail(f"{path} was read again"))
    assert cli.main(["run", "study.toml"]) == 0


@pytest.mark.rendered
def test_no_old_result_outlasts_a_new_run_that_fails(short):
    assert cli.main(["run", "study.toml"]) == 0
    (short / "results/checkpoint.npz").unlink()
    edit(short / "study.toml", "simulate.py", "simulat.py")
    assert cli.main(["run", "study.toml"]) == 1
    assert not [*short.glob("results/*.csv"), *short.glob("results/*.html")]


def test_a_format_that_overflowed_can_be_widened(study, capsys):
    edit(study / "model/input.txt", "{{outfall_12}}", "{{outfall_12:8.6f}}")
    assert cli.main(["run", "study.toml"]) == 2
    assert "Widen the format" in capsys.readouterr().err
    edit(study / "model/input.txt", "8.6f", "12.6f")
    assert cli.main(["run", "study.toml"]) == 0
    assert "Going on from the" in capsys.readouterr().out
    assert_solved(study / "results")


@pytest.mark.parametrize("where", ["copy", "program"])
def test_a_full_disk_stops_the_study_and_fails_no_run(study, capsys, monkeypatch, where):
    log = study / "log"
    full = f"echo >> '{log}'; [ $(wc -l < '{log}') != 5 ] || exec /bin/echo x > /dev/full; " * (where == "program")
    edit(study / "study.toml", 'command = "', f'command = "{full}')
    edit(study / "study.toml", "seed = 0", "budget = 8")
    copy, copies = shutil.copy2, []

    def running_out(*arguments):
        copies.append(arguments)
        if len(copies) == 9 and where == "copy":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return copy(*arguments)

    monkeypatch.setattr(shutil, "copy2", running_out)
    assert cli.main(["run", "study.toml"]) == 2
    assert f"made in {tempfile.gettempdir()}: No space left on device" in capsys.readouterr().err
    assert cli.main(["run", "study.toml"]) == 0
    assert re.search(r"from the 4 model runs(.|\n)*after 8 model runs\.", capsys.readouterr().out)


def test_other_programs_headings_are_read_and_unused_columns_listed(short, capsys):
    (short / "parameters.csv").write_text(
        "name,value,sd,LB,Max (g/s),owner\n"
        + "".join(f"{row['name']},0,30,0,29,x\n" for row in table(short / "parameters.csv"))
    )
    assert cli.main(["check", "study.toml"]) == 0
    assert re.search(r"outfall_12 +0 +30 +0 +29 +no +yes(.|\n)*not used: 'owner'", capsys.readouterr().out)
    assert cli.main(["run", "study.toml"]) == 0
    assert "not used: 'owner'" in capsys.readouterr().out
    for heading in ("fixed", "transform"):
        edit(short / "parameters.csv", "owner", heading)
        assert cli.main(["check", "study.toml"]) == 2
        assert f"the column '{heading}' would be passed over" in capsys.readouterr().err
        edit(short / "parameters.csv", heading, "owner")


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("model/simulate.py", "float(load)", "1.0", "no observed output changed"),
        ("study.toml", "> out.txt", "{{outfall_7:.3f}} > out.txt", "{{outfall_7:.3f}} stands in the command"),
        (
            "parameters.csv",
            "outfall_2,0,30",
            "outfall_2,0,0.0002",
            "line 2: the format '8.3f' is too coarse for 'outfall_2'",
        ),
    ],
)
def test_check_fails_if_the_parameters_do_not_reach_the_model(study, capsys, file, old, new, message):
    edit(study / "model/input.txt", "{{outfall_2}}", "{{outfall_2:8.3f}}")
    edit(study / file, old, new)
    assert cli.main(["check", "study.toml"]) == 2
    assert message in capsys.readouterr().err


def test_the_study_may_lie_in_the_models_folder(short):
    for file in (short / "model").iterdir():
        file.rename(short / file.name)
    edit(short / "study.toml", 'folder = "model"', 'folder = "."')
    edit(short / "study.toml", 'command = "', 'command = "[ ! -e results ] && [ ! -e other ] && ')
    assert cli.main(["check", "study.toml"]) == cli.main(["run", "study.toml"]) == 0
    edit(short / "study.toml", "budget = 3", "budget = 5")
    assert cli.main(["run", "study.toml", "--out", "other"]) == cli.main(["run", "study.toml"]) == 0


def test_a_code_for_a_missing_value_is_pointed_out(short, capsys):
    edit(short / "observations.csv", table(short / "observations.csv")[9]["value"], "-9999")
    for command in ("check", "run"):
        assert cli.main([command, "study.toml"]) == 0
        assert "-9999 of gauge_20 looks like a code for a missing value" in capsys.readouterr().out


def test_rows_without_times_learn_no_drift_but_say_to_give_them(study, capsys):
    rows = table(study / "observations.csv")
    drifted = (f"{row['name']},{float(row['value']) + 0.1 * np.sin(n / 1.7):.4f},0.03\n" for n, row in enumerate(rows))
    (study / "observations.csv").write_text("name,value,sd\n" + "".join(drifted))
    edit(study / "parameters.csv", "lower", "lower,inactive_sd")
    edit(study / "parameters.csv", ",30,0", ",30,0,0")
    assert cli.main(["run", "study.toml", "--jobs", "2"]) == 0
    assert "give the observations as time series" in capsys.readouterr().out
    assert sk.Inversion.load(study / "results/checkpoint.npz").result.errors.correlation == 0


def test_no_advice_names_what_only_python_has():
    python = re.compile(r"Adaptive\(|noise_cov|prior_cov|initial_ensemble|\w=|\|")
    assert any(python.search(CHOICE.sub(r"\1", template)) for template in WARNINGS.values())
    assert not [template for template in WARNINGS.values() if python.search(CHOICE.sub(r"\2", template))]


@pytest.mark.parametrize(("version", "budget"), [(2, 20), (3, 40), (4, 22)])
def test_a_study_and_results_of_an_earlier_format_go_on(version, budget, tmp_path, capsys):
    study = Path(shutil.copytree(RELEASED.with_name(f"v{version}_study"), tmp_path / "study"))
    assert cli.main(["run", str(study)]) == 0
    assert "with a larger budget" in capsys.readouterr().out
    edit(study / "study.toml", f"budget = {budget}", "")
    assert cli.main(["run", str(study)]) == 0
    assert f"Going on from the {budget} model runs" in capsys.readouterr().out
    assert_solved(study / "results")


def test_the_stored_studies_run_the_python_of_any_machine():
    # `init` writes its own interpreter's path, and such a study runs only where it was made.
    studies = [tomllib.loads(path.read_text(encoding="utf-8")) for path in RELEASED.parent.rglob("*.toml")]
    assert {study["model"]["command"].split()[0] for study in studies} == {"python3"}
