"""Bounds for ensemble methods.

Clipping members would bias every parameter that is correlated with a clipped one. So members roam freely,
the model is run at their clipped copies, and only their mean is held within the bounds.
"""

from collections.abc import Callable

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.methods.ensemble.alternation import Origin
from sparsekalman.methods.linalg import anomalies, linearize, reduce_outputs, thin_svd
from sparsekalman.problem.coordinates import PlainProblem
from sparsekalman.problem.covariance import Covariance

# With more bounds in play than this over d, the mean is simply clipped.
LARGEST_PROJECTION = 10**6
# A covariance, as orthonormal columns, the variances along them, and the variance in all other directions.
Metric = tuple[Array, Array, float]


def extend_outputs(members: Array, clipped: Array, outputs: Array, ridge: float) -> Array:
    """Carry the outputs at `clipped` linearly out to `members`."""
    beyond = members - clipped
    if len(members) < min(members.shape[1], outputs.shape[1]):
        # Regressing the identity gives weights on the members, and spares a d × k matrix.
        return outputs + beyond @ linearize(clipped, np.eye(len(members)), ridge) @ outputs
    return outputs + beyond @ linearize(clipped, outputs, ridge)


def hold_mean(problem: PlainProblem, prior: Covariance, members: Array, metric: Callable[[], Metric]) -> Array:
    """Shift the whitened members so that their mean is the nearest point within the bounds.

    Distance is in the covariance that preconditions the method's step, which `metric` gives.
    That makes the steps a projected descent, whose fixed point is the constrained mode.
    """
    if problem.bounds is None:
        return members
    centre = members.mean(axis=0)
    start = problem.prior_mean + prior.color(centre)
    if np.all(problem.clip(start) == start):
        return members
    covariance = metric()
    point, shift, sides = start, np.zeros(problem.dim), np.zeros(problem.dim)
    while True:
        widened = np.where(sides == 0, np.sign(problem.clip(point) - point), sides)
        if np.all(widened == sides) or np.count_nonzero(widened) * problem.dim > LARGEST_PROJECTION:
            break
        sides, held = widened, np.flatnonzero(widened)
        gaps = sides[held] * (np.where(sides > 0, *problem.bounds) - start)[held]
        shift = _least_distance(sides[held, None] * prior.root_rows(held), gaps, *covariance)
        point = problem.prior_mean + prior.color(centre + shift)
    return members + (shift + prior.whiten(problem.clip(point) - point))


def posterior_metric(origin: Origin, ridge: float) -> Metric:
    outputs, _ = reduce_outputs(origin.members.shape[1], origin.outputs, origin.outputs[:1])
    directions, values, _ = thin_svd(linearize(origin.members, outputs, ridge))
    return directions, 1 / (1 + values**2), 1.0


def ensemble_metric(members: Array) -> Metric:
    directions, values, _ = thin_svd(anomalies(members).T)
    return directions, values**2, float(np.median(values) ** 2)


def _least_distance(normals: Array, gaps: Array, directions: Array, variances: Array, elsewhere: float) -> Array:
    """The shortest w with normals w ≥ gaps, by non-negative least squares on the dual."""
    # Imported here since it is slow to load and only bounds need it.
    from scipy.optimize import nnls

    seen = normals @ directions
    moves = (seen * variances) @ directions.T
    if variances.size < len(directions):
        moves += elsewhere * (normals - seen @ directions.T)
    scale = 1 / np.sqrt(np.maximum(np.einsum("ij,ij->i", normals, moves), np.finfo(float).tiny))
    eigenvalues, vectors = np.linalg.eigh(scale[:, None] * (normals @ moves.T) * scale)
    roots = np.sqrt(np.maximum(eigenvalues, 1e-12))
    multipliers, _ = nnls(roots[:, None] * vectors.T, (scale * gaps) @ vectors / roots, maxiter=100 * len(gaps))
    return (scale * multipliers) @ moves
