"""Screening: find the slopes that matter by probing parameters in groups, and halving the groups that stand out.

One run that moves a group, with random signs, gives the signed sum of its slopes. One more splits it, since the
other half follows by subtraction.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import orth

from sparsekalman.arrays import Array, Indices, Mask, no_indices, row_norms
from sparsekalman.methods.adaptive.inference.noise import MAD
from sparsekalman.methods.adaptive.inference.planning import Plan, selects
from sparsekalman.methods.adaptive.inference.surrogate import Surrogate
from sparsekalman.methods.adaptive.lab import Asking, Lab, Settings, require_some, squares, worked
from sparsekalman.methods.adaptive.search.judging import is_beyond_noise
from sparsekalman.methods.adaptive.search.state import EXACT, ONE_SIDED, STALE, Groups, Search
from sparsekalman.methods.adaptive.slopes import probing

# With "auto", screening starts above this many parameters, or if the budget leaves under this many runs after a sweep.
MANY, AFTER_A_SWEEP = 500, 60
# A group shows one slope among the others only if there are this many observations for each of its members.
OBSERVATIONS_EACH = 12
# Groups that small save too little.
SMALLEST_USEFUL = 4
# The groups that are split in one batch, and the fewest to start with.
WIDTH = 8
# While groups are unexplored, a step must gain this share of the sum of squares, and a budget keeps runs for one.
WORTH_A_STEP, KEPT_FOR_A_STEP = 0.3, 3
# A half that subtraction leaves with this share of error gets a run of its own.
BLURRED = 0.2
# A group may hide a stand-in if it holds the first share of an active slope, and is likely to at the second.
HOLDS, CLOSELY = 0.5, 0.85
# The least share that is ever followed up.
TRACE = 0.25
# A group's other members can cancel a stand-in's share by up to this many times what chance gives.
CANCELLING = 2.7
# A group's score is its correlation with the residual, in deviations. Its square is beyond chance at this much over
# 2 log(groups). It is expected as if so many parameters were hidden, but no higher than the last.
BEYOND_CHANCE, HIDDEN, LARGEST_SCORE = 6, 4, 5
# A half whose sum is this many times what it can be came from a bad run.
IMPOSSIBLE = 10


def pays(lab: Lab, search: Search, count: int) -> bool:
    wanted = is_wanted(lab.settings, count, search.site.residual.size, lab.room)
    return wanted and selects(lab.task) and search.effort == EXACT


def is_wanted(settings: Settings, count: int, observations: int, room: float) -> bool:
    wanted = (count > MANY or room < count + AFTER_A_SWEEP) if settings.screen == "auto" else settings.screen
    helps = observations >= SMALLEST_USEFUL * OBSERVATIONS_EACH or room < count
    return bool(wanted and helps and count > 2 * WIDTH)


def first_count(count: int, observations: int) -> int:
    return int(np.clip(count * OBSERVATIONS_EACH // observations, WIDTH, count // 2))


def start(lab: Lab, search: Search, members: Indices) -> Groups:
    texture, size = search.texture, search.site.residual.size
    count = int(min(first_count(members.size, size), max(lab.room // 4, 2)))
    # Neighbours tend to have like slopes, which would cancel in a group, so they are dealt out like cards.
    hands = lab.rng.permuted(np.tile(np.arange(count), (-(-members.size // count), 1)), axis=1).ravel()[: members.size]
    members = members[np.lexsort((lab.rng.random(members.size), hands))]
    edges = np.r_[0, np.cumsum(np.bincount(hands))]
    # Subtraction hands a large group's curvature down to single slopes, so these runs are as short as noise allows.
    balance = np.sqrt(2 * texture.roughness * texture.length / texture.slope) if texture.slope else 1.0
    length = float(min(max(4 * balance, 1e-3 * texture.probe), 1.0))
    signs = np.zeros(search.site.x.size)
    signs[members] = lab.signs(members.size) * length
    signs = lab.inward(search.site.x, signs)[members] / length
    spans = np.column_stack([edges[:-1], edges[1:]])
    return Groups(search.site, members, signs, spans, np.zeros((count, size)), np.full(count, np.inf), length)


def worth_splitting(lab: Lab, search: Search, plan: Plan) -> Indices:
    """None while a step would explain much, or if the end of the budget is needed for one."""
    if search.groups is None:
        return no_indices()
    left, spare = plan.surrogate.squares(plan.target), plan.spare_observations
    room = lab.room - (KEPT_FOR_A_STEP if plan.gain > len(plan.aim) + 1 else 0)
    if room <= 0 < plan.gain - 1 or left < (1 - WORTH_A_STEP) * squares(plan.surrogate.residual):
        return no_indices()
    if lab.settings.estimate_noise:
        fits = 2 * OBSERVATIONS_EACH * search.groups.sizes.max() <= spare
    else:
        fits = not is_beyond_noise(left, spare, rarity=1e-3, excess=1)
    return _promising(lab, search, plan, fits)[: int(max(1, min(room, lab.widest_batch)))]


def hiding_stand_ins(search: Search, playing: Mask) -> Indices:
    """The groups that hold much of an active slope, or that are too loud to tell."""
    if search.groups is None:
        return no_indices()
    shares, blurs = _shares(search, playing)
    # A look-alike in the same group can cancel much of a share, so any that stands clear of chance counts.
    least = np.clip(4 * blurs, TRACE, HOLDS)
    return np.flatnonzero((shares > np.minimum(least, 1 - CANCELLING * blurs)).any(axis=1))


def _promising(lab: Lab, search: Search, plan: Plan, fits: bool) -> Indices:
    """The groups that best explain what the plan leaves. If that `fits` the noise, only those beyond chance."""
    groups = search.groups
    assert groups is not None
    # What looks like a few outliers may be the work of a parameter that is still hidden.
    surrogate = Surrogate.of(lab.task, replace(search, noise=replace(search.noise, outliers=no_indices())))
    basis = _span(surrogate.responses[np.isin(surrogate.columns, plan.aim)])
    rows, residual = groups.rows - groups.rows @ basis @ basis.T, surrogate.residual_at(plan.target)
    norms = row_norms(rows)
    level = max(np.linalg.norm(residual) / np.sqrt(residual.size), np.finfo(float).tiny)
    scores = np.abs(rows @ residual) / np.where(norms > 0, norms, np.inf) / level
    beyond_chance = scores**2 > 2 * np.log(scores.size) + BEYOND_CHANCE
    # A small group that does not stand out has had its chance, where a large one may hide much.
    expected = np.sqrt(np.minimum(residual.size / (HIDDEN * groups.sizes), LARGEST_SCORE**2))
    odds = np.log(groups.sizes) + np.logaddexp(scores * expected, -scores * expected) - expected**2 / 2
    order = np.argsort(-odds, kind="stable")
    if fits:
        at_outliers = row_norms(groups.rows[:, search.noise.outliers]) * np.sqrt(groups.sizes)
        return order[(beyond_chance | (at_outliers > HOLDS * row_norms(groups.rows)))[order]]
    # A parameter whose stand-ins are active explains little of what they leave, but shows in its likeness to them.
    shares, blurs = _shares(search, np.isin(np.arange(search.site.x.size), plan.aim))
    alike = ((shares > CLOSELY) & (CANCELLING * blurs < CLOSELY)).any(axis=1)
    first = order[(alike | beyond_chance)[order]]
    return np.r_[first, order[~(alike | beyond_chance)[order]]][: max(WIDTH, scores.size // 10, np.sum(alike))]


def _shares(search: Search, playing: Mask) -> tuple[Array, Array]:
    """(groups, active) how much of each active slope a group holds, and how much chance alone would put there."""
    groups = search.groups
    assert groups is not None
    active = search.as_swept(np.flatnonzero(playing & search.slopes.is_known))
    active = active[row_norms(active) > 0]
    rows = groups.rows
    # A matched filter: what the other groups have in common counts for less. Each group is left out of its own.
    ridge = np.median(row_norms(rows)) ** 2 + np.finfo(float).eps * np.sum(rows**2) + np.finfo(float).tiny
    inverse = np.linalg.inv(rows @ rows.T + ridge * np.eye(len(rows)))
    overlaps = rows @ active.T
    weights, own = inverse @ overlaps, inverse.diagonal()[:, None]
    sizes = np.maximum(row_norms(active) ** 2 - np.sum(overlaps * weights, axis=0), 0) + weights**2 / own
    shares, loudness = np.abs(weights) / own / sizes, np.sqrt(np.maximum(1 / own - ridge, 0) / sizes)
    # Most groups hold no stand-in, so their cosines show what chance gives.
    chance = MAD * np.median(shares / np.maximum(loudness, np.finfo(float).tiny), axis=0)
    return shares, loudness * chance


def split(lab: Lab, search: Search, chosen: Indices) -> Asking[Search]:
    """Halve the chosen groups, and run those that wait for a run of their own. Single members become slopes."""
    groups = search.groups
    assert groups is not None
    waiting = np.flatnonzero(np.isinf(groups.errors))
    runs = np.r_[waiting, np.setdiff1d(chosen, waiting, assume_unique=True)][
        : int(max(1, min(lab.widest_batch, lab.room)))
    ]
    own = np.isin(runs, waiting)
    starts, stops = groups.spans[runs].T
    middles = (starts + stops) // 2
    ends = np.where(own, stops, middles)
    sums, errors = yield from _sums(lab, search, np.column_stack([starts, ends]))
    parents = row_norms(groups.rows[runs]) * ~own
    wrong = row_norms(sums) > IMPOSSIBLE * np.maximum(parents, np.sqrt(search.site.x.size) * search.texture.slope)
    lab.discarded += int(wrong.sum())
    errors[wrong | ~worked(sums)] = np.inf
    sums[np.isinf(errors)] = 0

    # A group whose own run failed is halved, so that one bad member does not hold up the others.
    halved = ~own | np.isinf(errors)
    rest = np.where(own[:, None], 0, groups.rows[runs] - sums)
    rest_errors = np.hypot(groups.errors[runs], errors)
    rest_errors[rest_errors > BLURRED * np.maximum(row_norms(rest), 10 * errors)] = np.inf
    kept = ~np.isin(np.arange(len(groups.spans)), runs)
    halves = [np.column_stack([starts, np.where(halved, middles, stops)]), np.column_stack([middles, stops])[halved]]
    spans = np.vstack([groups.spans[kept], *halves])
    rows = np.vstack([groups.rows[kept], sums, rest[halved]])
    errors = np.r_[groups.errors[kept], errors, rest_errors[halved]]
    return (yield from _release_singles(lab, search, replace(groups, spans=spans, rows=rows, errors=errors)))


def _sums(lab: Lab, search: Search, spans: Indices) -> Asking[tuple[Array, Array]]:
    groups, texture = search.groups, search.texture
    assert groups is not None
    lengths = groups.length / np.sqrt(spans[:, 1] - spans[:, 0])
    xs = np.tile(groups.anchor.x, (len(spans), 1))
    for x, (first, last), length in zip(xs, spans, lengths, strict=True):
        x[groups.members[first:last]] += length * groups.signs[first:last]
    changes = (yield from lab.run(xs)) - groups.anchor.residual
    if len(spans) > 2 * WIDTH:
        require_some(changes, "by groups")
    error = np.hypot(np.sqrt(2) * texture.roughness, texture.slope * groups.length**2 / (2 * texture.length))
    return changes / lengths[:, None], error / lengths


def _release_singles(lab: Lab, search: Search, groups: Groups) -> Asking[Search]:
    single = groups.sizes == 1
    positions = groups.spans[single, 0]
    indices, signs = groups.members[positions], groups.signs[positions]
    rows, errors = groups.rows[single] / signs[:, None], groups.errors[single] / np.abs(signs)
    # A slope that may be all error gets a probe of its own, at the anchor, so that it compares with the others.
    sound = BLURRED * row_norms(rows) > errors
    slopes = search.slopes.with_rows(indices[sound], rows[sound], errors=errors[sound], flat=False)
    if not sound.all():
        slopes = yield from probing.one_sided(lab, groups.anchor, search.texture, slopes, indices[~sound])
    fresh = search.effort == EXACT and np.array_equal(groups.anchor.x, search.site.x)
    slopes = slopes.with_entries(indices, quality=ONE_SIDED if fresh else STALE)
    left = replace(groups, spans=groups.spans[~single], rows=groups.rows[~single], errors=groups.errors[~single])
    return replace(search, slopes=slopes, groups=left if len(left.spans) else None, staleness=np.nan)


def _span(rows: Array) -> Array:
    return orth(rows.T) if len(rows) else np.zeros((rows.shape[1], 0))
