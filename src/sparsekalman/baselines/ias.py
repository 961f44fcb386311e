"""The iterative alternating scheme of Calvetti, Somersalo and Strang, with η = 0."""

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.methods.linalg import ridge_solve
from sparsekalman.problem.hyperpriors import Lp

# Converged: no entry moves by this share of the largest.
TOLERANCE = 1e-8
MOST_ITERATIONS = 100_000


def ias(matrix: Array, data: Array, noise_variance: float, outer_iterations: int | None = None) -> Array:
    """The estimate after each round, from θ = 1. The limit minimises the misfit plus √2 ‖u‖₁.

    By default it runs to convergence, which takes thousands of rounds.
    """
    hyperprior = Lp(1, scale=1.0)
    deviations = np.ones(matrix.shape[1])
    means = [np.zeros_like(deviations)]
    for _ in range(MOST_ITERATIONS if outer_iterations is None else outer_iterations + 1):
        # Most entries fall geometrically. Once they near underflow they only cost time.
        alive = deviations > 1e-50
        mean = np.zeros_like(deviations)
        mean[alive] = deviations[alive] * ridge_solve(matrix[:, alive] * deviations[alive], data, noise_variance)
        means.append(mean)
        if outer_iterations is None and np.abs(mean - means[-2]).max() <= TOLERANCE * np.abs(mean).max():
            return np.array(means[1:])
        deviations = np.sqrt(hyperprior.theta(mean))
    if outer_iterations is None:
        raise ArithmeticError(f"IAS has not converged after {MOST_ITERATIONS:,} iterations")
    return np.array(means[1:])
