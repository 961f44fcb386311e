"""The first batch of an inversion that reuses another. It shows whether the model is the same, and where to start."""

from dataclasses import dataclass, replace

import numpy as np

from sparsekalman.arrays import Array, Mask, row_norms
from sparsekalman.messages import Message, warning
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.replay import Paused
from sparsekalman.methods.adaptive.search import loop
from sparsekalman.methods.adaptive.search.state import State
from sparsekalman.methods.task import Batch

# Another processor may round a model's outputs otherwise, up to this share.
ROUNDING = 1e-9
# Beside other starts, the earlier estimate has a number that none of them has.
EARLIER_START = 2**31


@dataclass(frozen=True)
class Repeats:
    """The earlier estimate; then, unless the search goes on `as_it_was`, the usual start; and a run that moved most.

    Attributes:
        points: (n, d) in the solver's coordinates, and `expected` (n, k) their stored outputs, or NaN.
        weights: (k,) in these units the model's own noise has the norm `noise` over the outputs that `count`.
    """

    points: Array
    expected: Array
    weights: Array
    count: Mask
    noise: float
    as_it_was: bool
    tries: int = 1

    def is_worth_another_try(self, batch: Batch) -> bool:
        """A run that fails is no evidence, unless it keeps failing."""
        return not batch.ok[-1] and np.isfinite(self.expected[-1]).any() and self.tries < tuning.TRIES

    def contradiction(self, outputs: Array, batch: Batch) -> Message | None:
        if not batch.ok[-1] and np.isfinite(self.expected[-1]).any():
            return warning("model changed", outcome="failed")
        misses = row_norms(self._excess(outputs, batch)[:, self.count]).max()
        if misses > tuning.SURPRISE * self.noise:
            return warning(
                "model changed", outcome=f"moved its outputs by {misses:.2g} standard deviations of the noise"
            )
        return None

    def changed_outputs(self, outputs: Array, batch: Batch) -> Mask:
        """Those that nothing is fitted to and that have changed, as a forecast does under a new scenario."""
        allowed = tuning.SURPRISE * self.noise / np.sqrt(max(self.count.sum(), 1))
        return np.asarray(~self.count & (self._excess(outputs, batch) > allowed).any(axis=0))

    def _excess(self, outputs: Array, batch: Batch) -> Array:
        """(n, k) how far each output is from the stored one, beyond rounding."""
        with np.errstate(invalid="ignore", over="ignore"):
            misses = (np.abs(outputs - self.expected) - ROUNDING * np.abs(self.expected)) * self.weights
            return np.where(batch.ok[:, None] & (misses > ROUNDING), misses, 0)


def started(state: Paused, batch: Batch) -> Paused:
    """`state` has the searches from the earlier estimate and from the usual start. One of them is enough.

    The estimate must fit far better to be chosen, so that it does not bias the fit of wholly new data.
    """
    start, residuals = state.start, batch.residuals
    earlier, usual = (
        one.with_best(replace(one.best, residual=run)) for one, run in zip(start.searches, residuals, strict=False)
    )
    history = loop.recorded(State((usual,)), batch.evaluations).history if batch.ok[1] else ()
    sizes = np.nan_to_num(row_norms(residuals[:2]) ** 2, nan=np.inf)
    searches = (earlier if 2 * sizes[0] < sizes[1] else usual,)
    if start.starts < state.frame.starts:
        # The user has asked for other starts, and those are made as always.
        earlier = replace(earlier.with_best(replace(earlier.best, start=EARLIER_START)), reached=0)
        searches = (earlier, *[usual] * start.starts)  # type: ignore[assignment]
    return replace(state, start=replace(start, searches=searches, history=history))
