"""Parameters that have places: patches, smooth fields, and all that the solver has beside them."""

import zlib
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import combinations
from math import comb

import numpy as np
import pytest
from cases import Counted, assert_identical, base_problem, bent, posterior, run
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import sparsekalman as sk
from sparsekalman.arrays import named_generator
from sparsekalman.methods.adaptive.inference.intervals import Summary
from sparsekalman.methods.adaptive.inference.regions import regions
from sparsekalman.models import places
from sparsekalman.problem.positions import Places

WEEKS = np.arange(24.0)
BLUR = np.exp(-((np.linspace(0, 23, 30)[:, None] - WEEKS) ** 2) / 8) / 5
RELEASE = np.where((WEEKS >= 8) & (WEEKS < 14), 10.0, 0)
READINGS = BLUR @ RELEASE + np.random.default_rng(0).normal(0, 0.1, 30)


def blurred(u):
    return BLUR @ u


def release(**changes):
    return sk.Problem(**{"data": READINGS, "noise_cov": 0.01, "prior_cov": 100.0, "positions": WEEKS, **changes})


@cache
def found():
    return sk.solve(blurred, release(), seed=0)


def assert_is_the_release(result, level=10):
    [finding] = result.findings
    assert set(range(9, 13)) <= set(finding.members) <= set(range(6, 16))
    (first, last), *_ = finding.extent
    assert first[0] <= 8 <= first[1] and last[0] <= 13 <= last[1]
    assert finding.size[0] <= 6 <= finding.size[1]
    assert finding.level == pytest.approx((level, level), rel=0.25)


def test_a_release_over_six_weeks_is_one_finding_with_its_start_its_end_and_its_total():
    assert_is_the_release(found())
    assert 55 < found().findings[0].total[0] < 60 < found().findings[0].total[1] < 65
    assert np.linalg.norm(found().mean - RELEASE) < 0.15 * np.linalg.norm(RELEASE)
    assert_allclose(found().prediction, blurred(found().mean))
    assert "a patch around u[1" in found().summary()


def test_on_a_line_of_ten_the_probabilities_are_those_of_an_enumeration():
    rng = np.random.default_rng(0)
    matrix = np.eye(10) + 0.4 * np.eye(10, k=1) + 0.4 * np.eye(10, k=-1)
    data = matrix @ np.r_[0, 0, 0, 0.4, 1, 1, 1, 0.4, 0, 0] + rng.normal(0, 0.1, 10)
    problem = sk.Problem(data, 0.1**2, 1.0, positions=np.arange(10), inactive_sd=0)
    inversion = sk.Inversion(problem, method=sk.Adaptive(errors="stated"), seed=0)
    while not inversion.done:
        inversion.tell(inversion.ask() @ matrix.T)
    slab = inversion._engine.snapshot.state.start.leader.best.hyper.slab

    # The prior as docs/adaptive.md states it.
    cells = np.arange(10)
    terms = [(cells == cell, np.diag(cells == cell), 1.0) for cell in cells]
    stretches = list(combinations(cells, 2))
    doublings = [int(np.log2(last - first + 1)) for first, last in stretches]
    for (first, last), doubling in zip(stretches, doublings, strict=True):
        inside, beside = (first <= cells) & (cells <= last), (first - 1 <= cells) & (cells <= last + 1)
        terms.append((inside, np.outer(inside, inside) + np.diag(beside) / 16, 10 / 3 / doublings.count(doubling)))
    members, covariances, priors = (np.array(column, dtype=float) for column in zip(*terms, strict=True))
    effects = slab * matrix @ covariances @ matrix.T
    scores, active = [], []
    for size in range(1, 5):
        for supports in np.array_split(np.array(list(combinations(range(55), size))), 20):
            total = 0.1**2 * np.eye(10) + effects[supports].sum(axis=1)
            precision = np.linalg.inv(total)
            misfits = precision @ data @ data
            log_priors = np.log(priors[supports]).sum(axis=1) - np.log(2**size * comb(10, size))
            scores.append(log_priors - (misfits + np.linalg.slogdet(total)[1]) / 2)
            # A place that is no member counts if it has moved by half of the slab's deviation.
            prior = slab * covariances[supports].sum(axis=1)
            gain = prior @ matrix.T @ precision
            mean, deviation = gain @ data, np.sqrt(np.einsum("sii->si", prior - gain @ matrix @ prior) + 1e-12)
            has_moved = sum(special.ndtr((sign * mean - np.sqrt(slab) / 2) / deviation) for sign in (1, -1))
            active.append(np.where(members[supports].any(axis=1), 1, has_moved))
    exact = special.softmax(np.concatenate(scores)) @ np.concatenate(active)
    assert np.sum((exact > 0.1) & (exact < 0.9)) >= 2
    # Larger supports are left out, so the largest here must already count for little.
    assert special.logsumexp(np.concatenate(scores[-20:])) < special.logsumexp(np.concatenate(scores)) + np.log(0.15)
    assert_allclose(inversion.result.inclusion, exact, atol=0.1)


