"""Each checkable claim of the paper's §4, with its test and a verdict computed from the results."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.stats import spearmanr

from sparsekalman.models.transport import Transport
from sparsekalman.paper.experiments.scores import Sweep
from sparsekalman.paper.labels import LABELS, shown_rounds
from sparsekalman.paper.names import AUTHORS, HALF, LEE, SPARSE, VANILLA
from sparsekalman.paper.store import Settings, Store
from sparsekalman.paper.tables.layout import Table, show

VERDICTS = ("holds", "holds in part", "does not hold")
# The paper's words "competitive", "comparable" and "very close", as numbers.
COMPETITIVE, COMPARABLE_COVERAGE, COMPARABLE_WIDTH, CLOSE = 1.5, 0.1, 2.0, 0.15


class Check(NamedTuple):
    subject: str
    value: str
    passed: bool


@dataclass(frozen=True)
class Claim:
    """`beside` is shown with the verdict, and has no part in it."""

    statement: str
    test: str
    checks: list[Check]
    beside: str = ""

    @property
    def verdict(self) -> str:
        passed = [check.passed for check in self.checks]
        return VERDICTS[0 if all(passed) else 1 if any(passed) else 2]

    @property
    def brief(self) -> str:
        return f"{self.verdict} ({', '.join(check.value for check in self.checks)})"


def judge(store: Store, seed: int, interval_round: int, sweep: Settings, sizes: dict[str, int]) -> Table:
    sections = {
        "4.1": [*_linear(store, interval_round, sizes["linear_tall"]), *_long_runs(store, Sweep(store, **sweep))],
        "4.2": [*_rounds(store, "transport"), *_transport(store, seed)],
        "4.3": [*_rounds(store, "darcy"), *_darcy(store), _rival(store)],
    }
    rows = [
        {
            "section": section,
            "claim": claim.statement,
            "test": claim.test,
            "measured": "; ".join(
                f"{subject} {value}" + ("" if ok else " (fails)") for subject, value, ok in claim.checks
            ),
            "verdict": claim.verdict,
            "beside it": claim.beside,
        }
        for section, claims in sections.items()
        for claim in claims
    ]
    caption = (
        "The claims of the paper's §4 under the stated protocol. Values are medians over seeds at the last round, "
        "unless the test says otherwise. A claim holds in part if some of its checks pass. "
        "The last column has no part in the verdict; its values come in the order of the checks."
    )
    return Table(caption, rows, rows)


def _ratio(
    store: Store,
    experiment: str,
    score: str,
    pair: tuple[str, str],
    below: float,
    note: str = "",
    protocol: str = "stated",
) -> Check:
    top, bottom = (store.scores(experiment, method, protocol).median(score) for method in pair)
    return Check(f"{LABELS[pair[0]]} / {LABELS[pair[1]]}{note} =", show(top / bottom), top / bottom < below)


def _half_over_one(store: Store, experiment: str, score: str, below: float, note: str = "") -> list[Check]:
    return [_ratio(store, experiment, score, (f"l05_{update}", f"l1_{update}"), below, note) for update in VANILLA]


def _close(store: Store, experiment: str, method: str, index: int | None) -> Check:
    error = store.scores(experiment, method).median("relative_error", index)
    return Check(LABELS[method], f"{error:.1%}", error < CLOSE)


def _linear(store: Store, interval_round: int, tall: int) -> Iterator[Claim]:
    """Judged on the data that the text describes. The other data sets are only shown beside it."""
    cases = {
        "The authors' data": ("linear", AUTHORS),
        "The same, published protocol": ("linear", "replay"),
        f"Medians at k = {tall}": ("linear_tall", "stated"),
        f"Their data at k = {tall}, published protocol": ("linear_tall", "replay"),
    }
    others = {label: _recovery(store, *case, interval_round) for label, case in cases.items()}
    *_, converged = _recovery(store, "linear", "stated", interval_round, "vias_converged")
    for index, claim in enumerate(judged := _recovery(store, "linear", "stated", interval_round)):
        beside = [f"{label}: {claims[index].brief}." for label, claims in others.items()]
        beside += [f"Against VIAS at convergence: {converged.brief}."] * (claim is judged[-1])
        yield replace(claim, beside=" ".join(beside))


def _recovery(store: Store, experiment: str, protocol: str, interval_round: int, vias: str = "vias") -> list[Claim]:
    scores = {method: store.scores(experiment, method, protocol) for method in (*HALF, vias)}

    def ratios(pairs: Iterable[tuple[str, str]], below: float) -> list[Check]:
        return [_ratio(store, experiment, "error", pair, below, protocol=protocol) for pair in pairs]

    intervals = []
    for method in HALF:
        index = None if protocol == "replay" else interval_round
        ours, theirs = scores[method].at("coverage", index).mean(), scores[vias].at("coverage").mean()
        width = scores[method].median("support_width", index) / scores[vias].median("support_width")
        intervals += [
            Check(f"{LABELS[method]} covers", f"{ours:.0%} against {theirs:.0%}", ours >= theirs - COMPARABLE_COVERAGE),
            Check("its width over theirs =", f"{width:.2f}", 1 / COMPARABLE_WIDTH < width < COMPARABLE_WIDTH),
        ]
    return [
        Claim(
            "ℓ0.5 clearly beats the vanilla methods",
            "ratio of errors < 0.5",
            ratios(zip(HALF, VANILLA, strict=True), 0.5),
        ),
        Claim(
            "ℓ0.5 competes with LASSO and IAS",
            f"ratio of errors < {COMPETITIVE}",
            ratios(product(HALF, ("lasso", "ias")), COMPETITIVE),
        ),
        Claim(
            "The intervals compare with those of VIAS",
            f"on the true support at round {interval_round}: pooled coverage at most {100 * COMPARABLE_COVERAGE:.0f} "
            f"points lower, and width within a factor of {COMPARABLE_WIDTH:g}",
            intervals,
        ),
    ]


def _long_runs(store: Store, sweep: Sweep) -> Iterator[Claim]:
    long = sweep.errors("l1_iekf_sl")[-1] / sweep.errors("l1_iekf")[-1]
    yield Claim(
        "With more data, ℓ1-IEKF-SL is more accurate than ℓ1-IEKF",
        "ratio of errors < 1, over seeds and in the long run of Figure 3",
        [
            _ratio(store, "linear_tall", "error", ("l1_iekf_sl", "l1_iekf"), 1),
            Check("long run", show(long), long < 1),
        ],
    )
    ranks = {update: spearmanr(sweep.rs, sweep.off_support(update)).statistic for update in VANILLA}
    yield Claim(
        "Small r regularises more",
        "rank correlation of r with the off-support norm > 0.8, on the first seed",
        [Check(LABELS[update], f"{rank:.2f}", rank > 0.8) for update, rank in ranks.items()],
    )


def _rounds(store: Store, experiment: str) -> Iterator[Claim]:
    for score, statement in (("error", "Errors fall"), ("width", "Bands narrow")):
        checks = []
        for method in SPARSE:
            scores = store.scores(experiment, method)
            values = [scores.median(score, index) for index in shown_rounds(int(scores.median("round")))]
            checks.append(Check(LABELS[method], " → ".join(map(show, values)), all(a > b for a, b in pairwise(values))))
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
        [Check("least eigenvalue", f"{least:.2f}", least > -1e-6)],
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
        [Check(LABELS[method], f"{ok.sum()} of {ok.size}", bool(ok.all())) for method, ok in improved.items()],
    )


def _rival(store: Store) -> Claim:
    checks, errors = [], []
    for experiment, title in (("linear", "Linear"), ("darcy", "Darcy")):
        scores = [store.scores(experiment, method) for method in LEE]
        clean = scores[-1].at("failures") == 0
        checks.append(Check(f"{title}: no failed run on", f"{clean.sum()} of {clean.size} seeds", not clean.all()))
        theirs = ", ".join(show(each.median("identifiable_error")) for each in scores)
        ours = show(store.scores(experiment, "l05_iekf_sl").median("identifiable_error"))
        powers = ", ".join(f"{p:g}" for p in LEE.values())
        errors.append(f"{title} error at p = {powers}: {theirs} (ℓ0.5-IEKF-SL: {ours}).")
    return Claim(
        "Lee's ℓp-EKI cannot run below p = 0.7",
        "at p = 0.5, with no guards, some seed overflows or loses a model run",
        checks,
        " ".join(errors) + " Darcy's twins are summed.",
    )
