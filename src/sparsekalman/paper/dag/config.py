"""Read the workflow's settings, however the file was saved, and check them."""

import codecs
import difflib
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from jsonschema import Draft202012Validator, ValidationError
from ruamel.yaml import YAML, YAMLError

from sparsekalman.paper.store import Settings

DIABETES_PATIENTS = 442


def load(folder: str | Path, overrides: Mapping[str, Any]) -> Settings:
    """`config.yaml` in `folder`, with `overrides` laid over it."""
    schema = read_yaml(Path(folder, "schema.yaml"))
    settings = _merge(_merge(_defaults(schema), read_yaml(Path(folder, "config.yaml"))), overrides)
    settings = {key: value if key == "output" else _with_numbers(value) for key, value in settings.items()}
    validator = Draft202012Validator(schema)
    faults = [_describe(error) for error in validator.iter_errors(settings)] or list(_conflicts(settings))
    if faults:
        raise ValueError("the settings are wrong:\n" + "\n".join(f"  {fault}" for fault in faults))
    settings["output"] = Path(settings["output"].replace("\\", "/")).expanduser().as_posix()
    return settings


def read_yaml(path: Path) -> Settings:
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # A legacy code page can spoil only comments and `output`, where the schema rejects the damage.
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace").rstrip("\x1a")
    try:
        content = YAML(typ="safe", pure=True).load(text.replace("\xa0", " ").expandtabs(2))
    except YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(content, dict):
        raise ValueError(f"{path} must hold keys and values")
    return content


def _defaults(schema: Settings) -> Settings:
    """The values of the keys that a `config.yaml` from an earlier release lacks."""
    found = {key: entry.get("default") or _defaults(entry) for key, entry in schema.get("properties", {}).items()}
    return {key: value for key, value in found.items() if value}


def _merge(base: Any, overrides: Any) -> Any:
    if not (isinstance(base, Mapping) and isinstance(overrides, Mapping)):
        return overrides
    return {**base, **{key: _merge(base.get(key), value) for key, value in overrides.items()}}


def _with_numbers(value: Any) -> Any:
    """Snakemake reads `1e-3` as text and `1e2` may stand for a count. NaN and inf become text, to be rejected."""
    if isinstance(value, Mapping):
        return {key: _with_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_numbers(item) for item in value]
    if isinstance(value, str | float):
        with suppress(ValueError):
            number = float(value)
            if not math.isfinite(number):
                return str(value)
            return int(number) if number.is_integer() and abs(number) < 2**53 else number
    return value


def _describe(error: ValidationError) -> str:
    path = [str(key) for key in error.absolute_path]
    if error.validator != "additionalProperties":
        return f"{'.'.join(path) or 'top level'}: {error.message}"
    known = list(error.schema["properties"])
    unknown = next(str(key) for key in error.instance if key not in known)
    guesses = difflib.get_close_matches(unknown, known, n=1)
    return f"{'.'.join([*path, unknown])}: unknown key; " + (
        f"did you mean {guesses[0]}?" if guesses else f"use {known}"
    )


def _conflicts(settings: Settings) -> Iterator[str]:
    linear, transport, darcy = (settings[name] for name in ("linear", "transport", "darcy"))
    dims = {
        "linear": linear["data"]["dim"],
        "transport": 2 * transport["data"]["modes"],
        "darcy": darcy["data"]["modes"] ** 2,
    }
    for name, dim in dims.items():
        data = settings[name]["data"]
        if max(data["support"]) >= dim:
            yield f"{name}.data.support: {max(data['support'])} is not below the {dim} parameters"
        if len(data["values"]) != len(data["support"]):
            yield f"{name}.data.values: needs one value for each entry of support"
    if linear["interval_round"] > linear["ensemble"]["outer_iterations"]:
        yield "linear.interval_round: is above linear.ensemble.outer_iterations"
    if linear["lasso"]["folds"] > min(linear["data"]["observations"], linear["tall"]["observations"]):
        yield "linear.lasso.folds: is above the number of observations"
    if linear["tall"]["r_from"] >= linear["tall"]["r_to"]:
        yield "linear.tall.r_from: must be below r_to"
    lorenz96 = settings["studies"]["lorenz96"]
    if lorenz96["noise_runs"] <= 2 * lorenz96["sites"]:
        yield "studies.lorenz96.noise_runs: must be above twice the sites, to give a covariance"
    diabetes = settings["diabetes"]
    if diabetes["lasso"]["folds"] > DIABETES_PATIENTS * (1 - diabetes["data"]["test_share"]) - 1:
        yield "diabetes.lasso.folds: is above the number of training patients"
