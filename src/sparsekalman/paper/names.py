"""The names of the experiments and methods."""

# In the order of the paper's tables.
SPARSE = ("l1_iekf", "l05_iekf", "l1_iekf_sl", "l05_iekf_sl")
POWERS = {"l1": 1.0, "l05": 0.5}
HALF = ("l05_iekf", "l05_iekf_sl")
VANILLA = ("iekf", "iekf_sl")
BASELINES = ("lasso", "ias", "vias")
# Lee's ℓp-EKI, with its p. It has TEKI's ordinary start and one round's runs, but for the two variants.
LEE = {"lee_1": 1.0, "lee_07": 0.7, "lee_05": 0.5, "lee_05_narrow": 0.5, "lee_07_equal": 0.7}
LEE_NARROW, LEE_EQUAL = "lee_05_narrow", "lee_07_equal"
LEE_ON_DARCY = tuple(method for method in LEE if method != LEE_EQUAL)
LINEAR_METHODS = (*VANILLA, "teki", *SPARSE, *BASELINES, "vias_converged", "adaptive", "oracle")
# What is run on the authors' linear data.
ON_AUTHORS_DATA = (*VANILLA, *HALF, *BASELINES)
COMPARED = (*VANILLA, *SPARSE, "adaptive", "oracle")
LINEAR = ("linear", "linear_tall")
EXPERIMENTS = (*LINEAR, "transport", "darcy")
# The seed that stands for the authors' own draws. As a protocol, it is the stated one on their data.
AUTHORS = "authors"
# The quantiles that bound a 95% interval.
TAILS = (0.025, 0.975)


def parse(method: str) -> tuple[float | None, str]:
    """A method's p, if it has a penalty, and its update."""
    penalty, _, update = method.partition("_")
    return (POWERS[penalty], update) if penalty in POWERS else (None, method)


def shares_round_0(protocol: str, method: str) -> str | None:
    """The vanilla method that a run goes on from. Under the other protocols few methods run, so none is shared."""
    return parse(method)[1] if protocol == "stated" and method in SPARSE else None


def power(r: float) -> float:
    """The p of the ℓp penalty that r gives."""
    return 2 * r / (r + 1)
