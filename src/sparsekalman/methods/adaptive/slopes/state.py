"""What has been measured of the model."""

from dataclasses import dataclass, field, replace

import numpy as np

from sparsekalman.arrays import Array, Indices, Mask, no_indices
from sparsekalman.methods.adaptive.frame import Scatter, Site

# A probe's bend is its second difference over its first. Probes aim at this one unless the model is known to be smooth.
BEND = 0.01
# How well a slope is known at the present site.
STALE, ONE_SIDED, TWO_SIDED = 0, 1, 2
# How a noisy model is being measured. A model that needs no averaging stays at the first.
EXACT, COARSE, FINE = 0, 1, 2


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
class Survey:
    """All that is known of the model around one site.

    Attributes:
        pending: The parameters that wait for a probe of their own.
        swept: The slopes that have been refreshed since the last sweep, as they were in it.
        variance: That of the data's noise, which says how finely to measure.
        effort: `EXACT`, `COARSE` or `FINE`, and `sharpenings` how often it has become the last.
        swept_runs: The runs made when all slopes were last measured.
        gauged_misfit: The sum of squares where the texture was last measured.
        staleness: The share by which the stale slopes are off at this site, or NaN if that has not been tried.
        interacting: Whether the flat parameters change the outputs when they move together.
    """

    site: Site
    texture: Texture
    slopes: Slopes
    pending: Indices = field(default_factory=no_indices)
    groups: Groups | None = None
    swept: Slopes | None = None
    scatter: Scatter = field(default_factory=Scatter)
    variance: float = 1.0
    effort: int = EXACT
    sharpenings: int = 0
    swept_runs: int = 0
    gauged_misfit: float = float("inf")
    staleness: float = float("nan")
    interacting: bool = False

    def as_swept(self, indices: Indices) -> Array:
        rows = self.slopes.of(indices)
        if self.swept is not None:
            refreshed = self.swept.is_known[indices]
            rows[refreshed] = self.swept.of(indices[refreshed])
        return rows
