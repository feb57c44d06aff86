"""A folder that grows in place has one writer at a time."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

from jccopf.files.folders import claim_folder
from jccopf.files.text import StrPath, file_error


@contextlib.contextmanager
def exclusive_folder(target: StrPath, kind: str) -> Iterator[Path]:
    """The system lets go of the lock when its process ends, however that happens."""
    folder = claim_folder(target, kind)
    with (folder / ".lock").open("ab") as lock:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(lock.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise file_error(str(folder), f"another {kind} is writing here now.") from None
        except OSError:
            pass  # some network file systems have no locks
        yield folder
