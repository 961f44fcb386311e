"""The linear algebra that the methods share. Each solve runs in the smallest space that holds it."""

import numpy as np
from scipy.linalg import blas, lapack, qr, svd

from sparsekalman.arrays import Array

# Beyond this condition number, normal equations keep fewer than six digits and the SVD takes over.
WORST_CONDITION = 1e10


def anomalies(rows: Array) -> Array:
    return rows - rows.mean(axis=0)


def ridge_solve(design: Array, targets: Array | None, ridge: float) -> Array:
    """The least-norm W that minimises |design W − targets|² + ridge |W|². `None` is the identity."""
    tall = design.shape[0] >= design.shape[1]
    root = _inverse_root(design.T @ design if tall else design @ design.T, ridge)
    if root is None:
        left, values, right = thin_svd(design)
        kept = values > np.finfo(float).eps * max(design.shape) * values.max()
        inverse = right[kept].T * (values[kept] / (values[kept] ** 2 + ridge))
        return inverse @ (left[:, kept].T if targets is None else left[:, kept].T @ targets)
    if targets is None:
        return _apply_inverse(root, design.T.copy()) if tall else _apply_inverse(root, design.copy()).T
    if tall:
        return _apply_inverse(root, design.T @ targets)
    return design.T @ _apply_inverse(root, targets.copy())


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    try:
        return svd(matrix, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:
        # The fast driver fails to converge on rare matrices.
        return svd(matrix, full_matrices=False, lapack_driver="gesvd")


def linearize(members: Array, outputs: Array, ridge: float) -> Array:
    """Statistical linearisation: the (d, k) slopes of `outputs` (N, k) on `members` (N, d).

    `ridge` is a share of each parameter's variance.
    """
    spread = anomalies(members)
    norms = np.sqrt(np.einsum("ij,ij->j", spread, spread))
    # What is left of a constant column is rounding, which must not be scaled up.
    varies = norms > 8 * np.finfo(float).eps * np.sqrt(len(members)) * np.abs(members[0])
    scale = 1 / np.where(varies, norms, np.inf)
    spread *= scale
    slopes = ridge_solve(spread, anomalies(outputs), ridge)
    slopes *= scale[:, None]
    return slopes


def kalman_shift(innovations: Array, responses: Array, root: Array | None, ridge: float) -> Array:
    """Each row of `innovations` (N, k) times the transposed Kalman gain, under unit noise.

    The prior covariance is rootᵀ root / ridge, and `responses` are the outputs' changes along the
    rows of `root`. `None` is the identity.
    """
    if responses.shape[1] <= responses.shape[0]:
        return innovations @ ridge_solve(responses, root, ridge)
    weights = ridge_solve(responses.T, innovations.T, ridge).T
    return weights if root is None else weights @ root


def reduce_outputs(dim: int, outputs: Array, targets: Array) -> tuple[Array, Array]:
    """Project both on the outputs' span if N is the smallest size, so that no d × k matrix is formed."""
    if len(outputs) >= min(dim, outputs.shape[1]):
        return outputs, targets
    basis, _ = qr(anomalies(outputs).T, mode="economic", overwrite_a=True, check_finite=False)
    return outputs @ basis, targets @ basis


def _inverse_root(gram: Array, ridge: float) -> Array | None:
    """L⁻¹ for L Lᵀ = gram + ridge I, or `None` if that is ill-conditioned. It overwrites `gram`."""
    gram.flat[:: len(gram) + 1] += ridge
    diagonal = gram.diagonal().copy()
    factor, failed = lapack.dpotrf(gram.T, lower=True, overwrite_a=True, clean=True)
    if failed:
        return None
    root, _ = lapack.dtrtri(factor, lower=True, overwrite_c=True)
    if diagonal.sum() < WORST_CONDITION * ridge:
        return root
    # The trace of the equilibrated inverse gives the condition number to within a factor of the size.
    with np.errstate(over="ignore", invalid="ignore"):
        condition = np.einsum("ij,ij->j", root, root) @ diagonal
    return root if condition < WORST_CONDITION else None


def _apply_inverse(root: Array, columns: Array) -> Array:
    """rootᵀ root columns, overwriting `columns`. Two triangular products beat two triangular solves."""
    rows = columns.reshape(len(root), -1).T
    rows = blas.dtrmm(1.0, root, rows, side=1, lower=True, trans_a=True, overwrite_b=True)
    return blas.dtrmm(1.0, root, rows, side=1, lower=True, overwrite_b=True).T.reshape(columns.shape)
