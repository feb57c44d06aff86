"""How many workers there are, what each may use, and long jobs side by side. None of it needs Dask."""

from __future__ import annotations

import os
import subprocess
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import as_completed
from typing import TypeVar

from jccopf.errors import InputError, JccopfError
from jccopf.processes import end_with_parent

Outcome = TypeVar("Outcome")

MOST_WORKERS = 1024
NEEDS_DASK = "A cluster needs Dask: pip install 'dask[distributed]'"
# Each worker has one core, and several may share a GPU.
_ENVIRONMENT = {
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
    "JAX_CPU_ENABLE_ASYNC_DISPATCH": "false",
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
}


def worker_environment() -> dict[str, str]:
    return {name: os.environ.get(name, value) for name, value in _ENVIRONMENT.items()}


def local_workers(scheduler: str | None, workers: int | None) -> int:
    """By default, one for each core."""
    import loky

    if scheduler is not None and workers is not None:
        raise InputError("--workers is for this machine; a scheduler has its own. Give one of the two.")
    if workers is not None and workers not in range(MOST_WORKERS + 1):
        raise InputError(f"--workers is {workers!r}; it must be from 0 to {MOST_WORKERS:,}.")
    return loky.cpu_count() if workers is None else int(workers)


def visible_gpus() -> list[str]:
    """Found without JAX, which would take hold of them in this process."""
    if "CUDA_VISIBLE_DEVICES" in os.environ:
        return [gpu.strip() for gpu in os.environ["CUDA_VISIBLE_DEVICES"].split(",") if gpu.strip()]
    command = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=30).stdout.split()
    except (OSError, subprocess.SubprocessError):
        return []


def side_by_side(jobs: Mapping[str, Callable[[], Outcome]], workers: int) -> Iterator[tuple[str, Outcome]]:
    """Each job's outcome as it ends. The first that raises ends them all."""
    import loky

    gpus = visible_gpus() or [""]
    pool = loky.ProcessPoolExecutor(
        workers, initializer=end_with_parent, initargs=(os.getpid(),), env=worker_environment()
    )
    try:
        names = {pool.submit(_on, gpus[at % len(gpus)], job): name for at, (name, job) in enumerate(jobs.items())}
        for future in as_completed(names):
            yield names[future], future.result()
    except loky.BrokenProcessPool:
        raise JccopfError("A worker died, as for lack of memory. Go on with fewer --workers.") from None
    finally:
        pool.shutdown(kill_workers=True)


def _on(gpu: str, job: Callable[[], Outcome]) -> Outcome:
    os.environ |= {"CUDA_VISIBLE_DEVICES": gpu} if gpu else {}
    return job()
