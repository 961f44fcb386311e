"""The state that `Adaptive` carries from batch to batch."""

from dataclasses import dataclass

from sparsekalman.arrays import Array, Indices, Mask
from sparsekalman.methods.records import Round


@dataclass(frozen=True)
class Smoothness:
    """What a ladder of runs along one line showed. Lengths are in prior deviations.

    Attributes:
        roughness: The norm of the model's own noise, such as rounding, in the whitened outputs.
        length: The distance over which the slope changes by its own size.
        slope: The whitened outputs' change for a unit of length.
        size: The whitened outputs' norm where the ladder stood.
    """

    roughness: float = 0.0
    length: float = 1.0
    slope: float = 0.0
    size: float = 0.0


@dataclass(frozen=True)
class Trial:
    """A point worth running, found under the Gaussian prior `precision` with this `damping`.

    Attributes:
        cost: Its objective less the misfit.
        forecast: Its objective on the linear model.
        residual: The model's answer, once it has run and worked.
    """

    point: Array
    precision: Array
    damping: float
    cost: float
    forecast: float
    residual: Array | None = None


@dataclass
class Search:
    """`stage` names what `request` is for. Residuals are whitened, and lengths are in prior deviations.

    Attributes:
        responses: (d, k) the outputs' slope along each parameter, when it was last probed.
        spreads: The length of each parameter's next probe.
        tries: How often each parameter has been probed at this point.
        fresh: Whose slope is known to hold at this point.
        flat: Whose last probe, at full length, changed nothing.
        pending: The parameters that wait for a probe.
        rivals: Inactive parameters that came close to being chosen.
        swept_at: Where every slope last held, and `swept_runs` the runs by then.
        variance: The noise variance as a multiple of the stated one, and `tempered` its inflated stand-in.
        slab: The variance of an active parameter.
        radius: The trust radius.
        baseline: The objective at `point`.
    """

    request: Array
    stage: str
    point: Array
    residual: Array
    responses: Array
    spreads: Array
    tries: Indices
    fresh: Mask
    flat: Mask
    pending: Indices
    rivals: Indices
    swept_at: Array
    trials: tuple[Trial, ...] = ()
    smoothness: Smoothness = Smoothness()
    evaluations: int = 0
    swept_runs: int = 0
    variance: float = 1.0
    tempered: float = float("inf")
    slab: float = 1.0
    radius: float = 0.0
    baseline: float = 0.0
    rejections: int = 0
    idle_steps: int = 0
    lost_batches: int = 0
    recalibrated: bool = False
    escaped: bool = False
    interacting: bool = False
    history: tuple[Round, ...] = ()
    stop_reason: str = ""
