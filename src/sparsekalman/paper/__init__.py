"""The reproduction of the paper: config → data → runs → scores → figures and tables. It is not public."""

import sys

# Where Jupyter has installed this optional URL checker, jsonschema spends two seconds loading it in each process.
sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
