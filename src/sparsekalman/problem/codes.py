"""Find the observations that look like a logger's code for "no value"."""

from collections.abc import Iterator

import numpy as np

from sparsekalman.errors import listed
from sparsekalman.messages import Message, warning
from sparsekalman.problem.problem import Problem, output_name, reduction

NINES = [(10**digits - 1) / 10**decimals for digits in range(3, 13) for decimals in range(min(digits - 1, 4))]
# Besides nines: those of well logs, data loggers, 16-bit integers, and gridded files.
CODES = np.array(
    [*NINES, 999.25, 6999, 7999, 8888, 32767, 32768, 65535, 1e20, 1e30, 1e31, 1e36, 9.96921e36, 3.4028235e38]
)
# A code is this many times as far from the usual values as they are spread, and as their noise.
APART = 10


def missing_codes(problem: Problem) -> Iterator[Message]:
    coordinates, plain = reduction(problem)
    data = plain.data
    coded = data == -99
    for code in CODES[1.001 * np.abs(data).max() >= CODES]:
        coded |= np.abs(np.abs(data) - code) <= (1e-6 * code if code > 1e15 else 0)
    if coded.all() or not coded.any():
        return
    low, high = np.quantile(data[~coded], [0.05, 0.95])
    gaps = np.maximum(low - data, data - high)
    # Nothing measured is minus 9999 by chance, however widely the other values range.
    coded &= gaps > APART * np.maximum(plain.noise.deviations, (high - low) * (data > -999))
    for value in np.unique(data[coded]):
        names = listed(coordinates.observed[coded & (data == value)], lambda index: output_name(problem, index))
        yield warning("code", value=value, names=names)
