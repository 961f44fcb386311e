"""Let a generator pause between `ask` and `tell`, and across a checkpoint.

What is stored is the state at the round's start and the runs made since. Loading replays that one round.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.methods.adaptive.frame import standardize
from sparsekalman.methods.adaptive.lab import Asking, Lab, Settings
from sparsekalman.methods.adaptive.search import loop
from sparsekalman.methods.adaptive.search.state import Inheritance, Search
from sparsekalman.methods.records import Round
from sparsekalman.methods.task import Task

# A replay that asks for inputs further than this from those that were run has gone another way.
SAME_INPUT = 1e-6


class _Live:
    """Holds a paused generator, which spares the replay, or what the last round's lab kept. A copy is empty."""

    def __init__(self, paused: tuple[Lab, Asking[Search], Array, int] | None = None) -> None:
        self.paused, self.kept = paused, None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Live, ()


@dataclass(frozen=True)
class Paused:
    """`Adaptive`'s state between two batches.

    Attributes:
        start: The state at the round's start. Before the first round it is `None`, or what another solver left.
        seed, number: With these the round draws the same numbers at every replay.
        spent, budget: The runs made before the round, and the budget under which it began.
        inputs, residuals: The round's runs so far.
    """

    request: Array
    start: Search | Inheritance | None
    seed: int
    number: int
    spent: int
    budget: float
    inputs: Array
    residuals: Array
    stop_reason: str = ""

    def __post_init__(self) -> None:
        vars(self)["live"] = _Live()

    @property
    def history(self) -> tuple[Round, ...]:
        return () if self.start is None else self.start.history


def at_start(
    task: Task, start: Search | Inheritance | None, seed: int, number: int, spent: int, budget: float
) -> Paused:
    inputs, residuals = np.zeros((0, task.problem.dim)), np.zeros((0, task.problem.data.size))
    return Paused(inputs, start, seed, number, spent, budget, inputs, residuals)


def lab_of(task: Task, settings: Settings, state: Paused) -> Lab:
    rng = np.random.default_rng([state.seed, state.number])
    live = vars(state)["live"]
    kept, live.kept = live.kept, None
    return Lab(task, replace(settings, budget=state.budget), rng, state.spent, kept=kept)


def told(state: Paused, residuals: Array) -> Paused:
    """With the runs of its request added."""
    live: _Live = vars(state)["live"]
    after = replace(
        state, inputs=np.vstack([state.inputs, state.request]), residuals=np.vstack([state.residuals, residuals])
    )
    vars(after)["live"].paused, live.paused = live.paused, None
    return after


def go_on(task: Task, settings: Settings, state: Paused, evaluations: int) -> Paused:
    """Carry on until runs are needed that have not been made, or the search ends."""
    paused = vars(state)["live"].paused
    while True:
        try:
            if paused is None:
                lab = lab_of(task, settings, state)
                start = state.start
                rounds = loop.one_round(lab, start) if isinstance(start, Search) else loop.begin(lab, start)
                paused = lab, rounds, next(rounds), 0
            lab, rounds, wanted, used = paused
            while len(state.inputs) >= used + len(wanted) and _same(task, wanted, state.inputs[used:]):
                wanted, used = rounds.send(state.residuals[used : used + len(wanted)].copy()), used + len(wanted)
        except StopIteration as end:
            search = replace(end.value, discarded=end.value.discarded + lab.discarded)
            state, paused = at_start(task, search, state.seed, state.number + 1, evaluations, settings.budget), None
            # With no run left, a last round can still find that the search has converged.
            if search.stop_reason:
                state = replace(state, stop_reason=search.stop_reason)
                vars(state)["live"].kept = lab.kept
                return state
            continue
        made = len(state.inputs) - used if _same(task, wanted, state.inputs[used:]) else 0
        request = wanted[made:][: int(max(0, min(lab.widest_batch, settings.budget - evaluations)))]
        inputs, residuals = state.inputs[: used + made], state.residuals[: used + made]
        state = replace(
            state, request=request, inputs=inputs, residuals=residuals, stop_reason="" if len(request) else "budget"
        )
        vars(state)["live"].paused = lab, rounds, wanted, used
        return state


def _same(task: Task, wanted: Array, run: Array) -> bool:
    count = min(len(wanted), len(run))
    if np.array_equal(wanted[:count], run[:count]):
        return True
    return np.allclose(standardize(task, wanted[:count]), standardize(task, run[:count]), SAME_INPUT, SAME_INPUT)
