"""Bytes and text from a user's file, in any of the usual encodings."""

from __future__ import annotations

import codecs
import os
import re
from pathlib import Path

from jccopf.errors import Fault, InputError, suggest

StrPath = str | os.PathLike[str]

MEGABYTE = 2**20
MOST_BYTES = 2000 * MEGABYTE

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def file_error(file: str, cause: str) -> InputError:
    """An error about a file as a whole."""
    return InputError(Fault(file, None, None, cause))


def as_path(path: StrPath) -> Path:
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


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) // 4:
            return encoding
    return None


def decode(data: bytes, file: str) -> str:
    """The text, with plain line ends. What is not Unicode is taken as Windows-1252."""
    wide = _wide_encoding(data)
    try:
        text = data.decode(wide or "utf-8")
    except UnicodeDecodeError:
        if wide:
            raise file_error(file, f"it starts as {wide.upper()} text, but is cut short or damaged.") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise file_error(file, "it is not a text file.")
    text = text.replace("\ufeff", "")  # files joined end to end hold several marks
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.startswith("```"):  # copied from Markdown with its fence; the lines keep their numbers
        text = re.sub(r"(?m)^```.*$", "", text)
    return text


def read_text(path: StrPath, most_bytes: int = MOST_BYTES) -> str:
    return decode(read_bytes(path, most_bytes), as_path(path).name)
