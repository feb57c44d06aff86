"""A job: one call of a function, which may be done in another process and may need the results of other jobs."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable
from typing import Any

from jccopf.errors import JccopfError


class Job:
    """A call of a module's function. An argument that is a job is done first, once, and stands for its result."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function = function
        self.arguments = arguments

    @classmethod
    def of_value(cls, value: Any) -> Job:
        """A large argument that many jobs share. A cluster is sent it once, and keeps it when a worker is lost."""
        return cls(pickle.loads, pickle.dumps(value))

    @property
    def prerequisites(self) -> list[Job]:
        return list(dict.fromkeys(argument for argument in self.arguments if isinstance(argument, Job)))

    def arguments_from(self, results: dict[Job, Any]) -> list[Any]:
        return [results[argument] if isinstance(argument, Job) else argument for argument in self.arguments]


class WorkerLostError(JccopfError):
    """The outcome of a job on which, or on whose prerequisite, workers died again and again."""

    def __init__(self, message: str = "Several workers died on this run, as for lack of memory.") -> None:
        super().__init__(message)


def with_prerequisites(jobs: Iterable[Job]) -> list[Job]:
    """The jobs in their order, each just after those of its prerequisites that no earlier job needs."""
    ordered: dict[Job, None] = {}

    def add(job: Job) -> None:
        if job not in ordered:
            for prerequisite in job.prerequisites:
                add(prerequisite)
            ordered[job] = None

    for job in jobs:
        add(job)
    return list(ordered)
