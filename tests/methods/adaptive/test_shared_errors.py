"""Errors that batches or series share, and counts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import PoissonRegressor

import sparsekalman as sk
from sparsekalman.methods.adaptive.errors import catalogue
from sparsekalman.methods.adaptive.errors.batches import Batches
from sparsekalman.methods.adaptive.errors.drift import Drift
from sparsekalman.methods.adaptive.errors.factors import Factors
from sparsekalman.methods.adaptive.errors.hyperparameters import Hyperparameters
from sparsekalman.methods.adaptive.errors.offsets import Offsets
from sparsekalman.methods.adaptive.errors.series import Series
from sparsekalman.problem.problem import reduction

DAYS = np.repeat(np.arange(12), 6)
IS_WARNED_OF = pytest.mark.filterwarnings("ignore::sparsekalman.InversionWarning")


def sampled(seed):
    """Twenty plumes that pass six places within a few days, of which two are there."""
    rng, places = np.random.default_rng(seed), np.tile(np.arange(6), 12)
    apart = (DAYS[:, None] - rng.uniform(0, 11, 20)) ** 2 / 8 + (places[:, None] - rng.uniform(0, 5, 20)) ** 2 / 6
    matrix, truth = 3 * np.exp(-apart), np.r_[1, -0.7, np.zeros(18)]
    return matrix, matrix @ truth + rng.normal(0, 0.1, 72) + rng.normal(0, 0.4, 12)[DAYS]


def gauges(seed, demand=8.0, offsets=0.0, curvature=0.0, nights=12, **settings):
    """Thirty junctions and twenty gauges. A leak at the fourth shifts every series by a constant.

    The demand's square acts like a leak at the twenty-first.
    """
    rng, junctions, sensors = np.random.default_rng(seed), np.linspace(0, 1, 30), np.linspace(0, 1, 20)
    effects = 4 * np.exp(-np.abs(sensors[:, None] - junctions) / 0.15)
    pattern = effects.mean(axis=1) / effects.mean()
    noise, swings = rng.normal(size=(nights, 20)), rng.normal(size=(nights, 1))
    noise += demand * swings * pattern + curvature * swings**2 * effects[:, 20] + rng.normal(0, offsets, 20)
    problem = sk.Problem(2 * effects[:, 3] + noise, 1.0, 4.0, bounds=(0, None), dim=30)
    return sk.solve(lambda u: np.tile(effects @ u, (nights, 1)), problem, seed=seed, **settings), demand * pattern


def test_the_parts_whiten_the_covariance_that_they_stand_for():
    rng, data = np.random.default_rng(0), np.ones((6, 4))
    data[2, 1] = np.nan
    batches, loadings = rng.integers(5, size=data.shape), rng.normal(size=(2, 4))
    series = Series(reduction(sk.Problem(data, 1, 1, dim=1, batches=batches))[1].arrangement, (3,))
    kept = np.flatnonzero(~np.isnan(data))[series.order]
    times, sensors = np.divmod(kept, 4)
    factors = Factors(tuple(map(tuple, loadings)), 6)
    of_factors = (times[:, None] == times) * (loadings.T @ loadings)[np.ix_(sensors, sensors)]
    of_batches = 4.0 * (batches.flat[kept][:, None] == batches.flat[kept])
    of_offsets = 9.0 * (sensors[:, None] == sensors)
    for parts, added in [
        ((factors,), of_factors),
        ((Batches(2.0),), of_batches),
        ((factors, Offsets(3.0)), of_factors + of_offsets),
        ((Batches(2.0), Offsets(3.0)), of_batches + of_offsets),
    ]:
        root, log_determinant = catalogue.whiten(series, np.eye(23), Hyperparameters(noise=parts))
        covariance = np.eye(22) + added
        assert_allclose((root @ root.T)[np.ix_(series.order, series.order)], np.linalg.inv(covariance), atol=1e-12)
        assert log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1])
    assert catalogue.whiten(series, np.zeros((0, 23)), Hyperparameters(noise=(Drift(0.5, 0.5),)))[0].shape == (0, 22)


def test_curvature_adds_an_error_that_follows_the_factors_square():
    loadings, squares = np.array([1.0, -2.0, 0.5]), np.array([0.1, 2.0, 0.7, 1.2])
    series = Series(reduction(sk.Problem(np.ones((4, 3)), 1, 1, dim=1))[1].arrangement, ())
    factors = Factors((tuple(loadings),), 4, tuple(np.unique(series.times)), tuple(squares))
    root, log_determinant = catalogue.whiten(series, np.eye(12), Hyperparameters(noise=(factors,)))
    covariance = np.kron(np.eye(4) + np.outer(squares, squares), np.eye(3) + np.outer(loadings, loadings))
    assert_allclose(root @ root.T, np.linalg.inv(covariance), atol=1e-12)
    assert log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_batches_give_the_answer_of_the_true_covariance():
    covariance, ratios = 0.01 * np.eye(72) + 0.16 * (DAYS[:, None] == DAYS), []
    for matrix, data in map(sampled, range(5)):
        learned = sk.solve(matrix.dot, sk.Problem(data, 0.01, 1.0, dim=20, batches=DAYS), seed=0)
        told = sk.solve(matrix.dot, sk.Problem(data, covariance, 1.0, dim=20), seed=0)
        assert all(finding.members.min() < 2 for finding in learned.findings)
        assert 2 < learned.errors.batch_offset < 7
        ratios.append(np.ptp(learned.interval(), axis=0)[:2] / np.ptp(told.interval(), axis=0)[:2])
    assert 1 / 1.3 < np.exp(np.mean(np.log(ratios))) < 1.3


def test_batches_count_without_a_sparse_prior_and_outlast_a_checkpoint(tmp_path):
    matrix, data = sampled(0)
    problem, path = sk.Problem(data, 0.01, 100.0, dim=2, batches=DAYS), tmp_path / "run.npz"
    sk.solve(matrix[:, :2].dot, problem, hyperprior=None, checkpoint=path, seed=0)
    result = sk.Inversion.load(path).result
    precision = np.linalg.inv(0.01 * (np.eye(72) + result.errors.batch_offset**2 * (DAYS[:, None] == DAYS)))
    hessian = matrix[:, :2].T @ precision @ matrix[:, :2] + np.eye(2) / 100
    assert_allclose(result.mean, np.linalg.solve(hessian, matrix[:, :2].T @ precision @ data), atol=2e-3)
    result.report(tmp_path / "report.html")
    assert "each batch shares an error of about" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_batches_are_refused_beside_a_full_covariance():
    with pytest.raises(ValueError, match="batches cannot be learned beside"):
        sk.Problem([1.0, 2.0], [[1, 0.5], [0.5, 1]], 1, dim=1, batches=[0, 0])


@IS_WARNED_OF
@pytest.mark.parametrize(("seed", "offsets"), [(0, 0.0), (1, 0.0), (2, 0.7), (3, 0.7)])
def test_a_leak_is_found_among_series_that_fluctuate_together(seed, offsets):
    result, loadings = gauges(seed, offsets=offsets)
    assert [3 in finding.members for finding in result.findings] == [True]
    [learned] = result.errors.loadings.T
    assert abs(learned @ loadings) > 0.98 * np.linalg.norm(learned) * np.linalg.norm(loadings)
    assert "fluctuate together, as if by 1 factor" in " ".join(result.warnings)


@IS_WARNED_OF
@pytest.mark.parametrize("nights", [12, 40])
@pytest.mark.parametrize("seed", range(3))
def test_a_fluctuation_that_passes_through_a_curve_is_no_leak(seed, nights, tmp_path):
    result, _ = gauges(seed, curvature=0.5, nights=nights, checkpoint=tmp_path / "run.npz")
    assert [3 in finding.members for finding in result.findings] == [True]
    assert_allclose(sk.Inversion.load(tmp_path / "run.npz").result.inclusion, result.inclusion)


@IS_WARNED_OF
@pytest.mark.parametrize("seed", range(3))
def test_a_curved_look_alike_is_run_though_a_factor_hides_most_of_its_effect(seed):
    """At 2 the two parameters have the same effect, which the second one's slope at 0 does not show."""
    rng, angles = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, 20, endpoint=False)
    effect, bend = 3 + np.cos(angles), 0.2 * np.cos(3 * angles)

    def model(u):
        return np.tile((u[0] + u[1]) * effect + u[1] * (u[1] - 2) * bend, (12, 1))

    data = model([0, 2]) + rng.normal(size=(12, 20)) + 8 * rng.normal(size=(12, 1))
    result = sk.solve(model, sk.Problem(data, 1.0, 4.0, bounds=(0, None), dim=2), seed=0)
    assert [sorted(finding.members) for finding in result.findings] == [[0, 1]]


