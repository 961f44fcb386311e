"""What the library raises and warns of."""

from sparsekalman.arrays import Array


class ForwardModelError(RuntimeError):
    """The model failed so often that the inversion cannot go on. `failed_input` is one input that failed."""

    failed_input: Array | None = None


class InversionWarning(UserWarning):
    """The result needs care. `Result.warnings` keeps the same messages."""


class TooLargeError(ValueError, MemoryError):
    """The request cannot fit in memory."""


class TooFewRuns(Exception):
    """Raised by a method. The driver adds the evidence and raises `ForwardModelError`."""
