"""Forecasts and actuals over time."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jccopf.errors import Fault, raise_faults, suggest
from jccopf.files.atomic import require_room
from jccopf.files.names import respell
from jccopf.files.own_tables import write_table
from jccopf.files.text import StrPath, as_path, file_error
from jccopf.timeseries.clock import LocalClock

UNNAMED = "wind"  # the variable of a file with just `forecast` and `actual`
_ROW_ARRAYS = ("time", "forecast", "actual", "issued", "rows", "capacity")


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """Rows of forecasts and actuals, as the file has them: not yet sorted or cleaned. NaN is a blank cell.

    time, issued: datetime64[s]; in UTC where the file gives a `zone`.
    forecast, actual, capacity: rows x variables, in MW.
    others: further columns of numbers, such as a rolling run's profiles.
    rows: each row's number in the file, which is `source`.
    zone: the name of the file's time zone, where it gave one.
    reading: how the file was understood, in a line.
    clock: the file's clock, which turns `time` back into the local time of day.
    """

    variables: tuple[str, ...]
    time: np.ndarray
    forecast: np.ndarray
    actual: np.ndarray
    issued: np.ndarray | None = None
    others: pd.DataFrame | None = None
    source: str = "the history"
    rows: np.ndarray | None = None
    capacity: np.ndarray | None = None
    zone: str | None = None
    reading: str = ""
    clock: LocalClock | None = None

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        return f"<History of {', '.join(map(str, self.variables))}: {len(self):,} rows>"

    @property
    def errors(self) -> np.ndarray:
        """Actual minus forecast."""
        return self.actual - self.forecast

    def select(self, rows: slice | np.ndarray) -> History:
        """Some of the rows: a slice, a mask, or positions from 0."""
        arrays = {name: getattr(self, name)[rows] for name in _ROW_ARRAYS if getattr(self, name) is not None}
        others = None if self.others is None else self.others.iloc[rows].reset_index(drop=True)
        return dataclasses.replace(self, others=others, **arrays)

    def marginal(self, variables: Sequence[str]) -> History:
        """These variables, in this order and spelling."""
        names = respell(variables, self.variables)
        raise_faults(
            Fault(self.source, None, None, f"it has no columns for {name!r}.{suggest(name, self.variables)}")
            for name in names
            if name not in self.variables
        )
        order = [self.variables.index(name) for name in names]
        return dataclasses.replace(
            self,
            variables=tuple(variables),
            forecast=self.forecast[:, order],
            actual=self.actual[:, order],
            capacity=None if self.capacity is None else self.capacity[:, order],
        )

    def to_frame(self) -> pd.DataFrame:
        """The history laid out as its file. Its times bear no zone."""
        columns = {"time": self.time}
        if self.issued is not None:
            columns["issued"] = self.issued
        for place, name in enumerate(self.variables):
            columns[f"{name}_forecast"] = self.forecast[:, place]
            columns[f"{name}_actual"] = self.actual[:, place]
            if self.capacity is not None and not np.isnan(self.capacity[:, place]).all():
                columns[f"{name}_capacity"] = self.capacity[:, place]
        if self.others is not None:
            columns |= {name: column.to_numpy() for name, column in self.others.items()}
        return pd.DataFrame(columns)

    def write(self, path: StrPath, overwrite: bool = False) -> None:
        """Write a CSV file. An existing one may be a user's own record, so replacing it takes `overwrite`."""
        path = as_path(path)
        if path.is_dir():
            raise file_error(str(path), "this is a folder; give the name of the file to write.")
        if path.exists() and not overwrite:
            raise file_error(str(path), "it exists, and is left alone. Pass overwrite=True to replace it.")
        require_room(path)
        write_table(frame_with_offsets(self), path)


def frame_with_offsets(history: History) -> pd.DataFrame:
    """The history as it is written. Where it has a zone, its times are local ones with their offsets from UTC.

    Read back, they give the same times in UTC, and the same local hours to learn from.
    """
    frame = history.to_frame()
    if not history.zone:
        return frame
    clock = history.clock or LocalClock()
    return frame.assign(**{name: _iso_text(frame[name], clock) for name in ("time", "issued") if name in frame})


def _iso_text(times: pd.Series, clock: LocalClock) -> pd.Series:
    utc = times.dropna().astype("datetime64[s]").astype(np.int64)
    minutes = pd.Series((clock.shown(utc.to_numpy()) - utc.to_numpy()) // 60, utc.index).astype(int)
    offsets = {each: f"{'-' if each < 0 else '+'}{abs(each) // 60:02}:{abs(each) % 60:02}" for each in minutes.unique()}
    wall = np.datetime_as_string((utc + 60 * minutes).to_numpy().astype("datetime64[s]"))
    return pd.Series(wall, utc.index, dtype=object) + minutes.map(offsets).astype(object)
