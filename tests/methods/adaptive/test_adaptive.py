import numpy as np
import pytest
from cases import (
    CLOSE,
    DATA,
    MATRIX,
    NOISE,
    TRUTH,
    Counted,
    assert_consistent,
    base_problem,
    correlated,
    linear,
    posterior,
)
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import least_squares, lsq_linear
from sklearn.linear_model import Lasso

import sparsekalman as sk


@pytest.mark.parametrize("observations", [5, 40])
def test_with_no_hyperprior_a_linear_model_gives_the_exact_posterior(observations):
    matrix, data = MATRIX[:observations], DATA[:observations]
    noise, prior = 1e-3 * correlated(observations, 0.3), correlated(12, 0.6)
    mean, covariance, _ = posterior(matrix, data, noise, prior, 0.1)
    result = sk.solve(lambda u: matrix @ u, sk.Problem(data, noise, prior, 0.1), hyperprior=None, seed=0)
    assert_allclose(result.mean, mean, atol=1e-6)
    assert_allclose(result.interval(0.9), stats.norm.interval(0.9, mean, np.sqrt(covariance.diagonal())), atol=1e-5)
    assert_allclose(result.ensemble.std(axis=0), np.sqrt(covariance.diagonal()), rtol=0.12)


X = np.linspace(50, 125, 16)
CURVES = {
    "narrow valley": (
        lambda b: b[0] * np.exp(b[1] / (X + b[2])),
        [0.0056, 6181, 345],
        [0.02, 4000, 250],
        2.0,
    ),
    "saturating": (lambda b: b[0] * (1 - np.exp(-b[1] * X)), [240, 5e-3], [500, 1e-4], 0.1),
    "peak": (lambda b: b[0] * np.exp(-(((X - b[1]) / b[2]) ** 2)), [2, 90, 8], [1, 100, 15], 1e-9),
}


@pytest.mark.parametrize("name", CURVES)
def test_with_no_hyperprior_the_mean_is_the_mode(name):
    curve, truth, start, noise = CURVES[name]
    data = curve(truth) + noise * np.random.default_rng(0).standard_normal(16)
    deviations = 100 * np.array(start)
    reference = least_squares(
        lambda b: np.r_[(curve(b) - data) / noise, (b - start) / deviations],
        truth,
        "3-point",
        x_scale=truth,
        xtol=1e-15,
        ftol=1e-15,
    )
    errors = np.sqrt(np.diag(np.linalg.inv(reference.jac.T @ reference.jac)))
    with np.errstate(all="ignore"):
        result = sk.solve(curve, sk.Problem(data, noise**2, deviations**2, start), hyperprior=None, seed=0)
    assert np.all(np.abs(result.mean - reference.x) < 0.05 * errors)


def test_a_given_scale_minimises_the_papers_objective():
    scale = 1e-6
    expected = Lasso(np.sqrt(2 / scale) * 1e-4 / 40, fit_intercept=False, tol=1e-12).fit(MATRIX, DATA).coef_
    result = sk.solve(linear, base_problem(), hyperprior=sk.Lp(1, scale), seed=0)
    assert 2 <= np.count_nonzero(expected) < 12
    assert_allclose(result.mean, expected, atol=1e-5)
    assert result.active.tolist() == np.flatnonzero(expected).tolist()


@pytest.mark.parametrize("prior_cov", [1e-4, 1.0, 1e8])
def test_the_estimate_is_least_squares_on_the_support_whatever_the_priors_size(prior_cov):
    result = sk.solve(linear, base_problem(prior_cov=prior_cov), seed=0)
    assert np.flatnonzero(result.mean).tolist() == [2, 7]
    assert_allclose(result.mean[[2, 7]], np.linalg.lstsq(MATRIX[:, [2, 7]], DATA)[0], atol=1e-4)
    assert result.evaluations < 50


@pytest.mark.parametrize("bend", [lambda y: y, lambda y: np.exp(y / 4)], ids=["linear", "nonlinear"])
def test_intervals_cover_at_their_level(bend):
    rng = np.random.default_rng(0)
    inside, widths = [], []
    for seed in range(60):
        matrix, truth = rng.standard_normal((30, 50)), np.zeros(50)
        truth[:3] = rng.choice([-1, 1], 3) * rng.uniform(0.5, 1.5, 3)
        problem = sk.Problem(bend(matrix @ truth) + 0.02 * rng.standard_normal(30), 4e-4, 1.0, dim=50)
        result = sk.solve(lambda u, matrix=matrix: bend(u @ matrix.T), problem, vectorized=True, seed=seed)
        assert_consistent(result)
        lower, upper = result.interval()
        inside.append((lower <= truth) & (truth <= upper))
        widths.append(upper - lower)
    assert 0.9 <= np.mean(inside, axis=0)[:3].mean() < 0.995
    assert np.mean(inside, axis=0)[3:].mean() > 0.9
    assert np.median(widths) < 0.1


def test_an_inactive_parameters_interval_is_that_of_least_squares_with_it_freed():
    lower, upper = sk.solve(linear, base_problem(), seed=0).interval()
    for index in np.flatnonzero(TRUTH == 0):
        columns = MATRIX[:, [index, 2, 7]]
        value, error = np.linalg.lstsq(columns, DATA)[0][0], 0.01 * np.sqrt(np.linalg.inv(columns.T @ columns)[0, 0])
        expected = min(value - 1.96 * error, 0), max(value + 1.96 * error, 0)
        assert_allclose([lower[index], upper[index]], expected, atol=0.02 * error)


