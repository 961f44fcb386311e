"""What `Adaptive` knows between two passes of its loop."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from sparsekalman.arrays import Array, Indices, Mask, mask, no_indices
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.errors import catalogue
from sparsekalman.methods.adaptive.errors.hyperparameters import Hyperparameters, Level, Spike
from sparsekalman.methods.adaptive.errors.weights import Weights
from sparsekalman.methods.adaptive.evaluator import Evaluator
from sparsekalman.methods.adaptive.frame import Frame, Scatter
from sparsekalman.methods.adaptive.inference.linear import Linearised
from sparsekalman.methods.adaptive.jacobian.measuring import Jacobian
from sparsekalman.methods.adaptive.jacobian.noise import Iterate, NoiseLevel
from sparsekalman.methods.adaptive.numerics import squares
from sparsekalman.methods.adaptive.stepped import Stepped
from sparsekalman.methods.adaptive.terms.kind import Support
from sparsekalman.methods.records import Round
from sparsekalman.methods.task import is_beyond_noise

# A fit is abandoned if it cannot win. It has failed if the model would not run there, and is blocked if the model would
# not run around it.
Status = Literal["open", "converged", "stalled", "abandoned", "failed", "blocked"]
# Costly rows age: they serve for as long as steps succeed.
Age = Literal["stale", "ageing", "fresh"]
# A search's stage. It waits for the other starts, and ends with any outliers back in unless it is robust.
ROUGH, WAITING, FINE, RESTORED = range(4)


@dataclass(frozen=True, eq=False)
class Fit:
    """One support, fitted by real runs. The model was run at x + `inactive`, and gave `residual`.

    Attributes:
        free: The parameters that the `support` moves, and then those that are not sparse. `rows` is their Jacobian.
        weights: The hyperparameters under which it is fitted, and `hyper` those that give it its best `score`.
        start: The number of the start that led to it.
        central: Whether its differences are central.
        radius: That of its trust region, in units of its prior.
        shortfall: The reduction of the score that its Jacobian still predicts.
        miss: The share by which its last step was mispredicted.
        scores: Those after its last few steps.
        is_mean: Whether its point is the posterior's mean, of which `support` is only the likeliest.
    """

    support: Support
    free: Indices
    x: Array
    inactive: Array
    residual: Array
    rows: Array
    weights: Hyperparameters
    hyper: Hyperparameters
    start: int
    status: Status = "open"
    age: Age = "stale"
    central: bool = False
    radius: float = 1.0
    score: float = np.inf
    shortfall: float = 0.0
    miss: float = 0.0
    scores: tuple[float, ...] = ()
    is_mean: bool = False

    @property
    def values(self) -> Array:
        return self.x[self.free]

    @property
    def point(self) -> Array:
        return self.x + self.inactive

    @property
    def estimate(self) -> Array:
        """The point, with the inactive parameters at zero unless it is a mean."""
        return self.point if self.is_mean else np.where(self.x != 0, self.point, 0)

    @property
    def is_open(self) -> bool:
        return self.status == "open"

    @property
    def is_stuck(self) -> bool:
        """Whether it has ended short of its minimum."""
        return self.status in ("stalled", "blocked")

    def reopened(self, weights: Hyperparameters | None = None) -> "Fit":
        """To be fitted further under these weights, or else under its best hyperparameters."""
        weights = weights or self.hyper
        return replace(self, weights=weights, hyper=weights, status="open", scores=(), radius=max(self.radius, 1))


@dataclass(frozen=True, eq=False)
class Search:
    """The search from one start. The first of its `fits` is the best.

    Attributes:
        measured: The Jacobian as it was measured, and `jacobians` how often that has been done again.
        selected: The best score when a support was last chosen. Only a better one calls for a new choice.
        ceiling: The most variance that learned errors may explain.
        floor: The least variance of the noise for the next step toward a mean.
        patches_sought: How often a search of lone terms has looked whether patches would do better.
        stepped: The parameters that act in steps. `suspects` are still to be tried for that, and `cleared` have been.
        compared: The parameters whose columns have been held against a short difference.
        scatter: Set once a noisy model has been measured precisely. From then on the Jacobian stands in for runs.
        ignored: The parameters that the model ignores, once that has been checked.
        vetted: The parameters whose proxies have been looked for, while their columns still matched the groups'.
        outliers: Those that have been put back.
        reached: How many starts have led here.
        stretch: (2, d) the factors by which runs showed the intervals to be too short, below and above. It is set last.
        closing: The residual at the estimate, if that had to be run apart from the best fit.
    """

    frame: Frame
    fits: tuple[Fit, ...]
    measured: Jacobian
    noise: NoiseLevel = field(default_factory=NoiseLevel)
    stage: int = ROUGH
    selected: float = np.inf
    jacobians: int = 0
    ceiling: float = np.inf
    scatter: Scatter | None = None
    ignored: Mask | None = None
    vetted: Indices = field(default_factory=no_indices)
    outliers: Indices = field(default_factory=no_indices)
    reached: int = 1
    stretch: Array | None = None
    closing: Array | None = None
    floor: float = 0.0
    patches_sought: int = 0
    stepped: tuple[Stepped, ...] = ()
    suspects: Indices = field(default_factory=no_indices)
    cleared: Indices = field(default_factory=no_indices)
    compared: Indices = field(default_factory=no_indices)

    @classmethod
    def at(cls, frame: Frame, x: Array, residual: Array, start: int = 0, known: Jacobian | None = None) -> "Search":
        """A start, which is warm if some of its Jacobian is `known`. Its first table runs x, whatever `residual` is."""
        support = frame.support_of(x)
        free = frame.supports.free(support)
        known = known or Jacobian.empty(x, residual.size)
        unknown = np.setdiff1d(free, known.columns)
        known = known.with_rows(unknown, np.zeros((unknown.size, residual.size)), np.inf)
        hyper = _first_hyperparameters(frame)
        # A start with few terms is fitted as it is, before any can be dropped.
        status: Status = "open" if free.size <= tuning.FEW_COLUMNS and not frame.penalised else "abandoned"
        fit = Fit(support, free, x, np.zeros(x.size), residual, known.of(free), hyper, hyper, start, status)
        return cls(frame, (fit,), known)

    @property
    def best(self) -> Fit:
        return self.fits[0]

    @property
    def other_minima(self) -> list[Fit]:
        return [fit for fit in self.fits if fit.start != self.best.start]

    @property
    def is_fine(self) -> bool:
        return self.stage >= FINE

    @property
    def jacobian(self) -> Jacobian:
        """As measured, with a secant update to the best fit's."""
        known, best = self.measured, self.best
        return self.frame.recall("jacobian", (known, best.rows), lambda: known.secant_update(best.free, best.rows))

    @property
    def weights(self) -> Weights:
        known = self.jacobian
        hidden = None if known.groups is None else known.groups.rows
        arguments = self.frame, known.columns, known.rows, hidden, self.scatter
        return self.frame.recall("weights", arguments, lambda: Weights(*arguments))

    def linearised(self, fit: Fit | None = None) -> Linearised:
        """A fit's own, or by default that of all known columns around the best."""
        if fit is not None:
            return Linearised(self.weights, fit.free, fit.rows, fit.x, self.sparse_residual(fit), self.ceiling)
        best, known = self.best, self.jacobian
        arguments = self.weights, known.columns, known.rows, best.x

        def around_the_best() -> Linearised:
            return Linearised(*arguments, self.sparse_residual(best), self.ceiling)

        return self.frame.recall("model", (*arguments, best.residual, self.ceiling), around_the_best)

    def sparse_residual(self, fit: Fit) -> Array:
        """Less the inactive parameters' effect, which the weights allow for."""
        return fit.residual - self.jacobian.along(fit.inactive) if fit.inactive.any() else fit.residual

    def residual_at_estimate(self) -> Array:
        if self.closing is not None:
            return self.closing
        return self.best.residual + self.jacobian.along(self.best.estimate - self.best.point)

    def iterate(self, evaluator: Evaluator, fit: Fit) -> Iterate:
        return Iterate(evaluator, self.noise, fit.point, fit.residual)

    def is_noisy_at(self, fit: Fit) -> bool:
        return self.noise.needs_averaging(self.frame, fit.residual)

    def with_best(self, fit: Fit) -> "Search":
        """In place of the present one."""
        return replace(self, fits=(fit, *self.fits[1:]))

    def led_by(self, fit: Fit) -> "Search":
        """With this one of its fits first."""
        if fit is self.best:
            return self
        return replace(self, fits=(fit, *(other for other in self.fits if other is not fit)))

    def promoting(self, fits: list[Fit]) -> "Search":
        """With the best of these first, if it gains enough."""
        winner = min([self.best, *fits], key=lambda fit: fit.score)
        margin = tuning.NEGLIGIBLE if winner.support == self.best.support else tuning.MARGIN
        return self.led_by(winner) if winner.score <= self.best.score - margin else self

    def slack(self, fit: Fit) -> float:
        """How far the model's own noise can move a score: two deviations."""
        runs = tuning.REPEATS if self.is_noisy_at(fit) else 1
        level = fit.hyper.level.variance
        variance = max(squares(fit.residual) / fit.residual.size, level)
        return float(4 * self.noise.size / level * np.sqrt(variance / runs))

    def unexplained(self) -> Array:
        """(k,) what the best fit, the inactive parameters and the declared errors leave. Outliers have zeros."""
        best = self.best
        if best.is_mean:
            left = self.weights.without_scatter(best.residual)
        else:
            left = self.linearised(best).mode(best.support, best.hyper).noise(best.values)
        left = np.where(mask(best.hyper.outliers.indices, left.size), 0, left)
        if best.hyper.declared:
            series = self.weights.series()
            left[series.order] = catalogue.whiten(series, left[None], Hyperparameters(noise=best.hyper.declared))[0][0]
        return left

    def mean_square(self) -> float:
        return squares(self.unexplained()) / self.frame.observations

    def unexplained_share(self) -> float:
        """Of the data's own variation about their mean."""
        data = self.frame.problem.white_data
        constant = self.frame.problem.noise.whiten(np.ones(data.size))
        centred = data - constant * (data @ constant) / squares(constant)
        return squares(self.unexplained()) / (squares(centred) + self.frame.rounding(data) ** 2)

    def is_doubted(self) -> bool:
        """Unless the residual is as small as a noise that was stated."""
        residual = self.best.residual
        return self.frame.estimate_noise or is_beyond_noise(squares(residual), residual.size, tuning.BY_CHANCE)

    def is_poor(self) -> bool:
        """Whether the fit may be a local minimum. An estimated noise makes any fit look good, but not its pattern."""
        left = self.unexplained()
        if self.frame.estimate_noise:
            return self.weights.series().is_patterned(left) or self.unexplained_share() > tuning.MOSTLY
        of_model_noise = self.noise.size**2 if self.scatter is None else 0.0
        return is_beyond_noise(squares(left) - 2 * of_model_noise, left.size, tuning.RARITY, 2)


