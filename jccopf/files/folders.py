"""Every folder that jccopf writes: swapped in whole, or grown under a lock, and never at the cost of a user's file."""

from __future__ import annotations

import errno
import os
import shutil
import warnings
import zlib
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from jccopf.errors import InputError, JccopfWarning
from jccopf.files.atomic import failing_as, require_room, temporary_name
from jccopf.files.documents import read_json, require_format, write_json
from jccopf.files.text import MEGABYTE, StrPath, as_path, file_error, missing

# Says what kind of output a folder is, and gives a checksum for each file that jccopf wrote, and each table's size.
MARKER = ".jccopf.json"
_LOCKS_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}
# A report is known by its opening, so that a stale one may go and a user's page may not.
REPORT = "report.html"
REPORT_OPENING = '<!DOCTYPE html>\n<html lang="en" data-jccopf-report='


def is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(REPORT_OPENING) + 1).replace(b"\r", b"").startswith(REPORT_OPENING.encode())


def drop_stale_report(folder: Path) -> None:
    if (page := folder / REPORT).is_file() and is_report(page):
        page.unlink()


def read_marker(folder: Path) -> dict[str, Any]:
    """Empty where the marker is missing or damaged."""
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


@contextmanager
def growing_folder(target: StrPath, kind: str) -> Iterator[Path]:
    """Make, or come back to, a folder that grows in place. It has one writer at a time."""
    require_writable_folder(target, kind)
    folder = as_path(target)
    if folder_kind(folder) != kind:
        write_json({"kind": kind, "files": {}}, folder / MARKER)
    with _acquire_lock(folder, kind):
        yield folder


def _acquire_lock(folder: Path, kind: str) -> AbstractContextManager[object]:
    """Take the folder's lock, which the system releases when its holder dies.

    On a file system with no locks, the lock file's mere presence stands for one. A holder that died on another
    computer cannot then be told from one that is still running, so that only the user can release it.
    """
    import filelock

    path = folder / ".lock"
    try:
        try:
            return filelock.FileLock(path, blocking=False).acquire()
        except OSError as error:
            if error.errno not in _LOCKS_UNSUPPORTED:
                raise
            # The failed attempt leaves an empty file, which would pass for a lock. A real one names its holder.
            if path.exists() and not path.stat().st_size:
                path.unlink()
            return filelock.SoftFileLock(path, blocking=False).acquire()
    except filelock.Timeout:
        cause = (
            f"another {kind} is writing here now. If none is, as after a job was killed on another computer, "
            f"remove {path} and start again."
        )
        raise file_error(str(folder), cause) from None


def _blocks(path: Path, size: int | None = None) -> Iterator[bytes]:
    size = path.stat().st_size if size is None else size
    with path.open("rb") as file:
        for start in range(0, size, MEGABYTE):
            yield file.read(min(MEGABYTE, size - start))


def file_checksum(path: Path, size: int | None = None) -> int:
    """Of the whole file, or of its first bytes."""
    total = 0
    for block in _blocks(path, size):
        total = zlib.crc32(block, total)
    return total


def _count_lines(path: Path) -> int:
    return sum(block.count(b"\n") for block in _blocks(path))


def _recorded(marker: dict[str, Any], key: str) -> dict[str, int]:
    """One of the marker's tables by file name: "files" (checksums), "lines" or "sizes"."""
    return marker[key] if isinstance(marker.get(key), dict) else {}


def cut_short(path: Path) -> InputError:
    return file_error(str(path), "it is cut short: jccopf wrote more than it holds. Copy it again, or redo the work.")


def require_whole_tables(folder: Path, uncounted: Collection[str]) -> None:
    """Refuse a folder in which a table has lost rows. One that was only sorted, or saved anew, passes.

    An early marker counts no lines. There, any change is refused in the tables whose rows nothing else counts.
    """
    marker = read_marker(folder)
    checksums = _recorded(marker, "files")
    lines = _recorded(marker, "lines")
    sizes = _recorded(marker, "sizes")
    for path in folder.rglob("*.csv"):
        name = path.relative_to(folder).as_posix()
        if name not in checksums or not path.is_file() or file_checksum(path) == checksums[name]:
            continue
        data = path.read_bytes().replace(b"\r\n", b"\n")
        ended = data.removesuffix(b"\n") + b"\n"  # an editor may leave out the last line break
        if name in sizes:
            is_cut = ended.count(b"\n") < lines.get(name, 0) or (data != ended and len(ended) < sizes[name])
        else:
            is_cut = zlib.crc32(ended) != checksums[name] and (name in uncounted or data != ended)
        if is_cut:
            raise cut_short(path)
    for name in uncounted:
        if name in checksums and not (folder / name).exists():
            raise missing(folder / name, "file")


def users_files(folder: Path) -> list[Path]:
    """What was added to one of jccopf's folders, or changed in it."""
    checksums = _recorded(read_marker(folder), "files")
    return [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file() and not _is_litter(path.name) and path.name != MARKER
        if checksums.get(path.relative_to(folder).as_posix()) != file_checksum(path)
    ]


