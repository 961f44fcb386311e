"""Least squares on the true support: a yardstick, since no real solver knows the support."""

from collections.abc import Callable

import numpy as np

from sparsekalman.arrays import Array


def oracle(forward: Callable[[Array], Array], data: Array, noise_variance: float, truth: Array) -> tuple[Array, Array]:
    """The estimate and its linearised standard deviations."""
    from scipy.optimize import least_squares

    support = np.flatnonzero(truth)
    embedding = np.eye(truth.size)[support]
    fit = least_squares(lambda values: (forward(values @ embedding) - data) / np.sqrt(noise_variance), truth[support])
    return fit.x @ embedding, np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal()) @ embedding