def _first_hyperparameters(frame: Frame) -> Hyperparameters:
    # A level that is learned from the first step keeps a crude Jacobian's misfit from being chased with more terms.
    has_spare = frame.observations - frame.dense.size > tuning.FEWEST_SPARE
    level = Level(learned=frame.estimate_noise or (frame.selects and has_spare))
    given = frame.problem.inactive_sd
    spike = Spike(1.0) if frame.selects and given is not None and given.any() else Spike()
    slab = np.ones(frame.dim) if frame.penalised else 1.0
    return Hyperparameters(slab, level, spike, noise=catalogue.declared(frame))


@dataclass(frozen=True)
class State:
    """All the searches that are under way.

    Attributes:
        starts: The searches so far.
        first_cost: The runs before the first restart.
        linear: Whether runs far across the prior have followed the Jacobian.
        pure_error: Whether the misfit is no more than the scatter of readings that the model cannot tell apart.
        discarded: The runs that other runs have contradicted.
        first: The Jacobian at the start, for reuse.
        unchecked: The parameters whose reused columns may be those of another model.
    """

    searches: tuple[Search, ...] = ()
    history: tuple[Round, ...] = ()
    starts: int = 0
    first_cost: int = 0
    linear: bool = False
    pure_error: bool = False
    discarded: int = 0
    stop_reason: str = ""
    first: Jacobian | None = None
    unchecked: Indices = field(default_factory=no_indices)

    @property
    def leader(self) -> Search:
        """The search with the best fit, and with that fit first even if it is still under way."""
        search = min(self.searches, key=lambda one: min(fit.score for fit in one.fits))
        return search.promoting([fit for fit in search.fits if fit.is_open])

    @property
    def all_wait(self) -> bool:
        return all(search.stage == WAITING for search in self.searches)
