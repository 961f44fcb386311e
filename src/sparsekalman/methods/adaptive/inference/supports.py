"""Choose the active parameters by their evidence on the linear model.

A support holds positions in the surrogate's columns. An active parameter is N(0, slab), and every other sparse
parameter is zero. A support's score is −2 log of its posterior probability, up to a constant.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from sparsekalman.arrays import Array, row_norms
from sparsekalman.methods.adaptive.inference.boxed import held_at_bounds
from sparsekalman.methods.adaptive.inference.surrogate import LEAST_PRECISION, Surrogate

Support = frozenset[int]
# The forecast of a move ignores the bounds on the other parameters, so a few are tried in turn.
MOVES_TRIED = 3
MOST_NEIGHBOURS, MOST_EXPANDED = 200, 8
# A support this far above the best score has under a thousandth of its weight.
SCORE_WINDOW = 14.0


@lru_cache(maxsize=256)
def _size_cost(count: int, size: int) -> float:
    """−2 log of a support's prior, when each size is as likely as any other."""
    odds = (count - np.arange(size)) / np.arange(1, size + 1)
    # Past half the parameters that cost would turn into a reward.
    return float(2 * np.log(np.maximum(odds, 1)).sum())


@dataclass(frozen=True)
class Candidate:
    """A support with its fit. The covariance of x[columns] is root rootᵀ.

    Attributes:
        columns: The support in order, and then the parameters that are not sparse.
        complexity: The score less the misfit and the Gaussian prior's quadratic.
        basis: Orthonormal columns that span the design stacked on its prior.
    """

    support: Support
    slab: float
    columns: np.ndarray
    x: Array
    root: Array
    basis: Array
    complexity: float
    score: float


