"""The linear model under one choice of the errors, and the evidence of many such choices at once.

With slopes A, the gap y that they are to explain, and everything whitened by the stated noise:

    y = A x + Z b + σ e      x is N(0, g) on the support;  b is N(0, τ² I);  e has a `Shape`

Z holds the slopes of the sparse parameters. Once e is whitened, the eigenvectors of Z Zᵀ make the covariance of
Z b + σ e diagonal for every σ and τ, with the entries σ² + τ² λ.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.methods.adaptive.frame import Shift, selects
from sparsekalman.methods.adaptive.inference.series import Readings, Shape
from sparsekalman.methods.adaptive.inference.state import Learned
from sparsekalman.methods.adaptive.inference.supports import Supports
from sparsekalman.methods.adaptive.inference.surrogate import Surrogate
from sparsekalman.methods.linalg import ridge_solve, thin_svd, triangle


@dataclass(frozen=True)
class Background:
    """What the inactive parameters add to the residual for τ = 1.

    Attributes:
        scales: (columns,) the deviation of each measured one.
        others: (n, k) further independent effects, and `haze` a variance that they add to every observation.
        given: Whether the user has fixed τ, which is then 1.
    """

    scales: Array
    others: Array
    haze: float
    given: bool

    @classmethod
    def of(cls, surrogate: Surrogate, hidden: Array) -> "Background":
        """`hidden` are the signed sums of the slopes that have not been probed alone, weighted as the others."""
        task, given = surrogate.task, surrogate.task.problem.inactive_sd
        every = task.sparse * (float(selects(task)) if given is None else given / task.prior.deviations)
        scales, (lower, upper) = every[surrogate.columns], surrogate.bounds
        unprobed = np.delete(every, surrogate.columns)
        # So few sums give the size of the hidden effects, but only a part of their directions.
        hidden = hidden * np.sqrt(np.mean(unprobed**2) / 2) if unprobed.size else hidden[:0]
        # Parameters that can be off in one direction only also shift the outputs together.
        sides = ((lower == 0).astype(float) - (upper == 0)) * scales
        together = [np.sqrt(2 / np.pi) * sides @ surrogate.responses] * bool(sides.any())
        haze = float(np.sum(hidden**2)) / surrogate.observations
        return cls(scales, np.vstack([hidden, *together]), haze, given is not None)

    @property
    def exists(self) -> bool:
        return bool(self.scales.any() or self.haze)


class Spectrum:
    """The linear model in the basis of those eigenvectors, of which there are p, for one shape."""

    def __init__(self, stated: Surrogate, background: Background, readings: Readings, shape: Shape) -> None:
        self.stated, self.background, self.readings, self.shape = stated, background, readings, shape
        count = stated.columns.size
        rows = np.vstack([stated.responses, background.others, stated.residual]) / np.sqrt(stated.variance)
        rows, self.volume = readings.whiten(rows, shape)
        if rows.shape[1] > len(rows):
            rows = triangle(rows.T).T
        self.values = np.zeros(rows.shape[1])
        if background.exists:
            effects = self._effects(rows[:count], rows[count:-1])
            values, vectors = np.linalg.eigh(effects.T @ effects)
            self.values, rows = np.maximum(values, 0), rows @ vectors
        self.effects = self._effects(rows[:count], rows[count:-1])
        self.haze = background.haze / stated.variance / float(np.mean(np.square(shape.levels or 1.0)))
        self.surrogate = replace(stated, responses=rows[:count], residual=rows[-1], variance=1.0)

    def variances(self, sigma: Array | float, tau: Array | float) -> tuple[Array, Array]:
        """(…, p) along the basis, and the log determinant over all observations."""
        elsewhere = np.square(sigma) + np.square(tau) * self.haze
        variances = elsewhere[..., None] + np.square(tau)[..., None] * self.values
        rest = (self.stated.observations - self.values.size) * np.log(elsewhere)
        return variances, np.log(variances).sum(axis=-1) + rest + self.volume

    def scores(self, precision: Array, sigmas: Array, taus: Array) -> Array:
        """−2 log p(y) under a Gaussian prior on x, for each pair of σ and τ. It ignores the bounds."""
        variances, volumes = self.variances(sigmas, taus)
        rows, size = self.surrogate.whitened(precision)[1], self.values.size
        rows = triangle(rows) if len(rows) > size else rows
        system = np.vstack([rows, self.surrogate.residual_at(np.zeros_like(self.stated.origin))]).T
        stacked = np.zeros((sigmas.size, size + len(rows), len(rows) + 1))
        stacked[:, :size], stacked[:, size:, :-1] = system / np.sqrt(variances)[..., None], np.eye(len(rows))
        diagonal = np.abs(triangle(stacked).diagonal(axis1=1, axis2=2))
        return diagonal[:, -1] ** 2 + 2 * np.log(diagonal[:, :-1]).sum(axis=1) + volumes

    def _effects(self, responses: Array, others: Array) -> Array:
        return np.vstack([responses * self.background.scales[:, None], others])


@dataclass(frozen=True, eq=False)
class World:
    """One choice of the errors. `cost` is −2 log of its prior odds against the errors as stated."""

    spectrum: Spectrum
    sigma: float = 1.0
    tau: float = 0.0
    cost: float = 0.0

    @cached_property
    def deviations(self) -> Array:
        return np.sqrt(self.spectrum.variances(self.sigma, self.tau)[0])

    @cached_property
    def surrogate(self) -> Surrogate:
        plain, spectrum = self.spectrum.surrogate, self.spectrum
        errors = plain.errors / np.sqrt(spectrum.stated.variance) / (self.sigma * min(spectrum.shape.levels or [1.0]))
        return replace(
            plain, responses=plain.responses / self.deviations, residual=plain.residual / self.deviations, errors=errors
        )

    @cached_property
    def supports(self) -> Supports:
        return Supports(self.surrogate)

    @property
    def inactive(self) -> Array:
        """(columns,) the deviation of each parameter's b."""
        return self.tau * self.spectrum.background.scales

    @property
    def shape(self) -> Shape:
        """With σ in it."""
        return self.spectrum.shape.scaled(self.sigma, len(self.surrogate.task.problem.arrangement.kind_names))

    def at(self, stated: Surrogate) -> "World":
        """The same errors, around another linear model."""
        spectrum = self.spectrum
        return replace(self, spectrum=Spectrum(stated, spectrum.background, spectrum.readings, spectrum.shape))

    def background_given(self, gaps: Array, rng: np.random.Generator) -> Array:
        """A draw of b for each row of `gaps`, which x leaves of y in this world's surrogate."""
        effects = self.tau * self.spectrum.effects / self.deviations
        prior = rng.standard_normal((len(gaps), len(effects)))
        noise = rng.standard_normal(gaps.shape) * np.sqrt(self.sigma**2 + self.tau**2 * self.spectrum.haze)
        return self.tau * (prior + (gaps - prior @ effects - noise / self.deviations) @ effects.T)

    def as_shift(self, rows: Array) -> Shift:
        """The posterior mean of b, which is linear in x. `rows` are the slopes, unweighted."""
        surrogate = self.surrogate
        gain = -(surrogate.responses * self.inactive[:, None] ** 2).T
        return Shift(
            surrogate.columns, surrogate.residual_at(0 * surrogate.origin) @ gain, surrogate.responses @ gain, rows
        )

    def errors(self, precision: Array, count: int, rng: np.random.Generator) -> Array:
        """(count, k) draws of σ e from its posterior, in stated deviations."""
        stated, background = self.spectrum.stated, self.spectrum.background
        nothing, (free, rows) = np.zeros_like(stated.origin), self.surrogate.whitened(precision)
        gap, z = -self.surrogate.residual_at(nothing), rng.standard_normal((count, free.size))
        if free.size:
            z += ridge_solve(rows.T, (gap - z @ rows - rng.standard_normal((count, gap.size))).T, 1.0).T
        errors = -stated.residual_at(nothing) - z @ stated.whitened(precision)[1]
        if self.tau:
            own, others = np.split(self.background_given(gap - z @ rows, rng), [nothing.size], axis=1)
            errors -= (own * background.scales) @ stated.responses + others @ background.others
        return errors / np.sqrt(stated.variance)

    def as_weights(self) -> Learned:
        spectrum, shape = self.spectrum, self.shape
        stated, background, readings = spectrum.stated, spectrum.background, spectrum.readings
        effects = np.vstack([stated.responses * background.scales[:, None], background.others])
        values, directions = np.zeros(0), effects[:0]
        rest = 1 + spectrum.haze * (self.tau / self.sigma) ** 2
        if self.tau:
            _, values, directions = thin_svd(readings.whiten(effects, shape)[0] * (self.tau / np.sqrt(stated.variance)))
        felt = values > 0.03
        probe = np.random.default_rng(0).choice([-1.0, 1.0], stated.residual.size)
        gain = float(np.sqrt(np.mean(readings.whiten(probe, shape)[0] ** 2) / rest))
        return Learned(shape, directions[felt], (rest + values[felt] ** 2) ** -0.5, rest**-0.5, gain)
