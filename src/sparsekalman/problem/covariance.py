"""A covariance held as a square root, so that a diagonal one never becomes a matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from sparsekalman.arrays import Array, Indices, Mask, as_floats, require

# Wide enough for a matrix that was computed in float32.
SYMMETRY_TOLERANCE = 1e-6


def as_covariance(name: str, value: Any) -> Array:
    """A scalar variance, a vector of variances or a square matrix."""
    array = as_floats(name, value)
    if array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    if array.ndim > 2 or array.size == 0 or (array.ndim == 2 and array.shape[0] != array.shape[1]):
        raise ValueError(f"{name} must be a scalar, a vector or a square matrix, but has shape {array.shape}")
    return array


def variances_in(covariance: Array) -> Array:
    return covariance.diagonal() if covariance.ndim == 2 else covariance


@dataclass(frozen=True)
class Covariance:
    """Standard deviations, and the Cholesky factor of the correlations among the entries in `block`."""

    deviations: Array
    block: Indices
    factor: Array

    @classmethod
    def independent(cls, deviations: Array) -> "Covariance":
        return cls(deviations, np.zeros(0, dtype=np.intp), np.zeros((0, 0)))

    @classmethod
    def factorize(cls, name: str, array: Array, kept: Mask) -> "Covariance":
        """Check the covariance of the `kept` entries, and give it. The other entries may hold anything."""
        if array.ndim and not kept.all():
            # In their place stands the identity, so that messages keep the user's indices.
            array = (
                np.where(kept & kept[:, None], array, np.eye(kept.size))
                if array.ndim == 2
                else np.where(kept, array, 1)
            )
        require(name, array, np.isfinite(array), "finite")
        off_diagonal = ~np.eye(len(array), dtype=bool) if array.ndim == 2 else False
        require(name, array, (array > 0) | off_diagonal, "positive, since it is a variance")
        if array.ndim < 2:
            return cls.independent(np.full(kept.size, np.sqrt(array))[kept])
        deviations = np.sqrt(array.diagonal())
        correlation = array / deviations / deviations[:, None]
        symmetric = np.abs(correlation - correlation.T) <= SYMMETRY_TOLERANCE
        require(name, array, symmetric, "equal to its mirror entry: the matrix is not symmetric")
        block = np.flatnonzero(np.count_nonzero(correlation + correlation.T, axis=1) > 1)
        if block.size == 0:
            return cls.independent(deviations[kept])
        correlation = correlation[np.ix_(block, block)]
        factor, failed_at = scipy.linalg.lapack.dpotrf((correlation + correlation.T) / 2, lower=True, clean=True)
        singular = factor.diagonal() ** 2 < block.size * np.finfo(float).eps
        if failed_at or singular.any():
            row = block[failed_at - 1 if failed_at else singular.argmax()]
            raise ValueError(
                f"{name} is not positive definite: its leading block fails at entry [{row}, {row}]. "
                "If rounding is the cause, add a small multiple of the diagonal"
            )
        return cls(deviations[kept], (np.cumsum(kept) - 1)[block], factor)

    def color(self, white: Array) -> Array:
        """Map rows that are N(0, I) to rows that are N(0, self)."""
        colored = white * self.deviations
        if self.block.size:
            colored[..., self.block] = (white[..., self.block] @ self.factor.T) * self.deviations[self.block]
        return colored

    def whiten(self, colored: Array, overwrite: bool = False) -> Array:
        """Undo `color`. An entry with no variance maps to zero."""
        white = np.multiply(colored, self._reciprocals, out=colored if overwrite else None)
        if self.block.size:
            part = white[..., self.block].T
            white[..., self.block] = scipy.linalg.solve_triangular(self.factor, part, lower=True, check_finite=False).T
        return white

    @cached_property
    def _reciprocals(self) -> Array:
        return 1 / np.where(self.deviations > 0, self.deviations, np.inf)

    def root_rows(self, indices: Indices) -> Array:
        """Rows R with R z = color(z)[indices]."""
        rows = np.zeros((indices.size, self.deviations.size))
        rows[np.arange(indices.size), indices] = 1
        if self.block.size:
            _, wanted, within = np.intersect1d(indices, self.block, return_indices=True)
            rows[np.ix_(wanted, self.block)] = self.factor[within]
        return rows * self.deviations[indices, None]

    def precision_rows(self) -> Array:
        """Rows R, one for each correlated entry, whose |R v|² is those entries' share of |whiten(v)|²."""
        rows = np.zeros((self.block.size, self.deviations.size))
        if self.block.size:
            scaled = np.diag(1 / self.deviations[self.block])
            rows[:, self.block] = scipy.linalg.solve_triangular(self.factor, scaled, lower=True)
        return rows

    def with_independent(self, chosen: Mask, variances: Array) -> "Covariance":
        """Make the chosen entries independent with these variances. The others keep their marginal."""
        deviations = self.deviations.copy()
        deviations[chosen] = np.sqrt(variances)
        kept = ~chosen[self.block]
        if kept.sum() < 2:
            return Covariance.independent(deviations)
        rows = self.factor[kept]
        return Covariance(deviations, self.block[kept], scipy.linalg.cholesky(rows @ rows.T, lower=True))
