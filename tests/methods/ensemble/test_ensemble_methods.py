"""The paper's methods against closed forms, the printed formulas, and the paper's remarks."""

import numpy as np
import pytest
from cases import CLOSE, DATA, MATRIX, TRUTH, base_problem, correlated, linear, posterior
from numpy.testing import assert_allclose

import sparsekalman as sk
from sparsekalman.methods import linalg

pytestmark = pytest.mark.filterwarnings("ignore:the fit is far worse")

G = np.array([[1.0, 0.5, 0.0], [0.2, -1.0, 0.7]])
NOISE, PRIOR = np.array([[0.3, 0.1], [0.1, 0.2]]), 1.5 * correlated(3, 0.4)
SMALL = sk.Problem([1.0, -0.5], NOISE, PRIOR, [0.3, 0.0, -0.2])
MEAN, COVARIANCE, GAIN = posterior(G, SMALL.data, NOISE, PRIOR, SMALL.prior_mean)


def vanilla(method, forward=lambda u: u @ G.T, problem=SMALL, **options):
    return sk.solve(forward, problem, method=method, hyperprior=None, vectorized=True, seed=0, **options)


@pytest.mark.parametrize("alpha", [0.25, 0.5, 1.0])
def test_iekf_sl_settles_at_an_inflated_posterior(alpha):
    result = vanilla(sk.IEKFSL(40_000, 30, alpha))
    assert_allclose(result.mean, MEAN, atol=0.025)
    assert_allclose(np.cov(result.ensemble.T), 2 * COVARIANCE / (2 - alpha), rtol=0.03, atol=0.01)


@pytest.mark.parametrize("alpha", [0.25, 0.5, 1.0])
def test_iekf_settles_at_its_closed_form(alpha):
    rest = np.eye(3) - GAIN @ G
    result = vanilla(sk.IEKF(40_000, 30, alpha))
    assert_allclose(result.mean, MEAN, atol=0.025)
    expected = rest @ PRIOR @ rest.T + GAIN @ NOISE @ GAIN.T / (2 - alpha)
    assert_allclose(np.cov(result.ensemble.T), expected, rtol=0.03, atol=0.01)


def test_one_full_iekf_step_gives_the_posterior_mean():
    assert_allclose(vanilla(sk.IEKF(200_000, 1, 1.0)).mean, MEAN, atol=0.01)


@pytest.mark.parametrize(("kind", "stays"), [(sk.IEKF, True), (sk.EKI, True), (sk.IEKFSL, False)])
def test_iekf_stays_in_its_initial_span(kind, stays):
    initial = np.random.default_rng(1).standard_normal((5, 12))
    ensemble = vanilla(kind(steps=10), lambda u: np.tanh(linear(u)), base_problem(), initial_ensemble=initial).ensemble
    outside = ensemble - ensemble @ np.linalg.pinv(initial) @ initial
    assert (np.abs(outside).max() < 1e-8) == stays


@pytest.mark.parametrize("kind", [sk.EKI, sk.TEKI])
@pytest.mark.parametrize("steps", [2, 200])
def test_eki_and_teki_collapse_as_if_the_data_were_seen_again_and_again(kind, steps):
    time = 0.5 * steps
    prior = PRIOR / (1 + time) if kind is sk.TEKI else PRIOR
    mean, covariance, _ = posterior(G, SMALL.data, NOISE / time, prior, SMALL.prior_mean)
    result = vanilla(kind(10_000, steps, 0.5))
    assert_allclose(result.mean, mean, atol=0.05)
    assert_allclose(np.var(result.ensemble @ G.T, axis=0), np.diag(G @ covariance @ G.T), rtol=0.06)


@pytest.mark.parametrize("kind", [sk.IEKF, sk.IEKFSL, sk.EKI, sk.TEKI])
@pytest.mark.parametrize(("d", "k", "n"), [(4, 9, 30), (9, 4, 30), (4, 40, 12), (20, 30, 8), (20, 3, 8)])
def test_a_step_is_the_printed_formula_in_whichever_space_is_smallest(kind, d, k, n):
    setup, alpha, noise, prior = np.random.default_rng(1), 0.4, 0.3, 0.7
    matrix, y = setup.standard_normal((k, d)), setup.standard_normal(k)

    def forward(u):
        return np.sin(u @ matrix.T / 4)

    rng = np.random.default_rng(0)
    u = first = np.sqrt(prior) * rng.standard_normal((n, d))
    for _ in range(1 if kind is sk.IEKFSL and n <= d else 3):
        g, gamma = forward(u), noise * np.eye(k)
        share = np.sqrt((2 if kind is sk.IEKFSL else 1) / alpha)
        innovations = y + share * np.sqrt(noise) * rng.standard_normal((n, k)) - g
        means = share * np.sqrt(prior) * rng.standard_normal((n, d)) if kind in (sk.IEKFSL, sk.TEKI) else first
        if kind is sk.TEKI:
            g, innovations = np.hstack([g, u]), np.hstack([innovations, means - u])
            gamma = np.diag(np.r_[[noise] * k, [prior] * d])
        joint = np.cov(u.T, g.T, bias=True)
        if kind in (sk.EKI, sk.TEKI):
            u = u + innovations @ np.linalg.inv(joint[d:, d:] + gamma / alpha) @ joint[d:, :d]
            continue
        # The pseudoinverse is taken of the correlations, which matters only outside the ensemble's span.
        scale = np.outer(u.std(axis=0), u.std(axis=0))
        jacobian = joint[d:, :d] @ (np.linalg.pinv(joint[:d, :d] / scale, rcond=1e-10) / scale)
        p = prior * np.eye(d) if kind is sk.IEKFSL else np.cov(first.T, bias=True)
        gain = p @ jacobian.T @ np.linalg.inv(jacobian @ p @ jacobian.T + gamma)
        u = u + alpha * (innovations @ gain.T + (means - u) @ (np.eye(d) - gain @ jacobian).T)

    method = kind(n, 1 if kind is sk.IEKFSL and n <= d else 3, alpha, guards=False)
    assert_allclose(vanilla(method, forward, sk.Problem(y, noise, prior, dim=d)).ensemble, u, atol=1e-8)


