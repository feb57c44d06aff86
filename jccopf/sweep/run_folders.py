"""Rolling runs as jobs: the folder that their workers write in, and one progress bar for them all."""

from __future__ import annotations

import contextlib
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from jccopf.errors import InputError
from jccopf.files.documents import read_json
from jccopf.files.folders import growing_folder, require_writable_folder
from jccopf.files.text import StrPath
from jccopf.progress import progress
from jccopf.sweep.executor import Executor
from jccopf.sweep.jobs import Job

_POLL_SECONDS = 0.5  # A run saves its count of windows every few seconds, so that looking more often shows no more.


def require_output(out: StrPath | None, kind: str, executor: Executor) -> None:
    """Refuse an `out` that cannot hold this kind of folder. Only local workers can do without one."""
    if out is not None:
        require_writable_folder(out, kind)
    elif executor.scheduler is not None:
        raise InputError("With a scheduler, give `out`: a folder that its workers see too.")


@contextlib.contextmanager
def output_folder(out: StrPath | None, kind: str) -> Iterator[Path]:
    """Lock `out`, or else a temporary folder, and give its absolute path."""
    with contextlib.ExitStack() as stack:
        target = stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out
        yield stack.enter_context(growing_folder(target, kind)).resolve()


@contextlib.contextmanager
def running_with_progress(
    executor: Executor, jobs: Mapping[Path, Job], folder: Path, windows: int
) -> Iterator[Iterator[tuple[Path, Any]]]:
    """As `Executor.running`, for jobs that are named by their run's folder within `folder`.

    windows: how many all the runs have together.
    """
    with _watching(jobs, windows), executor.running(jobs, shared_folder=folder) as ended:
        yield ended


@contextlib.contextmanager
def _watching(folders: Iterable[Path], windows: int) -> Iterator[None]:
    """Show one bar for the runs in these folders, which have so many windows in all, wherever they are done."""
    counts = dict.fromkeys(folders, 0)

    def windows_done() -> int:
        for folder in counts:
            with contextlib.suppress(InputError, OSError, KeyError):  # It has saved no window yet.
                counts[folder] = read_json(folder / "summary.json", versioned=False)["windows"]
        return min(sum(counts.values()), windows)

    def watch() -> None:
        while not has_ended.wait(_POLL_SECONDS):
            bar.reach(windows_done())

    has_ended = threading.Event()
    with progress(windows, "window", windows_done()) as bar:
        watcher = threading.Thread(target=watch, daemon=True)
        if bar.is_shown:
            watcher.start()
        try:
            yield
        finally:
            has_ended.set()
            if bar.is_shown:
                watcher.join()
                bar.reach(windows_done())
