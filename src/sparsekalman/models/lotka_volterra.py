"""Hares and lynxes: h′ = h(a − b l) and l′ = l(d h − c), from the parameters (a, b, c, d, h₀, l₀)."""

import math
from dataclasses import dataclass

import numpy as np

from sparsekalman.arrays import Array

MEDIANS = np.array([1, 0.5, 1, 0.5, 4, 1])


@dataclass(frozen=True)
class LotkaVolterra:
    """Gives (readings, 2): both species, after each `interval`."""

    readings: int = 20
    interval: float = 0.6
    substeps: int = 6

    def __call__(self, parameters: Array) -> Array:
        a, b, c, d, hares, lynxes = parameters.tolist()
        step, path = self.interval / self.substeps, []

        def rates(h: float, y: float) -> tuple[float, float]:
            return a - b * math.exp(y), d * math.exp(h) - c

        # Runge–Kutta on the logarithms, which keeps both species positive.
        h, y = math.log(hares), math.log(lynxes)
        for _ in range(self.readings):
            for _ in range(self.substeps):
                h1, y1 = rates(h, y)
                h2, y2 = rates(h + step / 2 * h1, y + step / 2 * y1)
                h3, y3 = rates(h + step / 2 * h2, y + step / 2 * y2)
                h4, y4 = rates(h + step * h3, y + step * y3)
                h, y = h + step / 6 * (h1 + 2 * h2 + 2 * h3 + h4), y + step / 6 * (y1 + 2 * y2 + 2 * y3 + y4)
            path.append((math.exp(h), math.exp(y)))
        return np.array(path)
