"""Group testing: measure parameters in groups, and halve the groups that stand out (Bettonvil and Kleijnen, 1997).

One run that moves a group, with random signs, gives the signed sum of its columns. One more splits it, since the
other half follows by subtraction.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparsekalman.arrays import Array, Indices, mask, row_norms
from sparsekalman.methods.adaptive import tuning
from sparsekalman.methods.adaptive.evaluator import Asking, Evaluator, require_some, worked
from sparsekalman.methods.adaptive.frame import TINY, Frame
from sparsekalman.methods.adaptive.jacobian.differences import Iterate, NoiseLevel


@dataclass(frozen=True)
class Groups:
    """Parameters whose columns are known only as signed sums, all measured at `x`, where the residual is `residual`.

    Attributes:
        members: The parameters, and `signs` how each is moved. A group is the stretch `members[start:stop]`.
        spans: (groups, 2) each start and stop.
        rows: (groups, k) the sums, and `errors` the norms of their errors. That is infinite until a group has run.
        length: The length of a run's whole move.
    """

    x: Array
    residual: Array
    members: Indices
    signs: Array
    spans: Indices
    rows: Array
    errors: Array
    length: float

    @property
    def sizes(self) -> Indices:
        return self.spans[:, 1] - self.spans[:, 0]


def first_count(frame: Frame, members: int, room: float) -> int:
    """The groups to start with, given the `room` left of the budget; or 0 if there is to be no screening."""
    auto = members > tuning.SCREEN_ABOVE or room < members + tuning.RUNS_AFTER_A_JACOBIAN
    helps = frame.observations >= tuning.SMALLEST_GROUP * tuning.OBSERVATIONS_A_MEMBER or room < members
    wanted = frame.selects and helps and (auto if frame.screen == "auto" else frame.screen)
    count = np.clip(members * tuning.OBSERVATIONS_A_MEMBER // frame.observations, tuning.BATCH, members // 2)
    return int(min(count, max(room / 4, 2))) if wanted and members > 2 * tuning.BATCH else 0


def deal(at: Iterate, members: Indices, count: int) -> Groups:
    evaluator, noise, x, residual = at
    # Neighbours tend to have like columns, which would cancel in a group, so they are dealt out like cards.
    hands = np.ravel([evaluator.rng.permutation(count) for _ in range(members.size // count + 1)])[: members.size]
    # Those that still meet in a group part early, as the golden ratio orders them.
    members = members[np.lexsort((np.arange(members.size) // count * 0.618 % 1, hands))]
    edges = np.cumsum(np.bincount(hands))
    # Subtraction hands a large group's curvature down to single columns, so these runs are as short as noise allows.
    length = float(np.clip(6 * np.sqrt(noise.size * noise.length / (noise.slope + TINY)), 1e-5, 1))
    signs = evaluator.frame.inward(x, evaluator.signs(members.size) * length, members) / length
    spans, rows = np.column_stack([np.r_[0, edges[:-1]], edges]), np.zeros((count, residual.size))
    return Groups(x, residual, members, signs, spans, rows, np.full(count, np.inf), length)


def split(evaluator: Evaluator, noise: NoiseLevel, groups: Groups, chosen: Indices) -> Asking[Groups]:
    """Halve the chosen groups, and run those that wait for a run of their own."""
    waiting = np.flatnonzero(np.isinf(groups.errors))
    runs = np.r_[waiting, chosen[~np.isin(chosen, waiting)]][: int(np.clip(evaluator.room, 1, evaluator.widest_batch))]
    own, (starts, stops) = np.isin(runs, waiting), groups.spans[runs].T
    middles, xs = (starts + stops) // 2, np.tile(groups.x, (runs.size, 1))
    lengths = groups.length / np.sqrt((ends := np.where(own, stops, middles)) - starts)
    for x, start, end, length in zip(xs, starts, ends, lengths, strict=True):
        x[groups.members[start:end]] += length * groups.signs[start:end]
    sums = ((yield from evaluator.run(xs)) - groups.residual) / lengths[:, None]
    if runs.size > 2 * tuning.BATCH:
        require_some(sums, "by groups")
    errors = np.hypot(np.sqrt(2) * noise.size, noise.slope * groups.length**2 / (2 * noise.length)) / lengths
    # No sum is larger than all columns together.
    most = np.maximum(row_norms(groups.rows[runs]), np.sqrt(groups.x.size) * noise.slope) + errors
    evaluator.discarded += int(np.sum(wrong := row_norms(sums) > tuning.SURPRISE * most))
    errors[wrong | ~worked(sums)] = np.inf
    sums[np.isinf(errors)] = 0

    # A group whose own run failed is halved, so that one bad member does not hold up the others.
    halved, kept = ~own | np.isinf(errors), ~mask(runs, len(groups.spans))
    rest, rest_errors = np.where(own[:, None], 0, groups.rows[runs] - sums), np.hypot(groups.errors[runs], errors)
    halves = [np.column_stack([starts, np.where(halved, middles, stops)]), np.column_stack([middles, stops])[halved]]
    spans, rows = np.vstack([groups.spans[kept], *halves]), np.vstack([groups.rows[kept], sums, rest[halved]])
    return replace(groups, spans=spans, rows=rows, errors=np.r_[groups.errors[kept], errors, rest_errors[halved]])
