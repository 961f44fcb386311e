"""Where a round gets its model runs. A function that needs runs is a generator, and pauses until they are told."""

from collections.abc import Generator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np

from sparsekalman.arrays import Array, Mask, row_norms
from sparsekalman.errors import TooFewRuns
from sparsekalman.methods.adaptive.frame import Shift, bounds_of, restore, standardize
from sparsekalman.methods.task import Task

T = TypeVar("T")
# Yields inputs in u, is sent their residuals, with NaN for the runs that failed, and returns a T.
Asking = Generator[Array, Array, T]
# A request or its outputs hold at most this many numbers.
LARGEST_BATCH = 2**22


@dataclass(frozen=True)
class Settings:
    budget: float
    estimate_noise: bool
    robust: bool
    screen: bool | Literal["auto"]
    learns: bool
    starts: int


@dataclass
class Lab:
    """`spent` counts all runs so far, and `discarded` this round's that other runs contradicted.

    `kept` holds the last posterior, and `shift` is that of the search under way.
    """

    task: Task
    settings: Settings
    rng: np.random.Generator
    spent: int
    discarded: int = 0
    kept: Any = None
    shift: Shift | None = None

    @property
    def room(self) -> float:
        return self.settings.budget - self.spent

    @property
    def widest_batch(self) -> int:
        return max(2, LARGEST_BATCH // max(self.task.problem.dim, self.task.problem.data.size))

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        return bounds_of(self.task)

    def run(self, xs: Array) -> Asking[Array]:
        if self.shift is None:
            return (yield from self.run_points(restore(self.task, xs)))
        moved = self.as_run(self.shift.applied(xs))
        return (yield from self.run_points(restore(self.task, moved))) - self.shift.effect(moved - self.as_run(xs))

    def run_points(self, points: Array) -> Asking[Array]:
        residuals = yield points
        self.spent += len(points)
        return residuals

    def as_run(self, xs: Array) -> Array:
        """`xs` as the model gets them: within the bounds, and rounded as u is."""
        return standardize(self.task, restore(self.task, xs))

    def inward(self, x: Array, moves: Array) -> Array:
        """Each of `moves`, turned round or shortened where the bounds leave no room for it."""
        ahead, back = (np.clip(sign * moves, self.bounds[0] - x, self.bounds[1] - x) for sign in (1, -1))
        return np.where(np.abs(ahead) >= np.abs(back), ahead, back)

    def signs(self, *shape: int) -> Array:
        return self.rng.choice([-1.0, 1.0], shape)

    def rounding(self, residual: Array) -> float:
        """The size of the rounding error in one run."""
        size = np.linalg.norm(residual) + np.linalg.norm(self.task.problem.white_data)
        return float(np.finfo(float).eps * size + np.finfo(float).tiny)


def side_by_side(*askings: Asking[T]) -> Asking[list[T]]:
    """Put several measurements' runs into the same batches, so that workers wait only once."""
    found, wanted = {}, {}
    answers: dict[int, Any] = dict.fromkeys(range(len(askings)))
    while True:
        for index, residuals in answers.items():
            try:
                wanted[index] = askings[index].send(residuals)
            except StopIteration as end:
                found[index] = end.value
                wanted.pop(index, None)
        if not wanted:
            return [found[index] for index in range(len(askings))]
        ends = np.cumsum([len(points) for points in wanted.values()])
        answers = dict(zip(wanted, np.split((yield np.vstack(list(wanted.values()))), ends[:-1]), strict=True))


def worked(residuals: Array) -> Mask:
    return ~np.isnan(residuals[..., 0])


def require_some(residuals: Array, where: str) -> None:
    if not worked(residuals).any():
        raise TooFewRuns(f"so nothing could be measured {where}")


def best_row(residuals: Array) -> int:
    return int(np.nanargmin(row_norms(residuals)))
