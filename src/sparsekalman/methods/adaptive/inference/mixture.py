"""The supports that fit, each weighted by its evidence."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, softmax

from sparsekalman.arrays import Array, Indices, row_norms
from sparsekalman.methods.adaptive.frame import squares
from sparsekalman.methods.adaptive.inference.state import Rival
from sparsekalman.methods.adaptive.inference.supports import Candidate, Support, Supports
from sparsekalman.methods.adaptive.inference.surrogate import Surrogate
from sparsekalman.methods.adaptive.search.state import Search
from sparsekalman.methods.task import Task

MOST_SUPPORTS, MOST_EXPANDED = 200, 8
# A support this far above the best score has under a thousandth of its weight.
SCORE_WINDOW = 14.0


class Mixture:
    """`chosen` is the estimate's support. A rival's real runs overrule what the linear model says of it."""

    def __init__(self, task: Task, search: Search) -> None:
        self.task, self.search = task, search
        self.surrogate = search.surrogate(task).compressed()
        self.supports = Supports(self.surrogate)
        present = self.supports.evaluate(self.supports.support_of(self.surrogate.origin), search.belief.slab)
        self.chosen = self.supports.refit_slab(present)
        tested = {fit.support: fit for fit in map(self.tested, search.belief.rivals)}
        # By how much real runs scored each rival above the linear model.
        self.errors = {key: fit.score - self.supports.evaluate(key, fit.slab).score for key, fit in tested.items()}
        fits = {support: self._corrected(fit) for support, fit in self.nearby().items()} | tested
        own = self._at_origin(self.supports, self.chosen) if search.belief.rivals else self.chosen
        # The estimate's own support wins a near tie.
        fits[own.support] = replace(own, score=own.score - 0.01)
        self.fits = sorted(fits.values(), key=lambda fit: fit.score)
        self.weights = softmax(-np.array([fit.score for fit in self.fits]) / 2)

    def nearby(self, leeway: float = 0.0) -> dict[Support, Candidate]:
        """The neighbours of the chosen support and of its closest rivals.

        The linear model is trusted to within `leeway` of the squared change that it forecasts for each parameter.
        """
        chosen, supports = self.chosen, self.supports
        fits = {chosen.support: chosen}
        most = int(np.clip(2e7 / max(supports.sparse.size, 1) / 8, 20, MOST_SUPPORTS))
        effects = (chosen.x * row_norms(supports.design.T)) ** 2
        doubts = np.maximum(leeway * effects, self._doubt((chosen.x * self.surrogate.errors) ** 2 * 2))
        expanded: set[Support] = set()
        while len(expanded) < MOST_EXPANDED and (waiting := [fits[support] for support in fits.keys() - expanded]):
            fit = min(waiting, key=lambda candidate: (candidate.score, sorted(candidate.support)))
            expanded.add(fit.support)
            for change, support in supports.moves(fit, most // (1 if fit is chosen else 8)):
                window = SCORE_WINDOW + doubts[list(chosen.support - support)].sum()
                if fit.score + change < chosen.score + window and support not in fits:
                    other = supports.evaluate(support, chosen.slab)
                    # A bound may hold a parameter at zero, which makes it a smaller support.
                    if (true := supports.support_of(other.x)) not in fits:
                        fits[true] = other if true == support else supports.evaluate(true, chosen.slab)
        return fits

    def tested(self, rival: Rival) -> Candidate:
        """A rival's fit where it was run, on this mixture's columns."""
        site, columns = rival.site, rival.columns
        own = Supports(
            Surrogate.at(
                self.task,
                site,
                columns,
                rival.slopes,
                np.zeros(columns.size),
                replace(self.search.weights(self.task), runs=site.runs),
            )
        )
        fit = self._at_origin(own, own.evaluate(own.support_of(site.x[columns]), self.chosen.slab))
        positions = np.searchsorted(self.surrogate.columns, columns)
        support = frozenset(positions[list(fit.support)].tolist())
        return replace(fit, support=support, columns=positions[fit.columns], x=site.x[self.surrogate.columns])

    def active_in(self, fit: Candidate) -> Indices:
        return self.surrogate.columns[sorted(fit.support)]

    def inclusion(self) -> Array:
        """For each column, the probability that it is not zero."""
        shares = np.zeros(self.surrogate.columns.size)
        for weight, fit in zip(self.weights, self.fits, strict=True):
            shares[fit.columns] += weight
        # A parameter in none of the fits has the odds of joining the chosen one.
        precision, pull, _ = self.supports.entry_terms(self.chosen)
        entering, size = np.clip(pull / precision, *self.surrogate.bounds), len(self.chosen.support)
        change = entering * (precision * entering - 2 * pull) + np.log(precision * self.chosen.slab)
        change += self.supports.size_cost(size + 1) - self.supports.size_cost(size)
        return np.minimum(np.where(shares > 0, shares, expit(-change / 2)), 1)

    def sparse_mean(self) -> Array:
        """The point on the chosen support whose outputs come closest to the posterior mean's."""
        fit = self.chosen
        mean = self.weights @ np.array([other.x for other in self.fits])
        prior = np.sqrt(self.supports.precision(fit.support, fit.slab)[fit.columns]) * mean[fit.columns]
        x = np.zeros_like(mean)
        x[fit.columns] = fit.root @ (np.r_[self.supports.design @ mean, prior] @ fit.basis)
        return np.clip(x, *self.surrogate.bounds)

    def _corrected(self, fit: Candidate) -> Candidate:
        """The score of a fit that has not been run."""
        within = [key for key in self.errors if key < fit.support and not fit.support >= self.chosen.support]
        if within:
            # A rival with more terms is as far from the estimate as that rival, and shares its error.
            return replace(fit, score=fit.score + self.errors[max(within, key=len)])
        # Errors in the slopes count against a distant fit, so its misfit gets the benefit of the doubt.
        error = np.sum(((fit.x - self.surrogate.origin) * self.surrogate.errors) ** 2)
        floor = min(fit.score, self.chosen.score + max(fit.complexity - self.chosen.complexity, 0))
        return replace(fit, score=max(fit.score - float(self._doubt(error)), floor))

    def _doubt(self, squared_error: Array) -> Array:
        """How much an error of this squared size can add to a score: its mean, and two deviations if it is large."""
        error = squared_error / self.surrogate.variance
        deviation = np.sqrt(4 * error + 2 * error**2 / self.surrogate.observations)
        return error + 2 * deviation * error / (error + 4)

    @staticmethod
    def _at_origin(supports: Supports, fit: Candidate) -> Candidate:
        surrogate = supports.surrogate
        prior = surrogate.quadratic(supports.precision(fit.support, fit.slab), surrogate.origin)
        return replace(fit, score=squares(surrogate.residual) / surrogate.variance + prior + fit.complexity)
