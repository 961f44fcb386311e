"""The first-order PDE of the paper's §4.2: ∂₁v − ∂₂v = u(x₁) v, with v(x₁, 0) = cos x₁."""

import numpy as np

from sparsekalman.arrays import Array


class Transport:
    """v on a uniform grid, x₁ slow and x₂ fast. The coefficients multiply sin jπx and then cos jπx."""

    def __init__(self, modes: int = 30, points: int = 21) -> None:
        self.frequencies = np.pi * np.arange(1, modes + 1)[:, None]
        self.grid = np.linspace(0, 1, points)
        x1, x2 = (axis.ravel() for axis in np.meshgrid(self.grid, self.grid, indexing="ij"))
        self._boundary = np.cos(x1 + x2)
        self._exponents = self._antiderivatives(x1) - self._antiderivatives(x1 + x2)

    def __call__(self, coefficients: Array) -> Array:
        return self._boundary * np.exp(coefficients @ self._exponents)

    def curve(self, coefficients: Array, x: Array) -> Array:
        """The function u at the points `x`."""
        return coefficients @ np.vstack([np.sin(self.frequencies * x), np.cos(self.frequencies * x)])

    def _antiderivatives(self, x: Array) -> Array:
        phase = self.frequencies * x
        return np.vstack([-np.cos(phase) / self.frequencies, np.sin(phase) / self.frequencies])