def name_aside(place: Path) -> Path:
    """The first free name among NAME.old, NAME.old2 and so on."""
    names = (f"{place.name}.old{number if number > 1 else ''}" for number in count(1))
    return next(free for name in names if not os.path.lexists(free := place.with_name(name)))


def _carry_over(
    old: Path, new: Path, checksums: dict[str, int], reserved: Collection[str], within: str = ""
) -> Iterator[str]:
    """Move what the user added or changed into the new folder. Yields the names of what had to be renamed."""
    for entry in sorted(old.iterdir()):
        name = within + entry.name
        place = new / entry.name
        is_plain = not entry.is_symlink()
        if (
            is_plain
            and entry.is_dir()
            and any(file.startswith(f"{name}/") for file in checksums)
            and not place.is_file()
        ):
            yield from _carry_over(entry, place, checksums, reserved, f"{name}/")
            continue
        if is_plain and entry.is_file() and (name == MARKER or checksums.get(name) == file_checksum(entry)):
            continue
        if name in checksums or entry.name.lower() in reserved or os.path.lexists(place):
            place = name_aside(place)
            yield within + place.name
        new.mkdir(parents=True, exist_ok=True)
        entry.rename(place)


def _staging_for(target: Path) -> Path:
    """Make a folder to build in. It lies within a target that cannot be renamed or is in use, and else beside it."""
    stays = target.exists() and (target == Path.cwd() or os.path.ismount(target) or not any(target.iterdir()))
    with failing_as(target):
        staging = (target if stays else target.parent) / temporary_name(target)
        try:
            staging.mkdir(parents=True)
        except OSError:
            if not target.exists():
                raise
            (staging := target / staging.name).mkdir()
    return staging


def _rename_all(moves: list[tuple[Path, Path]], target: Path) -> None:
    """Make all the moves, or undo those made and raise."""
    for done, (source, destination) in enumerate(moves):
        try:
            with failing_as(source if source.is_relative_to(target) else destination):
                source.rename(destination)
        except BaseException:
            for moved_from, moved_to in reversed(moves[:done]):
                moved_to.rename(moved_from)
            raise


def _swap(staging: Path, target: Path, old: Path) -> None:
    """Move the target's content to `old`, and the staged content to the target."""
    if staging.parent != target:
        shutil.copymode(target, staging)
        # Windows renames no folder that is open in some program. Its entries may still move, or else one is named.
        with suppress(OSError):
            return _rename_all([(target, old), (staging, target)], target)
    # The marker moves between the old entries and the new, so that the folder stays known as jccopf's.
    leaving = sorted((entry for entry in target.iterdir() if entry != staging), key=lambda entry: entry.name == MARKER)
    coming = sorted(staging.iterdir(), key=lambda entry: entry.name != MARKER)
    moves = [(entry, old / entry.name) for entry in leaving] + [(entry, target / entry.name) for entry in coming]
    old.mkdir()
    try:
        return _rename_all(moves, target)
    except BaseException:
        old.rmdir()
        raise


def _write_marker(folder: Path, kind: str) -> None:
    written = {path.relative_to(folder).as_posix(): path for path in sorted(folder.rglob("*")) if path.is_file()}
    checksums = {name: file_checksum(path) for name, path in written.items()}
    lines = {name: _count_lines(path) for name, path in written.items() if name.endswith(".csv")}
    sizes = {name: written[name].stat().st_size for name in lines}
    write_json({"kind": kind, "files": checksums, "lines": lines, "sizes": sizes}, folder / MARKER)


@contextmanager
def replacing_folder(target: StrPath, kind: str, reserved: Collection[str] = ()) -> Iterator[Path]:
    """An empty folder to fill, which takes the target's place once all has gone well.

    Files that the user added to the old folder are carried over. One that they changed, or whose name is taken or
    `reserved`, is kept as NAME.old. A report of the old content is dropped.
    """
    require_writable_folder(target, kind)
    as_named = target
    target = as_path(target).resolve()
    staging = _staging_for(target)
    old = staging.with_name(temporary_name(target))
    try:
        yield staging
        _write_marker(staging, kind)
        if not target.exists():
            staging.rename(target)
            return
        require_writable_folder(as_named, kind)  # the work may have taken long
        checksums = _recorded(read_marker(target), "files")
        _swap(staging, target, old)
        drop_stale_report(old)
        if renamed := list(_carry_over(old, target, checksums, reserved)):
            message = f"{as_named} held files that were added or changed since jccopf wrote it. They are kept as "
            warnings.warn(message + ", ".join(renamed) + ".", JccopfWarning, stacklevel=3)
        shutil.rmtree(old, ignore_errors=True)
    except OSError as error:
        if isinstance(error.filename, str) and Path(error.filename).is_relative_to(staging):
            error.filename = str(as_path(as_named) / Path(error.filename).relative_to(staging))
        raise
    finally:
        shutil.rmtree(staging, ignore_errors=True)
