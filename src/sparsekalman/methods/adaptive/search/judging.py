"""What the residual says of a fit."""

import numpy as np
from scipy.special import betainc, chdtri, gammaln

from sparsekalman.arrays import Mask, row_norms
from sparsekalman.methods.adaptive.frame import bounds_of, selects, squares
from sparsekalman.methods.adaptive.inference.supports import Supports
from sparsekalman.methods.adaptive.inference.surrogate import Surrogate
from sparsekalman.methods.adaptive.lab import Lab
from sparsekalman.methods.adaptive.search.state import Search
from sparsekalman.methods.adaptive.slopes.state import EXACT
from sparsekalman.methods.task import Task, fits_poorly

# A fit is poor if noise leaves such a sum of squares this seldom, and if that is this many times the expected one.
RARITY, EXCESS = 1e-4, 1.25
# A stand-in leaves less than this many times the expected sum of squares.
FAR_OFF = 10
# With the noise estimated, a fit that leaves this share of the data's variation has explained little.
LITTLE = 0.7
# A residual whose neighbours are this correlated has a pattern that the model missed.
PATTERNED = 0.6
# A term is strong if it lies this many deviations from zero.
STRONG = 10
# The support is in doubt if chance would give this many others that fit as well.
CHANCE_FITS = 0.05
# So many parameters for each independent observation are no more than twins.
FEW_TWINS = 1.5


def is_beyond_noise(sum_of_squares: float, spare: float, rarity: float = RARITY, excess: float = EXCESS) -> bool:
    return bool(sum_of_squares > max(excess * spare, chdtri(spare, rarity)))


def is_poor(task: Task, search: Search) -> bool:
    surrogate = search.surrogate(task)
    residual = surrogate.residual / np.sqrt(surrogate.variance)
    if task.law is not None and not selects(task):
        # A penalty shrinks the estimate, and so raises the residual by design.
        return fits_poorly(residual)
    return is_beyond_noise(squares(residual), surrogate.observations)


def stated_excess(task: Task, search: Search) -> float:
    """The mean square of the best fit's residuals, before any learned error excused them or dropped a term."""
    surrogate = search.with_noise(learned=None).surrogate(task)
    return min([squares(surrogate.residual), *search.belief.lessons]) / surrogate.variance / surrogate.observations


def is_drowned(task: Task, search: Search) -> bool:
    """A fit that is far off for the data's noise, and that only the model's own noise excuses."""
    residual = np.delete(search.site.residual, search.noise.outliers)
    far_off = squares(residual) > FAR_OFF * search.noise.variance * residual.size
    return search.survey.effort != EXACT and far_off and not is_poor(task, search)


def is_hopeless(task: Task, search: Search) -> bool:
    """A poor fit that no stand-in would mend, since it has another cause or is too far off."""
    if not is_poor(task, search):
        return False
    surrogate = search.surrogate(task)
    far_off = squares(surrogate.residual) > FAR_OFF * surrogate.variance * surrogate.observations
    return far_off or search.explained_by.size > 0 or bool(on_bound(task, search).any())


def is_clear_cut(task: Task, search: Search) -> bool:
    """The fit leaves only noise, and has no weak term that might be making up for a missing one."""
    if not selects(task):
        return False
    supports = Supports(search.surrogate(task))
    surrogate = supports.surrogate
    fit = supports.evaluate(supports.support_of(surrogate.origin), search.belief.slab)
    strong = np.abs(fit.x[fit.columns]) > STRONG * row_norms(fit.root)
    left = squares(surrogate.residual) / surrogate.variance
    return bool(strong[: len(fit.support)].all()) and not is_beyond_noise(left, surrogate.observations, 0.01, 1)


def explains_little(lab: Lab, search: Search, share: float = LITTLE) -> bool:
    """An estimated noise level makes any fit look good, so the fit is held against the data's own variation."""
    if not lab.settings.estimate_noise:
        return False
    if selects(lab.task) and not search.site.x.any():
        return True
    problem = lab.task.problem
    level = problem.noise.whiten(np.ones(problem.data.size))
    variation = squares(problem.white_data) - (problem.white_data @ level) ** 2 / squares(level)
    stated_squares = squares(search.with_noise(learned=None).surrogate(lab.task).residual)
    reference = min(float(variation), 2 * search.history[0].misfit)
    return not search.tour.linear and stated_squares > share * reference


def is_patterned(task: Task, search: Search) -> bool:
    """Whether neighbours' residuals are alike, under the search's weights."""
    residual = search.surrogate(task).residual
    residual = residual[search.weights(task).readings.order]
    threshold = max(PATTERNED, 3 / np.sqrt(residual.size))
    # Residuals far below the noise may have any pattern.
    loud = squares(residual) > residual.size * search.noise.variance / 4
    return bool(loud and residual[1:] @ residual[:-1] > threshold * squares(residual))


def on_bound(task: Task, search: Search) -> Mask:
    """A parameter that rests at its prior mean is not held by the bound there."""
    x, (lower, upper) = search.site.x, bounds_of(task)
    return ((x <= lower) | (x >= upper)) & (x != 0)


def cannot_fix_support(task: Task, search: Search) -> int:
    """The number of independent observations, if other supports can be expected to fit as well by chance; or 0."""
    surrogate = search.surrogate(task)
    count, size = int(task.sparse.sum()), int(np.count_nonzero(search.site.x[task.sparse]))
    if not selects(task) or size == 0:
        return False
    dense = int(np.sum(~task.sparse))
    observations = _independent(search, surrogate) - dense
    # A few twins lower the rank too, and are named as such.
    if count <= observations or (count <= FEW_TWINS * (observations + 1) and count + dense <= surrogate.observations):
        return False
    if observations <= 2 * size + 1:
        return observations + dense
    signal = surrogate.squares(np.where(surrogate.sparse, 0, surrogate.origin))
    left = min(observations * surrogate.variance / signal, 0.5)
    supports = gammaln(count + 1) - gammaln(size + 1) - gammaln(count - size + 1)
    # The share of a vector that misses a random subspace has a beta distribution.
    return (observations + dense) * bool(
        betainc((observations - size) / 2, size / 2, left) > CHANCE_FITS * np.exp(-min(supports, 700))
    )


def _independent(search: Search, surrogate: Surrogate) -> int:
    """The slopes' rank, beyond their errors: replicates, and outputs that nothing moves, count once or not at all."""
    if search.survey.groups is not None:
        return surrogate.observations
    values = np.linalg.svd(surrogate.compressed().responses, compute_uv=False)
    floor = max(1e-3 * np.sqrt(surrogate.variance / search.belief.slab), 2 * surrogate.errors.max())
    return int(np.sum(values > floor))
