"""LASSO, with its weight chosen by cross-validation."""

from sparsekalman.arrays import Array


def lasso(matrix: Array, data: Array, folds: int = 10, intercept: bool = False) -> tuple[Array, float]:
    """The coefficients and the intercept."""
    # Imported here since it takes a second to load.
    from sklearn.linear_model import LassoCV

    fitted = LassoCV(cv=folds, fit_intercept=intercept, max_iter=100_000).fit(matrix, data)
    return fitted.coef_, float(fitted.intercept_)
