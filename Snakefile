# config → data → runs → scores → figures and tables → notebooks. docs/workflow.md explains it.

import shlex
import sys
from functools import cache
from pathlib import Path

from snakemake.exceptions import WorkflowError

from sparsekalman.paper.dag import config as configuration
from sparsekalman.paper.dag import jobs
from sparsekalman.paper.dag import targets
from sparsekalman.paper import notebooks, store

try:
    SETTINGS = configuration.load("config", config)
except ValueError as error:
    raise WorkflowError(str(error)) from None

ROOT = SETTINGS["output"]
TARGETS = targets.targets(SETTINGS)
COMMAND = shlex.quote(sys.executable) + " -m sparsekalman.paper {params.job:q} {output:q} > {log:q} 2>&1"


def out(path):
    return Path(ROOT, path).as_posix()


def of(make):
    """The inputs and the description of the job that `make` gives for a rule's wildcards."""
    job = cache(make)
    return (
        lambda wildcards: job(**dict(wildcards.items())).inputs(ROOT),
        lambda wildcards: job(**dict(wildcards.items())).describe(ROOT),
    )


def longest_first(wildcards):
    """So that no core idles at the end."""
    return int(wildcards.get("experiment") == "darcy" or wildcards.get("part") is not None)


# For each rule: its job, its outputs, the stem of its log, and its memory in MB.
RULES = {
    "data": (
        lambda **at: jobs.data(SETTINGS, **at),
        [store.data_path("{experiment}", "{block}")],
        "{experiment}/{block}",
        500,
    ),
    "run": (
        lambda **at: jobs.run(SETTINGS, **at),
        [store.run_path("{experiment}", "{protocol}", "{method}", "{block}")],
        "{experiment}/{protocol}/{method}/{block}",
        1000,
    ),
    "sweep": (
        lambda **at: jobs.sweep(SETTINGS, **at),
        [store.sweep_path("{method}", "{part}")],
        "{method}/{part}",
        500,
    ),
    "trajectories": (lambda: jobs.trajectories(SETTINGS), [targets.TRAJECTORIES], "job", 500),
    "scores": (
        lambda **at: jobs.scores(SETTINGS, **at),
        [store.scores_path("{experiment}", "{protocol}", "{method}")],
        "{experiment}/{protocol}/{method}",
        500,
    ),
    **{name.replace("/", "_"): (lambda job=job: job, targets.files(name), "job", 500) for name, job in TARGETS.items()},
    "headline": (targets.headline, [targets.HEADLINE], "job", 500),
    "settings": (lambda: targets.settings_record(SETTINGS), [targets.SETTINGS], "job", 500),
    "notebook": (
        lambda name: targets.notebook(name, notebooks.fingerprint(f"notebooks/{name}.ipynb")),
        ["results/notebooks/{name}.ipynb"],
        "{name}",
        1000,
    ),
}


wildcard_constraints:
    experiment=r"\w+",
    protocol=r"\w+",
    method=r"\w+",
    part=r"\d+",
    block=r"\d+(-\d+)?|authors",


# The PDF and LaTeX files are not committed, so a fresh clone rebuilds everything.
rule all:
    input:
        [out(path) for name in TARGETS for path in targets.files(name)],
        [out(f"results/notebooks/{name}.ipynb") for name in targets.NOTEBOOKS],
        out(targets.HEADLINE),


for name, (make, outputs, stem, memory) in RULES.items():
    inputs, description = of(make)

    rule:
        name:
            name
        input:
            inputs,
            [store.PRINTED] if name.startswith("table") else [],
        output:
            [out(path) for path in outputs],
        log:
            out(f"results/logs/{name}/{stem}.log"),
        benchmark:
            out(f"results/times/{name}/{stem}.tsv")
        priority: longest_first
        threads: 1
        resources:
            mem_mb=memory,
            runtime=10,
        params:
            job=description,
        shell:
            COMMAND
