"""Numbers as the summary and the report give them."""

import numpy as np


def chance(probability: float) -> str:
    return "over 99%" if probability > 0.995 else f"{probability:.0%}"


def rounded(value: float, digits: int = 4) -> str:
    """With an exponent only if it is very large or very small."""
    return f"{float(f'{value:.{digits}g}'):.12g}"


def as_a_range(low: float, high: float) -> str:
    """With the digits that tell its ends apart."""
    digits = int(np.clip(np.log10(max(abs(low), abs(high), 1e-300) / max(high - low, 1e-300)) + 2.5, 2, 12))
    return " to ".join(rounded(end, digits) for end in (low, high))
