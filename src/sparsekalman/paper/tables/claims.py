"""Each checkable claim of the paper's §4, with its test and a verdict computed from the results."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.stats import spearmanr

from sparsekalman.models.transport import Transport
from sparsekalman.paper.experiments.scores import Sweep
from sparsekalman.paper.labels import LABELS, shown_rounds
from sparsekalman.paper.names import HALF, SPARSE, VANILLA
from sparsekalman.paper.store import Settings, Store
from sparsekalman.paper.tables.layout import Table, show

# What was measured, and whether it passed.
Check = tuple[str, bool]
VERDICTS = ("holds", "holds in part", "does not hold")
# The paper's words "competitive", "comparable" and "very close", as numbers.
COMPETITIVE, COMPARABLE_COVERAGE, COMPARABLE_WIDTH, CLOSE = 1.5, 0.1, 2.0, 0.15


@dataclass(frozen=True)
class Claim:
    statement: str
    test: str
    checks: list[Check]

    @property
    def verdict(self) -> str:
        passed = [ok for _, ok in self.checks]
        return VERDICTS[0 if all(passed) else 1 if any(passed) else 2]


def judge(store: Store, seed: int, interval_round: int, sweep: Settings) -> Table:
    sections = {
        "4.1": [*_linear(store, interval_round), *_long_runs(store, Sweep(store, **sweep))],
        "4.2": [*_rounds(store, "transport"), *_transport(store, seed)],
        "4.3": [*_rounds(store, "darcy"), *_darcy(store)],
    }
    rows = [
        {
            "section": section,
            "claim": claim.statement,
            "test": claim.test,
            "measured": "; ".join(text if ok else f"{text} (fails)" for text, ok in claim.checks),
            "verdict": claim.verdict,
        }
        for section, claims in sections.items()
        for claim in claims
    ]
    caption = (
        "The claims of the paper's §4 under the stated protocol. Values are medians over seeds at the last round, "
        "unless the test says otherwise. A claim holds in part if some of its checks pass."
    )
    return Table(caption, rows, rows)


def _ratio(store: Store, experiment: str, score: str, pair: tuple[str, str], below: float, note: str = "") -> Check:
    top, bottom = (store.scores(experiment, method).median(score) for method in pair)
    return f"{LABELS[pair[0]]} / {LABELS[pair[1]]}{note} = {show(top / bottom)}", top / bottom < below


def _half_over_one(store: Store, experiment: str, score: str, below: float, note: str = "") -> list[Check]:
    return [_ratio(store, experiment, score, (f"l05_{update}", f"l1_{update}"), below, note) for update in VANILLA]


def _close(store: Store, experiment: str, method: str, index: int | None) -> Check:
    error = store.scores(experiment, method).median("relative_error", index)
    return f"{LABELS[method]} {error:.1%}", error < CLOSE


def _linear(store: Store, interval_round: int) -> Iterator[Claim]:
    yield Claim(
        "ℓ0.5 clearly beats the vanilla methods",
        "ratio of errors < 0.5",
        [_ratio(store, "linear", "error", pair, 0.5) for pair in zip(HALF, VANILLA, strict=True)],
    )
    yield Claim(
        "ℓ0.5 competes with LASSO and IAS",
        f"ratio of errors < {COMPETITIVE}",
        [_ratio(store, "linear", "error", (ours, rival), COMPETITIVE) for ours in HALF for rival in ("lasso", "ias")],
    )
    vias = store.scores("linear", "vias")
    checks = []
    for method in HALF:
        scores = store.scores("linear", method)
        ours, theirs = scores.at("coverage", interval_round).mean(), vias.at("coverage").mean()
        width = scores.median("support_width", interval_round) / vias.median("support_width")
        checks.append(
            (f"{LABELS[method]} covers {ours:.0%} against {theirs:.0%}", ours >= theirs - COMPARABLE_COVERAGE)
        )
        checks.append((f"its width is {width:.2f} times theirs", 1 / COMPARABLE_WIDTH < width < COMPARABLE_WIDTH))
    yield Claim(
        "The intervals compare with those of VIAS",
        f"on the true support at round {interval_round}: pooled coverage at most {100 * COMPARABLE_COVERAGE:.0f} "
        f"points lower, and width within a factor of {COMPARABLE_WIDTH:g}",
        checks,
    )


def _long_runs(store: Store, sweep: Sweep) -> Iterator[Claim]:
    long = sweep.errors("l1_iekf_sl")[-1] / sweep.errors("l1_iekf")[-1]
    yield Claim(
        "With more data, ℓ1-IEKF-SL is more accurate than ℓ1-IEKF",
        "ratio of errors < 1, over seeds and in the long run of Figure 3",
        [
            _ratio(store, "linear_tall", "error", ("l1_iekf_sl", "l1_iekf"), 1),
            (f"long run {show(long)}", long < 1),
        ],
    )
    ranks = {update: spearmanr(sweep.rs, sweep.off_support(update)).statistic for update in VANILLA}
    yield Claim(
        "Small r regularises more",
        "rank correlation of r with the off-support norm > 0.8, on the first seed",
        [(f"{LABELS[update]} {rank:.2f}", rank > 0.8) for update, rank in ranks.items()],
    )


def _rounds(store: Store, experiment: str) -> Iterator[Claim]:
    for score, statement in (("error", "Errors fall"), ("width", "Bands narrow")):
        checks = []
        for method in SPARSE:
            scores = store.scores(experiment, method)
            values = [scores.median(score, index) for index in shown_rounds(int(scores.median("round")))]
            checks.append(
                (f"{LABELS[method]} {' → '.join(map(show, values))}", all(a > b for a, b in pairwise(values)))
            )
        yield Claim(
            f"{statement} with outer iterations",
            f"the {score} falls from each printed round to the next",
            checks,
        )
    yield _more_accurate(store, experiment, "ℓ0.5 is more accurate than ℓ1", 1)


def _more_accurate(store: Store, experiment: str, statement: str, below: float) -> Claim:
    test, checks = f"ratio of errors < {below}", _half_over_one(store, experiment, "error", below)
    if experiment == "darcy":
        # The raw error is mostly a matter of which twin a run took, which even rounding can change.
        test += ", raw and with twins summed"
        checks += _half_over_one(store, experiment, "identifiable_error", below, ", twins summed")
    return Claim(statement, test, checks)


def _transport(store: Store, seed: int) -> Iterator[Claim]:
    yield Claim(
        "ℓ0.5 gives narrower bands than ℓ1",
        "ratio of widths < 1",
        _half_over_one(store, "transport", "width", 1),
    )
    yield Claim(
        "ℓ0.5-IEKF-SL recovers the truth almost perfectly",
        f"error < {CLOSE:.0%} of the truth's norm",
        [_close(store, "transport", "l05_iekf_sl", None)],
    )
    least = least_curvature(store.data("transport", seed))
    yield Claim(
        "The objective is convex for r ≥ 1",
        "the Hessian of the misfit at u = 0 has no negative eigenvalue, on the first seed",
        [(f"least eigenvalue {least:.2f}", least > -1e-6)],
    )


def least_curvature(dataset: Settings) -> float:
    model, dim = Transport(dataset["modes"], dataset["points"]), dataset["truth"].size
    at_zero = model(np.zeros(dim))
    # Each output is a constant times exp(e·u), so its gradient is G e and its Hessian G e eᵀ.
    exponents = np.log(model(np.eye(dim)) / at_zero)
    weights = at_zero * (2 * at_zero - dataset["data"]) / dataset["noise_variance"]
    return float(np.linalg.eigvalsh((exponents * weights) @ exponents.T)[0])


def _darcy(store: Store) -> Iterator[Claim]:
    yield _more_accurate(store, "darcy", "ℓ0.5 is ten times more accurate than ℓ1", 0.1)
    yield Claim(
        "ℓ0.5's intervals are ten times narrower than ℓ1's",
        "ratio of widths < 0.1",
        _half_over_one(store, "darcy", "width", 0.1),
    )
    yield Claim(
        "ℓ0.5 acts more strongly off the support",
        "ratio of norms off the support and its twins < 1",
        _half_over_one(store, "darcy", "off_support", 1),
    )
    halfway = int(store.scores("darcy", HALF[0]).median("round")) // 2
    yield Claim(
        "ℓ0.5 is very close to the truth within three rounds",
        f"at round {halfway}, error with twins summed < {CLOSE:.0%} of the truth's norm",
        [_close(store, "darcy", method, halfway) for method in HALF],
    )
    improved = {m: (s := store.scores("darcy", m)).at("error") < s.at("error", 0) for m in HALF}
    yield Claim(
        "p below 0.7 works",
        "at p = 0.5 every seed finishes, with a smaller error than at round 0",
        [(f"{LABELS[method]} {ok.sum()} of {ok.size}", bool(ok.all())) for method, ok in improved.items()],
    )
