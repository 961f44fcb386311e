"""LASSO with no intercept, its weight chosen by cross-validation."""

from sparsekalman.arrays import Array


def lasso(matrix: Array, data: Array, folds: int = 10) -> Array:
    # Imported here since it takes a second to load.
    from sklearn.linear_model import LassoCV

    return LassoCV(cv=folds, fit_intercept=False, max_iter=100_000).fit(matrix, data).coef_
