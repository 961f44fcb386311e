"""The iterative ensemble Kalman filter (the paper's Algorithm 3.1)."""

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.methods.ensemble.method import EnsembleMethod
from sparsekalman.methods.ensemble.step import Step
from sparsekalman.methods.linalg import anomalies, kalman_shift, mean_row, reduce_outputs


class IEKF(EnsembleMethod):
    """Gauss–Newton steps that tie each member to its own start, within the first ensemble's span."""

    def _shift(self, step: Step) -> Array:
        count, dim = step.initial.shape
        data = step.draw_noise()
        data /= np.sqrt(step.size)
        outputs, data = reduce_outputs(dim, step.outputs, data)
        slopes, residuals = self._regress(step.members, outputs, step.ridge)
        root = anomalies(step.initial)
        if dim < min(count, outputs.shape[1]):
            root = np.asarray(np.linalg.qr(root, mode="r"))
        responses = root @ slopes
        anchors = self._anchors(step)
        pull = anchors - step.members
        if anchors is step.initial and residuals is not None:
            # The same as the other branch, from products that are already at hand.
            data -= responses
            data -= residuals
            data -= mean_row(outputs) + mean_row(pull) @ slopes
        else:
            data -= outputs
            data -= pull @ slopes
        pull += kalman_shift(data, responses, root, count)
        pull *= step.size
        return pull

    def _anchors(self, step: Step) -> Array:
        """The prior mean that each member is drawn to."""
        return step.initial if step.alive.all() else step.initial[step.alive]
