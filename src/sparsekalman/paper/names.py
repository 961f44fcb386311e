"""The names of the experiments and methods, and their labels."""

# In the order of the paper's tables.
SPARSE = ("l1_iekf", "l05_iekf", "l1_iekf_sl", "l05_iekf_sl")
HALF = ("l05_iekf", "l05_iekf_sl")
VANILLA = ("iekf", "iekf_sl")
BASELINES = ("lasso", "ias", "vias")
LINEAR_METHODS = (*VANILLA, "teki", *SPARSE, *BASELINES, "adaptive", "oracle")
COMPARED = (*VANILLA, *SPARSE, "adaptive", "oracle")
LINEAR = ("linear", "linear_tall")
EXPERIMENTS = (*LINEAR, "transport", "darcy")
# The seed that stands for the authors' own draws.
AUTHORS = "authors"

LABELS = {
    "iekf": "IEKF",
    "iekf_sl": "IEKF-SL",
    "teki": "TEKI",
    "l1_iekf": "ℓ1-IEKF",
    "l05_iekf": "ℓ0.5-IEKF",
    "l1_iekf_sl": "ℓ1-IEKF-SL",
    "l05_iekf_sl": "ℓ0.5-IEKF-SL",
    "lasso": "LASSO",
    "ias": "IAS",
    "vias": "VIAS",
    "adaptive": "Adaptive",
    "oracle": "oracle",
}


def swept(r: float, update: str) -> str:
    return f"r{r}_{update}"


def parse(method: str) -> tuple[float | None, str]:
    """A method's p, if it has a penalty, and its update."""
    penalty, _, update = method.partition("_")
    if penalty in ("l1", "l05"):
        return (1.0 if penalty == "l1" else 0.5), update
    if penalty.startswith("r") and update:
        r = float(penalty[1:])
        return 2 * r / (r + 1), update
    return None, method


def shown_rounds(outer_iterations: int) -> list[int]:
    """The paper shows rounds 0, 1, 3 of three and 0, 3, 6 of six."""
    return sorted({0, outer_iterations // 2, outer_iterations})


def title(experiment: str, sizes: dict[str, int]) -> str:
    """`sizes` gives each linear experiment's number of observations."""
    return f"Linear, k = {sizes[experiment]}" if experiment in LINEAR else experiment.capitalize()
