"""The base case that most tests share, and closed forms to hold it to."""

import zlib
from functools import cache

import numpy as np

import sparsekalman as sk

METHODS = {
    "Adaptive": sk.Adaptive(),
    "IEKF": sk.IEKF(60, 12),
    "IEKFSL": sk.IEKFSL(60, 12),
    "EKI": sk.EKI(60, 12),
    "TEKI": sk.TEKI(60, 12),
}

_rng = np.random.default_rng(0)
MATRIX = _rng.standard_normal((40, 12))
TRUTH = np.zeros(12)
TRUTH[[2, 7]] = 1.0, -0.7
NOISE = 0.01 * _rng.standard_normal(40)
DATA = MATRIX @ TRUTH + NOISE
# Four standard errors of least squares on all 12 parameters.
CLOSE = 4 * 0.01 * np.sqrt(np.linalg.inv(MATRIX.T @ MATRIX).diagonal().max())


def linear(u):
    return u @ MATRIX.T


def bent(u):
    return np.tanh(linear(u) / 3) * 3


def patchy(u):
    """Fails at about a tenth of all inputs, always the same ones."""
    return None if zlib.crc32(u.tobytes()) % 10 == 0 else linear(u)


def base_problem(**changes):
    return sk.Problem(**{"data": DATA, "noise_cov": 1e-4, "prior_cov": 1.0, "dim": 12, **changes})


def run(method, forward=linear, problem=None, **options):
    if not isinstance(method, sk.Adaptive):
        options.setdefault("outer_iterations", 3)
    return sk.solve(forward, problem or base_problem(), method=method, **{"seed": 0, **options})


@cache
def reference(method, forward=linear, **options):
    """A run that several tests compare theirs with. None may change it."""
    return run(method, forward, **options)


def posterior(matrix, data, noise, prior, mean=0.0):
    """The mean, covariance and gain of a linear Gaussian problem."""
    gain = prior @ matrix.T @ np.linalg.inv(matrix @ prior @ matrix.T + noise)
    mean = np.broadcast_to(mean, len(prior))
    return mean + gain @ (data - matrix @ mean), prior - gain @ matrix @ prior, gain


def correlated(size, correlation):
    return correlation ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def assert_identical(first, second):
    np.testing.assert_array_equal(first.mean, second.mean)
    np.testing.assert_array_equal(first.ensemble, second.ensemble)
    np.testing.assert_array_equal(first.interval(), second.interval())
    assert [entry.objective for entry in first.history] == [entry.objective for entry in second.history]
    assert (first.evaluations, first.failures) == (second.evaluations, second.failures)


def assert_consistent(result):
    """The estimate agrees with its findings and inclusion probabilities. Every prior mean must be zero."""
    assert np.all(result.inclusion[result.active] > 0)
    for finding in result.findings:
        assert finding.total[0] <= result.mean[finding.members].sum() <= finding.total[1]
        assert np.isin(finding.members, result.active).any()


class Counted:
    """A model that records its inputs, and fails in the given way at every `period`-th run."""

    def __init__(self, forward=linear, period=None, failure=np.nan):
        self.forward, self.period, self.failure = forward, period, failure
        self.inputs, self.failures = [], 0

    def __call__(self, u):
        self.inputs.append(u.copy())
        if self.period is None or len(self.inputs) % self.period:
            return self.forward(u)
        self.failures += 1
        if isinstance(self.failure, BaseException):
            # Its traceback would grow with every raise.
            raise self.failure.with_traceback(None)
        return np.full(len(DATA), self.failure)
