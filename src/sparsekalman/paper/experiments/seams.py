"""The library's updates, given a protocol's quirks and draws through their seams."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from sparsekalman import IEKF, IEKFSL, TEKI
from sparsekalman.arrays import Array
from sparsekalman.methods.ensemble.method import EnsembleMethod
from sparsekalman.methods.ensemble.step import Step
from sparsekalman.methods.linalg import anomalies, regress
from sparsekalman.paper.experiments.protocols import Protocol
from sparsekalman.problem.covariance import Covariance

UPDATES: dict[str, type[EnsembleMethod]] = {"iekf": IEKF, "iekf_sl": IEKFSL, "teki": TEKI}
# Gives so many rows of whitened draws from a covariance.
Draws = Callable[[int, Covariance], Array]


@dataclass
class AuthorsDraws:
    """What `RandomState.multivariate_normal` draws for a diagonal covariance, whitened.

    It multiplies normals by a factor from the covariance's SVD, which reorders an unequal diagonal.
    """

    generator: np.random.RandomState
    _orders: dict[bytes, Array] = field(default_factory=dict)

    def __call__(self, count: int, covariance: Covariance) -> Array:
        key = covariance.deviations.tobytes()
        if key not in self._orders:
            self._orders[key] = np.linalg.svd(np.diag(covariance.deviations**2))[2]
        return self.generator.standard_normal((count, covariance.deviations.size)) @ self._orders[key]


def with_quirks(kind: type[EnsembleMethod], quirks: Protocol, draws: Draws | None) -> type[EnsembleMethod]:
    """The library's own update, with its seams overridden as the protocol needs."""

    def own_position(self: IEKF, step: Step) -> Array:
        return step.members

    def injected(self: IEKF | IEKFSL, rng: np.random.Generator, count: int, covariance: Covariance) -> Array:
        assert draws is not None
        return draws(count, covariance)

    def inverted(self: IEKF | IEKFSL, members: Array, outputs: Array, ridge: float) -> tuple[Array, Array | None]:
        # With N = d this matrix is singular. Only rounding lets it be inverted, and now and then it does not.
        if ridge == 0:
            spread = anomalies(members)
            with suppress(np.linalg.LinAlgError):
                return np.linalg.inv(spread.T @ spread) @ (spread.T @ anomalies(outputs)), None
        return regress(members, outputs, ridge)

    seams: dict[str, object] = {} if draws is None else {"_draw": injected}
    if kind is IEKF and not quirks.iekf_prior_term:
        seams["_anchors"] = own_position
    if quirks.plain_inverse:
        seams["_regress"] = inverted
    return type(kind.__name__, (kind,), seams)
