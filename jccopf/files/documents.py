"""JSON and TOML files, with their format number."""

from __future__ import annotations

import json
import math
import re
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jccopf.errors import Fault, InputError
from jccopf.files.atomic import write_bytes
from jccopf.files.text import MEGABYTE, StrPath, as_path, file_error, read_text

FORMAT = 1
MOST_JSON_BYTES = 500 * MEGABYTE
MOST_TOML_BYTES = MEGABYTE


def require_format(number: object, file: str) -> None:
    """Refuse a file whose format number is missing, or is not one that this release reads."""
    if number is None:
        raise file_error(file, f"it gives no format number. Set format to {FORMAT}.")
    if isinstance(number, bool) or not isinstance(number, int | float) or number < 1 or number % 1:
        quotes = ", without quotes" if isinstance(number, str) else ""
        raise file_error(file, f"its format is {number!r}; it must be the number {FORMAT}{quotes}.")
    if number > FORMAT:
        cause = f"it has format {number}, which is newer than this jccopf reads ({FORMAT}). Upgrade jccopf."
        raise file_error(file, cause)


def plain(value: Any) -> Any:
    """The value in JSON's own types. JSON has no NaN or infinity: they become null."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        array = np.asarray(value)
        if array.dtype.kind == "f" and np.isfinite(array).all():
            return array.tolist()
        value = array.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(data: Mapping[str, Any], path: StrPath, indent: int | None = 1) -> None:
    """Write the data with the format number."""
    text = json.dumps(plain({"format": FORMAT, **data}), indent=indent, allow_nan=False)
    write_bytes(path, (text + "\n").encode())


def _versioned(data: dict[str, Any], file: str) -> dict[str, Any]:
    require_format(next((value for key, value in data.items() if key.lower() == "format"), None), file)
    return data


def read_json(path: StrPath, versioned: bool = True) -> dict[str, Any]:
    file, text = as_path(path).name, read_text(path, MOST_JSON_BYTES)

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise file_error(file, f"the key {key!r} is given twice in one object.")
            found[key] = value
        return found

    try:
        data = json.loads(text, object_pairs_hook=without_repeats)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        cause = f"this is not valid JSON: {error.msg}, at character {error.colno}."
        raise InputError(Fault(file, error.lineno, None, cause)) from None
    except (RecursionError, ValueError):
        raise file_error(file, "this JSON is nested too deeply, or holds a number that is too long.") from None
    if not isinstance(data, dict):
        raise file_error(file, "it must hold one JSON object, in braces.")
    return _versioned(data, file) if versioned else data


def read_toml(path: StrPath, versioned: bool = True) -> dict[str, Any]:
    file, text = as_path(path).name, read_text(path, MOST_TOML_BYTES)
    try:
        data = tomllib.loads(re.sub(r"(?m)^(\w+)[ \xa0]*=[ \xa0]*", r"\1 = ", text))  # web pages hold no-break spaces
    except (ValueError, RecursionError) as error:
        cause = f"this is not valid TOML: {error}. Text needs straight quotes, and numbers a decimal point."
        raise file_error(file, cause) from None
    return _versioned(data, file) if versioned else data
