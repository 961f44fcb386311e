"""One leak in Net3, while the demands fluctuate together from night to night. The first seed may be given."""

from timing import print_table  # isort: skip

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
from net3_model import PRIOR_DEVIATION, Net3
from scipy.special import logsumexp, softmax

import sparsekalman as sk

GAUGES, NIGHTS, NOISE, SEEDS = 33, 12, 0.05, 50
# The deviations of the demands, over the whole town's: of its west against its east, and of each junction's own.
SIDES, OWN = 0.5, 0.1
# The deviation of the town's demand, as a share; and that of each gauge's constant error, in metres.
CASES = (0.05, 0.0), (0.05, 0.05), (0.1, 0.0)
# The sizes of leak that the exact posterior sums over, in L/s.
SIZES = np.linspace(0.25, 45, 90)


class Nights:
    """The heads at midnight. The model knows only the usual demands, so it gives the same heads for every night."""

    def __init__(self):
        network = Net3().network
        junctions = [network.get_node(name) for name in network.junction_name_list]
        self.heads = Net3([one.name for one in junctions[2 :: len(junctions) // GAUGES][:GAUGES]], hours=0)
        self.demands = 1000 * np.array([one.demand_timeseries_list.at(0) for one in junctions])
        eastings = np.array([one.coordinates[0] for one in junctions])
        self.sides = (eastings - eastings.mean()) / eastings.std()

    def __call__(self, leaks):
        return np.tile(self.heads(leaks), (NIGHTS, 1))

    def real(self, leaks, town, rng, nights):
        whole, sides = rng.standard_normal((2, nights, 1))
        shares = town * (whole + SIDES * sides * self.sides + OWN * rng.standard_normal((nights, self.sides.size)))
        return np.array([self.heads(leaks + change) for change in shares * self.demands])


@cache
def prepared(town):
    """The model, each junction's effect at each size, and the true mean and covariance of a night without a leak."""
    model = Nights()
    none = np.zeros(model.demands.size)
    effects = np.array([[model.heads(size * unit) for size in SIZES] for unit in np.eye(none.size)]) - model.heads(none)
    nights = model.real(none, town, np.random.default_rng(0), 2000)
    return model, effects, nights.mean(axis=0), np.cov(nights.T)


def exact_posterior(effects, shift, covariance):
    """Each junction's probability, if one leak is as likely as none. `shift` is that of the mean heads."""
    precision, misses = np.linalg.inv(covariance), effects - shift
    likelihoods = -np.sum(misses @ precision * misses, axis=2) / 2
    priors = softmax(-((SIZES / PRIOR_DEVIATION) ** 2) / 2) / len(effects)
    return softmax(np.r_[logsumexp(likelihoods, axis=1, b=priors), -shift @ precision @ shift / 2])[:-1]


def trial(case, seed):
    warnings.simplefilter("ignore", sk.InversionWarning)
    town, offset = case
    model, effects, usual, fluctuation = prepared(town)
    rng, truth = np.random.default_rng(seed), np.zeros(model.demands.size)
    leak = rng.integers(truth.size)
    truth[leak] = rng.uniform(8, 25)
    data = model.real(truth, town, rng, NIGHTS) + rng.normal(0, NOISE, (NIGHTS, GAUGES)) + rng.normal(0, offset, GAUGES)
    covariance = (fluctuation + NOISE**2 * np.eye(GAUGES)) / NIGHTS + offset**2 * np.eye(GAUGES)
    exact = exact_posterior(effects, data.mean(axis=0) - usual, covariance)
    order = np.argsort(-exact)
    credible = order[: np.searchsorted(np.cumsum(exact[order]), 0.95) + 1]

    problem = sk.Problem(data, NOISE**2, PRIOR_DEVIATION**2, bounds=(0, None), dim=truth.size)
    result = sk.solve(model, problem, seed=seed)
    sizes = [finding.members.size for finding in result.findings if leak in finding.members]
    return {
        "is findable": exact.sum() > 0.95 and leak in credible,
        "exact size": credible.size,
        "is found": bool(sizes),
        "size": sizes[0] if sizes else np.nan,
        "other findings": len(result.findings) - len(sizes),
        "runs": result.evaluations,
    }


def main(first_seed):
    rows = []
    for case in CASES:
        with ProcessPoolExecutor() as pool:
            trials = list(pool.map(partial(trial, case), range(first_seed, first_seed + SEEDS)))
        scores = {key: np.array([one[key] for one in trials]) for key in trials[0]}
        is_findable = scores["is findable"]
        rows.append(
            [
                f"{case[0]:.0%}",
                f"{case[1]:g} m",
                f"{scores['is found'][is_findable].sum()} of {is_findable.sum()}",
                f"{np.nanmedian(scores['size']):.0f} ({np.median(scores['exact size'][is_findable]):.0f})",
                scores["other findings"].sum(),
                f"{np.median(scores['runs']):.0f}",
            ]
        )
    header = ["demands vary by", "gauges' offsets", "leaks in a finding", "its junctions (exact)", "other findings"]
    print_table([*header, "model runs"], rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
