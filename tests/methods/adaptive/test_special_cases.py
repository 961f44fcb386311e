"""Each of these fails without the one rule that it names."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsekalman as sk
from sparsekalman.driver.arguments import Arguments
from sparsekalman.methods.adaptive.frame import Site
from sparsekalman.methods.adaptive.lab import Lab
from sparsekalman.methods.adaptive.slopes import measuring, probing, regression
from sparsekalman.methods.adaptive.slopes.state import Slopes, Survey, Texture
from sparsekalman.paper.experiments import studies

SLOPE = np.linspace(1, 2, 20)
TEXTURE = Texture(roughness=1e-12, length=1.0, slope=7.0, probe=0.01, random=False, size=1.0)


@pytest.fixture
def lab():
    task = Arguments(sk.Problem(np.zeros(20), 1, [1, 1]), sk.Lp(0.5), None, None, None).task
    return Lab(task, sk.Adaptive()._settings, np.random.default_rng(0), 0)


def measured(probe, lab, model):
    """The slope of the first parameter at 0.5, where it was `SLOPE` before."""
    first, site = np.array([0]), Site(np.array([0.5, 0]), model(0.5))
    asking = probe(lab, site, TEXTURE, Slopes.none(2, 20, 0.01).with_rows(first, SLOPE[None]), first)
    points = next(asking)
    try:
        while True:
            points = asking.send(np.array([model(point[0]) for point in points]))
    except StopIteration as end:
        return end.value.rows[0]


@pytest.mark.parametrize("outputs", [1, 20], ids=["a few outputs", "all outputs"])
def test_a_two_sided_probe_across_a_jump_takes_the_other_side(lab, outputs):
    size = 0.2 if outputs == 1 else 5
    slope = measured(probing.two_sided, lab, lambda u: SLOPE * u + size * (np.arange(20) < outputs) * (u > 0.5))
    assert_allclose(slope, SLOPE)
    assert lab.spent == 2


def test_a_slope_that_grows_as_its_probe_shortens_has_crossed_a_jump(lab):
    assert_allclose(measured(probing.one_sided, lab, lambda u: SLOPE * u + 5 * (u != 0.5)), SLOPE)


def test_a_probe_that_bends_is_repeated_shorter(lab):
    assert_allclose(
        measured(probing.two_sided, lab, lambda u: SLOPE * np.expm1(200 * (u - 0.5)) / 200), SLOPE, rtol=0.02
    )


def test_curvature_is_kept_out_of_a_rough_models_mean(lab):
    jitter = lab.rng.uniform(-1, 1, (100, 1))
    assert_allclose(regression._cleaned(lab, SLOPE * jitter**2, jitter).mean(axis=0), 0, atol=1e-9)


def test_a_twin_gets_its_partners_probe():
    slopes = Slopes.none(2, 20, 0.01).with_rows(np.arange(2), np.array([SLOPE, SLOPE]), lengths=np.array([0.2, 0.01]))
    survey, playing = Survey(Site(np.array([1.0, 0]), np.zeros(20)), TEXTURE, slopes), np.array([True, False])
    assert measuring.like_their_partners(survey, ~playing, playing).slopes.lengths.tolist() == [0.2, 0.2]


def test_barred_supports_and_a_second_try_with_curvature_keep_a_stand_in_cheap():
    assert sum(studies.trial("stand_in", seed)["runs"] for seed in range(300, 304)) < 850
