"""Finding a sparse answer in fewer runs than there are parameters."""

import numpy as np
import pytest
from cases import Counted, assert_identical
from numpy.testing import assert_allclose

import sparsekalman as sk
from sparsekalman.driver import memory

DIM = 600
_rng = np.random.default_rng(0)
MATRIX = _rng.normal(0, 0.25, (300, DIM))
TRUTH = np.zeros(DIM)
TRUTH[[7, 8, 400]] = 0.9, 0.6, 0.7
NOISE = _rng.normal(0, 0.01, 300)


def forward(u):
    return np.tanh(MATRIX @ u)


def solved(model=forward, method=None, data=None, options=None, **problem):
    problem = sk.Problem(forward(TRUTH) + NOISE if data is None else data, 1e-4, 1.0, dim=DIM, **problem)
    return sk.solve(model, problem, method=method, seed=0, **options or {})


def test_screening_gives_the_sweeps_answer_and_says_what_it_left_out():
    screened, swept = solved(), solved(method=sk.Adaptive(screen=False))
    assert screened.evaluations < DIM / 2 < DIM < swept.evaluations < 1.2 * DIM
    assert_allclose(
        np.array(screened.interval())[:, [7, 8, 400]], np.array(swept.interval())[:, [7, 8, 400]], atol=2e-4
    )
    assert screened.unprobed.size > DIM / 2
    assert swept.unprobed.size == screened.ignored.size == 0
    assert_allclose(np.abs(screened.interval())[:, screened.unprobed], 1.96, atol=1e-3)
    assert f"{screened.unprobed.size} parameters were never moved on their own" in screened.summary()
    assert len(screened.summary().splitlines()) < 10


@pytest.mark.parametrize(
    "model",
    [lambda u: np.round(forward(u), 4), lambda u: forward(u.astype(np.float32)), Counted(forward, 7, OSError())],
    ids=["rounded outputs", "rounded inputs", "failures"],
)
def test_rough_and_failing_models_are_screened_within_bounds(model):
    counted = Counted(model)
    result = solved(counted, bounds=(0, 2))
    assert result.active.tolist() == [7, 8, 400]
    assert result.evaluations < DIM * 0.7
    assert np.min(counted.inputs) >= 0


def test_parameters_that_are_not_sparse_are_probed_alone():
    result = solved(options={"hyperprior": sk.Lp(0.5, on=slice(5, None))})
    assert_allclose(result.mean, TRUTH, atol=0.01)
    assert result.unprobed.min() >= 5


def test_a_twin_is_found_and_named():
    result = solved(lambda u: forward(u + u[123] * (np.eye(DIM)[400] - np.eye(DIM)[123])))
    assert result.groups == ((123, 400),)
    assert result.evaluations < DIM / 2


def test_a_local_signal_is_not_taken_for_outliers():
    def local(u):
        return u[::2] + u[1::2] / 2 + np.roll(u[1::2], 1)

    result = solved(local, sk.Adaptive(robust=True), local(TRUTH) + NOISE)
    assert (result.active.tolist(), result.outliers.size) == ([7, 8, 400], 0)


def test_where_screening_cannot_help_it_costs_little_more():
    truth = np.where(np.arange(DIM) % 20 == 0, 0.3, 0)
    screened, swept = (
        solved(method=sk.Adaptive(screen=screen), data=forward(truth) + NOISE) for screen in (True, False)
    )
    assert screened.active.tolist() == swept.active.tolist() == np.flatnonzero(truth).tolist()
    assert screened.evaluations < 1.2 * swept.evaluations


def test_a_larger_budget_never_gives_a_worse_fit_and_goes_on_from_the_last(tmp_path):
    model, options, misfits = Counted(forward), {"checkpoint": tmp_path / "run.npz"}, []
    for budget in (30, 50, 65, 80):
        with pytest.warns(sk.InversionWarning):
            result = solved(model, sk.Adaptive(budget=budget), options=options)
        lower, upper = result.interval(0.999)
        assert np.all((lower <= TRUTH) & (upper >= TRUTH))
        misfits.append(result.history[-1].misfit)
    assert misfits == sorted(misfits, reverse=True)
    assert misfits[-1] < misfits[0] / 2
    result = solved(model, options=options)
    assert (result.active.tolist(), result.evaluations) == ([7, 8, 400], len(model.inputs))


def test_memory_that_runs_short_gives_a_result_that_can_be_taken_up_again(tmp_path, monkeypatch):
    model, options, unbroken = Counted(forward), {"checkpoint": tmp_path / "run.npz"}, solved()
    with monkeypatch.context() as patch:
        patch.setattr(memory, "available_memory", lambda: 0 if model.inputs else 2**30)
        with pytest.warns(sk.InversionWarning, match="memory ran short|was cut short"):
            assert solved(model, options=options).stop_reason == "memory"
    assert_identical(solved(model, options=options), unbroken)
    assert len(model.inputs) == unbroken.evaluations


def test_only_what_the_first_groups_need_is_asked_for_at_the_start():
    problem = sk.Problem(np.ones(10**5), 1, 1, dim=10**5)
    assert len(sk.Inversion(problem).ask()) < 100
    with pytest.raises(MemoryError):
        sk.Inversion(problem, method=sk.Adaptive(screen=False))


def test_a_noisy_model_is_screened_too():
    rng = np.random.default_rng(1)
    result = solved(lambda u: forward(u) + rng.normal(0, 0.003, 300))
    assert result.active.tolist() == [7, 8, 400]
    assert result.evaluations < 2 * DIM
    assert result.unprobed.size > DIM / 2
