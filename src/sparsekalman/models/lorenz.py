"""Equation discovery: a quadratic ODE in three variables, integrated over short windows."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from sparsekalman.arrays import Array

_PAIRS = list(combinations_with_replacement(range(3), 2))
_MONOMIALS = ["1", *"xyz", *("xyz"[i] + "xyz"[j] for i, j in _PAIRS)]
TERMS = tuple(f"d{variable}/dt: {monomial}" for variable in "xyz" for monomial in _MONOMIALS)
_LORENZ_63 = {
    "dx/dt: x": -10.0,
    "dx/dt: y": 10.0,
    "dy/dt: x": 28.0,
    "dy/dt: y": -1.0,
    "dy/dt: xz": -1.0,
    "dz/dt: z": -8 / 3,
    "dz/dt: xy": 1.0,
}
LORENZ_63 = np.array([_LORENZ_63.get(term, 0.0) for term in TERMS])
LONGEST_STEP = 0.01


@dataclass(frozen=True)
class QuadraticFlow:
    """Maps the 30 coefficients of `TERMS` to the states reached from `starts` (W, 3), flattened."""

    starts: Array
    duration: float

    def __call__(self, coefficients: Array) -> Array:
        matrices = np.reshape(coefficients, (-1, 3, len(_MONOMIALS))).transpose(0, 2, 1)
        states = np.tile(self.starts, (len(matrices), 1, 1))
        steps = int(np.ceil(self.duration / LONGEST_STEP))
        h = self.duration / steps
        # A wild guess can blow up. It then returns inf or NaN, which a solver counts as a failed run.
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(steps):
                k1 = _monomials(states) @ matrices
                k2 = _monomials(states + h / 2 * k1) @ matrices
                k3 = _monomials(states + h / 2 * k2) @ matrices
                k4 = _monomials(states + h * k3) @ matrices
                states = states + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return states.reshape(*np.shape(coefficients)[:-1], -1)


def lorenz_trajectory(start: Array, duration: float, windows: int) -> Array:
    """(windows + 1, 3) states on the attractor, from an integrator other than the model's."""
    from scipy.integrate import solve_ivp

    settling = 10.0
    times = settling + duration * np.arange(windows + 1)
    matrix = LORENZ_63.reshape(3, -1).T
    path = solve_ivp(
        lambda _, state: _monomials(state) @ matrix,
        (0, times[-1]),
        start,
        "DOP853",
        times,
        rtol=1e-8,
        atol=1e-8,
    )
    return path.y.T


def _monomials(states: Array) -> Array:
    first, second = np.transpose(_PAIRS)
    return np.concatenate([np.ones_like(states[..., :1]), states, states[..., first] * states[..., second]], axis=-1)
