"""A result in words: the table of `Result.summary`, and the notes that the files and the report share."""

from collections import defaultdict
from functools import partial

import numpy as np

from sparsekalman.arrays import Indices
from sparsekalman.errors import MOST_LISTED, listed
from sparsekalman.methods.records import Alternative
from sparsekalman.problem.problem import arrangement, output_name, parameter_name, reduction
from sparsekalman.results.outcome import Outcome

# An inactive parameter is pointed out from this inclusion probability on, and an active one below one less this.
DOUBTFUL = 0.1
MOST_ALTERNATIVES, MOST_FINDINGS, MOST_FORECASTS = 5, 10, 10
UNPROBED = "not probed alone"


def discovered(result: Outcome) -> Indices:
    """The active parameters that could have stayed at their prior mean."""
    return np.setdiff1d(result.active, result._dense)


def counts(result: Outcome) -> str:
    dense, dim = result._dense.size, result.problem.dim
    if dense == reduction(result.problem)[0].free.size:
        return f"{dense} parameter{'s' * (dense > 1)} estimated"
    return f"{discovered(result).size} of {dim - dense} parameters active" + f", and {dense} more estimated" * bool(
        dense
    )


def starts(result: Outcome) -> list[str]:
    reached, made = result._starts
    return [f"{reached} of {made} starts reached the best minimum."] * (made > 1)


def notes(result: Outcome) -> dict[int, str]:
    """What there is to say of each parameter, the most important first. Most have nothing."""
    found: dict[int, list[str]] = defaultdict(list)
    for index in discovered(result).tolist():
        found[index].append("active")
    for index in np.setdiff1d(result._dense, result.ignored).tolist():
        found[index].append("estimated")
    for index in result.at_bound.tolist():
        found[index].append("on its bound")
    if result.inclusion is not None:
        doubtful = (result.inclusion >= DOUBTFUL) & (result.inclusion <= 1 - DOUBTFUL)
        for index in np.setdiff1d(np.flatnonzero(doubtful), np.r_[result.unprobed, result.ignored]).tolist():
            found[index].append(f"{result.inclusion[index]:.0%} likely to be active")
    several = [one.members for one in result.findings or () if one.members.size > 1]
    for group in result.groups if result.findings is None else several:
        for index in group:
            found[index].append(f"not told apart from {names(result, np.setdiff1d(group, index))}")
    for index in result.ignored.tolist():
        found[index].append("ignored by the model")
    for index in np.setdiff1d(np.arange(result.problem.dim), reduction(result.problem)[0].free).tolist():
        found[index].append("fixed")
    for index in result.unprobed.tolist():
        found[index].append(UNPROBED)
    return {index: "; ".join(words) for index, words in found.items()}


def names(result: Outcome, indices: Indices) -> str:
    return listed(indices, partial(parameter_name, result.problem)) or "none"


def findings(result: Outcome) -> list[str]:
    """A sentence for each of the first few."""
    lines = []
    for one in (result.findings or ())[:MOST_FINDINGS]:
        members, several = names(result, one.members), one.members.size > 1
        if 1 < one.members.size <= MOST_LISTED:
            members = f"{names(result, one.members[:-1])} and {names(result, one.members[-1:])}"
        lines.append(
            f"{'one of ' * several}{members} has changed by {as_a_range(*one.total)}{' in all' * several} "
            f"({chance(one.probability)} probable)"
        )
    more = len(result.findings or ()) - len(lines)
    return lines + [f"and {more} more"] * bool(more)


def learned(result: Outcome) -> list[str]:
    """What was learned of the inactive parameters."""
    if result.errors is None or result.problem.inactive_sd is not None or not result.errors.inactive_sd.any():
        return []
    sizes = result.errors.inactive_sd[result.errors.inactive_sd > 0]
    size = " to ".join(dict.fromkeys(f"{value:.2g}" for value in (sizes.min(), sizes.max())))
    return [
        f"The inactive parameters are a little off too: inactive_sd is about {size}, and the intervals allow for it."
    ]


