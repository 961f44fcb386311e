"""What `Adaptive` knows between two rounds.

Throughout this package x is u less the prior mean, in prior deviations. A residual is the model's output less the
data, whitened by `noise_cov`. Lengths are in x, and the size of a residual or of a slope is its norm.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from sparsekalman.arrays import Array, Indices, Mask, no_indices
from sparsekalman.methods.records import Round

# A probe's bend is its second difference over its first. Probes aim at this one unless the model is known to be smooth.
BEND = 0.01
# How well a slope is known at the present site.
STALE, ONE_SIDED, TWO_SIDED = 0, 1, 2
# How a noisy model is being measured. A model that needs no averaging stays at the first.
EXACT, COARSE, FINE = 0, 1, 2


@dataclass(frozen=True)
class Site:
    """A point, and the model's residual there as the mean of `runs` runs."""

    x: Array
    residual: Array
    runs: float = 1.0


@dataclass(frozen=True)
class Texture:
    """What a ladder of runs showed of the model.

    Attributes:
        roughness: The size of the model's own noise in one run, be it rounding, a solver's tolerance or chance.
        length: The distance over which the slope changes by its own size.
        slope: The size of the slope along a random direction.
        probe: The length of a probe that is long for the roughness and short for the curvature.
        random: Whether the same input gave two outputs.
        size: The size of the outputs there.
        bend: What two-sided probes aim at.
    """

    roughness: float
    length: float
    slope: float
    probe: float
    random: bool
    size: float
    bend: float = BEND


@dataclass(frozen=True)
class Slopes:
    """The residual's slope along each parameter that has been measured. Arrays are (d,) but for the first two.

    Attributes:
        known: Those parameters, in order, and `rows` their slopes (known, k).
        errors: The size of the error that roughness leaves in each slope.
        quality: `STALE`, `ONE_SIDED` or `TWO_SIDED`.
        lengths: The length of each last probe, and `bends` its second difference over its first, or NaN.
        flat: Whose last probe, at full length, changed nothing.
    """

    known: Indices
    rows: Array
    errors: Array
    quality: Array
    lengths: Array
    bends: Array
    flat: Mask

    @classmethod
    def none(cls, dim: int, observations: int, length: float) -> "Slopes":
        nothing, rows = np.zeros(0, dtype=np.intp), np.zeros((0, observations))
        quality, flat = np.full(dim, STALE, dtype=np.int8), np.zeros(dim, dtype=bool)
        return cls(nothing, rows, np.zeros(dim), quality, np.full(dim, length), np.full(dim, np.nan), flat)

    @property
    def is_known(self) -> Mask:
        mask = np.zeros(self.flat.size, dtype=bool)
        mask[self.known] = True
        return mask

    def of(self, indices: Indices) -> Array:
        return self.rows[np.searchsorted(self.known, indices)]

    def or_zero(self, indices: Indices) -> Array:
        rows, known = np.zeros((indices.size, self.rows.shape[1])), self.is_known[indices]
        rows[known] = self.of(indices[known])
        return rows

    def along(self, moves: Array) -> Array:
        """The forecast change of the residual for each of `moves`."""
        return moves[..., self.known] @ self.rows

    def with_rows(self, indices: Indices, rows: Array, **entries: Array | float) -> "Slopes":
        known = np.union1d(self.known, indices)
        merged = np.empty((known.size, self.rows.shape[1]))
        merged[np.searchsorted(known, self.known)] = self.rows
        merged[np.searchsorted(known, indices)] = rows
        return replace(self, known=known, rows=merged).with_entries(indices, **entries)

    def with_entries(self, indices: Indices | Mask, **entries: Array | float) -> "Slopes":
        changed = {name: getattr(self, name).copy() for name in entries}
        for name, values in entries.items():
            changed[name][indices] = values
        return replace(self, **changed)

    def stale(self) -> "Slopes":
        return replace(self, quality=np.full_like(self.quality, STALE))


@dataclass(frozen=True)
class Groups:
    """Parameters whose slopes are known only as signed sums, all measured at `anchor`.

    Attributes:
        members: The parameters, and `signs` how each is moved. A group is the stretch `members[start:stop]`.
        spans: (groups, 2) each start and stop.
        rows: (groups, k) the sums, and `errors` the size of their errors. That is infinite until a group has run.
        length: The length of a run's whole move.
    """

    anchor: Site
    members: Indices
    signs: Array
    spans: Indices
    rows: Array
    errors: Array
    length: float

    @property
    def sizes(self) -> Indices:
        return self.spans[:, 1] - self.spans[:, 0]


