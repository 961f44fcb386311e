"""Bounds for ensemble methods.

Clipping members would bias every parameter that is correlated with a clipped one. So members roam freely,
the model is run at their clipped copies, and only their mean is held within the bounds.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from sparsekalman.arrays import Array, row_norms
from sparsekalman.covariance import Covariance
from sparsekalman.methods.linalg import anomalies, linearize
from sparsekalman.problem import Problem


def extend_outputs(members: Array, clipped: Array, outputs: Array, ridge: float) -> Array:
    """Carry the outputs at `clipped` linearly out to `members`."""
    beyond = members - clipped
    if len(members) < min(members.shape[1], outputs.shape[1]):
        # Regressing the identity gives weights on the members, and spares a d × k matrix.
        return outputs + beyond @ linearize(clipped, np.eye(len(members)), ridge) @ outputs
    return outputs + beyond @ linearize(clipped, outputs, ridge)


def hold_mean(problem: Problem, prior: Covariance, members: Array) -> Array:
    """Shift the whitened members so that their mean is the nearest point within the bounds.

    Distance is in the ensemble's covariance, which makes that point a Gaussian's constrained mode.
    """
    if problem.bounds is None:
        return members
    spread = anomalies(members)
    colored = prior.color(spread).T
    norms = row_norms(colored)
    centre = members.mean(axis=0)
    start = problem.prior_mean + prior.color(centre)
    point, shift = start, np.zeros(problem.dim)
    below, above = np.zeros((2, problem.dim), dtype=bool)
    while True:
        now_below = below | ((point < problem.bounds[0]) & (norms > 0))
        now_above = above | ((point > problem.bounds[1]) & (norms > 0))
        held = now_below.sum() + now_above.sum()
        if held == below.sum() + above.sum() or held >= len(members):
            break
        below, above = now_below, now_above
        normals = np.vstack([colored[below] / norms[below, None], -colored[above] / norms[above, None]])
        gaps = np.r_[
            (problem.bounds[0] - start)[below] / norms[below],
            (start - problem.bounds[1])[above] / norms[above],
        ]
        shift = _least_distance(normals, gaps) @ spread
        point = problem.prior_mean + prior.color(centre + shift)
    # What the ensemble's span cannot mend is clipped.
    return members + (shift + prior.whiten(problem._clip(point) - point))


def _least_distance(normals: Array, gaps: Array) -> Array:
    """The shortest w with normals w ≥ gaps, by non-negative least squares on the dual."""
    # Imported here since it is slow to load and only bounds need it.
    from scipy.optimize import nnls

    factor = cholesky(normals @ normals.T + 1e-8 * np.eye(len(gaps)))
    multipliers, _ = nnls(factor, solve_triangular(factor, gaps, trans="T"), maxiter=100 * len(gaps))
    return multipliers @ normals
