"""The variational iterative alternating scheme of Agrawal, Kim, Sanz-Alonso and Strang."""

import numpy as np
from scipy.special import kve

from sparsekalman.arrays import Array
from sparsekalman.methods.linalg import ridge_solve


def vias(matrix: Array, data: Array, noise_variance: float, b: float, s: float, iterations: int) -> tuple[Array, Array]:
    """The means and standard deviations of the Gaussian factor."""
    mean, variances = np.zeros(matrix.shape[1]), np.ones(matrix.shape[1])
    for _ in range(iterations):
        a = mean**2 + variances
        # kve is K times exp, which cancels in the ratio and cannot underflow.
        precision = np.sqrt(b / a) * kve(s - 1, np.sqrt(a * b)) / kve(s, np.sqrt(a * b))
        scaled = matrix / np.sqrt(precision)
        gain = ridge_solve(scaled, None, noise_variance)
        mean = gain @ data / np.sqrt(precision)
        variances = (1 - np.einsum("ij,ji->i", gain, scaled)) / precision
    return mean, np.sqrt(variances)
