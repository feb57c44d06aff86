"""Exit statuses, and the summary on stdout."""

from __future__ import annotations

import argparse
import json
import math
from collections.abc import Mapping
from typing import Any

DONE, BAD_INPUT, NOT_SOLVED = 0, 2, 3


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show(arguments: argparse.Namespace, summary: Mapping[str, Any], text: str) -> None:
    """Print the summary as JSON where --json asks for it, and else the text."""
    print(json.dumps(_plain(summary), indent=1, default=str) if arguments.json else text)