def test_the_interval_of_a_twin_spans_both_choices():
    twinned = MATRIX.copy()
    twinned[:, 9] = twinned[:, 2]
    lower, upper = sk.solve(lambda u: twinned @ u, base_problem(), seed=0).interval()
    assert np.all((lower[[2, 9]] <= 0) & (upper[[2, 9]] > 1 - CLOSE))


@pytest.mark.parametrize(
    "roughen",
    [np.float32, lambda y: np.round(y, 3), lambda y: y + 1e-3 * np.sin(1e9 * y)],
    ids=["float32", "rounded", "jitter"],
)
def test_the_probes_clear_the_models_own_noise(roughen):
    def smooth(u):
        return np.exp(linear(u) / 3) - 1

    problem = base_problem(data=smooth(TRUTH) + NOISE)
    clean, rough = (sk.solve(model, problem, seed=0) for model in (smooth, lambda u: roughen(smooth(u))))
    assert rough.active.tolist() == [2, 7]
    assert_allclose(rough.mean, clean.mean, atol=2e-3)


@pytest.mark.parametrize("stated", [1e-12, 1e-4, 1e4])
def test_an_estimated_noise_level_gives_the_textbook_t_interval(stated):
    result = sk.solve(linear, base_problem(noise_cov=stated), method=sk.Adaptive(estimate_noise=True), seed=0)
    columns = MATRIX[:, [2, 7]]
    values, squares, *_ = np.linalg.lstsq(columns, DATA)
    errors = np.sqrt(squares / 38 * np.linalg.inv(columns.T @ columns).diagonal())
    assert result.noise_scale**2 * stated == pytest.approx(squares[0] / 38, rel=0.01)
    assert_allclose(np.array(result.interval())[:, [2, 7]], stats.t.interval(0.95, 38, values, errors), atol=5e-5)


def test_the_noise_is_estimated_with_fewer_data_than_parameters_and_with_no_hyperprior():
    wide = np.random.default_rng(1).standard_normal((40, 200))
    method = sk.Adaptive(estimate_noise=True)
    result = sk.solve(
        lambda u: wide @ u, sk.Problem(wide[:, :4].sum(axis=1) + NOISE, 1, 1, dim=200), method=method, seed=0
    )
    assert result.active.tolist() == [0, 1, 2, 3]
    assert result.noise_scale == pytest.approx(NOISE.std(), rel=0.15)
    dense = sk.solve(linear, base_problem(noise_cov=1), method=method, hyperprior=None, seed=0)
    assert dense.noise_scale**2 == pytest.approx(np.linalg.lstsq(MATRIX, DATA)[1][0] / 28, rel=0.01)


@pytest.mark.parametrize("budget", [1, 3, 10, 13, 20, 25, 27, 33])
def test_the_budget_is_never_exceeded_and_is_reported(budget):
    model = Counted(lambda u: np.exp(linear(u)))
    problem = base_problem(data=np.exp(linear(TRUTH)) + NOISE)
    with pytest.warns(sk.InversionWarning) as caught:
        result = sk.solve(model, problem, method=sk.Adaptive(budget=budget), seed=0)
    assert len(model.inputs) == result.evaluations <= budget
    assert result.stop_reason == "budget"
    assert "budget" in str(caught[0].message)
    assert result.ignored.size == 0


def test_a_parameter_that_only_acts_through_another_is_found():
    t = np.linspace(0, 3, 40)
    for model in (
        lambda u: u[0] * np.exp(-u[1] * t),
        lambda u: u[0] * np.tanh(u[1] * t),
        lambda u: u[0] ** 2 + u[1] ** 2 * t,
    ):
        result = sk.solve(model, sk.Problem(model([1.5, 0.8]) + NOISE, 1e-4, 1.0, dim=2), seed=0)
        assert_allclose(np.abs(result.mean), [1.5, 0.8], atol=0.03)


def test_a_truth_that_is_not_sparse_is_still_fitted():
    truth = np.linspace(1, 2, 12)
    result = sk.solve(linear, base_problem(data=linear(truth) + NOISE), seed=0)
    assert_allclose(result.mean, truth, atol=CLOSE)


@pytest.mark.parametrize(("rows", "size", "upper"), [(20, 1, np.inf), (40, 300, np.inf), (40, 30, 0.1), (150, 30, 0.5)])
@pytest.mark.filterwarnings("ignore::sparsekalman.InversionWarning")
def test_the_bounded_mode_of_many_parameters_is_scipys(rows, size, upper):
    rng = np.random.default_rng(0)
    matrix = size * rng.standard_normal((rows, 100))
    data = matrix @ rng.normal(0, 0.3, 100)
    expected = lsq_linear(np.vstack([matrix, np.eye(100)]), np.r_[data, np.zeros(100)], (0, upper), "bvls", tol=1e-14)
    problem = sk.Problem(data, 1.0, 1.0, dim=100, bounds=(0, upper))
    result = sk.solve(lambda u: u @ matrix.T, problem, hyperprior=None, vectorized=True, seed=0)
    assert_allclose(result.mean, expected.x, atol=1e-4)
    assert np.array_equal(result.mean == 0, expected.active_mask < 0)
