"""Sample the posterior over supports and worlds, with the parameters' values integrated out.

A Gibbs step takes one term out of the support, or none, and redraws what stands in its place from all parameters at
once. Once a sweep the world is redrawn, and the chain may jump between explanations that are many changes apart.
"""

from bisect import bisect
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.methods.adaptive.inference.supports import SCORE_WINDOW, Candidate, Support
from sparsekalman.methods.adaptive.inference.worlds import World

# A sweep has a step for each term and one more.
SWEEPS, HEATED_SWEEPS = 200, 15
# A chain goes on for up to so many times as long while no support has this share of its visits.
MOST_LENGTHS, DOMINANT = 6, 0.6
# The factors on the noise's variance under which other explanations are looked for.
HEATS = (3.0, 10.0)
# A chain ends early once its fits have taken so much arithmetic, but not before so many sweeps.
MOST_WORK, FEWEST_SWEEPS = 1e9, 30
# The smallest fit takes as long as this much.
LEAST_WORK = 1e6
# The supports with this share of the visits divide their total by their exact weights.
OFTEN = 0.02


class Chain:
    """`correction` is what real runs add to a support's score."""

    def __init__(self, worlds: list[World], slab: float, correction: Callable[[Support], float]) -> None:
        self.worlds, self.slab, self.correction = worlds, slab, cache(correction)
        # The same inputs always give the same posterior.
        self._rng, self._work = np.random.default_rng(0), 0.0
        self._fits: dict[tuple[Support, int], Candidate] = {}
        self._tables: dict[tuple[Support, int], tuple[Array, list[Array]]] = {}
        self._by_world: dict[Support, Array] = {}

    def fit(self, support: Support, world: int) -> Candidate:
        if (support, world) not in self._fits:
            supports = self.worlds[world].supports
            self._fits[support, world] = fit = supports.evaluate(support, self.slab)
            self._work += max(supports.design.size * (fit.columns.size + 4), LEAST_WORK)
        return self._fits[support, world]

    def world_weights(self, support: Support) -> Array:
        scores = self._scores(support)
        odds = np.exp((scores.min() - scores) / 2)
        return odds / odds.sum()

    def score(self, support: Support) -> float:
        """−2 log of its posterior probability, up to a constant."""
        scores = self._scores(support)
        best = int(np.argmin(scores))
        world = self.worlds[best]
        # Only this fit heeds the bounds.
        exact = self.fit(support, best).score + world.spectrum.variances(world.sigma, world.tau)[1] + world.cost
        return float(exact - 2 * np.log(np.exp((scores[best] - scores) / 2).sum())) + self.correction(support)

    def posterior(self, starts: list[Support]) -> dict[Support, float]:
        """The probabilities, largest first. The first of `starts` is always among them, and wins a near tie."""
        score = cache(self.score)
        modes = list(dict.fromkeys([*starts, *self._distant(min(starts, key=score))]))
        modes = [mode for mode in modes if score(mode) < min(map(score, modes)) + SCORE_WINDOW]
        visits, support = Counter[Support](), min(modes, key=score)
        for _ in range(MOST_LENGTHS):
            more, support = self._walk(support, SWEEPS, modes, score)
            visits += more
            if max(visits.values()) > DOMINANT * visits.total() or self._work > MOST_WORK:
                break

        total = visits.total()
        often = [one for one, count in visits.items() if count >= min(OFTEN * total, max(visits.values()))]
        least = min(map(score, often))
        exact = {
            one: np.exp(min(least - score(one) + 0.01 * (one == starts[0]), 600) / 2)
            for one in (*often, *modes, starts[0])
        }
        per_visit = sum(exact[one] for one in often) / sum(visits[one] for one in often)
        weights = {one: count * per_visit for one, count in visits.items()} | exact
        whole = sum(weights.values())
        return {one: float(weights[one] / whole) for one in sorted(weights, key=weights.__getitem__, reverse=True)}

    def _distant(self, start: Support) -> Iterator[Support]:
        """The local optima below the supports at which heated chains end."""
        world = self.worlds[int(np.argmin(self._scores(start)))]
        for heat in HEATS:
            hot = replace(world, sigma=world.sigma * np.sqrt(heat), tau=world.tau * np.sqrt(heat))
            visits, _ = Chain([hot], self.slab, lambda _: 0.0)._walk(start, HEATED_SWEEPS, [], self.score)
            for support in [one for one in visits if not one >= start][-2:]:
                fit = world.supports.descend(support, self.slab)
                yield world.supports.support_of(fit.x)

    def _walk(
        self, support: Support, sweeps: int, modes: list[Support], score: Callable[[Support], float]
    ) -> tuple[Counter[Support], Support]:
        """The visits, and where it ends."""
        visits: Counter[Support] = Counter()
        steps, world = max(len(support) + 1, 4), 0
        for sweep in range(sweeps):
            if self._work > MOST_WORK and sweep >= FEWEST_SWEEPS:
                break
            (pick, chance, lot), *draws = self._rng.random((steps + 1, 3)).tolist()
            if support in modes:
                other = modes[int(pick * len(modes))]
                support = other if -2 * np.log1p(-chance) > score(other) - score(support) else support
            if len(self.worlds) > 1:
                world = bisect(np.cumsum(self.world_weights(support))[:-1], lot)
            for draw in draws:
                support = self._step(support, world, *draw)
                visits[support] += 1
        return visits, support

    def _step(self, support: Support, world: int, pick: float, lot: float, chance: float) -> Support:
        fit, supports = self.fit(support, world), self.worlds[world].supports
        changes, ladders = self._table(support, world)
        row = int(pick * len(ladders))
        column = int(ladders[row].searchsorted(lot * ladders[row][-1], "right"))
        if (other := supports.moved(fit, row, column)) == support:
            return support
        # The forecast knows neither the other terms' bounds nor the real runs.
        moved = self.fit(other, world)
        surprise = moved.score + self.correction(other) - fit.score - self.correction(support) - changes[row, column]
        whole = np.count_nonzero(moved.x[moved.columns[: len(other)]]) == len(other)
        return other if whole and -2 * np.log1p(-chance) > surprise else support

    def _table(self, support: Support, world: int) -> tuple[Array, list[Array]]:
        """The changes of score, and for each row the running sum of the odds."""
        if (support, world) not in self._tables:
            fit, size = self.fit(support, world), len(support)
            changes = self.worlds[world].supports.changes(fit)
            changes[np.arange(size), fit.columns[:size]] = changes[-1, -1] = 0
            odds = np.exp((changes.min(axis=1, keepdims=True) - changes) / 2)
            # A larger support picks each of its rows less often, and detailed balance must make up for that.
            kept = np.r_[np.full(size, size - 1), size]
            odds[:, -1] *= (kept + 2) / (kept + 1)
            self._tables[support, world] = changes, list(np.cumsum(odds, axis=1))
        return self._tables[support, world]

    def _scores(self, support: Support) -> Array:
        """By world, up to a constant."""
        if support not in self._by_world:
            scores = np.array([world.cost for world in self.worlds])
            precision = self.worlds[0].supports.precision(support, self.slab)
            for spectrum in dict.fromkeys(world.spectrum for world in self.worlds) if scores.size > 1 else ():
                own = [index for index, world in enumerate(self.worlds) if world.spectrum is spectrum]
                sigmas, taus = np.array([(self.worlds[index].sigma, self.worlds[index].tau) for index in own]).T
                scores[own] += spectrum.scores(precision, sigmas, taus)
                self._work += len(own) * spectrum.values.size * np.isfinite(precision).sum() ** 2
            self._by_world[support] = scores
        return self._by_world[support]