def test_lenses_are_found_and_their_draws_are_kept():
    case = places.aquifer("lenses", named_generator(0, "test"))
    problem = sk.Problem(case.data, case.noise**2, case.prior_variance, positions=case.positions)
    result = sk.solve(case.model, problem, seed=0, draws=20)
    assert {case.objects[finding.members].max() for finding in result.findings} == {1, 2}
    assert np.linalg.norm(result.mean - case.truth) < 0.5 * np.linalg.norm(case.truth)
    assert len(result.predictions) >= 16


def test_a_part_of_an_object_that_lies_outside_its_patch_is_marked_too():
    truth = np.zeros((9, 9))
    truth[2:5, 2:5] = truth[5, 2] = truth[3, 5] = 1
    data = truth.ravel() + np.random.default_rng(0).normal(0, 0.05, 81)
    positions = np.indices((9, 9)).reshape(2, -1).T
    result = sk.solve(np.array, sk.Problem(data, 0.05**2, 1.0, positions=positions), seed=0)
    assert np.all(result.inclusion[truth.ravel() == 1] > 0.9)
    [finding] = result.findings
    assert sorted(finding.members) == np.flatnonzero(truth).tolist()


def test_lone_changes_cost_no_more_runs_and_stay_exactly_sparse():
    problem = base_problem(data=bent(np.eye(12)[3]), positions=np.arange(12))
    placed, plain = (run(sk.Adaptive(), bent, one) for one in (problem, base_problem(data=problem.data)))
    assert np.flatnonzero(placed.mean).tolist() == [3]
    assert placed.findings[0].extent is None
    assert placed.evaluations <= 1.5 * plain.evaluations


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("layout", ["grid", "scattered", "doubled"])
def test_a_ball_is_found_in_a_plane_and_in_space(axes, layout):
    rng, side = np.random.default_rng(axes), {2: 8, 3: 4}[axes]
    points = (np.indices([side] * axes).reshape(axes, -1).T + 0.5) / side
    points = {"grid": points, "scattered": rng.random(points.shape), "doubled": np.vstack([points[::2]] * 2)}[layout]
    truth = (np.linalg.norm(points - 0.3, axis=1) < 0.12 * axes + 0.04).astype(float)
    data = truth + rng.normal(0, 0.15, truth.size)
    result = sk.solve(np.array, sk.Problem(data, 0.15**2, 1.0, positions=points), seed=0)
    assert result.findings[0].extent.shape == (axes, 2, 2)
    assert np.mean(result.inclusion[truth == 1] > 0.5) > 0.8
    assert np.linalg.norm(result.mean - truth) < np.linalg.norm(data - truth) * 0.8


def test_parameters_that_are_not_sparse_form_a_field_whose_range_is_learned():
    rng, points = np.random.default_rng(0), np.linspace(0, 1, 80)
    distances = np.abs(points - points[:, None])
    truth = np.linalg.cholesky(np.exp(-distances / 0.25)) @ rng.standard_normal(80)
    matrix = np.kron(np.eye(40), [0.5, 0.5])
    data = matrix @ truth + rng.normal(0, 0.05, 40)
    problem = sk.Problem(data, 0.05**2, 1.0, positions=points)
    result = sk.solve(matrix.dot, problem, method=sk.Adaptive(errors="stated"), hyperprior=None, seed=0)
    assert 0.1 <= result.errors.field_range <= 0.6
    mean, covariance, _ = posterior(matrix, data, 0.05**2 * np.eye(40), np.exp(-distances / result.errors.field_range))
    assert_allclose(result.mean, mean, atol=1e-4)
    assert_allclose(np.ptp(result.interval(), axis=0), 3.92 * np.sqrt(covariance.diagonal()), rtol=0.01)


def test_a_smooth_change_is_a_background_and_no_patch():
    rng, points = np.random.default_rng(1), np.linspace(0, 1, 60)
    truth = 0.7 * np.linalg.cholesky(np.exp(-np.abs(points - points[:, None]) / 0.1)) @ rng.standard_normal(60)
    result = sk.solve(np.array, sk.Problem(truth + rng.normal(0, 0.05, 60), 0.05**2, 1.0, positions=points), seed=0)
    lower, upper = result.interval()
    assert result.errors.background_range > 0
    assert np.mean((lower < truth) & (truth < upper)) > 0.85
    assert "vary smoothly" in result.summary()


def test_it_keeps_to_bounds():
    model = Counted(blurred)
    result = sk.solve(model, release(bounds=(0, 12)), seed=0, draws=10)
    assert_is_the_release(result)
    assert np.min(model.inputs) >= 0 and np.max(model.inputs) <= 12


def test_a_logarithmic_patch_beside_a_parameter_with_no_place_and_a_fixed_one():
    problem = release(
        data=READINGS / 10 + 0.5,
        noise_cov=1e-4,
        prior_cov=np.r_[0, np.ones(24)],
        prior_mean=1,
        log=True,
        positions=np.r_[WEEKS, np.nan],
    )
    result = sk.solve(
        lambda u: BLUR @ np.log(u[:24]) + np.log(u[24]), problem, hyperprior=sk.Lp(0.5, on=range(24)), seed=0
    )
    assert_is_the_release(result, level=1)
    assert np.log(result.mean[24]) == pytest.approx(0.5, abs=0.02)
    assert "times the prior's" in result.summary()


