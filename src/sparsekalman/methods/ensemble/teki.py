"""Tikhonov ensemble Kalman inversion."""

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.methods.ensemble.eki import EKI
from sparsekalman.methods.ensemble.step import Step


class TEKI(EKI):
    """EKI that also observes the parameters, with the prior mean as their data. It too collapses."""

    def _observe(self, step: Step) -> tuple[Array, Array]:
        return np.hstack([step.outputs, step.members]), np.hstack([step.draw_noise(), step.draw_prior()])
