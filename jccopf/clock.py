"""The time that a job has used, by stage, and the time that it has left."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Clock:
    """It starts when it is made. The `limit` is in seconds; with none, the time never runs out."""

    def __init__(self, limit: float | None = None) -> None:
        self._started = time.perf_counter()
        self.limit = math.inf if limit is None else limit
        self.stages: dict[str, float] = {}
        self.has_cut_work_short = False

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the time of a block of code to a stage."""
        started = self.elapsed
        yield
        self.stages[name] = self.stages.get(name, 0) + self.elapsed - started

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @property
    def left(self) -> float:
        return self.limit - self.elapsed

    def has_run_out(self) -> bool:
        """Ask this before more work is begun. A yes is remembered, so that a result can say that it was cut short."""
        self.has_cut_work_short |= self.left <= 0
        return self.has_cut_work_short
