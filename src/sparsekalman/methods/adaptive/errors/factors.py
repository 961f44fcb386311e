"""A few causes that move many series at once, such as the demand in a water network, or the temperature."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.errors.hyperparameters import Hyperparameters, NoisePart, NoiseSample, Whitening
from sparsekalman.methods.adaptive.errors.series import Series, Table
from sparsekalman.methods.adaptive.errors.sharing import series_whitening, shared_whitening
from sparsekalman.methods.adaptive.frame import Frame
from sparsekalman.methods.adaptive.numerics import TINY, norm, projected_out
from sparsekalman.methods.linalg import thin_svd
from sparsekalman.methods.records import Errors


@dataclass(frozen=True)
class Factors(NoisePart):
    """Adds L Lᵀ to the covariance of the readings of one time. `loadings` is Lᵀ: a row for each factor.

    `times` is the number of times that they were learned from.

    A large fluctuation that passes through a curved system shifts the series' means, which would pass for a lasting
    change. So each series may also follow the first factor's square, by a coefficient of its own that is integrated
    out. `squares` has that square at each of the `squares_times`, times the coefficients' deviation.
    """

    loadings: tuple[tuple[float, ...], ...]
    times: int
    squares_times: tuple[float, ...] = ()
    squares: tuple[float, ...] = ()

    key = "factors"
    is_shared = True

    @classmethod
    def proposed(cls, frame: Frame, series: Series, noise: Array) -> "Factors | None":
        """Only if the residuals alone make up for its cost."""
        found = _principal_factors(frame, series, noise[None, series.order], None)
        return found[0].factors if found and found[0].net_gain > 0 else None

    def cost(self, frame: Frame) -> float:
        """Schwarz's for each loading, and one more, since the largest of many chance patterns is large."""
        of_loadings = np.count_nonzero(self.loadings) * (np.log(self.times) + 1)
        return float(of_loadings + (tuning.CURVATURE_COST if self.squares else 0))

    def whitening(self, series: Series, earlier: Whitening) -> Whitening:
        loadings = np.array(self.loadings).T[series.sensors]
        of_factors = shared_whitening(series.moments, loadings)
        if not self.squares:
            return of_factors
        squares = np.interp(series.times, self.squares_times, self.squares)
        return of_factors.then(series_whitening(series, squares * loadings.any(axis=1)))

    def refitted(self, hyper: Hyperparameters, sample: NoiseSample) -> Hyperparameters:
        plain = hyper.without(Factors)
        level = None if hyper.level.learned else hyper.level.variance
        found = _principal_factors(sample.frame, sample.series, sample.whiten(plain)[0], level)
        options = [plain.with_part(one.factors) for one in found]
        return min(options, key=sample.deviance, default=plain)

    def reported(self, errors: Errors, level: float) -> Errors:
        return replace(errors, loadings=np.array(self.loadings).T * np.sqrt(level))


class _Fitted(NamedTuple):
    """`factors`, and by how much they lower the score once their cost is paid."""

    net_gain: float
    factors: Factors


def _principal_factors(frame: Frame, series: Series, draws: Array, level: float | None) -> list[_Fitted]:
    """A fit for each number of factors, the best first.

    This is probabilistic principal component analysis (Tipping and Bishop, 1999) of the `draws` (n, readings), whose
    independent noise has the variance `level`, or `None` if that is unknown. Each series' mean is taken out first: a
    lasting change is a parameter's to explain.
    """
    table = series.side_by_side(draws)
    if table is None:
        return []
    times, width = table.values.shape[1:]
    _, singular, directions = thin_svd(table.values.reshape(-1, width))
    variances = singular**2 / (len(draws) * (times - 1))
    total = variances.sum() + TINY
    least_rest = tuning.QUIETEST_ESTIMATED**2 * total / width
    most_factors = min(tuning.MOST_FACTORS, (width - 1) // 2, times // 3)
    found = []
    for count in range(1, most_factors + 1):
        leading = variances[:count]
        rest = max((total - leading.sum()) / (width - count), least_rest)
        noise = level or (rest if frame.estimate_noise else max(rest, 1))
        if leading[-1] <= noise:
            break
        loadings = np.zeros((count, len(frame.problem.arrangement.series_names)))
        loadings[:, table.sensors] = np.sqrt(leading[:, None] / noise - 1) * directions[:count]
        log_determinant = np.log(leading).sum() + (width - count) * np.log(rest)
        gain = (times - 1) * (width * np.log(total / width) - log_determinant)
        factors = Factors(tuple(map(tuple, loadings.tolist())), times)
        of_curvature, squares = _curvature(table, directions[:count], max(rest, noise))
        if of_curvature > tuning.CURVATURE_COST:
            factors = replace(factors, squares_times=tuple(table.times.tolist()), squares=tuple(squares.tolist()))
            gain += of_curvature
        found.append(_Fitted(float(gain - factors.cost(frame)), factors))
    return sorted(found, key=lambda one: -one.net_gain)


def _curvature(table: Table, directions: Array, noise: float) -> tuple[float, Array]:
    """By how much the first factor's square lowers the score, and that square at its likeliest size.

    The loadings have taken up any part of the square that goes with the factors, so that part is left out. Its size is
    judged without its mean, for which a lasting change could stand in.
    """
    values = table.values.mean(axis=0)
    scores = values @ directions.T
    squares = scores[:, 0] ** 2
    varying = projected_out(squares - squares.mean(), scores.T)
    size = norm(varying) + TINY
    coefficients = projected_out(varying @ values / size, directions)
    count = values.shape[1] - len(directions)
    excess = max(norm(coefficients) ** 2 / count / noise - 1, 0)
    gain = count * (excess - np.log1p(excess))
    return float(gain), (varying + squares.mean()) * np.sqrt(excess) / size
