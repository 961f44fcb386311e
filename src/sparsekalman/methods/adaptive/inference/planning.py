"""Decide on the linear model where to go: the Gaussian prior of the next step, and the objective to judge it by."""

import zlib
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.methods.adaptive.frame import restore
from sparsekalman.methods.adaptive.inference import reweighting
from sparsekalman.methods.adaptive.inference.supports import Support, Supports
from sparsekalman.methods.adaptive.inference.surrogate import Surrogate

# Backward elimination starts from every parameter if there are no more than this.
LARGEST_START = 80
REMEMBERED_RANKINGS = 8


class Plan(ABC):
    """`precisions` are the priors to step under: the one aimed for, and then more cautious ones."""

    surrogate: Surrogate
    precisions: list[Array]
    slab = 1.0

    @abstractmethod
    def cost(self, x: Array) -> float:
        """The objective less the misfit, on the scale of a sum of squares."""

    def objective(self, x: Array) -> float:
        return self.surrogate.squares(x) / self.surrogate.variance + self.cost(x)

    @cached_property
    def target(self) -> Array:
        return self.surrogate.fit(self.precisions[0])

    @cached_property
    def baseline(self) -> float:
        return self.objective(self.surrogate.origin)

    @cached_property
    def gain(self) -> float:
        """By how much the objective should fall."""
        return self.baseline - self.objective(self.target)

    @cached_property
    def aim(self) -> tuple[int, ...]:
        """The parameters that are not zero at the target."""
        return tuple(self.surrogate.columns[(self.target != 0) | ~self.surrogate.sparse].tolist())

    @property
    def spare_observations(self) -> float:
        return max(self.surrogate.observations - self.surrogate.degrees_of_freedom(self.precisions[0]), 1.0)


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
        return 2 * task.prior_energy(restore(task, self.surrogate.expand(x)), self.surrogate.sensitivity)


class Selected(Plan):
    """Fit the support with the best evidence that can be reached from the present one or from `starts`."""

    def __init__(self, supports: Supports, slab: float, starts: list[Support]) -> None:
        self.surrogate, self.supports = supports.surrogate, supports
        present = supports.support_of(self.surrogate.origin)
        self.fit = supports.best([present, *starts], slab)
        self.slab = self.fit.slab
        aims = dict.fromkeys([self.fit.support, self.fit.support | present, present])
        self.precisions = [supports.precision(support, self.slab) for support in aims]

    def cost(self, x: Array) -> float:
        support = self.supports.support_of(x)
        quadratic = self.surrogate.quadratic(self.supports.precision(support, self.slab), x)
        return quadratic + self.supports.evaluate(support, self.slab).complexity


class Confined(Plan):
    """Fit all of the surrogate's columns, and choose nothing."""

    def __init__(self, surrogate: Surrogate, slab: float) -> None:
        self.surrogate, self.slab = surrogate, slab
        self.precisions = [np.where(surrogate.sparse, 1 / slab, surrogate.dense_precision)]

    def cost(self, x: Array) -> float:
        return self.surrogate.quadratic(self.precisions[0], x)


def ranking(surrogate: Surrogate) -> tuple[list[int], int]:
    """The sparse columns by their size under the paper's alternation, and how many of them it keeps."""
    # The rounds that settle a search all ask for this, on one linear model.
    key = (
        surrogate.variance,
        *(
            zlib.crc32(np.ascontiguousarray(one).data)
            for one in (surrogate.responses, surrogate.residual, surrogate.origin)
        ),
    )
    if (effects := surrogate.task.memo.get(key)) is None:
        if len(surrogate.task.memo) >= REMEMBERED_RANKINGS:
            surrogate.task.memo.clear()
        effects = surrogate.task.memo[key] = np.abs(reweighting.effects(surrogate, reweighting.anneal(surrogate)))
    return np.flatnonzero(surrogate.sparse)[np.argsort(-effects, kind="stable")].tolist(), int(np.sum(effects > 1))


def distant_starts(surrogate: Surrogate) -> list[Support]:
    """Greedy growth is misled by correlated columns, and ℓ1 is too, but seldom by the same ones."""
    ranked, kept = ranking(surrogate)
    sizes = (0, kept, min(surrogate.observations // 2, LARGEST_START // 2))
    everything = (len(ranked),) if len(ranked) <= LARGEST_START else ()
    return [frozenset(ranked[:size]) for size in (*sizes, *everything)]
