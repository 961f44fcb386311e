"""Ensemble Kalman inversion."""

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.methods.ensemble.method import EnsembleMethod
from sparsekalman.methods.ensemble.step import Step
from sparsekalman.methods.linalg import anomalies, kalman_shift


class EKI(EnsembleMethod):
    """Repeated Kalman updates with noise Γ/α. The ensemble collapses, so its intervals are too narrow."""

    _linearizes = False

    def _shift(self, step: Step) -> Array:
        outputs, innovations = self._observe(step)
        innovations /= np.sqrt(step.size)
        innovations -= outputs
        return kalman_shift(innovations, anomalies(outputs), anomalies(step.members), len(outputs) / step.size)

    def _observe(self, step: Step) -> tuple[Array, Array]:
        """What is fitted to zero, and standard normal draws of its shape."""
        return step.outputs, step.draw_noise()
