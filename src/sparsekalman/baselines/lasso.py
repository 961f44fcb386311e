"""LASSO with no intercept, its weight chosen by cross-validation."""

from sparsekalman.arrays import Array


def lasso(matrix: Array, data: Array, folds: int = 10, lars: bool = False) -> Array:
    """`lars` follows the exact path, where the default takes a grid of weights."""
    # Imported here since it takes a second to load.
    from sklearn.linear_model import LassoCV, LassoLarsCV

    return (LassoLarsCV if lars else LassoCV)(cv=folds, fit_intercept=False, max_iter=100_000).fit(matrix, data).coef_
