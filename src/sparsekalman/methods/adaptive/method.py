"""`Adaptive`'s settings, its start and its answer."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from sparsekalman.arrays import require_count
from sparsekalman.methods import ignored
from sparsekalman.methods.adaptive import posterior, probing, reweighting
from sparsekalman.methods.adaptive.stages import LARGEST_BATCH, MOST_ROUNDS, Stages
from sparsekalman.methods.adaptive.state import Search
from sparsekalman.methods.base import Estimate, Method
from sparsekalman.methods.task import Batch, Task

MOST_DRAWS, FEWEST_DRAWS = 1000, 40


@dataclass(frozen=True)
class Adaptive(Method):
    """The default method. It measures the model's slopes from small probes and does its searching on them.

    Args:
        budget: The most model runs to spend. One linearisation takes d of them.
        estimate_noise: Take `noise_cov` as known only up to a factor, and estimate that factor.
    """

    _: KW_ONLY
    budget: int | None = None
    estimate_noise: bool = False

    def __post_init__(self) -> None:
        if self.budget is not None:
            require_count("budget", self.budget, 1)

    def _peak_floats(self, task: Task) -> int:
        dim, observations = task.problem.dim, task.problem.data.size
        dense = 0 if task.law is None else int(np.sum(~task.sparse))
        return 8 * dim * observations + 6 * dense * dim + 6 * min(LARGEST_BATCH, MOST_DRAWS * max(dim, observations))

    def _start(self, task: Task, rng: np.random.Generator) -> Search:
        problem = task.problem
        request = task.initial_ensemble
        if request is None:
            request = np.vstack([problem.prior_mean, probing.ladder(problem, problem.prior_mean, rng)])
        elif self.budget is not None and len(request) > self.budget:
            raise ValueError(f"budget is {self.budget}, but initial_ensemble alone has {len(request)} members")
        no_indices = np.zeros(0, dtype=np.intp)
        return Search(
            request[: self.budget],
            "start",
            point=problem.prior_mean,
            residual=np.zeros(problem.data.size),
            responses=np.zeros((problem.dim, problem.data.size)),
            spreads=np.ones(problem.dim),
            tries=np.zeros(problem.dim, dtype=np.intp),
            fresh=np.zeros(problem.dim, dtype=bool),
            flat=np.zeros(problem.dim, dtype=bool),
            pending=no_indices,
            rivals=no_indices,
            swept_at=problem.prior_mean,
        )

    def _stages(self, task: Task, state: Search, rng: np.random.Generator) -> Stages:
        return Stages(task, replace(state), rng, self.budget or np.inf, self.estimate_noise)

    def _advance(self, task: Task, state: Search, batch: Batch, rng: np.random.Generator) -> Search:
        stages = self._stages(task, state, rng)
        stages.take(batch)
        return stages.state

    def _extends(self, other: Method) -> bool:
        if not isinstance(other, Adaptive) or replace(other, budget=self.budget) != self:
            return False
        return (self.budget or np.inf) > (other.budget or np.inf)

    def _reopen(self, task: Task, state: Search, evaluations: int, rng: np.random.Generator) -> Search:
        stages = self._stages(task, replace(state, stop_reason="", trials=()), rng)
        stages._ask_ladder()
        return stages.state

    def _finish(self, task: Task, state: Search, rng: np.random.Generator) -> Estimate:
        problem = task.problem
        surrogate = self._stages(task, state, rng).surrogate(state.variance).compressed()
        nonzero = task.sparse & (surrogate.origin != 0)
        zeros = reweighting.gives_zeros(surrogate)
        freedom = np.inf
        if self.estimate_noise:
            precision = reweighting.precision_at(surrogate, surrogate.origin)
            freedom = max(problem.data.size - surrogate.degrees_of_freedom(precision), 1.0)
        count = int(np.clip(LARGEST_BATCH // (4 * problem.dim) * 2, FEWEST_DRAWS, MOST_DRAWS))
        if zeros:
            belief = posterior.Mixture(surrogate, state.slab).posterior(freedom, count, rng)
        else:
            belief = posterior.gaussian(surrogate, freedom, count, rng)
        unused = state.flat & (not state.interacting)
        redrawn = unused & task.sparse
        independent = task.prior.with_independent(~redrawn, task.prior.deviations[~redrawn] ** 2)
        offsets = ignored.redraw(independent, belief.draws * task.prior.deviations, redrawn, rng)
        warnings: tuple[str, ...] = ()
        if state.stop_reason == "outer_iterations" and task.outer_iterations is None:
            warnings = (f"the search had not converged after {MOST_ROUNDS} rounds",)
        return Estimate(
            mean=state.point,
            ensemble=problem.clip(problem.prior_mean + offsets),
            residual=state.residual,
            active=np.where(task.sparse & zeros, nonzero, posterior.significant(belief)),
            ignored=unused,
            responses=surrogate.responses,
            quantiles=problem.prior_mean + belief.quantiles * task.prior.deviations,
            noise_scale=float(np.sqrt(state.variance)),
            warnings=warnings,
        )
