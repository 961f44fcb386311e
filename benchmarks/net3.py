"""Leaks in EPANET's Net3: nearly aliased junctions, and outputs that jump when a pump switches."""

from timing import print_table  # isort: skip

import warnings

import numpy as np
from net3_model import NOISE, Net3

import sparsekalman as sk


def main():
    warnings.simplefilter("ignore", sk.InversionWarning)
    model, rows, covered = Net3(), [], []
    for seed in range(10):
        truth, problem = model.draw(seed)
        result = sk.solve(model, problem, seed=seed)
        lower, upper = result.interval()
        inside = ((lower <= truth) & (truth <= upper))[truth > 0]
        ours, best = (np.sum((model(u) - problem.data) ** 2) / NOISE**2 for u in (result.mean, truth))
        terms = f"{result.active.size} ({inside.size})"
        runs = f"{result.evaluations:,}"
        rows.append([seed, f"{ours - best:,.1f}", terms, inside.sum(), runs, len(result.warnings)])
        covered += inside.tolist()
    header = [
        "seed",
        "χ² less the truth's",
        "leaks found (true)",
        "leaks in their interval",
        "model runs",
        "warnings",
    ]
    print_table(header, rows)
    print(f"{np.mean(covered):.0%} of the {len(covered)} true leaks lie in their junction's interval.")


if __name__ == "__main__":
    main()
