"""All that inference is given: the linear model at the estimate, and the rivals' real runs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsekalman.arrays import Array, Indices
from sparsekalman.methods.adaptive.frame import Site, restore, selects, squares
from sparsekalman.methods.adaptive.inference import reweighting
from sparsekalman.methods.adaptive.inference.errors import Learner, Lesson
from sparsekalman.methods.adaptive.inference.noise import Weights
from sparsekalman.methods.adaptive.inference.state import Belief, Rival
from sparsekalman.methods.adaptive.inference.supports import Candidate, Support, Supports
from sparsekalman.methods.adaptive.inference.surrogate import Surrogate
from sparsekalman.methods.task import Task

# A rival's own slopes are believed for a further gain of this much.
TRUSTED_GAIN = 10.0


@dataclass(frozen=True)
class Evidence:
    """The slopes `rows` of `columns` at `site`.

    Attributes:
        errors: The size of each slope's error, and `staleness` the share by which it may have changed.
        hidden: The signed sums of the other parameters' slopes.
        estimated: Whether the noise's overall level is unknown, and `learns` whether the other errors are.
        slack: How far the model's own noise can move a rival's score.
    """

    task: Task
    site: Site
    columns: Indices
    rows: Array
    errors: Array
    staleness: Array
    hidden: Array
    weights: Weights
    belief: Belief
    estimated: bool
    learns: bool
    slack: float

    @cached_property
    def surrogate(self) -> Surrogate:
        """Under the search's weights."""
        return Surrogate.at(self.task, self.site, self.columns, self.rows, self.errors, self.weights).compressed()

    @cached_property
    def supports(self) -> Supports:
        return Supports(self.surrogate)

    @cached_property
    def chosen(self) -> Candidate:
        supports = self.supports
        return supports.refit_slab(supports.evaluate(supports.support_of(self.surrogate.origin), self.belief.slab))

    @cached_property
    def learner(self) -> Learner:
        weights = replace(self.weights, noise=replace(self.weights.noise, learned=None))
        stated = Surrogate.at(self.task, self.site, self.columns, self.rows, self.errors, weights)
        if selects(self.task):
            slab, prior = self.chosen.slab, None
        else:
            # What a penalty's shrinkage leaves unexplained is no error of the data's.
            slab, prior = 1.0, np.where(stated.sparse & (stated.origin != 0), 1.0, stated.dense_precision)
        return Learner(stated, weights(self.hidden), weights.readings, slab, self.estimated, prior)

    @cached_property
    def lesson(self) -> Lesson:
        if not self.learns:
            return self.learner.as_stated()
        return self.learner.learn(self.chosen.support if selects(self.task) else frozenset())

    def at(self, rival: Rival) -> "Evidence":
        """The same from a rival's site, with its own slopes where it has them."""
        rows = self.rows.copy()
        rows[np.searchsorted(self.columns, rival.columns)] = rival.slopes
        return replace(self, site=rival.site, rows=rows)

    def laplace_score(self) -> float:
        """−2 log of the posterior mass around this minimum, where no support is chosen."""
        surrogate = self.surrogate
        rows = surrogate.whitened(reweighting.precision_at(surrogate, surrogate.origin, reweighting.NEGLIGIBLE))[1]
        volume = np.log1p(np.linalg.svd(rows, compute_uv=False) ** 2 / surrogate.variance).sum()
        energy = self.task.prior_energy(restore(self.task, self.site.x), surrogate.sensitivity)
        return float(squares(surrogate.residual) / surrogate.variance + 2 * energy + volume)

    def support_of(self, rival: Rival) -> Support:
        return self.supports.support_of(rival.site.x[self.columns])

    def linear_score(self, rival: Rival) -> float:
        return self.supports.evaluate(self.support_of(rival), self.chosen.slab).score

    def real_score(self, rival: Rival) -> float:
        """A rival's score by its own runs."""
        site, columns, slab = rival.site, rival.columns, self.chosen.slab
        weights = replace(self.weights, runs=site.runs)
        own = Supports(Surrogate.at(self.task, site, columns, rival.slopes, np.zeros(columns.size), weights))
        fit, surrogate = own.evaluate(own.support_of(site.x[columns]), slab), own.surrogate
        prior = surrogate.quadratic(own.precision(fit.support, slab), surrogate.origin)
        where_run = squares(surrogate.residual) / surrogate.variance + prior + fit.complexity
        if not self.slack:
            return max(fit.score, where_run - TRUSTED_GAIN)
        # A noisy model's runs can refute the linear model, but can at best show a rival to fit as the estimate does.
        if abs((linear := self.linear_score(rival)) - fit.score) <= self.slack:
            return linear
        equal = self.chosen.score + max(fit.complexity - self.chosen.complexity, 0)
        return float(np.clip(equal, fit.score - self.slack, fit.score + self.slack))
