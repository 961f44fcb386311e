"""Look for the other side of a jump in the model's outputs."""

import numpy as np

from sparsekalman.arrays import row_norms
from sparsekalman.methods.adaptive.frame import Site, squares
from sparsekalman.methods.adaptive.inference.supports import Supports
from sparsekalman.methods.adaptive.lab import Asking, Lab, best_row
from sparsekalman.methods.adaptive.search.state import Search

# A jump is looked for at these many deviations from the estimate, both ways.
JUMP_REACHES = np.array([3, 3, 6, 6, 12, 12, 24, 24])


def across_a_jump(lab: Lab, search: Search) -> Asking[Site | None]:
    """Outliers may be outputs that jump close by. Gives a run within the fit's uncertainty at which they have gone."""
    site, surrogate = search.site, search.surrogate(lab.task)
    supports = Supports(surrogate)
    fit = supports.evaluate(supports.support_of(surrogate.origin), search.belief.slab)
    if fit.columns.size == 0 or lab.room < 4 * JUMP_REACHES.size:
        return None
    moves = np.zeros((JUMP_REACHES.size, site.x.size))
    directions = lab.rng.standard_normal((JUMP_REACHES.size, fit.columns.size))
    moves[:, surrogate.columns[fit.columns]] = (
        directions * (JUMP_REACHES / row_norms(directions))[:, None]
    ) @ fit.root.T
    xs = lab.as_run(site.x + np.vstack([moves, -moves]))
    residuals = yield from lab.run(xs)
    # Only what the slopes did not forecast counts.
    left = row_norms(residuals - search.slopes.along(xs - site.x)) ** 2 - squares(surrogate.residual)
    crossed = left < (squares(site.residual) - squares(surrogate.residual)) / 2
    if not crossed.any():
        return None
    row = np.flatnonzero(crossed)[best_row(residuals[crossed])]
    return Site(xs[row], residuals[row])
