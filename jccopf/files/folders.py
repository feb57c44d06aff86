"""Folders that jccopf writes: built aside, swapped in whole, and never at the cost of a user's file."""

from __future__ import annotations

import os
import shutil
import warnings
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from jccopf.errors import InputError, JccopfWarning
from jccopf.files.atomic import require_room, temporary_name
from jccopf.files.documents import read_json, require_format, write_json
from jccopf.files.report_file import drop_stale_report
from jccopf.files.text import MEGABYTE, StrPath, as_path, file_error

# Says what kind of output a folder is, and gives a checksum for each file that jccopf put there.
MARKER = ".jccopf.json"
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


def read_marker(folder: Path) -> dict[str, Any]:
    try:
        return read_json(folder / MARKER, versioned=False) if (folder / MARKER).is_file() else {}
    except InputError:
        return {}


def folder_kind(folder: StrPath) -> str | None:
    """The kind of jccopf's output that the folder is, if it is any."""
    return read_marker(as_path(folder)).get("kind")


def _is_litter(name: str) -> bool:
    return name in _LITTER or (name.startswith(".") and ".partial." in name)


def require_writable_folder(target: StrPath, kind: str) -> None:
    """Refuse a target unless it is new, empty, or jccopf's own output of this kind."""
    target = as_path(target)
    if not target.exists():
        require_room(target)
        return
    if not target.is_dir():
        raise file_error(str(target), f"this is a file, and a {kind} is a folder. Use another name.")
    require_room(target / MARKER)
    marker = read_marker(target)
    if marker.get("kind") == kind:
        require_format(marker.get("format"), str(target))
    elif not all(_is_litter(entry.name) for entry in target.iterdir()):
        holds = (
            f"a {marker['kind']}, not a {kind}" if "kind" in marker else f"files, and is no {kind} that jccopf wrote"
        )
        raise file_error(str(target), f"this folder holds {holds}, so it is left alone. Use a new or empty folder.")


def claim_folder(target: StrPath, kind: str) -> Path:
    """Make, or come back to, a folder that grows in place."""
    require_writable_folder(target, kind)
    target = as_path(target)
    if folder_kind(target) != kind:
        write_json({"kind": kind, "files": {}}, target / MARKER)
    return target


def file_checksum(path: Path) -> int:
    total = 0
    with path.open("rb") as file:
        while block := file.read(MEGABYTE):
            total = zlib.crc32(block, total)
    return total


def name_aside(place: Path) -> Path:
    names = (f"{place.name}.old{number if number > 1 else ''}" for number in count(1))
    return next(free for name in names if not os.path.lexists(free := place.with_name(name)))


def _carry_over(
    old: Path, new: Path, ours: dict[str, int], reserved: Collection[str], within: str = ""
) -> Iterator[str]:
    """Move what the user added or changed into the new folder. Yields the names of what had to be renamed."""
    for entry in sorted(old.iterdir()):
        name, place = within + entry.name, new / entry.name
        is_plain = not entry.is_symlink()
        if is_plain and entry.is_dir() and any(file.startswith(f"{name}/") for file in ours) and not place.is_file():
            yield from _carry_over(entry, place, ours, reserved, f"{name}/")
            continue
        if is_plain and entry.is_file() and (name == MARKER or ours.get(name) == file_checksum(entry)):
            continue
        if name in ours or entry.name.lower() in reserved or os.path.lexists(place):
            place = name_aside(place)
            yield within + place.name
        new.mkdir(parents=True, exist_ok=True)
        entry.rename(place)


def _move_entries(source: Path, destination: Path, but: Collection[Path] = ()) -> None:
    # The marker goes last, so that the folder stays known as jccopf's while it empties.
    for entry in sorted(source.iterdir(), key=lambda entry: entry.name == MARKER):
        if entry not in but:
            entry.rename(destination / entry.name)


def _must_stay(folder: Path) -> bool:
    """Whether the folder cannot be renamed, or a shell would be left standing in the old one."""
    return folder.exists() and (folder == Path.cwd() or folder.is_mount() or not os.access(folder.parent, os.W_OK))


def _swap(staging: Path, target: Path, old: Path) -> None:
    if staging.parent == target:
        old.mkdir()
        _move_entries(target, old, but=(staging, old))
        _move_entries(staging, target)
        return
    shutil.copymode(target, staging)
    target.rename(old)
    try:
        staging.rename(target)
    except BaseException:
        old.rename(target)
        raise


@contextmanager
def replacing_folder(target: StrPath, kind: str, reserved: Collection[str] = ()) -> Iterator[Path]:
    """An empty folder to fill, which takes the target's place once all has gone well.

    Files that the user added to the old folder are carried over. One that they changed, or whose name is taken or
    `reserved`, is kept as NAME.old. A report of the old content is dropped.
    """
    require_writable_folder(target, kind)
    given, target = target, as_path(target).resolve()
    home = target if _must_stay(target) else target.parent
    staging, old = home / temporary_name(target), home / temporary_name(target)
    staging.mkdir(parents=True)
    try:
        yield staging
        written = (path for path in sorted(staging.rglob("*")) if path.is_file())
        files = {path.relative_to(staging).as_posix(): file_checksum(path) for path in written}
        write_json({"kind": kind, "files": files}, staging / MARKER)
        if not target.exists():
            staging.rename(target)
            return
        require_writable_folder(given, kind)  # the work may have taken long
        ours = read_marker(target).get("files")
        _swap(staging, target, old)
        drop_stale_report(old)
        if renamed := list(_carry_over(old, target, ours if isinstance(ours, dict) else {}, reserved)):
            message = f"{given} held files that were added or changed since jccopf wrote it. They are kept as "
            warnings.warn(message + ", ".join(renamed) + ".", JccopfWarning, stacklevel=3)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
