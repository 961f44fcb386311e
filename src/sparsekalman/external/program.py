"""An external program as a model."""

import hashlib
import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np
from numpy.typing import ArrayLike

from sparsekalman.arrays import Array, as_floats, require_between
from sparsekalman.driver.attempts import ExternalModel
from sparsekalman.driver.outputs import STDERR_CHARACTERS
from sparsekalman.external import processes
from sparsekalman.external.readings import read_outputs
from sparsekalman.external.templates import Template
from sparsekalman.external.text import decode, nearest, read_text, tidy
from sparsekalman.problem.problem import as_names
from sparsekalman.storage import PathLike

FAILURES_KEPT = 3


class ProgramError(RuntimeError):
    """A run that failed."""


class UnusedParameter(ValueError):
    name: str


class Program(ExternalModel):
    """A `forward` that writes input files, runs a command, and reads an output file.

    Args:
        command: What the shell runs, in a fresh copy of `folder`. No name or value is ever put into it.
        folder: All that the program needs.
        templates: Files in `folder`. In the copy, `{{name}}` becomes that parameter's value with all its digits,
            and `{{name:12.4e}}` the same in that format.
        output: The file that the program writes there: lines of a name and a number, or only numbers, in order.
        names: The parameters' names, and `output_names` the outputs'.
        timeout: The seconds after which a run is ended, and has failed.
        optional: The outputs that the program need not give. They are then NaN.
        failed_runs: Where the first few failed runs keep their folder and stderr. By default a temporary folder.
    """

    def __init__(
        self,
        command: str,
        folder: PathLike,
        templates: Iterable[PathLike] | PathLike,
        output: PathLike,
        names: Iterable[str],
        output_names: Iterable[str],
        timeout: float | None = None,
        *,
        optional: Iterable[str] = (),
        failed_runs: PathLike | None = None,
    ) -> None:
        if not isinstance(command, str) or not command.strip():
            raise ValueError(f"command must be the text for the shell to run, not {command!r}")
        if timeout is not None:
            require_between("timeout", timeout, 0)
        self.command, self.folder, self.timeout = command, Path(folder).expanduser().resolve(), timeout
        if not self.folder.is_dir():
            raise ValueError(f"folder {self.folder} does not exist")
        self.names, self.output_names = _tidy_names("names", names), _tidy_names("output_names", output_names)
        self.output, self.optional = _within("output", output), frozenset(map(tidy, optional))
        listed = [templates] if isinstance(templates, str | os.PathLike) else templates
        self._templates = {path: self._read(path) for path in (_within("templates", entry) for entry in listed)}
        if self.output in self._templates:
            raise ValueError(f"{self.output} is both a template and the output, so a failed run could not be told")
        self._require_every_name()
        self._key = uuid.uuid4().hex
        default = Path(tempfile.gettempdir(), f"sparsekalman-failed-{self._key[:12]}")
        self.failed_runs = Path(failed_runs or default).expanduser().resolve()

    def __call__(self, values: ArrayLike) -> Array:
        point = as_floats("the program's input", values)
        if point.shape != (len(self.names),):
            raise ValueError(f"the program's input has shape {point.shape}, but it has {len(self.names)} parameters")
        since = processes.cancellations(self._key)
        by_name = dict(zip(self.names, point.tolist(), strict=True))
        inputs = {path: template.filled(by_name) for path, template in self._templates.items()}
        with tempfile.TemporaryDirectory(prefix="sparsekalman-run-", ignore_cleanup_errors=True) as scratch:
            folder = self._prepare(Path(scratch, "run"), inputs)
            status = processes.run(self.command, folder, self.timeout, self._key, since)
            if processes.cancellations(self._key) != since:
                raise ProgramError("the run was cancelled")
            try:
                return self._outputs(folder, status)
            except ValueError as fault:
                raise ProgramError(self._explained(str(fault), Path(scratch))) from None

    def cancel(self) -> None:
        """End the runs that are under way in this process."""
        processes.cancel(self._key)

    def fingerprint(self) -> dict[str, str]:
        """A checkpoint holds this, and is refused if it has changed."""
        templates = [
            (str(path), one.pieces, [(slot.name, slot.form) for slot in one.slots])
            for path, one in sorted(self._templates.items())
        ]
        parts = {"command": self.command, "templates": templates, "output": str(self.output)}
        return {name: hashlib.sha256(ascii(part).encode()).hexdigest() for name, part in parts.items()}

    def __repr__(self) -> str:
        return f"Program({self.command!r}, {len(self.names)} parameters, {len(self.output_names)} outputs)"

    def _read(self, path: PurePosixPath) -> Template:
        if not (self.folder / path).is_file():
            files = (file.relative_to(self.folder).as_posix() for file in self.folder.rglob("*") if file.is_file())
            raise ValueError(f"the template {str(path)!r} is not in {self.folder}{nearest(str(path), files)}")
        return Template.read(self.folder / path, self.names)

    def _require_every_name(self) -> None:
        used = {slot.name for template in self._templates.values() for slot in template.slots}
        for name in self.names:
            if name not in used:
                error = UnusedParameter(
                    f"{name!r} is in no template, where {{{{{name}}}}} should stand{nearest(name, used)}"
                )
                error.name = name
                raise error

    def _prepare(self, folder: Path, inputs: dict[PurePosixPath, bytes]) -> Path:
        # Links are followed, so that no run can write through one into the original.
        shutil.copytree(self.folder, folder, ignore_dangling_symlinks=True)
        for path in [Path(root) for root, _, _ in os.walk(folder)] + [folder / path for path in inputs]:
            path.chmod(path.stat().st_mode | stat.S_IWUSR)
        (folder / self.output).unlink(missing_ok=True)
        for name, content in inputs.items():
            (folder / name).write_bytes(content)
        return folder

    def _outputs(self, folder: Path, status: int | None) -> Array:
        if status is None:
            raise ValueError(f"the command was ended after its timeout of {self.timeout:g} s")
        if status:
            raise ValueError(f"the command ended with {f'status {status}' if status > 0 else f'signal {-status}'}")
        if not (folder / self.output).is_file():
            files = (file.name for file in folder.iterdir() if not (self.folder / file.name).exists())
            raise ValueError(f"the command wrote no {self.output}{nearest(self.output.name, files)}")
        return np.array(
            read_outputs(read_text(folder / self.output), str(self.output), self.output_names, self.optional)
        )

    def _explained(self, fault: str, scratch: Path) -> str:
        with (scratch / "stderr.txt").open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - STDERR_CHARACTERS))
            stderr = decode(file.read()).strip()
        for number in range(1, FAILURES_KEPT + 1):
            # Making the folder claims it, whichever process or thread does so.
            with suppress(OSError):
                (kept := self.failed_runs / str(number)).mkdir(parents=True)
                shutil.copytree(scratch, kept, symlinks=True, dirs_exist_ok=True)
                break
        return f"{fault}. The first failed runs are kept in {self.failed_runs}" + (
            f". Its stderr ended with: {stderr}" if stderr else ""
        )


def _tidy_names(argument: str, names: Iterable[str]) -> tuple[str, ...]:
    given = as_names(argument, names)
    if given is None:
        raise ValueError(f"{argument} must be a list of names, not None")
    return as_names(argument, map(tidy, given)) or ()


def _within(argument: str, path: PathLike) -> PurePosixPath:
    relative = PurePosixPath(os.fspath(path).replace("\\", "/"))
    if Path(path).is_absolute() or relative.is_absolute() or ".." in relative.parts or not relative.parts:
        raise ValueError(f"{argument} has {str(path)!r}, but must name a file within the folder, relative to it")
    return relative
