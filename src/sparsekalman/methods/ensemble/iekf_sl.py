"""IEKF with statistical linearisation (the paper's Algorithm 3.2)."""

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.methods.ensemble.method import EnsembleMethod
from sparsekalman.methods.ensemble.step import Step
from sparsekalman.methods.linalg import kalman_shift, reduce_outputs


class IEKFSL(EnsembleMethod):
    """Gauss–Newton steps with noise. On a linear model it settles at 2/(2 − α) times the posterior covariance."""

    def _shift(self, step: Step) -> Array:
        spread = np.sqrt(2 / step.size)
        data = step.draw_noise()
        data *= spread
        pull = step.draw_prior()
        pull *= spread
        pull -= step.members
        outputs, data = reduce_outputs(step.members.shape[1], step.outputs, data)
        slopes, _ = self._regress(step.members, outputs, step.ridge)
        data -= outputs
        data -= pull @ slopes
        pull += kalman_shift(data, slopes, None, 1.0)
        pull *= step.size
        return pull
