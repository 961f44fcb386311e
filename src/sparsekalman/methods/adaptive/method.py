"""`Adaptive`'s settings, and how it meets the driver."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import numpy as np

from sparsekalman.arrays import require_count
from sparsekalman.errors import TooFewRuns
from sparsekalman.methods.adaptive import formats, pausing
from sparsekalman.methods.adaptive.answer import MOST_DRAWS, answer
from sparsekalman.methods.adaptive.frame import Site, selects, standardize
from sparsekalman.methods.adaptive.inference.state import Belief
from sparsekalman.methods.adaptive.lab import LARGEST_BATCH, Lab, Settings, best_row, worked
from sparsekalman.methods.adaptive.pausing import Paused
from sparsekalman.methods.adaptive.search import restarts
from sparsekalman.methods.adaptive.search.moving import recorded
from sparsekalman.methods.adaptive.search.state import Inheritance, Search, Trust
from sparsekalman.methods.adaptive.slopes import groups
from sparsekalman.methods.adaptive.slopes.state import Slopes, Survey, Texture
from sparsekalman.methods.base import Estimate, Method
from sparsekalman.methods.task import Batch, Task

# A round holds about so many copies of the slopes at once, and of a batch.
SLOPE_COPIES, BATCH_COPIES = 8, 6


@dataclass(frozen=True)
class Adaptive(Method):
    """The default method. It measures the model's slopes, does its searching on them, and checks by real runs.

    Args:
        budget: The most model runs to spend. A checkpoint that ended on it goes on with a larger one.
        estimate_noise: Take `noise_cov` as known only up to a factor, and estimate that factor.
        robust: Discount the observations that the fit cannot explain.
        screen: Probe parameters in groups, which can take far fewer runs than there are parameters. "auto" does so
            above 500 parameters, or if the budget is too small for a run for each.
        errors: "auto" learns the noise's levels, offsets and drift, and `inactive_sd`. "stated" learns none of them,
            but for the one factor of `estimate_noise`.
        starts: Search from at least this many starts, side by side. Above 1, every row of `initial_ensemble` is one.
    """

    _: KW_ONLY
    budget: int | None = None
    estimate_noise: bool = False
    robust: bool = False
    screen: bool | Literal["auto"] = "auto"
    errors: Literal["auto", "stated"] = "auto"
    starts: int = 1

    def __post_init__(self) -> None:
        if self.budget is not None:
            require_count("budget", self.budget, 1)
        if not isinstance(self.robust, bool | np.bool_):
            raise ValueError(f"robust must be True or False, not {self.robust!r}")
        if not isinstance(self.screen, bool | np.bool_) and self.screen != "auto":
            raise ValueError(f'screen must be True, False or "auto", not {self.screen!r}')
        require_count("starts", self.starts, 1)
        if self.errors not in ("auto", "stated"):
            raise ValueError(f'errors must be "auto" or "stated", not {self.errors!r}')

    @property
    def _settings(self) -> Settings:
        return Settings(
            self.budget or np.inf, self.estimate_noise, self.robust, self.screen, self.errors == "auto", self.starts
        )

    @property
    def _budget(self) -> float:
        return self._settings.budget

    def _peak_floats(self, task: Task) -> int:
        """With screening, only what the first groups need."""
        dim, observations = task.problem.dim, task.problem.data.size
        sparse = int(task.sparse.sum())
        dense = 0 if task.law is None else dim - sparse
        rows = min(dim, self.budget or dim)
        if selects(task) and groups.is_wanted(self._settings, sparse, observations, self._settings.budget):
            rows = min(rows, dense + groups.first_count(sparse, observations))
        batch = min(LARGEST_BATCH, MOST_DRAWS * max(dim, observations))
        return (SLOPE_COPIES + 2 * (self.starts - 1)) * rows * observations + 6 * dense * dim + BATCH_COPIES * batch

    def _next_floats(self, task: Task, state: Paused) -> int:
        search = state.start
        if not isinstance(search, Search) or search.survey.groups is None:
            return 0
        rows = search.slopes.known.size + len(search.survey.groups.spans) + len(state.request)
        return SLOPE_COPIES * rows * task.problem.data.size

    def _start(self, task: Task, rng: np.random.Generator) -> Paused:
        members = task.initial_ensemble
        if members is not None and self.budget is not None and len(members) > self.budget:
            raise ValueError(f"budget is {self.budget}, but initial_ensemble alone has {len(members)} members")
        state = pausing.at_start(task, None, int(rng.integers(2**63)), 0, 0, self._settings.budget)
        return pausing.go_on(task, self._settings, state, 0)

    def _advance(self, task: Task, state: Paused, batch: Batch, rng: np.random.Generator) -> Paused:
        if state.number == formats.BEFORE_ANY_ROUND:
            assert isinstance(state.start, Inheritance)
            inherited = formats.with_runs(task, state.start, state.request, batch)
            return self._reopen(task, replace(state, start=inherited), batch.evaluations, rng)
        if state.start is None and len(state.inputs) == 0 and not batch.ok.any():
            raise TooFewRuns("so there is no point to start from")
        return pausing.go_on(task, self._settings, pausing.told(state, batch.residuals), batch.evaluations)

    def _extends(self, other: Method) -> bool:
        if not isinstance(other, Adaptive) or replace(other, budget=self.budget) != self:
            return False
        return self._settings.budget > other._settings.budget

    def _reopen(self, task: Task, state: Paused, evaluations: int, rng: np.random.Generator) -> Paused:
        if state.number == formats.BEFORE_ANY_ROUND:
            state = pausing.at_start(task, state.start, int(rng.integers(2**63)), 0, evaluations, self._settings.budget)
        elif len(state.inputs) == 0:
            state = replace(state, budget=self._settings.budget, spent=evaluations)
        return pausing.go_on(task, self._settings, replace(state), evaluations)

    def _finish(self, task: Task, state: Paused, rng: np.random.Generator) -> Estimate:
        lab = pausing.lab_of(task, self._settings, state)
        lab.spent += len(state.inputs)
        search = state.start if isinstance(state.start, Search) else _before_the_first_round(lab, state)
        search = replace(restarts.better_of(lab, search), stop_reason=state.stop_reason)
        shown = search.surveyed(site=search.averaged) if search.averaged else search
        history = search.history[: -1 if search.shift and np.array_equal(shown.site.x, search.site.x) else None]
        return answer(lab, replace(search, history=recorded(lab, replace(shown, history=history)).history))


def _before_the_first_round(lab: Lab, state: Paused) -> Search:
    """All that can be said if the budget ends during the first ladder."""
    task, inherited = lab.task, state.start
    slopes = Slopes.none(task.problem.dim, task.problem.data.size, 1.0)
    if isinstance(inherited, Inheritance):
        site, known = Site(standardize(task, inherited.point), inherited.residual), inherited.responses.any(axis=1)
        slopes = slopes.with_rows(np.flatnonzero(known), inherited.responses[known])
    elif task.initial_ensemble is None:
        site = Site(np.zeros(task.problem.dim), state.residuals[worked(state.residuals)][0])
    else:
        row = best_row(state.residuals[: len(task.initial_ensemble)])
        site = Site(standardize(task, state.inputs[row]), state.residuals[row])
    return Search(Survey(site, Texture(0.0, 1.0, 0.0, 1.0, False, 0.0), slopes), Belief(), Trust(1.0), state.history)
