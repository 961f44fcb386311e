"""Let real runs decide among the supports that the linear model proposes."""

from dataclasses import replace

import numpy as np

from sparsekalman.arrays import Array, row_norms
from sparsekalman.methods.adaptive.frame import Site, squares
from sparsekalman.methods.adaptive.inference.evidence import Evidence
from sparsekalman.methods.adaptive.inference.planning import Confined
from sparsekalman.methods.adaptive.inference.posterior import MANY_RIVALS, Posterior
from sparsekalman.methods.adaptive.inference.state import Rival
from sparsekalman.methods.adaptive.inference.supports import SCORE_WINDOW, Candidate
from sparsekalman.methods.adaptive.lab import Asking, Lab, worked
from sparsekalman.methods.adaptive.search import learning, stepping
from sparsekalman.methods.adaptive.search.state import Search, Trust
from sparsekalman.methods.adaptive.slopes import probing, regression
from sparsekalman.methods.adaptive.slopes.measuring import in_play
from sparsekalman.methods.adaptive.slopes.state import EXACT, STALE

# Far from where it was measured, the linear model is trusted to within this share of a squared change.
LEEWAY = 0.02
# Rivals that are run in one round; in all on suspicion alone; and in all.
AT_ONCE, ON_SUSPICION, IN_ALL = 10, MANY_RIVALS, 80
# Every explanation with this probability is run. It is a little under 5%, since the others' runs shift it.
LIKELY = 0.04
MOST_STEPS = 6
# A rival's fit is done once it can gain less than this, and it takes over if it leads by as much.
MARGIN = 1.0
# A rival that moves the outputs by less than this many noise deviations for each parameter is above suspicion.
NEAR = 5.0


def contest(lab: Lab, search: Search, hopeful: bool, final: bool) -> Asking[Search | None]:
    """Run the untried rivals, and move to any that beats the estimate. `None` if there is nothing to do.

    These are the suspects, if the fit is `hopeful`; and once the errors are `final`, all likely explanations.
    """
    evidence, rivals = judged(lab, search), list(search.belief.rivals)
    exact = search.survey.effort == EXACT
    fits = _suspects(search, evidence) if hopeful else []
    if final and not fits:
        fits = _likely(posterior_of(lab, search, evidence))
    fits = fits[: max(0, min(AT_ONCE, IN_ALL - len(rivals)))]
    xs = np.array([evidence.surrogate.expand(fit.x) for fit in fits])
    residuals = (yield from regression.run_at(lab, search.survey, xs)) if fits else xs
    for fit, x, residual in zip(fits, xs, residuals, strict=True):
        columns = np.sort(evidence.columns[fit.columns])
        site = Site(x, residual if worked(residual) else _hopeless(search), regression.TRIAL_RUNS[search.survey.effort])
        rival = Rival(site, columns, search.slopes.of(columns))
        if exact and worked(residual) and not _is_as_forecast(evidence, rival):
            rival = yield from _descend(lab, search, evidence, rival)
        rivals.append(rival)

    # A support takes over only once, which ends every cycle between steps and rivals.
    fresh = [one for one in rivals if tuple(one.columns.tolist()) not in search.taken and exact]
    best = min(fresh, key=evidence.real_score, default=None)
    if best is None or evidence.real_score(best) > evidence.chosen.score - MARGIN:
        return search.believing(rivals=tuple(rivals)) if fits else None
    slopes = search.slopes.stale().with_rows(best.columns, best.slopes, quality=STALE)
    rivals = [*(rival for rival in rivals if rival is not best), as_rival(lab, search, best.minimum)]
    moved = search.surveyed(site=best.site, slopes=slopes, staleness=np.nan).believing(rivals=tuple(rivals))
    return replace(
        moved, trust=Trust(search.survey.texture.length), taken=(*search.taken, tuple(best.columns.tolist()))
    )


def judged(lab: Lab, search: Search) -> Evidence:
    noisy = search.survey.effort != EXACT
    return learning.evidence_of(lab, search, stepping.slack(search, search.surrogate(lab.task)) if noisy else 0.0)


