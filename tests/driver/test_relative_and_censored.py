"""Noise that is a share of the prediction, and detection limits."""

import numpy as np
import pytest
from cases import CLOSE, DATA, MATRIX, TRUTH, Counted, assert_identical, base_problem, linear, run
from numpy.testing import assert_allclose
from scipy import optimize

import sparsekalman as sk
from sparsekalman.driver import weighting

ADAPTIVE = sk.Adaptive()
TIMES = np.linspace(0, 8, 60)
DECAY = 5 * np.exp(-0.5 * TIMES) * np.random.default_rng(0).normal(1, 0.2, 60)


def decay(u):
    return u[0] * np.exp(-u[1] * TIMES)


def decay_problem(**changes):
    return sk.Problem(
        **{"data": DECAY, "noise_cov": 0, "prior_cov": 100.0, "prior_mean": [2, 1], "relative_sd": 0.2, **changes}
    )


@pytest.mark.filterwarnings("ignore::sparsekalman.InversionWarning")
@pytest.mark.parametrize("flows", [[10], [10, 6, 8]], ids=["one meter", "three"])
def test_a_steady_flow_with_its_share_of_noise_is_no_change(flows):
    false = 0
    for seed in range(20):
        data = np.multiply(flows, np.random.default_rng(seed).normal(1, 0.2, (200, len(flows))))
        problem = sk.Problem(data, 0, 25.0, flows, relative_sd=0.2)
        false += bool(sk.solve(lambda u: np.tile(u, (200, 1)), problem, seed=seed).findings)
    assert false <= 2


def test_the_estimate_solves_the_quasi_likelihoods_equations():
    def slopes(u):
        return np.array([np.full(60, 1 / u[0]), -TIMES])

    result = run(sk.Adaptive(errors="stated"), decay, decay_problem(), hyperprior=None)
    exact = optimize.root(lambda u: slopes(u) @ (DECAY / decay(u) - 1), [5, 0.5]).x
    deviations = 0.2 * np.sqrt(np.linalg.inv(slopes(exact) @ slopes(exact).T).diagonal())
    assert np.all(np.abs(result.mean - exact) < 0.05 * deviations)
    assert_allclose(np.ptp(result.interval(), axis=0), 2 * 1.96 * deviations, rtol=0.05)
    assert_allclose(result.prediction, decay(result.mean))
    assert result.problem.relative_sd == 0.2


@pytest.mark.parametrize("absolute", [0.01, 0], ids=["a recession to zero", "a source that the prior lacks"])
def test_predictions_and_readings_of_zero_are_no_trouble(absolute):
    pulses = np.maximum(1 - np.abs(TIMES - np.arange(1, 7)[:, None]), 0) ** 2
    rng, clean = np.random.default_rng(0), 3 * pulses[2]
    data = np.round(clean * rng.normal(1, 0.05, 60) + rng.normal(0, absolute, 60), 3)
    result = run(ADAPTIVE, lambda u: u @ pulses, sk.Problem(data, absolute**2, 25.0, dim=6, relative_sd=0.05))
    assert result.active.tolist() == [2]
    assert result.interval()[0][2] < 3 < result.interval()[1][2] < 3.3


@pytest.mark.filterwarnings("ignore::sparsekalman.InversionWarning")
def test_an_ensemble_method_takes_the_share_of_the_reading():
    shared = run(sk.IEKF(20, 3), problem=base_problem(relative_sd=0.1))
    assert_allclose(shared.mean, run(sk.IEKF(20, 3), problem=base_problem(noise_cov=1e-4 + (0.1 * DATA) ** 2)).mean)


@pytest.mark.parametrize("period", [9, 21, 33])
def test_renewed_weights_survive_an_interruption_and_a_reuse(period, tmp_path):
    options = {"hyperprior": None, "checkpoint": tmp_path / "run.npz"}
    with pytest.raises(KeyboardInterrupt):
        run(ADAPTIVE, Counted(decay, period, KeyboardInterrupt()), decay_problem(), **options)
    result = run(ADAPTIVE, decay, decay_problem(), **options)
    assert_identical(result, run(ADAPTIVE, decay, decay_problem(), hyperprior=None))
    ahead = decay_problem(data=np.r_[DECAY, np.nan])
    again = run(ADAPTIVE, lambda u: np.r_[decay(u), 1], ahead, hyperprior=None, reuse=options["checkpoint"])
    assert again.evaluations <= 5
    assert_allclose(again.interval(), result.interval())


