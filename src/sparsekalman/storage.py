"""Versioned `.npz` files with no pickle, written atomically.

The entry `header` is JSON: the kind of file, its format version, and a tree whose arrays name other
entries. Class and field names in that tree are part of the format.
"""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sparsekalman.problem.problem import Problem

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]
_PROBLEM_FIELDS = ("data", "noise_cov", "prior_cov", "prior_mean", "dim", "bounds", "names")
_DAMAGE = (OSError, EOFError, ValueError, KeyError, TypeError, RuntimeError, zipfile.BadZipFile, zlib.error)


def write(path: PathLike, kind: str, content: Any) -> None:
    arrays: dict[str, Any] = {}
    header = {
        "format": f"sparsekalman.{kind}",
        "version": FORMAT_VERSION,
        "content": _encode(content, arrays),
    }
    target = Path(path).expanduser().resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), dtype=np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: PathLike, kind: str, classes: Iterable[type]) -> Any:
    """Read what `write` stored, building no class but those given."""
    known = {cls.__name__: cls for cls in (Problem, *classes)}
    with Path(path).expanduser().open("rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not a complete .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes())
                found, version = header["format"], header["version"]
                if found == f"sparsekalman.{kind}" and version <= FORMAT_VERSION:
                    return _decode(header["content"], arrays, known)
        except _DAMAGE as error:
            raise ValueError(f"{path} is truncated, damaged or not a sparsekalman {kind}: {error}") from error
    if found != f"sparsekalman.{kind}":
        raise ValueError(f"{path} holds a {found}, not a sparsekalman {kind}")
    raise ValueError(f"{path} has format version {version}, newer than {FORMAT_VERSION}; upgrade sparsekalman")


def differences(first: Any, second: Any) -> list[str]:
    """The fields in which two objects of one storable class differ."""
    ours, theirs = _fields(first), _fields(second)
    return [name for name in ours if not _same(ours[name], theirs[name])]


def _same(first: Any, second: Any) -> bool:
    ours: dict[str, Any] = {}
    theirs: dict[str, Any] = {}
    same_tree = _encode(first, ours) == _encode(second, theirs)
    return same_tree and all(np.array_equal(ours[key], theirs[key]) for key in ours)


def _fields(value: Any) -> dict[str, Any]:
    names = _PROBLEM_FIELDS if isinstance(value, Problem) else [field.name for field in fields(value)]
    return {name: getattr(value, name) for name in names}


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        key = f"array{len(arrays)}"
        arrays[key] = value
        return {"array": key}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, slice):
        return {"slice": _encode((value.start, value.stop, value.step), arrays)}
    if isinstance(value, tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, Problem) or is_dataclass(value):
        return {"class": type(value).__name__, "fields": _encode(_fields(value), arrays)}
    return value


def _decode(tree: Any, arrays: Any, known: dict[str, type]) -> Any:
    match tree:
        case list():
            return tuple(_decode(item, arrays, known) for item in tree)
        case {"array": key}:
            return arrays[key]
        case {"slice": ends}:
            return slice(*ends)
        case {"dict": items}:
            return {key: _decode(item, arrays, known) for key, item in items.items()}
        case {"class": name, "fields": stored}:
            return known[name](**_decode(stored, arrays, known))
    return tree
