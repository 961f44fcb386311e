"""Weigh residuals by all that is known of their noise: the model's own, and which observations are discounted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import orth, solve_triangular
from scipy.special import chdtri

from sparsekalman.arrays import Array, Indices, row_norms
from sparsekalman.methods.adaptive.frame import Scatter
from sparsekalman.methods.adaptive.inference.state import Noise
from sparsekalman.problem.covariance import Covariance

# An outlier lies at least this many deviations out, and further than chance gives once in so many data sets.
NEAREST_OUTLIER, RARITY = 4.0, 1000
# Turns a median absolute value into a standard deviation.
MAD = 1.4826


def outlier_threshold(observations: int) -> float:
    """In squared deviations."""
    return max(NEAREST_OUTLIER**2, float(chdtri(1, 1 / (RARITY * observations))))


@dataclass(frozen=True)
class Weights:
    """Makes the noise white, with the data's variance, in a residual that is the mean of `runs` runs."""

    stated: Covariance
    noise: Noise
    scatter: Scatter
    runs: float

    def __call__(self, rows: Array) -> Array:
        rows, outliers = self._without_model_noise(rows), self.noise.outliers
        if outliers.size == 0:
            return rows
        if self.stated.block.size or self.scatter.spikes.size:
            return rows - (rows @ self._outlying) @ self._outlying.T
        rows = rows.copy()
        rows[..., outliers] = 0
        return rows

    @property
    def scale(self) -> float:
        """The factor on all but a few directions."""
        return float(self._factor(np.array(self.scatter.bulk)))

    def surprises(self, weighted: Array) -> Array:
        """By how many deviations each observation alone would have to move, to fit a weighted residual best."""
        scores = self._without_model_noise(weighted) / self.scale
        if self.stated.block.size:
            scores = scores.copy()
            scores[self.stated.block] = scores[self.stated.block] @ self._inverse / row_norms(self._inverse.T)
        return np.abs(scores)

    def _factor(self, model_variance: Array) -> Array:
        noise = self.noise
        data = np.maximum(model_variance, noise.variance) if self.scatter.stated else noise.variance
        return np.sqrt(noise.variance / (data + model_variance / self.runs))

    def _without_model_noise(self, rows: Array) -> Array:
        if self.scatter.bulk == 0:
            return rows
        directions, scaled = self.scatter.directions, self.scale * rows
        return scaled + (rows @ directions.T * (self._factor(self.scatter.spikes) - self.scale)) @ directions

    @cached_property
    def _inverse(self) -> Array:
        return solve_triangular(self.stated.factor, np.eye(self.stated.block.size), lower=True)

    @cached_property
    def _outlying(self) -> Array:
        """Orthonormal columns along which errors in the discounted observations move a residual."""
        outliers: Indices = self.noise.outliers
        errors = np.zeros((outliers.size, self.stated.deviations.size))
        errors[np.arange(outliers.size), outliers] = self.stated.deviations[outliers]
        return orth(self._without_model_noise(self.stated.whiten(errors)).T)
