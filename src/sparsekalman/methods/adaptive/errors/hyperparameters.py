"""The parts of the error model, and the set of them under which a support is scored.

In units of the stated noise, the residual has the covariance

    V = level C + spike J Jᵀ

The parts of the noise make up C, and J is the Jacobian of the sparse parameters. Outliers are left out of it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.errors.series import Series
from sparsekalman.methods.adaptive.frame import Frame
from sparsekalman.methods.adaptive.numerics import TINY
from sparsekalman.methods.records import Errors


class ErrorPart(ABC):
    """A frozen dataclass, whose fields are its hyperparameters."""

    @abstractmethod
    def cost(self, frame: Frame) -> float:
        """−2 log of its prior probability, over that of the errors as stated."""


def schwarz_cost(frame: Frame) -> float:
    """Of one fitted number: Schwarz's, and odds of e to 1 against it."""
    return float(np.log(frame.observations) + 2)


@dataclass(frozen=True)
class Level(ErrorPart):
    """The factor on the noise's `variance`, and whether that is `learned`."""

    variance: float = 1.0
    learned: bool = False

    def cost(self, frame: Frame) -> float:
        return schwarz_cost(frame) if self.learned else 0.0


@dataclass(frozen=True)
class Spike(ErrorPart):
    """The `variance` of an inactive parameter, in units of the prior. If `inactive_sd` is given, it is 1 times that.

    With a `range`, those that have places are a smooth background, whose correlation is exp(−distance / range).
    """

    variance: float = 0.0
    range: float = 0.0

    def __bool__(self) -> bool:
        return self.variance > 0

    def is_learned(self, frame: Frame) -> bool:
        return bool(self) and frame.problem.inactive_sd is None

    def cost(self, frame: Frame) -> float:
        if self.range:
            return tuning.BACKGROUND_COST
        return tuning.SPIKE_COST if self.is_learned(frame) else 0.0


@dataclass(frozen=True)
class Outliers(ErrorPart):
    """The observations that are left out, and −2 log of their density."""

    indices: tuple[int, ...] = ()
    deviance: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.indices)

    def cost(self, frame: Frame) -> float:
        return self.deviance


class Whitening(NamedTuple):
    """A linear map of rows (…, n) that takes a covariance to the identity, and that covariance's log determinant."""

    apply: Callable[[Array], Array]
    log_determinant: float
    mixes_series: bool = False

    def then(self, second: "Whitening") -> "Whitening":
        log_determinant = self.log_determinant + second.log_determinant
        mixes_series = self.mixes_series or second.mixes_series
        return Whitening(lambda rows: second.apply(self.apply(rows)), log_determinant, mixes_series)


class NoisePart(ErrorPart):
    """A part of the noise's covariance C. `catalogue.py` lists them."""

    # Its name in a checkpoint, which also holds its fields by their names.
    key: ClassVar[str]
    # Whether it ties readings together, and so could pass for a smooth signal.
    correlates: ClassVar[bool] = True
    # Whether the user has said that it is there. It is then learned from the first step on, and never dropped.
    is_declared: ClassVar[bool] = False
    # Whether different series share it. The other parts can stand in for such a part, so it is also tried alone.
    is_shared: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def proposed(cls, frame: Frame, series: Series, noise: Array) -> Self | None:
        """One to try on a fit that leaves this `noise` (k,), or `None` if these data cannot have one.

        It should start large, so that it can take over from false terms.
        """

    @abstractmethod
    def whitening(self, series: Series, earlier: Whitening) -> Whitening:
        """The further step that takes its share out of rows that the `earlier` parts have whitened."""

    @abstractmethod
    def refitted(self, hyper: "Hyperparameters", sample: "NoiseSample") -> "Hyperparameters":
        """`hyper` with the likeliest values of this part, or without it if the sample does not bear it out."""

    @abstractmethod
    def reported(self, errors: Errors, level: float) -> Errors:
        """The result's record, with this part filled in."""

    @property
    def kind_ratios(self) -> Array | float:
        """Its factor on the variance of each kind of reading."""
        return 1.0


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """The error model, and the `slab`: the variance of an active term, in units of the prior.

    Under a penalty the slab is the paper's θ, with one for each parameter. `noise` is in the order of its keys.
    `field_range` is that of the parameters which have places and are not sparse, or 0 if they are independent.
    """

    slab: float | Array = 1.0
    level: Level = field(default_factory=Level)
    spike: Spike = field(default_factory=Spike)
    outliers: Outliers = field(default_factory=Outliers)
    noise: tuple[NoisePart, ...] = ()
    field_range: float = 0.0

    @property
    def structure(self) -> Hashable:
        """Which error model this is, whatever its values."""
        parts = self.level.learned, bool(self.spike), tuple(part.key for part in self.noise), self.outliers.indices
        return *parts, self.spike.range, self.field_range

    @property
    def covariance(self) -> Hashable:
        """All that C depends on."""
        return self.noise, self.outliers.indices

    @property
    def is_white(self) -> bool:
        """Whether C is the identity, on all observations."""
        return not (self.noise or self.outliers)

    @property
    def declared(self) -> tuple[NoisePart, ...]:
        return tuple(part for part in self.noise if part.is_declared)

    @property
    def shared(self) -> tuple[NoisePart, ...]:
        return tuple(part for part in self.noise if part.is_shared)

    @property
    def correlates(self) -> bool:
        return any(part.correlates for part in self.noise)

    @property
    def kind_ratios(self) -> Array:
        """The factor on each kind's variance, or one for all."""
        ratios = np.ones(1)
        for part in self.noise:
            ratios = ratios * part.kind_ratios
        return ratios

    def part(self, kind: type[NoisePart]) -> NoisePart | None:
        return next((part for part in self.noise if part.key == kind.key), None)

    def without(self, kind: type[NoisePart]) -> "Hyperparameters":
        return replace(self, noise=tuple(part for part in self.noise if part.key != kind.key))

    def with_part(self, part: NoisePart) -> "Hyperparameters":
        others = [other for other in self.noise if other.key != part.key]
        return replace(self, noise=tuple(sorted([*others, part], key=lambda one: one.key)))

    def with_level(self, variance: float) -> "Hyperparameters":
        return replace(self, level=Level(variance, self.level.learned))

    def without_outliers(self) -> "Hyperparameters":
        return replace(self, outliers=Outliers())

    def as_stated(self, frame: Frame) -> "Hyperparameters":
        """With nothing learned but the slab, the ranges, the outliers, an estimated level and what was declared."""
        level = Level(self.level.variance, learned=True) if frame.estimate_noise else Level()
        spike = Spike() if self.spike.is_learned(frame) and not self.spike.range else self.spike
        return replace(self, level=level, spike=spike, noise=self.declared)

    def cost(self, frame: Frame) -> float:
        """−2 log p(h)."""
        return sum(part.cost(frame) for part in (self.level, self.outliers, *self.noise, self.spike))


@dataclass(frozen=True)
class NoiseSample:
    """`draws` (n, k) of the noise from the posterior, to which its parts are fitted.

    No series may be taken for quieter than the variance `floor`. `whiten` gives their whitened rows, and log det C.
    """

    frame: Frame
    series: Series
    draws: Array
    floor: float
    whiten: Callable[[Hyperparameters], tuple[Array, float]]

    def deviance(self, hyper: Hyperparameters) -> float:
        """−2 log of a draw's probability, at the level that suits these hyperparameters."""
        white, log_determinant = self.whiten(hyper)
        misfit = white.shape[1] * np.log(np.mean(white**2) + TINY)
        return float(misfit + log_determinant + hyper.cost(self.frame))
