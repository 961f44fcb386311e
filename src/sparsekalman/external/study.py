"""A study file, and the problem, program and solver that it describes."""

import math
import re
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from sparsekalman.driver.inversion import Inversion
from sparsekalman.external.outbox import FAILED_RUNS
from sparsekalman.external.program import Program, UnusedParameter
from sparsekalman.external.tables import Row, read_table
from sparsekalman.external.templates import PLACEHOLDER
from sparsekalman.external.text import nearest, read_text, tidy
from sparsekalman.methods.catalogue import METHODS
from sparsekalman.problem.hyperpriors import Lp
from sparsekalman.problem.problem import Problem

# The keys of each table of the file, with their types. A key of `OPTIONAL` may be left out.
TOP = {"parameters": str, "observations": str, "encoding": str, "model": dict, "solver": dict}
MODEL = {
    "command": str,
    "folder": str,
    "templates": list | str,
    "output": str,
    "timeout": int | float,
    "shared": list | str,
}
SOLVER = {"method": str, "seed": int, "p": int | float, "outer_iterations": int, "tol": int | float}
OPTIONAL = {"encoding", "solver", "timeout", "shared", *SOLVER}
WANTED = {
    str: "text in quotes",
    dict: "a table",
    list | str: "a list of file names",
    int: "a whole number",
    bool: "true or false",
}


@dataclass(frozen=True)
class Study:
    """`options` are keywords of `solve`. `unused` has each table's columns that were not read."""

    problem: Problem
    program: Program
    options: dict[str, Any]
    sparse: list[bool]
    unused: dict[Path, list[str]]


def read_study(path: Path, out: Path) -> Study:
    """`out` is where its results go."""
    source = _Source(path, read_text(path).replace("\xa0", " "))
    top = source.checked(source.parsed(), TOP)
    model = source.checked(top["model"], MODEL)
    files = tuple(source.file(key, top[key]) for key in ("parameters", "observations"))
    try:
        code_page = top.get("encoding")
        b"a".decode(code_page or "ascii", errors="replace")
    except LookupError:
        raise ValueError(f"{source.place('encoding')}: {code_page!r} is not a code page, as 'cp1251' is") from None
    parameters = read_table(files[0], ("name", "value", "sd"), ("lower", "upper", "log", "sparse"), code_page)
    observations = read_table(files[1], ("name", "value", "sd"), (), code_page)
    problem = _problem(parameters, observations)
    sparse = [row.flag("sparse", True) for row in parameters]
    options = _options(source, top.get("solver", {}), sparse)
    with source.blaming(top.get("solver", {})):
        Inversion(problem, **options)
    program = _program(source, model, problem, parameters, out / FAILED_RUNS)
    if out.resolve() == program.folder:
        raise ValueError(f"{out} is the model's folder, which every run copies. Give another --out")
    program._skipped.add(out.resolve())
    # These are compared by what they say.
    program._unwatched.update(file.parent.resolve() / file.name for file in (path, *files))
    return Study(problem, program, options, sparse, {files[0]: parameters.unused, files[1]: observations.unused})


@dataclass(frozen=True)
class _Source:
    path: Path
    text: str

    def parsed(self) -> dict[str, Any]:
        try:
            return tomllib.loads(self.text)
        except tomllib.TOMLDecodeError as error:
            hint = ". Write a path with / or in single quotes" if "\\" in self.text else ""
            raise ValueError(f"{self.path} is not valid TOML: {error}{hint}") from None

    def place(self, key: str) -> str:
        match = re.search(rf"""^[^#\n=]*(?<![\w-])["']?{re.escape(key)}["']?\s*[=\]]""", self.text, re.MULTILINE)
        return f"{self.path}, line {self.text.count(chr(10), 0, match.start()) + 1}" if match else str(self.path)

    def checked(self, table: dict[str, Any], kinds: dict[str, Any], optional: Iterable[str] = ()) -> dict[str, Any]:
        for key, value in table.items():
            if key not in kinds:
                raise ValueError(f"{self.place(key)}: {key!r} is not a key here{nearest(key, kinds)}")
            kind = kinds[key]
            right = isinstance(value, kind) and (kind in (bool, object) or not isinstance(value, bool))
            if not right or (isinstance(value, list) and not all(isinstance(entry, str) for entry in value)):
                raise ValueError(f"{self.place(key)}: {key} must be {WANTED.get(kind, 'a number')}, not {value!r}")
        for key in kinds:
            if key not in table and key not in OPTIONAL and key not in optional:
                raise ValueError(f"{self.path}: the key {key!r} is missing")
        return table

    def file(self, key: str, name: str) -> Path:
        path = self.path.parent / Path(name.replace("\\", "/")).expanduser()
        if not path.exists():
            others = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
            raise ValueError(f"{self.place(key)}: {path} does not exist{nearest(path.name, others)}")
        return path

    @contextmanager
    def blaming(self, keys: Iterable[str]) -> Iterator[None]:
        """The library's messages begin with the argument's name, which is the key's."""
        try:
            yield
        except ValueError as error:
            first = str(error).removeprefix("the ").split()[0]
            if key := next((key for key in keys if key in (first, f"{first}s")), None):
                raise ValueError(f"{self.place(key)}: {error}") from None
            raise