def test_the_history_holds_the_papers_objectives():
    result = sk.solve(
        linear, base_problem(), method=sk.IEKF(40, 10), hyperprior=sk.Lp(1, 2.0), outer_iterations=2, seed=0
    )
    before, last = result.history[1].mean, result.history[2]
    misfit = np.sum((DATA - MATRIX @ last.mean) ** 2) / 2e-4
    theta = np.abs(before)
    assert len(result.history) == 3
    assert last.objective == pytest.approx(misfit + np.sum(last.mean**2 / theta + theta) / 2)
    assert last.reduced_objective == pytest.approx(misfit + np.abs(last.mean).sum())


def test_the_discrepancy_principle_stops_at_the_noise_level():
    problem = base_problem(noise_cov=2e-4)
    result = vanilla(sk.IEKF(60, 50, discrepancy=True), linear, problem)
    steps = result.evaluations // 60 - 1
    assert result.stop_reason == "discrepancy"
    assert result.history[0].misfit <= 40 / 2 < vanilla(sk.IEKF(60, steps - 1), linear, problem).history[0].misfit


def test_the_outer_loop_stops_at_the_first_small_relative_change():
    result = sk.solve(linear, base_problem(), method=sk.IEKF(60, 8), outer_iterations=50, tol=2e-3, seed=0)
    means = np.array([entry.mean for entry in result.history])
    changes = np.abs(np.diff(means, axis=0)).max(axis=1) / np.abs(means[:-1]).max(axis=1)
    assert result.stop_reason == "tol"
    assert changes[-1] <= 2e-3 < changes[:-1].min()


def test_an_automatic_step_size_is_quick_at_first_and_ends_near_the_posterior():
    quick, fixed = (vanilla(sk.IEKFSL(60, 4, size), linear, base_problem()) for size in ("auto", 0.5))
    assert np.abs(quick.mean - TRUTH).max() < CLOSE < np.abs(fixed.mean - TRUTH).max()
    ensemble = vanilla(sk.IEKFSL(20_000, 40, "auto")).ensemble
    assert_allclose(ensemble.var(axis=0), COVARIANCE.diagonal() * 2 / 1.9, rtol=0.04)


@pytest.mark.parametrize(("size", "acts"), [(13, True), (14, False)])
def test_the_ridge_acts_only_when_the_regression_interpolates(size, acts):
    assert ("ridge" in vanilla(sk.IEKFSL(size, 5), linear, base_problem()).guards) == acts


def test_a_step_that_blows_up_is_taken_back():
    result = vanilla(sk.IEKF(50, 40), lambda u: np.exp(3 * u), sk.Problem([100.0], 1.0, 0.04, dim=1))
    assert result.guards["undo"] >= 1
    assert result.mean[0] == pytest.approx(np.log(100) / 3, abs=0.01)


def test_theta_may_span_dozens_of_orders_of_magnitude():
    result = sk.solve(
        linear,
        base_problem(),
        method=sk.IEKFSL(60, 12),
        hyperprior=sk.Lp(0.02),
        outer_iterations=150,
        vectorized=True,
        seed=0,
    )
    assert_allclose(result.mean, TRUTH, atol=CLOSE)
    assert np.abs(result.mean).min() < 1e-30


@pytest.mark.parametrize(("condition", "trusted"), [(3e8, True), (3.5e11, False)])
def test_normal_equations_are_used_only_below_their_worst_condition(condition, trusted):
    # Equal correlations: one eigenvalue is about 200, and the others are 1 − ρ.
    correlation = np.where(np.eye(200), 1, 1 - 200 / condition)
    assert np.linalg.cond(correlation) == pytest.approx(condition, rel=0.01)
    assert (linalg._cholesky(np.linalg.cholesky(correlation), 0.0) is not None) == trusted