@pytest.mark.filterwarnings("ignore:the fit")
def test_weights_that_do_not_settle_are_warned_of(monkeypatch):
    monkeypatch.setattr(weighting, "MOST_RENEWALS", 0)
    with pytest.warns(sk.InversionWarning, match="had not settled"):
        run(sk.Adaptive(errors="stated"), decay, decay_problem(), hyperprior=None)


@pytest.mark.filterwarnings("ignore:the fit is far worse")
def test_any_prediction_below_a_limit_fits_under_every_method(method):
    below = DATA < -0.5
    result = run(method, problem=base_problem(data=np.where(below, -0.5, DATA), censored=below))
    assert_allclose(result.mean, TRUTH, atol=10 * CLOSE)
    assert_allclose(result.prediction, linear(result.mean), atol=1e-9)


def test_a_limit_that_is_exceeded_pulls_as_a_reading_does():
    data, limits = DATA + np.resize([-0.03, 0.5, 0, 0], 40), np.arange(40) % 4 < 2
    result = run(
        sk.Adaptive(errors="stated"), problem=base_problem(data=data, censored=limits, noise_cov=9e-4), hyperprior=None
    )
    exact = optimize.least_squares(
        lambda u: np.r_[np.maximum(MATRIX @ u - data, np.where(limits, 0, -np.inf)) / 0.03, u], TRUTH
    )
    assert_allclose(result.mean, exact.x, atol=1e-3)


@pytest.mark.parametrize("digits", [15, 4])
def test_limits_alone_give_no_source_and_no_interval_that_ends_below_them(digits):
    def model(u):
        return np.round(np.r_[np.full(30, u[0]), u[1] * np.linspace(1, 2, 20)], digits)

    data = np.r_[np.full(30, 0.05), model([0, 1])[30:] + np.random.default_rng(0).normal(0, 0.01, 20)]
    result = run(ADAPTIVE, model, sk.Problem(data, 1e-4, 1.0, dim=2, bounds=(0, None), censored=np.arange(50) < 30))
    assert (result.active.tolist(), result.prediction[0]) == ([1], 0)
    assert result.interval()[1][0] > 0.05


@pytest.mark.filterwarnings("ignore:the fit cannot explain")
def test_a_noise_that_is_estimated_beside_many_limits_is_warned_of():
    problem = base_problem(data=np.maximum(DATA, 0), censored=DATA < 0)
    with pytest.warns(sk.InversionWarning, match="below their detection limit"):
        run(sk.Adaptive(estimate_noise=True), problem=problem)


def test_a_run_that_fails_is_no_prediction_below_a_limit():
    limits = np.arange(40) < 5
    result = run(ADAPTIVE, Counted(period=7), base_problem(data=DATA + limits * 9, censored=limits))
    assert_allclose(result.mean, TRUTH, atol=2 * CLOSE)


def test_a_reading_that_becomes_a_limit_and_back_reuses_the_runs(tmp_path):
    below, paths = DATA < -0.5, [tmp_path / "1.npz", tmp_path / "2.npz"]
    problems = base_problem(), base_problem(data=np.where(below, -0.5, DATA), censored=below)
    fresh = [run(ADAPTIVE, problem=problem, checkpoint=path) for problem, path in zip(problems, paths, strict=True)]
    for problem, path, expected in zip(problems, paths[::-1], fresh, strict=True):
        result = run(ADAPTIVE, problem=problem, reuse=path)
        assert result.evaluations < expected.evaluations
        assert_allclose(np.array(result.interval())[:, [2, 7]], np.array(expected.interval())[:, [2, 7]], atol=5e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"relative_sd": -0.1}, "relative_sd is -0.1"),
        ({"relative_sd": [0.1, 0.2]}, "relative_sd has shape"),
        ({"relative_sd": np.r_[0, np.ones(39)], "noise_cov": 0}, r"noise_cov\[0\] is 0"),
        ({"relative_sd": 0.1, "noise_cov": -1e-9}, "noise_cov is -1e-09"),
        ({"censored": [3, 5]}, "censored must be a mask"),
    ],
)
def test_bad_shares_and_limits_are_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        base_problem(**changes)
