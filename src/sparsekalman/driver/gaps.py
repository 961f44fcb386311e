"""Remember the model's outputs where the data are missing, which no method sees, for `Result.prediction`."""

import zlib
from dataclasses import dataclass, field

import numpy as np

from sparsekalman.arrays import Array, row_norms
from sparsekalman.methods.task import Batch

# An estimate is nearly always a run that fitted well a short while ago.
KEPT_A_BATCH, KEPT_IN_ALL = 16, 256


@dataclass(frozen=True)
class Gaps:
    """`values` has a row for each of `keys`, the checksums of some inputs."""

    keys: tuple[int, ...] = ()
    values: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def after(self, points: Array, values: Array, batch: Batch, estimates: list[Array]) -> "Gaps":
        """Add a batch's best runs and forget the oldest, but none that is at one of `estimates`."""
        if values.size == 0:
            return self
        rows = np.flatnonzero(batch.ok)[np.argsort(-row_norms(batch.residuals[batch.ok]))]
        new = {_key(points[row]): values[row] for row in rows}
        known = dict(zip(self.keys, self.values, strict=True)) | new
        recent = [*self.keys, *list(new)[-KEPT_A_BATCH:]][-KEPT_IN_ALL:]
        keys = tuple(key for key in dict.fromkeys([*map(_key, estimates), *recent]) if key in known)
        return Gaps(keys, np.array([known[key] for key in keys]))

    def has(self, point: Array) -> bool:
        return _key(point) in self.keys

    def at(self, point: Array) -> Array | float:
        return self.values[self.keys.index(_key(point))] if self.has(point) else np.nan


def _key(point: Array) -> int:
    # Adding zero turns −0 into 0.
    return zlib.crc32((point + 0.0).tobytes())