class Supports:
    """The search never moves to a support in `barred`, nor to one with more than `most` parameters."""

    def __init__(self, surrogate: Surrogate, barred: frozenset[Support] = frozenset(), most: float = np.inf) -> None:
        self.surrogate, self.barred, self.most = surrogate, barred, most
        self.sparse = surrogate.sparse
        self._count, self._dense = int(surrogate.task.sparse.sum()), np.flatnonzero(~self.sparse).tolist()
        self.design = surrogate.design(np.arange(self.sparse.size))
        self.target = surrogate.gap(np.zeros(self.sparse.size))

    def support_of(self, x: Array) -> Support:
        return frozenset(np.flatnonzero(self.sparse & (x != 0)).tolist())

    def precision(self, support: Support, slab: float) -> Array:
        precision = self.surrogate.dense_precision.copy()
        precision[list(support)] = 1 / slab
        return precision

    def size_cost(self, size: int) -> float:
        return _size_cost(self._count, size)

    def evaluate(self, support: Support, slab: float) -> Candidate:
        columns = np.array(sorted(support) + self._dense, dtype=np.intp)
        precision = self.precision(support, slab)
        diagonal, design = np.maximum(precision[columns], LEAST_PRECISION), self.design[:, columns]
        x = np.zeros(self.sparse.size)
        root, basis, volume = np.zeros((0, 0)), np.zeros((self.target.size, 0)), 0.0
        if columns.size:
            # SciPy's own wrappers would take longer than these small factorisations.
            packed, reflectors, *_ = lapack.dgeqrf(np.concatenate([design, np.diag(np.sqrt(diagonal))]))
            volume = 2 * np.log(np.abs(packed.diagonal())).sum()
            root = np.triu(lapack.dtrtri(packed[: columns.size])[0])
            basis = lapack.dorgqr(packed, reflectors, overwrite_a=True)[0]
            x[columns] = root @ (self.target @ basis[: self.target.size])
        lower, upper = self.surrogate.bounds
        if (x < lower).any() or (x > upper).any():
            held = held_at_bounds(x[columns], root, lower[columns], upper[columns])
            x[columns] = self.surrogate.fit(precision)[columns] if held is None else held
        complexity = volume + len(support) * np.log(slab) + self.size_cost(len(support))
        gap = self.target - design @ x[columns]
        score = gap @ gap + diagonal @ x[columns] ** 2 + complexity
        return Candidate(support, slab, columns, x, root, basis, float(complexity), float(score))

    def entry_terms(self, fit: Candidate) -> tuple[Array, Array, Array]:
        """For each parameter, were it added: its precision, that times its value, and the fit's trade for it."""
        rows = self.target.size
        overlap = fit.basis[:rows].T @ self.design
        rest = self.design - fit.basis[:rows] @ overlap
        precision = row_norms(rest.T) ** 2 + row_norms((fit.basis[rows:] @ overlap).T) ** 2 + 1 / fit.slab
        pull = (self.target - self.design[:, fit.columns] @ fit.x[fit.columns]) @ self.design
        return precision, pull, fit.root @ overlap

    def changes(self, fit: Candidate) -> Array:
        """(|S| + 1, columns + 1) the forecast change of score for each removal, addition and swap.

        Row i removes the support's entry i, and the last row nothing. Column j adds j, and the last nothing.
        """
        size = len(fit.support)
        precision, pull, trade = self.entry_terms(fit)
        variances, values = row_norms(fit.root[:size])[:, None] ** 2, fit.x[fit.columns[:size], None]
        precision = np.vstack([precision + trade[:size] ** 2 / variances, precision])
        pull = np.vstack([pull + trade[:size] * values / variances, pull])
        entering = np.clip(pull / precision, *self.surrogate.bounds)
        changes = np.zeros((size + 1, self.sparse.size + 1))
        changes[:, :-1] = entering * (precision * entering - 2 * pull) + np.log(precision * fit.slab)
        changes[:, :-1][entering == 0] = np.inf
        changes[:size] += values**2 / variances + np.log(variances / fit.slab)
        changes[size] += self.size_cost(size + 1) - self.size_cost(size)
        changes[:size, -1] += self.size_cost(max(size - 1, 0)) - self.size_cost(size)
        changes[:, fit.columns] = changes[-1, -1] = np.inf
        return changes

    def moved(self, fit: Candidate, row: int, column: int) -> Support:
        kept = fit.support - {int(fit.columns[row])} if row < len(fit.support) else fit.support
        return kept | {column} if column < self.sparse.size else kept

    def moves(self, fit: Candidate, most: int) -> Iterator[tuple[float, Support]]:
        """The supports one addition, removal or swap away, best first, with their forecast change of score."""
        changes = self.changes(fit)
        best = np.argpartition(changes, min(most, changes.size - 1), axis=None)[:most]
        for position in best[np.argsort(changes.flat[best], kind="stable")]:
            row, column = divmod(int(position), changes.shape[1])
            if np.isfinite(changes[row, column]):
                yield float(changes[row, column]), self.moved(fit, row, column)

    def descend(self, support: Support, slab: float) -> Candidate:
        """Take improving moves, refitting the slab after each, until there are none."""
        fit = self.refit_slab(self.evaluate(support, slab))
        while True:
            trials = (
                self.evaluate(to, fit.slab)
                for change, to in self.moves(fit, MOVES_TRIED + len(self.barred))
                if change < 0 and self._allows(to)
            )
            better = next((trial for trial in trials if trial.score < fit.score - 1e-6), None)
            if better is None:
                return fit
            fit = self.refit_slab(better)

    def nearby(self, chosen: Candidate, doubts: Array) -> list[Candidate]:
        """The neighbours of a support and of its closest rivals, best first.

        A support that gives up a parameter may score worse than is plausible by that parameter's entry of `doubts`.
        """
        fits = {chosen.support: chosen}
        most = int(np.clip(2e7 / max(self.sparse.size, 1) / 8, 20, MOST_NEIGHBOURS))
        expanded: set[Support] = set()
        while len(expanded) < MOST_EXPANDED and (waiting := [fits[support] for support in fits.keys() - expanded]):
            fit = min(waiting, key=lambda candidate: (candidate.score, sorted(candidate.support)))
            expanded.add(fit.support)
            for change, support in self.moves(fit, most // (1 if fit is chosen else 8)):
                window = SCORE_WINDOW + doubts[list(chosen.support - support)].sum()
                if fit.score + change < chosen.score + window and support not in fits:
                    other = self.evaluate(support, chosen.slab)
                    # A bound may hold a parameter at zero, which makes it a smaller support.
                    if (true := self.support_of(other.x)) not in fits:
                        fits[true] = other if true == support else self.evaluate(true, chosen.slab)
        return sorted(fits.values(), key=lambda fit: fit.score)

    def _allows(self, support: Support) -> bool:
        return support not in self.barred and len(support) <= self.most

    def refit_slab(self, fit: Candidate) -> Candidate:
        """An EM step. It makes the user's prior set the parameters' relative sizes, not their overall size."""
        size = len(fit.support)
        if size == 0:
            return fit
        slab = float((np.sum(fit.x[self.sparse] ** 2) + np.sum(fit.root[:size] ** 2)) / size)
        if abs(np.log(slab / fit.slab)) < 0.1:
            return fit
        return min(fit, self.evaluate(fit.support, slab), key=lambda candidate: candidate.score)

    def best(self, starts: Iterable[Support], slab: float) -> Candidate:
        """The best of the descents. The first start wins a near tie, so that twins do not trade places."""
        first, *others = (self.descend(start, slab) for start in dict.fromkeys(starts))
        others = [fit for fit in others if self._allows(fit.support)]
        return min([first, *others], key=lambda fit: fit.score - 0.01 * (fit is first))
