"""The linear model of the paper's §4.1."""

from dataclasses import dataclass

import numpy as np

from sparsekalman.arrays import Array


@dataclass(frozen=True)
class CompressedSensing:
    matrix: Array

    @classmethod
    def gaussian(
        cls, observations: int, dim: int, rng: np.random.Generator | np.random.RandomState
    ) -> "CompressedSensing":
        return cls(rng.standard_normal((observations, dim)))

    def __call__(self, coefficients: Array) -> Array:
        return coefficients @ self.matrix.T
