"""Execute the notebooks, and give them the workflow's results."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from sparsekalman.paper.store import SETTINGS, Settings, Store, Text

OUTPUT_VARIABLE = "SPARSEKALMAN_OUTPUT"


class Build(Store):
    """The results of a finished build, as a notebook sees them."""

    def __init__(self) -> None:
        here = Path.cwd()
        super().__init__(os.environ.get(OUTPUT_VARIABLE, here.parent if here.name == "notebooks" else here))
        self.settings: Settings = json.loads(self.locate(SETTINGS).read_text(encoding="utf-8"))

    def locate(self, path: str) -> Path:
        if not (self.root / path).exists():
            raise FileNotFoundError(
                f"{path} is not built yet. Run `make` (or `snakemake --cores all`) in the project's folder"
            )
        return self.root / path

    def show(self, name: str) -> None:
        """Display a figure or a table."""
        from IPython.display import Image, Markdown, display

        if name.startswith("table"):
            display(Markdown(self.locate(f"figures/{name}.md").read_text(encoding="utf-8")))
        else:
            display(Image(self.locate(f"figures/{name}.png").read_bytes(), width=800))


def fingerprint(path: str) -> str:
    """A hash of the cells without their outputs, which the build itself rewrites."""
    cells = json.loads(Path(path).read_text(encoding="utf-8"))["cells"]
    return hashlib.sha256(
        json.dumps([[cell["cell_type"], "".join(cell["source"])] for cell in cells]).encode()
    ).hexdigest()


def record_settings(store: Store, settings: Settings) -> Text:
    return Text(json.dumps(settings, indent=2))


def execute(store: Store, path: str, fingerprint: str) -> Text:
    import nbformat
    from nbclient import NotebookClient

    os.environ[OUTPUT_VARIABLE] = str(store.root.resolve())
    os.environ.pop("MPLBACKEND", None)
    source = Path(path).read_text(encoding="utf-8")
    notebook: Any = nbformat.reads(source, as_version=4)
    client = NotebookClient(notebook, kernel_name="python3", record_timing=False, coalesce_streams=True)
    client.execute(cwd=Path(path).parent)
    notebook.metadata["language_info"] = {"name": "python"}
    executed = Text(nbformat.writes(notebook) + "\n")
    store.refresh(path, source, executed)
    return executed
