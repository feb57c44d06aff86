"""Stored documents: their format numbers and migrations, and the one way from plain data to a file and back."""

from __future__ import annotations

import json
import math
import re
import tomllib
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jccopf.errors import Fault, InputError
from jccopf.files.atomic import atomic_file, write_bytes
from jccopf.files.text import MEGABYTE, StrPath, as_path, file_error, read_text

FORMAT = 1  # of every kind of file that has never changed
MOST_JSON_BYTES = 500 * MEGABYTE
MOST_TOML_BYTES = MEGABYTE

Document = dict[str, Any]


def format_number(data: Mapping[str, Any]) -> object:
    """What a document gives as its format, in any letter case; None if it gives none."""
    return next((value for key, value in data.items() if key.lower() == "format"), None)


def require_format(number: object, file: str, newest: int = FORMAT) -> int:
    """Refuse a file whose format number is missing, or is not one that this release reads."""
    if number is None:
        raise file_error(file, f"it gives no format number. Set format to {newest}.")
    if isinstance(number, bool) or not isinstance(number, int | float) or not number >= 1 or number % 1:
        quotes = ", without quotes" if isinstance(number, str) else ""
        raise file_error(file, f"its format is {number!r}; it must be the number {newest}{quotes}.")
    if number > newest:
        cause = f"it has format {number}, which is newer than this jccopf reads ({newest}). Upgrade jccopf."
        raise file_error(file, cause)
    return int(number)


class Format:
    """The history of a kind of file. The first migration takes a document of format 1 to format 2, and so on."""

    def __init__(self, *migrations: Callable[[Document], Document]) -> None:
        self._migrations = migrations
        self.number = FORMAT + len(migrations)

    def current(self, data: Document, file: str) -> Document:
        """A stored document as this release would have written it."""
        for number in range(require_format(format_number(data), file, self.number), self.number):
            data = self._migrations[number - 1](data) | {"format": number + 1}
        return data


UNCHANGED = Format()


def plain(value: Any, place_array: Callable[[np.ndarray], Any] | None = None) -> Any:
    """The value in JSON's own types. JSON has no NaN or infinity: they become null.

    With `place_array`, an array of numbers is replaced by what that function gives for it.
    """
    if isinstance(value, Mapping):
        return {str(key): plain(item, place_array) for key, item in value.items()}
    if hasattr(value, "tolist"):
        array = np.asarray(value)
        if place_array is not None and isinstance(value, np.ndarray) and array.dtype != object:
            return place_array(array)
        if array.dtype.kind == "f" and np.isfinite(array).all():
            return array.tolist()
        value = array.tolist()
    if isinstance(value, list | tuple):
        return [plain(item, place_array) for item in value]
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_bytes(data: Mapping[str, Any], indent: int | None = None) -> bytes:
    """The data, with a format number unless it has its own, and a line's end."""
    return (json.dumps(plain({"format": FORMAT, **data}), indent=indent, allow_nan=False) + "\n").encode()


def write_json(data: Mapping[str, Any], path: StrPath, indent: int | None = 1) -> None:
    write_bytes(path, json_bytes(data, indent))


def write_archive(data: Mapping[str, Any], path: Path) -> None:
    """For a document of many arrays: an .npz file with their bytes as `data`, and the rest as JSON in `header`."""
    blob = bytearray()

    def place(array: np.ndarray) -> Document:
        blob.extend(array.tobytes())
        return {"array": [array.dtype.str, array.shape, len(blob) - array.nbytes]}

    header = json_bytes(plain(data, place))
    with atomic_file(path) as temporary, temporary.open("wb") as file:
        np.savez(file, header=np.frombuffer(header, np.uint8), data=np.frombuffer(blob, np.uint8))


def read_archive(path: Path, kind: Format) -> Document:
    """Read what `write_archive` wrote. Nothing is unpickled."""

    def with_array(entry: Document) -> Any:
        if entry.keys() != {"array"} or not isinstance(entry["array"], list):
            return entry
        dtype, shape, start = entry["array"]
        return np.frombuffer(blob, dtype, math.prod(shape), start).reshape(shape).copy()

    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            header = file["header"].tobytes()
            blob = file["data"].tobytes()
        return kind.current(json.loads(header, object_hook=with_array), str(path))
    except InputError:
        raise
    except (AttributeError, EOFError, LookupError, TypeError, ValueError, zipfile.BadZipFile):
        raise file_error(str(path), "it is damaged.") from None


def read_json(path: StrPath, kind: Format = UNCHANGED, *, versioned: bool = True) -> Document:
    """A JSON object. If it is `versioned`, it is migrated to the newest format of its `kind`."""
    file = as_path(path).name
    text = read_text(path, MOST_JSON_BYTES)

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members: dict[str, Any] = {}
        for key, value in pairs:
            if key in members:
                raise file_error(file, f"the key {key!r} is given twice in one object.")
            members[key] = value
        return members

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
    return kind.current(data, file) if versioned else data


def read_toml(path: StrPath, *, versioned: bool = True) -> dict[str, Any]:
    """A TOML document. If it is `versioned`, it must give a format number that this release reads."""
    file = as_path(path).name
    text = read_text(path, MOST_TOML_BYTES)
    try:
        data = tomllib.loads(re.sub(r"(?m)^(\w+)[ \xa0]*=[ \xa0]*", r"\1 = ", text))  # web pages hold no-break spaces
    except (ValueError, RecursionError) as error:
        cause = f"this is not valid TOML: {error}. Text needs straight quotes, and numbers a decimal point."
        raise file_error(file, cause) from None
    return UNCHANGED.current(data, file) if versioned else data
