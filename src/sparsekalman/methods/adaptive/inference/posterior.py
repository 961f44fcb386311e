"""The one posterior over supports, error models and minima, of which every output is a summary."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from sparsekalman.arrays import Array, Indices, row_norms
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.frame import TINY, Support
from sparsekalman.methods.adaptive.inference import supports
from sparsekalman.methods.adaptive.inference.linear import Linearised, Mode, Objective


class Corrected:
    """What real runs add to the scores of a linearised problem.

    Args:
        fitted: For each support that has been fitted, the estimate's first: its own linearisation, and by how much
            its real score lies above the mode of that.
        slack: How far the model's noise can move a real score.
    """

    def __init__(self, objective: Objective, fitted: dict[Support, tuple[Linearised, float]], slack: float) -> None:
        self.modes = [Mode(objective, one) for one in fitted]
        self.own = {one: model.mode(one, objective.hyper) for one, (model, _) in fitted.items()}
        added = np.array([self.own[one.support].score + fitted[one.support][1] - one.score for one in self.modes])
        self.surprises = dict(zip(fitted, (added - np.clip(added - added[0], -slack, slack)).tolist(), strict=True))
        self.sizes, self.first = row_norms(objective.design), self.modes[0]
        self.places = np.array([np.bincount(one.positions, one.values, self.sizes.size) for one in self.modes])

    def __call__(self, mode: Mode) -> float:
        """A support that has not been fitted takes the correction of the nearest one that has, but never a gain."""
        rescaled = level_scale(mode)[1]
        if mode.support in self.surprises:
            return rescaled + self.surprises[mode.support]
        moves = np.bincount(mode.positions, mode.values, self.sizes.size) - self.places
        surprises = list(self.surprises.values())
        return rescaled + max(surprises[int(np.argmin(row_norms(moves * self.sizes)))], surprises[0])


def level_scale(mode: Mode) -> tuple[float, float]:
    """The factor on a learned level that suits this support, and the change that it makes to the score."""
    hyper, frame, cost = mode.hyper, mode.frame, mode.gaussian.least_cost
    if not (hyper.free_level and frame.gives_zeros):
        return 1.0, 0.0
    count = max(mode.objective.observations - min(frame.dense.size, mode.gaussian.shares.sum()), 1)
    floor = tuning.QUIETEST_ESTIMATED if frame.estimate_noise else 1 / hyper.level
    factor = max(min(cost / count, mode.model.ceiling / hyper.level), floor)
    return factor, float(cost / factor + count * np.log(factor) - cost)


class Component(NamedTuple):
    """One Gaussian of the mixture. `minimum` is 0 around the estimate, and counts the other minima."""

    weight: float
    mode: Mode
    minimum: int = 0


class Posterior:
    """`main` has the estimate's errors, `others` further ones with their best support, and `minima` their scores' lead.

    Attributes:
        mode: That of the estimate's support and errors.
        explanations: Best first, one for each support and minimum: its heaviest component, with the weight of all.
        members: (explanations, columns) which parameters each holds active.
    """

    def __init__(self, main: Corrected, others: list[tuple[Corrected, Support]], minima: list[Component]) -> None:
        self.main, self.mode, self.objective = main, main.first, main.first.objective
        best = self.mode.score + main(self.mode)
        # Until they are all known, the components hold scores in place of weights.
        scored = [*_explore(main, main.modes, 1), *(one._replace(weight=best + one.weight) for one in minima)]
        for corrected, support in others:
            found = list(_explore(corrected, [Mode(corrected.first.objective, support), corrected.first], 3))
            # Real runs have not borne out that these errors are better.
            doubt = max(best - min(one.weight for one in found), 0)
            scored += [one._replace(weight=one.weight + doubt) for one in found]
        scores = np.array([one.weight for one in scored])
        # The estimate wins a near tie, and always keeps some weight.
        own = [one.mode.support == self.mode.support for one in scored]
        scores[own] = np.minimum(scores[own] - tuning.NEGLIGIBLE, scores.min() + 2 * tuning.WINDOW)
        weights, groups = softmax(-scores / 2), defaultdict(list)
        self.components = [scored[at]._replace(weight=float(weights[at])) for at in np.argsort(scores, kind="stable")]
        for one in self.components:
            groups[one.mode.support, one.minimum].append(one)
        merged = (group[0]._replace(weight=sum(one.weight for one in group)) for group in groups.values())
        self.explanations = sorted(merged, key=lambda one: -one.weight)
        self.probabilities = np.array([one.weight for one in self.explanations])
        self.members = np.array([np.isin(self.mode.model.columns, list(one.mode.support)) for one in self.explanations])

    def inclusion(self) -> Array:
        """For each column, the probability that it is active."""
        shares = np.minimum(self.probabilities @ self.members, 1)
        # A parameter that the sampler never took up has the odds of joining the estimate.
        joining = expit(-supports.changes(self.mode)[-1, :-1] / 2)
        return np.where(self.mode.model.sparse, np.where(shares > 0, shares, np.minimum(joining, tuning.LIKELY)), 1)

    def credible_sets(self) -> Iterator[tuple[Indices, float]]:
        """The fewest look-alikes of which one is active, likeliest first, and its probability (Wang et al., 2020)."""
        members, weights, rows, doubt = self.members, self.probabilities, self.objective.design, 1 - tuning.SURE
        inclusion, rows = weights @ members, rows / (row_norms(rows)[:, None] + TINY)
        unused = inclusion > 0
        for first in np.argsort(-inclusion, kind="stable")[: unused.sum()]:
            alike = np.flatnonzero(unused & (np.abs(rows @ rows[first]) > tuning.RESEMBLING))
            # A parameter that is often active beside this one belongs to another change, so it joins only if needed.
            beside = (weights * members[:, first]) @ members[:, alike] > inclusion[first] * inclusion[alike] / 2
            if weights @ ~members[:, apart := alike[~beside | (alike == first)]].any(axis=1) <= doubt / 2:
                alike = apart
            if not unused[first] or (none := weights @ ~members[:, alike].any(axis=1)) > doubt:
                continue
            chosen, lacking = [first], weights * ~members[:, first]
            while lacking.sum() > doubt and len(chosen) < alike.size:
                chosen.append(alike[np.argmax(lacking @ members[:, alike])])
                lacking = lacking * ~members[:, chosen[-1]]
            # The prior alone leaves 1/(n + 1) for none of n, so the data must do more for a larger set.
            if none * (len(chosen) + 1) <= 2 * doubt:
                unused[chosen], chosen = False, sorted(chosen, key=lambda one: -inclusion[one])
                yield self.mode.model.columns[chosen], float(1 - lacking.sum())


def _explore(corrected: Corrected, starts: list[Mode], thrift: int) -> Iterator[Component]:
    first = corrected.first
    scores = {first: first.score + corrected(first)}
    if first.frame.gives_zeros and first.model.sparse.any():
        scores = supports.best_first(starts, tuning.PATIENCE // thrift, corrected)
        scores = supports.sample(scores, corrected, tuning.SAMPLER_STEPS // thrift)
    # A support that has been fitted is described by its own Jacobian.
    return (Component(score, corrected.own.get(mode.support, mode)) for mode, score in scores.items())
