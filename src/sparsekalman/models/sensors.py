"""Two sources that the installed sensors hardly tell apart, and many places where one more could go."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsekalman.arrays import Array, Indices
from sparsekalman.problem.problem import Problem

SOURCES, INSTALLED, CANDIDATES, TELLING, DECOYS, NOISE = 12, 30, 50, 3, 10, 0.05


@dataclass(frozen=True)
class TwinSources:
    """The first of `twins` is on. `telling` are the few candidates that see it and not the other."""

    slopes: Array
    deviations: Array
    readings: Array
    twins: Indices
    telling: Indices

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "TwinSources":
        slopes, deviations = (
            rng.standard_normal((INSTALLED + CANDIDATES, SOURCES)),
            np.full(INSTALLED + CANDIDATES, NOISE),
        )
        on, off, other = rng.choice(SOURCES, 3, replace=False)
        telling, decoys = np.split(INSTALLED + rng.choice(CANDIDATES, TELLING + DECOYS, replace=False), [TELLING])
        slopes[:, off] = slopes[:, on] + rng.normal(0, 0.002, len(slopes))
        slopes[telling, off] += 0.5
        # The decoys differ more between the twins, but are far too noisy to show it.
        slopes[decoys, off] += 3
        deviations[decoys] = 20
        readings = slopes[:, on] - 0.8 * slopes[:, other] + rng.normal(0, deviations)
        return cls(slopes, deviations, readings, np.array([on, off]), telling)

    def __call__(self, strengths: Array) -> Array:
        return strengths @ self.slopes.T

    def problem(self, added: Sequence[int] = ()) -> Problem:
        """With the installed sensors' readings, and those of the `added` candidates."""
        sensors = np.arange(self.readings.size)
        data = np.where((sensors < INSTALLED) | np.isin(sensors, added), self.readings, np.nan)
        names, places = [f"source {n}" for n in range(SOURCES)], [f"sensor {n}" for n in sensors]
        return Problem(data, self.deviations**2, 1.0, names=names, output_names=places, series=places)
