"""Exit statuses, and the summary on stdout."""

from __future__ import annotations

import argparse
import codecs
import io
import json
import sys
from collections.abc import Mapping
from typing import Any

DONE = 0
BAD_INPUT = 2
NOT_SOLVED = 3

_SPELT = {"ε": "epsilon", "δ": "delta", "κ": "kappa", "ρ": "rho", "−": "-", "≤": "<=", "·": "*", "²": "^2", "…": "..."}


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(_SPELT.get(sign, ascii(sign)[1:-1]) for sign in error.object[error.start : error.end]), error.end


def spell_what_streams_cannot_encode() -> None:
    """Print ε as "epsilon" where a stream lacks it. On Windows, a file or a pipe has a code page with no Greek."""
    codecs.register_error("jccopf.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="jccopf.spell")


def show(arguments: argparse.Namespace, summary: Mapping[str, Any], text: str) -> None:
    """Print the summary as JSON where --json asks for it, and else the text."""
    from jccopf.files.documents import plain

    print(json.dumps(plain(summary), indent=1, default=str) if arguments.json else text)
