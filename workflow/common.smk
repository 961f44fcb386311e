# The settings, and the helpers that the Snakefile's rules share.

import compileall
import fcntl
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from snakemake.exceptions import WorkflowError
from snakemake.io import IOFile
from snakemake.logging import logger
from snakemake.settings.enums import Quietness

# This process, the jobs and the notebooks' kernels all run ./src, whatever copy of the package is installed.
SOURCE = str(Path("src").resolve())
sys.path.insert(0, SOURCE)
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [SOURCE, os.environ.get("PYTHONPATH")]))

from sparsekalman.paper.dag import config as configuration
from sparsekalman.paper.dag import jobs, targets

try:
    SETTINGS = configuration.load("config", config)
except ValueError as error:
    raise WorkflowError(str(error)) from None

ROOT = SETTINGS["output"]
IN_PROJECT = Path(ROOT).resolve() == Path.cwd().resolve()
TARGETS = targets.targets(SETTINGS)
PYTHON = sys.executable
# Snakemake counts this text as code, so the interpreter's path enters it only when a job starts.
RUN_JOB = (
    "{PYTHON:q} -m sparsekalman.paper {params.job:q} {output:q} > {log:q} 2>&1"
    " || {{ echo A job failed. Its log is {log:q}:; cat {log:q}; exit 1; }} >&2"
)


def out(path):
    """A path under the output folder."""
    return Path(ROOT, path).as_posix()


@cache
def job_at(source, **wildcards):
    """`source` is a job, or makes one from the settings and a rule's wildcards."""
    try:
        return source(SETTINGS, **wildcards) if callable(source) else source
    except ValueError as error:
        # Snakemake would bury an exception from here in a traceback.
        sys.exit(f"Error: {error}")


def described(source):
    return lambda wildcards: job_at(source, **dict(wildcards.items())).describe(ROOT)


def read_by(source):
    def inputs(wildcards):
        distrust_unrecorded_files()
        return [out(path) for path in job_at(source, **dict(wildcards.items())).reads]

    return inputs


def vanilla_run(wildcards):
    """The run whose round 0 this one shares, if there is one."""
    return read_by(jobs.run)(wildcards)[1:]


def longest_first(wildcards):
    """So that no core idles at the end."""
    return int(wildcards.experiment == "darcy")


@cache
def distrust_unrecorded_files():
    """Rebuild what came with a clone or an archive. With no record of a file's settings, Snakemake calls it fresh."""
    for folder in ("figures", "results/runs", "results/scores", "results/notebooks", "data/generated"):
        files = (IOFile(path.as_posix()) for path in Path(ROOT, folder).rglob("*.*"))
        workflow.dag.forcefiles.update(file for file in files if workflow.persistence.metadata(file) is None)


def lock_output_folder():
    """The system drops this lock when the process ends. Snakemake's own would outlive a killed build."""
    Path(ROOT, "results").mkdir(parents=True, exist_ok=True)
    descriptor = os.open(out("results/build.lock"), os.O_CREAT | os.O_WRONLY, 0o666)
    # Some cluster file systems have no locks.
    with suppress(OSError):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise WorkflowError(
                f"Another build is writing to {Path(ROOT).resolve()}. Wait for it, or pass --config output=<folder>."
            ) from None


def lift_default_rate_limit():
    """Under a limit, each finished job adds a timer that wakes the scheduler for good: soon a quarter of a core."""
    limiter = workflow.scheduler.job_rate_limiter
    if limiter and (limiter.max_jobs, limiter.timespan) == (100, 1):
        workflow.scheduler.job_rate_limiter = None


def compile_the_source():
    """Where Python keeps no bytecode of its own accord, as in many containers, every job would compile it anew."""
    compileall.compile_dir(Path(SOURCE, "sparsekalman"), quiet=2)


if Quietness.RULES in (workflow.output_settings.quiet or ()):
    # This leaves one line of progress for each job.
    logger.addFilter(lambda record: not str(record.msg).startswith(("Select jobs", "Execute ", "Finished job")))
