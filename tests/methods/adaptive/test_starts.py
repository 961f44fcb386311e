"""Reaching the best minimum, and knowing when to stop."""

import re
from dataclasses import replace

import numpy as np
import pytest
from cases import Counted, assert_identical, base_problem, correlated, linear, posterior
from numpy.testing import assert_allclose
from scipy import optimize, special

import sparsekalman as sk
from sparsekalman.models import robustness, trials
from sparsekalman.models.lotka_volterra import MEDIANS


def two_wells(u):
    return (u[0] ** 2 - 1) * np.array([1, 2, 3])


WELLS = sk.Problem(np.zeros(3), 0.05**2, 1.0, [0.1])


@pytest.mark.parametrize("hyperprior", [None, sk.Lp(0.5)])
def test_minima_that_both_fit_are_both_alternatives(hyperprior):
    result = sk.solve(two_wells, WELLS, method=sk.Adaptive(starts=6), hyperprior=hyperprior, draws=50, seed=0)
    assert_allclose([one.mean[0] for one in result.alternatives], [1, -1], atol=0.01)
    # The two wells are equally wide, so the prior's density decides.
    assert result.alternatives[0].probability == pytest.approx(special.expit((1.1**2 - 0.9**2) / 2), abs=0.02)
    assert_allclose(result.interval(), [[-1.01], [1.01]], atol=0.01)
    assert 10 < np.sum(result.ensemble[:50] < 0) < 40
    assert " of 6 starts reached the best" in result.summary()


def test_starts_run_side_by_side_from_the_users_rows_and_replay(tmp_path):
    options = {"method": sk.Adaptive(starts=2), "hyperprior": None, "initial_ensemble": [[2], [3], [-2]], "seed": 0}
    inversion, batches = sk.Inversion(WELLS, **options), []
    while not inversion.done:
        batches.append(inversion.ask())
        inversion.tell([two_wells(point) for point in batches[-1]])
        inversion.save(tmp_path / "run.npz")
        inversion = sk.Inversion.load(tmp_path / "run.npz")
    assert {2, 3, -2} <= set(batches[0].ravel().round(9))
    assert "2 of 3 starts" in inversion.result.summary()
    assert_identical(inversion.result, sk.solve(two_wells, WELLS, **options))


@pytest.mark.filterwarnings("ignore::sparsekalman.InversionWarning")
@pytest.mark.parametrize("budget", [3, 40, 70])
def test_starts_share_the_budget_and_may_fail(budget):
    model = Counted(lambda u: two_wells(u) if u[0] > -0.5 else None)
    result = sk.solve(model, WELLS, method=sk.Adaptive(starts=4, budget=budget), hyperprior=None, seed=0)
    assert result.evaluations == len(model.inputs) <= budget


def test_starts_that_head_for_one_minimum_end_early():
    one, six = (sk.solve(linear, base_problem(), method=sk.Adaptive(starts=n), seed=0) for n in (1, 6))
    assert "6 of 6 starts" in six.summary()
    assert six.evaluations < 6 * 27 + one.evaluations
    assert_allclose(six.mean, one.mean, atol=1e-4)


def test_a_growing_window_leads_out_of_a_wrong_period():
    trapped, freed = 0, 0
    for seed in range(20):
        case = robustness.predators(np.random.default_rng(seed))

        def residuals(z, case=case):
            return np.r_[(case.forward(MEDIANS * np.exp(0.4 * z)) - case.data).ravel() / case.noise, z]

        # SciPy's local fit from the prior mean shows which problems have a trap.
        if optimize.least_squares(residuals, np.zeros(6)).cost > 200:
            result = trials.solve(case, seed)
            trapped, freed = (
                trapped + 1,
                freed + (case.sign(result) and not re.search("of [3-9] starts", result.summary())),
            )
    assert trapped >= 2
    assert freed >= trapped - 1


def test_data_with_no_order_have_a_way_out_too():
    rng = np.random.default_rng(0)
    case = robustness.frequency(rng)
    result = trials.solve(replace(case, problem={"series": np.arange(21)}), rng)
    assert result.mean[0] == pytest.approx(1, abs=0.01)


@pytest.mark.filterwarnings("ignore::sparsekalman.InversionWarning")
def test_a_search_that_creeps_along_a_valley_is_ended():
    def valley(u):
        return np.array([3e3 * (u[1] - np.sin(3 * u[0])), 0.03 * (u[0] - 30), 0])

    result = sk.solve(valley, sk.Problem(np.zeros(3), 1, 1e4, dim=2), hyperprior=None, seed=0)
    # The whole valley is worth under 1 in χ², and following it takes thousands of runs.
    assert result.evaluations < 700
    assert result.history[-1].misfit < 0.5


def test_a_slope_that_vanishes_nearby_gives_no_narrow_interval():
    times = np.linspace(0, 1, 30)

    def model(u):
        # As a solver's tolerance does, this moves the outputs steeply, but never far.
        return u[0] + 0.004 * np.tanh(300 * u[1]) * (times - 0.5)

    with pytest.warns(sk.InversionWarning, match=r"far from linear across the interval of u\[1\]"):
        result = sk.solve(model, sk.Problem(np.ones(30), 0.01**2, 1.0, dim=2), hyperprior=None, seed=0)
    assert np.diff(result.interval(), axis=0)[0, 1] > 2


@pytest.mark.filterwarnings("ignore:the model is far from linear")
def test_an_interval_whose_end_fits_far_worse_is_shortened():
    result = sk.solve(lambda u: np.expm1(8 * u), sk.Problem([0], 2.0**2, 1.0, dim=1), hyperprior=None, seed=0)
    end = optimize.brentq(lambda u: np.expm1(8 * u) ** 2 / 4 + u**2 - 4, 0, 1)
    assert 0.95 * end < result.interval()[1][0] < 1.5 * end


def test_a_large_field_takes_few_sweeps():
    rng, prior = np.random.default_rng(0), 0.5 * correlated(300, 0.97)
    averages = special.softmax(-((np.arange(300) - rng.uniform(0, 300, (20, 1))) ** 2) / 50, axis=1)
    root = np.linalg.cholesky(prior)

    def model(u):
        return np.log(np.exp(u) @ averages.T)

    data = model(root @ rng.standard_normal(300)) + rng.normal(0, 0.05, 20)
    result = sk.solve(model, sk.Problem(data, 0.05**2, prior), hyperprior=None, vectorized=True, seed=0)
    best = optimize.least_squares(lambda z: np.r_[(model(root @ z) - data) / 0.05, z], np.zeros(300))
    assert result.evaluations <= 3 * 300 + 200
    assert result.history[-1].objective < best.cost + 0.5
    slopes = averages * np.exp(result.mean) / (averages @ np.exp(result.mean))[:, None]
    deviations = np.sqrt(posterior(slopes, data, 0.05**2 * np.eye(20), prior)[1].diagonal())
    assert_allclose(np.diff(result.interval(), axis=0)[0], 3.92 * deviations, rtol=0.1)


def test_what_is_not_sparse_is_estimated_and_no_discovery():
    dense = sk.solve(linear, base_problem(), hyperprior=None, seed=0)
    assert "12 parameters estimated" in repr(dense)
    assert "active" not in dense.summary()
    assert {2, 7} <= set(dense.active)
    mixed = sk.solve(linear, base_problem(), hyperprior=sk.Lp(0.5, on=slice(3, None)), seed=0)
    assert "1 of 9 parameters active, and 3 more estimated" in repr(mixed)
