"""Calibrate EPA's SWMM from a wide logger table and its own report file, through the command line alone."""

from timing import print_table  # isort: skip

import csv
import datetime
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import sparsekalman as sk

CATCHMENTS, GAUGED, START = 9, (3, 6, 9), datetime.datetime(2024, 6, 1)
# For each kind of parameter: its prior value and deviation, whether that is of the logarithm, and its bounds.
KINDS = {"paved": (45, 20, "no", 0, 100), "roughness": (0.015, 0.5, "yes", "", "")}
TRUTH = {"paved_5": 75, "roughness_8": 0.03}
RAIN = (0, 4, 12, 30, 18, 6, 0, 0, 0, 8, 22, 10, 2, 0)
OUTPUT = {
    "file": "town.rpt",
    "pattern": r"<<< Link (?P<name>\S+) >>>|^ *(?P<time>\S+ \d\d:\S+) +(?P<value>\S+)",
    "time_format": "%m/%d/%Y %H:%M:%S",
}
COMMAND = shlex.join(
    [sys.executable, "-c", "from swmm.toolkit import solver; solver.swmm_run('town.inp', 'town.rpt', '')"]
)


def network():
    """A trunk sewer, with a catchment at each junction."""
    places = range(1, CATCHMENTS + 1)
    sections = {
        "OPTIONS": [
            *("FLOW_UNITS LPS", "FLOW_ROUTING KINWAVE", "START_DATE 06/01/2024", "END_DATE 06/01/2024"),
            *("END_TIME 04:00:00", "REPORT_STEP 00:05:00", "WET_STEP 00:01:00", "ROUTING_STEP 15"),
        ],
        "RAINGAGES": ["rain INTENSITY 0:10 1.0 TIMESERIES storm"],
        "SUBCATCHMENTS": [f"S{n} rain J{n} {2 + n % 3} {{{{paved_{n}}}}} 150 0.8 0" for n in places],
        "SUBAREAS": [f"S{n} 0.012 0.15 1.5 5 25 OUTLET" for n in places],
        "INFILTRATION": [f"S{n} 70 12 4 7 0" for n in places],
        "JUNCTIONS": [f"J{n} {40 - 2 * n} 4" for n in places],
        "OUTFALLS": [f"J{CATCHMENTS + 1} {38 - 2 * CATCHMENTS} FREE"],
        "CONDUITS": [f"C{n} J{n} J{n + 1} 600 {{{{roughness_{n}}}}} 0 0" for n in places],
        "XSECTIONS": [f"C{n} CIRCULAR 1.8 0 0 0" for n in places],
        "TIMESERIES": [f"storm {step // 6}:{step % 6}0 {depth}" for step, depth in enumerate(RAIN)],
        "REPORT": ["LINKS " + " ".join(f"C{n}" for n in GAUGED)],
    }
    return "".join(f"[{name}]\n" + "\n".join(lines) + "\n\n" for name, lines in sections.items())


def write_study(folder, seed):
    """The loggers read every 4 minutes, and the model reports every 5. The last hour and a half is to be forecast."""
    (folder / "model").mkdir(parents=True)
    (folder / "model/town.inp").write_text(network())
    priors = {f"{kind}_{n}": prior for kind, prior in KINDS.items() for n in range(1, CATCHMENTS + 1)}
    times, links = [START + datetime.timedelta(minutes=m) for m in range(8, 200, 4)], [f"C{n}" for n in GAUGED]
    program = sk.Program(
        COMMAND, folder / "model", "town.inp", OUTPUT, priors, links * len(times), times=np.repeat(times, 3)
    )
    clean = program([TRUTH.get(name, prior[0]) for name, prior in priors.items()]).reshape(-1, 3)
    readings = np.random.default_rng(seed).normal(clean, 5).round(1)
    loggers = [
        [f"{time:%d.%m.%Y %H:%M}", *(row if step < 26 else [""] * 3)]
        for step, (time, row) in enumerate(zip(times, readings, strict=True))
    ]
    tables = {
        "parameters": [
            ["name", "value", "sd", "log", "lower", "upper"],
            *([name, *prior] for name, prior in priors.items()),
        ],
        "loggers": [["Date", *links], *loggers],
    }
    for name, rows in tables.items():
        with (folder / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows(rows)
    (folder / "study.toml").write_text(
        'name = "Trunk sewer"\nparameters = "parameters.csv"\n'
        '[observations]\nfile = "loggers.csv"\ntime = "Date"\ntime_format = "%d.%m.%Y %H:%M"\nsd = 5\n'
        f'[model]\ncommand = """{COMMAND} """\nfolder = "model"\ntemplates = ["town.inp"]\n[[model.output]]\n'
        + "".join(f"{key} = '{value}'\n" for key, value in OUTPUT.items())
        + "[solver]\ndraws = 50\n"
    )
    return np.array([TRUTH.get(name, prior[0]) for name, prior in priors.items()]), clean.ravel()


def main(place):
    rows = []
    for seed in range(3):
        folder = Path(place, str(seed))
        truth, clean = write_study(folder, seed)
        subprocess.run(
            [sys.executable, "-m", "sparsekalman", "run", folder, "-j", "2"], check=True, capture_output=True
        )
        result = sk.Inversion.load(folder / "results/checkpoint.npz").result
        names, (lower, upper), (low, high) = result.problem.names, result.interval(), result.prediction_interval()
        found = ", ".join(f"{names[n]} {lower[n]:.3g} to {upper[n]:.3g} ({truth[n]:g})" for n in result.active)
        inside = ((low <= clean) & (clean <= high))[np.isnan(result.problem.data)]
        rows.append([seed, found, f"{inside.mean():.0%}", result.evaluations, len(result.warnings)])
    print_table(["seed", "active, with its interval (truth)", "forecasts covered", "model runs", "warnings"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1] if sys.argv[1:] else scratch)
