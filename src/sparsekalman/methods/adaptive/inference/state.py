"""What has been inferred so far."""

from dataclasses import dataclass, field

from sparsekalman.arrays import Array, Indices, no_indices
from sparsekalman.methods.adaptive.frame import Site


@dataclass(frozen=True)
class Noise:
    """What stands between the data and the truth.

    Attributes:
        variance: The factor on `noise_cov`: 1 unless it is estimated. `tempered` is its stand-in while the fit is poor.
        outliers: The observations that are discounted.
    """

    variance: float = 1.0
    tempered: float = float("inf")
    outliers: Indices = field(default_factory=no_indices)


@dataclass(frozen=True)
class Rival:
    """Another support, fitted by real runs. `slopes` are those of `columns`."""

    site: Site
    columns: Indices
    slopes: Array


@dataclass(frozen=True)
class Belief:
    """`slab` is the variance of an active parameter, and `rivals` are the explanations that have been run."""

    noise: Noise = field(default_factory=Noise)
    slab: float = 1.0
    rivals: tuple[Rival, ...] = ()
