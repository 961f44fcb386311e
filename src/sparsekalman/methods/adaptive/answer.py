"""Turn the last state of a search into an estimate, with its intervals."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparsekalman.arrays import Array, Mask, mask
from sparsekalman.methods import ignored
from sparsekalman.methods.adaptive import doubts, stepped, tuning
from sparsekalman.methods.adaptive.draws import DrawInspector, FieldInspector
from sparsekalman.methods.adaptive.errors.hyperparameters import Hyperparameters, Spike
from sparsekalman.methods.adaptive.inference import intervals
from sparsekalman.methods.adaptive.inference.credible_sets import credible_sets
from sparsekalman.methods.adaptive.inference.intervals import Summary
from sparsekalman.methods.adaptive.inference.posterior import Posterior
from sparsekalman.methods.adaptive.inference.regions import clearly_moved, regions
from sparsekalman.methods.adaptive.search import comparing
from sparsekalman.methods.adaptive.search.state import Search, State
from sparsekalman.methods.base import FINISHED, CredibleSet, Estimate
from sparsekalman.methods.records import NORMAL_SCORES, Alternative, Errors


def answer(state: State, count: int, rng: np.random.Generator) -> Estimate:
    """Every part of it is a summary of one posterior, from which its ensemble has `count` draws."""
    search = state.leader
    frame, x = search.frame, search.best.estimate
    posterior, outliers = comparing.conclusion(search)
    if frame.selects and not search.best.is_mean and _contradicts_the_estimate(posterior):
        posterior = posterior.with_even_odds()
    hyper = posterior.mode.hyper
    stretch = np.ones((2, frame.dim)) if search.stretch is None else search.stretch
    is_ignored = np.zeros(frame.dim, dtype=bool) if search.ignored is None else search.ignored

    summary = _summary(search, posterior, stretch, is_ignored, count, rng)
    inclusion = _inclusion(search, posterior, summary) if frame.gives_zeros else None
    sets = _credible_sets(search, posterior, summary) if frame.gives_zeros else []
    active = _active(search, summary.quantiles, inclusion, sets)
    errors = _errors(search, hyper)
    noise_scale = _noise_scale(search, errors)
    white = _white_residual(search, hyper)
    excess = doubts.excess(search, white, outliers)
    is_probed = search.measured.is_measured
    has_alternatives = frame.gives_zeros or len(posterior.explanations) > 1 or frame.starts > 1
    is_on_a_bound = np.isclose(x, frame.bounds, 1e-12, 0).any(axis=0)
    estimate = Estimate(
        history=state.history,
        mean=frame.to_u(x),
        ensemble=frame.problem.clip(frame.problem.prior_mean + summary.draws),
        residual=search.residual_at_estimate(),
        active=active,
        ignored=is_ignored,
        responses=posterior.objective.design[is_probed] * noise_scale,
        probed=search.measured.columns[is_probed],
        quantiles=frame.problem.prior_mean + summary.quantiles * frame.task.prior.deviations,
        noise_scale=noise_scale,
        excess=excess,
        explains_little=state.stop_reason in FINISHED and doubts.explains_little(state),
        inclusion=inclusion,
        alternatives=tuple(_alternatives(search, posterior, active)) if has_alternatives else None,
        findings=tuple(one for one in sets if active[one.members].any()) if frame.gives_zeros else None,
        errors=errors,
        learns_errors=frame.learns,
        misstated=doubts.is_misstated(posterior) and (excess is None or state.stop_reason in FINISHED),
        inspector=_inspector(search, hyper, summary),
        starts=(search.reached, state.starts),
        outliers=outliers,
        discounted=frame.robust,
        # A parameter that rests at its prior mean is not held by the bound there.
        at_bound=np.flatnonzero(is_on_a_bound & (x != 0)),
        curved=np.flatnonzero(stretch.max(axis=0) >= tuning.MOST_STRETCH / 2),
        discarded=state.discarded,
        warnings=tuple(doubts.messages(state, posterior, white)),
    )
    return stepped.added_to(estimate, frame, search.stepped, rng)


def _contradicts_the_estimate(posterior: Posterior) -> bool:
    """Whether the linear model is sure of an answer that real runs have not borne out, and that may well be its error.

    That happens when the search ends before it has fitted what the linear model proposes.
    """
    if posterior.estimates_weight < posterior.probabilities[0] * np.exp(-tuning.WINDOW / 2):
        return True
    active = posterior.mode.frame.supports.members(posterior.mode.support)
    return not all(np.isin(members, active).any() for members, _ in credible_sets(posterior))


def _white_residual(search: Search, hyper: Hyperparameters) -> Array:
    """Under the learned errors. A mean has its background in it already."""
    if search.best.is_mean:
        return search.weights.whiten(search.best.residual, replace(hyper, spike=Spike()))
    return search.weights.whiten(search.sparse_residual(search.best), hyper)


def _summary(
    search: Search, posterior: Posterior, stretch: Array, is_ignored: Mask, count: int, rng: np.random.Generator
) -> Summary:
    """The quantiles are in x, and hold the estimate. The draws are of u less the prior mean."""
    frame, known, prior = search.frame, search.measured, search.frame.task.prior
    quantiles, draws, active = intervals.summarise(posterior, _widened(search, posterior, stretch), count, rng)
    if search.best.is_mean:
        active |= clearly_moved(posterior.mode, draws)
    if posterior.mode.hyper.spike.range:
        quantiles = np.quantile(draws, intervals.LEVELS, axis=0, method="weibull")
    # What the model ignores, and what was never measured alone, keeps its prior.
    keeps_prior = (is_ignored & frame.sparse) | ~mask(known.columns[known.is_measured], frame.dim)
    quantiles = np.where(keeps_prior, NORMAL_SCORES[:, None], _with_inactive(search, posterior, quantiles))
    quantiles = intervals.hull(quantiles, search.best.estimate)
    independent = prior.with_independent(~keeps_prior, prior.deviations[~keeps_prior] ** 2)
    draws *= prior.deviations
    return Summary(quantiles, ignored.redraw(independent, draws, keeps_prior, rng), active)


def _widened(search: Search, posterior: Posterior, stretch: Array) -> Array:
    """For the errors in a noisy model's Jacobian; and so that errors which were learned after the fit only widen."""
    best = search.best
    mode = posterior.main.own[best.support]
    own = mode.gaussian
    factors = stretch[:, best.free]
    if search.scatter is not None:
        false_precisions = search.measured.known_errors[posterior.mode.positions] ** 2 / mode.hyper.level.variance
        prior_shares = (own.deviations / own.prior.deviations) ** 2
        factors /= np.sqrt(np.clip(1 - false_precisions * own.deviations**2, prior_shares, 1))
    if not search.frame.gives_zeros and mode.hyper.structure != best.hyper.structure:
        stated = mode.under(replace(best.hyper, slab=mode.hyper.slab)).gaussian
        reach = np.outer([-1, 1], stated.mode - own.mode) / 2 + stated.deviations
        factors = np.maximum(np.maximum(factors, 1), reach / own.deviations)
    stretch = stretch.copy()
    stretch[:, best.free] = factors
    return stretch


