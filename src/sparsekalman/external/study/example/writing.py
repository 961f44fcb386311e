"""Write the example: which of a river's outfalls pollute it?"""

import datetime
import json
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from sparsekalman.external.program.program import Program
from sparsekalman.external.study.example import simulate

OUTFALLS = {f"outfall_{km}": km for km in range(2, simulate.GAUGES[-1] - 4, 5)}
GAUGES = [f"gauge_{km}" for km in simulate.GAUGES]
# The loggers were read for the first so many hours. The rest is to be forecast.
START, LOGGED = datetime.datetime(2024, 6, 1), 20
TRUTH, NOISE, PRIOR_DEVIATION = {"outfall_12": 40.0, "outfall_37": 25.0}, 0.03, 30
STUDY = """\
# Which of a river's outfalls pollute it? The observations are the model's output, with noise, for
# {truth}, and no load from the others. Paths are relative to this file.

name = "Outfalls on the river"
parameters = "parameters.csv"      # name, value, sd; optional: lower, upper, log, sparse, inactive_sd

[observations]                     # a time column, and a column for each series; empty cells are forecast
file = "observations.csv"
time = "Date"
sd = {noise}                          # or "5%", or by column

[model]
# The shell runs this in a fresh copy of `folder`.
command = {command}
folder = "model"
templates = ["input.txt"]          # in the copy, {{{{name}}}} becomes that parameter's value
timeout = 60                       # seconds

[[model.output]]                   # one for each file that the program writes
file = "flows.csv"
time = "hour"                      # its other columns are matched to the series by name
start = {start}        # the model counts hours, and the loggers have dates
time_unit = "h"

[solver]                           # optional: budget, seed, robust, estimate_noise, method, ...
seed = 0
draws = 50                         # further runs, for the forecasts' intervals
"""


def write_example(folder: Path) -> None:
    python = subprocess.list2cmdline([sys.executable]) if sys.platform == "win32" else shlex.quote(sys.executable)
    command = f"{python} simulate.py"
    truth = " and ".join(f"{name} = {load:g} g/s" for name, load in TRUTH.items())
    model = {
        "simulate.py": Path(simulate.__file__).read_text(encoding="utf-8"),
        "input.txt": "# km  load in g/s\n" + "".join(f"{km:4}  {{{{{name}}}}}\n" for name, km in OUTFALLS.items()),
    }
    files = {
        "study.toml": STUDY.format(
            truth=truth, noise=NOISE, start=START.isoformat(), command=json.dumps(command, ensure_ascii=False)
        ),
        "parameters.csv": "name,value,sd,lower\n" + "".join(f"{name},0,{PRIOR_DEVIATION},0\n" for name in OUTFALLS),
        "observations.csv": _loggers(command, model),
        **{f"model/{name}": text for name, text in model.items()},
    }
    for name in files:
        if (folder / name).exists():
            raise ValueError(f"{folder / name} exists already, so nothing was written. Give a new folder")
    _write(folder, files)


def _loggers(command: str, model: dict[str, str]) -> str:
    hours = np.arange(1, simulate.HOURS + 1)
    output, series = {"file": "flows.csv", "time": "hour"}, GAUGES * hours.size
    with tempfile.TemporaryDirectory() as scratch:
        _write(Path(scratch), model)
        program = Program(
            command, scratch, ["input.txt"], output, OUTFALLS, series, times=np.repeat(hours, len(GAUGES))
        )
        clean = program([TRUTH.get(name, 0) for name in OUTFALLS]).reshape(hours.size, -1)
    lines = [",".join(["Date", *GAUGES])]
    for hour, row in zip(hours.tolist(), np.random.default_rng(0).normal(clean, NOISE), strict=True):
        cells = [f"{value:.3f}" if hour <= LOGGED else "" for value in row]
        lines.append(",".join([f"{START + datetime.timedelta(hours=hour):%Y-%m-%d %H:%M}", *cells]))
    return "\n".join(lines) + "\n"


def _write(folder: Path, files: dict[str, str]) -> None:
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