def forecasts(result: Outcome) -> list[tuple[str, str, str]]:
    """The name, value and interval of each series' last missing observation, for the first few series."""
    if result.predictions is None or len(result.predictions) == 0:
        return []
    layout, missing = arrangement(result.problem), np.flatnonzero(np.isnan(result.problem.data))
    lower, upper = (end.ravel() for end in result.prediction_interval())
    missing = missing[~np.isnan(lower[missing])]
    if missing.size > MOST_FORECASTS:
        in_time = missing[np.argsort(layout.times[missing], kind="stable")]
        last = sorted(dict(zip(layout.series[in_time].tolist(), in_time.tolist(), strict=True)).values())
        missing = (
            np.array(last) if len(last) > 1 else in_time[np.linspace(0, missing.size - 1, MOST_FORECASTS).astype(int)]
        )
    values = result.prediction.ravel()
    return [
        (
            output_name(result.problem, index),
            f"{values[index]:.5g}",
            as_a_range(lower[index], upper[index]),
        )
        for index in missing[:MOST_FORECASTS].tolist()
    ]


def to_measure(result: Outcome) -> list[str]:
    if result.predictions is None or len(result.predictions) < 2:
        return []
    return [output_name(result.problem, index) for index in result.next_measurements().tolist()]


def chance(probability: float) -> str:
    return "over 99%" if probability > 0.995 else f"{probability:.0%}"


def as_a_range(low: float, high: float) -> str:
    """With the digits that tell its ends apart."""
    digits = int(np.clip(np.log10(max(abs(low), abs(high), 1e-300) / max(high - low, 1e-300)) + 2.5, 2, 12))
    return " to ".join(f"{float(f'{end:.{digits}g}'):.12g}" for end in (low, high))


def text(result: Outcome, level: float, rows: int | None) -> str:
    problem, (lower, upper), said = result.problem, result.interval(level), notes(result)
    everything = rows is None or problem.dim <= rows
    shown = range(problem.dim) if everything else sorted([index for index in said if said[index] != UNPROBED][:rows])
    table = [("parameter", "estimate", f"{50 - 50 * level:.4g}%", f"{50 + 50 * level:.4g}%", "")]
    for index in shown:
        estimate, low, high = (f"{values[index]:.5g}" for values in (result.mean, lower, upper))
        table.append((parameter_name(problem, index), estimate, low, high, said.get(index, "")))
    width = max(len(row[0]) for row in table)
    lines = [*(f"Finding: {one}." for one in findings(result)), *learned(result)]
    lines += [f"{name:<{width}} {a:>12} {b:>12} {c:>12}  {note}".rstrip() for name, a, b, c, note in table]
    if not everything:
        lines.append(f"({problem.dim - len(shown)} more; rows=None lists them all)")
    lines += starts(result)
    if result.unprobed.size:
        lines.append(f"{result.unprobed.size:,} parameters were not probed alone, and keep their prior interval.")
    if result.outliers.size:
        lines.append(f"Outliers: {listed(result.outliers, partial(output_name, problem))}.")
    likely = [one for one in result.alternatives or () if one.probability >= DOUBTFUL / 2][:MOST_ALTERNATIVES]
    if result.alternatives and result.alternatives[0].probability <= 1 - DOUBTFUL:
        lines.append("Explanations that fit:")
        for one in likely or result.alternatives[:MOST_ALTERNATIVES]:
            lines.append(f"{one.probability:>6.0%}  {difference(result, one)}")
    if ahead := forecasts(result):
        lines += [
            "Forecasts, with 95% intervals:",
            *(f"  {name}: {value} ({interval})" for name, value, interval in ahead),
        ]
    if best := to_measure(result):
        lines.append(f"Best to measure next: {'; '.join(best)}.")
    return "\n".join(lines)


def difference(result: Outcome, other: Alternative) -> str:
    """How an explanation differs from the estimate, which stays short however many parameters are active."""
    active = other.active
    added, dropped = np.setdiff1d(active, result.active), np.setdiff1d(result.active, active)
    parts = [f"with {names(result, added)}"] * bool(added.size) + [f"without {names(result, dropped)}"] * bool(
        dropped.size
    )
    if parts or np.array_equal(other.mean, result.mean):
        return ", ".join(parts) or "the estimate"
    coordinates, plain = reduction(result.problem)
    gaps = np.abs(coordinates.to_solver(other.mean) - coordinates.to_solver(result.mean)) / plain.prior.deviations
    moved = coordinates.free[np.argsort(-gaps, kind="stable")[: np.sum(gaps >= gaps.max() / 10)]]
    return "another minimum, at " + listed(
        moved, lambda index: f"{parameter_name(result.problem, index)} = {other.mean[index]:.4g}"
    )
