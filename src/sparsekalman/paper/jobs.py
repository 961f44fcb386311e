"""What each job of the workflow does, reads and depends on, as Snakemake needs to be told."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sparsekalman.paper import names
from sparsekalman.paper.store import Settings, data_path, run_path

PACKAGE = Path("src/sparsekalman")
_MODELS = {"transport": "transport", "darcy": "darcy", "lorenz": "lorenz"}
_UPDATES = {"iekf": ["iekf"], "iekf_sl": ["iekf_sl"], "teki": ["eki", "teki"]}


@dataclass(frozen=True)
class Job:
    """A call of `function` in this package, which `reads` files under the output folder and runs `code`."""

    function: str
    arguments: Settings
    reads: list[str]
    code: list[str]

    def inputs(self, root: str) -> list[str]:
        module = f"paper/{self.function.rsplit('.', 1)[0].replace('.', '/')}.py"
        return [
            *(Path(root, path).as_posix() for path in self.reads),
            *sources(module, "paper/store.py", *self.code),
        ]

    def describe(self, root: str) -> str:
        """Snakemake reruns a job when this changes, so `arguments` holds only the settings that matter to it."""
        content = {"function": self.function, "arguments": self.arguments, "root": root, "reads": self.reads}
        return json.dumps(content, sort_keys=True)


def sources(*patterns: str) -> list[str]:
    found = {
        path for pattern in patterns for path in (PACKAGE.glob(pattern) if "*" in pattern else [PACKAGE / pattern])
    }
    return sorted(path.as_posix() for path in found)


def section(settings: Settings, experiment: str) -> Settings:
    if experiment != "linear_tall":
        return dict(settings[experiment])
    linear = settings["linear"]
    return {**linear, "data": {**linear["data"], "observations": linear["tall"]["observations"]}}


def blocks(settings: Settings, experiment: str, protocol: str) -> list[str]:
    if protocol == "replay":
        return [names.AUTHORS]
    first, size = settings["first_seed"], settings["seeds_per_job"]
    end = first + section(settings, experiment)["seeds"]
    spans = [(first, first), *((start, min(start + size, end) - 1) for start in range(first + 1, end, size))]
    return [str(start) if start == last else f"{start}-{last}" for start, last in spans]


def sweep(settings: Settings) -> list[float]:
    tall = settings["linear"]["tall"]
    return [float(f"{r:.10g}") for r in np.linspace(tall["r_from"], tall["r_to"], tall["r_count"])]


def data(settings: Settings, experiment: str, block: str) -> Job:
    arguments = {
        "experiment": experiment,
        "block": block,
        "settings": section(settings, experiment)["data"],
    }
    return Job("datasets.generate", arguments, [], [_model(experiment), *_protocol_code(block == names.AUTHORS)])


def run(settings: Settings, experiment: str, protocol: str, method: str, block: str) -> Job:
    own = section(settings, experiment)
    if protocol == "long":
        own["ensemble"] = {**own["ensemble"], "outer_iterations": own["tall"]["outer_iterations"]}
    keys = {
        "oracle": [],
        "lasso": ["lasso"],
        "vias": ["vias"],
        "ias": ["ensemble"],
        "adaptive": ["prior_variance", *["rounded_digits"] * (protocol == "rounded")],
    }.get(method, ["prior_variance", "ensemble"])
    coordinates = {"experiment": experiment, "protocol": protocol, "method": method, "block": block}
    code = [
        _model(experiment),
        *_solver_code(method),
        "paper/experiments.py",
        "paper/names.py",
        "paper/datasets.py",
    ]
    code += _protocol_code(protocol not in ("stated", "long", "rounded"))
    return Job(
        "runs.run",
        {**coordinates, "settings": {key: own[key] for key in keys}},
        [data_path(experiment, block)],
        code,
    )


def scores(settings: Settings, experiment: str, protocol: str, method: str) -> Job:
    chosen = blocks(settings, experiment, protocol)
    # Which curve is drawn changes the score but not the run.
    runs_protocol = "stated" if protocol == "curve" else protocol
    reads = [path for block in chosen for path in run_files(experiment, runs_protocol, [method], block)]
    arguments = {
        "experiment": experiment,
        "protocol": protocol,
        "runs_protocol": runs_protocol,
        "method": method,
    }
    code = [_model(experiment), "paper/experiments.py", *_protocol_code(True)]
    return Job("scores.score", {**arguments, "blocks": chosen}, reads, code)


def trajectories(settings: Settings) -> Job:
    return Job("trajectories.compute", {"seed": settings["first_seed"]}, [], _solver_code("iekf_sl"))


def run_files(experiment: str, protocol: str, methods: list[str], block: int | str) -> list[str]:
    return [
        data_path(experiment, block),
        *(run_path(experiment, protocol, method, block) for method in methods),
    ]


def _model(experiment: str) -> str:
    return f"models/{_MODELS.get(experiment, 'compressed_sensing')}.py"


def _protocol_code(has_quirks: bool) -> list[str]:
    return ["paper/protocols.py", "models/published.py"] if has_quirks else []


def _solver_code(method: str) -> list[str]:
    if method in ("lasso", "oracle"):
        return [f"baselines/{method}.py"]
    if method in names.BASELINES:
        return [f"baselines/{method}.py", "methods/linalg.py", "hyperpriors.py"]
    driver = [path.name for path in PACKAGE.glob("*.py") if path.name != "plots.py"]
    if method == "adaptive":
        return [
            *driver,
            "methods/adaptive/*.py",
            *(f"methods/{name}.py" for name in ("base", "linalg", "ignored")),
        ]
    others = {"eki", *_UPDATES} - set(_UPDATES[names.parse(method)[1]])
    return [
        *driver,
        *(f"methods/{path.name}" for path in PACKAGE.glob("methods/*.py") if path.stem not in others),
    ]
