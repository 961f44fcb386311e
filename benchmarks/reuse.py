"""What `reuse=` saves after each kind of change, and whether its intervals cover as a fresh solve's do."""

from timing import print_table  # isort: skip

import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np

import sparsekalman as sk
from sparsekalman.models import robustness

DIM, OUTPUTS, FORECASTS, DRAWS, SEEDS = 200, 100, 10, 20, range(20)


def changes(case, rng):
    """Each one's name, and its truth, data, noise and draws. The last output is one that the first solve lacks."""
    first = np.where(np.arange(OUTPUTS) < OUTPUTS - FORECASTS, case.data[:-1], np.nan)
    corrected, filled, moved = first.copy(), first.copy(), robustness.five_active(rng, DIM)
    corrected[rng.integers(OUTPUTS - FORECASTS)] += 2 * case.noise
    filled[-1] = case.data[OUTPUTS - 1]
    return first, {
        "a corrected reading": (case.truth, corrected, case.noise, 0),
        "a noise level half as large again": (case.truth, first, 1.5 * case.noise, 0),
        "a forecast filled in": (case.truth, filled, case.noise, 0),
        f"an added forecast, with {DRAWS} draws": (case.truth, np.r_[first, np.nan], case.noise, DRAWS),
        "new data from another support": (
            moved,
            case.clean(moved)[:-1] + rng.normal(0, case.noise, OUTPUTS),
            case.noise,
            0,
        ),
    }


def solve(case, data, noise, **options):
    return sk.solve(lambda u: case.clean(u)[: data.size], sk.Problem(data, noise**2, 1.0, dim=DIM), **options)


def main():
    warnings.simplefilter("ignore", sk.InversionWarning)
    found = defaultdict(list)
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        case = robustness.wide(rng, DIM, OUTPUTS + 1)
        first, changed = changes(case, rng)
        with tempfile.TemporaryDirectory() as folder:
            solve(case, first, case.noise, seed=seed, checkpoint=(path := Path(folder, "run.npz")))
            for name, (truth, data, noise, draws) in changed.items():
                pair = [solve(case, data, noise, seed=seed, draws=draws, reuse=reuse) for reuse in (None, path)]
                covered = [
                    np.all(((low <= truth) & (truth <= high))[truth != 0])
                    for low, high in map(sk.Result.interval, pair)
                ]
                found[name].append([*(one.evaluations for one in pair), *covered])
    rows = []
    for name, fits in found.items():
        fresh, reused, *covered = np.transpose(fits)
        runs = f"{np.median(fresh):.0f}", f"{np.median(reused):.0f} ({reused.max()})"
        rows.append([name, *runs, *(int(one.sum()) for one in covered)])
    print_table(["change", "runs, fresh", "runs with `reuse=` (most)", "seeds covered, fresh", "with `reuse=`"], rows)


if __name__ == "__main__":
    main()
