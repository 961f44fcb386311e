"""Write the example: which of a river's outfalls pollute it?"""

import json
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from sparsekalman.external.example import simulate
from sparsekalman.external.program import Program

OUTFALLS = {f"outfall_{km}": km for km in range(2, simulate.LENGTH - 4, 5)}
GAUGES = [f"gauge_{km}" for km in range(simulate.GAUGE_EVERY, simulate.LENGTH + 1, simulate.GAUGE_EVERY)]
TRUTH, NOISE, PRIOR_DEVIATION = {"outfall_12": 40.0, "outfall_37": 25.0}, 0.03, 30
STUDY = """\
# Which of a river's outfalls pollute it? The observations are the model's output, with noise, for
# {truth}, and no load from the others. Paths are relative to this file.

parameters = "parameters.csv"      # name, value, sd; optional: lower, upper, log, sparse
observations = "observations.csv"  # name, value, sd

[model]
# The shell runs this in a fresh copy of `folder`.
command = {command}
folder = "model"
templates = ["input.txt"]          # in the copy, {{{{name}}}} becomes that parameter's value
output = "out.txt"
timeout = 60                       # seconds

[solver]                           # optional: budget, seed, robust, estimate_noise, method, ...
seed = 0
"""


def write_example(folder: Path) -> None:
    python = subprocess.list2cmdline([sys.executable]) if sys.platform == "win32" else shlex.quote(sys.executable)
    command = f"{python} simulate.py > out.txt"
    truth = " and ".join(f"{name} = {load:g} g/s" for name, load in TRUTH.items())
    model = {
        "simulate.py": Path(simulate.__file__).read_text(encoding="utf-8"),
        "input.txt": "# km  load in g/s\n" + "".join(f"{km:4}  {{{{{name}}}}}\n" for name, km in OUTFALLS.items()),
    }
    files = {
        "study.toml": STUDY.format(truth=truth, command=json.dumps(command, ensure_ascii=False)),
        "parameters.csv": "name,value,sd,lower\n" + "".join(f"{name},0,{PRIOR_DEVIATION},0\n" for name in OUTFALLS),
        "observations.csv": "name,value,sd\n"
        + "".join(f"{name},{value:.4f},{NOISE}\n" for name, value in _observed(command, model)),
        **{f"model/{name}": text for name, text in model.items()},
    }
    for name in files:
        if (folder / name).exists():
            raise ValueError(f"{folder / name} exists already, so nothing was written. Give a new folder")
    _write(folder, files)


def _observed(command: str, model: dict[str, str]) -> list[tuple[str, float]]:
    with tempfile.TemporaryDirectory() as scratch:
        _write(Path(scratch), model)
        clean = Program(command, scratch, ["input.txt"], "out.txt", OUTFALLS, GAUGES)(
            [TRUTH.get(name, 0) for name in OUTFALLS]
        )
    return list(zip(GAUGES, clean + np.random.default_rng(0).normal(0, NOISE, clean.size), strict=True))


def _write(folder: Path, files: dict[str, str]) -> None:
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
