"""What has been inferred so far."""

from dataclasses import dataclass, field

from sparsekalman.arrays import Array, Indices, no_indices
from sparsekalman.methods.adaptive.frame import Site
from sparsekalman.methods.adaptive.inference.series import Shape


@dataclass(frozen=True)
class Learned:
    """The errors under which the search weighs residuals.

    Attributes:
        shrink: The factors by which the inactive parameters' effects lower the weight along orthonormal `directions`,
            and `rest` that in all others.
        gain: The factor by which these weights change white noise.
    """

    shape: Shape
    directions: Array
    shrink: Array
    rest: float
    gain: float = 1.0


@dataclass(frozen=True)
class Noise:
    """What stands between the data and the truth.

    Attributes:
        variance: The factor on `noise_cov`: 1 unless it is estimated. `tempered` is its stand-in while the fit is poor.
        outliers: The observations that are discounted, and `postponed` those that a growing window has yet to reach.
    """

    variance: float = 1.0
    tempered: float = float("inf")
    outliers: Indices = field(default_factory=no_indices)
    learned: Learned | None = None
    postponed: Indices = field(default_factory=no_indices)


@dataclass(frozen=True)
class Rival:
    """Another support fitted by real runs, or the `minimum` of another start. `slopes` are those of `columns`."""

    site: Site
    columns: Indices
    slopes: Array
    minimum: bool = False


@dataclass(frozen=True)
class Belief:
    """The noise, the variance of an active parameter, and the other explanations that have been run.

    Attributes:
        lessons: The sum of squares at each site where the errors were learned.
    """

    noise: Noise = field(default_factory=Noise)
    slab: float = 1.0
    rivals: tuple[Rival, ...] = ()
    lessons: tuple[float, ...] = ()
