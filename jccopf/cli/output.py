"""Exit statuses, and the summary on stdout."""

from __future__ import annotations

import argparse
import json
from collections.abc import Mapping
from typing import Any

DONE, BAD_INPUT, NOT_SOLVED = 0, 2, 3


def show(arguments: argparse.Namespace, summary: Mapping[str, Any], text: str) -> None:
    """Print the summary as JSON where --json asks for it, and else the text."""
    from jccopf.files.documents import plain

    print(json.dumps(plain(summary), indent=1, default=str) if arguments.json else text)
