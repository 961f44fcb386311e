"""Decide which slopes to measure, and by which means."""

from dataclasses import replace

import numpy as np

from sparsekalman.arrays import Array, Indices, Mask, no_indices, row_norms
from sparsekalman.methods.adaptive.inference.planning import selects
from sparsekalman.methods.adaptive.lab import Asking, Lab, squares
from sparsekalman.methods.adaptive.search.state import BEND, COARSE, EXACT, FINE, STALE, TWO_SIDED, Search, Slopes
from sparsekalman.methods.adaptive.slopes import groups, probing, regression
from sparsekalman.methods.adaptive.slopes.ladder import gauge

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


def in_play(lab: Lab, search: Search) -> Mask:
    return ~lab.task.sparse | (search.site.x != 0)


def start_sweep(lab: Lab, search: Search) -> Search:
    """Queue every slope that is not fresh, singly or in groups."""
    wanted = search.slopes.quality == STALE
    screened = wanted & ~in_play(lab, search)
    if groups.pays(lab, search, int(screened.sum())):
        search = replace(search, groups=groups.start(lab, search, np.flatnonzero(screened)))
        search, wanted = replace(search, discounting=lab.settings.robust), wanted & ~screened
    return replace(search, pending=np.flatnonzero(wanted), staleness=np.nan, swept_runs=lab.spent, swept=None)


def with_inherited_slopes(search: Search, responses: Array) -> Search:
    """Another solver's slopes are stale at best. It has zeros where it had none."""
    known = responses.any(axis=1)
    if not known.any():
        return search
    slopes = search.slopes.with_rows(np.flatnonzero(known), responses[known], quality=STALE)
    return replace(search, slopes=slopes, groups=None, pending=np.flatnonzero(~known))


