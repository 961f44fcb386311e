"""Run one method on one data set.

A run holds `means` (rounds, d) and the final mask `active`. Where the method has them it also holds
`evaluations` (rounds,), `intervals` (rounds, 2, d), and on transport `ensembles` (rounds, N, d).
"""

from collections.abc import Callable

import numpy as np

import sparsekalman as sk
from sparsekalman.arrays import Array
from sparsekalman.baselines.ias import ias
from sparsekalman.baselines.lasso import lasso
from sparsekalman.baselines.oracle import oracle
from sparsekalman.baselines.vias import vias
from sparsekalman.paper import names
from sparsekalman.paper.experiments import forward as experiments
from sparsekalman.paper.experiments import protocols, seams
from sparsekalman.paper.experiments.datasets import authors_generator, generator
from sparsekalman.paper.store import Arrays, Settings, Store, data_path, seeds_in


def run(store: Store, experiment: str, protocol: str, method: str, block: str, settings: Settings) -> Arrays:
    datasets = store.arrays(data_path(experiment, block))
    return Arrays(
        {
            str(seed): run_on(datasets[str(seed)], experiment, protocol, method, seed, settings)
            for seed in seeds_in(block)
        }
    )


def run_on(
    dataset: Settings, experiment: str, protocol: str, method: str, seed: int | str, settings: Settings
) -> Settings:
    quirks = protocols.protocol(protocol, experiment)
    forward = experiments.model(experiment, dataset, quirks)
    data = experiments.observations(forward, dataset, quirks)
    if method == "oracle":
        return _gaussian(*oracle(forward, data, dataset["noise_variance"], dataset["truth"]))
    if method in names.BASELINES:
        return _baseline(method, dataset["matrix"], data, dataset["noise_variance"], settings)

    dim = dataset["matrix"].shape[1] if "matrix" in dataset else dataset["truth"].size
    problem = sk.Problem(data, quirks.noise_factor * dataset["noise_variance"], settings["prior_variance"], dim=dim)
    if protocol == "rounded":
        forward = experiments.rounded(forward, settings["rounded_digits"])
    rng = generator(experiment, seed, "solver")
    if method == "adaptive":
        solver = sk.Adaptive(estimate_noise=experiment == "diabetes")
        result = sk.solve(forward, problem, method=solver, vectorized=True, seed=rng)
        intervals = np.full((len(result.history), 2, dim), np.nan)
        intervals[-1] = result.interval()
        return {**_summary(result), "intervals": intervals, "groups": result.groups}

    ensemble, (p, update) = settings["ensemble"], names.parse(method)
    step_size = (update == "iekf" and quirks.iekf_step_size) or ensemble["step_size"]

    def solve(guards: bool) -> sk.Result:
        draws = None
        if seed == names.AUTHORS:
            draws = seams.AuthorsDraws(authors_generator(experiment))
            # The noise came first in their stream.
            draws.generator.standard_normal(data.size)
        kind = seams.with_quirks(seams.UPDATES[update], quirks, draws)
        # The paper treats a parameter that the model ignores like any other.
        options = {"guards": guards, "find_ignored": False, "keep_ensembles": True}
        return sk.solve(
            forward,
            problem,
            method=kind(ensemble["size"], ensemble["steps"], step_size, **options),
            hyperprior=None if p is None else sk.Lp(p, ensemble["scale"]),
            outer_iterations=ensemble["outer_iterations"],
            vectorized=True,
            seed=rng,
        )

    result = _unguarded_if_possible(solve) if seed == names.AUTHORS else solve(True)
    ensembles = np.array([entry.ensemble for entry in result.history])
    content = {**_summary(result), "intervals": np.quantile(ensembles, names.TAILS, axis=1).swapaxes(0, 1)}
    return {**content, "ensembles": ensembles} if experiment == "transport" else content


def _unguarded_if_possible(solve: Callable[[bool], sk.Result]) -> sk.Result:
    """The scripts have no guards, and on Darcy it is up to rounding whether they get through."""
    try:
        return solve(False)
    except (sk.ForwardModelError, FloatingPointError) as error:
        print(f"The replay failed without guards, so it runs again with them. {error}")
        return solve(True)


def _summary(result: sk.Result) -> Settings:
    print(result)
    return {
        "means": np.array([entry.mean for entry in result.history]),
        "evaluations": np.array([*(entry.evaluations for entry in result.history[:-1]), result.evaluations]),
        "active": np.isin(np.arange(result.mean.size), result.active),
    }


def _baseline(method: str, matrix: Array, data: Array, noise_variance: float, settings: Settings) -> Settings:
    if method == "vias":
        return _gaussian(*vias(matrix, data, noise_variance, **settings["vias"]))
    if method == "lasso":
        mean = lasso(matrix, data, **settings["lasso"])
        return {"means": mean[None], "active": mean != 0}
    means = ias(matrix, data, noise_variance, settings["ensemble"]["outer_iterations"])
    # IAS reaches zeros only in the limit, so an entry counts if it moves the outputs by two noise deviations.
    return {
        "means": means,
        "active": np.abs(means[-1]) * np.linalg.norm(matrix, axis=0) > 2 * np.sqrt(noise_variance),
    }


def _gaussian(mean: Array, deviations: Array) -> Settings:
    intervals = mean + np.outer([-1.96, 1.96], deviations)
    return {"means": mean[None], "intervals": intervals[None], "active": np.abs(mean) > 1.96 * deviations}