def _with_inactive(search: Search, posterior: Posterior, quantiles: Array) -> Array:
    """An inactive parameter's interval also holds what it could be alone, beside the estimate or an alternative."""
    known, own = search.measured, posterior.mode.support
    is_inactive = posterior.mode.model.sparse & (search.best.x[known.columns] == 0)
    if not is_inactive.any() or posterior.mode.hyper.spike.range:
        return quantiles
    least = (1 - tuning.SURE) * posterior.probabilities[0]
    likely = [one.mode.support for one in posterior.explanations[: tuning.MOST_LISTED] if one.weight > least]
    others = [] if search.best.is_mean else [other for other in likely if not other >= own]
    for support in [own, *others]:
        mode = posterior.mode.with_support(support)
        alone = intervals.if_freed(mode, known.known_errors, known.staleness)
        freed = is_inactive & ~np.isin(known.columns, mode.free)
        columns = known.columns[freed]
        quantiles[:, columns] = intervals.hull(quantiles[:, columns], alone[:, freed])
    return quantiles


def _active(search: Search, quantiles: Array, inclusion: Array | None, sets: list[CredibleSet]) -> Mask:
    """(d,) A parameter that cannot be exactly zero is active if its interval excludes that."""
    frame, best = search.frame, search.best
    lower, upper = quantiles[np.isin(NORMAL_SCORES, [-2, 2])]
    if best.is_mean and inclusion is not None:
        is_member = inclusion > 1 / 2
        is_member[[one.members[0] for one in sets]] = True
    else:
        is_member = mask(frame.supports.members(best.support), frame.dim) & (best.estimate != 0)
    return np.where(frame.sparse & frame.gives_zeros, is_member, (lower > 0) | (upper < 0))


