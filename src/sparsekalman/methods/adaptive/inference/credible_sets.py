"""For each change, the fewest look-alikes of which one is active (Wang, Sarkar, Carbonetto and Stephens, 2020)."""

from collections.abc import Iterator

import numpy as np

from sparsekalman.arrays import Indices, Mask, row_norms
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.inference.posterior import Posterior
from sparsekalman.methods.adaptive.numerics import TINY, squares

DOUBT = 1 - tuning.SURE


def credible_sets(posterior: Posterior, is_taken: Mask | None = None) -> Iterator[tuple[Indices, float]]:
    """Each set's parameters, likeliest first, and the probability that one of them is active.

    No two sets overlap, and none has a column that `is_taken`.
    """
    inclusion = posterior.probabilities @ posterior.members
    design = posterior.objective.design
    directions = design / (row_norms(design)[:, None] + TINY)
    unused = inclusion > 0 if is_taken is None else (inclusion > 0) & ~is_taken
    for first in np.argsort(-inclusion, kind="stable")[: np.count_nonzero(inclusion)].tolist():
        if not unused[first]:
            continue
        resembles = np.abs(directions @ directions[first]) > tuning.RESEMBLING
        alike = _stand_ins(posterior, first, np.flatnonzero(unused & resembles))
        none_alike = _chance_of_none(posterior, alike)
        if none_alike > DOUBT:
            continue
        chosen = _fewest(posterior, first, alike)
        # One of very many is likely to be active whatever the data say of them, so the data must have done their part.
        if none_alike <= 2 * DOUBT * _chance_of_none_without_their_data(posterior, chosen):
            aliases = _aliases(posterior, chosen, np.setdiff1d(np.flatnonzero(unused & resembles), chosen))
            if _often_share_a_change(posterior, chosen, aliases):
                chosen += aliases.tolist()
            unused[chosen] = False
            chosen.sort(key=lambda column: -inclusion[column])
            yield posterior.mode.model.columns[chosen], 1 - _chance_of_none(posterior, chosen)


def _holds_any(posterior: Posterior, columns: Indices | list[int]) -> Mask:
    """For each explanation, whether one of these is active in it."""
    return np.asarray(posterior.members[:, columns].any(axis=1))


def _chance_of_none(posterior: Posterior, columns: Indices | list[int]) -> float:
    return float(posterior.probabilities @ ~_holds_any(posterior, columns))


def _chance_of_none_without_their_data(posterior: Posterior, chosen: list[int]) -> float:
    """Laplace's rule of succession, from how many of the other sparse parameters are active.

    If s of m others are, none of n is with the probability Π (m − s + i) / (m + 1 + i), for i from 1 to n.
    """
    others = posterior.mode.frame.candidates - len(chosen)
    active_others = posterior.members.sum(axis=1) - posterior.members[:, chosen].sum(axis=1)
    # Beyond a half, the prior gives a further term even odds.
    active_others = np.minimum(active_others, others / 2)
    turns = np.arange(1, len(chosen) + 1)
    stays_inactive = (others - active_others[:, None] + turns) / (others + 1 + turns)
    return float(posterior.probabilities @ stays_inactive.prod(axis=1))


def _stand_ins(posterior: Posterior, first: int, alike: Indices) -> Indices:
    """A parameter that is often active beside the first belongs to another change, so it joins only if needed."""
    weights, members = posterior.probabilities, posterior.members
    with_first = np.where(members[:, first], weights, 0)
    if_independent = with_first.sum() * (weights @ members[:, alike])
    beside = with_first @ members[:, alike] > if_independent / 2
    apart = alike[~beside | (alike == first)]
    return apart if _chance_of_none(posterior, apart) <= DOUBT / 2 else alike


def _fewest(posterior: Posterior, first: int, alike: Indices) -> list[int]:
    """Add whichever is active in most of the explanations that have no member yet."""
    members = posterior.members
    chosen = [first]
    lacking = np.where(members[:, first], 0, posterior.probabilities)
    while lacking.sum() > DOUBT and len(chosen) < alike.size:
        column = int(alike[np.argmax(lacking @ members[:, alike])])
        chosen.append(column)
        lacking = np.where(members[:, column], 0, lacking)
    return chosen


def _aliases(posterior: Posterior, chosen: list[int], others: Indices) -> Indices:
    """Those of the `others` that could each take over the whole effect of the `chosen`, and fit about as well."""
    design = posterior.objective.design
    likeliest = posterior.explanations[int(np.argmax(_holds_any(posterior, chosen)))].mode
    columns = posterior.mode.model.positions[likeliest.free]
    is_chosen = np.isin(columns, chosen)
    effect = likeliest.values[is_chosen] @ design[columns[is_chosen]]
    reproduced = (design[others] @ effect / (row_norms(design[others]) + TINY)) ** 2
    lost = squares(effect) - reproduced
    return others[lost < min(tuning.WINDOW, DOUBT * squares(effect))]


def _often_share_a_change(posterior: Posterior, chosen: list[int], aliases: Indices) -> bool:
    """If so, a set without the aliases would hold only a part of the change, and its total would say little."""
    holds_both = _holds_any(posterior, chosen) & _holds_any(posterior, aliases)
    return bool(posterior.probabilities @ holds_both > DOUBT / 2)
