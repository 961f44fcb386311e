"""The parts that the noise's covariance may have."""

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.methods.adaptive.errors.batches import Batches
from sparsekalman.methods.adaptive.errors.drift import Drift
from sparsekalman.methods.adaptive.errors.factors import Factors
from sparsekalman.methods.adaptive.errors.hyperparameters import Hyperparameters, NoisePart, Whitening
from sparsekalman.methods.adaptive.errors.kind_levels import KindLevels
from sparsekalman.methods.adaptive.errors.offsets import Offsets
from sparsekalman.methods.adaptive.errors.series import Series
from sparsekalman.methods.adaptive.frame import Frame

# They are tried, fitted and whitened in this order. A part that adds to the covariance follows those that scale it.
NOISE_PARTS: tuple[type[NoisePart], ...] = (KindLevels, Drift, Factors, Batches, Offsets)


def declared(frame: Frame) -> tuple[NoisePart, ...]:
    """The parts that a search begins with."""
    kinds = [kind for kind in NOISE_PARTS if kind.is_declared and frame.learns]
    series = Series(frame.problem.arrangement, ())
    parts = (kind.proposed(frame, series, np.zeros(frame.observations)) for kind in kinds)
    return tuple(part for part in parts if part is not None)


def whiten(series: Series, rows: Array, hyper: Hyperparameters) -> tuple[Array, float]:
    """`rows` (n, k) in the order of `series` and with white noise, and log det C."""
    whole = Whitening(lambda ordered: ordered, 0.0)
    for part in map(hyper.part, NOISE_PARTS):
        if part is not None:
            whole = whole.then(part.whitening(series, whole))
    return whole.apply(rows.take(series.order, axis=1)), float(whole.log_determinant)
