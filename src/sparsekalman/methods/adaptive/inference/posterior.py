"""The uncertainty of `Adaptive`'s estimate, from the linear model at that estimate."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp, stdtr, stdtrit

from sparsekalman.arrays import Array, Mask, row_norms
from sparsekalman.methods.adaptive.inference import reweighting
from sparsekalman.methods.adaptive.inference.mixture import Mixture
from sparsekalman.methods.adaptive.inference.supports import Candidate
from sparsekalman.methods.adaptive.inference.surrogate import LEAST_PRECISION, Surrogate
from sparsekalman.methods.adaptive.slopes.state import STALE
from sparsekalman.methods.linalg import thin_svd
from sparsekalman.methods.records import NORMAL_SCORES

# A fit with less weight than this moves no quantile that is kept.
LIGHTEST = 1e-6
# Zeros are also freed from so many other explanations, if those have this share of the best one's weight.
MOST_PLAUSIBLE, PLAUSIBLE = 20, 0.05


@dataclass(frozen=True)
class Posterior:
    """Draws (N, columns) and quantiles at `NORMAL_SCORES`, in x."""

    draws: Array
    quantiles: Array


def gaussian(surrogate: Surrogate, freedom: float, count: int, rng: np.random.Generator) -> Posterior:
    """The posterior given θ at the estimate, for a penalty that gives no zeros."""
    origin = surrogate.origin
    precision = np.maximum(reweighting.precision_at(surrogate, origin, floor=1e-3), LEAST_PRECISION)
    # A parameter that the data do not see keeps the user's prior, not θ.
    precision[surrogate.sparse & ~surrogate.responses.any(axis=1)] = 1
    scale, design = 1 / np.sqrt(precision), surrogate.design(np.arange(origin.size))
    _, values, directions = thin_svd(design * scale)
    shrink = 1 / np.hypot(values, 1)
    unseen = 0 if values.size == scale.size else np.maximum(1 - row_norms(directions.T) ** 2, 0)
    deviations = scale * np.sqrt(row_norms(directions.T * shrink) ** 2 + unseen)
    draws = _standard_draws(count, scale.size, rng)
    draws += ((draws @ directions.T) * (shrink - 1)) @ directions
    widened = _with_slope_errors(deviations**-2.0, surrogate.errors**2 / surrogate.variance, precision) ** -0.5
    centres = _unbounded(surrogate, origin, surrogate.gap(origin) @ design - precision * origin, deviations)
    quantiles = _truncated(centres, np.maximum(widened, deviations), surrogate.bounds, freedom)
    return Posterior(origin + scale * draws, _hull(quantiles, origin))


def averaged(mixture: Mixture, freedom: float, count: int, rng: np.random.Generator) -> Posterior:
    """The posterior over supports, with each zero's interval widened to what the data would allow it alone."""
    fits = [fit for fit, weight in zip(mixture.fits, mixture.weights, strict=True) if weight > LIGHTEST]
    weights = mixture.weights[: len(fits)] / mixture.weights[: len(fits)].sum()
    quantiles, zeros = _conditional_quantiles(mixture, mixture.chosen, freedom), mixture.surrogate.origin == 0
    others = [fit for fit, weight in zip(fits, weights, strict=True) if weight > PLAUSIBLE * weights[0]]
    # A zero may fit only together with another explanation's parameters.
    for fit in [fit for fit in others if not fit.support >= mixture.chosen.support][:MOST_PLAUSIBLE]:
        freed = _conditional_quantiles(mixture, mixture.supports.evaluate(fit.support, fit.slab), freedom)
        quantiles[:, zeros] = _hull(quantiles, freed)[:, zeros]
    involved = np.unique(np.concatenate([fit.columns for fit in fits]))
    centres = np.array([fit.x[involved] for fit in fits])
    deviations = np.zeros_like(centres)
    for row, fit in zip(deviations, fits, strict=True):
        row[np.searchsorted(involved, fit.columns)] = row_norms(fit.root)
    if involved.size and len(fits) + (fits[0].support != mixture.chosen.support) > 1:
        quantiles[:, involved] = _hull(
            quantiles[:, involved], _mixture_quantiles(weights, centres, deviations, freedom)
        )

    draws = np.zeros((count, mixture.surrogate.origin.size))
    picks = rng.choice(len(fits), count, p=weights)
    for pick in np.unique(picks):
        fit, rows = fits[pick], np.flatnonzero(picks == pick)
        draws[np.ix_(rows, fit.columns)] = (
            fit.x[fit.columns] + _standard_draws(rows.size, fit.columns.size, rng) @ fit.root.T
        )
    return Posterior(draws, _hull(quantiles, mixture.surrogate.origin))


def significant(quantiles: Array) -> Mask:
    """Whether zero lies more than two normal scores out."""
    lower, upper = quantiles[np.isin(NORMAL_SCORES, [-2, 2])]
    return (lower > 0) | (upper < 0)


