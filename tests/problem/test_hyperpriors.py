import numpy as np
import pytest
from cases import base_problem
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import sparsekalman as sk
from sparsekalman.problem.hyperpriors import restrict

sizes, scales = st.floats(1e-3, 30), st.floats(0.05, 20)


def energy(u, theta, r, beta, scale):
    return u**2 / (2 * theta) - (r * beta - 1.5) * np.log(theta / scale) + theta**r / scale


def assert_minimises(hyperprior, u, r, beta, scale):
    found = minimize_scalar(lambda t: energy(u, np.exp(t), r, beta, scale), bounds=(-30, 30), options={"xatol": 1e-10})
    assert_allclose(hyperprior.theta([u, -u]), np.exp(found.x), rtol=1e-5)
    assert_allclose(hyperprior.penalty(u), found.fun, rtol=1e-8, atol=1e-10)


@given(p=st.floats(0.05, 1.8), u=sizes, scale=scales)
def test_the_lp_update_minimises_the_objective(p, u, scale):
    r = p / (2 - p)
    assert_minimises(sk.Lp(p, scale), u, r, 1.5 / r, scale)


@pytest.mark.parametrize("r", [-2, -1, -0.3, 0.4, 1, 2.5])
@given(beta=st.floats(0.1, 10), u=sizes, scale=scales)
def test_the_general_update_minimises_the_objective(r, beta, u, scale):
    assert_minimises(sk.GeneralizedGamma(r, beta, scale), u, r, beta, scale)


@given(beta=st.floats(0.1, 10), u=sizes, scale=scales)
def test_the_student_update_minimises_the_objective(beta, u, scale):
    assert_minimises(sk.StudentT(beta, scale), u, -1, beta, scale)


def test_theta_at_zero_and_with_a_vector_scale():
    assert_allclose(sk.Lp(1, [2, 8, 1]).theta([3, 3, 0]), [3, 6, 0])
    assert sk.GeneralizedGamma(1, 2.5, 3.0).theta(0) == pytest.approx(3)
    assert sk.GeneralizedGamma(1, 1, 3.0).theta(0) == 0
    assert sk.StudentT(0.5, 2.0).theta(0) == pytest.approx(0.25)


@pytest.mark.parametrize("p", [0.2, 0.5, 1])
def test_the_automatic_scale_thresholds_at_the_universal_level(p):
    sensitivity, threshold = np.full(500, 40.0), np.sqrt(2 * np.log(500))
    u = np.linspace(0, 0.2, 500)
    penalty = sk.Lp(p).penalty(u, sensitivity)
    best = [np.argmin((share * threshold - 40 * u) ** 2 / 2 + penalty) for share in (0.98, 1.02)]
    assert best[0] == 0 < best[1]


@pytest.mark.parametrize(("r", "beta"), [(0.5, 4), (0.3, 9), (2, 0.5), (-1, 1), (1, 2), (0.5, 3), (3, 1)])
def test_the_convexity_region_is_where_the_hessian_is_positive(r, beta):
    lower, upper = sk.GeneralizedGamma(r, beta, 2.5).convexity_region()
    for theta in np.geomspace(1e-2, 1e3, 47):
        steps = 1e-3 * theta * np.array([-1, 0, 1])
        # The u²/2θ term is convex and flat along rays, so the other terms decide.
        curvature = energy(0, theta + steps, r, beta, 2.5) @ [1, -2, 1]
        assert (curvature >= 0) == (lower <= theta <= upper)


@pytest.mark.parametrize("on", [[3, 1], ["d", "b"], slice(1, 4, 2), np.isin(np.arange(12), [1, 3]), {1, -9}])
def test_on_takes_indices_names_slices_and_masks(on):
    _, sparse = restrict(sk.Lp(1, on=on), base_problem(names=list("abcdefghijkl")))
    assert np.flatnonzero(sparse).tolist() == [1, 3]


def test_a_short_scale_follows_the_order_of_on():
    law, _ = restrict(sk.Lp(1, scale=[30, 10, 20], on=[3, 1, 2]), base_problem())
    assert law.scale == (10, 20, 30)
