"""Find each change that the data show, as the fewest look-alikes of which one is active."""

from collections.abc import Iterator

import numpy as np

from sparsekalman.arrays import Indices, row_norms
from sparsekalman.methods.adaptive.inference.posterior import Posterior

LEVEL = 0.95
# Look-alikes' slopes lie within this cosine of the first one's. A finding has at most so many.
RESEMBLING, MOST_MEMBERS = 0.5, 30


def find(posterior: Posterior) -> Iterator[tuple[Indices, float]]:
    """Each finding's columns, likeliest first, and the probability that one of them is active."""
    members, weights = posterior.members, posterior.probabilities
    inclusion, rows = weights @ members, posterior.evidence.surrogate.responses
    rows = rows / np.maximum(row_norms(rows), np.finfo(float).tiny)[:, None]
    unused = inclusion > 0
    for first in np.argsort(-inclusion, kind="stable")[: np.sum(inclusion > 1 / MOST_MEMBERS)]:
        if not unused[first]:
            continue
        chosen, lacking = [first], weights * ~members[:, first]
        alike = unused & (np.abs(rows @ rows[first]) > RESEMBLING)
        while lacking.sum() > 1 - LEVEL and len(chosen) < MOST_MEMBERS:
            gains = lacking @ members
            # A look-alike stands in: it is likelier where the others are absent.
            gains[~alike | (gains <= 1.01 * inclusion * lacking.sum())] = 0
            if not gains.any():
                break
            chosen.append(np.argmax(gains))
            lacking = lacking * ~members[:, chosen[-1]]
        if lacking.sum() <= 1 - LEVEL:
            unused[chosen] = False
            yield np.array(chosen)[np.argsort(-inclusion[chosen], kind="stable")], float(1 - lacking.sum())
