"""Write a file whole or not at all, and never over someone else's."""

from __future__ import annotations

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from jccopf.errors import InputError
from jccopf.files.text import StrPath, as_path, file_error


def temporary_name(path: Path) -> str:
    """A hidden name that no other writer has. It keeps the ending, by which some libraries pick a format."""
    return f".{secrets.token_hex(4)}.partial.{path.name[-80:]}"


def require_room(path: Path) -> None:
    """Refuse a path that could not be made."""
    parent = next(folder for folder in path.absolute().parents if folder.exists())
    if not parent.is_dir():
        raise file_error(str(path), f"it cannot be written, as {parent} is a file.")
    if not os.access(parent, os.W_OK | os.X_OK):
        raise file_error(str(path), f"it cannot be written, as you may not write in {parent}.")


def require_writable_file(path: StrPath, kind: str, is_ours: Callable[[Path], bool]) -> None:
    """Refuse a target that holds anything but a file of this kind, or that cannot be written."""
    path = as_path(path)
    if path.is_dir():
        raise file_error(str(path), f"this is a folder; give the name of the {kind} file to write.")
    require_room(path)
    if not path.exists():
        return
    try:
        replaceable = path.is_file() and (path.stat().st_size == 0 or is_ours(path))
    except (InputError, OSError):
        replaceable = False
    if not replaceable:
        cause = f"it exists and is not a {kind} that jccopf wrote, so it is left alone. Remove it, or use another name."
        raise file_error(str(path), cause)


@contextmanager
def failing_as(path: Path) -> Iterator[None]:
    """Report a system error under this path. The system itself names no file, or a temporary one."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None


@contextmanager
def atomic_file(path: StrPath) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` once all has gone well."""
    path = as_path(path).resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(temporary_name(path))
    try:
        with failing_as(path):
            yield temporary
            temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_bytes(path: StrPath, data: bytes) -> None:
    with atomic_file(path) as temporary:
        temporary.write_bytes(data)


def append_bytes(path: Path, data: bytes) -> None:
    with failing_as(path), path.open("ab") as file:
        file.write(data)
