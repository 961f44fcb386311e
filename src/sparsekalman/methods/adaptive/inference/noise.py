"""Weigh residuals by all that is known of their noise: the model's own, the outliers, and the learned errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import orth, solve_triangular
from scipy.special import chdtri

from sparsekalman.arrays import Array, Indices, no_indices, row_norms
from sparsekalman.methods.adaptive.frame import Scatter
from sparsekalman.methods.adaptive.inference.series import Readings
from sparsekalman.methods.adaptive.inference.state import Noise
from sparsekalman.problem.coordinates import PlainProblem

# An outlier lies at least this many deviations out, and further than chance gives once in so many data sets.
NEAREST_OUTLIER, DATA_SETS = 4.0, 1000
# Turns a median absolute value into a standard deviation.
MAD = 1.4826
MOST_SUSPECTS = 16


def outlier_threshold(observations: int) -> float:
    """In squared deviations."""
    return max(NEAREST_OUTLIER**2, float(chdtri(1, 1 / (DATA_SETS * observations))))


@dataclass(frozen=True)
class Weights:
    """Makes the noise white, with the data's variance, in a residual that is the mean of `runs` runs."""

    problem: PlainProblem
    noise: Noise
    scatter: Scatter
    runs: float

    def __call__(self, rows: Array) -> Array:
        rows, learned = self._as_stated(rows), self.noise.learned
        if self.noise.postponed.size:
            rows = rows.copy()
            rows[..., self.noise.postponed] = 0
        if learned is None:
            return rows
        rows = self.readings.whiten(rows, learned.shape)[0]
        return (
            learned.rest * rows + (rows @ learned.directions.T * (learned.shrink - learned.rest)) @ learned.directions
        )

    @cached_property
    def readings(self) -> Readings:
        # Outliers among correlated observations are projected out, which leaves something in their places.
        return Readings(
            self.problem.arrangement, no_indices() if self.problem.noise.block.size else self.noise.outliers
        )

    @property
    def gain(self) -> float:
        """The factor on an error of the model's that has no pattern."""
        return self.scale * (self.noise.learned.gain if self.noise.learned else 1)

    def _as_stated(self, rows: Array) -> Array:
        rows, outliers = self._without_model_noise(rows), self.noise.outliers
        if outliers.size == 0:
            return rows
        if self.problem.noise.block.size or self.scatter.spikes.size:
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
        if self.noise.learned is not None:
            # The weights mix the observations, so the exact score is found only for those that stand out.
            scores, count = np.abs(weighted), min(MOST_SUSPECTS, weighted.size)
            suspects, errors = np.argsort(-scores)[:count], np.zeros((count, weighted.size))
            errors[np.arange(count), suspects] = 1
            effects = self(self.problem.noise.whiten(errors))
            scores[suspects] = np.abs(effects @ weighted) / np.maximum(row_norms(effects), np.finfo(float).tiny)
            return scores
        scores = self._without_model_noise(weighted) / self.scale
        if self.problem.noise.block.size:
            scores = scores.copy()
            scores[self.problem.noise.block] = (
                scores[self.problem.noise.block] @ self._inverse / row_norms(self._inverse.T)
            )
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
        return solve_triangular(self.problem.noise.factor, np.eye(self.problem.noise.block.size), lower=True)

    @cached_property
    def _outlying(self) -> Array:
        """Orthonormal columns along which errors in the discounted observations move a residual."""
        outliers: Indices = self.noise.outliers
        errors = np.zeros((outliers.size, self.problem.noise.deviations.size))
        errors[np.arange(outliers.size), outliers] = self.problem.noise.deviations[outliers]
        return orth(self._without_model_noise(self.problem.noise.whiten(errors)).T)
