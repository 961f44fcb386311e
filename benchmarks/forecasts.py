"""Forecasts against a Metropolis chain and against enumeration, and the worth of a suggested measurement."""

from timing import print_table  # isort: skip

import warnings
from itertools import combinations
from math import comb

import numpy as np
from scipy.special import softmax

import sparsekalman as sk
from sparsekalman.models import robustness
from sparsekalman.models.lotka_volterra import LotkaVolterra
from sparsekalman.models.sensors import CANDIDATES, INSTALLED, TwinSources

SEEDS, STEPS = range(20), 30_000


def against_a_chain(seed):
    """Lotka–Volterra to t = 16.2: each forecast's width over the chain's."""
    rng, model = np.random.default_rng(seed), LotkaVolterra(readings=27)
    case = robustness.predators(rng)
    problem = sk.Problem(np.vstack([case.data, np.full((7, 2), np.nan)]), case.noise**2, **case.problem)
    result = sk.solve(model, problem, hyperprior=None, draws=400, seed=seed)

    def energy(logs):
        outputs, prior = model(np.exp(logs)), logs - np.log(problem.prior_mean)
        return np.sum(
            (outputs[:20] - case.data) ** 2
        ) / case.noise**2 / 2 + prior @ prior / problem.prior_cov / 2, outputs

    root, here = np.linalg.cholesky(np.cov(np.log(result.ensemble).T)), np.log(result.mean)
    (level, outputs), chain = energy(here), []
    for move in 0.8 * rng.standard_normal((STEPS, 6)) @ root.T:
        if (trial := energy(here + move))[0] < level + rng.exponential():
            here, (level, outputs) = here + move, trial
        chain.append(outputs[20:])
    return np.diff(result.prediction_interval(), axis=0)[0, 20:] / np.ptp(
        np.quantile(chain, [0.025, 0.975], axis=0), axis=0
    )


def enumerated(slopes, data, rng, slab=0.6):
    """Draws from the posterior over all supports of 2 to 4 sources."""
    gram, pull, fits = slopes.T @ slopes, slopes.T @ data, []
    for size in (2, 3, 4):
        supports = np.array(list(combinations(range(40), size)))
        precisions = gram[supports[:, :, None], supports[:, None]] + np.eye(size) / slab
        means = np.linalg.solve(precisions, pull[supports][..., None])[..., 0]
        evidence = np.sum(means * pull[supports], axis=1) - np.linalg.slogdet(slab * precisions)[1]
        fits += zip(evidence / 2 - np.log(comb(40, size)), supports, means, precisions, strict=True)
    draws = np.zeros((2000, 40))
    for draw, pick in zip(draws, rng.choice(len(fits), len(draws), p=softmax([fit[0] for fit in fits])), strict=True):
        _, support, mean, precision = fits[pick]
        draw[support] = rng.multivariate_normal(mean, np.linalg.inv(precision))
    return draws


def on_the_river(*faults):
    missing, slopes = np.zeros((40, 6), dtype=bool), robustness.river_slopes()
    missing[-10:], missing[:, -1] = True, True
    inside, ratios = [], []
    for seed in SEEDS:
        case = robustness.river(rng := np.random.default_rng(seed), *faults)
        problem = sk.Problem(np.where(missing, np.nan, case.data), 1.0, 1.0, dim=40)
        lower, upper = sk.solve(case.forward, problem, draws=100, seed=seed).prediction_interval()
        truth = case.clean(case.truth)
        counted = missing & (np.abs(truth) > 1)
        inside += ((lower <= truth) & (truth <= upper))[counted].tolist()
        if not faults:
            outputs = enumerated(slopes[~missing], case.data[~missing], rng) @ slopes[counted].T
            ratios += ((upper - lower)[counted] / np.ptp(np.quantile(outputs, [0.025, 0.975], axis=0), axis=0)).tolist()
    return f"{np.mean(inside):.0%} covered" + (
        f", at {np.median(ratios):.2f} times enumeration's width" if ratios else ""
    )


def suggestions():
    counts = np.zeros(3, dtype=int)
    for seed in SEEDS:
        site = TwinSources.draw(rng := np.random.default_rng(seed))
        result = sk.solve(site, site.problem(), draws=100, seed=seed)
        picks = result.next_measurements()[0], INSTALLED + rng.integers(CANDIDATES)
        after = [sk.solve(site, site.problem([pick]), seed=seed).inclusion[site.twins[0]] > 0.95 for pick in picks]
        counts += [result.inclusion[site.twins].max() < 0.7, *after]
    return "both under 0.7 at first on {}; the true one above 0.95 on {} with the suggestion, and {} at random".format(
        *counts
    )


def main():
    warnings.simplefilter("ignore", sk.InversionWarning)
    ratios = np.array([against_a_chain(seed) for seed in range(5)])
    rows = [
        [
            "Lotka–Volterra, 400 draws, 5 seeds",
            f"{np.median(ratios):.2f} times a chain's width ({ratios.min():.2f} to {ratios.max():.2f})",
        ],
        ["the river as stated", on_the_river()],
        ["the river, with the other sources a little off", on_the_river("sources")],
        [f"two aliased sources, {len(SEEDS)} seeds", suggestions()],
    ]
    print_table(["problem", "result"], rows)


if __name__ == "__main__":
    main()
