"""Bytes and text from a user's file."""

from __future__ import annotations

import math
import os
import re
from pathlib import Path

import charset_normalizer

from jccopf.errors import Fault, InputError, suggest

StrPath = str | os.PathLike[str]

MEGABYTE = 2**20
MOST_BYTES = 2000 * MEGABYTE
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]


def file_error(file: str, cause: str) -> InputError:
    """An error about a file as a whole."""
    return InputError(Fault(file, None, None, cause))


def as_path(path: StrPath) -> Path:
    """A user's path, with `~` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A path is needed here, not a {type(path).__name__}.")
    return Path(os.path.expanduser(path))  # noqa: PTH111  (Path.expanduser raises on a name such as "~old")


def missing(path: Path, what: str) -> InputError:
    """The error for a path that leads nowhere, with the name of a neighbour that may be meant."""
    neighbours = (entry.name for entry in path.parent.iterdir()) if path.parent.is_dir() else iter(())
    return file_error(str(path), f"there is no such {what}.{suggest(path.name, neighbours)}")


def read_bytes(path: StrPath, most_bytes: int = MOST_BYTES) -> bytes:
    """The whole of a file, refused at once if it is too large."""
    path = as_path(path)
    too_large = f"it is larger than {most_bytes / MEGABYTE:,.0f} MB, the most that jccopf reads of such a file."
    try:
        if path.is_dir():
            raise file_error(str(path), "this is a folder, where a file is needed.")
        if path.stat().st_size > most_bytes:
            raise file_error(path.name, too_large)
        with path.open("rb") as file:
            data = file.read() if path.is_file() else file.read(most_bytes + 1)  # a pipe tells no size
    except FileNotFoundError:
        raise missing(path, "file") from None
    except OSError as error:
        raise file_error(str(path), f"it cannot be read: {error.strerror}.") from None
    if len(data) > most_bytes:
        raise file_error(path.name, too_large)
    return data


def decode(data: bytes, file: str) -> str:
    """The text, with plain line ends."""
    # The first that decodes it all. The library's statistics get no sample: they misjudge a table of numbers.
    best_match = charset_normalizer.from_bytes(
        data, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    ).best()
    text = str(best_match).rstrip("\0\x1a")
    if best_match is None or ("\0" in text and re.search(r"\0[\0-\x08]", text)):
        raise file_error(file, "it is not a text file in UTF-8, UTF-16 or Windows-1252.")
    text = text.replace("\ufeff", "").replace("\0", "")  # the marks of files joined end to end, and padding
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Copied from Markdown with its fence; the lines keep their numbers.
    return re.sub(r"(?m)^```.*$", "", text) if text.startswith("```") else text


def read_text(path: StrPath, most_bytes: int = MOST_BYTES) -> str:
    return decode(read_bytes(path, most_bytes), as_path(path).name)
