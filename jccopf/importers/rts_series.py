"""The series that RTS-GMLC's timeseries_pointers.csv names, sorted by what they are to a case.

A plant or an area is uncertain where its real-time file exists. The files hold MW, so no scaling factor is applied.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jccopf.errors import suggest
from jccopf.importers.draft import Draft, Origin, refuse
from jccopf.importers.horizon import over_horizon
from jccopf.importers.profiles import Profile
from jccopf.importers.rts_tables import source_rows
from jccopf.timeseries.dates import DAY
from jccopf.timeseries.headers import Key
from jccopf.timeseries.reading import read_series
from jccopf.timeseries.series import TimeSeries

POINTERS = "timeseries_pointers.csv"
_DAY_AHEAD = "DAY_AHEAD"
_REAL_TIME = "REAL_TIME"
_MOST = "PMax MW"
_LEAST = "PMin MW"
_INFLOW = "Natural_Inflow"
_LOAD = "MW Load"
_REQUIREMENT = "Requirement"


class _Pointer(NamedTuple):
    origin: Origin
    path: Path
    column: str


@dataclass
class SourceSeries:
    """The day-ahead series of a folder, and the history of all that has real-time values too."""

    history: TimeSeries | None
    load: TimeSeries | None
    availability: list[TimeSeries]
    must_take: list[TimeSeries]
    requirements: list[TimeSeries]


def read_source_series(draft: Draft, folder: Path) -> SourceSeries:
    """Read the series of the folder whose grid the draft holds."""
    if not (folder / POINTERS).exists():
        draft.notes.check(f"There is no {POINTERS}, so loads and plants are the same in every period")
        return SourceSeries(None, None, [], [], [])
    pointers = _Pointers(draft, folder)
    plants = pointers.day_ahead(_MOST) | pointers.day_ahead(_INFLOW)
    areas = pointers.day_ahead(_LOAD)
    real_time = pointers.real_time(_MOST) | pointers.real_time(_LOAD)
    uncertain = {name: pointer for name, pointer in (plants | areas).items() if name in real_time}
    certain = {name: pointer for name, pointer in plants.items() if name not in real_time}
    is_fixed = {name: name in pointers.day_ahead(_LEAST) for name in plants}
    for name, pointer in pointers.day_ahead(_LEAST).items():
        if name not in plants or pointer.path != plants[name].path:
            draft.notes.unsupported(POINTERS, "minimum_series", "a series of PMin MW unlike that of PMax MW", name)

    draft.notes.assumed("These plants have no real-time file, so they are certain", certain)
    certain_areas = [name for name in areas if name not in real_time]
    draft.notes.assumed("These areas have no real-time file, so their load is certain", certain_areas)
    draft.notes.assumed("Must-take plants that are uncertain may be spilled", filter(is_fixed.get, uncertain))

    history = None
    if uncertain:
        actuals = pointers.by_file({name: real_time[name] for name in uncertain}, "actual")
        history = _joined([*pointers.by_file(uncertain), *actuals])
    return SourceSeries(
        history=history,
        load=_joined(pointers.by_file(areas)) if areas else None,
        availability=pointers.by_file({name: pointer for name, pointer in certain.items() if not is_fixed[name]}),
        must_take=pointers.by_file({name: pointer for name, pointer in certain.items() if is_fixed[name]}),
        requirements=pointers.by_file(pointers.day_ahead(_REQUIREMENT)),
    )


def add_requirements(draft: Draft, requirements: Sequence[TimeSeries]) -> Iterator[Profile]:
    """Give the reserve products their profiles."""
    for series in requirements:
        for name, values in over_horizon(draft, series, list(series.side("forecast"))).items():
            if (product := draft.tables["reserve_products"].get(name)) is None:
                refuse(POINTERS, f"{name!r} is no product of reserves.csv.", column="Object")
            size = product["requirement_mw"] = product["requirement_mw"] or 1.0
            product["profile"] = draft.add_profile(f"{name}_requirement", values / size)
            yield Profile(product["profile"], series, name, size)


class _Pointers:
    """The rows of timeseries_pointers.csv, each under the name that its object has in the case."""

    def __init__(self, draft: Draft, folder: Path) -> None:
        self._pointers: defaultdict[tuple[str, str], dict[str, _Pointer]] = defaultdict(dict)
        self._files: dict[Path, TimeSeries] = {}
        self._notes = draft.notes
        unit_of_storage = {}
        if (folder / "storage.csv").exists():
            stores = source_rows(folder / "storage.csv", ("Storage", "GEN UID"))
            unit_of_storage = {row.text("Storage"): row.text("GEN UID") for row in stores}
        for row in source_rows(folder / POINTERS, ("Simulation", "Object", "Parameter", "Data File")):
            parameter = row.text("Parameter")
            column = unit_of_storage.get(row.text("Object"), row.text("Object"))
            if parameter not in (_MOST, _LEAST, _INFLOW, _LOAD, _REQUIREMENT):
                draft.notes.unsupported(POINTERS, "other_series", f"series of {parameter}", column)
            elif parameter in (_MOST, _LEAST, _INFLOW) and column not in draft.tables["generators"]:
                hint = suggest(column, draft.tables["generators"])
                row.origin.refuse(f"{column!r} is no generator of gen.csv.{hint}", "Object")
            name = f"area{column}" if parameter == _LOAD else column
            path = _in_any_letter_case(folder, row.text("Data File"))
            self._pointers[row.text("Simulation"), parameter][name] = _Pointer(row.origin, path, column)

    def day_ahead(self, parameter: str) -> dict[str, _Pointer]:
        return self._pointers[_DAY_AHEAD, parameter]

    def real_time(self, parameter: str) -> dict[str, _Pointer]:
        """Those whose file exists."""
        return {name: each for name, each in self._pointers[_REAL_TIME, parameter].items() if each.path.is_file()}

    def by_file(self, pointers: dict[str, _Pointer], side: str = "forecast") -> list[TimeSeries]:
        """A series for each of the pointers' files, with only their columns."""
        values: defaultdict[Path, dict[Key, np.ndarray]] = defaultdict(dict)
        for name, pointer in pointers.items():
            columns = self._read(pointer).side("forecast")
            column = columns.get(pointer.column, columns.get(""))
            if column is None:
                cause = f"{pointer.path.name} has no column {pointer.column!r}.{suggest(pointer.column, columns)}"
                pointer.origin.refuse(cause, "Object")
            values[pointer.path][Key(name, side)] = column
        return [replace(self._files[path], values=columns) for path, columns in values.items()]

    def _read(self, pointer: _Pointer) -> TimeSeries:
        if pointer.path not in self._files:
            if not pointer.path.is_file():
                pointer.origin.refuse(f"there is no file {pointer.path}.", "Data File")
            series = read_series({POINTERS: (pointer.path, "forecast")})[POINTERS]
            for warning in series.warnings:
                self._notes.check(f"{series.file}: {warning.removesuffix('.')}")
            self._files[pointer.path] = _unfolded(series)
        return self._files[pointer.path]