@IS_WARNED_OF
def test_a_steady_model_is_restarted_for_a_wrong_minimum_but_not_for_its_readings_scatter():
    rng, places = np.random.default_rng(0), np.linspace(0, 1, 20)
    noise = rng.normal(size=(12, 20)) + 4 * rng.normal(size=(12, 1))

    def model(u):
        return np.tile(30 * np.sin(u[0] * places), (12, 1))

    near, far = (
        sk.solve(model, sk.Problem(model([truth]) + noise, 1.0, 100.0, [4.0]), hyperprior=None, seed=0)
        for truth in (5, 18)
    )
    assert_allclose([near.mean[0], far.mean[0]], [5, 18], atol=0.1)
    # A restart begins with 48 runs across the prior.
    assert near.evaluations < 48


@pytest.mark.parametrize("seed", range(3))
def test_independent_series_are_given_no_factor(seed):
    assert gauges(seed, demand=0.0)[0].errors.loadings is None


@pytest.mark.parametrize("level", [-2.0, 0.0, 3.0])
def test_counts_give_the_poisson_regression(level):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(300), rng.normal(size=(300, 2))])
    counts = rng.poisson(np.exp(design @ [level, 0.5, -0.3]))
    problem = sk.Problem(counts, 0, 100.0, dim=3, counts=True)
    result = sk.solve(lambda u: np.exp(design @ u), problem, hyperprior=None, seed=0)
    fitted = PoissonRegressor(alpha=0, fit_intercept=False, tol=1e-10).fit(design, counts).coef_
    errors = np.sqrt(np.linalg.inv(design.T * np.exp(design @ fitted) @ design).diagonal())
    assert_allclose((result.mean - fitted) / errors, 0, atol=0.1)
    assert_allclose(np.ptp(result.interval(), axis=0), 3.92 * errors, rtol=0.1)


