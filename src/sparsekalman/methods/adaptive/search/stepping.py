"""One trust-region step: a few lengths at once, and a second try for those that the model bent away."""

from dataclasses import dataclass, replace

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.methods.adaptive.frame import Site, selects, squares
from sparsekalman.methods.adaptive.inference.planning import Plan
from sparsekalman.methods.adaptive.inference.surrogate import Surrogate
from sparsekalman.methods.adaptive.lab import Asking, Lab, worked
from sparsekalman.methods.adaptive.search.state import Search, Trust
from sparsekalman.methods.adaptive.slopes import regression
from sparsekalman.methods.adaptive.slopes.state import EXACT

# The trial points lie at these multiples of the radius.
LENGTHS = (4.0, 1.0, 0.25)
# A step's gain over its forecast: the least that is taken, that keeps the radius, that needs no second try,
# and that widens the radius.
ACCEPTABLE, FAIR, UNBENT, GOOD = 0.1, 0.3, 0.5, 0.75
# A step that gains less than this has not been seen to gain, however smooth the model.
# Among supports, a short step that gains little is creeping along a jump, and the rivals are a better hope.
IDLE, IDLE_IN_SELECTION = 1e-6, 0.1
# The factor on the radius after a step that failed.
RETREAT = 1 / 8
# The gains of so many steps are kept.
REMEMBERED = 60


@dataclass(frozen=True)
class Trial:
    """A point on the plan's columns, found under the Gaussian prior `precision` with this `damping`.

    Attributes:
        cost: Its objective less the misfit.
        forecast: By how much the linear model says that the objective falls, and `gain` by how much it did.
    """

    x: Array
    precision: Array
    damping: float
    cost: float
    forecast: float
    gain: float = -np.inf
    residual: Array | None = None


def weighted_roughness(search: Search, surrogate: Surrogate) -> float:
    """In the units of the surrogate's residual, which already allow for the model's noise."""
    return search.survey.texture.roughness * search.weights(surrogate.task).gain


def level_of(plan: Plan) -> float:
    """What a poor fit leaves acts as noise, and makes the deviations larger."""
    surrogate = plan.surrogate
    return max(squares(surrogate.residual) / surrogate.variance / surrogate.observations, 1)


def slack(search: Search, surrogate: Surrogate) -> float:
    """How far the model's own noise can move the gain of a step."""
    residual = surrogate.residual
    runs = regression.TRIAL_RUNS[search.survey.effort]
    noise = weighted_roughness(search, surrogate) * np.sqrt(1 / runs + 1 / search.site.runs)
    size = np.linalg.norm(residual) / np.sqrt(search.site.residual.size)
    return float((4 * noise * size + noise**2) / surrogate.variance)


def step(lab: Lab, search: Search, plan: Plan) -> Asking[tuple[Site | None, Trust]]:
    """The best trial point that lived up to its forecast, if any did."""
    trust, origin = search.trust, plan.surrogate.origin
    if trust.aim not in (None, plan.aim):
        # The radius says how far the old support's model held. A new one gets its whole step tried once.
        whole = float(np.linalg.norm(plan.target - origin))
        trust = replace(trust, radius=max(trust.radius, whole / LENGTHS[0]), rejections=0)
    trust = replace(trust, aim=plan.aim)
    trials = _propose(plan, trust.radius, trust.rejections > 0) or _propose(plan, trust.radius, True)
    if not trials:
        return None, replace(trust, radius=trust.radius * RETREAT, rejections=trust.rejections + 1)
    allowance = slack(search, plan.surrogate)

    def ratio(trial: Trial) -> float:
        return (trial.gain + allowance) / trial.forecast

    trials = yield from _run(lab, search, plan, trials)
    if max(trials, key=lambda trial: trial.gain).gain + allowance < UNBENT * trials[0].forecast and lab.room > 0:
        bent = [trial for trial in trials if ratio(trial) < UNBENT]
        trials += yield from _run(lab, search, plan, _corrected(lab, search, plan, bent))
    best = max((trial for trial in trials if ratio(trial) > ACCEPTABLE), key=lambda trial: trial.gain, default=None)
    if best is None or best.residual is None:
        shortest = min(float(np.linalg.norm(trial.x - origin)) for trial in trials)
        radius = min(trust.radius, shortest) * RETREAT
        return None, replace(trust, radius=radius, rejections=trust.rejections + 1)

    length = float(np.linalg.norm(best.x - origin))
    if ratio(best) > GOOD:
        radius = max(length, 2 * min(length, trust.radius), trust.radius if best.damping == 0 else 0)
    else:
        radius = length if ratio(best) > FAIR else length / 2
    idle = IDLE_IN_SELECTION if best.damping and selects(lab.task) else IDLE
    blind_steps = trust.blind_steps + 1 if best.gain < max(allowance, idle) else 0
    site = Site(plan.surrogate.expand(best.x), best.residual, regression.TRIAL_RUNS[search.survey.effort])
    return site, Trust(radius, plan.aim, 0, blind_steps, (*trust.gains[1 - REMEMBERED :], best.gain / level_of(plan)))


def _propose(plan: Plan, radius: float, cautious: bool) -> list[Trial]:
    """The distinct points that should lower the objective, best first."""
    aim, *others = plan.precisions
    attempts = [(aim, length) for length in LENGTHS]
    attempts += [(precision, length) for precision in others for length in LENGTHS[1:] if cautious]
    found: dict[bytes, Trial] = {}
    for precision, length in attempts:
        x, damping = plan.surrogate.fit_within(precision, length * radius)
        if x.tobytes() not in found:
            found[x.tobytes()] = Trial(x, precision, damping, plan.cost(x), plan.baseline - plan.objective(x))
    return sorted((trial for trial in found.values() if trial.forecast > 0), key=lambda trial: -trial.forecast)


def _run(lab: Lab, search: Search, plan: Plan, trials: list[Trial]) -> Asking[list[Trial]]:
    trials = trials[: int(max(1, min(len(trials), lab.room)))]
    if not trials:
        return []
    residuals = yield from regression.run_at(
        lab, search.survey, np.array([plan.surrogate.expand(trial.x) for trial in trials])
    )
    weights = search.weights(lab.task)
    return [
        replace(
            trial,
            residual=residual,
            gain=plan.baseline - trial.cost - squares(weights(residual)) / plan.surrogate.variance,
        )
        if worked(residual)
        else trial
        for trial, residual in zip(trials, residuals, strict=True)
    ]


def _corrected(lab: Lab, search: Search, plan: Plan, trials: list[Trial]) -> list[Trial]:
    """Take each step again with the curvature that it met added in, which follows a curved valley."""
    surrogate = search.surrogate(lab.task).with_variance(plan.surrogate.variance)
    weights, again = search.weights(lab.task), []
    for trial in trials if search.survey.effort == EXACT else ():
        if trial.residual is not None:
            bent = replace(
                surrogate, residual=weights(trial.residual) - (trial.x - surrogate.origin) @ surrogate.responses
            )
            x = bent.fit(trial.precision, trial.damping)
            if 0 < np.linalg.norm(x - trial.x) < np.linalg.norm(trial.x - surrogate.origin) / 2:
                again.append(replace(trial, x=x, cost=plan.cost(x), gain=-np.inf, residual=None))
    return again