@dataclass(frozen=True)
class Noise:
    """What stands between a residual and the truth, as multiples of `noise_cov`.

    Attributes:
        variance: That of the data: 1 unless it is estimated. `tempered` is its stand-in while the fit is poor.
        bulk: That of one run of the model, but along the orthonormal `directions`, where it is `spikes`.
        stated: Whether `noise_cov` turned out to be the model's own noise, so that the data are as noisy as one run.
        outliers: The observations that are discounted.
    """

    variance: float = 1.0
    tempered: float = float("inf")
    bulk: float = 0.0
    directions: Array = field(default_factory=lambda: np.zeros((0, 0)))
    spikes: Array = field(default_factory=lambda: np.zeros(0))
    stated: bool = False
    outliers: Indices = field(default_factory=no_indices)


@dataclass(frozen=True)
class Trust:
    """The trust region, and how the last steps went.

    Attributes:
        aim: The support for which `radius` holds.
        rejections: Steps in a row that failed.
        blind_steps: Steps in a row whose gain was too small to see through the model's noise.
    """

    radius: float
    aim: tuple[int, ...] | None = None
    rejections: int = 0
    blind_steps: int = 0


@dataclass(frozen=True)
class Rival:
    """Another support, fitted by real runs. `slopes` are those of `columns`."""

    site: Site
    columns: Indices
    slopes: Array


@dataclass(frozen=True)
class Search:
    """The state at the start of a round.

    Attributes:
        pending: The parameters that wait for a probe of their own.
        swept: The slopes that have been refreshed since the last sweep, as they were in it.
        discounting: Whether outliers are left out of the fit for now.
        explained_by: The outliers without which the fit left only noise, once they have been put back.
        effort: `EXACT`, `COARSE` or `FINE`, and `sharpenings` how often it has become the last.
        slab: The variance of an active parameter.
        aims: Each support that a step has aimed at since the fit last improved much, and `aims_misfit` that fit.
        flips: How often since then an outlier has been taken back.
        swept_runs: The runs made when all slopes were last measured.
        gauged_misfit: The sum of squares where the texture was last measured.
        staleness: The share by which the stale slopes are off at this site, or NaN if that has not been tried.
        interacting: Whether the flat parameters change the outputs when they move together.
        rivals: The supports that have been put to real runs.
        home: The best search that has been set aside for another start, and `starts` how many there were.
        linear: Whether runs all over the prior have followed the slopes.
        stretch: (2, d) the factors by which runs showed each interval to be too short, below and above.
        discarded: Runs that looked sound, but that other runs contradicted.
    """

    site: Site
    texture: Texture
    slopes: Slopes
    pending: Indices
    trust: Trust
    history: tuple[Round, ...]
    groups: Groups | None = None
    swept: Slopes | None = None
    noise: Noise = field(default_factory=Noise)
    discounting: bool = False
    explained_by: Indices = field(default_factory=no_indices)
    effort: int = EXACT
    sharpenings: int = 0
    slab: float = 1.0
    aims: tuple[tuple[int, ...], ...] = ()
    aims_misfit: float = float("inf")
    flips: int = 0
    swept_runs: int = 0
    gauged_misfit: float = float("inf")
    staleness: float = float("nan")
    interacting: bool = False
    rivals: tuple[Rival, ...] = ()
    home: "Search | None" = None
    starts: int = 1
    linear: bool = False
    stretch: Array | None = None
    discarded: int = 0
    stop_reason: str = ""

    def as_swept(self, indices: Indices) -> Array:
        rows = self.slopes.of(indices)
        if self.swept is not None:
            refreshed = self.swept.is_known[indices]
            rows[refreshed] = self.swept.of(indices[refreshed])
        return rows


@dataclass(frozen=True)
class Inheritance:
    """What is taken over from another solver: its estimate in u, and its slopes in x, with zeros where it had none."""

    point: Array
    residual: Array
    responses: Array
    history: tuple[Round, ...]
