"""Decide which slopes to measure, and by which means."""

from dataclasses import replace

import numpy as np

from sparsekalman.arrays import Array, Indices, Mask, no_indices, row_norms
from sparsekalman.methods.adaptive.frame import selects, squares
from sparsekalman.methods.adaptive.lab import Asking, Lab, worked
from sparsekalman.methods.adaptive.slopes import groups, probing, regression
from sparsekalman.methods.adaptive.slopes.ladder import gauge
from sparsekalman.methods.adaptive.slopes.state import BEND, COARSE, EXACT, FINE, STALE, TWO_SIDED, Slopes, Survey

# Probes are one-sided until a step fails or little is left to gain, unless no support is chosen among this few.
MOST_TWO_SIDED = 20
# A noisy model's ensemble moves every parameter if there are no more than this, and else this many at a time.
SMALL, LARGEST_ENSEMBLE = 31, 120
# A first ensemble changes the outputs by this many times the noise.
FIRST_SIGNAL = 4
# The runs that a sweep leaves of a budget, for steps.
RESERVE = 6
# A parameter's stand-ins are those whose slopes lie within this cosine of its own.
ALIKE, MOST_ALIKE = 0.8, 30
# A noisy model is still screened if a group's run changes the outputs by this many times the noise.
AUDIBLE = 4
# Slopes that forecast a run to within this share are as good as new.
UNCHANGED = 1e-4


def in_play(lab: Lab, survey: Survey) -> Mask:
    return ~lab.task.sparse | (survey.site.x != 0)


def start_sweep(lab: Lab, survey: Survey) -> Survey:
    """Queue every slope that is not fresh, singly or in groups."""
    wanted = survey.slopes.quality == STALE
    screened = wanted & ~in_play(lab, survey)
    if groups.pays(lab, survey, int(screened.sum())):
        survey, wanted = replace(survey, groups=groups.start(lab, survey, np.flatnonzero(screened))), wanted & ~screened
    return replace(survey, pending=np.flatnonzero(wanted), staleness=np.nan, swept_runs=lab.spent, swept=None)


def with_inherited_slopes(survey: Survey, responses: Array) -> Survey:
    """Another solver's slopes are stale at best. It has zeros where it had none."""
    known = responses.any(axis=1)
    if not known.any():
        return survey
    slopes = survey.slopes.with_rows(np.flatnonzero(known), responses[known], quality=STALE)
    return replace(survey, slopes=slopes, groups=None, pending=np.flatnonzero(~known))