def what_waits(lab: Lab, search: Search) -> Asking[Search | None]:
    """Probe the next of the pending parameters, or run the groups that wait. `None` if nothing does."""
    if search.pending.size:
        affordable = int(min(lab.widest_batch, max(lab.room - RESERVE, lab.room // 2, 1)))
        indices, pending = np.split(search.pending, [affordable if search.effort == EXACT else LARGEST_ENSEMBLE])
        search = yield from _measure(lab, search, indices, careful=False)
        return replace(search, pending=pending, swept_runs=lab.spent)
    if search.groups is not None and np.isinf(search.groups.errors).any():
        return (yield from groups.split(lab, search, no_indices()))
    return None


def refresh(lab: Lab, search: Search, wanted: Mask, careful: bool = False) -> Asking[Search]:
    """Measure those of the `wanted` slopes that are not good enough at this site, if the budget allows a step after."""
    careful |= (wanted.sum() <= MOST_TWO_SIDED and not selects(lab.task)) or search.trust.rejections > 0
    careful |= wanted.sum() <= MOST_TWO_SIDED and search.groups is None and is_near_the_noise(search)
    indices = np.flatnonzero(wanted & (search.slopes.quality <= (TWO_SIDED - 1 if careful else STALE)))
    if search.effort != EXACT and indices.size:
        indices = np.flatnonzero(wanted | (wanted.size <= SMALL))
    needed = indices.size if search.effort == EXACT else regression.regression_runs(search, indices.size)
    if indices.size == 0 or lab.room <= needed + 1:
        return search
    return (yield from remeasure(lab, search, indices, careful and lab.room > 2 * needed + RESERVE))


def remeasure(lab: Lab, search: Search, indices: Indices, careful: bool) -> Asking[Search]:
    """Measure between sweeps, and keep each slope as it was in the last."""
    slopes = search.slopes
    swept = search.swept or Slopes.none(slopes.flat.size, search.site.residual.size, 0.0)
    first_time = indices[(slopes.is_known & ~swept.is_known)[indices]]
    search = replace(search, swept=swept.with_rows(first_time, slopes.of(first_time)))
    return (yield from _measure(lab, search, indices, careful))


def is_near_the_noise(search: Search) -> bool:
    residual = search.site.residual
    return bool(squares(residual) < 2 * residual.size * search.noise.variance)


def _measure(lab: Lab, search: Search, indices: Indices, careful: bool) -> Asking[Search]:
    if search.effort != EXACT:
        if search.site.runs < regression.SITE_RUNS[COARSE]:
            search = yield from regression.average_site(lab, search)
        return (yield from regression.regress(lab, search, indices))
    probe = probing.two_sided if careful else probing.one_sided
    return replace(search, slopes=(yield from probe(lab, search.site, search.texture, search.slopes, indices)))


def regauge(lab: Lab, search: Search) -> Asking[Search]:
    """Measure the texture again along the parameters in play, whose own values may be rounded."""
    chosen = in_play(lab, search)
    noise = max(2 * search.texture.roughness, np.sqrt(search.noise.variance * search.site.residual.size))
    site, texture = yield from gauge(lab, search.site.x, chosen if chosen.any() else ~chosen, noise)
    # A ladder can pass between a rough model's steps. Rounding, though, shrinks with the outputs.
    shrunk = texture.size / search.texture.size if texture.size < search.texture.size else 1
    if (kept := shrunk * search.texture.roughness) > texture.roughness:
        # A probe that suits a ladder which missed the roughness would drown in it.
        missed = kept > texture.slope * texture.probe
        texture = replace(texture, roughness=kept, probe=search.texture.probe if missed else texture.probe)
    # A two-sided slope is off by the square of its bend, and by the roughness over its change. This evens the two.
    balance = np.cbrt(10 * texture.roughness / max(texture.slope * texture.length, texture.roughness))
    texture, slopes = replace(texture, bend=float(min(balance, BEND))), search.slopes
    slopes = slopes.with_entries(chosen, quality=STALE)
    if texture.roughness > 3 * search.texture.roughness:
        lengths = np.maximum(slopes.lengths, texture.probe)
        slopes = replace(slopes.stale(), lengths=lengths, bends=np.full(lengths.size, np.nan))
    trust = replace(search.trust, radius=texture.length, rejections=0, blind_steps=0)
    return replace(search, site=site, texture=texture, slopes=slopes, trust=trust, gauged_misfit=squares(site.residual))


def begin_averaging(lab: Lab, search: Search) -> Search:
    """From here on the model is treated as noisy. Slopes from single runs can at most propose a parameter."""
    texture, dim = search.texture, search.site.x.size
    clearing = FIRST_SIGNAL * texture.roughness / max(texture.slope, texture.roughness)
    spread = min(max(texture.probe, clearing) / np.sqrt(min(dim, LARGEST_ENSEMBLE)), regression.LONGEST_SPREAD)
    ratio = texture.roughness**2 / search.site.residual.size
    stated = not lab.settings.estimate_noise and 0.4 < ratio < 2.5
    trust = replace(search.trust, radius=max(search.trust.radius, 1.0), rejections=0, blind_steps=0)
    search = replace(search, effort=COARSE, noise=replace(search.noise, stated=stated), trust=trust)
    if search.groups is not None and texture.slope * search.groups.length > AUDIBLE * texture.roughness:
        return replace(search, slopes=replace(search.slopes.stale(), lengths=np.full(dim, spread)))
    slopes = Slopes.none(dim, search.site.residual.size, spread)
    return replace(search, slopes=slopes, groups=None, swept=None, pending=np.arange(dim))


def sharpen(lab: Lab, search: Search) -> Asking[Search]:
    """Measure a noisy model once more near the answer, with the effort that its intervals need."""
    search = yield from regression.average_site(lab, replace(search, effort=FINE, sharpenings=search.sharpenings + 1))
    radius = max(search.trust.radius, float(np.median(search.slopes.lengths)))
    trust = replace(search.trust, radius=radius, rejections=0, blind_steps=0)
    pending = np.flatnonzero(worth_an_ensemble(lab, search))
    return replace(search, slopes=search.slopes.stale(), pending=pending, trust=trust, aims=())


def worth_an_ensemble(lab: Lab, search: Search) -> Mask:
    """Every parameter; or after screening, those in play and their look-alikes."""
    wanted = in_play(lab, search) | (search.groups is None)
    wanted[look_alikes(search, in_play(lab, search))] = True
    return wanted


def look_alikes(search: Search, playing: Mask) -> Indices:
    """The few parameters whose slopes were most like an active one's when both were measured at the same site."""
    known = search.slopes.known
    rows, active = search.as_swept(known), search.as_swept(known[playing[known]])
    cosines = np.abs(active @ rows.T) / np.maximum(np.outer(row_norms(active), row_norms(rows)), np.finfo(float).tiny)
    cosines[:, playing[known]] = 0
    closest = np.argsort(-cosines, axis=1, kind="stable")[:, :MOST_ALIKE]
    return known[closest[np.take_along_axis(cosines, closest, axis=1) > ALIKE]]


def like_their_partners(search: Search, wanted: Mask, playing: Mask) -> Search:
    """Give each stand-in the probe of the parameter that it resembles, so that twins get equal slopes."""
    slopes = search.slopes
    others, partners = np.flatnonzero(wanted & ~playing & slopes.is_known), np.flatnonzero(playing & slopes.is_known)
    if others.size == 0 or partners.size == 0 or search.effort != EXACT:
        return search
    rows, partner_rows = search.as_swept(others), search.as_swept(partners)
    sizes, partner_sizes = row_norms(rows), row_norms(partner_rows)
    overlaps = np.abs(rows @ partner_rows.T) / np.where(partner_sizes > 0, partner_sizes, np.inf)
    alike = overlaps.max(axis=1) > ALIKE * sizes
    lengths = slopes.lengths[partners[overlaps.argmax(axis=1)]]
    return replace(search, slopes=slopes.with_entries(others[alike], lengths=lengths[alike], bends=np.nan))
