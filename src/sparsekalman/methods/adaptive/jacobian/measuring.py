"""The Jacobian as far as it is known, and the choice among the ways to measure it."""

from dataclasses import dataclass, replace

import numpy as np

from sparsekalman.arrays import Array, Indices, row_norms
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.evaluator import Asking
from sparsekalman.methods.adaptive.frame import TINY, norm
from sparsekalman.methods.adaptive.jacobian import differences, groups, regression
from sparsekalman.methods.adaptive.jacobian.differences import Iterate, NoiseLevel
from sparsekalman.methods.adaptive.jacobian.groups import Groups


@dataclass(frozen=True)
class Jacobian:
    """The known `columns`, in order, with their `rows`. The other parameters are in `groups`, or wait to be measured.

    Attributes:
        errors: The norm of the error that the model's noise leaves in each row. It is infinite for a placeholder.
        x: Where it was last measured or checked, and `staleness` the share by which the check found it off.
    """

    columns: Indices
    rows: Array
    errors: Array
    x: Array
    staleness: float = 0.0
    groups: Groups | None = None

    @property
    def known_errors(self) -> Array:
        return np.nan_to_num(self.errors, posinf=0)

    def of(self, columns: Indices) -> Array:
        return self.rows[np.searchsorted(self.columns, columns)]

    def along(self, moves: Array) -> Array:
        return moves[..., self.columns] @ self.rows

    def with_rows(self, columns: Indices, rows: Array, errors: Array | float) -> "Jacobian":
        known = np.union1d(self.columns, columns)
        merged, sizes = np.empty((known.size, rows.shape[1])), np.empty(known.size)
        for part, values, size in ((self.columns, self.rows, self.errors), (columns, rows, errors)):
            merged[np.searchsorted(known, part)], sizes[np.searchsorted(known, part)] = values, size
        return replace(self, columns=known, rows=merged, errors=sizes)

    def secant_update(self, columns: Indices, rows: Array) -> "Jacobian":
        """The least change that gives these columns their new rows. Their look-alikes change with them."""
        if np.array_equal(old := self.of(columns), rows):
            return self
        updated, sizes = self.rows.copy(), row_norms(old)[:, None] + TINY
        if columns.size < self.columns.size and 2 * columns.size < rows.shape[1]:
            updated += (self.rows @ np.linalg.pinv(old / sizes, 1e-3)) @ ((rows - old) / sizes * (sizes > TINY))
        updated[np.searchsorted(self.columns, columns)] = rows
        return replace(self, rows=updated)


def measure(at: Iterate, columns: Indices, sizes: Array) -> Asking[tuple[Array, Array, NoiseLevel]]:
    """The rows of columns whose norms are expected to be `sizes`, their errors, and what was learned of the noise."""
    if at.noise.needs_averaging(at.evaluator.frame, at.residual):
        return (yield from regression.regress(at, columns, sizes))
    rows, moves = yield from differences.forward(at, columns, sizes)
    return rows, np.sqrt(2) * at.noise.size / np.abs(moves), at.noise


def complete(at: Iterate, jacobian: Jacobian, missing: Indices) -> Asking[tuple[Jacobian, NoiseLevel]]:
    """Measure the inactive parameters in groups if that pays and they can be heard, and all others alone."""
    inactive = np.setdiff1d(missing, jacobian.columns)
    if not jacobian.groups and (count := groups.first_count(at.evaluator.frame, inactive.size, at.evaluator.room)):
        dealt = groups.deal(at, inactive, count)
        if at.noise.slope * dealt.length > tuning.AUDIBLE * at.noise.size:
            return replace(jacobian, groups=dealt), at.noise
    rows, errors, noise = yield from measure(at, missing, np.full(missing.size, at.noise.slope))
    return jacobian.with_rows(missing, rows, errors), noise


def split(at: Iterate, jacobian: Jacobian, chosen: Indices) -> Asking[Jacobian]:
    """Halve these groups. One that is down to a single member gives a column, as old as the groups are."""
    assert jacobian.groups is not None
    halves = yield from groups.split(at.evaluator, at.noise, jacobian.groups, chosen)
    single = halves.sizes == 1
    columns, signs = halves.members[halves.spans[single, 0]], halves.signs[halves.spans[single, 0]]
    rows, errors = halves.rows[single] / signs[:, None], halves.errors[single] / np.abs(signs)
    # A column that may be all error gets a run of its own, at the same point, so that it compares with the others.
    if (blurred := tuning.SURPRISE * errors > row_norms(rows)).any():
        there, sizes = at._replace(x=halves.x, residual=halves.residual), np.full(blurred.sum(), at.noise.slope)
        rows[blurred], moves = yield from differences.forward(there, columns[blurred], sizes)
        errors[blurred] = at.noise.size / np.abs(moves)
    left = replace(halves, spans=halves.spans[~single], rows=halves.rows[~single], errors=halves.errors[~single])
    return replace(jacobian.with_rows(columns, rows, errors), groups=None if single.all() else left, x=halves.x)


def staleness(at: Iterate, jacobian: Jacobian) -> Asking[float]:
    """The share by which the Jacobian mispredicts one run that moves all its columns alike."""
    evaluator, columns, sizes, move = at.evaluator, jacobian.columns, row_norms(jacobian.rows), np.zeros(at.x.size)
    steps = differences.step_sizes(at, columns, sizes) * (sizes > 0) / np.sqrt(columns.size)
    move[columns] = evaluator.frame.inward(at.x, evaluator.signs(columns.size) * steps, columns)
    xs, predicted = (at.x + move)[None], jacobian.along(move)
    (run,) = yield from evaluator.retry(xs, (yield from evaluator.run(xs)), move)
    error = np.maximum(norm(run - at.residual - predicted) - 2 * at.noise.size, 0)
    return float(np.nan_to_num(error / (norm(predicted) + at.noise.size), nan=1))
