"""Learn the errors: find the worlds, and the supports in them, that explain the data best.

Half of the prior of σ, τ, the offset and the drift rests on "as stated", and the rest is spread over their logarithms.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from scipy.special import softmax

from sparsekalman.arrays import Array
from sparsekalman.methods.adaptive.inference.series import LEVEL_RANGE, Readings, Shape
from sparsekalman.methods.adaptive.inference.supports import Support, Supports
from sparsekalman.methods.adaptive.inference.surrogate import Surrogate
from sparsekalman.methods.adaptive.inference.worlds import Background, Spectrum, World
from sparsekalman.methods.records import LOUDER

# Errors are learned only with so many observations to spare.
FEWEST_SPARE = 8
# The errors count as learned once the score is lower for them by the first: odds of 2 to 1.
# If they would do away with a term, they stay in the posterior while it is not higher by the second.
CONVINCING, CONCEIVABLE = 1.4, 3.0
SURE = 0.95
# A lead that no further refinement would close, and a world that moves no interval.
HOPELESS, REMOTE = 25.0, 10.0
# No series is trusted beyond this share of its stated noise, or of the estimated one.
QUIETEST, QUIETEST_ESTIMATED = 0.5, 1 / 32
# The inactive parameters' deviation is at most this share of an active one's, or the two would trade places.
# At the least it adds the second share of the noise's deviation along a typical direction.
LARGEST_TAU, FAINTEST = 0.2, 0.3
MOST_ROUNDS, MOST_WORLDS, DRAWS = 5, 24, 4
# A grid has so many points on each axis, and is drawn anew around its best one until it is fine enough.
GRID_POINTS, MOST_ZOOMS = 5, 6


@dataclass(frozen=True, order=True)
class Family:
    """The worlds on one grid of σ and τ, with a support. `score` is −2 log of their summed posterior."""

    score: float
    support: Support = field(compare=False)
    worlds: list[World] = field(compare=False)
    scores: Array = field(compare=False)

    @property
    def best(self) -> World:
        return self.worlds[int(np.argmin(self.scores))]


@dataclass(frozen=True)
class Lesson:
    """`learned` is the likeliest world, unless the errors as stated will do. `supports` are each best in some world."""

    worlds: list[World]
    learned: World | None
    supports: list[Support]
    score: float
    # Whether the noise differs from the stated one beyond doubt, and by enough to matter.
    misstated: bool = False


class Learner:
    """`stated` is weighted by no learned errors. `prior` is a fixed precision, if no support is chosen."""

    def __init__(
        self, stated: Surrogate, hidden: Array, readings: Readings, slab: float, estimated: bool, prior: Array | None
    ) -> None:
        self.stated, self.readings, self.slab, self.estimated, self.prior = stated, readings, slab, estimated, prior
        self.background = Background.of(stated, hidden)
        self.spectra = {Shape(): (Spectrum(stated, self.background, readings, Shape()), 0.0)}
        self.plain = World(self.spectra[Shape()][0], tau=float(self.background.given and self.background.exists))
        self.floor = QUIETEST_ESTIMATED if estimated else QUIETEST

    def as_stated(self) -> Lesson:
        return Lesson([self.plain], None, [], np.inf)

    def learn(self, support: Support) -> Lesson:
        own = self.descended(self.plain, support)
        reference = min(self._families(Shape(), one, as_stated=True)[0] for one in dict.fromkeys([support, own]))
        used = self.plain.surrogate.degrees_of_freedom(self._precision(frozenset()))
        if self.stated.observations - used - min(len(support), 1) < FEWEST_SPARE:
            return replace(self.as_stated(), score=reference.score)

        # Terms that the stated errors called for can hide the true ones, so weak terms are dropped first.
        found = [family for one in self._pruned(own, support) for family in self._families(Shape(), one)]
        tried = {(Shape(), family.support) for family in found}
        rng = np.random.default_rng(0)
        for _ in range(MOST_ROUNDS):
            before = min(found, default=reference).score
            for leader in self._leaders(found) or [reference]:
                better = self.descended(leader.best, leader.support)
                for shape in [leader.best.spectrum.shape, *self._shapes(leader.best, better, rng)]:
                    if (shape, better) not in tried:
                        tried.add((shape, better))
                        found += self._families(shape, better)
            score = min(found, default=reference).score
            if score > before - 1 or score > reference.score + HOPELESS:
                break
        return self._lesson(reference, found)

    def _lesson(self, reference: Family, found: list[Family]) -> Lesson:
        best = min(found, default=reference)
        convincing = best.score < reference.score - CONVINCING
        in_doubt = len(best.support) < len(reference.support) and best.score < reference.score + CONCEIVABLE
        if not (convincing or in_doubt) or self._is_harmless(best.best):
            return Lesson([self.plain], None, [reference.support], reference.score)
        # Each kind of world keeps the grid of its best support.
        kinds: dict[tuple[Shape, bool, bool], Family] = {}
        for family in sorted([reference, *found]):
            world = family.best
            kinds.setdefault((world.spectrum.shape, world.sigma == 1, world.tau == 0), family)
        families = [family for family in kinds.values() if family.score < best.score + REMOTE]
        ranked = sorted(
            (pair for family in families for pair in zip(family.scores, family.worlds, strict=True)),
            key=lambda pair: pair[0],
        )
        worlds = [world for score, world in ranked[:MOST_WORLDS] if score < ranked[0][0] + REMOTE]
        supports = list(dict.fromkeys(family.support for family in families))
        odds = softmax([-family.score / 2 for family in families])
        doubt = odds @ [not self._contradicts(family.best) for family in families]
        misstated = bool(convincing and doubt < 1 - SURE and self._contradicts(best.best))
        return Lesson(worlds, best.best if convincing else None, supports, best.score, misstated)

    def _contradicts(self, world: World) -> bool:
        shape = world.shape
        levels = np.array(shape.levels)[self.readings.kinds]
        return bool(shape.offset or shape.memory or levels.max() > LOUDER * (levels.min() if self.estimated else 1))

    def _is_harmless(self, world: World) -> bool:
        """Data that are only quieter than stated keep their stated noise."""
        shape = world.shape
        loudest = max(shape.levels) ** 2 * (1 + shape.correlation) / (1 - shape.memory)
        quiet = loudest + shape.offset**2 * self.readings.counts.max() <= 1
        return bool(quiet and world.tau == self.plain.tau and not self.estimated)

    def _precision(self, support: Support) -> Array:
        return self.plain.supports.precision(support, self.slab) if self.prior is None else self.prior

    def descended(self, world: World, support: Support) -> Support:
        if self.prior is not None:
            return support
        supports = Supports(world.surrogate, most=max(self.stated.observations // 2, len(support)))
        return supports.descend(support, self.slab).support

    def _pruned(self, *supports: Support) -> Iterator[Support]:
        """Each support, and the first one's largest terms: up to the widest gaps in size, a half and all but one."""
        yield from dict.fromkeys(supports)
        if len(supports[0]) > 1 and self.prior is None:
            fit = self.plain.supports.evaluate(supports[0], self.slab)
            sizes = np.abs(fit.x[fit.columns[: len(fit.support)]]) + np.finfo(float).tiny
            order = np.argsort(-sizes, kind="stable")
            gaps = np.argsort(np.diff(np.log(sizes[order])), kind="stable")[:2] + 1
            for count in sorted({*gaps.tolist(), sizes.size // 2, sizes.size - 1}):
                yield frozenset(fit.columns[order[:count]].tolist())
        elif supports[0]:
            yield frozenset()

    def _leaders(self, found: list[Family]) -> list[Family]:
        """The best with inactive effects and the best without, since those and the noise can pass for each other."""
        sides = ([family for family in found if (family.best.tau > 0) == side] for side in (False, True))
        return [min(side) for side in sides if side]

    def _shapes(self, world: World, support: Support, rng: np.random.Generator) -> list[Shape]:
        # With a full noise_cov, the user has given the correlations.
        if self.stated.task.problem.noise.block.size:
            return []
        shapes = self.readings.shapes(world.errors(self._precision(support), DRAWS, rng), self.floor)
        for shape, cost in shapes.items():
            if shape not in self.spectra:
                self.spectra[shape] = Spectrum(self.stated, self.background, self.readings, shape), cost
        return list(shapes)

    def _families(self, shape: Shape, support: Support, as_stated: bool = False) -> list[Family]:
        """With σ and τ each as stated or free. The one that is all as stated comes only if asked for."""
        spectrum, precision = self.spectra[shape][0], self._precision(support)
        nothing = spectrum.surrogate.squares(np.zeros_like(self.stated.origin)) / self.stated.observations
        free = (self.floor, 2 * max(np.sqrt(nothing), 1))
        sigmas = [None] if shape.levels else [free] if self.estimated else [None, free]
        taus: list[tuple[float, float] | None] = [None]
        if self.background.exists and not self.background.given and spectrum.values.any():
            typical = np.sum(spectrum.values**2) / np.sum(spectrum.values) + spectrum.haze
            ends = FAINTEST / np.sqrt(typical), LARGEST_TAU * np.sqrt(self.slab)
            taus += [ends] * bool(ends[0] < ends[1])
        first, *others = product(sigmas, taus)
        chosen = [first] if as_stated else others if shape == Shape() else [first, *others]
        return [self._family(shape, support, precision, *ranges) for ranges in chosen]

    def _family(self, shape: Shape, support: Support, precision: Array, *ranges: tuple[float, float] | None) -> Family:
        spectrum, cost = self.spectra[shape]
        whole = np.log([ends or (1, 1) for ends in ranges])
        # The posterior deviations of log σ and log τ are at least these.
        finest = 1 / np.sqrt(2 * np.array([self.stated.observations, max(np.sum(spectrum.values > 0), 1)]))
        spans, size_cost = whole, self.plain.supports.size_cost(len(support)) if self.prior is None else 0.0
        for _ in range(MOST_ZOOMS):
            steps = np.diff(spans).ravel() / GRID_POINTS
            axes = (
                low + step * (np.arange(GRID_POINTS if step else 1) + 0.5)
                for (low, _), step in zip(spans, steps, strict=True)
            )
            points = np.array(list(product(*axes)))
            sigmas, taus = np.exp(points.T) * [[1], [1 if ranges[1] else self.plain.tau]]
            scores = spectrum.scores(precision, sigmas, taus)
            best = points[np.argmin(scores)]
            # A grid is fine enough once its best point has neighbours that matter.
            coarse = [
                step > 1.5 * least and not np.any((scores < scores.min() + 3) & (points[:, axis] != best[axis]))
                for axis, (step, least) in enumerate(zip(steps, finest, strict=True))
            ]
            if not any(coarse):
                break
            reach = steps * np.where(coarse, 1.0, GRID_POINTS / 2)
            spans = np.clip(best[:, None] + np.outer(reach, [-1, 1]), whole[:, :1], whole[:, 1:])
        shares = np.where(steps > 0, steps, 1) / [LEVEL_RANGE if ranges[0] else 1, np.ptp(whole[1]) or 1]
        # An estimated level has no stated value to be set against.
        cost -= 2 * np.log(shares).sum() + 2 * np.log(LEVEL_RANGE) * bool(self.estimated and ranges[0])
        worlds = [World(spectrum, float(sigma), float(tau), cost) for sigma, tau in zip(sigmas, taus, strict=True)]
        scores = scores + cost + size_cost
        return Family(
            float(scores.min() - 2 * np.log(np.exp((scores.min() - scores) / 2).sum())), support, worlds, scores
        )
