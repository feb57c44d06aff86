"""Do many jobs side by side: on this machine's cores, or on a Dask cluster. Only the cluster needs Dask."""

from __future__ import annotations

import contextlib
import heapq
import importlib.util
import logging
import math
import os
import subprocess
from collections import Counter, defaultdict
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from jccopf.errors import InputError
from jccopf.processes import end_with_parent
from jccopf.sweep.jobs import Job, WorkerLostError, with_prerequisites

Name = TypeVar("Name")

MOST_WORKERS = 1024
_ATTEMPTS = 2  # Of a job whose worker dies. The first death may have been another job's fault, as for lack of memory.
# Each worker has one core, and several may share a GPU. The user's own settings win.
_WORKER_ENVIRONMENT = {
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
    "JAX_CPU_ENABLE_ASYNC_DISPATCH": "false",
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
}


@dataclass(frozen=True)
class Executor:
    """Where jobs are done: on the Dask `scheduler` if there is one, or else in so many local processes."""

    scheduler: str | None
    workers: int

    @classmethod
    def of(cls, scheduler: str | None, workers: int | None) -> Executor:
        """From a user's options. By default there is a worker for each core."""
        import loky

        if scheduler is not None and workers is not None:
            raise InputError("--workers is for this machine; a scheduler has its own. Give one of the two.")
        if workers is not None and workers not in range(MOST_WORKERS + 1):
            raise InputError(f"--workers is {workers!r}; it must be from 0 to {MOST_WORKERS:,}.")
        if scheduler is not None and importlib.util.find_spec("distributed") is None:
            raise InputError("A cluster needs Dask: pip install 'dask[distributed]'")
        return cls(scheduler, loky.cpu_count() if workers is None else int(workers))

    @contextlib.contextmanager
    def running(
        self, jobs: Mapping[Name, Job], shared_folder: Path | None = None
    ) -> Iterator[Iterator[tuple[Name, Any]]]:
        """Each job's name and result, as it ends. Leaving the block stops those that have not.

        An exception in a job is raised here. A job that kills its workers has a `WorkerLostError` as its result.
        With one worker or one job, the jobs are done in this process.

        shared_folder: a folder that the jobs write in, which a cluster's workers must therefore see.
        """
        names = {job: name for name, job in jobs.items()}
        if self.scheduler is not None and jobs:
            from jccopf.sweep.cluster import on_cluster

            outcomes = on_cluster(list(names), self.scheduler, shared_folder)
        elif (workers := min(self.workers, len(jobs))) > 1:
            outcomes = _on_cores(list(names), workers)
        else:
            outcomes = _in_this_process(list(names))
        with contextlib.closing(outcomes):
            yield ((names[job], result) for job, result in outcomes if job in names)


class _JobQueue:
    """Hands out the jobs whose prerequisites are done, earliest first, and keeps a result while a job needs it."""

    def __init__(self, jobs: list[Job]) -> None:
        self._jobs = with_prerequisites(jobs)
        self._results: dict[Job, Any] = {}
        self._dependants: dict[Job, list[int]] = defaultdict(list)
        for position, job in enumerate(self._jobs):
            for prerequisite in job.prerequisites:
                self._dependants[prerequisite].append(position)
        self._uses_left = {job: len(positions) for job, positions in self._dependants.items()}
        self._missing = [len(job.prerequisites) for job in self._jobs]
        self._ready = [position for position, missing in enumerate(self._missing) if not missing]

    @property
    def has_ready(self) -> bool:
        return bool(self._ready)

    def take(self) -> tuple[Job, list[Any]]:
        """The next job that is ready, and its arguments."""
        job = self._jobs[heapq.heappop(self._ready)]
        arguments = job.arguments_from(self._results)
        for prerequisite in job.prerequisites:
            self._uses_left[prerequisite] -= 1
            if not self._uses_left[prerequisite]:
                del self._results[prerequisite]
        return job, arguments

    def finish(self, job: Job, result: Any) -> None:
        for position in self._dependants.get(job, ()):
            self._results[job] = result
            self._missing[position] -= 1
            if not self._missing[position]:
                heapq.heappush(self._ready, position)


def _in_this_process(jobs: list[Job]) -> Generator[tuple[Job, Any], None, None]:
    queue = _JobQueue(jobs)
    while queue.has_ready:
        job, arguments = queue.take()
        result = job.function(*arguments)
        queue.finish(job, result)
        yield job, result


class _Worker:
    """One process with a pool of its own, so that it keeps its GPU, and its death loses no other's job."""

    def __init__(self, gpu: str | None) -> None:
        self._environment = {name: os.environ.get(name, value) for name, value in _WORKER_ENVIRONMENT.items()}
        if gpu is not None:
            self._environment["CUDA_VISIBLE_DEVICES"] = gpu  # JAX computes on the first GPU that it sees.
        self._pool: Any = None

    def submit(self, job: Job, arguments: list[Any]) -> Future:
        import loky

        if self._pool is None:
            settings = {"initializer": _start_worker, "initargs": (os.getpid(),), "env": self._environment}
            self._pool = loky.ProcessPoolExecutor(1, **settings)
        try:
            return self._pool.submit(job.function, *arguments)
        except loky.BrokenProcessPool:  # It died while it was idle.
            self.stop()
            return self.submit(job, arguments)

    def stop(self) -> None:
        """End the process. The next job starts another."""
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
        self._pool = None


def _start_worker(parent_pid: int) -> None:
    from loky import process_executor

    end_with_parent(parent_pid)
    # A worker's line on the terminal would not say which job it is about.
    logging.getLogger("jccopf").setLevel(logging.ERROR)
    # loky would take JAX's compiled code for a leak, and restart the worker.
    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf


def _on_cores(jobs: list[Job], count: int) -> Generator[tuple[Job, Any], None, None]:
    import loky

    gpus = _visible_gpus()
    workers = [_Worker(gpus[number % len(gpus)] if gpus else None) for number in range(count)]
    idle = workers[::-1]
    queue = _JobQueue(jobs)
    running: dict[Future, tuple[_Worker, Job, list[Any]]] = {}
    deaths: Counter[Job] = Counter()
    try:
        while running or queue.has_ready:
            while idle and queue.has_ready:
                job, arguments = queue.take()
                if lost := next((value for value in arguments if isinstance(value, WorkerLostError)), None):
                    queue.finish(job, lost)
                    yield job, lost
                else:
                    worker = idle.pop()
                    running[worker.submit(job, arguments)] = (worker, job, arguments)
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                worker, job, arguments = running.pop(future)
                try:
                    result = future.result()
                except loky.BrokenProcessPool:
                    worker.stop()
                    deaths[job] += 1
                    if deaths[job] < _ATTEMPTS:
                        running[worker.submit(job, arguments)] = (worker, job, arguments)
                        continue
                    result = WorkerLostError("Workers died on this run, as for lack of memory. Use fewer --workers.")
                idle.append(worker)
                queue.finish(job, result)
                yield job, result
    finally:
        for worker in workers:
            worker.stop()


def _visible_gpus() -> list[str]:
    """Found without JAX, which would take hold of them in this process."""
    if "CUDA_VISIBLE_DEVICES" in os.environ:
        return [gpu.strip() for gpu in os.environ["CUDA_VISIBLE_DEVICES"].split(",") if gpu.strip()]
    command = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=30).stdout.split()
    except (OSError, subprocess.SubprocessError):
        return []
