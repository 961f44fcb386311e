"""The coordinates that all parts share, and what `slopes/` hands to `inference/`.

Throughout this package x is u less the prior mean, in prior deviations. A residual is the model's output less the
data, whitened by `noise_cov`. Lengths are in x, and the size of a residual or of a slope is its norm.
"""

from dataclasses import dataclass, field

import numpy as np

from sparsekalman.arrays import Array, Indices
from sparsekalman.methods.task import Task
from sparsekalman.problem.hyperpriors import exponents


@dataclass(frozen=True)
class Site:
    """A point, and the model's residual there as the mean of `runs` runs."""

    x: Array
    residual: Array
    runs: float = 1.0


@dataclass(frozen=True)
class Shift:
    """The likeliest small values of all parameters, given a sparse x: `base` + x `gain`, on `columns`.

    They are added to every run, and their effect along the slopes `rows` is taken off again. The search then still
    sees a sparse x, but a curved model is run where it fits.
    """

    columns: Indices
    base: Array
    gain: Array
    rows: Array

    def applied(self, xs: Array) -> Array:
        moved = xs.copy()
        moved[..., self.columns] += self.base + xs[..., self.columns] @ self.gain
        return moved

    def effect(self, moves: Array) -> Array:
        return moves[..., self.columns] @ self.rows


@dataclass(frozen=True)
class Scatter:
    """The model's own noise in one run, as multiples of `noise_cov`.

    Attributes:
        bulk: Its variance, but along the orthonormal `directions`, where that is `spikes`.
        stated: Whether `noise_cov` turned out to be this noise, so that the data are as noisy as one run.
    """

    bulk: float = 0.0
    directions: Array = field(default_factory=lambda: np.zeros((0, 0)))
    spikes: Array = field(default_factory=lambda: np.zeros(0))
    stated: bool = False


def squares(residual: Array) -> float:
    return float(residual @ residual)


def standardize(task: Task, point: Array) -> Array:
    return (point - task.problem.prior_mean) / task.prior.deviations


def restore(task: Task, x: Array) -> Array:
    problem = task.problem
    points = problem.prior_mean + x * task.prior.deviations
    if problem.bounds is None:
        return points
    lower, upper = bounds_of(task)
    return problem.clip(np.where(x <= lower, problem.bounds[0], np.where(x >= upper, problem.bounds[1], points)))


def bounds_of(task: Task) -> tuple[Array, Array]:
    lower, upper = task.problem.bounds or (np.array(-np.inf), np.array(np.inf))
    return standardize(task, lower), standardize(task, upper)


def gives_zeros(task: Task) -> bool:
    """Whether the penalty has a cusp at zero."""
    if task.law is None:
        return False
    r, eta = exponents(task.law)
    return r > 0 and (eta < 0 or (eta == 0 and r <= 1))


def selects(task: Task) -> bool:
    """Whether the user left it to the method to say what is zero."""
    return task.law is not None and isinstance(task.law.scale, str) and gives_zeros(task)
