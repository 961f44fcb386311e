"""Quantiles and draws of the parameters, from Gaussians on the linear model and from mixtures of them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp, stdtrit

from sparsekalman.arrays import Array, Mask, row_norms
from sparsekalman.methods.adaptive.inference import reweighting
from sparsekalman.methods.adaptive.inference.posterior import Part, Posterior
from sparsekalman.methods.adaptive.inference.surrogate import LEAST_PRECISION, Surrogate
from sparsekalman.methods.linalg import thin_svd
from sparsekalman.methods.records import NORMAL_SCORES

# A mixture's distribution is worked out at the quantiles of so many of its heaviest parts, and at so many others.
HEAVIEST, KNOTS = 8, 100
# Zeros are also freed from so many other explanations, if those have this share of the best one's probability.
MOST_PLAUSIBLE, PLAUSIBLE = 20, 0.05


@dataclass(frozen=True)
class Spread:
    """Draws (N, columns) and quantiles at `NORMAL_SCORES`, in x."""

    draws: Array
    quantiles: Array


def gaussian(surrogate: Surrogate, freedom: float, count: int, rng: np.random.Generator, refit: bool = False) -> Spread:
    """The posterior given θ at the estimate, where no support is chosen. `refit` centres it on this model's mode."""
    origin = surrogate.origin
    precision = np.maximum(reweighting.precision_at(surrogate, origin, reweighting.NEGLIGIBLE), LEAST_PRECISION)
    # A parameter that the data do not see keeps the user's prior, not θ.
    precision[surrogate.sparse & ~surrogate.responses.any(axis=1)] = 1
    own = surrogate.for_decorrelated(precision)
    scale, design = 1 / np.sqrt(own), surrogate.whitened(precision)[1].T / np.sqrt(surrogate.variance)
    _, values, directions = thin_svd(design)
    shrink, seen = 1 / np.hypot(values, 1), surrogate.color(directions * scale)
    unseen = 0 if values.size == scale.size else np.maximum(surrogate.prior_variances(own) - row_norms(seen.T) ** 2, 0)
    deviations = np.sqrt(row_norms(seen.T * shrink) ** 2 + unseen)
    draws = _standard_draws(count, scale.size, rng)
    draws += ((draws @ directions.T) * (shrink - 1)) @ directions
    widened = _with_slope_errors(deviations**-2.0, surrogate.errors**2 / surrogate.variance, precision) ** -0.5
    mode = centres = surrogate.fit(precision) if refit else origin
    if np.any((mode <= surrogate.bounds[0]) | (mode >= surrogate.bounds[1])):
        pull = surrogate.gap(mode) @ surrogate.design(np.arange(mode.size)) - precision * mode
        centres = _unbounded(surrogate.bounds, mode, pull, deviations)
    quantiles = _truncated(centres, np.maximum(widened, deviations), surrogate.bounds, freedom)
    return Spread(mode + surrogate.color(scale * draws), hull(quantiles, origin))


def of_minima(weights: Array, spreads: list[Spread], rng: np.random.Generator) -> Spread:
    if len(spreads) == 1:
        return spreads[0]
    tables, picks = (
        np.array([one.quantiles for one in spreads]),
        rng.choice(len(spreads), len(spreads[0].draws), p=weights),
    )
    draws = np.array([spreads[pick].draws[row] for row, pick in enumerate(picks)])
    return Spread(draws, np.column_stack([_mixed(weights, table) for table in tables.transpose(2, 0, 1)]))


def of_posterior(posterior: Posterior, stretch: Array, freedom: float, count: int, rng: np.random.Generator) -> Spread:
    """An inactive parameter's interval also holds what the data would allow if it alone were freed."""
    evidence, parts = posterior.evidence, posterior.parts
    origin, weights = evidence.surrogate.origin, np.array([part.weight for part in parts])
    tables: dict[int, list[tuple[float, Array]]] = {}
    for part in parts:
        own = _active_quantiles(part, freedom)
        if part.fit.support >= posterior.own and part.world in posterior.chain.worlds:
            own = stretched(own, part.fit.x[part.fit.columns], stretch[:, part.fit.columns])
        for column, table in zip(part.fit.columns.tolist(), own.T, strict=True):
            tables.setdefault(column, []).append((part.weight, table))
    inactive = np.outer(NORMAL_SCORES, weights @ np.array([part.world.inactive for part in parts]))
    quantiles = np.zeros_like(inactive)
    inactive *= origin != 0
    for column, entries in tables.items():
        rest = 1 - sum(weight for weight, _ in entries)
        entries += [(rest, inactive[:, column])] if rest > 1e-9 else []
        quantiles[:, column] = _mixed(*map(np.array, zip(*entries, strict=True)))
    zeros = (origin == 0) & evidence.surrogate.sparse
    # A zero may fit only together with another explanation's parameters.
    least = PLAUSIBLE * posterior.probabilities[0]
    others = [
        one.support for one in posterior.explanations if one.probability > least and not one.support >= posterior.own
    ]
    for support in [posterior.own, *others[:MOST_PLAUSIBLE]]:
        part = posterior.best_part(support)
        freed = zeros & ~np.isin(np.arange(origin.size), part.fit.columns)
        quantiles[:, freed] = hull(quantiles, _freed_quantiles(part, evidence.staleness, freedom))[:, freed]

    draws, picks = np.zeros((count, origin.size)), rng.choice(len(parts), count, p=weights)
    for pick in np.unique(picks):
        (_, world, fit), rows = parts[pick], np.flatnonzero(picks == pick)
        x = np.zeros((rows.size, origin.size))
        x[:, fit.columns] = fit.x[fit.columns] + _standard_draws(rows.size, fit.columns.size, rng) @ fit.root.T
        if world.tau:
            x += (
                world.background_given(-world.surrogate.residual_at(x), rng)[:, : origin.size]
                * world.spectrum.background.scales
            )
        draws[rows] = x
    return Spread(draws, hull(quantiles, origin))


