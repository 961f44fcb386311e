"""The workflow's files: what each holds, where it lies, and how to read it."""

import csv
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sparsekalman import storage
from sparsekalman.arrays import Array

Settings = dict[str, Any]
Row = dict[str, Any]
PRINTED = "data/printed.csv"
SETTINGS = "results/settings.json"


@dataclass(frozen=True)
class Arrays:
    """Named arrays. Data sets and runs have a set of them for each seed."""

    content: dict[str, Any]

    def save(self, path: str) -> None:
        storage.write(path, "arrays", self.content)


@dataclass(frozen=True)
class Rows:
    content: list[Row]

    def save(self, path: str) -> None:
        with Path(path).open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(self.content[0]), lineterminator="\n")
            writer.writeheader()
            for row in self.content:
                writer.writerow({key: "" if value != value else value for key, value in row.items()})


@dataclass(frozen=True)
class Text:
    content: str

    def save(self, path: str) -> None:
        Path(path).write_text(self.content, encoding="utf-8", newline="\n")


@dataclass(frozen=True)
class Scores:
    """One method's scores, a row for each seed and round."""

    columns: dict[str, Array]

    def at(self, score: str, outer_iteration: int | None = None) -> Array:
        """A value for each seed, at the given round or by default that seed's last."""
        seeds, rounds = self.columns["seed"], self.columns["round"]
        last = np.r_[seeds[1:] != seeds[:-1], True]
        return self.columns[score][last if outer_iteration is None else rounds == outer_iteration]

    def median(self, score: str, outer_iteration: int | None = None) -> float:
        return float(np.median(self.at(score, outer_iteration)))


def seeds_in(block: str) -> list[int | str]:
    """A block names the seeds of one job and its file: "3", "1-5" or the authors'."""
    first, _, last = block.partition("-")
    return list(range(int(first), int(last or first) + 1)) if first.isdigit() else [block]


def data_path(experiment: str, block: int | str) -> str:
    return f"data/generated/{experiment}/{block}.npz"


def run_path(experiment: str, protocol: str, method: str, block: int | str) -> str:
    return f"results/runs/{experiment}/{protocol}/{method}/{block}.npz"


def sweep_path(update: str, part: int | str) -> str:
    return f"results/runs/sweep/{update}/{part}.npz"


def scores_path(experiment: str, protocol: str, method: str) -> str:
    return f"results/scores/{experiment}/{protocol}/{method}.csv"


def trials_path(study: str, block: str) -> str:
    return f"results/runs/studies/{study}/{block}.csv"


def study_path(study: str) -> str:
    return f"results/scores/{study}.csv"


def table_path(name: str) -> str:
    return f"figures/{name}.csv"


def read_rows(path: str | Path) -> list[Row]:
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


class Store:
    """Reads the files under `root`. A job may read only what it declared, so no dependency goes unnoticed."""

    def __init__(self, root: str | Path, declared: Iterable[str] | None = None) -> None:
        self.root = Path(root)
        self.declared = None if declared is None else set(declared)

    def locate(self, path: str) -> Path:
        if self.declared is not None and path not in self.declared:
            raise LookupError(f"{path} is not among this job's inputs; add it in paper/dag/targets.py")
        return self.root / path

    def refresh(self, path: str, read: str, text: Text) -> None:
        """Rewrite a committed file that quotes results, if this is a build into the project's own folder.

        A file that no longer holds what the job `read` has been edited meanwhile, and is left alone.
        """
        if self.root.resolve() == Path.cwd().resolve() and text.content != read:
            partial = Path(path).with_suffix(".partial")
            text.save(str(partial))
            if Path(path).read_text(encoding="utf-8") == read:
                partial.replace(path)
            partial.unlink(missing_ok=True)

    def arrays(self, path: str) -> dict[str, Any]:
        content: dict[str, Any] = storage.read(self.locate(path), "arrays", ())
        return content

    def data(self, experiment: str, seed: int | str) -> dict[str, Any]:
        """The data set of a seed that is a block by itself."""
        return self.arrays(data_path(experiment, seed))[str(seed)]

    def run(self, experiment: str, protocol: str, method: str, seed: int | str) -> dict[str, Any]:
        return self.arrays(run_path(experiment, protocol, method, seed))[str(seed)]

    def scores(self, experiment: str, method: str, protocol: str = "stated") -> Scores:
        rows = read_rows(self.locate(scores_path(experiment, protocol, method)))
        return Scores({name: np.array([float(row[name] or "nan") for row in rows]) for name in rows[0]})

    def study(self, name: str, **where: object) -> dict[str, Array]:
        """The numeric columns of the rows that have these values."""
        rows = [
            row for row in read_rows(self.locate(study_path(name))) if all(row[key] == str(where[key]) for key in where)
        ]
        columns = [column for column in rows[0] if column not in where]
        return {column: np.array([float(row[column] or "nan") for row in rows]) for column in columns}

    def table(self, name: str) -> list[Row]:
        return read_rows(self.locate(table_path(name)))


def join(store: Store, paths: list[str]) -> Rows:
    return Rows([row for path in paths for row in read_rows(store.locate(path))])
