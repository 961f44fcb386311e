"""Search from several starts side by side, and end early those that can find nothing new."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from sparsekalman.arrays import Array
from sparsekalman.errors import TooFewRuns
from sparsekalman.methods.adaptive.frame import squares, standardize
from sparsekalman.methods.adaptive.inference.supports import SCORE_WINDOW
from sparsekalman.methods.adaptive.lab import Asking, Lab, side_by_side
from sparsekalman.methods.adaptive.search import moving, restarts
from sparsekalman.methods.adaptive.search.state import Search

# A start away from the prior mean moves at most so many of the sparse parameters.
MOST_MOVED = 6
# A start is hopeless if, at the pace of its last few steps, it would need this many times as many to catch up.
PACE_STEPS, PATIENCE = 4, 10
Go = Callable[[Lab, Any], Asking[Search]]


def first_points(lab: Lab) -> Array:
    """Every row of the user's ensemble, the prior mean, and then draws that spread each parameter over its prior."""
    task, rng = lab.task, lab.rng
    given = (
        np.zeros((0, task.problem.dim)) if task.initial_ensemble is None else standardize(task, task.initial_ensemble)
    )
    count = max(lab.settings.starts - len(given) - 1, 0)
    strata = rng.permuted(np.tile(np.arange(count)[:, None], task.problem.dim), axis=0)
    draws = (
        task.prior.color(ndtri((strata + rng.uniform(0.05, 0.95, strata.shape)) / max(count, 1)))
        / task.prior.deviations
    )
    for draw in draws:
        draw[rng.permutation(np.flatnonzero(task.sparse))[MOST_MOVED:]] = 0
    points = np.vstack([given, np.zeros(task.problem.dim), lab.inward(np.zeros(task.problem.dim), draws)])
    return points[: max(lab.settings.starts, len(given))]


def begin(lab: Lab, start_at: Go) -> Asking[Search]:
    points = first_points(lab)
    racers = [racer for racer in (yield from _together(lab, start_at, [(x, 0) for x in points])) if racer]
    if not racers:
        raise TooFewRuns("so there is no point to start from")
    return _with(lab, replace(racers[0][0], history=racers[0][0].history[:1]).touring(starts=len(points)), racers)


def lap(lab: Lab, search: Search, one_round: Go) -> Asking[Search]:
    """A round for each racer that is still going. When none is, the best goes on alone."""
    going = [pair for pair in search.tour.racers if not pair[0].stop_reason]
    ended = [pair for pair in search.tour.racers if pair[0].stop_reason]
    moved = yield from _together(lab, one_round, going)
    racers = ended + [
        after or (replace(before, stop_reason="stalled"), runs)
        for after, (before, runs) in zip(moved, going, strict=True)
    ]
    search = _with(lab, search, _thinned(lab, racers))
    if all(racer.stop_reason for racer, _ in search.tour.racers):
        best = restarts.better_of(lab, search)
        return moving.recorded(
            lab, replace(best, stop_reason="" if best.stop_reason in ("converged", "stalled") else best.stop_reason)
        )
    return search


def _together(lab: Lab, go: Go, states: list[tuple[Any, int]]) -> Asking[list[tuple[Search, int] | None]]:
    """Each has a lab of its own, with its share of the budget. One whose runs all fail gives `None`."""

    def alone(state: Any, runs: int, rng: np.random.Generator) -> Asking[tuple[Search, int] | None]:
        own = Lab(lab.task, replace(lab.settings, budget=runs + float(np.ceil(lab.room / len(states)))), rng, runs)
        try:
            return (yield from go(own, state)), own.spent
        except TooFewRuns:
            return None
        finally:
            lab.spent, lab.discarded = lab.spent + own.spent - runs, lab.discarded + own.discarded

    return (
        yield from side_by_side(
            *(alone(*state, rng) for state, rng in zip(states, lab.rng.spawn(len(states)), strict=True))
        )
    )


def _with(lab: Lab, search: Search, racers: list[tuple[Search, int]]) -> Search:
    """The history follows the leader."""
    leader = min((racer for racer, _ in racers), key=lambda racer: squares(racer.site.residual))
    return moving.recorded(lab, search.surveyed(leader.survey).touring(racers=tuple(racers)))


def _thinned(lab: Lab, racers: list[tuple[Search, int]]) -> list[tuple[Search, int]]:
    scores = {id(racer): restarts.score(lab.task, racer, lab.settings.estimate_noise) for racer, _ in racers}
    kept: list[tuple[Search, int]] = []
    for racer, runs in sorted(racers, key=lambda pair: scores[id(pair[0])]):
        ahead = next((place for place, (other, _) in enumerate(kept) if restarts.leads_to(racer, other)), None)
        if ahead is not None:
            other, made = kept[ahead]
            kept[ahead] = other.touring(reached=other.tour.reached + racer.tour.reached), made
        elif racer.stop_reason or not (kept and _is_hopeless(racer, kept[0][0])):
            kept.append((racer, runs))
    return kept


def _is_hopeless(racer: Search, leader: Search) -> bool:
    if not leader.stop_reason or len(racer.history) <= PACE_STEPS:
        return False
    now, before = racer.history[-1].misfit, racer.history[-1 - PACE_STEPS].misfit
    return now - PATIENCE * (before - now) > leader.history[-1].misfit + SCORE_WINDOW * leader.noise.variance
