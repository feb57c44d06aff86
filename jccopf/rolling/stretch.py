"""One stretch of a run that is cut into several. It is a run of its own, which begins after a warm-up.

A stretch cannot know the stocks that the one before it will leave. So it starts earlier, from the stocks that the run's
first window left, and throws those windows away. They bring its outputs, commitment and stocks near to the uncut run's.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jccopf.case.case import Case
from jccopf.elements.availability import period_seconds
from jccopf.options import Options
from jccopf.rolling.run import RollingJob, RunSetup
from jccopf.rolling.timeline import iso_time
from jccopf.rolling.tracks import Tracks
from jccopf.rolling.valuation import StockAccount


class Stretch(NamedTuple):
    """Positions among a run's windows, counted from 0. The warm-up ends at `first`, and the stretch before `end`."""

    warm_up: int
    first: int
    end: int


def cut(windows: np.ndarray, count: int, warm_up_hours: float, case: Case) -> list[Stretch]:
    """At most so many stretches, which have about the same number of windows each."""
    count = min(count, len(windows))
    firsts = np.arange(count + 1) * len(windows) // count
    hours_before = (np.cumsum(windows[:, 1]) - windows[:, 1]) * period_seconds(case) / 3600
    warm_ups = np.searchsorted(hours_before, hours_before[firsts[:-1]] - warm_up_hours + 1e-9, side="right") - 1
    return [Stretch(*map(int, places)) for places in zip(warm_ups.clip(0), firsts[:-1], firsts[1:], strict=True)]


class StretchJob(RollingJob):
    """Runs one stretch, from the `setup` of the whole run. The stretch counts its windows and periods from 1."""

    def __init__(self, setup: RunSetup, stretch: Stretch) -> None:
        windows = setup.windows
        super().__init__(setup._replace(windows=windows[stretch.first : stretch.end]))
        self._all_windows = windows
        self._stretch = stretch
        self._notes = []  # the whole run has them
        self._end = int(windows[stretch.first, 0])
        first, last = (iso_time(windows[place, 0]) for place in (stretch.first, stretch.end - 1))
        self._settings["stretch"] = f"{first} to {last}, warmed up from {iso_time(windows[stretch.warm_up, 0])}"

    def _batches(self) -> Generator[dict[str, pd.DataFrame], None, None]:
        if self._stretch.first and not self._stepper.state.windows:
            self._warm_up()
        return super()._batches()

    def _warm_up(self) -> None:
        stepper = self._stepper
        stretch = self._stretch
        options = stepper.options
        # A window that is thrown away stops no run.
        stepper.options = replace(options, on_failure=Options.on_failure)
        # The case's profiles and events count from the run's start, and its first window closes the open end targets.
        stepper.state.first_time = int(self._all_windows[0, 0])
        if stretch.warm_up and stepper.state.system.stocks.is_cyclic:
            self._throw_away(0)
            stepper.tracks.offline.close()
            stepper.tracks = Tracks(self._case, options)
            stepper.state.warm_start = None
            stepper.state.windows = 0
        for place in range(stretch.warm_up, stretch.first):
            self._throw_away(place)

        state = stepper.state
        stepper.tracks.renumber(state.windows)
        state.system = state.system._replace(account=StockAccount(), opening=None)
        state.windows = 0
        state.periods = 0
        stepper.options = options

    def _throw_away(self, place: int) -> None:
        self._step_through(*map(int, self._all_windows[place]))
