"""The uncertainty of `Adaptive`'s estimate, from the linear model at that estimate."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, softmax, stdtr, stdtrit

from sparsekalman.arrays import Array, Mask, row_norms
from sparsekalman.methods.adaptive import reweighting
from sparsekalman.methods.adaptive.supports import Candidate, Supports
from sparsekalman.methods.adaptive.surrogate import LEAST_PRECISION, Surrogate
from sparsekalman.methods.linalg import thin_svd
from sparsekalman.methods.records import NORMAL_SCORES

MOST_SUPPORTS = 200
# A support this far above the best score has under a thousandth of its weight.
SCORE_WINDOW = 14.0


@dataclass(frozen=True)
class Posterior:
    """Draws (N, d) and quantiles at `NORMAL_SCORES`, in prior deviations from the prior mean."""

    draws: Array
    quantiles: Array


def gaussian(surrogate: Surrogate, freedom: float, count: int, rng: np.random.Generator) -> Posterior:
    """The posterior given θ at the estimate, for a penalty that gives no zeros."""
    task = surrogate.task
    precision = np.maximum(reweighting.precision_at(surrogate, surrogate.origin, floor=1e-3), LEAST_PRECISION)
    # A parameter that the data do not see keeps the user's prior, not θ.
    precision[task.sparse & (surrogate.sensitivity == 0)] = 1
    scale = 1 / np.sqrt(precision)
    _, values, directions = thin_svd(surrogate.design(np.arange(scale.size)) * scale)
    shrink = 1 / np.hypot(values, 1)
    unseen = 0 if values.size == scale.size else np.maximum(1 - row_norms(directions.T) ** 2, 0)
    deviations = scale * np.sqrt(row_norms(directions.T * shrink) ** 2 + unseen)
    draws = _standard_draws(count, scale.size, rng)
    draws += ((draws @ directions.T) * (shrink - 1)) @ directions
    origin = surrogate.origin
    return Posterior(origin + scale * draws, origin + _scores(freedom)[:, None] * deviations)


class Mixture:
    """The supports near the estimate's, each weighted by its evidence."""

    def __init__(self, surrogate: Surrogate, slab: float) -> None:
        self.surrogate = surrogate
        self.supports = Supports(surrogate)
        self.chosen = self.supports.refit_slab(self.supports.evaluate(self.supports.support_of(surrogate.origin), slab))
        self.fits = _nearby(self.supports, self.chosen)
        scores = np.array([fit.score for fit in self.fits])
        self.weights = softmax(-scores / 2)

    def sparse_mean(self) -> Array:
        """The point on the chosen support whose outputs come closest to the posterior mean's."""
        fit = self.chosen
        mean = self.weights @ np.array([other.x for other in self.fits])
        prior = np.sqrt(self.supports.precision(fit.support, fit.slab)[fit.columns]) * mean[fit.columns]
        x = np.zeros_like(mean)
        x[fit.columns] = fit.root @ (np.r_[self.supports.design @ mean, prior] @ fit.basis)
        return np.clip(x, *self.surrogate.bounds)

    def posterior(self, freedom: float, count: int, rng: np.random.Generator) -> Posterior:
        return Posterior(self._draws(count, rng), self._quantiles(freedom))

    def _quantiles(self, freedom: float) -> Array:
        chosen, origin = self.chosen, self.surrogate.origin
        # A zero's interval is what the data would allow if that parameter alone were freed.
        precision, pull, _ = self.supports.entry_terms(chosen)
        precision = np.maximum(precision - 1 / chosen.slab, 0) + 1 / max(chosen.slab, 1)
        unseen = self.supports.sparse & (self.surrogate.sensitivity == 0)
        precision[unseen] = 1
        quantiles = pull / precision + _scores(freedom)[:, None] / np.sqrt(precision)
        quantiles[:, chosen.columns] = origin[chosen.columns] + _scores(freedom)[:, None] * row_norms(chosen.root)

        involved = np.unique(np.concatenate([fit.columns for fit in self.fits]))
        centres = np.array([fit.x[involved] for fit in self.fits])
        deviations = np.zeros_like(centres)
        for row, fit in zip(deviations, self.fits, strict=True):
            row[np.searchsorted(involved, fit.columns)] = row_norms(fit.root)
        seen = ~unseen[involved]
        mixed = _mixture_quantiles(self.weights, centres[:, seen], deviations[:, seen], freedom)
        quantiles[:, involved[seen]] = _hull(quantiles[:, involved[seen]], mixed)
        return _hull(quantiles, origin)

    def _draws(self, count: int, rng: np.random.Generator) -> Array:
        draws = np.zeros((count, self.surrogate.origin.size))
        picks = rng.choice(len(self.fits), count, p=self.weights)
        for pick in np.unique(picks):
            fit, rows = self.fits[pick], np.flatnonzero(picks == pick)
            noise = _standard_draws(rows.size, fit.columns.size, rng) @ fit.root.T
            draws[np.ix_(rows, fit.columns)] = fit.x[fit.columns] + noise
        return draws


def significant(posterior: Posterior) -> Mask:
    """Whether zero lies more than two normal scores out."""
    lower, upper = posterior.quantiles[np.isin(NORMAL_SCORES, [-2, 2])]
    return (lower > 0) | (upper < 0)


def _nearby(supports: Supports, chosen: Candidate) -> list[Candidate]:
    """The neighbours of the chosen support, and of its closest rivals."""
    fits = {chosen.support: chosen}
    most = int(np.clip(2e7 / supports.sparse.size / 8, 20, MOST_SUPPORTS))
    expanded: set[frozenset[int]] = set()
    for _ in range(8):
        waiting = [fit for fit in fits.values() if fit.support not in expanded]
        if not waiting:
            break
        fit = min(waiting, key=lambda candidate: candidate.score)
        expanded.add(fit.support)
        for change, support in supports.moves(fit, most // (1 if fit is chosen else 8)):
            if fit.score + change < chosen.score + SCORE_WINDOW and support not in fits:
                fits[support] = supports.evaluate(support, chosen.slab)
    return list(fits.values())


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
