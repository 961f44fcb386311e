"""The state that an ensemble method carries from batch to batch."""

from dataclasses import dataclass

from sparsekalman.arrays import Array, Indices, Mask
from sparsekalman.methods.records import Round


@dataclass(frozen=True)
class Origin:
    """Where the last step began: the surviving members with their outputs, all whitened."""

    members: Array
    outputs: Array
    alive: Mask
    misfit: float


@dataclass
class Alternation:
    """The state of an ensemble method. Members are whitened by the round's prior.

    A round is `steps` batches of members and then, once `round_ended_by` is set, the runs of `closing`.
    """

    request: Array
    members: Array
    initial: Array
    ignored: Mask
    sensitivity: Array
    unprobed: Indices
    guards: dict[str, int]
    step_size: float
    theta: Array | None = None
    step: int = 0
    origin: Origin | None = None
    first_misfit: float = 0.0
    guarded: bool = False
    round_ended_by: str = ""
    closing_runs: int = 0
    responses: Array | None = None
    residual: Array | None = None
    history: tuple[Round, ...] = ()
    stop_reason: str = ""
