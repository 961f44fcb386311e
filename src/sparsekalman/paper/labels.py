"""What figures and tables call things, and which rounds they show."""

from sparsekalman.paper.names import LINEAR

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
    "vias_converged": "VIAS, converged",
    "lee_1": "Lee's ℓ1-EKI",
    "lee_07": "Lee's ℓ0.7-EKI",
    "lee_05": "Lee's ℓ0.5-EKI",
    "lee_05_narrow": "Lee's ℓ0.5-EKI, narrow start",
    "lee_07_equal": "Lee's ℓ0.7-EKI, equal runs",
    "adaptive": "Adaptive",
    "oracle": "oracle",
}


def shown_rounds(outer_iterations: int) -> list[int]:
    """The paper shows rounds 0, 1, 3 of three and 0, 3, 6 of six."""
    return sorted({0, outer_iterations // 2, outer_iterations})


def experiment_title(experiment: str, sizes: dict[str, int]) -> str:
    """`sizes` gives each linear experiment's number of observations."""
    return f"Linear, k = {sizes[experiment]}" if experiment in LINEAR else experiment.capitalize()
