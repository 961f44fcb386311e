"""The exchanges of one term for another that a linear model may have misjudged."""

from dataclasses import replace
from itertools import product

import numpy as np

from sparsekalman.arrays import Array, row_norms
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.inference.linear import Mode, Objective
from sparsekalman.methods.adaptive.inference.posterior import Corrected
from sparsekalman.methods.adaptive.terms.kind import Support
from sparsekalman.methods.adaptive.terms.prior import moved

# A swap contends within this of the estimate's score.
ALLOWANCE = tuning.WINDOW / 2
# A fit is distant if its squared effect differs from the estimate's by this much.
DISTANT = 100


def doubtful(scorer: Corrected) -> list[Mode]:
    """Those that would contend if the linear model were off by a share of the squared effect that they move."""
    supports = dict.fromkeys([*_double_swaps(scorer), *_single_swaps(scorer)])
    return [scorer.first.with_support(support) for support in supports]


def _single_swaps(scorer: Corrected) -> list[Support]:
    mode = scorer.first
    moves = mode.moves(np.arange(len(mode.support)))
    effects = scorer.places[0] * _whole_sizes(scorer)
    positions = [mode.model.positions[mode.frame.supports.term(term).parameters] for term in moves.leaving.tolist()]
    moved_effects = np.array([np.sum(effects[own] ** 2) for own in positions])
    allowed = ALLOWANCE + _leeway(scorer) * moved_effects
    shares = moves.real_changes()[:, :-1] / allowed[:, None]
    order = np.argsort(shares, axis=None)[: min(np.sum(shares < 1), tuning.MOST_FITS)]
    rows, columns = np.divmod(order, shares.shape[1])
    pairs = zip(moves.leaving[rows].tolist(), moves.entering[rows, columns].tolist(), strict=True)
    return [moved(mode.support, leaving, entering) for leaving, entering in pairs]


def _whole_sizes(scorer: Corrected) -> Array:
    """The columns' norms. Shared errors may take up most of an effect, but need not take up its curvature."""
    mode = scorer.first
    unshared = replace(mode.hyper, noise=tuple(part for part in mode.hyper.noise if not part.is_shared))
    return row_norms(Objective(mode.model, unshared).design) if mode.hyper.shared else scorer.sizes


def _leeway(scorer: Corrected) -> float:
    """That share. It halves with each distant fit, down to a few times the most that those have shown."""
    effects = scorer.places * scorer.sizes
    distances = row_norms(effects - effects[0]) ** 2
    surprises = np.array(list(scorer.surprises.values()))
    shown = (4 * np.abs(surprises - surprises[0]) / (distances + 1))[distances > DISTANT]
    return float(np.clip(shown.max(initial=0), tuning.LEEWAY / 2.0**shown.size, tuning.LEEWAY))


def _double_swaps(scorer: Corrected) -> list[Support]:
    """Two swaps that contend, and did better than the linear model said, may contend together too."""
    first, swaps = scorer.first, []
    for mode in scorer.modes:
        surprise = scorer(mode) - scorer(first)
        if surprise < -1 and mode.score + surprise < first.score + ALLOWANCE:
            swaps.append(mode.support ^ first.support)
    return [first.support ^ one ^ other for one, other in product(swaps, swaps) if one.isdisjoint(other)]
