"""The stages of `Adaptive`. Each either asks for runs or takes them, and then leads on to the next.

start → ladder → probe → trial (→ correction) → probe → … → check → done
"""

from dataclasses import dataclass, replace

import numpy as np

from sparsekalman.arrays import Array, Indices, Mask, row_norms
from sparsekalman.errors import TooFewRuns
from sparsekalman.methods import ignored
from sparsekalman.methods.adaptive import planning, posterior, probing, trials
from sparsekalman.methods.adaptive.state import Search, Trial
from sparsekalman.methods.adaptive.surrogate import Surrogate, restore, standardize
from sparsekalman.methods.task import Batch, Task, fits_poorly

MOST_ROUNDS = 500
MOST_TRIES = 8
MOST_LOST_BATCHES = 6
MOST_REJECTIONS = 4
# A request or its outputs hold at most this many numbers.
LARGEST_BATCH = 2**23
# The search has converged when the objective can fall by less than this: a step of 0.01 deviations.
TOLERANCE = 1e-4
# While the fit is poor, the noise variance is inflated to this share of the excess sum of squares.
TEMPERING = 1 / 500


@dataclass
class Stages:
    """Works on `state` in place. It replaces the arrays there, and never writes into them."""

    task: Task
    state: Search
    rng: np.random.Generator
    budget: float
    estimate_noise: bool

    def take(self, batch: Batch) -> None:
        state = self.state
        state.evaluations = batch.evaluations
        state.lost_batches = 0 if batch.ok.any() else state.lost_batches + 1
        # Trial points may fail for lying too far out. Runs right beside a point that worked should not.
        if state.lost_batches >= MOST_LOST_BATCHES and state.stage in ("ladder", "probe"):
            raise TooFewRuns(f"as did every run in the {state.lost_batches - 1} batches before it")
        getattr(self, f"_take_{state.stage}")(batch)

    def surrogate(self, variance: float) -> Surrogate:
        state = self.state
        origin = standardize(self.task, state.point)
        return Surrogate(self.task, origin, state.residual, state.responses, variance)

    def _ask(self, stage: str, points: Array) -> None:
        room = self.budget - self.state.evaluations
        if room < (1 if stage in ("probe", "trial") else len(points)):
            self.state.stop_reason = "budget"
        else:
            self.state.stage, self.state.request = stage, points[: int(min(room, len(points)))]

    def _take_start(self, batch: Batch) -> None:
        """The batch is the user's ensemble, or the prior mean and a ladder from it."""
        state = self.state
        if not batch.ok.any():
            raise TooFewRuns("so there is no point to start from")
        has_ladder = self.task.initial_ensemble is None and batch.ok[0]
        row = 0 if has_ladder else int(np.nanargmin(row_norms(batch.residuals)))
        state.point, state.residual = state.request[row], batch.residuals[row]
        self._record()
        if has_ladder and batch.ok.size > 2 * probing.RUNGS.size:
            self._take_ladder(replace(batch, residuals=batch.residuals[1:], ok=batch.ok[1:]))
        else:
            self._ask_ladder()

    def _ask_ladder(self) -> None:
        self._ask("ladder", probing.ladder(self.task.problem, self.state.point, self.rng))

    def _take_ladder(self, batch: Batch) -> None:
        state = self.state
        state.smoothness = probing.read_ladder(self.task.problem, batch.residuals, state.residual)
        slopes = row_norms(state.responses)
        spreads = probing.best_spreads(state.smoothness, np.where(slopes > 0, slopes, state.smoothness.slope))
        state.spreads = np.where(state.flat, probing.LONGEST_PROBE, spreads)
        if state.radius == 0:
            state.radius = state.smoothness.length
        self._refresh()

    def _refresh(self) -> None:
        """Probe the parameters in play, or all of them once that has cost half as much as all would."""
        state = self.state
        working = ~self.task.sparse | (state.point != self.task.problem.prior_mean)
        working[state.rivals] = True
        spent = state.evaluations - state.swept_runs + working.sum()
        affordable = state.evaluations + working.size < self.budget
        if state.swept_runs == 0 or (spent > working.size and affordable):
            working[:] = True
        self._ask_probes(np.flatnonzero(working & ~state.fresh))

    def _ask_probes(self, indices: Indices) -> None:
        state, problem = self.state, self.task.problem
        state.pending = indices
        if indices.size == 0:
            if state.fresh.all():
                state.swept_at, state.swept_runs = state.point, state.evaluations
            self._plan()
            return
        indices = indices[: max(1, LARGEST_BATCH // max(problem.dim, problem.data.size))]
        moves = self._probe_moves(np.where(state.tries % 2, -1, 1))
        self._ask("probe", ignored.along_axes(problem, state.point, indices, moves[indices]))

    def _probe_moves(self, signs: Array) -> Array:
        point = self.state.point
        lengths = np.maximum(self.state.spreads * self.task.prior.deviations, 1e3 * np.spacing(np.abs(point)))
        return ignored.inward(self.task.problem, point, signs * lengths)

    def _take_probe(self, batch: Batch) -> None:
        state, problem = self.state, self.task.problem
        asked, waiting = np.split(state.pending, [batch.ok.size])
        state.responses, state.spreads = state.responses.copy(), state.spreads.copy()
        state.tries, state.fresh, state.flat = state.tries.copy(), state.fresh.copy(), state.flat.copy()
        state.tries[asked] += 1
        failed, worked = asked[~batch.ok], asked[batch.ok]
        if np.any((state.tries[failed] >= MOST_TRIES) & ~state.fresh[failed]):
            raise TooFewRuns(f"and one parameter could not be moved either way in {MOST_TRIES} tries")
        # A failed probe is tried on the other side, and then shorter.
        state.spreads[failed] /= np.where(state.tries[failed] % 2, 1, 4)

        moves = (state.request[batch.ok, worked] - state.point[worked]) / self.task.prior.deviations[worked]
        changes = batch.residuals[batch.ok] - state.residual
        still = ignored.unchanged(problem, batch.residuals[batch.ok], state.residual)
        changes[still] = 0
        state.responses[worked] = changes / moves[:, None]
        state.fresh[worked] = True
        used = state.spreads[worked]
        state.spreads[worked], again = probing.review(state.smoothness, used, row_norms(changes))
        state.flat[worked] = still & ~again
        repeats = np.r_[failed, worked[again]]
        self._ask_probes(np.r_[waiting, repeats[state.tries[repeats] < MOST_TRIES]])

    def _plan(self, thorough: bool = False) -> None:
        """Choose the next step on the linear model, and ask for its trial points."""
        state, observations = self.state, self.task.problem.data.size
        surrogate = self.surrogate(state.variance).compressed()
        if self.estimate_noise:
            least = max(state.smoothness.roughness, 1e-12 * state.smoothness.size, 1e-100) ** 2
            state.variance = planning.estimate_variance(surrogate, state.slab, least / observations)
        excess = float(state.residual @ state.residual) - observations * state.variance
        tempered = min(state.tempered, TEMPERING * excess) if planning.selects(surrogate) else 0
        state.tempered = max(state.variance, tempered)
        thorough |= state.swept_runs == state.evaluations
        plan = planning.make_plan(surrogate.with_variance(state.tempered), state.slab, thorough)
        state.slab, state.rivals = plan.slab, plan.rivals
        state.baseline = plan.objective(plan.surrogate.origin)

        gain = state.baseline - plan.objective(plan.surrogate.fit(plan.precisions[0]))
        if gain < TOLERANCE or state.idle_steps >= 2 or (state.rejections and gain < self._slack() + 0.01):
            if thorough or not planning.selects(surrogate):
                self._settle("converged")
            else:
                self._plan(thorough=True)
        elif state.rejections < MOST_REJECTIONS and self._ask_trials(plan):
            return
        elif not state.recalibrated:
            # The slopes may be wrong because the model is rougher here than it was on the ladder.
            state.recalibrated, state.rejections, state.radius = True, 0, 0.0
            state.fresh, state.tries = np.zeros_like(state.fresh), np.zeros_like(state.tries)
            self._ask_ladder()
        else:
            self._settle("converged" if gain < 1 else "stalled")

    def _slack(self) -> float:
        """How far the model's own noise can move the objective."""
        state = self.state
        noise = state.smoothness.roughness
        return float(4 * noise * np.linalg.norm(state.residual) / np.sqrt(state.residual.size) / state.tempered)

    def _ask_trials(self, plan: planning.Plan) -> bool:
        state = self.state
        state.trials = trials.propose(plan, state.radius, state.baseline, cautious=state.rejections > 0)
        if state.trials:
            self._ask("trial", np.array([trial.point for trial in state.trials]))
        elif state.rejections == 0:
            state.rejections = 1
            return self._ask_trials(plan)
        return bool(state.trials)

    def _take_trial(self, batch: Batch) -> None:
        state = self.state
        state.trials = trials.with_residuals(state.trials, batch)
        surrogate = self.surrogate(state.tempered)
        corrections = tuple(
            corrected
            for trial in state.trials
            if self._ratio(trial) < 0.5 and (corrected := trials.correct(surrogate, trial))
        )
        if corrections and state.evaluations + len(corrections) <= self.budget:
            state.trials += corrections
            self._ask("correction", np.array([trial.point for trial in corrections]))
        else:
            self._choose()

    def _take_correction(self, batch: Batch) -> None:
        tried, corrections = self.state.trials[: -batch.ok.size], self.state.trials[-batch.ok.size :]
        self.state.trials = tried + trials.with_residuals(corrections, batch)
        self._choose()

    def _gain(self, trial: Trial) -> float:
        if trial.residual is None:
            return -np.inf
        return float(self.state.baseline - trial.cost - trial.residual @ trial.residual / self.state.tempered)

    def _ratio(self, trial: Trial) -> float:
        """The gain as a share of its forecast."""
        return (self._gain(trial) + self._slack()) / (self.state.baseline - trial.forecast)

    def _choose(self) -> None:
        """Move to the best trial point that lived up to its forecast, and set the trust radius."""
        state, deviations = self.state, self.task.prior.deviations
        tried, state.trials = state.trials, ()
        best = max((trial for trial in tried if self._ratio(trial) > 0.1), key=self._gain, default=None)
        if best is None or best.residual is None:
            # One failed batch may be chance, so it is repeated as it was.
            if any(trial.residual is not None for trial in tried) or state.lost_batches > 1:
                shortest = min(float(np.linalg.norm((trial.point - state.point) / deviations)) for trial in tried)
                state.rejections, state.radius = state.rejections + 1, min(state.radius, shortest) / 8
            self._plan()
            return
        step = (best.point - state.point) / deviations
        length, ratio = float(np.linalg.norm(step)), self._ratio(best)
        if ratio > 0.75:
            state.radius = max(length, 2 * min(length, state.radius), state.radius if best.damping == 0 else 0)
        else:
            state.radius = length if ratio > 0.3 else length / 2
        state.idle_steps = state.idle_steps + 1 if self._gain(best) < self._slack() else 0
        state.recalibrated &= self._gain(best) < 1 + self._slack()
        surprise = self._surprise(best.point, best.residual)
        self._move(best.point, best.residual, linear=bool(surprise @ surprise < 1e-6 * state.variance))

    def _move(self, point: Array, residual: Array, linear: bool) -> None:
        state, task = self.state, self.task
        before = state.point
        state.point, state.residual, state.rejections = point, residual, 0
        state.fresh, state.tries = np.zeros_like(state.fresh), np.zeros_like(state.tries)
        self._record()
        size, was = probing.output_size(task.problem, residual), state.smoothness.size
        if task.has_settled(before, point) and state.tempered == state.variance:
            state.stop_reason = "tol"
        elif len(state.history) > (MOST_ROUNDS if task.outer_iterations is None else task.outer_iterations):
            state.stop_reason = "outer_iterations"
        elif not was / 30 <= size <= 10 * was and not linear:
            # Rounding goes with the size of the outputs.
            self._ask_ladder()
        elif linear:
            self._plan()
        else:
            self._refresh()

    def _record(self) -> None:
        state = self.state
        sensitivity = self.surrogate(state.variance).sensitivity
        residual = state.residual / np.sqrt(state.variance)
        entry = self.task.record(state.point, residual, sensitivity, None, state.evaluations)
        state.history += (replace(entry, misfit=float(state.residual @ state.residual / 2)),)

    def _settle(self, reason: str) -> None:
        """No step is worth taking. Make sure of the slopes, then of the noise level, and only then stop."""
        state, task = self.state, self.task
        x = standardize(task, state.point)
        drift = np.linalg.norm((x - standardize(task, state.swept_at)) @ state.responses)
        near_sweep = drift <= max(5 * np.sqrt(state.variance), 0.01 * np.linalg.norm(x @ state.responses))
        state.idle_steps = 0
        if not state.fresh.all() and not (near_sweep and task.law is not None):
            self._ask_check("check", ~state.fresh)
        elif state.tempered > state.variance:
            state.tempered, state.rejections = max(state.tempered / 10, state.variance), 0
            state.radius = max(state.radius, state.smoothness.length)
            self._plan(thorough=True)
        elif state.flat.any() and state.stage != "flat":
            self._ask_check("flat", state.flat)
        elif not state.escaped and self._is_on_saddle():
            state.escaped = True
            chosen = state.flat if state.interacting else np.ones_like(state.flat)
            jumps = 0.3 * task.prior.deviations * self.rng.standard_normal((4, x.size)) * chosen
            self._ask("escape", task.problem.clip(state.point + ignored.inward(task.problem, state.point, jumps)))
        elif reason != "converged" or not self._ask_average():
            state.stop_reason = reason

    def _ask_average(self) -> bool:
        surrogate = self.surrogate(self.state.variance).compressed()
        if not planning.selects(surrogate) or self.state.evaluations >= self.budget:
            return False
        x = posterior.Mixture(surrogate, self.state.slab).sparse_mean()
        worthwhile = np.sum(((x - surrogate.origin) @ surrogate.responses) ** 2) > 0.01 * self.state.variance
        if worthwhile:
            self._ask("average", restore(self.task, x)[None])
        return bool(worthwhile)

    def _take_average(self, batch: Batch) -> None:
        """Keep the average over supports only if the linear model holds out to it."""
        state = self.state
        if np.linalg.norm(self._surprise(state.request[0], batch.residuals[0])) < np.sqrt(state.variance):
            state.point, state.residual = state.request[0], batch.residuals[0]
            self._record()
        state.stop_reason = "converged"

    def _surprise(self, point: Array, residual: Array) -> Array:
        """A run's residual less the linear model's forecast of it."""
        state = self.state
        return residual - state.residual - ((point - state.point) / self.task.prior.deviations) @ state.responses

    def _is_on_saddle(self) -> bool:
        """A poor fit with no slope to follow, as at zero for a model of u² or of u₁u₂."""
        state = self.state
        never_moved = len(state.history) == 1 and not state.flat.all()
        return (state.interacting or never_moved) and fits_poorly(state.residual / np.sqrt(state.variance))

    def _ask_check(self, stage: str, chosen: Mask) -> None:
        """Move all the chosen parameters at once, to see in one run whether their slopes still hold."""
        moves = self._probe_moves(self.rng.choice([-1, 1], chosen.size)) * self.rng.uniform(0.5, 1, chosen.size)
        self._ask(stage, self.task.problem.clip(self.state.point + moves * chosen)[None])

    def _take_check(self, batch: Batch) -> None:
        state = self.state
        if state.lost_batches == 1:
            self._ask_check("check", ~state.fresh)
            return
        step = (state.request[0] - state.point) / self.task.prior.deviations
        error = np.linalg.norm(self._surprise(state.request[0], batch.residuals[0]))
        effects = np.abs(step) * row_norms(state.responses)
        if error <= 1e-3 * effects.min(where=effects > 0, initial=effects.max()):
            state.fresh = np.ones_like(state.fresh)
        self._ask_probes(np.flatnonzero(~state.fresh))

    def _take_flat(self, batch: Batch) -> None:
        state = self.state
        state.interacting = bool(
            batch.ok[0] and not ignored.unchanged(self.task.problem, batch.residuals, state.residual)[0]
        )
        self._settle("converged")

    def _take_escape(self, batch: Batch) -> None:
        state = self.state
        if not batch.ok.any():
            state.stop_reason = "stalled"
            return
        row = int(np.nanargmin(row_norms(batch.residuals)))
        state.point, state.residual = state.request[row], batch.residuals[row]
        state.fresh, state.flat = np.zeros((2, state.point.size), dtype=bool)
        state.tries = np.zeros_like(state.tries)
        state.swept_runs, state.radius, state.tempered, state.interacting = 0, 0.0, np.inf, False
        self._record()
        self._ask_ladder()
