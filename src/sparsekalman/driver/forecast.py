"""The last phase of an inversion: run the model on draws from the posterior."""

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from sparsekalman.arrays import Array, Indices
from sparsekalman.messages import warning
from sparsekalman.methods.base import Inspector
from sparsekalman.methods.task import Batch
from sparsekalman.problem.problem import reduction
from sparsekalman.results.result import Result

WAITING, KEPT, DROPPED = 0, 1, 2
# A draw is moved back at most so often, and a request holds at most so many outputs.
MOST_MOVES, LARGEST_REQUEST = 3, 2**23


@dataclass(frozen=True)
class Forecast:
    """Each draw that has been taken up, in the order of the result's ensemble.

    Attributes:
        points: Their inputs, in the solver's coordinates, and `outputs` the last run at each.
        moves: How often each has been moved back.
        asked: The draws whose runs are under way.
    """

    points: Array
    outputs: Array
    status: Array
    moves: Indices
    asked: Indices

    @property
    def request(self) -> Array:
        return self.points[self.asked]


def extended(forecast: Forecast | None, result: Result, draws: int, inspector: Inspector) -> Forecast:
    """With the first `draws` members of the ensemble taken up."""
    coordinates, plain = reduction(result.problem)
    if forecast is None:
        none = np.zeros(0, dtype=np.intp)
        forecast = Forecast(np.zeros((0, plain.dim)), np.zeros((0, result.problem.data.size)), none, none, none)
    rows = np.arange(len(forecast.points), min(draws, len(result.ensemble)))
    new = plain.clip(inspector.prepare(coordinates.to_solver(result.ensemble[rows]), rows))
    return replace(
        forecast,
        points=np.vstack([forecast.points, new]),
        outputs=np.vstack([forecast.outputs, np.zeros((rows.size, result.problem.data.size))]),
        status=np.r_[forecast.status, np.full(rows.size, WAITING)],
        moves=np.r_[forecast.moves, np.zeros_like(rows)],
    )


def asking(forecast: Forecast, draws: int, room: float) -> Forecast:
    """A draw's first run comes before another's second."""
    waiting = np.flatnonzero(forecast.status[:draws] == WAITING)
    most = int(max(0, min(room, max(LARGEST_REQUEST // forecast.outputs.shape[1], 2))))
    return replace(forecast, asked=waiting[np.argsort(forecast.moves[waiting], kind="stable")][:most])


def told(forecast: Forecast, outputs: Array, batch: Batch, inspector: Inspector) -> Forecast:
    after = replace(deepcopy(forecast), asked=forecast.asked[:0])
    after.outputs[forecast.asked] = np.where(np.isfinite(outputs), outputs, np.nan)
    for row, residual, ok in zip(forecast.asked, batch.residuals, batch.ok, strict=True):
        if ok and inspector.fits(after.points[row], residual):
            after.status[row] = KEPT
        elif ok and after.moves[row] < MOST_MOVES:
            after.points[row] = inspector.moved_back(after.points[row], residual, int(row))
            after.moves[row] += 1
        else:
            after.status[row] = DROPPED
    return after


def with_predictions(result: Result, forecast: Forecast, draws: int) -> Result:
    status = forecast.status[:draws]
    kept, warnings = np.flatnonzero(status == KEPT), result.warnings
    ensemble = np.vstack(
        [reduction(result.problem)[0].to_user(forecast.points[kept]), np.delete(result.ensemble, kept, axis=0)]
    )
    if (waiting := int(np.sum(status == WAITING))) and 2 * kept.size <= status.size:
        warnings += (warning("draws unfinished", waiting=waiting, count=status.size, kept=kept.size),)
    elif 2 * kept.size < status.size:
        warnings += (warning("draws dropped", count=status.size, kept=kept.size),)
    predictions = forecast.outputs[kept].reshape(kept.size, *result.problem.data.shape)
    return replace(result, ensemble=ensemble, predictions=predictions, warnings=warnings)