def stretched(quantiles: Array, centres: Array, factors: Array) -> Array:
    """`factors` (2, columns) are those below and above the centres."""
    return centres + (quantiles - centres) * np.where(quantiles < centres, *factors)


def significant(quantiles: Array) -> Mask:
    """Whether zero lies more than two normal scores out."""
    lower, upper = quantiles[np.isin(NORMAL_SCORES, [-2, 2])]
    return (lower > 0) | (upper < 0)


def _active_quantiles(part: Part, freedom: float) -> Array:
    """Of x + b, for the columns of the part's fit."""
    _, world, fit = part
    surrogate, supports, active = world.surrogate, world.supports, fit.columns
    own, covariance = supports.precision(fit.support, fit.slab)[active], fit.root @ fit.root.T
    variances, errors = covariance.diagonal(), surrogate.errors[active] ** 2
    widened = 1 / _with_slope_errors(
        1 / variances, covariance**2 @ errors / variances**2, np.minimum(own, 1 / variances)
    )
    # The data see x + b, and so fix it better than x alone.
    slack = world.inactive[active] ** 2
    growth = 1 + slack / fit.slab
    deviations = np.sqrt(np.maximum(growth**2 * widened - growth * slack, np.finfo(float).eps * widened))
    design = supports.design[:, active]
    pull = (supports.target - design @ fit.x[active]) @ design - own * fit.x[active]
    bounds = surrogate.bounds[0][active], surrogate.bounds[1][active]
    centres = _unbounded(bounds, fit.x[active], pull, np.sqrt(widened)) * growth
    return _truncated(centres, deviations, bounds, freedom)


def _freed_quantiles(part: Part, staleness: Array, freedom: float) -> Array:
    """For each parameter, on the part's support with it added."""
    _, world, fit = part
    surrogate, errors = world.surrogate, world.surrogate.errors**2
    precision, pull, trade = world.supports.entry_terms(fit)
    precision = np.maximum(precision - 1 / fit.slab, 0)
    # Its own b is no noise to it.
    growth = 1 / np.maximum(1 - world.inactive**2 * precision, 1e-12)
    prior = np.full(pull.size, 1 / max(fit.slab, 1))
    precision = growth * precision + prior
    centres = growth * pull / precision
    precision = _with_slope_errors(precision, errors + errors[fit.columns] @ trade**2, prior)
    deviations = (prior + (1 - staleness) ** 2 * (precision - prior)) ** -0.5
    deviations[~surrogate.responses.any(axis=1)] = 1
    return _truncated(centres, deviations, surrogate.bounds, freedom)


def _with_slope_errors(precision: Array, squared_errors: Array, prior: Array) -> Array:
    """Errors make a slope look more informative than it is, by their squared size, which is known only roughly."""
    return np.maximum(precision - 1.5 * squared_errors, np.maximum(prior, LEAST_PRECISION))


def _unbounded(bounds: tuple[Array, Array], x: Array, pull: Array, deviations: Array) -> Array:
    """x, but for a parameter on a bound, where it would go without that."""
    lower, upper = bounds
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


def _mixed(weights: Array, tables: Array) -> Array:
    """A mixture's quantiles, from its parts' (parts, scores)."""
    if len(tables) == 1:
        return tables[0]
    values = np.sort(tables, axis=None)
    knots = np.unique(
        np.r_[tables[np.argsort(-weights)[:HEAVIEST]].ravel(), values[:: values.size // KNOTS + 1], values[-1]]
    )
    # A part may rest on one value, such as zero, so the mass is taken just below each knot too.
    knots = np.sort(np.r_[knots, knots - 1e-12 * np.ptp(knots) - np.spacing(np.abs(knots))])
    mass = weights @ ndtr([np.interp(knots, table, NORMAL_SCORES, -np.inf, np.inf) for table in tables]) / weights.sum()
    quantiles = np.interp(NORMAL_SCORES, ndtri(np.clip(mass, 1e-12, 1 - 1e-12)), knots)
    return np.where(np.abs(quantiles) <= 2e-12 * np.ptp(knots), 0, quantiles)


def hull(quantiles: Array, others: Array) -> Array:
    """Widen each central interval of `quantiles` to hold that of `others`."""
    return np.where(NORMAL_SCORES[:, None] < 0, np.minimum(quantiles, others), np.maximum(quantiles, others))


def _scores(freedom: float) -> Array:
    """`NORMAL_SCORES`, stretched to Student's where the noise level is estimated."""
    return stdtrit(freedom, ndtr(NORMAL_SCORES)) if np.isfinite(freedom) else NORMAL_SCORES


def _standard_draws(count: int, size: int, rng: np.random.Generator) -> Array:
    """Draws in opposite pairs, so that their mean is the estimate."""
    half = rng.standard_normal(((count + 1) // 2, size))
    return np.vstack([half, -half])[:count]
