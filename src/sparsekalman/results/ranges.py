"""Numbers as the summary and the report give them."""

import numpy as np


def chance(probability: float) -> str:
    return "over 99%" if probability > 0.995 else f"{probability:.0%}"


def as_a_range(low: float, high: float) -> str:
    """With the digits that tell its ends apart."""
    digits = int(np.clip(np.log10(max(abs(low), abs(high), 1e-300) / max(high - low, 1e-300)) + 2.5, 2, 12))
    return " to ".join(f"{float(f'{end:.{digits}g}'):.12g}" for end in (low, high))
