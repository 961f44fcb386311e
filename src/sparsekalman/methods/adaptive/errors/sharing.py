"""Errors that the readings of a group share, such as those of one batch, one time or one series."""

import numpy as np

from sparsekalman.arrays import Array, Indices
from sparsekalman.methods.adaptive.errors.hyperparameters import Whitening
from sparsekalman.methods.adaptive.errors.series import Series


def shared_whitening(groups: Indices, loadings: Array) -> Whitening:
    """Of the covariance I + L Lᵀ within each of the (n,) `groups`, where L has its rows of the (n, r) `loadings`.

    With Lᵀ L = V diag(λ) Vᵀ and g² = 1 + λ, its inverse root is I − L V diag(1 / (g (1 + g))) Vᵀ Lᵀ.
    """
    order = np.argsort(groups, kind="stable")
    _, starts, numbers = np.unique(groups[order], return_index=True, return_inverse=True)
    numbers = numbers[np.argsort(order)]
    ordered = loadings[order]
    eigenvalues, vectors = np.linalg.eigh(np.add.reduceat(ordered[:, :, None] * ordered[:, None, :], starts))
    growth = np.sqrt(1 + np.maximum(eigenvalues, 0))
    directions = np.einsum("nr,nrs->sn", loadings, vectors[numbers])
    gains = (1 / (growth * (1 + growth))).T

    def shrink(rows: Array) -> Array:
        shrunk = rows.copy()
        for direction, gain in zip(directions, gains, strict=True):
            shares = np.add.reduceat((rows * direction).take(order, axis=1), starts, axis=1) * gain
            shrunk -= shares.take(numbers, axis=1) * direction
        return shrunk

    return Whitening(shrink, 2 * np.log(growth).sum(), mixes_series=True)


def series_whitening(series: Series, profile: Array) -> Whitening:
    """Of the covariance I + a aᵀ within each series, where a is its part of the (n,) `profile`.

    With g² = 1 + |a|², its inverse root is I − a aᵀ / (g (1 + g)).
    """
    growth = np.sqrt(1 + series.sums(profile**2))
    gains = 1 / (growth * (1 + growth))

    def shrink(rows: Array) -> Array:
        shares = series.sums(rows * profile) * gains
        return rows - np.repeat(shares, series.counts, axis=1) * profile

    return Whitening(shrink, 2 * np.log(growth).sum())
