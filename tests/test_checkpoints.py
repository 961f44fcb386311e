import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import CLOSE, DATA, NOISE, TRUTH, Counted, assert_identical, base_problem, correlated, linear, run
from numpy.testing import assert_allclose, assert_array_equal

import sparsekalman as sk

STORED = Path(__file__).parent / "stored"


def bent(u):
    return np.tanh(linear(u) / 3) * 3


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.mark.parametrize("elaborate", [False, True])
@pytest.mark.filterwarnings("ignore::sparsekalman.InversionWarning")
def test_reloading_at_every_moment_changes_no_bit(method, path, elaborate):
    extras = {"prior_cov": correlated(12, 0.3), "bounds": (-0.69, 2), "names": list("abcdefghijkl")}
    problem = base_problem(data=bent(TRUTH) + NOISE, **extras if elaborate else {})
    options = {
        "hyperprior": sk.Lp(0.5, on=slice(9) if elaborate else None),
        "seed": 0,
        "outer_iterations": 20,
    }
    options["outer_iterations"] = None if isinstance(method, sk.Adaptive) else 1
    model = Counted(bent, period=7)
    inversion = sk.Inversion(problem, method=method, **options)
    while not inversion.done:
        points = inversion.ask()
        inversion.save(path)
        inversion = sk.Inversion.load(path)
        inversion.tell([model(point) for point in points])
        inversion.save(path)
        inversion = sk.Inversion.load(path)
    assert_identical(inversion.result, run(method, Counted(bent, period=7), problem, **options))


def test_ctrl_c_loses_at_most_one_batch(method, path):
    with pytest.raises(KeyboardInterrupt):
        run(
            method,
            Counted(period=20 if isinstance(method, sk.Adaptive) else 200, failure=KeyboardInterrupt()),
            checkpoint=path,
        )
    assert sk.Inversion.load(path).evaluations == (13 if isinstance(method, sk.Adaptive) else 180)
    done, model = sk.Inversion.load(path).evaluations, Counted()
    resumed = run(method, model, checkpoint=path)
    assert_identical(resumed, run(method))
    assert len(model.inputs) == resumed.evaluations - done
    assert_identical(run(method, Counted(period=1), checkpoint=path), resumed)


def test_a_killed_process_is_resumed(method, path):
    last = 26 if isinstance(method, sk.Adaptive) else 999
    program = f"""
import os
from cases import *
from sparsekalman import *
model = Counted(lambda u: os._exit(9) if len(model.inputs) == {last} else linear(u))
run({method!r}, model, checkpoint={str(path)!r})
"""
    assert subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parent).returncode == 9
    assert sk.Inversion.load(path).evaluations > 0
    assert_identical(run(method, checkpoint=path), run(method))


def test_a_save_that_is_cut_short_leaves_the_old_file(path, monkeypatch):
    inversion = sk.Inversion(base_problem())
    inversion.save(path)
    before = path.read_bytes()

    def full_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        inversion.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def from_the_future(path):
    arrays = dict(np.load(path))
    header = {**json.loads(arrays["header"].tobytes()), "version": 99}
    np.savez(path, **{**arrays, "header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[content.index(DATA.tobytes())] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:2000]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (flip_a_byte, "damaged"),
        (lambda path: path.write_text("my thesis"), "not a sparsekalman checkpoint"),
        (lambda path: np.savez(path, x=[1]), "not a sparsekalman checkpoint"),
        (lambda path: np.savez(path, header=np.array([{}])), "not a sparsekalman checkpoint"),
        (lambda path: run(sk.Adaptive()).save(path), "holds a sparsekalman.result"),
        (from_the_future, "version 99"),
        (lambda path: sk.Inversion(base_problem(data=DATA + 1e-9), seed=0).save(path), "problem.data"),
        (lambda path: sk.Inversion(base_problem(), seed=1).save(path), "seed"),
        (lambda path: sk.Inversion(base_problem(), seed=0, hyperprior=None).save(path), "hyperprior"),
        (lambda path: sk.Inversion(base_problem(), seed=0, method=sk.EKI()).save(path), "method"),
    ],
)
def test_a_file_that_is_not_this_runs_is_refused_and_kept(path, spoil, message):
    sk.Inversion(base_problem(), seed=0).save(path)
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        sk.solve(linear, base_problem(), seed=0, checkpoint=path)
    assert path.read_bytes() == before


def test_a_result_comes_back_whole(method, tmp_path):
    result = run(method, Counted(period=7), base_problem(names=list("αβγδεζηθικλμ")))
    result.save(tmp_path / "no_suffix")
    loaded = sk.Result.load(tmp_path / "no_suffix")
    assert_identical(loaded, result)
    assert (repr(loaded), loaded.summary()) == (repr(result), result.summary())


@pytest.mark.parametrize("name", ["adaptive", "iekf"])
def test_checkpoints_of_format_1_still_resume(name):
    inversion = sk.Inversion.load(STORED / f"v1_{name}_checkpoint.npz")
    assert inversion.evaluations > 0
    while not inversion.done:
        inversion.tell(bent(inversion.ask()))
    assert_allclose(inversion.result.mean, TRUTH, atol=2 * CLOSE)


def test_results_of_format_1_still_open():
    result = sk.Result.load(STORED / "v1_result.npz")
    assert_array_equal(result.active, [2, 7])
    lower, upper = result.interval(0.999)
    assert np.all((lower < TRUTH) & (upper > TRUTH))
    assert_allclose(result.history[-1].mean, TRUTH, atol=2 * CLOSE)