@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        ({"noise_cov": 0.001}, {}),
        ({"noise_cov": 1.0}, {"estimate_noise": True}),
        ({"relative_sd": 0.01}, {}),
        ({"data": READINGS + 5 * np.eye(30)[25]}, {"robust": True}),
        ({}, {"starts": 2}),
    ],
    ids=["understated", "estimated", "relative", "outlier", "starts"],
)
@pytest.mark.filterwarnings("ignore::sparsekalman.InversionWarning")
def test_it_learns_errors_and_takes_the_solvers_settings(changes, settings):
    assert_is_the_release(sk.solve(blurred, release(**changes), method=sk.Adaptive(**settings), seed=0))


def test_a_noisy_model():
    def noisy(u):
        return blurred(u) + np.random.default_rng(zlib.crc32(u.tobytes())).normal(0, 0.05, 30)

    assert_is_the_release(sk.solve(noisy, release(), seed=0))


def test_a_budget_a_checkpoint_and_workers_change_nothing(tmp_path):
    path = tmp_path / "run.npz"
    for budget in (20, 29):
        with pytest.warns(sk.InversionWarning):
            early = sk.solve(
                blurred, release(), method=sk.Adaptive(budget=budget, screen=False), checkpoint=path, seed=0
            )
        assert early.evaluations == budget
    with ThreadPoolExecutor(2) as pool:
        ended = sk.solve(blurred, release(), method=sk.Adaptive(screen=False), checkpoint=path, executor=pool, seed=0)
    assert_identical(ended, found())
    found().save(tmp_path / "result.npz")
    assert_array_equal(sk.Result.load(tmp_path / "result.npz").findings[0].extent, found().findings[0].extent)


def test_positions_can_be_added_by_reuse_for_a_few_runs(tmp_path):
    sk.solve(blurred, release(positions=None, dim=24), checkpoint=tmp_path / "run.npz", seed=0)
    result = sk.solve(blurred, release(), reuse=tmp_path / "run.npz", seed=0)
    assert_is_the_release(result)
    assert result.evaluations < 24


@pytest.mark.filterwarnings("ignore::sparsekalman.InversionWarning")
def test_the_papers_methods_use_positions_only_to_draw():
    placed, plain = (
        run(sk.IEKFSL(30, 3), problem=base_problem(positions=one), outer_iterations=1) for one in (WEEKS[:12], None)
    )
    assert_identical(placed, plain)


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        (np.arange(5), "positions gives 5"),
        (["north"] * 12, "positions must hold real numbers"),
        (np.r_[np.inf, np.arange(11)], r"positions\[0, 0\] is inf"),
        (np.zeros((12, 4)), r"positions has shape \(12, 4\)"),
        (np.where(np.eye(12, 2), np.nan, 1), r"positions\[0, 0\] is nan"),
    ],
)
def test_bad_positions_are_named(positions, message):
    with pytest.raises(ValueError, match=message):
        base_problem(positions=positions)


@pytest.mark.filterwarnings("ignore:the data are .* as noisy as stated")
@pytest.mark.parametrize("seed", range(3))
def test_a_patch_that_rings_is_one_finding_whose_total_holds_the_truth(seed):
    """The model blurs more than the instrument did, so a fit overshoots inside the edge and undershoots beside it."""
    positions = np.indices((11, 11)).reshape(2, -1).T
    squared_distances = np.sum((positions[:, None] - positions) ** 2, axis=2)
    modelled, real = (np.exp(-squared_distances / (2 * width**2)) / (2 * np.pi * width**2) for width in (1.0, 0.8))
    truth = np.all((positions >= 3) & (positions <= 6), axis=1).astype(float)
    data = real @ truth + np.random.default_rng(seed).normal(0, 0.01, truth.size)
    result = sk.solve(modelled.dot, sk.Problem(data, 0.01**2, 1.0, positions=positions), seed=0)
    [finding] = result.findings
    assert sorted(finding.members) == np.flatnonzero(truth).tolist()
    assert result.mean[finding.members].sum() > 17
    assert 13 < finding.total[0] < 16 < finding.total[1] < 22


def test_a_wild_place_does_not_split_its_patch_and_a_faint_opposite_fringe_is_none():
    means = np.zeros((9, 9))
    means[2:7, 2:7], means[4, 4], means[7, 2:7] = 1, 6, -0.3
    draws = np.tile(means.ravel(), (10, 1))
    grid = Places(np.indices((9, 9)).reshape(2, -1).T.astype(float), np.ones(81, dtype=bool))
    [(members, _)] = regions(grid, Summary(draws, draws, draws != 0))
    assert sorted(members) == np.flatnonzero(means > 0).tolist()
