"""The passage of the README that quotes results."""

from pathlib import Path

from sparsekalman.paper.store import Row, Store, Text
from sparsekalman.paper.tables.layout import markdown

README = "README.md"
# The error that each experiment's row gives, by the first word of its name.
MEASURES = {"Linear": "‖u − u*‖", "Transport": "‖u − u*‖/√d", "Darcy": "‖u − u*‖/√d, twins summed"}
START, END = "<!-- The workflow writes this passage. -->\n", "\n<!-- End of the passage. -->"


def write(store: Store) -> Text:
    passage = _passage(store)
    readme = Path(README).read_text(encoding="utf-8")
    before, start, rest = readme.partition(START)
    _, end, after = rest.partition(END)
    if not end:
        raise ValueError(f"{README} must keep the lines {START.strip()} and {END.strip()}, in that order")
    store.refresh(README, readme, Text(before + start + passage + end + after))
    return Text(passage)


def _passage(store: Store) -> str:
    printed = store.table("table1_transport_error") + store.table("table2_transport_width")
    replayed = sum(row["printed"] != "" and round(float(row["replay"]), 3) == float(row["printed"]) for row in printed)
    best = store.table("table1_transport_error")[-1]
    cost = {(row["experiment"], row["method"]): row for row in store.table("table8_error_and_runs")}
    rows = []
    for experiment in dict.fromkeys(experiment for experiment, _ in cost):
        row = {"Median error (model runs)": experiment, "measure": MEASURES[experiment.partition(",")[0]]}
        for method in ("ℓ0.5-IEKF-SL", "Adaptive"):
            entry = cost[experiment, method]
            row[method] = f"{_rough(entry['error'])} ({_rough(entry['runs'])})"
        row["oracle"] = _rough(cost[experiment, "oracle"]["error"])
        rows.append(
            {
                **row,
                "Adaptive's 95% intervals cover": f"{float(cost[experiment, 'Adaptive']['coverage']):.0%}",
            }
        )
    return (
        f"- {replayed} of the {len(printed)} printed transport numbers replay to the last digit, "
        "with the settings of the authors' scripts. The Darcy digits do not replay, since the scripts invert a "
        "singular matrix.\n"
        f"- With the settings of their text, {best['method']}'s last transport error is {_rough(best['median'])} "
        f"as a median over seeds, against {best['printed'] or 'none'} in print.\n"
        f"{_claims(store.table('table7_claims'))}\n{markdown(rows)}\n"
        "The rows use three different errors, so compare within a row. Coverage is that of the true non-zero entries. "
        "On Darcy it comes from intervals that span twins, modes that the grid cannot tell apart, so they are far "
        "wider than the oracle's, which is told the right twin.\n"
        f"\n{_measured(store)}"
    )


def _rough(value: str) -> str:
    """Another processor moves the third digit."""
    return f"{float(f'{float(value):.2g}'):,g}"


def _claims(claims: list[Row]) -> str:
    def named(chosen: list[Row]) -> str:
        return "".join(f"  - {row['claim']} (§{row['section']}){_in_part(row)}\n" for row in chosen)

    others = [row for row in claims if row["verdict"] != "holds"]
    lucky = [row for row in others if row["authors' verdict"] == "holds"]
    failed = [row for row in others if row not in lucky]
    return (
        f"- **{len(claims) - len(others)} of [the {len(claims)} claims](figures/table7_claims.md) hold** over seeds.\n"
        f"- **{len(lucky)} hold on the authors' own draw, but not typically:**\n{named(lucky)}"
        f"- **{len(failed)} do not hold** in full, over seeds or on their draw:\n{named(failed)}"
    )


def _in_part(claim: Row) -> str:
    if claim["verdict"] == "holds in part":
        return "; over seeds it holds in part"
    return "; on their draw it holds in part" * (claim["authors' verdict"] == "holds in part")


def _measured(store: Store) -> str:
    rows = store.table("table10_measuring")
    solvable = [row for row in rows if row["solvable"] == "1"]

    def total(column: str, chosen: list[Row]) -> str:
        return f"{sum(float(row[column]) for row in chosen):.0f}"

    coverage = sum(float(row["coverage"]) for row in solvable) / len(solvable)
    return (
        f"In [the measuring table](figures/table10_measuring.md) of rough, noisy and ambiguous problems, "
        f"`Adaptive` is wrong without a warning in {total('silent', rows)} of {total('fits', rows)} fits. Where the "
        f"hazard can be overcome, it is wrong in {total('wrong', solvable)} of {total('fits', solvable)}, and its "
        f"intervals cover {coverage:.0%}. *Wrong* means that a true value lies about four deviations or more from its "
        "interval's middle.\n"
    )
