"""The iterative alternating scheme of Calvetti, Somersalo and Strang, with η = 0."""

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.methods.linalg import ridge_solve
from sparsekalman.problem.hyperpriors import Lp


def ias(matrix: Array, data: Array, noise_variance: float, outer_iterations: int) -> Array:
    """The estimate after each round, from θ = 1. The limit minimises the misfit plus √2 ‖u‖₁."""
    hyperprior = Lp(1, scale=1.0)
    deviations = np.ones(matrix.shape[1])
    means = []
    for _ in range(outer_iterations + 1):
        means.append(deviations * ridge_solve(matrix * deviations, data, noise_variance))
        deviations = np.sqrt(hyperprior.theta(means[-1]))
    return np.array(means)
