"""Let real runs decide among the supports that the linear model cannot rank."""

from dataclasses import replace

import numpy as np

from sparsekalman.arrays import Array, row_norms
from sparsekalman.methods.adaptive.frame import Site
from sparsekalman.methods.adaptive.inference.mixture import SCORE_WINDOW, Mixture
from sparsekalman.methods.adaptive.inference.planning import Confined
from sparsekalman.methods.adaptive.inference.state import Rival
from sparsekalman.methods.adaptive.inference.supports import Candidate
from sparsekalman.methods.adaptive.lab import Asking, Lab, worked
from sparsekalman.methods.adaptive.search import stepping
from sparsekalman.methods.adaptive.search.state import Search, Trust
from sparsekalman.methods.adaptive.slopes import probing
from sparsekalman.methods.adaptive.slopes.state import STALE

# Far from where it was measured, the linear model is trusted to within this share of a squared change.
LEEWAY = 0.02
# Rivals that are run in one round, and in all.
AT_ONCE, IN_ALL = 10, 30
MOST_STEPS = 6
# A rival's fit is done once it can gain less than this, and it takes over if it leads by as much.
MARGIN = 1.0
# A rival that moves the outputs by less than this many noise deviations for each parameter needs no run.
NEAR = 5.0


def contest(lab: Lab, search: Search, open_to_new: bool) -> Asking[Search | None]:
    """Run the best untried rivals, and move to any that beats the estimate. `None` if there is nothing to do."""
    mixture = Mixture(lab.task, search)
    fits = _untried(mixture) if open_to_new else []
    xs = np.array([mixture.surrogate.expand(fit.x) for fit in fits])
    residuals = (yield from lab.run(xs)) if fits else xs
    rivals = list(search.belief.rivals)
    for fit, x, residual in zip(fits, xs, residuals, strict=True):
        columns = np.array(_columns(mixture, fit), dtype=np.intp)
        rival = Rival(Site(x, residual if worked(residual) else _hopeless(search)), columns, search.slopes.of(columns))
        if worked(residual) and abs(mixture.tested(rival).score - fit.score) > MARGIN:
            rival = yield from _descend(lab, search, mixture, rival)
        rivals.append(rival)

    columns = np.array(_columns(mixture, mixture.chosen), dtype=np.intp)
    own = Rival(search.site, columns, search.slopes.of(columns))
    best = min(rivals, key=lambda rival: mixture.tested(rival).score, default=own)
    if mixture.tested(best).score > mixture.tested(own).score - MARGIN:
        return search.believing(rivals=tuple(rivals)) if fits else None
    slopes = search.slopes.stale().with_rows(best.columns, best.slopes, quality=STALE)
    rivals = [*(rival for rival in rivals if rival is not best), own]
    moved = search.surveyed(site=best.site, slopes=slopes, staleness=np.nan).believing(rivals=tuple(rivals))
    return replace(moved, trust=Trust(search.survey.texture.length))


def _untried(mixture: Mixture) -> list[Candidate]:
    rivals = mixture.search.belief.rivals
    if rivals and all(abs(error) < MARGIN for error in mixture.errors.values()):
        # The linear model has been right about every one so far.
        return []
    asked = {tuple(rival.columns.tolist()) for rival in rivals}
    fits: list[Candidate] = []
    for fit in sorted(mixture.nearby(LEEWAY).values(), key=lambda fit: fit.score):
        # A better rival with a needless term added will fare as that rival does.
        if _is_far(mixture, fit) and not any(better.support < fit.support for better in fits):
            fits.append(fit)
    return [fit for fit in fits if _columns(mixture, fit) not in asked][: max(0, min(AT_ONCE, IN_ALL - len(rivals)))]


def _columns(mixture: Mixture, fit: Candidate) -> tuple[int, ...]:
    return tuple(sorted(mixture.surrogate.columns[fit.columns].tolist()))


def _is_far(mixture: Mixture, fit: Candidate) -> bool:
    """Whether a fit gives up a parameter of the estimate's, or beats it, by a move that the probes did not span."""
    surrogate, chosen = mixture.surrogate, mixture.chosen
    moves = np.abs(fit.x - surrogate.origin)
    effects = moves * row_norms(surrogate.responses) / np.sqrt(surrogate.variance)
    beyond = (effects > NEAR) & (moves > mixture.search.slopes.lengths[surrogate.columns])
    return bool(beyond.any() and (not fit.support >= chosen.support or fit.score < chosen.score))


def _descend(lab: Lab, search: Search, mixture: Mixture, rival: Rival) -> Asking[Rival]:
    """Fit the rival's support with slopes of its own, for as long as it may come within reach of the estimate."""
    columns, slab = rival.columns, mixture.chosen.slab
    slopes = replace(search.slopes, known=columns, rows=rival.slopes)
    away = replace(
        search.surveyed(site=rival.site, slopes=slopes),
        trust=Trust(float(np.linalg.norm(rival.site.x - search.site.x))),
    )
    for _ in range(MOST_STEPS):
        if lab.room < 2 * columns.size + 8:
            break
        if away.trust.rejections == 0 and columns.size:
            away = away.surveyed(
                slopes=(yield from probing.one_sided(lab, away.site, away.survey.texture, away.slopes, columns))
            )
        plan = Confined(away.surrogate(lab.task), slab)
        lead = mixture.tested(Rival(away.site, columns, away.slopes.rows)).score - mixture.chosen.score
        if plan.gain < MARGIN or lead - 1.5 * plan.gain > SCORE_WINDOW or away.trust.rejections > 1:
            break
        site, trust = yield from stepping.step(lab, away, plan)
        away = replace(away.surveyed(site=site or away.site), trust=trust)
    return Rival(away.site, columns, away.slopes.rows)


def _hopeless(search: Search) -> Array:
    """Stands in for the residual of a run that failed."""
    return search.site.residual + 1e3 * np.sqrt(search.noise.variance)
