"""Decide on the linear model where to go: the Gaussian prior of the next step, and the objective to judge it by."""

from abc import ABC, abstractmethod

import numpy as np

from sparsekalman.arrays import Array, Indices
from sparsekalman.methods.adaptive import reweighting
from sparsekalman.methods.adaptive.supports import Support, Supports
from sparsekalman.methods.adaptive.surrogate import Surrogate, restore

# Backward elimination starts from every parameter if there are no more than this.
LARGEST_START = 80


class Plan(ABC):
    """`precisions` are the priors to step under: the one aimed for, and then more cautious ones."""

    surrogate: Surrogate
    precisions: list[Array]
    rivals: Indices = np.zeros(0, dtype=np.intp)
    slab = 1.0

    @abstractmethod
    def cost(self, x: Array) -> float:
        """The objective less the misfit, on the scale of a sum of squares."""

    def objective(self, x: Array) -> float:
        return self.surrogate.squares(x) / self.surrogate.variance + self.cost(x)


class Penalized(Plan):
    """Minimise J_p itself, or with no hyperprior, find the posterior mode."""

    def __init__(self, surrogate: Surrogate) -> None:
        self.surrogate = surrogate
        origin = surrogate.origin
        if surrogate.task.law is None:
            self.precisions = [surrogate.dense_precision]
            return
        ends = [reweighting.settle(surrogate, start) for start in (origin, reweighting.anneal(surrogate))]
        aim = min(ends, key=self.objective)
        # The prior at the larger of the two keeps what is on its way out free to shrink by degrees.
        cautious = np.maximum(np.abs(aim), np.abs(origin))
        self.precisions = [reweighting.precision_at(surrogate, x) for x in (aim, cautious, origin)]

    def cost(self, x: Array) -> float:
        task = self.surrogate.task
        return 2 * task.prior_energy(restore(task, x), self.surrogate.sensitivity)


class Selected(Plan):
    """Fit the support with the best evidence. `thorough` also searches from starts far from the present one."""

    def __init__(self, surrogate: Surrogate, slab: float, thorough: bool) -> None:
        self.surrogate = surrogate
        self.supports = Supports(surrogate)
        present = self.supports.support_of(surrogate.origin)
        self.fit = self.supports.best([present, *(self._distant_starts() if thorough else ())], slab)
        self.slab = self.fit.slab
        aims = dict.fromkeys([self.fit.support, self.fit.support | present, present])
        self.precisions = [self.supports.precision(support, self.slab) for support in aims]
        near = set().union(*(to for _, to in self.supports.moves(self.fit, len(self.fit.support) + 2)))
        self.rivals = np.array(sorted(near), dtype=np.intp)

    def cost(self, x: Array) -> float:
        support = self.supports.support_of(x)
        quadratic = self.surrogate.quadratic(self.supports.precision(support, self.slab), x)
        return quadratic + self.supports.evaluate(support, self.slab).complexity

    def _distant_starts(self) -> list[Support]:
        """Greedy growth is misled by correlated columns, and ℓ1 is too, but seldom by the same ones."""
        indices = np.flatnonzero(self.supports.sparse)
        effects = np.abs(reweighting.effects(self.surrogate, reweighting.anneal(self.surrogate)))
        ranked = indices[np.argsort(-effects, kind="stable")].tolist()
        observations = self.surrogate.task.problem.data.size
        sizes = (0, int(np.sum(effects > 1)), min(observations // 2, LARGEST_START // 2))
        everything = (len(ranked),) if len(ranked) <= LARGEST_START else ()
        return [frozenset(ranked[:size]) for size in (*sizes, *everything)]


def selects(surrogate: Surrogate) -> bool:
    """Whether the user left it to the method to say what is zero."""
    law = surrogate.task.law
    return law is not None and law.scale == "auto" and reweighting.gives_zeros(surrogate)


def make_plan(surrogate: Surrogate, slab: float, thorough: bool) -> Plan:
    return Selected(surrogate, slab, thorough) if selects(surrogate) else Penalized(surrogate)


def estimate_variance(surrogate: Surrogate, slab: float, least: float) -> float:
    """The noise variance at which the plan's residual matches its spare degrees of freedom."""
    observations = surrogate.task.problem.data.size

    def fixed_point(variance: float) -> tuple[float, float]:
        for attempt in range(30):
            scaled = surrogate.with_variance(variance)
            plan = make_plan(scaled, slab, thorough=attempt == 0)
            x = scaled.fit(plan.precisions[0])
            spare = max(observations - scaled.degrees_of_freedom(plan.precisions[0]), 1.0)
            before, variance = variance, max(scaled.squares(x) / spare, least)
            if abs(np.log(variance / before)) < 1e-3:
                break
        return plan.objective(x) + observations * np.log(before), variance

    present = max(surrogate.squares(surrogate.origin) / observations, least)
    # With few data, a signal that is taken for noise can hide itself, so lower guesses are tried too.
    shares = (1, 1e-1, 1e-2, 1e-4) if selects(surrogate) else (1,)
    return min(fixed_point(max(share * present, least)) for share in shares)[1]
