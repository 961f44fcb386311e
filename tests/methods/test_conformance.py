"""What every method must get right. A warning that a test does not expect fails it."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from cases import (
    CLOSE,
    DATA,
    MATRIX,
    NOISE,
    TRUTH,
    Counted,
    assert_identical,
    base_problem,
    correlated,
    linear,
    patchy,
    posterior,
    reference,
    run,
)
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

import sparsekalman as sk

properties = settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
# For the tests of a method's answer: an ensemble's thousands of single calls would take as long as its steps.
batched = partial(run, vectorized=True)
EITHER = pytest.mark.parametrize("hyperprior", [sk.Lp(0.5), None], ids=["sparse", "vanilla"])


def test_the_clean_answer_is_the_truth_and_every_run_is_counted(method):
    model = Counted()
    result = run(method, model)
    assert_allclose(result.mean, TRUTH, atol=CLOSE)
    assert result.active.tolist() == [2, 7]
    assert (result.evaluations, result.failures) == (len(model.inputs), 0)
    assert_allclose(result.prediction, linear(result.mean), atol=1e-12)


@pytest.mark.parametrize(
    "hyperprior",
    [sk.Lp(1), sk.Lp(1.5), sk.Lp(0.1), sk.Lp(0.5, 1.0), sk.StudentT(), sk.GeneralizedGamma(0.5, 4, 1.0)],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:the fit is far worse")
def test_every_hyperprior_works(method, hyperprior):
    result = batched(method, hyperprior=hyperprior)
    # ℓ1 also shrinks each entry by the threshold, and under it IEKF's 60 members add sampling error.
    assert_allclose(result.mean, TRUTH, atol=2 * CLOSE if hyperprior == sk.Lp(1) else CLOSE)


@pytest.mark.parametrize("failure", [np.nan, np.inf, 1e300])
def test_a_model_that_always_fails_stops_after_one_batch(method, failure):
    model = Counted(period=1, failure=failure)
    with pytest.raises(sk.ForwardModelError, match=r"(\d+) of \1 model runs .* At u = \[") as caught:
        run(method, model)
    assert len(model.inputs) == len(sk.Inversion(base_problem(), method=method).ask())
    assert_array_equal(caught.value.failed_input, model.inputs[0])


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_bug_in_the_model_stops_the_first_batch_with_its_traceback(method, vectorized):
    model = Counted(period=1, failure=KeyError("oops"))
    with pytest.raises(sk.ForwardModelError, match=r"bug.*KeyError") as caught:
        run(method, model, vectorized=vectorized)
    assert caught.value.__cause__ is model.failure
    assert len(model.inputs) <= 60


@pytest.mark.parametrize("survives", [20, 26])
def test_a_model_that_dies_midway_is_an_error(method, survives):
    model = Counted(lambda u: np.tanh(linear(u)) * (1 if len(model.inputs) < survives else np.nan))
    with pytest.raises(sk.ForwardModelError, match="NaN"):
        run(method, model)
    assert len(model.inputs) < 200


@pytest.mark.parametrize(
    ("period", "failure"),
    [(7, np.nan), (15, 1e19), (3, -np.inf), (11, -1e12), (5, OSError("disk")), (15, -9999), (9, SystemExit(0))],
)
def test_failed_runs_are_counted_and_worked_around(method, period, failure):
    model = Counted(period=period, failure=failure)
    result = run(method, model)
    assert_allclose(result.mean, TRUTH, atol=CLOSE)
    assert result.failures == model.failures > 0
    assert result.evaluations == len(model.inputs)


def test_one_bad_row_does_not_take_a_vectorized_batch_down(method):
    rows = []

    def model(members):
        rows.append(len(members))
        if any(patchy(member) is None for member in members):
            raise ArithmeticError
        return linear(members)

    result = run(method, model, vectorized=True)
    assert_allclose(result.mean, TRUTH, atol=CLOSE)
    assert result.evaluations == sum(rows)
    assert result.failures > 0


def test_a_model_that_fails_at_the_prior_mean_is_solved(method):
    result = run(method, lambda u: linear(u) if u.any() else None)
    assert_allclose(result.mean, TRUTH, atol=CLOSE)


def test_constant_outputs_change_nothing(method):
    problem = base_problem(data=np.r_[DATA, 3.0, 0.0])
    assert_allclose(run(method, lambda u: np.r_[linear(u), 3.0, 0.0], problem).mean, TRUTH, atol=CLOSE)


@EITHER
@pytest.mark.parametrize("prior", [4 * np.eye(12), 4 * correlated(12, 0.5)], ids=["diagonal", "correlated"])
def test_a_model_that_ignores_its_input_gives_the_prior(method, hyperprior, prior):
    problem = base_problem(prior_mean=0.5, prior_cov=prior)
    with pytest.warns(sk.InversionWarning, match="ignores its input"):
        result = run(method, lambda u: DATA - NOISE, problem, hyperprior=hyperprior)
    assert_allclose(result.mean, 0.5)
    assert_allclose(np.subtract(*result.interval()[::-1]).mean(), 4 * 1.96, rtol=0.1)
    assert_allclose(result.ensemble.var(axis=0).mean(), 4, rtol=0.1)
    neighbours = np.corrcoef(result.ensemble.T).diagonal(1).mean()
    assert neighbours == pytest.approx(prior[0, 1] / 4, abs=0.1)


@EITHER
@pytest.mark.parametrize("bend", [lambda y: y, lambda y: y + 0.1 * np.sin(y)], ids=["linear", "nonlinear"])
@pytest.mark.parametrize("unused", [[4], [0, 1, 3, 4, 11]])
def test_an_ignored_parameter_keeps_its_prior(method, hyperprior, bend, unused):
    used = ~np.isin(np.arange(12), unused)
    problem = base_problem(
        data=bend(linear(TRUTH)) + NOISE,
        prior_mean=0.5 * ~used,
        names=["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l"],
    )
    with pytest.warns(sk.InversionWarning, match=r"ignores (.*, )?e\b"):
        result = batched(method, lambda u: bend(linear(u * used)), problem, hyperprior=hyperprior)
    assert result.ignored.tolist() == unused
    assert_allclose(result.mean, TRUTH + 0.5 * ~used, atol=2 * CLOSE)
    assert_allclose(np.array(result.interval()).T[unused], [[0.5 - 1.96, 0.5 + 1.96]] * len(unused), atol=1e-3)
    assert_allclose(result.ensemble[:, unused].std(axis=0), 1, rtol=0.1)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_model_may_overwrite_its_argument_and_reuse_its_output(method, vectorized):
    buffers = {}

    def model(u):
        buffer = buffers.setdefault(u.shape, linear(u))
        buffer[:] = linear(u)
        u[:] = np.nan
        return buffer

    assert_identical(run(method, model, vectorized=vectorized), reference(method, vectorized=vectorized))


@EITHER
def test_zero_data_give_zero(method, hyperprior):
    result = batched(method, problem=base_problem(data=np.zeros(40)), hyperprior=hyperprior, tol=1e-3)
    assert_allclose(result.mean, 0, atol=CLOSE / 2)
    assert result.active.size == 0


@EITHER
def test_units_change_nothing(method, hyperprior):
    units, output_units = np.geomspace(1e-6, 1e6, 12), np.geomspace(1e5, 1e-5, 40)
    problem = base_problem(data=DATA * output_units, noise_cov=1e-4 * output_units**2, prior_cov=units**2)
    scaled = batched(method, lambda u: linear(u / units) * output_units, problem, hyperprior=hyperprior)
    clean = reference(method, hyperprior=hyperprior, vectorized=True)
    assert_allclose(scaled.mean / units, clean.mean, atol=1e-7)
    assert_allclose(scaled.interval() / units, clean.interval(), atol=1e-7)


def test_a_wrong_tell_names_both_shapes_and_loses_nothing(method):
    inversion = sk.Inversion(base_problem(), method=method, outer_iterations=3, seed=0)
    outputs = linear(inversion.ask())
    for wrong in (outputs.T, outputs[1:], outputs[:, 1:], outputs.T.tolist(), outputs[:, 1:].tolist()):
        with pytest.raises(ValueError, match="shape") as caught:
            inversion.tell(wrong)
        assert str(np.shape(wrong)) in str(caught.value)
        assert str(outputs.shape) in str(caught.value)
    with pytest.raises(sk.ForwardModelError):
        inversion.tell(outputs * np.nan)
    inversion.ask()[:] = 0
    while not inversion.done:
        inversion.tell(linear(inversion.ask()))
    assert_identical(inversion.result, run(method, outer_iterations=3, vectorized=True))


def rounded(u):
    return np.round(1e4 * linear(u))


WHOLE_NUMBERS = {"data": np.round(1e4 * DATA), "noise_cov": np.full(40, 1e4), "prior_cov": np.ones(12)}
ROUNDED = base_problem(**WHOLE_NUMBERS)


@pytest.mark.parametrize(
    "convert",
    [list, np.int64, np.float32, lambda x: x[:, None], lambda x: pd.Series(x, index=np.arange(len(x))[::-1])],
    ids=["list", "integers", "float32", "column", "series"],
)
@pytest.mark.filterwarnings("ignore:the fit is far worse")
def test_any_array_like_is_the_same_as_float64(method, convert):
    converted = {name: convert(value) for name, value in WHOLE_NUMBERS.items()}
    result = run(method, lambda u: convert(rounded(u)), base_problem(**converted))
    assert_identical(result, reference(method, rounded, problem=ROUNDED))
    assert_allclose(result.mean, TRUTH, atol=CLOSE)


def test_global_random_state_and_callers_arrays_are_untouched(method):
    arrays = {"data": DATA.copy(), "prior_cov": correlated(12, 0.3), "prior_mean": np.zeros(12)}
    members, rng = np.random.default_rng(1).standard_normal((60, 12)), np.random.default_rng(2)
    before = repr((arrays, members.tolist(), rng.bit_generator.state, np.random.get_state()))  # noqa: NPY002
    for seed in (None, rng):
        run(method, problem=base_problem(**arrays), initial_ensemble=members, seed=seed)
    assert repr((arrays, members.tolist(), rng.bit_generator.state, np.random.get_state())) == before  # noqa: NPY002
    assert all(array.flags.writeable for array in arrays.values())


def test_the_first_batch_is_the_users_own_ensemble(method):
    members = np.random.default_rng(1).uniform(-2, 2, (60, 12))
    model = Counted()
    assert_allclose(run(method, model, initial_ensemble=members).mean, TRUTH, atol=CLOSE)
    assert_array_equal(model.inputs[:60], members)


def test_correlated_noise_and_prior_give_the_posterior_mean(method):
    noise, prior = 0.01 * correlated(40, 0.9), correlated(12, 0.5)
    data = linear(TRUTH) + np.linalg.cholesky(noise) @ NOISE / 0.01
    mean, covariance, _ = posterior(MATRIX, data, noise, prior, 0.2)
    result = batched(method, problem=sk.Problem(data, noise, prior, 0.2), hyperprior=None)
    assert np.all(np.abs(result.mean - mean) < np.sqrt(covariance.diagonal()))


def test_only_the_chosen_parameters_are_drawn_to_their_prior_mean(method):
    truth = np.r_[3 + TRUTH[:8], 3.001, 2.999, 3.002, 2.998]
    problem = base_problem(data=linear(truth) + NOISE, prior_mean=3, prior_cov=correlated(12, 0.3))
    # Indices 2 and 7 are left out, so that a penalty strong enough to zero the rest cannot bias them.
    zeros = [0, 1, 3, 4, 5, 6]
    result = batched(method, problem=problem, hyperprior=sk.Lp(0.5, 1e-9, on=zeros), outer_iterations=8)
    assert_allclose(result.mean, truth, atol=CLOSE)
    assert_allclose(result.mean[zeros], 3, atol=1e-5)
    assert np.abs(result.mean[8:] - 3).min() > 1e-4


def test_the_sparse_value_may_lie_on_a_bound(method):
    model = Counted()
    problem = base_problem(data=linear(np.abs(TRUTH)) + NOISE, bounds=(0, np.inf))
    result = run(method, model, problem)
    assert min(np.min(model.inputs), result.ensemble.min(), result.interval()[0].min()) >= 0
    assert_allclose(result.mean, np.abs(TRUTH), atol=CLOSE)
    assert result.active.tolist() == [2, 7]


@pytest.mark.filterwarnings("ignore:the fit is far worse")
def test_a_bound_that_binds_gives_the_constrained_fit(method):
    expected, _ = nnls(MATRIX, DATA)
    if isinstance(method, sk.EKI):
        # Its error falls only as one over the number of steps.
        method = type(method)(60, 200)
    result = batched(method, problem=base_problem(bounds=(0, None)), hyperprior=None)
    assert np.abs(expected - np.maximum(TRUTH, 0)).max() > 0.1
    assert_allclose(result.mean, expected, atol=2 * CLOSE)


def test_a_poor_fit_gets_a_warning(method):
    with pytest.warns(sk.InversionWarning, match="far worse"):
        result = batched(method, problem=base_problem(noise_cov=1e-6))
    assert "far worse" in repr(result)


def test_twins_are_named(method):
    twinned = MATRIX.copy()
    twinned[:, 9] = twinned[:, 2]
    result = run(method, lambda u: twinned @ u)
    assert result.groups == ((2, 9),)
    assert result.mean[[2, 9]].sum() == pytest.approx(1, abs=CLOSE)


@properties
@given(seed=st.integers(0, 2**32), dim=st.integers(1, 70), size=st.integers(1, 70), sparse=st.booleans())
@pytest.mark.filterwarnings("ignore::sparsekalman.InversionWarning")
def test_any_shape_stays_finite_and_within_any_bounds(method, seed, dim, size, sparse):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((size, dim))
    lower, upper = rng.choice([-np.inf, -1, 0], dim), rng.choice([1e-3, 0.5, np.inf], dim)
    model = Counted(lambda u: np.tanh(matrix @ u))
    problem = sk.Problem(rng.uniform(-1, 1, size), 0.01, rng.uniform(0.1, 2, dim), bounds=(lower, upper))
    result = run(method, model, problem, hyperprior=sk.Lp(0.5) if sparse else None, seed=seed, outer_iterations=2)
    low, high = result.interval()
    points = np.vstack([model.inputs, result.mean, result.ensemble, low, high])
    assert np.all(np.isfinite(points) & (lower <= points) & (points <= upper))
    assert np.all(low <= high)


@properties
@given(seed=st.integers(0, 2**32), share=st.floats(0, 0.3), shift=st.floats(-100, 100))
def test_random_failures_and_any_prior_mean_leave_the_answer(method, seed, share, shift):
    rng = np.random.default_rng(seed)
    result = run(
        method,
        lambda u: None if rng.random() < share else linear(u - shift),
        base_problem(prior_mean=shift),
        seed=seed,
    )
    assert_allclose(result.mean - shift, TRUTH, atol=CLOSE)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("flat", [False, True])
def test_data_may_have_any_shape(method, vectorized, flat):
    shape = (2, 4, 5)
    problem = base_problem(data=DATA.reshape(shape), noise_cov=np.full(shape, 1e-4))
    model = linear if flat else lambda u: linear(u).reshape(*u.shape[:-1], *shape)
    result = run(method, model, problem, vectorized=vectorized)
    assert_identical(result, reference(method, vectorized=vectorized))
    assert_allclose(result.prediction, linear(result.mean).reshape(shape))


def test_a_transposed_output_is_refused(method):
    with pytest.raises(ValueError, match=r"\(10, 4\).*\(4, 10\)"):
        run(method, lambda u: linear(u).reshape(4, 10).T, base_problem(data=DATA.reshape(4, 10)))


@pytest.mark.parametrize("masked", [False, True])
def test_missing_observations_are_as_if_left_out_and_are_predicted(method, masked):
    gaps, noise = np.isin(np.arange(40), [0, 7, 8]), 1e-4 * correlated(40, 0.3)
    data = np.ma.masked_array(DATA, gaps) if masked else np.where(gaps, np.nan, DATA)

    def model(u):
        return np.where(np.arange(40) == 7, np.nan, linear(u))

    result = run(method, model, base_problem(data=data, noise_cov=noise))
    without = base_problem(data=DATA[~gaps], noise_cov=noise[np.ix_(~gaps, ~gaps)])
    assert_allclose(result.interval(), run(method, lambda u: linear(u)[~gaps], without).interval(), atol=1e-9)
    assert_allclose(result.prediction, model(result.mean))
    assert result.failures == 0


@pytest.mark.parametrize("by", ["variance", "bounds"])
def test_a_fixed_parameter_is_held_and_costs_no_run(method, by):
    held = np.isin(np.arange(12), [1, 7])
    bounds = np.where(held, TRUTH, -np.inf), np.where(held, TRUTH, np.inf)
    changes = {"bounds": bounds} if by == "bounds" else {"prior_cov": 1.0 * ~held, "prior_mean": TRUTH * held}
    model = Counted()
    result = run(method, model, base_problem(**changes))

    def smaller(u):
        return linear(np.insert(u, [1, 6], TRUTH[held]))

    alone = run(method, smaller, base_problem(dim=10, bounds=(None, None) if by == "bounds" else None))
    assert_array_equal(result.mean[~held], alone.mean)
    assert result.evaluations == alone.evaluations
    points = np.vstack([model.inputs, result.ensemble, *result.interval(), result.history[0].mean])
    assert np.all(points[:, held] == TRUTH[held])
    assert (result.active.tolist(), result.ignored.size) == ([2], 0)
    assert result.summary().splitlines()[len(result.findings or ()) + 8].endswith("fixed")


@pytest.mark.parametrize(
    "log", [True, ["c", "e"], [2, -8], np.arange(12) % 2 == 0], ids=["all", "names", "indices", "mask"]
)
def test_a_logarithmic_parameter_is_the_exponential_of_a_plain_one(method, log):
    problem = base_problem(prior_mean=50.0, log=log, names=list("abcdefghijkl"))

    def plain(u):
        return np.where(problem.log, np.log(u / 50), u - 50)

    result, expected = batched(method, lambda u: linear(plain(u)), problem), reference(method, vectorized=True)
    assert problem.log[[2, 4]].all()
    assert_allclose(plain(result.mean), expected.mean, atol=1e-6)
    assert_allclose(plain(np.array(result.interval())), expected.interval(), atol=1e-4)
    assert_array_equal(result.history[-1].mean, result.mean)


def test_a_logarithmic_parameters_bounds_are_in_its_own_units(method):
    model = Counted(lambda u: linear(np.log(u)))
    result = run(method, model, base_problem(prior_mean=1, log=True, bounds=(0, 3)))
    assert np.min(model.inputs) > 0
    assert np.max(model.inputs) <= 3
    assert_allclose(np.log(result.mean), TRUTH, atol=CLOSE)


def test_the_additions_are_saved_and_plotted(method, tmp_path):
    names = [f"well ${index}" for index in range(40)]
    data = np.where(np.arange(40) == 3, np.nan, DATA).reshape(4, 10)
    problem = base_problem(data=data, prior_cov=np.r_[0, np.ones(11)], prior_mean=1, log=True, output_names=names)
    result = run(method, lambda u: linear(np.log(u)), problem, checkpoint=tmp_path / "run")
    result.save(tmp_path / "result")
    for loaded in (
        sk.Result.load(tmp_path / "result"),
        run(method, Counted(period=1), problem, checkpoint=tmp_path / "run"),
    ):
        assert_identical(loaded, result)
        assert_array_equal(loaded.prediction, result.prediction)
    assert [label.get_text() for label in loaded.plot_fit().get_xticklabels()] == names
    assert loaded.plot_estimate().get_yscale() == "log"
    assert loaded.plot_convergence().lines[1].get_ydata()[0] == 39 / 2
    pyplot.close("all")


@pytest.mark.parametrize(("names", "named"), [(None, "output 4"), ([f"well {n + 1}" for n in range(40)], "well 5")])
def test_an_output_that_is_always_nan_is_named(method, names, named):
    with pytest.raises(sk.ForwardModelError, match=f"no value for {named}\\. .*missing") as caught:
        run(method, lambda u: np.where(np.arange(40) == 4, np.nan, linear(u)), base_problem(output_names=names))
    assert "bounds" not in str(caught.value)


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_output_that_is_cut_short_is_a_failed_run(method, vectorized):
    model = Counted(lambda u: linear(u)[: 17 if len(model.inputs) == 15 else None])
    result = run(method, (lambda members: [model(u) for u in members]) if vectorized else model, vectorized=vectorized)
    assert_allclose(result.mean, TRUTH, atol=CLOSE)
    assert result.failures == 1
    assert "(17,)" in repr(result)
