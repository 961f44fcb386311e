"""The passages of the README that quote results."""

import re
from pathlib import Path

from sparsekalman.paper.store import Row, Store, Text
from sparsekalman.paper.tables.layout import markdown

README = "README.md"
START, END = "<!-- The workflow writes this passage. -->\n", "\n<!-- End of the passage. -->"
# The README gives a claim that does not hold as what was found, so that it cannot be taken for an assertion.
FOUND_INSTEAD = {
    "ℓ0.5 clearly beats the vanilla methods": "ℓ0.5 does not always halve the error of the methods without it",
    "ℓ0.5 competes with LASSO and IAS": "ℓ0.5 is less accurate than LASSO and IAS",
    "The intervals compare with those of VIAS": "the intervals cover the truth less often than those of VIAS",
    "ℓ0.5-IEKF-SL recovers the truth almost perfectly": "ℓ0.5-IEKF-SL is far from recovering the truth perfectly",
    "The objective is convex for r ≥ 1": "the objective on transport is not convex, even with the ℓ1 penalty",
    "ℓ0.5 is an order of magnitude more accurate than ℓ1": "ℓ0.5 gains far less than an order of magnitude over ℓ1",
}


def write(store: Store, seeds: dict[str, int]) -> Text:
    passages = [f"{_printed(store, seeds)}\n{_verdict(store.table('table7_claims'))}", _adaptive(store)]
    readme, marked = Path(README).read_text(encoding="utf-8"), re.compile(f"(?s){START}.*?{END}")
    if len(marked.findall(readme)) != len(passages):
        raise ValueError(f"{README} must keep both its pairs of the lines {START.strip()} and {END.strip()}")
    waiting = iter(passages)
    store.refresh(README, readme, Text(marked.sub(lambda _: START + next(waiting) + END, readme)))
    return Text("\n".join(passages))


def _printed(store: Store, seeds: dict[str, int]) -> str:
    transport = store.table("table1_transport_error") + store.table("table2_transport_width")
    replayed = sum(
        row["printed"] != "" and round(float(row["replay"]), 3) == float(row["printed"]) for row in transport
    )
    rows = []
    for experiment, table in (("transport", "table1_transport_error"), ("darcy", "table3_darcy_error")):
        last = {row["method"]: row for row in store.table(table) if row["method"].endswith("SL")}
        rows += [
            {
                "Final error": f"{experiment.capitalize()}, {method}",
                "printed": row["printed"] and f"{float(row['printed']):.3f}",
                "ours, with the authors' seed and scripts' settings": f"{float(row['replay']):.3f}",
                "ours, with the paper's settings": f"{float(row['median']):.3f} (median of {seeds[experiment]} seeds)",
            }
            for method, row in last.items()
        ]
    return (
        f"{markdown(rows)}\n{replayed} of the {len(transport)} printed transport numbers replay to the last digit. "
        "The Darcy numbers cannot, since the authors' scripts invert a singular matrix.\n"
    )


def _verdict(claims: list[Row]) -> str:
    def found(chosen: list[Row]) -> str:
        texts = (FOUND_INSTEAD.get(row["claim"], f"“{row['claim']}” is not borne out") for row in chosen)
        return "".join(f"  - {text} (§{row['section']})\n" for text, row in zip(texts, chosen, strict=True))

    others = [row for row in claims if row["verdict"] != "holds"]
    lucky = [row for row in others if row["authors' verdict"] == "holds"]
    failed = [row for row in others if row not in lucky]
    return (
        f"- **{len(claims) - len(others)} of [the {len(claims)} claims](figures/table7_claims.md) hold** over seeds. "
        "One of them, that ℓ0.5 is more accurate than ℓ1 on Darcy, holds only once aliased modes are summed: those "
        "are modes that the grid cannot tell apart.\n"
        f"- **{len(lucky)} hold on the authors' own random draw, but not typically.** Over seeds we find that:\n"
        f"{found(lucky)}- **{len(failed)} do not hold in full, even on their draw.** We find that:\n{found(failed)}"
    )


def _adaptive(store: Store) -> str:
    cost = {(row["experiment"], row["method"]): row for row in store.table("table8_error_and_runs")}
    rows = []
    for experiment in dict.fromkeys(experiment for experiment, _ in cost):
        row = {"Median error (model runs)": experiment + ", aliased modes summed" * (experiment == "Darcy")}
        for method in ("ℓ0.5-IEKF-SL", "Adaptive"):
            row[method] = f"{_rough(cost[experiment, method]['error'])} ({_rough(cost[experiment, method]['runs'])})"
        rows.append({**row, "least squares, told the true non-zeros": _rough(cost[experiment, "oracle"]["error"])})
    cases = store.table("table10_measuring")
    solvable = [row for row in cases if row["solvable"] == "1"]
    silent, fits = (sum(float(row[column]) for row in cases) for column in ("silent", "fits"))
    coverage = sum(float(row["coverage"]) for row in solvable) / len(solvable)
    return (
        f"{markdown(rows)}\nIn [a benchmark](figures/table10_measuring.md) of rough, noisy and ambiguous problems, "
        f"`Adaptive` is far wrong without a warning in {silent:.0f} of {fits:.0f} fits. Where a right answer is "
        f"possible, its 95% intervals cover {coverage:.0%} of the true non-zero values. That benchmark is the one that "
        "it was developed on, so expect less on other problems.\n"
    )


def _rough(value: str) -> str:
    """Another processor moves the third digit."""
    return f"{float(f'{float(value):.2g}'):,g}"
