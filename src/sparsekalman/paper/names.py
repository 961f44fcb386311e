"""The names of the experiments and methods."""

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
# The quantiles that bound a 95% interval.
TAILS = (0.025, 0.975)


def swept(r: float, update: str) -> str:
    """r = 1 is ℓ1, whose run then serves the sweep too."""
    return f"l1_{update}" if r == 1 else f"r{r}_{update}"


def parse(method: str) -> tuple[float | None, str]:
    """A method's p, if it has a penalty, and its update."""
    penalty, _, update = method.partition("_")
    if penalty in ("l1", "l05"):
        return (1.0 if penalty == "l1" else 0.5), update
    if penalty.startswith("r") and update:
        r = float(penalty[1:])
        return 2 * r / (r + 1), update
    return None, method