def _conditional_quantiles(mixture: Mixture, fit: Candidate, freedom: float) -> Array:
    """On the fit's support; and for each other parameter, on that support with it added."""
    surrogate, search = mixture.surrogate, mixture.search
    active, errors = fit.columns, surrogate.errors**2 / surrogate.variance
    precision, pull, trade = mixture.supports.entry_terms(fit)
    prior = np.full(pull.size, 1 / max(fit.slab, 1))
    precision = np.maximum(precision - 1 / fit.slab, 0) + prior
    centres = pull / precision
    precision = _with_slope_errors(precision, errors + errors[active] @ trade**2, prior)
    stale = search.slopes.quality[surrogate.columns] == STALE
    share = np.where(stale, 1 - min(np.nan_to_num(search.survey.staleness, nan=0.5), 0.9), 1)
    deviations = (prior + share**2 * (precision - prior)) ** -0.5
    deviations[~surrogate.responses.any(axis=1)] = 1

    own = mixture.supports.precision(fit.support, fit.slab)[active]
    covariance = fit.root @ fit.root.T
    variances = covariance.diagonal()
    deviations[active] = (
        _with_slope_errors(1 / variances, covariance**2 @ errors[active] / variances**2, np.minimum(own, 1 / variances))
        ** -0.5
    )
    pull[active] -= own * fit.x[active]
    centres[active] = _unbounded(surrogate, fit.x, pull, deviations)[active]
    return _truncated(centres, deviations, surrogate.bounds, freedom)


def _with_slope_errors(precision: Array, squared_errors: Array, prior: Array) -> Array:
    """Errors make a slope look more informative than it is, by their squared size, which is known only roughly."""
    return np.maximum(precision - 1.5 * squared_errors, np.maximum(prior, LEAST_PRECISION))


def _unbounded(surrogate: Surrogate, x: Array, pull: Array, deviations: Array) -> Array:
    """x, but for a parameter on a bound, where it would go without that."""
    lower, upper = surrogate.bounds
    held = ((x <= lower) & (pull < 0)) | ((x >= upper) & (pull > 0))
    return x + np.where(held, pull * deviations**2, 0)


def _truncated(centres: Array, deviations: Array, bounds: tuple[Array, Array], freedom: float) -> Array:
    """The quantiles of normal distributions that are cut off at the bounds."""
    scores = _scores(freedom)[:, None]
    quantiles = centres + scores * deviations
    near = np.flatnonzero((quantiles[0] < bounds[0]) | (quantiles[-1] > bounds[1]))
    low, high = ((side[near] - centres[near]) / deviations[near] for side in bounds)
    # Mirror so that the range lies in the lower tail, where the logarithms keep their digits.
    with np.errstate(invalid="ignore"):
        sign = np.where(low + high > 0, -1, 1)
    low, high = np.where(sign < 0, (-high, -low), (low, high))
    levels = np.logaddexp(log_ndtr(-sign * scores) + log_ndtr(low), log_ndtr(sign * scores) + log_ndtr(high))
    standard = np.clip(ndtri_exp(np.minimum(levels, -1e-300)), low, high)
    quantiles[:, near] = centres[near] + sign * standard * deviations[near]
    return quantiles


def _mixture_quantiles(weights: Array, centres: Array, deviations: Array, freedom: float) -> Array:
    scores = _scores(freedom)
    reach = scores[-1] * deviations
    low = np.tile((centres - reach).min(axis=0), (scores.size, 1))
    high = np.tile((centres + reach).max(axis=0), (scores.size, 1))
    # Most parameters are zero in most supports, so only the other components are summed.
    components, columns = np.nonzero(deviations)
    owner = np.eye(centres.shape[1])[columns] * weights[components, None]
    at_zero = 1 - owner.sum(axis=0)
    for _ in range(40):
        middle = (low + high) / 2
        standard = (middle[:, columns] - centres[components, columns]) / deviations[components, columns]
        mass = (stdtr(freedom, standard) if np.isfinite(freedom) else ndtr(standard)) @ owner
        below = mass + at_zero * (middle >= 0) < ndtr(NORMAL_SCORES)[:, None]
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.where((low <= 0) & (high >= 0), 0, (low + high) / 2)


def _hull(quantiles: Array, others: Array) -> Array:
    """Widen each central interval of `quantiles` to hold that of `others`."""
    return np.where(NORMAL_SCORES[:, None] < 0, np.minimum(quantiles, others), np.maximum(quantiles, others))


def _scores(freedom: float) -> Array:
    """`NORMAL_SCORES`, stretched to Student's where the noise level is estimated."""
    return stdtrit(freedom, ndtr(NORMAL_SCORES)) if np.isfinite(freedom) else NORMAL_SCORES


def _standard_draws(count: int, size: int, rng: np.random.Generator) -> Array:
    """Draws in opposite pairs, so that their mean is the estimate."""
    half = rng.standard_normal(((count + 1) // 2, size))
    return np.vstack([half, -half])[:count]
