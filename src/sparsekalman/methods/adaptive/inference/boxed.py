"""Ridge regression within bounds: minimise |design w − target|² + |w − centre|² over lower ≤ w ≤ upper."""

import numpy as np
from scipy.linalg import lapack

from sparsekalman.arrays import Array, Indices, row_norms
from sparsekalman.methods.linalg import ridge_solve

# SciPy's exact solver frees one column at a time, so above the first size Newton's method is tried before it.
LARGEST_SMALL, LARGEST_DENSE = 60, 1000
MOST_NEWTON_STEPS, BISECTIONS = 200, 40


def bounded_ridge(design: Array, target: Array, centre: Array, lower: Array, upper: Array) -> tuple[Array, Indices]:
    """Gives w, and −1, 0 or 1 for the bound that each entry is on."""
    if design.shape[1] > LARGEST_SMALL and (found := _by_newton(design, target, centre, lower, upper)):
        return found
    # Imported here since they are slow to load and only bounds need them.
    from scipy import sparse
    from scipy.optimize import lsq_linear

    count = design.shape[1]
    norms = np.hypot(row_norms(design.T), 1)
    if count <= LARGEST_DENSE:
        matrix, method = np.vstack([design, np.eye(count)]) / norms, "bvls"
    else:
        matrix, method = sparse.vstack([sparse.csr_matrix(design / norms), sparse.diags(1 / norms)]), "trf"
    with np.errstate(divide="ignore", invalid="ignore"):
        fit = lsq_linear(matrix, np.r_[target, centre], (lower * norms, upper * norms), method, tol=1e-13)
    return fit.x / norms, fit.active_mask.astype(np.intp)


def held_at_bounds(mode: Array, root: Array, lower: Array, upper: Array) -> Array | None:
    """The mode of N(mode, root rootᵀ) within bounds, if that holds just the entries that lie outside them."""
    clipped = np.clip(mode, lower, upper)
    held = clipped != mode
    rows, gaps = root[held], (clipped - mode)[held]
    _, pushes, failed = lapack.dposv(rows @ rows.T, gaps)
    x = np.where(held, clipped, mode + root @ (pushes @ rows))
    return x if not failed and (pushes * gaps > 0).all() and np.array_equal(x, np.clip(x, lower, upper)) else None


def _by_newton(design: Array, target: Array, centre: Array, lower: Array, upper: Array) -> tuple[Array, Indices] | None:
    """Newton's method on the dual: the residual r solves r = target − design clip(centre + designᵀ r).

    It ends when a step keeps every entry on its side of the bounds, which makes the answer exact.
    """

    def sides_of(values: Array) -> Indices:
        return (values > upper).astype(np.intp) - (values < lower)

    residual, unclipped, sides = np.zeros(target.size), centre, np.zeros(centre.size, dtype=np.intp)
    for step in range(MOST_NEWTON_STEPS):
        free, w = sides == 0, np.choose(sides + 1, [lower, centre, upper])
        if free.any():
            w[free] += ridge_solve(design[:, free], target - design @ w, 1.0)
        ahead = target - design @ w
        reached = np.where(free, w, centre + ahead @ design)
        if np.array_equal(sides_of(reached), sides):
            return w, sides
        # The dual is concave, so go as far as it rises. The first step only finds a place to start.
        move, change, (low, high) = ahead - residual, reached - unclipped, (float(step == 0), 1.0)
        rise, bend = move @ (target - residual), move @ move
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            rising = rise - middle * bend > change @ np.clip(unclipped + middle * change, lower, upper)
            low, high = (middle, high) if rising else (low, middle)
        residual, unclipped = residual + high * move, unclipped + high * change
        sides = sides_of(unclipped)
    return None
