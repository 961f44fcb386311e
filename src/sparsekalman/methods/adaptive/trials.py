"""The trial points of one step: a few lengths at once, and a second try for those that the model bent away."""

from dataclasses import replace

import numpy as np

from sparsekalman.methods.adaptive.planning import Plan
from sparsekalman.methods.adaptive.state import Trial
from sparsekalman.methods.adaptive.surrogate import Surrogate, restore, standardize
from sparsekalman.methods.task import Batch

# As multiples of the trust radius.
LENGTHS = (4.0, 1.0, 0.25)


def propose(plan: Plan, radius: float, baseline: float, cautious: bool) -> tuple[Trial, ...]:
    """The distinct points that should lower the objective from `baseline`, best first."""
    aim, *others = plan.precisions
    attempts = [(aim, length) for length in LENGTHS]
    attempts += [(precision, length) for precision in others for length in LENGTHS[1:] if cautious]
    found: dict[bytes, Trial] = {}
    for precision, length in attempts:
        x, damping = plan.surrogate.fit_within(precision, length * radius)
        if x.tobytes() not in found:
            point = restore(plan.surrogate.task, x)
            found[x.tobytes()] = Trial(point, precision, damping, plan.cost(x), plan.objective(x))
    promising = (trial for trial in found.values() if trial.forecast < baseline)
    return tuple(sorted(promising, key=lambda trial: trial.forecast))


def with_residuals(trials: tuple[Trial, ...], batch: Batch) -> tuple[Trial, ...]:
    # The budget may have cut the batch short.
    runs = zip(trials, batch.residuals, batch.ok, strict=False)
    return tuple(replace(trial, residual=residual if ok else None) for trial, residual, ok in runs)


def correct(surrogate: Surrogate, trial: Trial) -> Trial | None:
    """Take the step again with the curvature that it met added in, which follows a curved valley."""
    if trial.residual is None:
        return None
    x = standardize(surrogate.task, trial.point)
    bent = replace(surrogate, residual=trial.residual - (x - surrogate.origin) @ surrogate.responses)
    corrected = bent.fit(trial.precision, trial.damping)
    if not 0 < np.linalg.norm(corrected - x) < 0.5 * np.linalg.norm(x - surrogate.origin):
        return None
    cost = trial.cost + surrogate.quadratic(trial.precision, corrected) - surrogate.quadratic(trial.precision, x)
    return replace(trial, point=restore(surrogate.task, corrected), cost=cost, residual=None)
