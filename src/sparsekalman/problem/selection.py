"""Read a choice of parameters, as `on=` and `log=` give it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

Selection = Sequence[int] | Sequence[str] | Sequence[bool] | np.ndarray | slice | None


def as_entries(chosen: Any) -> tuple:
    return tuple(np.ravel(np.array(sorted(chosen) if isinstance(chosen, set) else chosen, dtype=object)).tolist())


def resolve(argument: str, chosen: tuple | slice, dim: int, names: tuple[str, ...] | None) -> list[int]:
    """The indices that a slice, a mask, or indices and names stand for, in their order."""
    everything = range(dim)
    if isinstance(chosen, slice):
        return list(everything[chosen])
    if chosen and all(isinstance(entry, bool | np.bool_) for entry in chosen):
        if len(chosen) != dim:
            raise ValueError(f"{argument} is a mask of {len(chosen)} entries, but there are {dim} parameters")
        return np.flatnonzero(chosen).tolist()
    by_name = {name: index for index, name in enumerate(names or ())}
    indices = []
    for entry in chosen:
        if entry in by_name:
            indices.append(by_name[entry])
        elif isinstance(entry, int | np.integer) and -dim <= entry < dim:
            indices.append(everything[entry])
        else:
            raise ValueError(f"{argument} holds {entry!r}, which is neither in names nor an index below {dim}")
    if len(set(indices)) < len(indices):
        raise ValueError(f"{argument} lists a parameter twice; a mask must hold True and False, not 1 and 0")
    return indices
