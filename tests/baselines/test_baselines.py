import numpy as np
import pytest
from cases import DATA, MATRIX, TRUTH, linear
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import Lasso

import sparsekalman as sk
from sparsekalman.baselines.ias import ias
from sparsekalman.baselines.lasso import lasso
from sparsekalman.baselines.lee import lp_eki
from sparsekalman.baselines.oracle import oracle
from sparsekalman.baselines.vias import vias


def test_ias_converges_to_the_lasso():
    matrix, data = MATRIX[:9], DATA[:9]
    expected = Lasso(np.sqrt(2) * 0.05 / 9, fit_intercept=False, tol=1e-13, max_iter=100_000).fit(matrix, data).coef_
    assert 2 <= np.count_nonzero(expected) < 12
    assert_allclose(ias(matrix, data, 0.05)[-1], expected, atol=1e-6)


def test_vias_ends_where_each_factor_is_best_given_the_other():
    b, s = 0.1, -0.495
    mean, deviations = vias(MATRIX, DATA, 1e-2, b, s, None)
    thetas = [stats.geninvgauss(s, np.sqrt(a * b), scale=np.sqrt(a / b)) for a in mean**2 + deviations**2]
    # The reciprocal of a generalized inverse Gaussian is another one.
    precisions = [stats.geninvgauss(-s, theta.args[1], scale=1 / theta.kwds["scale"]).mean() for theta in thetas]
    covariance = np.linalg.inv(MATRIX.T @ MATRIX / 1e-2 + np.diag(precisions))
    assert_allclose(mean, covariance @ MATRIX.T @ DATA / 1e-2, atol=1e-6)
    assert_allclose(deviations, np.sqrt(covariance.diagonal()), rtol=1e-3)


@pytest.mark.parametrize(("p", "weight"), [(1, 2**0.5), (0.5, (4 / 3) / (2 / 3) ** 0.25)])
def test_lees_method_minimises_the_papers_objective(p, weight):
    rng = np.random.default_rng(0)
    result = lp_eki(lambda u: u, [2.0], 0.5, rng.normal(1.2, 0.1, (500, 1)), sk.Lp(p, 1.0), 1500, 1.0, rng, 1.0)
    grid = np.linspace(0, 3, 3001)
    assert result.mean[0] == pytest.approx(grid[np.argmin((grid - 2) ** 2 + weight * grid**p)], abs=0.02)


def test_lasso_recovers_the_base_case():
    assert_allclose(lasso(MATRIX, DATA), TRUTH, atol=0.01)


def test_the_oracle_is_least_squares_on_the_support():
    mean, deviations = oracle(linear, DATA, 1e-4, TRUTH)
    columns = MATRIX[:, [2, 7]]
    assert_allclose(mean[[2, 7]], np.linalg.lstsq(columns, DATA)[0])
    assert_allclose(deviations[[2, 7]] ** 2, 1e-4 * np.linalg.inv(columns.T @ columns).diagonal(), rtol=1e-5)
