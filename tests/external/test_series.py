"""Time series in a study: loggers' tables, the program's own output, and the report."""

import datetime
import re

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from pages import Page, table

import sparsekalman as sk
from sparsekalman.errors import SetupError
from sparsekalman.external import cli
from sparsekalman.external.program.program import ProgramError
from sparsekalman.external.study.example.writing import TRUTH, write_example
from sparsekalman.external.tables import text
from sparsekalman.external.tables.observations import read_observations
from sparsekalman.external.tables.readings import read_outputs

WIDE = "Date,north,flow\n2024-06-13 00:00,1.5,20\n2024-06-13 12:00,,40\n"


def observed(tmp_path, content, **keys):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_observations(tmp_path / "t.csv", {"time": "Date", "sd": {"north": 0.1, "flow": "5%"}, **keys}, None)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (WIDE, {}),
        (WIDE.encode("utf-16"), {}),
        ("Logger 7\n\nDATE;note;north;flow\n;;m;L/s\n13.06.2024 00:00;ok;1,5;20\n13.06.2024 12:00;;NA;40\n", {}),
        ("Date north flow\n6/12/2024 24:00 1.5 20\n6/13/2024 12:00 PM NaN 40\n", {}),
        ("Date,north,flow\n13-Jun-2024,1.5,20\n2024/06/13 12:00:00,,40\n", {}),
        ("Date,north,flow\n165 00,1.5,20\n165 12,,40\n".replace("165", "24 165"), {"time_format": "%y %j %H"}),
        (
            "value,name,Date,sd\n1.5,north,2024-06-13,.1\n20,flow,2024-06-13,5 %\n"
            ",north,2024-06-13T12:00,0.1\n40,flow,2024-06-13T12:00,2\n",
            {"sd": None},
        ),
    ],
)
def test_each_form_gives_the_same_observations(tmp_path, content, keys):
    found = observed(tmp_path, content, **keys)
    assert found.labels()[1:3] == ["flow at 2024-06-13 00:00", "north at 2024-06-13 12:00"]
    assert_array_equal(found.values, [1.5, 20, np.nan, 40])
    assert_allclose(found.deviations + found.shares * [0, 20, 0, 40], [0.1, 1, 0.1, 2])


