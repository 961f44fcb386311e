"""The one posterior over supports and errors, of which inclusion, alternatives, intervals and draws are summaries."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from sparsekalman.arrays import Array, Mask
from sparsekalman.methods.adaptive.inference.evidence import Evidence
from sparsekalman.methods.adaptive.inference.sampler import OFTEN, Chain
from sparsekalman.methods.adaptive.inference.state import Rival
from sparsekalman.methods.adaptive.inference.supports import Candidate, Support
from sparsekalman.methods.adaptive.inference.worlds import World

# A rival whose runs miss the linear model's score by more than this is described by its own slopes.
MISJUDGED = 1.0
MANY_RIVALS = 30
# A part with less weight than this moves no quantile that matters.
LIGHTEST = 1e-4


@dataclass(frozen=True)
class Explanation:
    """`rival` is where it was run, unless it is the estimate's own or has not been."""

    support: Support
    probability: float
    rival: Rival | None


class Part(NamedTuple):
    """One Gaussian of the mixture."""

    weight: float
    world: World
    fit: Candidate


class Posterior:
    """`explanations` come best first. Real runs overrule what the linear model says of a support."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.own = evidence, evidence.chosen.support
        scored = sorted(((evidence.real_score(one), one) for one in evidence.belief.rivals), key=lambda pair: pair[0])
        first: dict[Support, tuple[float, Rival | None]] = {self.own: (evidence.chosen.score, None)}
        further = []
        for score, rival in scored:
            support = evidence.support_of(rival)
            if support not in first:
                first[support] = score, rival
            elif rival.minimum:
                further.append((support, first[support][0] - score, rival))
        # By how much real runs scored each support above the linear model.
        self.surprises = {key: score - evidence.linear_score(one) for key, (score, one) in first.items() if one}
        # After so many runs the rest are judged by how those went, or their trial would have no end.
        many = len(self.surprises) >= MANY_RIVALS
        self._usual_blame = max(float(np.median(list(self.surprises.values()))), 0.0) if many else 0.0
        self.chain = Chain(evidence.lesson.worlds, evidence.chosen.slab, self._correction)
        weights = self.chain.posterior([*first, *evidence.lesson.supports])
        found = [(support, weight, first.get(support, (0, None))[1]) for support, weight in weights.items()]
        found += [(key, weights.get(key, 0) * np.exp(min(lead, 600) / 2), rival) for key, lead, rival in further]
        total = sum(weight for _, weight, _ in found)
        found.sort(key=lambda entry: -entry[1])
        self.explanations = [Explanation(support, float(weight / total), rival) for support, weight, rival in found]

    def best_part(self, support: Support) -> Part:
        index = int(np.argmax(self.chain.world_weights(support)))
        return Part(1.0, self.chain.worlds[index], self.chain.fit(support, index))

    def point(self, explanation: Explanation) -> Array:
        """Its estimate, for all d parameters."""
        if explanation.rival is not None:
            return explanation.rival.site.x
        if explanation.support == self.own:
            return self.evidence.site.x
        return self.evidence.surrogate.expand(self.best_part(explanation.support).fit.x)

    @cached_property
    def parts(self) -> list[Part]:
        found = []
        for one in (one for one in self.explanations if one.probability > LIGHTEST):
            weights = self.chain.world_weights(one.support) * one.probability
            if one.rival is not None and (one.rival.minimum or abs(self.surprises[one.support]) > MISJUDGED):
                world = self.best_part(one.support).world.at(self.evidence.at(one.rival).learner.stated)
                found.append(Part(one.probability, world, world.supports.evaluate(one.support, self.chain.slab)))
            elif one.probability < OFTEN:
                found.append(self.best_part(one.support)._replace(weight=one.probability))
            else:
                kept = np.flatnonzero(weights > LIGHTEST).tolist()
                found += [
                    Part(weights[index], self.chain.worlds[index], self.chain.fit(one.support, index)) for index in kept
                ]
        total = sum(part.weight for part in found)
        return [part._replace(weight=part.weight / total) for part in found]

    @cached_property
    def members(self) -> Mask:
        """(explanations, columns) which parameters each holds active."""
        members = np.zeros((len(self.explanations), self.evidence.columns.size), dtype=bool)
        for row, one in zip(members, self.explanations, strict=True):
            row[list(one.support)] = True
        return members

    @cached_property
    def probabilities(self) -> Array:
        return np.array([one.probability for one in self.explanations])

    def inclusion(self) -> Array:
        """For each column, the probability that it is active."""
        shares = np.minimum(self.probabilities @ self.members, 1)
        # A parameter that the chain never took up has the odds of joining the estimate.
        _, world, fit = self.best_part(self.own)
        joining = np.minimum(expit(-world.supports.changes(fit)[-1, :-1] / 2), OFTEN)
        return np.where(self.evidence.surrogate.sparse, np.where(shares > 0, shares, joining), 1)

    def sparse_mean(self) -> Array:
        """The point on the estimate's support whose outputs come closest to the posterior mean's."""
        fit, supports = self.evidence.chosen, self.evidence.supports
        # The slopes here say nothing of the outputs at a distant minimum.
        near = [part for part in self.parts if part.world in self.chain.worlds] or [self.best_part(self.own)]
        mean = np.average([part.fit.x for part in near], axis=0, weights=[part.weight for part in near])
        prior = np.sqrt(supports.precision(fit.support, fit.slab)[fit.columns]) * mean[fit.columns]
        x = np.zeros_like(mean)
        x[fit.columns] = fit.root @ (np.r_[supports.design @ mean, prior] @ fit.basis)
        return np.clip(x, *supports.surrogate.bounds)

    def _correction(self, support: Support) -> float:
        if support in self.surprises or support >= self.own:
            return self.surprises.get(support, 0.0)
        # One that has not been run shares the blame of a rival that it contains, but never the credit.
        return max([self._usual_blame, *(surprise for rival, surprise in self.surprises.items() if rival < support)])
