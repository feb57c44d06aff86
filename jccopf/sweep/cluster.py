"""Do jobs on the user's Dask cluster."""

from __future__ import annotations

import contextlib
import logging
import math
import os
import tempfile
import warnings
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

from distributed import Client, Future, KilledWorker, as_completed
from distributed.comm import CommClosedError

from jccopf import __version__
from jccopf.errors import InputError, JccopfError
from jccopf.sweep.jobs import Job, WorkerLostError, with_prerequisites

_log = logging.getLogger(__name__)

_CONNECT_SECONDS = 20


def on_cluster(jobs: list[Job], scheduler: str, shared_folder: Path | None) -> Generator[tuple[Job, Any], None, None]:
    """Each job and its result, once, as it ends. Dask does again whatever a lost worker held."""
    with _connected(scheduler) as client, _without_heartbeat_deadline(client):
        if shared_folder is not None:
            _require_shared(client, shared_folder)
        waiting = _submit(client, jobs)
        for future in as_completed(list(waiting), loop=client.loop):
            try:
                result = future.result()
            except KilledWorker:
                result = WorkerLostError()
            except (CancelledError, OSError) as error:
                if isinstance(error, OSError) and future.status == "error":
                    raise  # It is the job's own.
                raise JccopfError("The scheduler is gone. Give the command again to do what is left.") from None
            yield waiting.pop(future), result
            future.release()


def _submit(client: Client, jobs: list[Job]) -> dict[Future, Job]:
    """No future of a prerequisite is kept, so that Dask frees its result after the last job that needs it."""
    futures: dict[Job, Future] = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        for job in with_prerequisites(jobs):
            futures[job] = client.submit(job.function, *job.arguments_from(futures), pure=False)
    return {futures[job]: job for job in jobs}


@contextlib.contextmanager
def _connected(scheduler: str) -> Iterator[Client]:
    with contextlib.ExitStack() as stack:
        # A lost scheduler is reported in one line, not by Dask's tracebacks.
        dask_log = logging.getLogger("distributed.client")
        stack.callback(dask_log.setLevel, dask_log.level)
        dask_log.setLevel(logging.CRITICAL)
        try:
            client = stack.enter_context(Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False))
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
        _require_same_release(client)
        yield client


@contextlib.contextmanager
def _without_heartbeat_deadline(client: Client) -> Iterator[None]:
    """Lift the scheduler's `worker-ttl` meanwhile.

    PIQP and SCIP hold the GIL, so a worker sends no heartbeat during a solve, and after five minutes the scheduler
    would restart it. A worker that really dies is still noticed, since its connection closes.
    """
    deadline = client.run_on_scheduler(_swap_worker_ttl, math.inf)
    try:
        yield
    finally:
        # If it was lifted already, whoever lifted it puts it back.
        if deadline != math.inf and client.status == "running":
            with contextlib.suppress(CancelledError, CommClosedError, OSError):
                client.run_on_scheduler(_swap_worker_ttl, deadline)


def _swap_worker_ttl(seconds: float | None, dask_scheduler: Any) -> float | None:
    before: float | None = dask_scheduler.worker_ttl
    dask_scheduler.worker_ttl = seconds
    return before


def _require_same_release(client: Client) -> None:
    def version() -> str:
        """A local function is sent whole, so it runs where jccopf is missing too."""
        try:
            return __import__("jccopf").__version__
        except ImportError:
            return "none"

    releases = client.run(version) | {"the scheduler": client.run_on_scheduler(version)}
    if wrong := [f"{place} has {release}" for place, release in releases.items() if release != __version__]:
        raise InputError(f"The scheduler and every worker need jccopf {__version__}, but {', '.join(wrong[:5])}.")
    if len(releases) == 1:
        _log.warning("The scheduler has no workers yet; the runs wait for them.")


def _require_shared(client: Client, folder: Path) -> None:
    with tempfile.NamedTemporaryFile(dir=folder, prefix=".") as marker:
        if not all(client.run(os.path.exists, marker.name).values()):
            raise InputError(f"Not every worker sees {folder}. Use a folder that they share with this machine.")