def test_repeated_readings_kinds_and_unused_columns(tmp_path):
    found = observed(tmp_path, "Date,north,flow,battery\n2,1,2,12\n2.0,3,4,12\n", kind={"north": "level"})
    assert found.labels()[::2] == ["north at 2", "north at 2 (2)"]
    assert (found.kinds, *found.unused.values()) == (["level", ""] * 2, ["battery"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WIDE.replace("2024-06-13", "03/04/2024"), "line 2: in the date '03/04/2024 00:00', either the day or the"),
        (WIDE.replace("12:00", "12:00Z"), "some times have a time zone"),
        (WIDE.replace("1.5", ">9"), "line 2: 'north' is above the range"),
        (WIDE.replace("1.5", "Ice"), r"line 2: 'north' is 'Ice'.*missing = \['Ice'\]"),
        (WIDE.replace("12:00", "12.5"), "line 3: the time '2024-06-13 12.5' is not"),
        (WIDE.replace("2024-06-13 12:00", ""), "line 3: the time is empty"),
        (WIDE.replace("2024-06-13 12:00", "2024-06-31 12:00"), "line 3: the time '2024-06-31 12:00' is not"),
        (WIDE.replace("Date", "Datum"), "no header with the time column 'Date'; the nearest is 'Datum'"),
        (WIDE.replace("north", "nort"), "has 'north', which is no series"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused_by_name(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        observed(tmp_path, content)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "t.csv").open("wb") as file:
        file.truncate(text.LARGEST_FILE + 10**6)
    with pytest.raises(ValueError, match="the limit is 200 MB"):
        read_observations(tmp_path / "t.csv", {"time": "t"}, None)


@pytest.fixture
def outputs(tmp_path):
    def read(files, output, names=("a", "b", "a"), times=(1, 2, 3), **options):
        for name, content in {
            "in.txt": "{{x}}",
            **{f"{name}.made": content for name, content in files.items()},
        }.items():
            (tmp_path / name).write_text(content)
        command = " && ".join(f"cp {name}.made {name}" for name in files)
        program = sk.Program(
            command, tmp_path, "in.txt", output, ["x"], names, times=times, failed_runs=tmp_path / "f", **options
        )
        return program([0])

    return read


TABLE = [{"file": "out", "time": "t"}]
PATTERN = r"<<< Link (?P<name>\S+) >>>|^ *(?P<time>\d\S*) +(?P<value>\S+)"


@pytest.mark.parametrize(
    ("content", "output"),
    [
        ("t,a,b\n0,0,10\n2.0,4,30\n4,6,50\n", TABLE),
        ('Results of v2.1\n"b";"extra";"T";"a"\n10;x;0;0\n30,0;y;2;4\n50;z;4,0;6\nEND\n', TABLE),
        ("#  t   a\t b\n   0   0  1.0D+01\n   2   4  30 \n   4   6  ****\n", TABLE),
        ("name\tt\tvalue\nb\t2\t30\na\t0\t0\na\t2\t4\na\t4\t6\nc\t0\t1\n", TABLE),
        (
            "7 7\n<<< Link a >>>\n 0 0\n 2 4\n 4 6\n<<< Link c >>>\n 0 x\n<<< Link b >>>\n 2 30\n",
            [{"file": "out", "pattern": PATTERN}],
        ),
    ],
)
def test_outputs_are_matched_by_name_and_interpolated(outputs, content, output):
    assert_allclose(outputs({"out": content}, output), [2, 30, 5])


def test_several_files_dates_and_forecasts_beyond_the_end(outputs):
    start = datetime.datetime(2024, 6, 1)
    files = {"one": "h,a\n0,0\n2,4\n", "two": "when,b\n2024-06-01,0\n2024-06-02,24\n", "three": "volume = 7"}
    output = [{"file": "one", "time": "h", "start": start, "time_unit": "h"}, {"file": "two", "time": "when"}, "three"]
    times = [*(start + datetime.timedelta(hours=hours) for hours in (1, 2, 3)), None]
    found = outputs(files, output, ["a", "b", "a", "volume"], times, optional=[False, False, True, False])
    assert_allclose(found, [2, 2, np.nan, 7])


@pytest.mark.parametrize(
    ("content", "output", "error", "message"),
    [
        ("t,a,b\n0,0,1\n2,4,3\n", TABLE, ProgramError, "only from 0 to 2, but it was observed at 3"),
        ("t,a,b\n0,0,1\n4,4,3\n3,4,3\n", TABLE, ProgramError, "the time 3 goes backward from 4"),
        ("t,a,b\n0,0,1\n4,nan,3\n", TABLE, ProgramError, "line 3: 'a' is not a number"),
        ("t,a,bb\n0,0,1\n4,4,3\n", TABLE, ProgramError, "no output has 'b': out has the columns t, a, bb"),
        ("t,a,b\n0,0,1\n4,4,3\n", "out", ProgramError, "begins with 't,a,b'.*`time`.*`pattern`"),
        ("<<< Link c >>>\n 0 1\n", [{"file": "out", "pattern": PATTERN}], ProgramError, "the pattern finds c"),
        ("t,a,b\n2024-06-01,0,1\n", TABLE, SetupError, "are dates, but the observations' are numbers"),
        ("", [{"file": "out", "pattern": "(?P<name>a)"}], ValueError, "needs the groups"),
        ("", [{"file": "out", "tmie": "t"}], ValueError, "the nearest is 'time'"),
    ],
)
def test_a_faulty_output_is_explained(outputs, content, output, error, message):
    with pytest.raises(error, match=message):
        outputs({"out": content}, output)


def test_a_time_zone_on_one_side_only_is_refused(outputs):
    content = {"out": "t,a\n2024-06-01T02:00+02:00,0\n2024-06-01T04:00+02:00,2\n"}
    assert outputs(content, TABLE, ["a"], ["2024-06-01T01:00Z"]) == [1]
    with pytest.raises(SetupError, match="A time zone must be on both sides"):
        outputs(content, TABLE, ["a"], ["2024-06-01T01:00"])


@pytest.mark.parametrize(
    "content", ["a;1,5\nb;2", '"a","1.5"\n"b","2"', "unit;Value;name\nm;1,5;a\nm;2;b", "name,value,sd\na,1.5,1\nb,2,"]
)
def test_a_table_of_names_and_values_takes_any_form(content):
    assert read_outputs(content, "out", ["a", "b"], ()) == [1.5, 2]


def test_in_a_solve_a_program_need_not_reach_the_missing_observations(tmp_path):
    (tmp_path / "in.txt").write_text("t,a\n0,0\n2,{{x}}\n")
    program = sk.Program("cp in.txt out", tmp_path, "in.txt", TABLE, ["x"], ["a"] * 3, times=[1, 2, 3])
    result = sk.solve(program, sk.Problem([1, 2, np.nan], 1e-4, [1], times=[1, 2, 3]), seed=0)
    assert_allclose(result.prediction, [1, 2, np.nan], atol=1e-3)


def test_the_example_is_checked_solved_forecast_and_reported(tmp_path, capsys):
    write_example(tmp_path)
    study = tmp_path / "study.toml"
    study.write_text(
        study.read_text().replace(" simulate.py", " -I -S simulate.py").replace("draws = 50", "draws = 20")
    )
    assert cli.main(["check", str(study)]) == 0
    assert len(re.findall(r"^gauge_\d+ ", capsys.readouterr().out, re.MULTILINE)) == 3
    assert cli.main(["run", str(study), "--jobs", "2"]) == 0
    assert re.search(r"Best to measure next.*\n  gauge_\d+ at .* would tell most", capsys.readouterr().out)
    found = {row["name"]: float(row["estimate"]) for row in table(tmp_path / "results/parameters.csv") if row["note"]}
    assert found == pytest.approx(TRUTH, abs=1)
    last = table(tmp_path / "results/fit.csv")[-1]
    assert (last["series"], last["sd"], last["note"]) == ("gauge_60", "0.03", "missing")
    assert float(last["lower"]) < float(last["predicted"]) < float(last["upper"])
    page = Page(tmp_path / "results/report.html")
    places = [
        page.text.index(words)
        for words in ("Outfalls on the river", "outfall_12 has changed", "Forecasts", "Parameters")
    ]
    assert places == sorted(places)
    assert len(page.sources) == 3 + 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [3, 100])
def test_the_fit_has_a_panel_for_each_series_or_the_worst(count, tmp_path):
    rng = np.random.default_rng(0)
    slopes, names = rng.standard_normal((12, count, 3)) * [1, 1000, 1], ["水位", "n" * 80, "paved"]
    data = slopes @ [0, 0.015, 45] + rng.standard_normal((12, count))
    problem = sk.Problem(data, 1, [1, 1e-4, 400], names=names, series=[f"流量 {n}" for n in range(count)])
    result = sk.solve(lambda u: slopes @ u, problem, draws=20, seed=0)
    figure = result.plot_fit().figure
    figure.savefig(tmp_path / "fit.png")
    assert len(figure.axes) == (6 if count == 3 else 13)
    ax = result.plot_estimate()
    assert ax.get_ylabel() == "change, in prior standard deviations"
    assert max(len(label.get_text()) for label in ax.get_xticklabels()) < 30
    ax.figure.canvas.draw()
    assert result.plot_convergence().lines[0].get_xdata()[-1] == result.evaluations
    pyplot.close("all")
    result.report(tmp_path / "report.html")
    assert "流量" in Page(tmp_path / "report.html").text