def posterior_of(lab: Lab, search: Search, evidence: Evidence | None = None) -> Posterior:
    """The last round and the answer ask for the same one, so the lab keeps it."""
    key = search.survey, search.belief
    if lab.kept is None or any(ours is not theirs for ours, theirs in zip(key, lab.kept[0], strict=True)):
        lab.kept = key, Posterior(evidence or judged(lab, search))
    posterior: Posterior = lab.kept[1]
    return posterior


def as_rival(lab: Lab, search: Search, minimum: bool) -> Rival:
    columns = np.flatnonzero(in_play(lab, search.survey) & search.slopes.is_known)
    return Rival(search.site, columns, search.slopes.of(columns), minimum)


def proposals(evidence: Evidence) -> list[Candidate]:
    """The supports nearby that could fit if the linear model is off by its leeway, or by the slopes' errors."""
    chosen, surrogate = evidence.chosen, evidence.surrogate
    effects, errors = (
        chosen.x**2 * sizes**2 / surrogate.variance for sizes in (row_norms(surrogate.responses), surrogate.errors)
    )
    return evidence.supports.nearby(chosen, np.maximum(LEEWAY * effects, 4 * errors))


def _is_as_forecast(evidence: Evidence, rival: Rival) -> bool:
    forecast = evidence.surrogate.squares(rival.site.x[evidence.columns])
    return abs(squares(evidence.weights(rival.site.residual)) - forecast) < MARGIN * evidence.surrogate.variance


def _likely(posterior: Posterior) -> list[Candidate]:
    untried = (one for one in posterior.explanations if one.rival is None and one.support != posterior.own)
    return [posterior.best_part(one.support).fit for one in untried if one.probability >= LIKELY]


def _suspects(search: Search, evidence: Evidence) -> list[Candidate]:
    """The proposals that the linear model cannot rank, unless it has been right about every one so far."""
    rivals = search.belief.rivals
    far = [one for one in rivals if _is_far(search, evidence, one.site.x[evidence.columns])]
    if far and all(abs(evidence.real_score(one) - evidence.linear_score(one)) < MARGIN for one in far):
        return []
    chosen, fits = evidence.chosen, list[Candidate]()
    for fit in proposals(evidence):
        contends = not fit.support >= chosen.support or fit.score < chosen.score
        # A better rival with a needless term added will fare as that rival does.
        if contends and _is_far(search, evidence, fit.x) and not any(better.support < fit.support for better in fits):
            fits.append(fit)
    asked = {chosen.support, *map(evidence.support_of, rivals)}
    return [fit for fit in fits if fit.support not in asked][: max(0, ON_SUSPICION - len(rivals))]


def _is_far(search: Search, evidence: Evidence, x: Array) -> bool:
    """Whether it takes a move that matters, and that the probes did not span."""
    surrogate = evidence.surrogate
    moves = np.abs(x - surrogate.origin)
    effects = moves * row_norms(surrogate.responses) / np.sqrt(surrogate.variance)
    return bool(np.any((effects > NEAR) & (moves > search.slopes.lengths[surrogate.columns])))


def _descend(lab: Lab, search: Search, evidence: Evidence, rival: Rival) -> Asking[Rival]:
    """Fit the rival's support with slopes of its own, for as long as it may come within reach of the estimate."""
    columns, slab = rival.columns, evidence.chosen.slab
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
        lead = (
            plan.baseline
            + evidence.supports.evaluate(evidence.support_of(rival), slab).complexity
            - evidence.chosen.score
        )
        if plan.gain < MARGIN or lead - 1.5 * plan.gain > SCORE_WINDOW or away.trust.rejections > 1:
            break
        site, trust = yield from stepping.step(lab, away, plan)
        away = replace(away.surveyed(site=site or away.site), trust=trust)
    return Rival(away.site, columns, away.slopes.rows)


def _hopeless(search: Search) -> Array:
    """Stands in for the residual of a run that failed."""
    return search.site.residual + 1e3 * np.sqrt(search.noise.variance + squares(search.site.residual))