def what_waits(lab: Lab, survey: Survey) -> Asking[Survey | None]:
    """Probe the next of the pending parameters, or run the groups that wait. `None` if nothing does."""
    if survey.pending.size:
        affordable = int(min(lab.widest_batch, max(lab.room - RESERVE, lab.room // 2, 1)))
        indices, pending = np.split(survey.pending, [affordable if survey.effort == EXACT else LARGEST_ENSEMBLE])
        survey = yield from _measure(lab, survey, indices, careful=False)
        return replace(survey, pending=pending, swept_runs=lab.spent)
    if survey.groups is not None and np.isinf(survey.groups.errors).any():
        return (yield from groups.split(lab, survey, no_indices()))
    return None


def refresh(lab: Lab, survey: Survey, wanted: Mask, careful: bool = False) -> Asking[Survey]:
    """Measure those of the `wanted` slopes that are not good enough at this site, if the budget allows a step after."""
    careful |= wanted.sum() <= MOST_TWO_SIDED and not selects(lab.task)
    careful |= wanted.sum() <= MOST_TWO_SIDED and survey.groups is None and is_near_the_noise(survey)
    indices = np.flatnonzero(wanted & (survey.slopes.quality <= (TWO_SIDED - 1 if careful else STALE)))
    if survey.effort != EXACT and indices.size:
        indices = np.flatnonzero(wanted | (wanted.size <= SMALL))
    needed = indices.size if survey.effort == EXACT else regression.regression_runs(survey, indices.size)
    if indices.size == 0 or lab.room <= needed + 1:
        return survey
    return (yield from remeasure(lab, survey, indices, careful and lab.room > 2 * needed + RESERVE))


def remeasure(lab: Lab, survey: Survey, indices: Indices, careful: bool) -> Asking[Survey]:
    """Measure between sweeps, and keep each slope as it was in the last."""
    slopes = survey.slopes
    swept = survey.swept or Slopes.none(slopes.flat.size, survey.site.residual.size, 0.0)
    first_time = indices[(slopes.is_known & ~swept.is_known)[indices]]
    survey = replace(survey, swept=swept.with_rows(first_time, slopes.of(first_time)))
    return (yield from _measure(lab, survey, indices, careful))


def is_near_the_noise(survey: Survey) -> bool:
    residual = survey.site.residual
    return bool(squares(residual) < 2 * residual.size * survey.variance)


def _measure(lab: Lab, survey: Survey, indices: Indices, careful: bool) -> Asking[Survey]:
    if survey.effort != EXACT:
        if survey.site.runs < regression.SITE_RUNS[COARSE]:
            survey = yield from regression.average_site(lab, survey)
        return (yield from regression.regress(lab, survey, indices))
    probe = probing.two_sided if careful else probing.one_sided
    return replace(survey, slopes=(yield from probe(lab, survey.site, survey.texture, survey.slopes, indices)))


def regauge(lab: Lab, survey: Survey) -> Asking[Survey]:
    """Measure the texture again along the parameters in play, whose own values may be rounded."""
    chosen = in_play(lab, survey)
    noise = max(2 * survey.texture.roughness, np.sqrt(survey.variance * survey.site.residual.size))
    site, texture = yield from gauge(lab, survey.site.x, chosen if chosen.any() else ~chosen, noise)
    # A ladder can pass between a rough model's steps. Rounding, though, shrinks with the outputs.
    shrunk = texture.size / survey.texture.size if texture.size < survey.texture.size else 1
    if (kept := shrunk * survey.texture.roughness) > texture.roughness:
        # A probe that suits a ladder which missed the roughness would drown in it.
        missed = kept > texture.slope * texture.probe
        texture = replace(texture, roughness=kept, probe=survey.texture.probe if missed else texture.probe)
    # A two-sided slope is off by the square of its bend, and by the roughness over its change. This evens the two.
    balance = np.cbrt(10 * texture.roughness / max(texture.slope * texture.length, texture.roughness))
    texture, slopes = replace(texture, bend=float(min(balance, BEND))), survey.slopes
    slopes = slopes.with_entries(chosen, quality=STALE)
    if texture.roughness > 3 * survey.texture.roughness:
        lengths = np.maximum(slopes.lengths, texture.probe)
        slopes = replace(slopes.stale(), lengths=lengths, bends=np.full(lengths.size, np.nan))
    return replace(survey, site=site, texture=texture, slopes=slopes, gauged_misfit=squares(site.residual))


def begin_averaging(lab: Lab, survey: Survey) -> Survey:
    """From here on the model is treated as noisy. Slopes from single runs can at most propose a parameter."""
    texture, dim = survey.texture, survey.site.x.size
    clearing = FIRST_SIGNAL * texture.roughness / max(texture.slope, texture.roughness)
    spread = min(max(texture.probe, clearing) / np.sqrt(min(dim, LARGEST_ENSEMBLE)), regression.LONGEST_SPREAD)
    ratio = texture.roughness**2 / survey.site.residual.size
    stated = not lab.settings.estimate_noise and 0.4 < ratio < 2.5
    survey = replace(survey, effort=COARSE, scatter=replace(survey.scatter, stated=stated))
    if survey.groups is not None and texture.slope * survey.groups.length > AUDIBLE * texture.roughness:
        return replace(survey, slopes=replace(survey.slopes.stale(), lengths=np.full(dim, spread)))
    slopes = Slopes.none(dim, survey.site.residual.size, spread)
    return replace(survey, slopes=slopes, groups=None, swept=None, pending=np.arange(dim))


def sharpen(lab: Lab, survey: Survey) -> Asking[Survey]:
    """Measure a noisy model once more near the answer, with the effort that its intervals need."""
    survey = yield from regression.average_site(lab, replace(survey, effort=FINE, sharpenings=survey.sharpenings + 1))
    pending = np.flatnonzero(worth_an_ensemble(lab, survey))
    return replace(survey, slopes=survey.slopes.stale(), pending=pending)


def worth_an_ensemble(lab: Lab, survey: Survey) -> Mask:
    """Every parameter; or after screening, those in play and their look-alikes."""
    wanted = in_play(lab, survey) | (survey.groups is None)
    wanted[look_alikes(survey, in_play(lab, survey))] = True
    return wanted


def look_alikes(survey: Survey, playing: Mask) -> Indices:
    """The few parameters whose slopes were most like an active one's when both were measured at the same site."""
    known = survey.slopes.known
    rows, active = survey.as_swept(known), survey.as_swept(known[playing[known]])
    cosines = np.abs(active @ rows.T) / np.maximum(np.outer(row_norms(active), row_norms(rows)), np.finfo(float).tiny)
    cosines[:, playing[known]] = 0
    closest = np.argsort(-cosines, axis=1, kind="stable")[:, :MOST_ALIKE]
    return known[closest[np.take_along_axis(cosines, closest, axis=1) > ALIKE]]


def like_their_partners(survey: Survey, wanted: Mask, playing: Mask) -> Survey:
    """Give each stand-in the probe of the parameter that it resembles, so that twins get equal slopes."""
    slopes = survey.slopes
    others, partners = np.flatnonzero(wanted & ~playing & slopes.is_known), np.flatnonzero(playing & slopes.is_known)
    if others.size == 0 or partners.size == 0 or survey.effort != EXACT:
        return survey
    rows, partner_rows = survey.as_swept(others), survey.as_swept(partners)
    sizes, partner_sizes = row_norms(rows), row_norms(partner_rows)
    overlaps = np.abs(rows @ partner_rows.T) / np.where(partner_sizes > 0, partner_sizes, np.inf)
    alike = overlaps.max(axis=1) > ALIKE * sizes
    lengths = slopes.lengths[partners[overlaps.argmax(axis=1)]]
    return replace(survey, slopes=slopes.with_entries(others[alike], lengths=lengths[alike], bends=np.nan))


def check_stale(lab: Lab, survey: Survey) -> Asking[Survey]:
    """Move all stale parameters in one run, to see how far their slopes still hold; and the flat ones in two."""
    slopes, x = survey.slopes, survey.site.x
    # Each moves the outputs alike, so that a weak parameter's change of slope is seen too.
    sizes = np.zeros(x.size)
    sizes[slopes.known] = row_norms(slopes.rows)
    stale = (sizes > 0) & (slopes.quality == STALE)
    effect = np.median(sizes[stale] * slopes.lengths[stale]) / np.sqrt(stale.sum()) if stale.any() else 0.0
    lengths = np.where(stale, np.minimum(effect / np.where(stale, sizes, 1), slopes.lengths), slopes.lengths)
    moves = [lab.signs(x.size) * lengths * stale] * bool(stale.any())
    moves += [lengths * slopes.flat, -lengths * slopes.flat] * bool(slopes.flat.any())
    if not moves:
        return replace(survey, staleness=0.0)
    xs = lab.as_run(x + lab.inward(x, np.array(moves)))
    changes = (yield from lab.run(xs)) - survey.site.residual
    staleness = 0.0
    if stale.any():
        forecast = slopes.along(xs[0] - x)
        error = np.linalg.norm(changes[0] - forecast) if worked(changes[0]) else np.linalg.norm(forecast) / 2
        staleness = max(float(error) - 16 * lab.rounding(survey.site.residual), 0) / float(np.linalg.norm(forecast))
    if staleness < UNCHANGED:
        slopes = slopes.with_entries(stale, quality=TWO_SIDED)
    interacting = bool(slopes.flat.any() and np.any(row_norms(changes[-2:]) > 16 * lab.rounding(survey.site.residual)))
    return replace(survey, slopes=slopes, staleness=staleness, interacting=interacting)
