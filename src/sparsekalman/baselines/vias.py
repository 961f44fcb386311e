"""The variational iterative alternating scheme of Agrawal, Kim, Sanz-Alonso and Strang."""

import numpy as np
from scipy.special import kve

from sparsekalman.arrays import Array
from sparsekalman.methods.linalg import ridge_solve

# Converged: no mean or deviation moves by this share of its deviation.
TOLERANCE = 1e-5
MOST_ITERATIONS = 100_000


def vias(
    matrix: Array, data: Array, noise_variance: float, b: float, s: float, iterations: int | None
) -> tuple[Array, Array]:
    """The means and standard deviations of the Gaussian factor. With `iterations=None`, at convergence."""
    mean, variances = np.zeros(matrix.shape[1]), np.ones(matrix.shape[1])
    for _ in range(iterations or MOST_ITERATIONS):
        before = np.array([mean, np.sqrt(variances)])
        a = mean**2 + variances
        # kve is K times exp, which cancels in the ratio and cannot underflow.
        precision = np.sqrt(b / a) * kve(s - 1, np.sqrt(a * b)) / kve(s, np.sqrt(a * b))
        scaled = matrix / np.sqrt(precision)
        gain = ridge_solve(scaled, None, noise_variance)
        mean = gain @ data / np.sqrt(precision)
        variances = (1 - np.einsum("ij,ji->i", gain, scaled)) / precision
        if iterations is None and np.all(np.abs([mean, np.sqrt(variances)] - before) <= TOLERANCE * before[1]):
            return mean, np.sqrt(variances)
    if iterations is None:
        raise ArithmeticError(f"VIAS has not converged after {MOST_ITERATIONS:,} iterations")
    return mean, np.sqrt(variances)
