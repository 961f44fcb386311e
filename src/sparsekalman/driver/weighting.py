"""`relative_sd` under `Adaptive`: iteratively reweighted least squares around its search.

The search pauses after its rough stage, and at its end. There the weights are renewed from the prediction.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparsekalman.arrays import Array
from sparsekalman.driver.arguments import Arguments
from sparsekalman.messages import Message, warning
from sparsekalman.methods.adaptive.answer import FINISHED
from sparsekalman.methods.adaptive.frame import Frame, squares
from sparsekalman.methods.adaptive.jacobian.measuring import Jacobian
from sparsekalman.methods.adaptive.replay import Paused
from sparsekalman.methods.adaptive.search import upkeep
from sparsekalman.methods.adaptive.search.state import ROUGH, WAITING, Search
from sparsekalman.methods.task import Task
from sparsekalman.problem.problem import Problem, noise_at, reduction, replaced

PAUSES = ("weights", *FINISHED)
# The weights have settled once the standard deviations change by the first share, in the root mean square.
# After so many renewals they stay, and a change beyond the second share is warned of.
SETTLED, UNSETTLED, MOST_RENEWALS = 0.02, 0.1, 10
# The model's own noise is measured again if a standard deviation changes by this factor.
LARGE_CHANGE = 3


@dataclass(frozen=True, eq=False)
class Weighting:
    """The noise is a share of `prediction`, which has the observed outputs. `change` is what a renewal would make."""

    prediction: Array
    renewals: int = 0
    provisional: bool = True
    change: float = 0.0


def weighted(arguments: Arguments, weighting: Weighting | None) -> tuple[Problem, Task]:
    """The problem with fixed weights that the method is given."""
    if weighting is None:
        return arguments.problem, arguments.task
    prediction = arguments.problem.data.copy()
    prediction.flat[reduction(arguments.problem)[0].observed] = weighting.prediction
    problem = replaced(arguments.problem, noise_cov=noise_at(arguments.problem, prediction), relative_sd=0)
    return problem, replace(arguments.task, problem=reduction(problem)[1], provisional=weighting.provisional)


def renewed(arguments: Arguments, weighting: Weighting, state: Paused) -> Weighting:
    """With one more renewal, unless the weights have settled."""
    plain = state.frame.problem
    prediction = plain.data + plain.noise.color(state.start.leader.best.residual)
    deviations = weighted(arguments, Weighting(prediction))[1].problem.noise.deviations
    change = float(np.sqrt(np.mean(np.log(deviations / plain.noise.deviations) ** 2)))
    if change <= SETTLED or weighting.renewals >= MOST_RENEWALS:
        return replace(weighting, provisional=False, change=change)
    return Weighting(prediction, weighting.renewals + 1, weighting.provisional)


def doubts(weighting: Weighting | None) -> tuple[Message, ...]:
    return (warning("unsettled", count=weighting.renewals),) if weighting and weighting.change > UNSETTLED else ()


def under(frame: Frame, state: Paused, changed: bool) -> Paused:
    """The paused search, ready to go on in this frame. If the weights have `changed`, its fits are taken up again."""
    start, change = state.start, _Reweighting(state.frame, frame)
    searches = tuple(change.search(one) if changed else replace(one, frame=frame) for one in start.searches)
    first = change.jacobian(start.first) if changed and start.first else start.first
    start = replace(start, searches=searches, first=first, stop_reason="")
    return replace(state, frame=frame, start=start, checks=(), residuals=(), stop_reason="")


class _Reweighting:
    def __init__(self, old: Frame, new: Frame) -> None:
        self.old, self.new = old.problem.noise, new
        ratios = self.old.deviations / new.problem.noise.deviations
        self.factor, self.large = (
            float(np.sqrt(np.mean(ratios**2))),
            np.abs(np.log(ratios)).max() > np.log(LARGE_CHANGE),
        )

    def rows(self, rows: Array) -> Array:
        return self.new.problem.noise.whiten(self.old.color(rows))

    def jacobian(self, known: Jacobian) -> Jacobian:
        if (groups := known.groups) is not None:
            residual, rows = self.rows(groups.residual), self.rows(groups.rows)
            groups = replace(groups, residual=residual, rows=rows, errors=groups.errors * self.factor)
        return replace(known, rows=self.rows(known.rows), errors=known.errors * self.factor, groups=groups)

    def search(self, search: Search) -> Search:
        """Competing supports were compared under the old weights, so only the best fit and other minima stay."""
        best, noise = search.best, search.noise
        fits = [
            replace(fit.reopened(fit.hyper), residual=self.rows(fit.residual), rows=self.rows(fit.rows), score=np.inf)
            for fit in search.fits
            if fit is best or fit.start != best.start
        ]
        sizes = {name: getattr(noise, name) * self.factor for name in ("size", "slope", "signal", "residual")}
        noise = replace(noise, **sizes | ({"residual": np.inf} if self.large else {}))
        growth = max(squares(fits[0].residual) / (squares(best.residual) or 1), 1)
        search = Search(
            self.new,
            tuple(fits),
            self.jacobian(search.jacobian),
            noise,
            ROUGH if search.stage == WAITING else search.stage,
            ceiling=search.ceiling * growth,
            **{name: getattr(search, name) for name in ("jacobians", "ignored", "vetted", "outliers", "reached")},
        )
        return upkeep.afresh(search, search.best)
