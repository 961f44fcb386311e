"""The command line: its gain from `--jobs`, how reading grows with the rows, and EPANET as an external program."""

from timing import print_table, side_by_side  # isort: skip

import csv
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import wntr
from net3_model import HOURS, NOISE, PRIOR_DEVIATION, SENSORS, Net3

from sparsekalman.external.study.study import read_study

# Python itself takes too long to start for a test of waiting, so awk does the arithmetic.
MIXER = """
NR == FNR { u[FNR] = $1; next }
{ s = 0; for (i = 1; i <= NF; i++) s += $i * u[i]; printf "%%.10g\\n", %s }
"""
EPANET = f"""
import ctypes, sys
epanet = ctypes.CDLL(sys.argv[1])
time, step, node, head = ctypes.c_long(), ctypes.c_long(1), ctypes.c_int(), ctypes.c_float()
assert epanet.ENopen(b"net3.inp", b"net3.rpt", b"") == epanet.ENopenH() == epanet.ENinitH(10) == 0
while step.value:
    assert epanet.ENrunH(ctypes.byref(time)) < 100
    for sensor in {SENSORS} * (time.value % 3600 == 0):
        epanet.ENgetnodeindex(sensor.encode(), ctypes.byref(node))
        epanet.ENgetnodevalue(node, 10, ctypes.byref(head))
        print(f"{{sensor}} at {{time.value // 3600}} h = {{head.value:.3f}}")
    epanet.ENnextH(ctypes.byref(step))
"""


def write_study(folder, command, files, parameters, observations):
    """The first of `files` is the template."""
    (folder / "model").mkdir(parents=True)
    for name, text in files.items():
        (folder / "model" / name).write_text(text)
    for name, rows in (("parameters", parameters), ("observations", observations)):
        with (folder / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows([("name", "value", "sd", "lower")[: len(rows[0])], *rows])
    (folder / "study.toml").write_text(
        'parameters = "parameters.csv"\nobservations = "observations.csv"\n[model]\nfolder = "model"\n'
        f"command = '''{command}'''\ntemplates = [{next(iter(files))!r}]\noutput = 'out.txt'\n"
    )
    return folder / "study.toml"


def run(study, *options):
    shutil.rmtree(study.parent / "results", ignore_errors=True)
    command = [sys.executable, "-m", "sparsekalman", "run", study, *options]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def mixing_study(folder, dim, observations, in_awk="s", in_numpy=np.array):
    rng, truth = np.random.default_rng(0), np.zeros(dim)
    truth[[3, 17, 40]] = 0.8, -0.5, 0.6
    matrix = rng.normal(0, 0.4, (observations, dim)).round(4)
    files = {
        "in.txt": "".join(f"{{{{u{index}}}}}\n" for index in range(dim)),
        "mixer.awk": MIXER % in_awk,
        "matrix.txt": "".join(" ".join(map(str, row)) + "\n" for row in matrix),
    }
    data = in_numpy(matrix @ truth) + rng.normal(0, 0.01, observations)
    parameters = [(f"u{index}", 0, 1) for index in range(dim)]
    command = "sleep 0.2; awk -f mixer.awk in.txt matrix.txt > out.txt"
    return write_study(folder, command, files, parameters, [(f"y{index}", y, 0.01) for index, y in enumerate(data)])


def jobs(folder):
    rows = []
    for name, bend in (("linear", ()), ("tanh", ("1 - 2 / (exp(2 * s) + 1)", np.tanh))):
        study = mixing_study(folder / name, 100, 50, *bend)
        one, eight = side_by_side(*(lambda n=n, study=study: run(study, "--jobs", n) for n in "18"), repeats=1)
        rows.append([name, f"{one:.1f}", f"{one / eight:.1f}"])
    print_table(["program that sleeps 0.2 s, d = 100", "seconds with one job", "times as fast with 8"], rows)


def reading(folder):
    studies = [mixing_study(folder / str(rows), 50, rows) for rows in (5000, 50_000)]
    short, long = side_by_side(
        *(lambda study=study: read_study(study, study.parent / "results") for study in studies), repeats=3
    )
    print(f"Reading 50,000 observations takes {long:.2f} s, {long / short:.1f} times as long as 5,000.\n")


def epanet(folder):
    model = Net3()
    truth, problem = model.draw(1)
    for index, name in enumerate(model.junctions):
        # These stand out in the file, where placeholders take their place.
        model.network.get_node(name).demand_timeseries_list[0].base_value = 7000 + index
    wntr.network.write_inpfile(model.network, str(folder / "net3.inp"), units="LPS")
    text = (folder / "net3.inp").read_text()
    template = re.sub(r"\b70(\d\d)000(\.0*)?\b", lambda match: f"{{{{{model.junctions[int(match[1])]}:.3f}}}}", text)
    library = next(Path(wntr.__file__).parent.glob("epanet/libepanet/linux*/libepanet22.so"))
    command = f"{shlex.quote(sys.executable)} -S epanet.py {shlex.quote(str(library))} > out.txt"
    names = [f"{sensor} at {hour} h" for hour in range(HOURS + 1) for sensor in SENSORS]
    parameters = [(name, 0, PRIOR_DEVIATION, 0) for name in model.junctions]
    observations = [(name, value, NOISE) for name, value in zip(names, problem.data, strict=True)]
    study = write_study(folder, command, {"net3.inp": template, "epanet.py": EPANET}, parameters, observations)
    print("EPANET, with leaks written to 0.001 L/s and heads read to 1 mm:", run(study, "--jobs", "2"), sep="\n")
    with (folder / "results/parameters.csv").open() as file:
        for row, leak in zip(csv.DictReader(file), truth, strict=True):
            if leak:
                lower, upper = float(row["lower"]), float(row["upper"])
                print(f"Junction {row['name']} leaks {leak:.1f}; its interval is {lower:.1f} to {upper:.1f}.")
    with (folder / "results/fit.csv").open() as file:
        ours = sum(float(row["residual"]) ** 2 for row in csv.DictReader(file))
    print(f"χ² is {ours:.1f}, and the truth's {np.sum((model(truth) - problem.data) ** 2) / NOISE**2:.1f}.")


if __name__ == "__main__":
    for part in (jobs, reading, epanet):
        with tempfile.TemporaryDirectory() as scratch:
            part(Path(scratch))
