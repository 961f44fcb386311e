"""A constant error in each series."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.errors.hyperparameters import Hyperparameters, NoisePart, NoiseSample, Whitening
from sparsekalman.methods.adaptive.errors.series import Series
from sparsekalman.methods.adaptive.errors.sharing import series_whitening
from sparsekalman.methods.adaptive.frame import Frame
from sparsekalman.methods.linalg import thin_svd
from sparsekalman.methods.records import Errors


@dataclass(frozen=True)
class Offsets(NoisePart):
    """Adds size² 1 1ᵀ to the covariance of each series."""

    size: float

    key = "offsets"

    @classmethod
    def proposed(cls, frame: Frame, series: Series, noise: Array) -> Self | None:
        return cls(1.0) if series.in_long_series.any() else None

    def cost(self, frame: Frame) -> float:
        return tuning.OFFSET_COST

    def whitening(self, series: Series, earlier: Whitening) -> Whitening:
        if earlier.mixes_series and series.counts.size**2 * series.order.size <= tuning.SEARCH_WORK:
            return self._jointly(series, earlier)
        whitened_ones = earlier.apply(series.in_long_series[None].astype(float))[0]
        return series_whitening(series, self.size * whitened_ones)

    def _jointly(self, series: Series, earlier: Whitening) -> Whitening:
        """By an SVD, since the whitened ones of different series overlap."""
        ones = (series.numbers == np.arange(series.counts.size)[:, None]) & series.in_long_series
        _, values, basis = thin_svd(self.size * earlier.apply(ones.astype(float)))
        growth = np.sqrt(1 + values**2)
        return Whitening(lambda rows: rows + (rows @ basis.T * (1 / growth - 1)) @ basis, 2 * np.log(growth).sum())

    def refitted(self, hyper: Hyperparameters, sample: NoiseSample) -> Hyperparameters:
        # What the series share may be far larger than their offsets.
        left = sample.whiten(hyper.without(Offsets))[0] if hyper.shared else sample.draws
        sizes = np.sqrt(np.mean(left**2) / hyper.level.variance) * tuning.OFFSETS

        def deviance(size: float) -> float:
            return sample.deviance(hyper.with_part(Offsets(size)))

        rough = min(sizes.tolist(), key=deviance)
        best = min((rough * tuning.FINER_OFFSETS).tolist(), key=deviance)
        return hyper.with_part(Offsets(best))

    def reported(self, errors: Errors, level: float) -> Errors:
        return replace(errors, offset=self.size * np.sqrt(level))