def test_the_rate_of_low_counts_is_their_mean_and_other_readings_keep_their_noise():
    counts = np.random.default_rng(1).poisson(1.0, 200)
    problem = sk.Problem(np.r_[counts, -4.0], np.r_[np.zeros(200), 0.25], 100.0, [2, 0], counts=np.arange(201) < 200)
    result = sk.solve(lambda u: np.r_[np.full(200, u[0]), u[1]], problem, hyperprior=None, seed=0)
    assert_allclose(result.mean, [counts.mean(), -4], atol=0.02)
    assert_allclose(np.ptp(result.interval(), axis=0), 3.92 * np.sqrt([counts.mean() / 200, 0.25]), rtol=0.03)


def test_a_sparse_source_is_found_in_counts_that_are_mostly_zero():
    matrix = 6 * np.exp(-((np.arange(120.0)[:, None] - np.arange(5, 120, 10)) ** 2) / 30)
    counts = np.random.default_rng(0).poisson(0.1 + matrix[:, 4])
    problem = sk.Problem(counts, 0, 1.0, dim=12, bounds=(0, None), counts=True)
    result = sk.solve(lambda u: 0.1 + matrix @ u, problem, seed=0)
    assert [finding.members.tolist() for finding in result.findings] == [[4]]
    assert result.interval()[0][4] < 1 < result.interval()[1][4]


def test_an_ensemble_method_warns_of_low_counts_and_a_negative_one_is_refused():
    problem = sk.Problem([0, 1, 2, 0, 1], 0, 1.0, 1.0, dim=1, counts=True)
    with pytest.warns(sk.InversionWarning, match="weights each count by its reading"):
        sk.solve(lambda u: np.full(5, u[0]), problem, method=sk.IEKFSL(20, 3), hyperprior=None, seed=0)
    with pytest.raises(ValueError, match=r"data\[1\] is -1.0, but must be at least 0"):
        sk.Problem([1, -1], 0, 1.0, dim=1, counts=True)
