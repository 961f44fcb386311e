"""The linear model on which `Adaptive` chooses its steps, at no cost in model runs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from sparsekalman.arrays import Array, Indices, Mask, row_norms
from sparsekalman.methods.adaptive.frame import Site, bounds_of, squares
from sparsekalman.methods.adaptive.inference.boxed import bounded_ridge
from sparsekalman.methods.adaptive.inference.noise import Weights
from sparsekalman.methods.linalg import ridge_solve, triangle
from sparsekalman.methods.task import Task

# Keeps the scaling defined for parameters whose prior lies in `prior_rows`.
LEAST_PRECISION = 1e-12


@dataclass(frozen=True)
class Surrogate:
    """The weighted residual at x is `residual` + (x − `origin`) `responses`, with noise of `variance`.

    Here x has an entry for each of `columns`, and the other parameters are zero. A Gaussian prior on x is given by a
    `precision` for each entry, which is infinite for those held at zero.

    Attributes:
        errors: The size of the error in each row of `responses`.
        observations: How many the residual stands for.
        independent: Whether correlated parameters have been replaced by independent ones, as in `decorrelated`.
        limits: The bounds on x, if not the problem's.
    """

    task: Task
    columns: Indices
    origin: Array
    residual: Array
    responses: Array
    errors: Array
    observations: int
    variance: float
    independent: bool = False
    limits: tuple[Array, Array] | None = None

    @classmethod
    def at(cls, task: Task, site: Site, columns: Indices, rows: Array, errors: Array, weights: Weights) -> "Surrogate":
        noise = weights.noise
        residual, count = weights(site.residual), site.residual.size - noise.outliers.size - noise.postponed.size
        return cls(
            task, columns, site.x[columns], residual, weights(rows), weights.gain * errors, count, noise.variance
        )

    def expand(self, x: Array) -> Array:
        whole = np.zeros(self.task.problem.dim)
        whole[self.columns] = x
        return whole

    @cached_property
    def sparse(self) -> Mask:
        return self.task.sparse[self.columns]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = (
            map(np.copy, self.limits) if self.limits else (side[self.columns] for side in bounds_of(self.task))
        )
        if self.independent:
            lower[self._block], upper[self._block] = -np.inf, np.inf
        return lower, upper

    @cached_property
    def _block(self) -> Indices:
        """The columns of the correlated parameters that are not sparse."""
        block = self.task.dense_prior.block
        return np.flatnonzero(np.isin(self.columns, block)) if block.size else block

    @cached_property
    def _factor(self) -> Array:
        """The Cholesky factor of their correlations, given that those with no slope yet are zero."""
        prior = self.task.dense_prior
        if self._block.size == prior.block.size:
            return prior.factor
        rows = self.prior_rows[:, self._block]
        return np.linalg.cholesky(np.linalg.inv(rows.T @ rows))

    @property
    def decorrelated(self) -> "Surrogate":
        """The same in z, with x = `color`(z) and a unit prior on those entries. It spares d × d solves."""
        return self if self.independent or self._block.size == 0 else self._decorrelated

    @cached_property
    def _decorrelated(self) -> "Surrogate":
        origin, responses = self.origin.copy(), self.responses.copy()
        origin[self._block] = solve_triangular(self._factor, origin[self._block], lower=True, check_finite=False)
        responses[self._block] = self._factor.T @ responses[self._block]
        return replace(self, origin=origin, responses=responses, independent=True)

    def color(self, z: Array) -> Array:
        x = z.copy()
        if self._block.size:
            x[..., self._block] = z[..., self._block] @ self._factor.T
        return x

    def for_decorrelated(self, precision: Array) -> Array:
        precision = precision.copy()
        precision[self._block] = 1
        return precision

    def prior_variances(self, precision: Array) -> Array:
        """Of x, for a precision of `decorrelated`."""
        variances = 1 / precision
        if self._block.size:
            variances[self._block] = row_norms(self._factor) ** 2
        return variances

    def whitened(self, precision: Array) -> tuple[Array, Array]:
        """The free columns, and their slopes for one deviation of a prior under which they are independent."""
        precision = np.maximum(self.for_decorrelated(precision), LEAST_PRECISION)
        free = np.flatnonzero(np.isfinite(precision))
        return free, self.decorrelated.responses[free] / np.sqrt(precision[free, None])

    @cached_property
    def prior_rows(self) -> Array:
        """The prior of the correlated parameters that are not sparse, as further observations of x."""
        if self.independent:
            return np.zeros((0, self.columns.size))
        return (self.task.dense_prior.precision_rows() * self.task.prior.deviations)[:, self.columns]

    @cached_property
    def dense_precision(self) -> Array:
        """The precision that holds every sparse parameter at zero."""
        precision = np.where(self.task.sparse, np.inf, 1.0)
        precision[self.task.dense_prior.block] = 0
        return precision[self.columns]

    @cached_property
    def sensitivity(self) -> Array:
        """Noise deviations for a unit of u, for all d parameters."""
        return self.expand(row_norms(self.responses)) / (np.sqrt(self.variance) * self.task.prior.deviations)

    def with_variance(self, variance: float) -> "Surrogate":
        return replace(self, variance=variance)

    def compressed(self) -> "Surrogate":
        """The same misfit from at most d + 1 observations."""
        if self.residual.size <= self.origin.size + 1:
            return self
        rows = triangle(np.vstack([self.responses, self.residual]).T)
        return replace(self, responses=np.ascontiguousarray(rows[:, :-1].T), residual=rows[:, -1])

    def covariance_rows(self, precision: Array, chosen: Indices) -> Array:
        """(chosen, columns) those rows of the posterior's covariance."""
        free, rows = self.whitened(precision)
        design, scale = (
            rows.T / np.sqrt(self.variance),
            np.maximum(self.for_decorrelated(precision)[free], LEAST_PRECISION) ** -0.5,
        )
        units = np.zeros((chosen.size, self.origin.size))
        units[np.arange(chosen.size), chosen] = 1
        if self._block.size:
            units[:, self._block] = units[:, self._block] @ self._factor
        roots = (units[:, free] * scale).T
        if free.size <= len(design):
            nothing = np.zeros((len(design), chosen.size))
            solved = ridge_solve(np.vstack([design, np.eye(free.size)]), np.vstack([nothing, roots]), 0.0)
        else:
            solved = roots - ridge_solve(design, design @ roots, 1.0)
        units[:], units[:, free] = 0, solved.T * scale
        return self.color(units)

    def residual_at(self, x: Array) -> Array:
        return self.residual + (x - self.origin) @ self.responses

    def squares(self, x: Array) -> float:
        """The sum of squared residuals at x, before dividing by `variance`."""
        return float(np.sum(self.residual_at(x) ** 2))

    def quadratic(self, precision: Array, x: Array) -> float:
        """−2 log of the Gaussian prior at x, up to a constant."""
        free = np.isfinite(precision)
        total, prior = float(precision[free] @ x[free] ** 2), self.task.dense_prior
        if prior.block.size == 0:
            return total
        return total + squares(prior.whiten(self.expand(x) * prior.deviations)[prior.block])

    def design(self, columns: Indices) -> Array:
        design = self.responses[columns].T / np.sqrt(self.variance)
        return np.vstack([design, self.prior_rows[:, columns]]) if len(self.prior_rows) else design

    def gap(self, x: Array) -> Array:
        """What a change from x should add to the rows of `design` to fit them exactly."""
        return -np.r_[self.residual_at(x) / np.sqrt(self.variance), self.prior_rows @ x]

    def fit(self, precision: Array, damping: float = 0.0, bounded: bool = True) -> Array:
        """The mode under a Gaussian prior, with `damping` times the squared step from `origin` added."""
        if self.decorrelated is not self:
            x = self.color(self.decorrelated.fit(self.for_decorrelated(precision), damping, bounded))
            if not bounded or np.array_equal(x, np.clip(x, *self.bounds)):
                return x
        free = np.flatnonzero(np.isfinite(precision))
        x = np.zeros_like(self.origin)
        if free.size == 0:
            return x
        total = np.maximum(precision[free] + damping, LEAST_PRECISION)
        scale = 1 / np.sqrt(total)
        x[free] = self.origin[free]
        design, gap = self.design(free) * scale, self.gap(x)
        centre = -precision[free] * x[free] * scale
        lower, upper = ((side[free] - x[free]) / scale for side in self.bounds)
        if free.size <= gap.size:
            # Solving for the step itself keeps its digits when the data are far sharper than the prior.
            step = ridge_solve(np.vstack([design, np.eye(free.size)]), np.r_[gap, centre], 0.0)
        else:
            step = centre + ridge_solve(design, gap - design @ centre, 1.0)
        if not bounded or np.all((lower <= step) & (step <= upper)):
            x[free] += scale * step
            return x
        step, side = bounded_ridge(design, gap, centre, lower, upper)
        x[free] = np.choose(side + 1, [self.bounds[0][free], x[free] + scale * step, self.bounds[1][free]])
        return np.clip(x, *self.bounds)

    def fit_within(self, precision: Array, radius: float) -> tuple[Array, float]:
        """The Levenberg–Marquardt point about `radius` from `origin`, or the mode if nearer; and its damping."""
        free = np.isfinite(precision)
        mode = self.fit(precision)
        if np.linalg.norm((mode - self.origin)[free]) <= 1.25 * radius:
            return mode, 0.0
        start = np.where(free, self.origin, 0)
        plain = self.decorrelated
        z = np.where(free, plain.origin, 0)
        gradient = plain.gap(z) @ plain.design(np.flatnonzero(free)) - self.for_decorrelated(precision)[free] * z[free]
        high = np.log(np.linalg.norm(gradient) * np.sqrt(max(self._block.size, 1)) / radius + LEAST_PRECISION)
        low = min(high, np.log(LEAST_PRECISION))
        for _ in range(12):
            middle = (low + high) / 2
            length = np.linalg.norm(self.fit(precision, np.exp(middle), bounded=False) - start)
            if 0.8 * radius < length < 1.25 * radius:
                break
            low, high = (middle, high) if length > radius else (low, middle)
        return self.fit(precision, np.exp(middle)), float(np.exp(middle))

    def degrees_of_freedom(self, precision: Array) -> float:
        """How many observations the fit uses up: the trace of its hat matrix."""
        free, rows = self.whitened(precision)
        if free.size == 0:
            return 0.0
        design = rows.T / np.sqrt(self.variance)
        return float(np.einsum("ij,ji->", design, ridge_solve(design, None, 1.0)))
