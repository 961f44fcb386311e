"""What an inversion returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from sparsekalman import storage
from sparsekalman.arrays import Array, Indices, require_between
from sparsekalman.methods.records import NORMAL_SCORES, Round
from sparsekalman.problem.problem import Problem
from sparsekalman.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An estimate, its uncertainty, and how it was reached.

    Attributes:
        problem: The problem that was solved.
        method: The method's name.
        mean: (d,) the estimate.
        ensemble: (N, d) members, or for `Adaptive`, draws from its posterior.
        prediction: (k,) the model's output at `mean`.
        history: One entry a round.
        stop_reason: "converged", "tol", "outer_iterations", "steps", "discrepancy", "budget" or "stalled".
        evaluations: Model runs, failed ones included.
        failures: Model runs that failed.
        active: Indices of the parameters that the data move from their prior mean.
        ignored: Indices of the parameters that the model ignores.
        groups: Sets of indices that the data cannot tell apart, each holding a parameter that matters.
        noise_scale: The estimated factor on the noise's standard deviation, or 1.
        guards: The number of steps in which each numerical guard acted.
        warnings: What needs care.
    """

    problem: Problem
    method: str
    mean: Array
    ensemble: Array
    prediction: Array
    history: tuple[Round, ...]
    stop_reason: str
    evaluations: int
    failures: int
    active: Indices
    ignored: Indices
    groups: tuple[tuple[int, ...], ...]
    noise_scale: float
    guards: dict[str, int]
    warnings: tuple[str, ...]
    _quantiles: Array | None

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """`(lower, upper)`, each (d,): a central interval for each parameter."""
        require_between("level", level, 0, 1)
        tails = np.array([1 - level, 1 + level]) / 2
        if self._quantiles is None:
            lower, upper = np.quantile(self.ensemble, tails, axis=0)
            prior = self.problem._prior
            known = np.setdiff1d(self.ignored, prior.block)
            ends = self.problem._clip(self.problem.prior_mean + ndtri(tails)[:, None] * prior.deviations)
            lower[known], upper[known] = ends[:, known]
        else:
            position = (ndtri(tails) - NORMAL_SCORES[0]) / (NORMAL_SCORES[1] - NORMAL_SCORES[0])
            row = np.clip(position.astype(int), 0, NORMAL_SCORES.size - 2)
            below, above = self._quantiles[row], self._quantiles[row + 1]
            lower, upper = self.problem._clip(below + (position - row)[:, None] * (above - below))
        return lower, upper

    def summary(self, level: float = 0.95, rows: int | None = 30) -> str:
        """A table of the parameters. Where there are more than `rows`, it lists those that matter."""
        lower, upper = self.interval(level)
        notes: dict[int, list[str]] = {int(index): ["active"] for index in self.active}
        for group in self.groups:
            for index in group:
                others = ", ".join(self.problem._label(other) for other in group if other != index)
                notes.setdefault(index, []).append(f"not told apart from {others}")
        for index in self.ignored.tolist():
            notes.setdefault(index, []).append("ignored by the model")
        everything = rows is None or self.problem.dim <= rows
        shown = range(self.problem.dim) if everything else sorted(list(notes)[:rows])
        table = [("parameter", "estimate", f"{50 - 50 * level:.4g}%", f"{50 + 50 * level:.4g}%", "")]
        for index in shown:
            estimate, low, high = (f"{values[index]:.5g}" for values in (self.mean, lower, upper))
            table.append((self.problem._label(index), estimate, low, high, "; ".join(notes.get(index, []))))
        width = max(len(row[0]) for row in table)
        lines = [f"{name:<{width}} {a:>12} {b:>12} {c:>12}  {note}".rstrip() for name, a, b, c, note in table]
        if not everything:
            lines.append(f"({self.problem.dim - len(shown)} more; rows=None lists them all)")
        return "\n".join(lines)

    def plot_estimate(self, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """The estimate with its intervals."""
        return plots.estimate(ax, self.mean, self.interval(level), level, self.active, self.problem.names)

    def plot_convergence(self, ax: "Axes | None" = None) -> "Axes":
        """The misfit against model runs, beside the misfit that the noise alone would leave."""
        runs, misfits = np.array([(entry.evaluations, entry.misfit) for entry in self.history]).T
        return plots.convergence(ax, runs, misfits, self.noise_scale**2 * self.problem.data.size / 2)

    def plot_fit(self, ax: "Axes | None" = None) -> "Axes":
        """The data, and the model's output at the estimate."""
        deviations = self.noise_scale * self.problem._noise.deviations
        return plots.fit(ax, self.problem.data, self.prediction, deviations)

    def save(self, path: storage.PathLike) -> None:
        """Write a versioned `.npz` file, atomically."""
        storage.write(path, "result", self)

    @classmethod
    def load(cls, path: storage.PathLike) -> "Result":
        result: Result = storage.read(path, "result", (Result, Round))
        return result

    def __repr__(self) -> str:
        lines = [
            f"Result of {self.method}: {self.active.size} of {self.problem.dim} parameters active",
            f"  stop_reason {self.stop_reason!r} at round {len(self.history) - 1}",
            f"  {self.evaluations:,} model runs, {self.failures:,} failed",
        ]
        if self.noise_scale != 1:
            lines.append(f"  noise estimated at {self.noise_scale:.3g} times its stated deviation")
        lines += [f"  guard {name!r} acted in {count} steps" for name, count in self.guards.items()]
        return "\n".join(lines + [f"  warning: {message}" for message in self.warnings])
