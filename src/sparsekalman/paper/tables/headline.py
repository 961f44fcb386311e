"""The passage of the README that quotes results. A test holds the README to it."""

from collections import Counter

from sparsekalman.paper.store import Store, Text
from sparsekalman.paper.tables.layout import markdown, show


def write(store: Store) -> Text:
    printed = store.table("table1_transport_error") + store.table("table2_transport_width")
    replayed = sum(row["printed"] != "" and round(float(row["replay"]), 3) == float(row["printed"]) for row in printed)
    best = store.table("table1_transport_error")[-1]
    claims = store.table("table7_claims")
    counts = Counter(row["verdict"] for row in claims)
    failed = "".join(f"  - {row['claim']} (§{row['section']})\n" for row in claims if row["verdict"] == "does not hold")
    cost = {(row["experiment"], row["method"]): row for row in store.table("table8_error_and_runs")}
    rows = []
    for experiment in dict.fromkeys(experiment for experiment, _ in cost):
        row = {"Median error (model runs)": experiment}
        for method in ("ℓ0.5-IEKF-SL", "Adaptive"):
            entry = cost[experiment, method]
            row[method] = f"{show(float(entry['error']))} ({float(entry['runs']):,.0f})"
        row["oracle"] = show(float(cost[experiment, "oracle"]["error"]))
        rows.append(
            {
                **row,
                "Adaptive's 95% intervals cover": f"{float(cost[experiment, 'Adaptive']['coverage']):.0%}",
            }
        )
    return Text(
        f"- {replayed} of the {len(printed)} printed transport numbers replay to the last digit, "
        "with the settings of the authors' scripts.\n"
        f"- With the settings of their text, {best['method']}'s last transport error is {float(best['median']):.3f} "
        f"as a median over seeds, against {best['printed'] or 'none'} in print.\n"
        f"- Of {len(claims)} claims, {counts['holds']} hold, {counts['holds in part']} hold in part, "
        f"and {counts['does not hold']} do not hold:\n{failed}\n{markdown(rows)}"
    )
