"""The paper's alternation of u and θ, run to convergence on the linear model."""

import numpy as np

from sparsekalman.arrays import Array, Indices
from sparsekalman.methods.adaptive.frame import gives_zeros
from sparsekalman.methods.adaptive.inference.surrogate import Surrogate
from sparsekalman.problem.hyperpriors import Lp, exponents

# A sparse parameter that moves the outputs by less than this many noise deviations is zero.
NEGLIGIBLE = 1e-3
ANNEALING_ROUNDS = 30


def precision_at(surrogate: Surrogate, x: Array, floor: float = 0.0, p: float | None = None) -> Array:
    """The Gaussian prior that the θ update gives at x.

    `floor` is added in quadrature to each |u|, in noise deviations. `p` swaps in that ℓp penalty.
    """
    task = surrogate.task
    precision = surrogate.dense_precision.copy()
    if task.law is not None:
        law = task.law if p is None else Lp(p, task.law.scale)
        deviations, sensitivity = task.prior.deviations[task.sparse], task.floored(surrogate.sensitivity)
        theta = law.theta(np.hypot(surrogate.expand(x)[task.sparse] * deviations, floor / sensitivity), sensitivity)
        with np.errstate(divide="ignore", over="ignore"):
            precision[surrogate.sparse] = (deviations**2 / theta)[_measured(surrogate)]
    return precision


def anneal(surrogate: Surrogate, rounds: int = ANNEALING_ROUNDS) -> Array:
    """Alternate from the ridge estimate, lowering a floor under θ and moving p from 1 to its target.

    θ = 0 holds a parameter for good, so the floor keeps every parameter in play until the fit has formed.
    """
    task = surrogate.task
    assert task.law is not None
    r, eta = exponents(task.law)
    x = surrogate.fit(np.where(surrogate.sparse, 1.0, surrogate.dense_precision))
    top = max(np.abs(effects(surrogate, x)).max(initial=0), 1.0)
    for share, floor in zip(np.linspace(-1, 1, rounds), np.geomspace(top, 0.1, rounds), strict=True):
        p = 1 + max(share, 0) * (2 * r / (r + 1) - 1) if 0 < r < 1 and eta == 0 else None
        x = surrogate.fit(precision_at(surrogate, x, floor, p))
    return x


def settle(surrogate: Surrogate, x: Array, rounds: int = 2000) -> Array:
    """Alternate from x until it stands still, and set what has all but vanished to zero."""
    zeros = gives_zeros(surrogate.task)
    for _ in range(rounds):
        before, x = x, surrogate.fit(precision_at(surrogate, x))
        if zeros:
            size, was = np.abs(effects(surrogate, x)), np.abs(effects(surrogate, before))
            x[np.flatnonzero(surrogate.sparse)[(size < NEGLIGIBLE) & (size < was)]] = 0
        if np.abs(effects(surrogate, x - before)).max(initial=0) < NEGLIGIBLE / 100:
            break
    return x


def effects(surrogate: Surrogate, x: Array) -> Array:
    """The sparse entries of x, in noise deviations."""
    task = surrogate.task
    every = (surrogate.expand(x) * task.prior.deviations)[task.sparse] * task.floored(surrogate.sensitivity)
    return every[_measured(surrogate)]


def _measured(surrogate: Surrogate) -> Indices:
    """Where the surrogate's sparse columns stand among all the sparse parameters."""
    return np.cumsum(surrogate.task.sparse)[surrogate.columns[surrogate.sparse]] - 1
