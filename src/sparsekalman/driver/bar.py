"""The progress bar."""

import sys
import threading
from typing import Any


def open_bar(wanted: bool | None, total: int | None, initial: int) -> Any:
    """By default it shows only on a terminal and in Jupyter."""
    in_jupyter = "ipykernel" in sys.modules and type(sys.stderr).__module__.startswith("ipykernel")
    if wanted is None:
        wanted = in_jupyter or (sys.stderr is not None and sys.stderr.isatty())
    # The text bar also works in Jupyter, and needs no widgets.
    from tqdm import tqdm

    class Bar(tqdm):
        # tqdm's own lock would fix the user's multiprocessing start method, and its monitor would outlive the solve.
        _lock = getattr(tqdm, "_lock", None) or threading.RLock()
        monitor_interval = 0

    stream = sys.stdout if in_jupyter else sys.stderr
    return Bar(total=total, initial=initial, unit=" runs", miniters=1, disable=not wanted, file=stream)
