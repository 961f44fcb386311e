"""The alternation of ensemble steps and θ updates (the paper's Algorithm 3.3), for any ensemble update."""

import statistics
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from sparsekalman.arrays import Array, Mask, require_between, require_count, row_norms
from sparsekalman.errors import TooFewRuns
from sparsekalman.methods import ignored
from sparsekalman.methods.base import Estimate, Method
from sparsekalman.methods.ensemble import bounds, closing, guards
from sparsekalman.methods.ensemble.alternation import Alternation, Origin
from sparsekalman.methods.ensemble.step import Step
from sparsekalman.methods.linalg import anomalies, regress
from sparsekalman.methods.task import Batch, Task, is_beyond_noise
from sparsekalman.problem.covariance import Covariance

DEFAULT_OUTER_ITERATIONS = 10


@dataclass(frozen=True)
class EnsembleMethod(Method):
    """The settings that IEKF, IEKF-SL, EKI and TEKI share.

    Args:
        ensemble_size: N. By default 2(d + 1), held between 50 and 1,000.
        steps: T, the steps of a round.
        step_size: α in (0, 1], or "auto" to lengthen it while the misfit falls and shorten it otherwise.
        discrepancy: End a round early once the mean output fits the data to the noise level.
        guards: Protect the steps when N ≤ d + 1 or when one has failed.
        find_ignored: Spend a few runs to find parameters that the model ignores, and leave them their prior.
        keep_ensembles: Keep each round's members in the history.
    """

    ensemble_size: int | None = None
    steps: int = 30
    step_size: float | Literal["auto"] = 0.5
    _: KW_ONLY
    discrepancy: bool = False
    guards: bool = True
    find_ignored: bool = True
    keep_ensembles: bool = False
    _linearizes: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.ensemble_size is not None:
            require_count("ensemble_size", self.ensemble_size, 2)
        require_count("steps", self.steps, 1)
        if self.step_size not in ("auto", 1):
            try:
                require_between("step_size", self.step_size, 0, 1)
            except ValueError:
                raise ValueError(f'step_size must be in (0, 1] or "auto", not {self.step_size!r}') from None

    @abstractmethod
    def _shift(self, step: Step) -> Array:
        """(n, d) how far each member moves."""

    def _draw(self, rng: np.random.Generator, count: int, covariance: Covariance) -> Array:
        """Draws from N(0, covariance), whitened. Every draw of the formulas passes through here."""
        return rng.standard_normal((count, covariance.deviations.size))

    def _regress(self, members: Array, outputs: Array, ridge: float) -> tuple[Array, Array | None]:
        """The statistical linearisation of a step."""
        return regress(members, outputs, ridge)

    def _size(self, task: Task) -> int:
        if task.initial_ensemble is None:
            return int(self.ensemble_size or np.clip(2 * (task.problem.dim + 1), 50, 1000))
        given = len(task.initial_ensemble)
        if self.ensemble_size not in (None, given):
            raise ValueError(f"initial_ensemble has {given} rows, but ensemble_size is {self.ensemble_size}")
        if not np.ptp(task.initial_ensemble, axis=0).any():
            raise ValueError("initial_ensemble needs at least two different members")
        return given

    def _rounds(self, task: Task) -> int:
        if task.law is None:
            return 1
        return 1 + (DEFAULT_OUTER_ITERATIONS if task.outer_iterations is None else task.outer_iterations)

    def _peak_floats(self, task: Task) -> int:
        ensembles = 12 + (self._rounds(task) if self.keep_ensembles else 0)
        return self._size(task) * (ensembles * task.problem.dim + 9 * task.problem.data.size)

    def _planned_runs(self, task: Task) -> int:
        return self._rounds(task) * (self._size(task) * self.steps + 1) + closing.FIRST_PROBES * self.find_ignored

    def _start(self, task: Task, rng: np.random.Generator) -> Alternation:
        if task.problem.inactive_sd is not None and task.problem.inactive_sd.any():
            raise ValueError(f"inactive_sd is positive, which {type(self).__name__} cannot allow for. Use Adaptive")
        problem = task.problem
        if task.initial_ensemble is None:
            members = self._draw(rng, self._size(task), task.prior)
            request = problem.clip(task.unwhiten(task.prior, members))
        else:
            request = task.initial_ensemble
            members = task.prior.whiten(request - problem.prior_mean)
        return Alternation(
            request,
            members,
            initial=members,
            ignored=np.zeros(problem.dim, dtype=bool),
            sensitivity=np.zeros(problem.dim),
            unprobed=np.zeros(0, dtype=np.intp),
            guards={},
            step_size=self._first_step_size(),
        )

    def _first_step_size(self) -> float:
        return 0.5 if self.step_size == "auto" else float(self.step_size)

    def _advance(self, task: Task, state: Alternation, batch: Batch, rng: np.random.Generator) -> Alternation:
        state = replace(state, guards=dict(state.guards))
        prior = task.prior_given(state.theta)
        if not state.round_ended_by:
            self._take_members(task, prior, state, batch, rng)
        elif closing.take(task, prior, state, batch, most_probes=len(state.members) * self.steps):
            self._next_round(task, prior, state, rng)
        return state

    def _take_members(
        self, task: Task, prior: Covariance, state: Alternation, batch: Batch, rng: np.random.Generator
    ) -> None:
        origin = self._survivors(task, prior, state, batch)
        first = not state.history and state.origin is None
        if first and ignored.unchanged(task.problem, origin.outputs, origin.outputs[0]).all():
            state.ignored = np.ones_like(state.ignored)
            state.origin, state.round_ended_by = origin, "converged"
        elif self.discrepancy and np.sum(origin.outputs.mean(axis=0) ** 2) <= task.problem.data.size:
            state.origin, state.round_ended_by = origin, "discrepancy"
        else:
            self._step(task, prior, state, origin, rng)
        if state.round_ended_by:
            assert state.origin is not None
            closing.begin(task, prior, state, self._ridge(state, len(state.origin.members)), self.find_ignored)
        else:
            state.request = task.problem.clip(task.unwhiten(prior, state.members))

    def _ridge(self, state: Alternation, count: int) -> float:
        interpolates = count <= state.members.shape[1] + 1
        return guards.RIDGE if self.guards and (state.guarded or interpolates) else 0.0

    def _survivors(self, task: Task, prior: Covariance, state: Alternation, batch: Batch) -> Origin:
        needed = max(2, batch.ok.size // 4)
        if batch.ok.sum() < needed:
            raise TooFewRuns(f"and a step needs {needed} that work")
        rows = slice(None) if batch.ok.all() else batch.ok
        members, outputs = state.members[rows], batch.residuals[rows]
        misfit = statistics.median(row_norms(outputs).tolist()) ** 2
        if task.problem.bounds is not None:
            clipped = members + prior.whiten(state.request[rows] - task.unwhiten(prior, members))
            outputs = bounds.extend_outputs(members, clipped, outputs, self._ridge(state, len(members)))
        return Origin(members, outputs, batch.ok, misfit)

    def _step(
        self, task: Task, prior: Covariance, state: Alternation, origin: Origin, rng: np.random.Generator
    ) -> None:
        if state.origin is None:
            state.first_misfit = origin.misfit
        else:
            origin = self._review(task, state, state.origin, origin)
        count = len(origin.members)
        ridge = self._ridge(state, count) if self._linearizes else 0.0
        shift = self._shift(
            Step(
                origin.members,
                origin.outputs,
                state.initial,
                origin.alive,
                state.step_size,
                ridge,
                draw_noise=lambda: self._draw(rng, count, task.problem.noise),
                draw_prior=lambda: self._draw(rng, count, prior),
            )
        )
        lengths = row_norms(shift)
        if not np.isfinite(lengths).all():
            raise FloatingPointError("an ensemble step overflowed; narrow prior_cov or lower step_size")
        guards.count(state.guards, "ridge", ridge > 0)
        if ridge or state.guarded:
            guards.count(state.guards, "cap", guards.cap(shift, lengths, state.step_size))
        shift += origin.members
        members = _replace_failed(shift, origin.alive, rng)
        state.members = bounds.hold_mean(
            task.problem,
            prior,
            members,
            lambda: bounds.posterior_metric(origin, ridge) if self._linearizes else bounds.ensemble_metric(members),
        )
        state.origin, state.step = origin, state.step + 1
        if state.step == self.steps:
            state.round_ended_by = "steps"

    def _review(self, task: Task, state: Alternation, before: Origin, after: Origin) -> Origin:
        """Judge the last step, set the size of the next, and return where to take it from."""
        floor = task.problem.data.size
        if self.guards and guards.has_failed(after.misfit, state.first_misfit, floor):
            guards.count(state.guards, "undo", True)
            state.guarded, state.step_size = True, state.step_size / 2
            return before
        if self.step_size != "auto":
            state.step_size = min(2 * state.step_size, float(self.step_size))
            return after
        state.step_size, accepted = guards.adapt(state.step_size, before.misfit + floor, after.misfit + floor)
        return after if accepted else before

    def _next_round(self, task: Task, prior: Covariance, state: Alternation, rng: np.random.Generator) -> None:
        if self.keep_ensembles:
            kept = replace(state.history[-1], ensemble=_ensemble(task, prior, state, rng))
            state.history = (*state.history[:-1], kept)
        if task.law is None or state.ignored.all():
            state.stop_reason = state.round_ended_by
        elif len(state.history) > 1 and task.has_settled(state.history[-2].mean, state.history[-1].mean):
            state.stop_reason = "tol"
        elif len(state.history) == self._rounds(task):
            state.stop_reason = "outer_iterations"
        else:
            # The clipped members' mean stays off a bound, where θ = 0 would hold a parameter for good.
            centre = task.problem.clip(task.unwhiten(prior, state.members)).mean(axis=0)
            theta = task.best_theta(centre, state.sensitivity)
            assert theta is not None
            state.theta = np.where(state.ignored[task.sparse], task.prior.deviations[task.sparse] ** 2, theta)
            prior = task.prior_given(state.theta)
            state.members = state.initial = self._draw(rng, len(state.members), prior)
            state.request = task.problem.clip(task.unwhiten(prior, state.members))
            state.step, state.step_size, state.guarded = 0, self._first_step_size(), False
            state.round_ended_by, state.residual = "", None
        state.origin = None

    def _finish(self, task: Task, state: Alternation, rng: np.random.Generator) -> Estimate:
        assert state.residual is not None
        last = state.history[-1]
        ensemble = last.ensemble
        if ensemble is None:
            ensemble = _ensemble(task, task.prior_given(state.theta), state, rng)
        lower, upper = np.quantile(ensemble, [0.025, 0.975], axis=0)
        sparse_value = task.problem.prior_mean
        # A collapsed ensemble excludes the sparse value by any margin, so the data must also see the offset.
        seen = state.sensitivity * np.abs(last.mean - sparse_value) > 2
        active = seen & ((sparse_value < lower) | (upper < sparse_value))
        poor = is_beyond_noise(float(state.residual @ state.residual), state.residual.size, rarity=1e-6, excess=2)
        excess = float(np.sqrt(np.mean(state.residual**2))) if poor else None
        return Estimate(
            state.history,
            last.mean,
            ensemble,
            state.residual,
            active,
            state.ignored,
            excess,
            state.responses,
            guards=state.guards,
        )


def _ensemble(task: Task, prior: Covariance, state: Alternation, rng: np.random.Generator) -> Array:
    offsets = prior.color(state.members)
    if state.ignored.any():
        offsets = ignored.redraw(prior, offsets, state.ignored, rng)
    return task.problem.clip(task.problem.prior_mean + offsets)


def _replace_failed(survivors: Array, alive: Mask, rng: np.random.Generator) -> Array:
    """Fill the failed members' rows with draws from the survivors' Gaussian."""
    if alive.all():
        return survivors
    members = np.empty((alive.size, survivors.shape[1]))
    members[alive] = survivors
    root = anomalies(survivors) / np.sqrt(len(survivors) - 1)
    if len(root) > root.shape[1]:
        root = np.linalg.qr(root, mode="r")
    members[~alive] = survivors.mean(axis=0) + rng.standard_normal((alive.size - len(survivors), len(root))) @ root
    return members