def _inclusion(search: Search, posterior: Posterior, summary: Summary) -> Array:
    """(d,) A parameter of which the data say nothing has the probability that Laplace's rule of succession gives."""
    frame = search.frame
    by_succession = (len(search.best.support) + 1) / (frame.candidates + 2)
    inclusion = np.where(frame.sparse, by_succession, 1.0)
    is_seen = search.jacobian.rows.any(axis=1)
    if is_seen.any():
        inclusion[search.measured.columns[is_seen]] = posterior.inclusion()[is_seen]
    # Only the draws show whether a place beside a patch has changed.
    return np.maximum(inclusion, summary.active.mean(axis=0)) if search.best.is_mean else inclusion


def _credible_sets(search: Search, posterior: Posterior, summary: Summary) -> list[CredibleSet]:
    """The patches, and then the sets of look-alikes that lie apart from them."""
    found = []
    is_taken = np.zeros(search.measured.columns.size, dtype=bool)
    places = search.frame.supports.places
    if search.best.is_mean and places.axes:
        for members, probability in regions(places, summary):
            found.append(CredibleSet(members, probability, summary.any_active(members), is_patch=True))
        # What a patch leaves over is no change of its own.
        in_patches = posterior.members_of(lambda term: term >= search.frame.dim)
        is_taken = posterior.probabilities @ in_patches > 1 / 2
        is_found = np.zeros(search.frame.dim, dtype=bool)
        for patch in found:
            is_found[patch.members] = True
        posterior = posterior.apart_from(is_found)
    for members, probability in credible_sets(posterior, is_taken):
        found.append(CredibleSet(members, probability, summary.any_active(members)))
    return found


def _alternatives(search: Search, posterior: Posterior, active: Mask) -> Iterator[Alternative]:
    """One that has been fitted is given as it was run."""
    frame = search.frame
    if search.best.is_mean:
        # The estimate is the mean of them all, and no single one has any weight to speak of.
        yield Alternative(np.flatnonzero(active), frame.to_u(search.best.estimate), 1.0)
        return
    fits = {(support, 0): fit for support, fit in comparing.fitted(search).items()}
    for fit in sorted(search.fits, key=lambda fit: -fit.score):
        fits[fit.support, 1 + fit.start] = fit
    for rank, (weight, mode, minimum) in enumerate(posterior.explanations):
        own = fits.get((mode.support, minimum))
        is_worth_listing = weight >= tuning.NEGLIGIBLE and rank < tuning.MOST_LISTED
        if own is search.best or rank == 0 or is_worth_listing:
            x = frame.embed(mode.free, mode.values) if own is None or own.status == "failed" else own.estimate
            is_member = mask(frame.supports.members(mode.support), frame.dim)
            members = np.where(frame.sparse & frame.gives_zeros, is_member, active)
            yield Alternative(np.flatnonzero(members), frame.to_u(x), weight)


def _inspector(search: Search, hyper: Hyperparameters, summary: Summary) -> DrawInspector:
    arguments = search, replace(hyper, spike=Spike()), _inactive_deviations(search, hyper)
    if search.best.is_mean or search.frame.dense.size > tuning.MANY_COLUMNS:
        return FieldInspector(*arguments, summary.draws / search.frame.task.prior.deviations)
    return DrawInspector(*arguments)


def _errors(search: Search, hyper: Hyperparameters) -> Errors:
    """With a level for each kind of reading."""
    frame, level = search.frame, hyper.level.variance
    levels = np.full(len(frame.problem.arrangement.kind_names), np.sqrt(level))
    inactive_sd = _inactive_deviations(search, hyper) * frame.task.prior.deviations
    errors = Errors(levels, 0.0, 0.0, inactive_sd, hyper.spike.range, hyper.field_range)
    for part in hyper.noise:
        errors = part.reported(errors, level)
    return errors


def _inactive_deviations(search: Search, hyper: Hyperparameters) -> Array:
    """(d,) in x."""
    is_given = search.frame.problem.inactive_sd is not None
    return search.weights.scales if is_given else search.weights.scales * np.sqrt(hyper.spike.variance)


def _noise_scale(search: Search, errors: Errors) -> float:
    if not search.frame.estimate_noise:
        return 1.0
    return float(np.sqrt(np.mean(errors.levels[search.frame.problem.arrangement.kinds] ** 2)))
