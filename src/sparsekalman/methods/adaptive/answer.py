"""Turn the last state of a search into an estimate, with its intervals and all that should be said of it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from sparsekalman.arrays import Array, Indices, Mask, no_indices
from sparsekalman.methods import ignored
from sparsekalman.methods.adaptive.draws import DrawInspector
from sparsekalman.methods.adaptive.frame import Site, gives_zeros, restore, selects
from sparsekalman.methods.adaptive.inference import findings, intervals, reweighting
from sparsekalman.methods.adaptive.inference.errors import Lesson
from sparsekalman.methods.adaptive.inference.posterior import Posterior
from sparsekalman.methods.adaptive.inference.series import Shape
from sparsekalman.methods.adaptive.inference.surrogate import Surrogate
from sparsekalman.methods.adaptive.lab import LARGEST_BATCH, Lab
from sparsekalman.methods.adaptive.search import judging, learning, rivals
from sparsekalman.methods.adaptive.search.choosing import outliers_of
from sparsekalman.methods.adaptive.search.closing import MOST_STRETCH
from sparsekalman.methods.adaptive.search.moving import MOST_ROUNDS
from sparsekalman.methods.adaptive.search.state import Search
from sparsekalman.methods.base import Estimate
from sparsekalman.methods.records import NORMAL_SCORES, Alternative, Errors
from sparsekalman.methods.task import Task

MOST_DRAWS, FEWEST_DRAWS = 1000, 40
FINISHED = ("converged", "stalled", "tol")
MOST_ALTERNATIVES, LEAST_PROBABLE = 20, 1e-3


def answer(lab: Lab, search: Search) -> Estimate:
    task, problem, known = lab.task, lab.task.problem, search.slopes.is_known
    if not lab.settings.robust and search.noise.outliers.size:
        search = search.with_noise(outliers=no_indices())
    if search.stop_reason not in FINISHED and judging.is_poor(task, search):
        # What the search has not yet explained is no error of the data's.
        lab = replace(lab, settings=replace(lab.settings, learns=False))
    stated, search = search, _with_late_errors(lab, search)
    site, noise_scale = search.averaged or search.site, float(np.sqrt(search.noise.variance))
    outliers, poor = _outliers(lab, search)
    excess = float(np.sqrt(np.mean(search.surrogate(task).residual ** 2))) / noise_scale
    concerns = tuple(_concerns(lab, search))
    if poor and search.stop_reason not in FINISHED:
        stated = search = search.with_noise(variance=(excess * noise_scale) ** 2)
    surrogate = search.surrogate(task).compressed()
    count = int(np.clip(LARGEST_BATCH // (4 * problem.dim) * 2, FEWEST_DRAWS, MOST_DRAWS))
    unused = search.slopes.flat & (not search.survey.interacting)

    # What was never measured keeps its prior.
    quantiles, draws = np.outer(NORMAL_SCORES, np.ones(problem.dim)), np.zeros((count, problem.dim))
    zeros, posterior, minima = gives_zeros(task), None, None
    errors, misstated = (
        Errors(np.full(len(problem.arrangement.kind_names), noise_scale), 0.0, 0.0, np.zeros(problem.dim)),
        False,
    )
    stretch = np.ones((2, problem.dim)) if search.stretch is None else search.stretch
    if known.any():
        freedom = _freedom(lab, surrogate)
        if zeros:
            posterior = rivals.posterior_of(lab, search)
            spread = intervals.of_posterior(
                posterior, stretch[:, known], freedom if len(posterior.chain.worlds) == 1 else np.inf, count, lab.rng
            )
            lesson = posterior.evidence.lesson
        else:
            spread, minima = _around_minima(lab, stated, search, stretch[:, known], freedom, count)
            lesson = learning.evidence_of(lab, search).lesson
        quantiles[:, known], draws[:, known] = spread.quantiles, spread.draws
        errors, misstated = _errors(lab, lesson, noise_scale), lesson.misstated
    quantiles = intervals.hull(quantiles, site.x)
    active = np.where(task.sparse & zeros, site.x != 0, intervals.significant(quantiles))
    redrawn = (unused & task.sparse) | ~known
    independent = task.prior.with_independent(~redrawn, task.prior.deviations[~redrawn] ** 2)
    offsets = ignored.redraw(independent, draws * task.prior.deviations, redrawn, lab.rng)
    offsets += problem.prior_mean

    return Estimate(
        history=search.history,
        mean=restore(task, site.x),
        ensemble=problem.clip(offsets),
        residual=site.residual,
        active=active,
        ignored=unused,
        responses=surrogate.responses,
        probed=surrogate.columns,
        quantiles=problem.prior_mean + quantiles * task.prior.deviations,
        noise_scale=noise_scale,
        excess=excess if poor else None,
        inclusion=_inclusion(lab, posterior) if zeros else None,
        alternatives=tuple(_alternatives(posterior, site, active))
        if posterior
        else _as_alternatives(task, minima, active),
        findings=tuple((surrogate.columns[one], chance) for one, chance in findings.find(posterior))
        if posterior
        else None,
        errors=errors,
        misstated=misstated,
        inspector=DrawInspector(task, search, errors.inactive_sd / task.prior.deviations),
        starts=(search.tour.reached, search.tour.starts),
        outliers=outliers,
        discounted=lab.settings.robust,
        at_bound=np.flatnonzero(judging.on_bound(task, search)),
        curved=np.flatnonzero(stretch.max(axis=0) >= MOST_STRETCH / 2),
        discarded=search.discarded,
        warnings=concerns,
    )


def _with_late_errors(lab: Lab, search: Search) -> Search:
    """Where the estimate stays that under the stated noise, the errors are learned only now."""
    if selects(lab.task) or lab.task.problem.arrangement.given or search.slopes.known.size == 0:
        return search
    suspects = None if lab.settings.robust or not lab.settings.learns else outliers_of(lab, search)[0]
    taught, _ = learning.with_errors(lab, search, suspects)
    if taught.noise.learned is None:
        return search if suspects is None else replace(search, explained_by=suspects)
    return taught.with_noise(outliers=search.noise.outliers)


def _around_minima(
    lab: Lab, stated: Search, search: Search, stretch: Array, freedom: float, count: int
) -> tuple[intervals.Spread, list[tuple[Array, float]] | None]:
    """A Gaussian at each minimum. Errors that were learned late only widen it."""
    evidence, late = learning.evidence_of(lab, search), search.noise.learned is not stated.noise.learned
    places = [evidence, *(evidence.at(rival) for rival in search.belief.rivals)]
    weights = softmax([-one.laplace_score() / 2 for one in places]) if len(places) > 1 else np.ones(1)
    own, *others = (intervals.gaussian(one.surrogate, freedom, count, lab.rng, late) for one in places)
    own = replace(
        own, quantiles=intervals.stretched(own.quantiles, evidence.surrogate.origin, np.maximum(stretch, late))
    )
    spread = intervals.of_minima(weights, [own, *others], lab.rng)
    if late:
        narrow = intervals.gaussian(stated.surrogate(lab.task).compressed(), freedom, 2, lab.rng)
        spread = replace(spread, quantiles=intervals.hull(spread.quantiles, narrow.quantiles))
    minima = sorted(
        ((one.site.x, float(weight)) for one, weight in zip(places, weights, strict=True)), key=lambda pair: -pair[1]
    )
    return spread, minima if max(len(places), lab.settings.starts) > 1 else None


def _as_alternatives(
    task: Task, minima: list[tuple[Array, float]] | None, active: Mask
) -> tuple[Alternative, ...] | None:
    if minima is None:
        return None
    return tuple(Alternative(np.flatnonzero(active), restore(task, x), p) for x, p in minima if p >= LEAST_PROBABLE)


def _errors(lab: Lab, lesson: Lesson, noise_scale: float) -> Errors:
    task, world = lab.task, lesson.learned or lesson.worlds[0]
    shape = world.shape if lesson.learned else Shape().scaled(1.0, len(task.problem.arrangement.kind_names))
    given = task.problem.inactive_sd
    inactive = task.sparse * (bool(lesson.learned) * world.tau * task.prior.deviations if given is None else given)
    return Errors(noise_scale * np.array(shape.levels), noise_scale * shape.offset, shape.correlation, inactive)


def _freedom(lab: Lab, surrogate: Surrogate) -> float:
    if not lab.settings.estimate_noise:
        return np.inf
    precision = reweighting.precision_at(surrogate, surrogate.origin)
    return max(surrogate.observations - surrogate.degrees_of_freedom(precision), 1.0)


def _outliers(lab: Lab, search: Search) -> tuple[Indices, bool]:
    """The observations that the fit cannot explain, and whether it is poor for another reason."""
    poor = judging.is_poor(lab.task, search)
    if lab.settings.robust or search.stop_reason not in FINISHED or search.slopes.known.size == 0:
        return search.noise.outliers, poor
    outliers, enough = outliers_of(lab, search)
    return outliers, poor and not enough


def _inclusion(lab: Lab, posterior: Posterior | None) -> Array:
    sparse = lab.task.sparse
    size = 0 if posterior is None else len(posterior.own)
    inclusion = np.where(sparse, (size + 1) / (sparse.sum() + 2), 1.0)
    if posterior is not None:
        seen = posterior.evidence.rows.any(axis=1)
        inclusion[posterior.evidence.columns[seen]] = posterior.inclusion()[seen]
    return inclusion


def _alternatives(posterior: Posterior, site: Site, active: Mask) -> Iterator[Alternative]:
    task = posterior.evidence.task
    for rank, one in enumerate(posterior.explanations):
        own = one.support == posterior.own and one.rival is None
        if own or rank == 0 or (one.probability >= LEAST_PROBABLE and rank < MOST_ALTERNATIVES):
            indices = np.union1d(posterior.evidence.columns[sorted(one.support)], np.flatnonzero(active & ~task.sparse))
            yield Alternative(indices, restore(task, site.x if own else posterior.point(one)), one.probability)


def _concerns(lab: Lab, search: Search) -> Iterator[str]:
    """The warnings that name no parameter and no observation."""
    if search.stop_reason == "outer_iterations" and lab.task.outer_iterations is None:
        yield f"the search had not converged after {MOST_ROUNDS} rounds. Raise outer_iterations, or try another start"
    if independent := judging.cannot_fix_support(lab.task, search):
        yield (
            f"the data cannot fix the support: with only {independent} independent observations, other parameters "
            "can fit as well by chance, so do not trust the intervals. Add observations, or fix some parameters"
        )
    if search.stop_reason in FINISHED and judging.is_drowned(lab.task, search):
        yield (
            "the model's own noise, even averaged, is far larger than noise_cov, and the intervals are wider for it. "
            "Tighten the model's tolerances or lengthen its runs; if it is smooth, narrow prior_cov"
        )
    if search.stop_reason in FINISHED and judging.explains_little(lab, search):
        yield (
            "the model explains nothing, or little, of the data, and the estimated noise has taken up the rest. "
            "This may be a local minimum, so do not trust the intervals. Give another start with initial_ensemble, "
            "or check the model"
        )
    elif (
        search.stop_reason in FINISHED
        and judging.is_patterned(lab.task, search)
        and (lab.settings.learns or lab.settings.estimate_noise)
    ):
        yield (
            "neighbouring residuals are strongly correlated, so the intervals are too narrow. This may be a local "
            "minimum or a fault of the model; if the noise itself is correlated, give times or a full noise_cov"
        )
