"""What keeps an ensemble step safe: the ridge, the cap, and the control of its size."""

import numpy as np

from sparsekalman.arrays import Array

# With N ≤ d + 1 the linearisation interpolates, and magnifies any nonlinearity. This damps it.
RIDGE = 1e-3
# On the root mean square of a member's whitened step, at α = 0.5.
CAP = 1.5
# A step has visibly failed if the median misfit ends this many times above where its round began.
BLOW_UP = 100


def has_failed(misfit: float, first_misfit: float, noise_level: float) -> bool:
    return misfit > BLOW_UP * max(first_misfit, noise_level)


def cap(shift: Array, lengths: Array, step_size: float) -> bool:
    """Shorten the overlong rows of `shift` in place, and say whether there were any."""
    # IEKF-SL's own noise grows as √α, and the cap stays clear of it.
    longest = CAP * np.sqrt(2 * step_size * shift.shape[1])
    overlong = np.flatnonzero(lengths > longest)
    shift[overlong] *= longest / lengths[overlong, None]
    return overlong.size > 0


def adapt(step_size: float, before: float, after: float) -> tuple[float, bool]:
    """The next step size, and whether to keep the step that took the misfit from `before` to `after`."""
    if after > 2 * before:
        return step_size / 2, False
    if after < 0.8 * before:
        return min(1.5 * step_size, 1.0), True
    # Once the misfit levels off, short steps bring the spread close to the posterior's.
    return min(step_size, max(step_size / 2, 0.1)), True


def count(counts: dict[str, int], guard: str, acted: bool) -> None:
    if acted:
        counts[guard] = counts.get(guard, 0) + 1
