"""What one ensemble update sees."""

from collections.abc import Callable
from dataclasses import dataclass

from sparsekalman.arrays import Array, Mask


@dataclass(frozen=True)
class Step:
    """An ensemble in whitened coordinates, where the prior and the noise are N(0, I) and the data are 0.

    Attributes:
        members: (n, d) the members whose runs worked.
        outputs: (n, k) their outputs.
        initial: (N, d) the round's first ensemble, of which `members` descend from the rows in `alive`.
        size: The step size α.
        ridge: The guard on the linearisation, or 0.
        draw_noise: Gives (n, k) standard normal draws.
        draw_prior: Gives (n, d) standard normal draws.
    """

    members: Array
    outputs: Array
    initial: Array
    alive: Mask
    size: float
    ridge: float
    draw_noise: Callable[[], Array]
    draw_prior: Callable[[], Array]