def _problem(parameters: list[Row], observations: list[Row]) -> Problem:
    means, variances, lower, upper, log = zip(*map(_parameter, parameters), strict=True)
    data, noise = zip(*map(_observation, observations), strict=True)
    names, output_names = ([row.cells["name"] for row in rows] for rows in (parameters, observations))
    bounded = any(map(math.isfinite, lower + upper))
    return Problem(data, noise, variances, means, None, (lower, upper) if bounded else None, names, log, output_names)


def _parameter(row: Row) -> tuple[float, float, float, float, bool]:
    value, deviation, log = row.number("value"), row.number("sd"), row.flag("log", False)
    lower, upper = row.number("lower", -math.inf), row.number("upper", math.inf)
    faults = {
        "sd must not be negative": deviation < 0,
        "lower must not be above upper": lower > upper,
        "value must lie between lower and upper": lower != upper and not lower <= value <= upper,
        "value must be positive, since log is set": log and value <= 0 < deviation and lower != upper,
    }
    for fault in (fault for fault, found in faults.items() if found):
        raise ValueError(f"{row.place}: for {row.cells['name']!r}, {fault}")
    return value, deviation * deviation, lower, upper, log


def _observation(row: Row) -> tuple[float, float]:
    value = row.number("value", math.nan)
    deviation = 1.0 if math.isnan(value) else row.number("sd")
    if deviation <= 0:
        raise ValueError(f"{row.place}: for {row.cells['name']!r}, sd must be positive")
    return value, deviation * deviation


def _options(source: _Source, solver: dict[str, Any], sparse: list[bool]) -> dict[str, Any]:
    methods = {kind.__name__.casefold(): kind for kind in METHODS}
    name = str(solver.get("method", "adaptive"))
    if (kind := methods.get(re.sub(r"[-_]", "", name.casefold()))) is None:
        raise ValueError(f"{source.place('method')}: {name!r} is not a method{nearest(name, methods)}")
    # The method checks its own settings, but would take any value for true.
    own = {field.name: bool if field.type is bool else object for field in fields(kind)}
    source.checked(solver, SOLVER | own, optional=own)
    with source.blaming(solver):
        return {
            "method": kind(**{key: value for key, value in solver.items() if key in own}),
            "hyperprior": Lp(solver.get("p", 0.5), on=None if all(sparse) else sparse),
            "seed": solver.get("seed", 0),
            **{key: solver.get(key) for key in ("outer_iterations", "tol")},
        }


def _program(
    source: _Source, model: dict[str, Any], problem: Problem, parameters: list[Row], failed_runs: Path
) -> Program:
    assert problem.names is not None and problem.output_names is not None
    for written in PLACEHOLDER.findall(model["command"]):
        if {tidy(written), tidy(written.rpartition(":")[0])} & set(problem.names):
            raise ValueError(
                f"{source.place('command')}: {{{{{written}}}}} stands in the command, where nothing is filled in. "
                "Put it in a template, which may be a script that the command runs"
            )
    missing = [name for name, value in zip(problem.output_names, problem.data, strict=True) if math.isnan(value)]
    arguments = {**model, "folder": source.file("folder", model["folder"])}
    try:
        with source.blaming(model):
            return Program(
                **arguments,
                names=problem.names,
                output_names=problem.output_names,
                optional=missing,
                failed_runs=failed_runs,
            )
    except UnusedParameter as error:
        raise ValueError(f"{parameters[problem.names.index(error.name)].place}: {error}") from None
