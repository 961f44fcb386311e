"""Turn the last state of a search into an estimate, with its intervals and all that should be said of it."""

from collections.abc import Iterator

import numpy as np

from sparsekalman.arrays import Array, Indices, Mask, no_indices, row_norms
from sparsekalman.methods import ignored
from sparsekalman.methods.adaptive.frame import gives_zeros, restore
from sparsekalman.methods.adaptive.inference import posterior, reweighting
from sparsekalman.methods.adaptive.inference.mixture import Mixture
from sparsekalman.methods.adaptive.inference.surrogate import Surrogate
from sparsekalman.methods.adaptive.lab import LARGEST_BATCH, Lab
from sparsekalman.methods.adaptive.search import judging
from sparsekalman.methods.adaptive.search.choosing import outliers_of
from sparsekalman.methods.adaptive.search.closing import MOST_STRETCH
from sparsekalman.methods.adaptive.search.moving import MOST_ROUNDS
from sparsekalman.methods.adaptive.search.state import Search
from sparsekalman.methods.base import Estimate
from sparsekalman.methods.records import NORMAL_SCORES, Alternative

MOST_DRAWS, FEWEST_DRAWS = 1000, 40
FINISHED = ("converged", "stalled", "tol")
MOST_ALTERNATIVES, LEAST_PROBABLE = 20, 1e-3


def answer(lab: Lab, search: Search) -> Estimate:
    if not lab.settings.robust:
        search = search.with_noise(outliers=no_indices())
    task, site, noise_scale = lab.task, search.site, float(np.sqrt(search.noise.variance))
    outliers, poor = _outliers(lab, search)
    excess = float(np.sqrt(np.mean(search.surrogate(task).residual ** 2))) / noise_scale
    concerns = tuple(_concerns(lab, search))
    if poor and search.stop_reason not in FINISHED:
        # What the search has not yet explained acts as noise.
        search = search.with_noise(variance=(excess * noise_scale) ** 2)
    problem, known = task.problem, search.slopes.is_known
    surrogate = search.surrogate(task).compressed()
    count = int(np.clip(LARGEST_BATCH // (4 * problem.dim) * 2, FEWEST_DRAWS, MOST_DRAWS))
    unused = search.slopes.flat & (not search.survey.interacting)

    # What was never measured keeps its prior.
    quantiles, draws = np.outer(NORMAL_SCORES, np.ones(problem.dim)), np.zeros((count, problem.dim))
    zeros, mixture = gives_zeros(task), None
    if known.any():
        freedom = _freedom(lab, surrogate)
        mixture = Mixture(task, search) if zeros else None
        belief = (
            posterior.averaged(mixture, freedom, count, lab.rng)
            if mixture
            else posterior.gaussian(surrogate, freedom, count, lab.rng)
        )
        quantiles[:, known], draws[:, known] = belief.quantiles, belief.draws
    if search.stretch is not None:
        quantiles = site.x + (quantiles - site.x) * np.where(NORMAL_SCORES[:, None] < 0, *search.stretch)
    active = np.where(task.sparse & zeros, site.x != 0, posterior.significant(quantiles))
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
        inclusion=_inclusion(lab, mixture) if zeros else None,
        alternatives=tuple(_alternatives(mixture, active)) if mixture else None,
        outliers=outliers,
        discounted=lab.settings.robust,
        at_bound=np.flatnonzero(judging.on_bound(task, search)),
        curved=np.flatnonzero(search.stretch.max(axis=0) >= MOST_STRETCH / 2)
        if search.stretch is not None
        else outliers[:0],
        discarded=search.discarded,
        warnings=concerns,
    )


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


def _inclusion(lab: Lab, mixture: Mixture | None) -> Array:
    sparse = lab.task.sparse
    size = 0 if mixture is None else len(mixture.chosen.support)
    inclusion = np.where(sparse, (size + 1) / (sparse.sum() + 2), 1.0)
    if mixture is not None:
        seen = row_norms(mixture.surrogate.responses) > 0
        inclusion[mixture.surrogate.columns[seen]] = mixture.inclusion()[seen]
    return inclusion


def _alternatives(mixture: Mixture, active: Mask) -> Iterator[Alternative]:
    task = mixture.task
    for rank, (fit, weight) in enumerate(zip(mixture.fits[:MOST_ALTERNATIVES], mixture.weights, strict=False)):
        own = fit.support == mixture.chosen.support
        if weight >= LEAST_PROBABLE or own or rank == 0:
            x = mixture.search.site.x if own else mixture.surrogate.expand(fit.x)
            indices = np.union1d(mixture.active_in(fit), np.flatnonzero(active & ~task.sparse))
            yield Alternative(indices, restore(task, x), float(weight))


def _concerns(lab: Lab, search: Search) -> Iterator[str]:
    """The warnings that name no parameter and no observation."""
    if search.stop_reason == "outer_iterations" and lab.task.outer_iterations is None:
        yield f"the search had not converged after {MOST_ROUNDS} rounds. Raise outer_iterations, or try another start"
    if judging.cannot_fix_support(lab.task, search):
        yield (
            f"the data cannot fix the support: with only {search.site.residual.size} observations, other parameters "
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
    elif search.stop_reason in FINISHED and judging.is_patterned(lab, search):
        yield (
            "neighbouring residuals are strongly correlated, so the intervals are too narrow. This may be a local "
            "minimum or a fault of the model; if the noise itself is correlated, say so in noise_cov"
        )