def _in_any_letter_case(folder: Path, relative: str) -> Path:
    """The published pointers spell some folders and files in another letter case than they have."""
    path = folder
    for part in Path(relative.replace("\\", "/")).parts:
        if not (path / part).exists() and path.is_dir():
            part = next((each.name for each in sorted(path.iterdir()) if each.name.lower() == part.lower()), part)
        path /= part
    return path


def _unfolded(series: TimeSeries) -> TimeSeries:
    """Turn a row for each day, with the columns 1, 2, ... for its periods, into one unnamed column."""
    columns = series.side("forecast")
    count = len(columns)
    if (series.length != DAY).any() or list(columns) != [str(period) for period in range(1, count + 1)]:
        return series
    starts = (series.times[:, None] + np.arange(count) * DAY / count).ravel()
    return replace(
        series,
        values={Key("", "forecast"): np.column_stack(list(columns.values())).ravel()},
        rows=np.repeat(series.rows, count),
        start=starts,
        length=np.full(len(starts), DAY / count),
    )


def _joined(several: Sequence[TimeSeries]) -> TimeSeries:
    """The columns of all, as means over the periods of the first."""
    first, *others = several
    values = dict(first.values)
    for series in others:
        values |= series.means(first.times, first.length)
    return replace(first, values=values)
