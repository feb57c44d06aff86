"""A fit as JSON. Only the named tuples that `Fit` declares are ever built, so a file can run nothing."""

from __future__ import annotations

import types
import typing
from pathlib import Path
from typing import Any

import numpy as np

from jccopf.errors import Fault, InputError
from jccopf.files.atomic import require_writable_file
from jccopf.files.documents import read_json, write_json
from jccopf.files.text import as_path
from jccopf.uncertainty.learning import Fit

_HOLDS = "jccopf error model"


def require_model_target(path: str | Path) -> None:
    """Refuse a path that cannot be written, or whose file is not an error model."""
    require_writable_file(path, "error model", _is_model)


def write_fit(fit: Fit, extras: dict[str, Any], path: str | Path) -> None:
    require_model_target(path)
    write_json({"holds": _HOLDS, **extras, "fit": _plain(fit)}, path, indent=None)


def read_fit(path: str | Path) -> tuple[Fit, dict[str, Any]]:
    data = read_json(path)
    if data.get("holds") != _HOLDS:
        cause = "is not an error model; `jccopf fit` makes one." + " This is a mixture." * ("periods" in data)
        raise InputError(Fault(str(as_path(path)), None, None, cause))
    return _built(Fit, data["fit"]), data


def _is_model(path: Path) -> bool:
    with path.open("rb") as file:
        return f'"{_HOLDS}"'.encode() in file.read(200)


def _plain(value: Any) -> Any:
    if hasattr(value, "_fields"):
        return {name: _plain(item) for name, item in zip(value._fields, value, strict=True)}
    if isinstance(value, np.ndarray):
        return {"shape": value.shape, "type": value.dtype.kind, "values": value.ravel()}
    return value


def _built(kind: Any, value: Any) -> Any:
    if isinstance(kind, types.UnionType) or typing.get_origin(kind) is typing.Union:
        return None if value is None else _built(typing.get_args(kind)[0], value)
    if hasattr(kind, "_fields"):
        return kind(**{name: _built(hint, value[name]) for name, hint in typing.get_type_hints(kind).items()})
    if kind is np.ndarray:
        return np.array(value["values"], {"f": float, "i": int, "b": bool}[value["type"]]).reshape(value["shape"])
    return tuple(map(str, value)) if typing.get_origin(kind) is tuple else kind(value)
