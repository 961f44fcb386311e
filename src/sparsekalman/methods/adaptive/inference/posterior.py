"""The one posterior over supports, error models and minima, of which every output is a summary."""

from collections import defaultdict
from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, expit, logsumexp, softmax

from sparsekalman.arrays import Array, Mask, row_norms
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.inference import supports
from sparsekalman.methods.adaptive.inference.linear import Linearised, Mode, Objective
from sparsekalman.methods.adaptive.numerics import squares
from sparsekalman.methods.adaptive.terms.kind import Support
from sparsekalman.methods.adaptive.terms.prior import moved

# An error model that is not the estimate's is explored with this much less effort.
THRIFT = 3


class Fitted(NamedTuple):
    """A support's own linearisation, and by how much its real score lies above the mode of that."""

    model: Linearised
    shortfall: float


class Corrected:
    """What real runs add to the scores of a linearised problem.

    Args:
        fitted: The supports that have been fitted, the estimate's first.
        slack: How far the model's noise can move a real score.
        errors: (columns,) the norms of the Jacobian's errors, if it stands in for runs.

    Attributes:
        modes: Each on the shared linearisation, of which `first` is the estimate's, and `own` each on its own.
        surprises: By how much each one's real score exceeds that on the shared linearisation.
        sizes: (columns,) the norms of the columns, and `places` (fitted, columns) each support's values.
    """

    def __init__(
        self, objective: Objective, fitted: dict[Support, Fitted], slack: float, errors: Array | None = None
    ) -> None:
        self._errors = errors
        self.modes = [Mode(objective, support) for support in fitted]
        self.first = self.modes[0]
        self.own = {support: fit.model.mode(support, objective.hyper) for support, fit in fitted.items()}
        real = np.array([self.own[support].score + fit.shortfall for support, fit in fitted.items()])
        added = real - [mode.score for mode in self.modes]
        by_noise = np.clip(added - added[0], -slack, slack)
        self.surprises = dict(zip(fitted, (added - by_noise).tolist(), strict=True))
        self.sizes = row_norms(objective.design)
        self.places = np.array([self._place(mode) for mode in self.modes])

    def __call__(self, mode: Mode) -> float:
        _, of_level = level_scale(mode)
        return of_level + self._surprise(mode) - self._false_misfit(mode)

    def misjudged(self) -> list[Mode]:
        """The estimate's neighbours that only the Jacobian's errors may have put outside Occam's window."""
        if self._errors is None:
            return []
        first = self.first
        # A swap meets the errors of two columns, and the second may be the worse.
        reach = 4 * squares(self.places[0] * self._errors) / first.hyper.level.variance
        moves = first.moves().best(tuning.PATIENCE)
        doubted = [(leaving, entering) for change, leaving, entering in moves if tuning.WINDOW < change < reach]
        neighbours = (first.with_support(moved(first.support, *move)) for move in doubted)
        return [mode for mode in neighbours if mode.score + self(mode) < first.score + self(first) + tuning.WINDOW]

    def _surprise(self, mode: Mode) -> float:
        """A support that has not been fitted takes that of the nearest one that has, but never a gain."""
        if mode.support in self.surprises:
            return self.surprises[mode.support]
        distances = row_norms((self._place(mode) - self.places) * self.sizes)
        surprises = list(self.surprises.values())
        return max(surprises[int(np.argmin(distances))], surprises[0])

    def _false_misfit(self, mode: Mode) -> float:
        """For a swap of two look-alikes, as much of its further misfit as their columns' errors could give.

        Without this, those errors would tell aliased parameters apart.
        """
        first = self.first
        if self._errors is None or mode.free.size != first.free.size:
            return 0.0
        swapped = first.model.positions[np.setxor1d(mode.free, first.free)]
        if swapped.size != 2:
            return 0.0
        one, other = first.objective.design[swapped]
        if abs(one @ other) <= tuning.RESEMBLING * self.sizes[swapped].prod():
            return 0.0
        move = self._place(mode) - self.places[0]
        expected = squares(move[swapped] * self._errors[swapped]) / mode.hyper.level.variance
        most = expected * chdtri(mode.observations, tuning.BY_CHANCE) / mode.observations
        further = mode.gaussian.least_cost - first.gaussian.least_cost
        return float(np.clip(further, 0, most))

    def _place(self, mode: Mode) -> Array:
        return np.bincount(mode.positions, mode.values, self.sizes.size)


def level_scale(mode: Mode) -> tuple[float, float]:
    """The factor on a learned level that suits this support, and the change that it makes to the score."""
    level, frame = mode.hyper.level, mode.frame
    if not (level.learned and frame.gives_zeros):
        return 1.0, 0.0
    cost = mode.gaussian.least_cost
    used_by_dense = min(frame.dense.size, mode.gaussian.shares.sum())
    count = max(mode.observations - used_by_dense, 1)
    floor = tuning.QUIETEST_ESTIMATED if frame.estimate_noise else 1 / level.variance
    factor = max(min(cost / count, mode.model.ceiling / level.variance), floor)
    return factor, float(cost / factor + count * np.log(factor) - cost)


class Candidate(NamedTuple):
    """A support under one error model, with its `score`. `minimum` is 0 around the estimate, and counts the others."""

    score: float
    mode: Mode
    minimum: int = 0


