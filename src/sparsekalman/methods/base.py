"""The contract between the driver and a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from sparsekalman.arrays import Array, Indices, Mask, no_indices
from sparsekalman.messages import Message
from sparsekalman.methods.records import Alternative, Errors, Round
from sparsekalman.methods.task import Batch, Task


class State(Protocol):
    """A dataclass of arrays and plain values. `stop_reason` is empty while `request` awaits its runs."""

    @property
    def request(self) -> Array: ...

    @property
    def history(self) -> tuple[Round, ...]: ...

    @property
    def stop_reason(self) -> str: ...


class Inspector:
    """Judges the runs on draws from the posterior. This one takes them as they are."""

    def prepare(self, points: Array, rows: Indices) -> Array:
        """The inputs to run for these rows of the ensemble."""
        return points

    def fits(self, point: Array, residual: Array) -> bool:
        return True

    def moved_back(self, point: Array, residual: Array, row: int) -> Array:
        raise NotImplementedError


class CredibleSet(NamedTuple):
    """One of `members` is active with this `probability`, and is so in the rows `drawn` of the ensemble."""

    members: Indices
    probability: float
    drawn: Mask


@dataclass(frozen=True)
class Estimate:
    """A method's answer. The fields are those of `Result`, but for these:

    Attributes:
        residual: (k,) whitened residual at `mean`.
        excess: If the fit is poor, the residuals' size over the noise's.
        responses: The change of the whitened outputs for one prior deviation of each parameter, if known.
        probed: The parameters that `responses` has rows for, if not all.
        quantiles: Marginal quantiles at `NORMAL_SCORES`, if better than the ensemble's.
        discounted: Whether the `outliers` were left out of the fit.
        curved: The parameters across whose intervals the model is far from linear.
        discarded: Runs that the driver passed, but that other runs contradicted.
        starts: How many reached the best minimum, and of how many.
        misstated: Whether `errors` contradict the stated noise beyond doubt.
    """

    history: tuple[Round, ...]
    mean: Array
    ensemble: Array
    residual: Array
    active: Mask
    ignored: Mask
    excess: float | None
    responses: Array | None = None
    probed: Indices | None = None
    quantiles: Array | None = None
    noise_scale: float = 1.0
    inclusion: Array | None = None
    alternatives: tuple[Alternative, ...] | None = None
    outliers: Indices = field(default_factory=no_indices)
    discounted: bool = False
    at_bound: Indices = field(default_factory=no_indices)
    curved: Indices = field(default_factory=no_indices)
    discarded: int = 0
    errors: Errors | None = None
    misstated: bool = False
    inspector: Inspector = field(default_factory=Inspector)
    starts: tuple[int, int] = (1, 1)
    findings: tuple[CredibleSet, ...] | None = None
    guards: dict[str, int] = field(default_factory=dict)
    warnings: tuple[Message, ...] = ()


class Method(ABC):
    """Settings, and pure functions from one state to the next. The driver alone calls them."""

    @abstractmethod
    def _start(self, task: Task, rng: np.random.Generator) -> State: ...

    @abstractmethod
    def _advance(self, task: Task, state: Any, batch: Batch, rng: np.random.Generator) -> State:
        """The state after the runs of `state.request`. It must leave `state` as it is."""

    @abstractmethod
    def _finish(self, task: Task, state: Any, rng: np.random.Generator) -> Estimate: ...

    @abstractmethod
    def _peak_floats(self, task: Task) -> int:
        """About the most numbers that are held at once."""

    @abstractmethod
    def _size(self, task: Task) -> int:
        """The rows of the result's ensemble."""

    def _next_floats(self, task: Task, state: Any) -> int:
        """What the next batch needs, for a method whose memory grows beyond `_peak_floats`."""
        return 0

    @property
    def _budget(self) -> float:
        return np.inf

    def _extends(self, other: "Method") -> bool:
        """Whether this is `other` with a larger budget, and so may go on from its checkpoint."""
        return False

    def _reopen(self, task: Task, state: Any, evaluations: int, rng: np.random.Generator) -> State:
        """The state in which to go on from one that a smaller budget, or a lack of memory, ended."""
        raise NotImplementedError

    def _pack(self, state: Any) -> Any:
        """What a checkpoint holds of the state."""
        return state

    def _unpack(self, task: Task, state: Any, evaluations: int) -> Any:
        """The state, from what a checkpoint of any format held."""
        return state

    def _planned_runs(self, task: Task) -> int | None:
        """For the progress bar, where the number is known beforehand."""
        return None
