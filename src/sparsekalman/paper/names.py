"""The names of the experiments and methods."""

# In the order of the paper's tables.
SPARSE = ("l1_iekf", "l05_iekf", "l1_iekf_sl", "l05_iekf_sl")
POWERS = {"l1": 1.0, "l05": 0.5}
HALF = ("l05_iekf", "l05_iekf_sl")
VANILLA = ("iekf", "iekf_sl")
BASELINES = ("lasso", "ias", "vias")
LINEAR_METHODS = (*VANILLA, "teki", *SPARSE, *BASELINES, "adaptive", "oracle")
COMPARED = (*VANILLA, *SPARSE, "adaptive", "oracle")
LINEAR = ("linear", "linear_tall")
EXPERIMENTS = (*LINEAR, "transport", "darcy")
# The seed that stands for the authors' own draws.
AUTHORS = "authors"
# The quantiles that bound a 95% interval.
TAILS = (0.025, 0.975)


def parse(method: str) -> tuple[float | None, str]:
    """A method's p, if it has a penalty, and its update."""
    penalty, _, update = method.partition("_")
    return (POWERS[penalty], update) if penalty in POWERS else (None, method)


def power(r: float) -> float:
    """The p of the ℓp penalty that r gives."""
    return 2 * r / (r + 1)
