"""The one driver: it hands out inputs, takes back outputs, and can be saved at any moment."""

import copy
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsekalman import storage
from sparsekalman.arrays import Array, as_floats, require, require_between, require_count
from sparsekalman.driver.memory import require_memory, reuse_freed_memory
from sparsekalman.driver.screening import Ledger, Told, as_told, failure, screen
from sparsekalman.driver.threads import blas_threads_for
from sparsekalman.errors import InversionWarning, TooFewRuns
from sparsekalman.methods.base import Method, State
from sparsekalman.methods.catalogue import METHODS, STATES, Adaptive
from sparsekalman.methods.records import Round
from sparsekalman.methods.task import Task
from sparsekalman.problem.hyperpriors import GeneralizedGamma, Hyperprior, Lp, StudentT
from sparsekalman.problem.problem import Problem
from sparsekalman.results.diagnostics import assemble
from sparsekalman.results.result import Result

Seed = int | np.random.SeedSequence | np.random.Generator | None
DEFAULT_HYPERPRIOR = Lp(0.5)


@dataclass(frozen=True)
class Snapshot:
    """All that changes during an inversion. It is replaced whole, so an interruption cannot tear it."""

    state: State
    ledger: Ledger
    random_state: dict[str, Any]
    result: Result | None = None


class Inversion:
    """An inversion whose model the caller runs: `tell` the outputs at the inputs from `ask`, until `done`.

    Args:
        problem: The data, the noise and the prior.
        method: By default `Adaptive()`.
        hyperprior: What makes the estimate sparse; `None` leaves the Gaussian prior.
        outer_iterations: The most rounds after round 0. By default the method chooses.
        tol: Stop when a round changes the estimate by less than this share of its largest entry.
        seed: The same seed gives the same result. A generator is copied, not advanced.
        initial_ensemble: (N, d) members to start from, in place of draws from the prior.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        method: Method | None = None,
        hyperprior: Hyperprior | None = DEFAULT_HYPERPRIOR,
        outer_iterations: int | None = None,
        tol: float | None = None,
        seed: Seed = None,
        initial_ensemble: ArrayLike | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise ValueError(f"problem must be a Problem, not {type(problem).__name__}")
        if method is not None and not isinstance(method, Method):
            raise ValueError(f"method must be an instance such as Adaptive() or IEKFSL(), not {method!r}")
        if hyperprior is not None and not isinstance(hyperprior, Hyperprior):
            raise ValueError(f"hyperprior must be an instance such as Lp(0.5), or None, not {hyperprior!r}")
        if outer_iterations is not None:
            require_count("outer_iterations", outer_iterations, 0)
        if tol is not None:
            require_between("tol", tol, 0)
        self._method = method or Adaptive()
        self._task = Task(problem, hyperprior, outer_iterations, tol, _as_members(initial_ensemble, problem))
        # Reading the mask checks `on` and `scale` against the problem.
        _ = self._task.sparse
        require_memory(self._method._peak_floats(self._task), f"{self._method} on {problem}")
        reuse_freed_memory()
        rng = _as_generator(seed)
        self._seed = None if seed is None else _random_state(rng)
        self._snapshot = Snapshot(self._method._start(self._task, rng), Ledger(), _random_state(rng))

    @property
    def problem(self) -> Problem:
        return self._task.problem

    @property
    def evaluations(self) -> int:
        """Model runs told so far."""
        return self._snapshot.ledger.evaluations

    @property
    def history(self) -> tuple[Round, ...]:
        """The rounds finished so far."""
        return self._snapshot.state.history

    @property
    def done(self) -> bool:
        return self._snapshot.result is not None

    @property
    def result(self) -> Result:
        if self._snapshot.result is None:
            raise RuntimeError("the inversion is not done; go on with ask and tell, or read `history`")
        return self._snapshot.result

    def ask(self) -> Array:
        """(n, d) inputs to run, one a row. n varies. Asking again before `tell` gives the same inputs."""
        return self._request().copy()

    def tell(self, outputs: Any) -> None:
        """Take the (n, k) outputs at the inputs from `ask`, in their order.

        For a run that failed, give a row of NaN, or in a list, `None` or its exception.
        If this raises, the inversion is as it was before.
        """
        shape = (len(self._request()), self.problem.data.size)
        self._advance(as_told("outputs", outputs, shape))
        self._warn()

    def save(self, path: storage.PathLike) -> None:
        """Write a versioned `.npz` file, atomically."""
        if type(self._method) not in METHODS:
            raise ValueError(f"method {type(self._method).__name__} is not the library's, so it cannot be saved")
        content = {"method": self._method, "task": self._task, "seed": self._seed, "snapshot": self._snapshot}
        storage.write(path, "checkpoint", content)

    @classmethod
    def load(cls, path: storage.PathLike) -> "Inversion":
        classes = (*METHODS, *STATES, Lp, GeneralizedGamma, StudentT, Task, Snapshot, Ledger, Result, Round)
        content = storage.read(path, "checkpoint", classes)
        reuse_freed_memory()
        inversion = cls.__new__(cls)
        inversion._method, inversion._task = content["method"], content["task"]
        inversion._seed, inversion._snapshot = content["seed"], content["snapshot"]
        return inversion

    def __repr__(self) -> str:
        status = "done" if self.done else f"in round {len(self.history)}"
        return f"Inversion({type(self._method).__name__}, {status}, {self.evaluations:,} model runs)"

    def _request(self) -> Array:
        if self.done:
            raise RuntimeError("the inversion is done; read `result`")
        return self._snapshot.state.request

    def _advance(self, told: Told, repeats: int = 0) -> None:
        """`repeats` counts runs that were spent on this batch beyond its rows."""
        with blas_threads_for(self.problem.dim, self.problem.data.size, len(told.outputs)):
            self._snapshot = self._next_snapshot(told, repeats)

    def _next_snapshot(self, told: Told, repeats: int) -> Snapshot:
        before = self._snapshot
        ledger = replace(before.ledger, evaluations=before.ledger.evaluations + repeats)
        batch, ledger = screen(self.problem, told, ledger)
        if before.ledger.evaluations == 0 and len(told.causes) == batch.ok.size:
            consequence = "and it was the first, so the model probably has a bug"
            raise failure(before.state.request, told, batch, consequence)
        rng = self._rng
        rng.bit_generator.state = before.random_state
        try:
            state = self._method._advance(self._task, before.state, batch, rng)
        except TooFewRuns as shortage:
            error = failure(before.state.request, told, batch, str(shortage))
            raise error from error.__cause__
        result = None
        if state.stop_reason:
            estimate = self._method._finish(self._task, state, rng)
            result = assemble(self.problem, type(self._method).__name__, state, estimate, ledger)
        return Snapshot(state, ledger, _random_state(rng), result)

    @cached_property
    def _rng(self) -> np.random.Generator:
        """Kept only since a new one is slow to make. Its state is the snapshot's."""
        return np.random.Generator(np.random.PCG64(0))

    def _warn(self) -> None:
        for message in self.result.warnings if self.done else ():
            warnings.warn(message, InversionWarning, stacklevel=3)

    def _differences(self, stored: "Inversion") -> list[str]:
        """The arguments in which this inversion differs from a stored one. No seed matches any seed."""
        names = [f"problem.{name}" for name in storage.differences(self.problem, stored.problem)]
        names += [name for name in storage.differences(self._task, stored._task) if name != "problem"]
        if self._method != stored._method:
            names.append(f"method (it has {stored._method})")
        if self._seed not in (None, stored._seed):
            names.append("seed")
        return names


def _random_state(rng: np.random.Generator) -> dict[str, Any]:
    return dict(rng.bit_generator.state)


def _as_generator(seed: Seed) -> np.random.Generator:
    try:
        entropy = copy.deepcopy(seed).integers(2**63, size=4) if isinstance(seed, np.random.Generator) else seed
        return np.random.Generator(np.random.PCG64(entropy))
    except (TypeError, ValueError):
        raise ValueError(f"seed must be a non-negative integer, a Generator or None, not {seed!r}") from None


def _as_members(members: ArrayLike | None, problem: Problem) -> Array | None:
    if members is None:
        return None
    array = as_floats("initial_ensemble", members)
    if array.ndim != 2 or array.shape[1] != problem.dim or len(array) == 0:
        raise ValueError(f"initial_ensemble has shape {array.shape}, but must have shape (N, {problem.dim})")
    require("initial_ensemble", array, np.isfinite(array), "finite")
    require("initial_ensemble", array, problem._clip(array) == array, "within bounds")
    return array
