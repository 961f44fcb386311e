"""The inverse problem, as validated data."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsekalman.arrays import Array, as_vector, require, require_count
from sparsekalman.problem.covariance import Covariance, as_covariance


class Problem:
    """Find u from `data` = forward(u) + noise.

    Args:
        data: The k observations.
        noise_cov: The noise's covariance: a scalar variance, k variances or a (k, k) matrix.
        prior_cov: The covariance of the d parameters before the data, in the same three forms.
        prior_mean: A scalar or d values. It is also each parameter's sparse value.
        dim: d, needed only where no other argument gives it.
        bounds: `(lower, upper)`, each a scalar, d values or `None`. The model is never run outside them.
        names: d different names.

    The arguments are copied, and can be read back as attributes but not changed.
    """

    data: Array
    noise_cov: Array | float
    prior_cov: Array | float
    prior_mean: Array
    dim: int
    bounds: tuple[Array, Array] | None
    names: tuple[str, ...] | None
    _noise: Covariance
    _prior: Covariance

    def __init__(
        self,
        data: ArrayLike,
        noise_cov: ArrayLike,
        prior_cov: ArrayLike,
        prior_mean: ArrayLike = 0,
        dim: int | None = None,
        bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        names: Iterable[str] | None = None,
    ) -> None:
        observed = np.atleast_1d(as_vector("data", data))
        require("data", observed, np.isfinite(observed), "finite; leave missing observations out")
        noise = as_covariance("noise_cov", noise_cov)
        if noise.ndim and len(noise) != observed.size:
            raise ValueError(f"noise_cov has shape {noise.shape}, but data has {observed.size} entries")
        prior = as_covariance("prior_cov", prior_cov)
        mean = as_vector("prior_mean", prior_mean)
        require("prior_mean", mean, np.isfinite(mean), "finite")
        lower, upper = _as_bounds(bounds)
        labels = _as_names(names)

        shaped = {"prior_cov": prior, "prior_mean": mean, "bounds[0]": lower, "bounds[1]": upper}
        sizes = {name: len(array) for name, array in shaped.items() if array.ndim}
        if labels is not None:
            sizes["names"] = len(labels)
        if dim is not None:
            require_count("dim", dim, 1)
            sizes["dim"] = int(dim)
        size = _agreed_size(sizes)

        mean, lower, upper = (np.full(size, array) for array in (mean, lower, upper))
        require("bounds[0]", lower, lower < upper, "below the upper bound")
        require("prior_mean", mean, (lower <= mean) & (mean <= upper), "within bounds")
        for array in (observed, noise, prior, mean, lower, upper):
            array.flags.writeable = False
        vars(self).update(
            data=observed,
            noise_cov=noise if noise.ndim else float(noise),
            prior_cov=prior if prior.ndim else float(prior),
            prior_mean=mean,
            dim=size,
            bounds=None if bounds is None else (lower, upper),
            names=labels,
            _noise=Covariance.factorize("noise_cov", noise, observed.size),
            _prior=Covariance.factorize("prior_cov", prior, size),
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Problem is read-only; make a new one to change {name}")

    def __repr__(self) -> str:
        bounded = "" if self.bounds is None else ", bounded"
        return f"Problem({self.data.size} observations, {self.dim} parameters{bounded})"

    @cached_property
    def _white_data(self) -> Array:
        return self._noise.whiten(self.data)

    def _label(self, index: int) -> str:
        return f"u[{index}]" if self.names is None else self.names[index]

    def _clip(self, points: Array) -> Array:
        return points if self.bounds is None else np.clip(points, *self.bounds)


def _as_bounds(bounds: Any) -> tuple[Array, Array]:
    try:
        lower, upper = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise ValueError("bounds must be a pair (lower, upper), each a scalar or a vector") from None
    lower = as_vector("bounds[0]", -np.inf if lower is None else lower)
    upper = as_vector("bounds[1]", np.inf if upper is None else upper)
    require("bounds[0]", lower, ~np.isnan(lower), "a number or -inf")
    require("bounds[1]", upper, ~np.isnan(upper), "a number or inf")
    return lower, upper


def _as_names(names: Any) -> tuple[str, ...] | None:
    if names is None:
        return None
    if isinstance(names, str | set) or not isinstance(names, Iterable):
        raise ValueError(f"names must be a list with one name for each parameter, not {names!r}")
    labels = tuple(str(name) for name in names)
    if not labels:
        raise ValueError("names is empty")
    label, count = Counter(labels).most_common(1)[0]
    if count > 1:
        raise ValueError(f"names must all differ, but {label!r} appears {count} times")
    return labels


def _agreed_size(sizes: dict[str, int]) -> int:
    if not sizes:
        raise ValueError("dim is needed, since no other argument gives the number of parameters")
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{name} gives {size}" for name, size in sizes.items())
        raise ValueError(f"the arguments disagree on the number of parameters: {listed}")
    return next(iter(sizes.values()))
