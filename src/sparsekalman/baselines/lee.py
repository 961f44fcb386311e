"""Lee's ℓp-EKI (arXiv:2009.03470): TEKI on v, with u = sgn(v)|v|^(2/p), so that ‖v‖² = Σ|u|^p."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sparsekalman import Lp, Problem, Result, solve
from sparsekalman.arrays import Array
from sparsekalman.methods.ensemble.teki import TEKI


def lp_eki(
    forward: Callable[[Array], Array],
    data: Array,
    noise_cov: ArrayLike,
    draws: Array,
    penalty: Lp,
    steps: int,
    step_size: float,
    rng: np.random.Generator,
    start_variance: float | None = None,
) -> Result:
    """One unguarded round, aimed at the paper's J_p. Only `mean` and `ensemble` are in u.

    The first ensemble is the standard normal `draws` (N, d), scaled in v to `start_variance`. By default that is the
    prior's, as TEKI ordinarily starts.
    """

    def to_u(v: Array) -> Array:
        return np.sign(v) * np.abs(v) ** (2 / penalty.p)

    # The penalty is C |u|^p = C v², which is a Gaussian prior of variance 1/(2C).
    variance = 1 / (2 * penalty.penalty(1.0))
    result = solve(
        lambda v: forward(to_u(v)),
        Problem(data, noise_cov, variance, dim=draws.shape[1]),
        method=TEKI(len(draws), steps, step_size, guards=False, find_ignored=False),
        hyperprior=None,
        initial_ensemble=np.sqrt(start_variance or variance) * draws,
        vectorized=True,
        seed=rng,
    )
    return replace(result, mean=to_u(result.mean), ensemble=to_u(result.ensemble))
