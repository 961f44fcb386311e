"""Find the parameters that a model ignores, and give them back their prior."""

import numpy as np
from scipy.special import ndtri

from sparsekalman.arrays import Array, Indices, Mask, mask, row_norms
from sparsekalman.problem.coordinates import PlainProblem
from sparsekalman.problem.covariance import Covariance


def unchanged(problem: PlainProblem, residuals: Array, reference: Array) -> Mask:
    """Which rows equal `reference`, but for rounding. A failed row does not."""
    size = np.linalg.norm(reference) + np.linalg.norm(problem.white_data)
    return row_norms(residuals - reference) <= 16 * np.finfo(float).eps * size


def inward(problem: PlainProblem, point: Array, moves: Array) -> Array:
    """Each entry of `moves`, turned round or shortened where the bounds leave no room for it."""
    if problem.bounds is None:
        return moves
    ahead = np.clip(moves, problem.bounds[0] - point, problem.bounds[1] - point)
    back = np.clip(-moves, problem.bounds[0] - point, problem.bounds[1] - point)
    return np.where(np.abs(ahead) >= np.abs(back), ahead, back)


def along_axes(problem: PlainProblem, point: Array, indices: Indices, moves: Array) -> Array:
    """Copies of `point`, each with one of `indices` moved by its entry of `moves`."""
    points = np.tile(point, (indices.size, 1))
    points[np.arange(indices.size), indices] += moves
    return problem.clip(points)


def redraw(prior: Covariance, offsets: Array, ignored: Mask, rng: np.random.Generator) -> Array:
    """Replace the ignored columns of `offsets` (N, d) by draws from the prior, given the other columns."""
    # Stratified draws give even a small ensemble the prior's mean and variance.
    scores = ndtri((np.arange(len(offsets)) + 0.5) / len(offsets))
    draws = rng.permuted(np.tile(scores[:, None] / scores.std(), (1, ignored.sum())), axis=0)
    return condition(prior, offsets, ignored, draws)


def condition(prior: Covariance, offsets: Array, ignored: Mask, draws: Array) -> Array:
    """As `redraw`, from standard normal `draws` with a column for each ignored parameter."""
    offsets = offsets.copy()
    offsets[:, ignored] = draws * prior.deviations[ignored]
    tied = ignored & mask(prior.block, ignored.size)
    if tied.any():
        rows = prior.precision_rows()
        basis, triangle = np.linalg.qr(rows[:, tied])
        known = offsets[:, ~tied] @ rows[:, ~tied].T @ basis
        offsets[:, tied] = np.linalg.solve(triangle, (draws[:, tied[ignored]] - known).T).T
    return offsets
