"""Judge the runs on draws from the posterior, and move back those that a curved model has carried off."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from sparsekalman.arrays import Array, Indices, Mask
from sparsekalman.methods.adaptive.frame import Site, restore, squares, standardize
from sparsekalman.methods.adaptive.inference.noise import Weights
from sparsekalman.methods.adaptive.inference.supports import SCORE_WINDOW
from sparsekalman.methods.adaptive.inference.surrogate import Surrogate
from sparsekalman.methods.adaptive.search.state import Search
from sparsekalman.methods.adaptive.slopes.state import EXACT
from sparsekalman.methods.base import Inspector
from sparsekalman.methods.task import Task

# On a linear model this share of the draws would be moved back. That does no harm, since each lands on a new draw.
MOVED_BY_CHANCE = 0.005
# One draw in so many has an unprobed parameter switched on.
TRYING_UNPROBED = 4


@dataclass(frozen=True)
class DrawInspector(Inspector):
    """`inactive` is (d,) the deviation in x of an inactive parameter."""

    task: Task
    search: Search
    inactive: Array

    def prepare(self, points: Array, rows: Indices) -> Array:
        """The ensemble has the prior for what was never probed, but nearly all of that is inactive."""
        xs, unprobed = standardize(self.task, points), np.flatnonzero(self._unprobed)
        if unprobed.size == 0:
            return points
        for x, row in zip(xs, rows, strict=True):
            off = np.delete(unprobed, np.argmax(np.abs(x[unprobed]))) if row % TRYING_UNPROBED == 1 else unprobed
            x[off] *= self.inactive[off]
        return restore(self.task, xs)

    def fits(self, point: Array, residual: Array) -> bool:
        # An explanation with fewer terms may fit worse, and still be likely.
        fewer = np.any(np.abs(standardize(self.task, point)[self._active]) <= 3 * self.inactive[self._active])
        return squares(self._weights(residual)) / self.search.noise.variance < self._ceiling + SCORE_WINDOW * bool(
            fewer
        )

    def moved_back(self, point: Array, residual: Array, row: int) -> Array:
        """To the fit of data with fresh noise, which is a draw again. What the data do not see stays as drawn."""
        task, slopes, x = self.task, self.search.slopes, standardize(self.task, point)
        if (x * self._unprobed).any():
            return restore(task, x * ~self._unprobed)
        rows = slopes.rows.copy()
        nearest = min([None, *self.search.belief.rivals], key=lambda one: squares(x - (one or self.search).site.x))
        if nearest is not None:
            rows[np.searchsorted(slopes.known, nearest.columns)] = nearest.slopes
        here = Surrogate.at(task, Site(x, residual), slopes.known, rows, np.zeros(len(rows)), self._weights)
        noise = np.sqrt(here.variance) * np.random.default_rng(row).standard_normal(residual.size)
        lower, upper = here.bounds
        # In terms of the move, so that the prior pulls towards the draw.
        moves = replace(
            here,
            origin=np.zeros(len(rows)),
            residual=here.residual - noise,
            limits=(lower - here.origin, upper - here.origin),
        )
        return restore(task, x + here.expand(moves.fit(self._precision(here, here.origin))))

    @cached_property
    def _active(self) -> Mask:
        return self.task.sparse & (self.search.site.x != 0)

    @cached_property
    def _unprobed(self) -> Mask:
        return self.task.sparse & ~self.search.slopes.is_known

    @cached_property
    def _weights(self) -> Weights:
        """For a single run, of a draw that holds the inactive parameters' effects itself."""
        learned = self.search.noise.learned
        learned = learned and replace(learned, directions=learned.directions[:0], shrink=learned.shrink[:0])
        return replace(self.search.with_noise(learned=learned).weights(self.task), runs=1.0)

    @cached_property
    def _ceiling(self) -> float:
        """The most that a draw's sum of squares should be: the estimate's, and one for each parameter that it fits."""
        surrogate, slopes = self.search.surrogate(self.task), self.search.slopes
        own = squares(surrogate.residual) / surrogate.variance
        plain = replace(surrogate, responses=self._weights(slopes.rows))
        fitted = max(plain.degrees_of_freedom(self._precision(plain, plain.origin)), 1)
        if self.search.survey.effort != EXACT:
            own = max(own, chdtri(surrogate.observations, MOVED_BY_CHANCE))
        return float(own + chdtri(fitted, MOVED_BY_CHANCE) * max(own / surrogate.observations, 1))

    def _precision(self, surrogate: Surrogate, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            sparse = 1 / np.maximum(x**2, self.inactive[surrogate.columns] ** 2)
        return np.where(surrogate.sparse, sparse, surrogate.dense_precision)
