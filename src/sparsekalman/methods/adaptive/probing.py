"""How far to move a parameter to measure its slope: far enough to clear the model's noise, and no further."""

import numpy as np

from sparsekalman.arrays import Array, Mask, row_norms
from sparsekalman.methods.adaptive.state import Smoothness
from sparsekalman.methods.ignored import inward
from sparsekalman.problem.coordinates import PlainProblem

# The ladder runs the model at each of these distances along one line, and at twice each.
RUNGS = np.array([1e-9, 1e-7, 1e-5, 1e-3, 1e-2, 1e-1])
LONGEST_PROBE = 1.0
LONGEST_LENGTH = 1e3
# A slope is probed again if noise or curvature may be more than this share of it.
SLOPE_TOLERANCE = 0.05


def ladder(problem: PlainProblem, point: Array, rng: np.random.Generator) -> Array:
    direction = rng.choice([-1.0, 1.0], problem.dim) * rng.uniform(0.5, 1.5, problem.dim)
    reach = 2 * RUNGS[-1]
    moves = inward(problem, point, reach * problem.prior.deviations * direction / np.linalg.norm(direction))
    return problem.clip(point + np.outer(np.outer(RUNGS, [1, 2]), moves / reach))


def read_ladder(problem: PlainProblem, residuals: Array, centre: Array) -> Smoothness:
    """Second differences are noise on the low rungs and curvature on the high ones. Failed rows are NaN."""
    size = output_size(problem, centre)
    rounding = np.finfo(float).eps * (size + np.linalg.norm(centre)) + np.finfo(float).tiny
    near, far = residuals[::2] - centre, residuals[1::2] - centre
    first, second = row_norms(far), row_norms(far - 2 * near)
    usable = (first > 16 * rounding) & np.isfinite(second)
    if not usable.any():
        return Smoothness(float(rounding), 1.0, 0.0, size)
    rungs, first, second = RUNGS[usable], first[usable], second[usable]
    best = int(np.argmin(np.maximum(second, rounding) / first))
    above = min(best + 1, rungs.size - 1)
    curvature = second[above] / rungs[above] ** 2
    noise = second[: best + 1] - (curvature * rungs[: best + 1] ** 2 if above > best else 0)
    slope = first[best] / (2 * rungs[best])
    length = slope / max(curvature, slope / LONGEST_LENGTH)
    return Smoothness(float(max(noise.max() / np.sqrt(3), rounding)), float(length), float(slope), size)


def output_size(problem: PlainProblem, residual: Array) -> float:
    return float(np.linalg.norm(residual + problem.white_data))


def best_spreads(smoothness: Smoothness, slopes: Array) -> Array:
    """The probe lengths at which the errors from noise and from curvature balance."""
    # A model's rounding seldom stays as low as it was on the ladder, so err on the long side.
    noise = max(smoothness.roughness, 1e-14 * smoothness.size)
    with np.errstate(divide="ignore", over="ignore"):
        return np.minimum(np.sqrt(2 * noise * smoothness.length / slopes), LONGEST_PROBE)


def review(smoothness: Smoothness, used: Array, changes: Array) -> tuple[Array, Mask]:
    """The next probe lengths, given the norms of the changes that `used` made, and which to probe again now."""
    best = best_spreads(smoothness, changes / used)
    drowned = smoothness.roughness > SLOPE_TOLERANCE * changes
    # What drowned in the noise says little of the slope, so those probes grow by bounded factors.
    best = np.where(drowned, np.clip(best, used, 1000 * used), best)
    best = np.minimum(np.where(changes <= smoothness.roughness, np.maximum(best, 4 * used), best), LONGEST_PROBE)
    curved = used > 2 * SLOPE_TOLERANCE * smoothness.length
    return best, (drowned & (best > 3 * used)) | (curved & (best < used / 3))
