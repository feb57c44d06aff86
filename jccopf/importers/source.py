"""Faults in another tool's file, and its JSON."""

from __future__ import annotations

import json
from typing import Any, NoReturn

from jccopf.errors import Fault, InputError
from jccopf.files.names import shown

MOST_BYTES = 256 * 2**20


def refuse(file: str, cause: str, row: int | None = None, column: str | None = None) -> NoReturn:
    raise InputError(Fault(file, row, column, cause)) from None


def excerpt(value: object) -> str:
    return shown(str(value).strip())


def parse_json(text: str, file: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        refuse(file, f"this is not JSON: {error.msg}.", error.lineno)
    except (RecursionError, ValueError):
        refuse(file, "the JSON is nested too deeply, or holds a number that is too long.")