class Component(NamedTuple):
    """A candidate as one Gaussian of the mixture."""

    weight: float
    mode: Mode
    minimum: int = 0


def candidates(main: Corrected, others: list[tuple[Corrected, Support]], minima: list[Candidate]) -> list[Candidate]:
    """All that make up the posterior.

    `main` has the estimate's errors, and `others` further ones with their best support. The scores of the other
    `minima` are counted from the estimate's.
    """
    estimate = main.first.score + main(main.first)
    found = _explore(main, main.modes, 1)
    found += [one._replace(score=estimate + one.score) for one in minima]
    for corrected, support in others:
        own = _explore(corrected, [corrected.first.with_support(support), corrected.first], THRIFT)
        # Real runs have not borne out that these errors are better.
        doubt = max(estimate - min(one.score for one in own), 0)
        found += [one._replace(score=one.score + doubt) for one in own]
    return found


def _explore(corrected: Corrected, starts: list[Mode], thrift: int) -> list[Candidate]:
    first = corrected.first
    scores = {first: first.score + corrected(first)}
    if first.frame.gives_zeros and first.model.sparse.any():
        scores = supports.best_first([*starts, *corrected.misjudged()], tuning.PATIENCE // thrift, corrected)
        scores = supports.sample(scores, corrected, tuning.SAMPLER_STEPS // thrift)
    # A support that has been fitted is described by its own Jacobian.
    return [Candidate(score, corrected.own.get(mode.support, mode)) for mode, score in scores.items()]


class Posterior:
    """The mixture of the `candidates`' Gaussians, with weights exp(−score / 2).

    Attributes:
        mode: That of the estimate's support and errors.
        components: Heaviest first.
        explanations: Best first, one for each support and minimum: its heaviest component, with the weight of all.
        probabilities: Their weights.
        members: (explanations, columns) which parameters each holds active.
    """

    def __init__(self, main: Corrected, candidates: list[Candidate]) -> None:
        self.main = main
        self._candidates = candidates
        self.mode = main.first
        self.objective = main.first.objective
        scores = np.array([one.score for one in candidates])
        # The estimate wins a near tie, and always keeps some weight.
        own = np.array([one.mode.support == self.mode.support for one in candidates])
        scores[own] = np.minimum(scores[own] - tuning.NEGLIGIBLE, scores.min() + 2 * tuning.WINDOW)
        weights = softmax(-scores / 2).tolist()
        order = np.argsort(scores, kind="stable").tolist()
        self.components = [Component(weights[at], candidates[at].mode, candidates[at].minimum) for at in order]

        self.explanations = _merged(self.components)
        self.probabilities = np.array([one.weight for one in self.explanations])
        self.members = self.members_of(lambda term: True)

    def members_of(self, counts: Callable[[int], bool]) -> Mask:
        """As `members`, of those terms that `counts` accepts."""
        prior, model = self.mode.frame.supports, self.mode.model
        members = np.zeros((len(self.explanations), model.columns.size), dtype=bool)
        for row, one in zip(members, self.explanations, strict=True):
            row[model.positions[prior.members(frozenset(filter(counts, one.mode.support)))]] = True
        return members

    def apart_from(self, is_explained: Mask) -> "Posterior":
        """Whose `members` leave out each term that holds one of these (d,) parameters."""
        prior, rest = self.mode.frame.supports, copy(self)
        rest.members = self.members_of(lambda term: not is_explained[prior.term(term).members].any())
        return rest

    @property
    def estimates_weight(self) -> float:
        """That of the estimate's support."""
        return sum(one.weight for one in self.explanations if one.mode.support == self.mode.support)

    def with_even_odds(self) -> "Posterior":
        """With as much weight on the estimate's support as on all the others."""
        is_own = np.array([one.mode.support == self.mode.support for one in self._candidates])
        scores = np.array([one.score for one in self._candidates])
        lag = 2 * (logsumexp(-scores[~is_own] / 2) - logsumexp(-scores[is_own] / 2))
        scores[is_own] -= max(lag, 0)
        evened = [one._replace(score=score) for one, score in zip(self._candidates, scores.tolist(), strict=True)]
        return Posterior(self.main, evened)

    def inclusion(self) -> Array:
        """(columns,) the probability that each is active."""
        model = self.mode.model
        shares = np.minimum(self.probabilities @ self.members, 1)
        # A parameter that the sampler never took up has the odds of joining the estimate.
        adding = self.mode.moves(np.array([len(self.mode.support)]))
        is_lone = np.isin(adding.entering[0], model.columns)
        joining = np.zeros(model.columns.size)
        joining[model.positions[adding.entering[0, is_lone]]] = expit(-adding.changes[0, is_lone] / 2)
        shares = np.where(shares > 0, shares, np.minimum(joining, tuning.LIKELY))
        return np.where(model.sparse, shares, 1)


def _merged(components: list[Component]) -> list[Component]:
    groups = defaultdict(list)
    for one in components:
        groups[one.mode.support, one.minimum].append(one)
    merged = [group[0]._replace(weight=sum(one.weight for one in group)) for group in groups.values()]
    return sorted(merged, key=lambda one: -one.weight)
