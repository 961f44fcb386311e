"""Screening: find the slopes that matter by probing parameters in groups, and halving the groups that stand out.

One run that moves a group, with random signs, gives the signed sum of its slopes. One more splits it, since the
other half follows by subtraction.
"""

from dataclasses import replace

import numpy as np

from sparsekalman.arrays import Array, Indices, row_norms
from sparsekalman.methods.adaptive.frame import selects
from sparsekalman.methods.adaptive.lab import Asking, Lab, Settings, require_some, worked
from sparsekalman.methods.adaptive.slopes import probing
from sparsekalman.methods.adaptive.slopes.state import EXACT, ONE_SIDED, STALE, Groups, Survey

# With "auto", screening starts above this many parameters, or if the budget leaves under this many runs after a sweep.
MANY, AFTER_A_SWEEP = 500, 60
# A group shows one slope among the others only if there are this many observations for each of its members.
OBSERVATIONS_EACH = 12
# Groups that small save too little.
SMALLEST_USEFUL = 4
# The groups that are split in one batch, and the fewest to start with.
WIDTH = 8
# A half that subtraction leaves with this share of error gets a run of its own.
BLURRED = 0.2
# A half whose sum is this many times what it can be came from a bad run.
IMPOSSIBLE = 10


def pays(lab: Lab, survey: Survey, count: int) -> bool:
    wanted = is_wanted(lab.settings, count, survey.site.residual.size, lab.room)
    return wanted and selects(lab.task) and survey.effort == EXACT


def is_wanted(settings: Settings, count: int, observations: int, room: float) -> bool:
    wanted = (count > MANY or room < count + AFTER_A_SWEEP) if settings.screen == "auto" else settings.screen
    helps = observations >= SMALLEST_USEFUL * OBSERVATIONS_EACH or room < count
    return bool(wanted and helps and count > 2 * WIDTH)


def first_count(count: int, observations: int) -> int:
    return int(np.clip(count * OBSERVATIONS_EACH // observations, WIDTH, count // 2))


def start(lab: Lab, survey: Survey, members: Indices) -> Groups:
    texture, size = survey.texture, survey.site.residual.size
    count = int(min(first_count(members.size, size), max(lab.room // 4, 2)))
    # Neighbours tend to have like slopes, which would cancel in a group, so they are dealt out like cards.
    hands = lab.rng.permuted(np.tile(np.arange(count), (-(-members.size // count), 1)), axis=1).ravel()[: members.size]
    members = members[np.lexsort((lab.rng.random(members.size), hands))]
    edges = np.r_[0, np.cumsum(np.bincount(hands))]
    # Subtraction hands a large group's curvature down to single slopes, so these runs are as short as noise allows.
    balance = np.sqrt(2 * texture.roughness * texture.length / texture.slope) if texture.slope else 1.0
    length = float(min(max(4 * balance, 1e-3 * texture.probe), 1.0))
    signs = np.zeros(survey.site.x.size)
    signs[members] = lab.signs(members.size) * length
    signs = lab.inward(survey.site.x, signs)[members] / length
    spans = np.column_stack([edges[:-1], edges[1:]])
    return Groups(survey.site, members, signs, spans, np.zeros((count, size)), np.full(count, np.inf), length)


def split(lab: Lab, survey: Survey, chosen: Indices) -> Asking[Survey]:
    """Halve the chosen groups, and run those that wait for a run of their own. Single members become slopes."""
    groups = survey.groups
    assert groups is not None
    waiting = np.flatnonzero(np.isinf(groups.errors))
    runs = np.r_[waiting, np.setdiff1d(chosen, waiting, assume_unique=True)][
        : int(max(1, min(lab.widest_batch, lab.room)))
    ]
    own = np.isin(runs, waiting)
    starts, stops = groups.spans[runs].T
    middles = (starts + stops) // 2
    ends = np.where(own, stops, middles)
    sums, errors = yield from _sums(lab, survey, np.column_stack([starts, ends]))
    parents = row_norms(groups.rows[runs]) * ~own
    wrong = row_norms(sums) > IMPOSSIBLE * np.maximum(parents, np.sqrt(survey.site.x.size) * survey.texture.slope)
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
    return (yield from _release_singles(lab, survey, replace(groups, spans=spans, rows=rows, errors=errors)))


def _sums(lab: Lab, survey: Survey, spans: Indices) -> Asking[tuple[Array, Array]]:
    groups, texture = survey.groups, survey.texture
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


def _release_singles(lab: Lab, survey: Survey, groups: Groups) -> Asking[Survey]:
    single = groups.sizes == 1
    positions = groups.spans[single, 0]
    indices, signs = groups.members[positions], groups.signs[positions]
    rows, errors = groups.rows[single] / signs[:, None], groups.errors[single] / np.abs(signs)
    # A slope that may be all error gets a probe of its own, at the anchor, so that it compares with the others.
    sound = BLURRED * row_norms(rows) > errors
    slopes = survey.slopes.with_rows(indices[sound], rows[sound], errors=errors[sound], flat=False)
    if not sound.all():
        slopes = yield from probing.one_sided(lab, groups.anchor, survey.texture, slopes, indices[~sound])
    fresh = survey.effort == EXACT and np.array_equal(groups.anchor.x, survey.site.x)
    slopes = slopes.with_entries(indices, quality=ONE_SIDED if fresh else STALE)
    left = replace(groups, spans=groups.spans[~single], rows=groups.rows[~single], errors=groups.errors[~single])
    return replace(survey, slopes=slopes, groups=left if len(left.spans) else None, staleness=np.nan)
