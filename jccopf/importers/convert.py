"""An import, step by step: the grid, the gas network, the user's tables, the series, and the finished case."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jccopf.case.case import Case
from jccopf.case.history import History
from jccopf.case.history_file import history_of, paired, table_of
from jccopf.case.settings import CURTAILMENTS, MOST_PERIODS
from jccopf.case.write import file_names, write_case_files
from jccopf.errors import InputError, JccopfWarning, require_choice
from jccopf.files.folders import replacing_folder, require_writable_folder
from jccopf.files.text import StrPath
from jccopf.importers import gas_supply, networks, profiles, rts_gmlc, rts_series, wind
from jccopf.importers.draft import Draft, Notes
from jccopf.importers.finish import bound_generators, finish
from jccopf.importers.generator_tables import add_generator_tables
from jccopf.importers.horizon import ChosenHorizon, set_horizon
from jccopf.importers.links import add_links
from jccopf.timeseries.clock import LocalClock
from jccopf.timeseries.format import SeriesFormat
from jccopf.timeseries.reading import TableSource, read_series
from jccopf.timeseries.series import TimeSeries

NOTES_FILE = "import-notes.txt"
NAMES_SHOWN = 8
# What each series that is given once must hold.
_CONTENT_OF_SERIES = {
    "history": "both",
    "wind_forecast": "forecast",
    "wind_actual": "actual",
    "load": "load",
    "load_profile": "factors",
}


@dataclass(frozen=True)
class ImportRequest:
    """The arguments of `import_case`."""

    power: Any
    gas: StrPath | None = None
    links: TableSource | list[TableSource] | None = None
    generators: TableSource | list[TableSource] | None = None
    wind: TableSource | None = None
    history: TableSource | History | None = None
    wind_forecast: TableSource | None = None
    wind_actual: TableSource | None = None
    load: TableSource | None = None
    load_profile: TableSource | None = None
    start: str | datetime | None = None
    periods: int | None = None
    period_hours: float | None = None
    buffer_hours: float | None = None
    gas_price: float | None = None
    name: str | None = None
    out: StrPath | None = None
    availability: TableSource | Sequence[TableSource] | None = None
    series_format: SeriesFormat | None = None
    curtailment: str = Case.curtailment
    linepack_buffer: bool = False
    must_take: TableSource | Sequence[TableSource] | None = None
    leave_out: str | Sequence[str] | None = None


def import_case(
    power: Any,
    gas: StrPath | None = None,
    links: TableSource | list[TableSource] | None = None,
    *,
    generators: TableSource | list[TableSource] | None = None,
    wind: TableSource | None = None,
    history: TableSource | History | None = None,
    wind_forecast: TableSource | None = None,
    wind_actual: TableSource | None = None,
    load: TableSource | None = None,
    load_profile: TableSource | None = None,
    start: str | datetime | None = None,
    periods: int | None = None,
    period_hours: float | None = None,
    buffer_hours: float | None = None,
    gas_price: float | None = None,
    name: str | None = None,
    out: StrPath | None = None,
    availability: TableSource | Sequence[TableSource] | None = None,
    series_format: SeriesFormat | None = None,
    curtailment: str = Case.curtailment,
    linepack_buffer: bool = False,
    must_take: TableSource | Sequence[TableSource] | None = None,
    leave_out: str | Sequence[str] | None = None,
) -> Case:
    """Make a case from other tools' files. One JccopfWarning lists all that was left out or assumed.

    `power` is a MATPOWER .m or .mat file, a PSS/E .raw file, a PyPSA network (or its .nc file or CSV folder), a
    pandapower net (or its .json file), or RTS-GMLC's SourceData folder, which brings its own series.
    `gas` is a matgas or MPNG file. `links` says which generators burn gas:
    GasPowerModels' .json, MPNG's .m, or a table of generator, gas_node and fuel_1. Every table may be a file or a
    DataFrame:

    - `generators`: more columns for the generators, by id, or RTS-GMLC's gen.csv. It and `links` may be lists.
    - `wind`: the farms' id, bus and capacity_mw. Without it, the generators that the series name become the farms.
    - `history`: the farms' forecasts and actuals. Or give `wind_forecast` and `wind_actual`, with a column a farm.
    - `load` in MW, or `load_profile` in multipliers: a column for each load, bus or area, or one for all.
    - `availability`, one table or several: the most MW that generators can give, with a column for each.
    - `must_take`: the same for generators that give all of it, and take no share of the errors.

    `series_format` says how to read series that do not say it themselves, and `curtailment` is the case's setting.
    `start`, `periods` and `period_hours` choose the horizon from the series. `linepack_buffer` lets gas-fired
    generators balance wind from the pipes; or `buffer_hours` gives them a storage of that many hours of fuel.
    `gas_price` prices the wells that have no price, in $/t. With `out`, the case is also written to that folder, with
    the notes in full.

    A part of a source that changes its optimum, and that a case cannot hold, is refused. The refusal gives its name,
    and `leave_out` takes the names of the parts to do without.
    """
    case, notes = convert(ImportRequest(**locals()))
    if notes:
        text = notes.as_text(NAMES_SHOWN)
        if text != notes.as_text():
            text += f"\nEvery name is listed in {NOTES_FILE}, in the case's folder{'' if out else ', given out='}."
        warnings.warn(f"Notes on the import of {case.name}.\n{text}", JccopfWarning, stacklevel=2)
    return case


def convert(request: ImportRequest) -> tuple[Case, Notes]:
    """Make the case, and write it if the request has an `out`."""
    _check(request)
    rts_folder = rts_gmlc.source_folder(request.power)
    draft = Draft(request.name or (rts_gmlc.NAME if rts_folder else networks.name_of(request.power)))
    # A number that overflows, or is divided by zero, is refused where it lands, under its element's name.
    with np.errstate(all="ignore"):
        if rts_folder:
            rts_gmlc.add_rts_gmlc(draft, rts_folder)
        else:
            networks.add_grid(draft, request.power)
        if request.gas is not None:
            networks.add_gas_network(draft, request.gas)
        series = _read_series(draft, request)
        if rts_folder:
            series = _with_source_series(series, rts_series.read_source_series(draft, rts_folder))
        for table in series.availability + series.must_take:
            profiles.put_in_service(draft, table)
        add_generator_tables(draft, _each(request.generators))
        add_links(draft, _each(request.links))
        gas_supply.remove_grid_fuel_costs(draft)
        _add_series(draft, request, series)
        bound_generators(draft)
        if request.linepack_buffer:
            gas_supply.use_line_pack(draft)
        if request.buffer_hours is not None:
            gas_supply.add_buffers(draft, request.buffer_hours)
        gas_supply.review_gas_units(draft)
        if draft.tables["wind_farms"] or draft.history is not None:
            wind.share_errors(draft)
        gas_supply.price_gas(draft, request.gas_price)
        case = finish(draft, request.curtailment, _each(request.leave_out))
    if request.out is not None:
        with replacing_folder(request.out, "case", reserved=file_names()) as staging:
            write_case_files(case, staging)
            text = draft.notes.as_text() or "Nothing was left out or assumed."
            (staging / NOTES_FILE).write_text(f"{text}\n", encoding="utf-8", errors="replace")
    return case, draft.notes


def _each(argument: Any) -> list[Any]:
    """An argument that may be none, one or several, as a list."""
    if argument is None:
        return []
    return list(argument) if isinstance(argument, list | tuple) else [argument]


def _check(request: ImportRequest) -> None:
    """Refuse arguments that are out of range or do not go together, before any file is read."""
    for name, most in (("periods", MOST_PERIODS), ("period_hours", 8784), ("buffer_hours", 8784)):
        value = getattr(request, name)
        if value is not None and not (isinstance(value, Real) and 0 < float(value) <= most):
            raise InputError(f"{name} is {value!r}; it must be a number above 0, and at most {most:,}.")
    if request.periods is not None and request.periods % 1:
        raise InputError(f"periods is {request.periods!r}; it must be a whole number.")
    if request.gas_price is not None and not (isinstance(request.gas_price, Real) and math.isfinite(request.gas_price)):
        raise InputError(f"gas_price is {request.gas_price!r}; it must be a number of $/t.")
    require_choice("curtailment", request.curtailment, CURTAILMENTS)
    if request.linepack_buffer and request.buffer_hours is not None:
        raise InputError("The line pack or new storages may buffer the gas-fired generators: choose one of the two.")
    if request.links is not None and request.gas is None:
        raise InputError("Links join generators to a gas network, and none is given.")
    if request.wind_actual is not None and (request.wind_forecast is None or request.history is not None):
        raise InputError(
            "The wind's actuals go with its forecasts, in place of a history: give those two, or a history."
        )
    if request.wind is not None and request.history is None and request.wind_forecast is None:
        raise InputError("Wind farms need forecasts: give a history too, or the wind's forecasts and actuals.")
    if request.out is not None:
        require_writable_folder(request.out, "case")


def _start_seconds(start: str | datetime | None, clocks: Iterable[LocalClock]) -> float | None:
    """The start in seconds since 1970. With no zone, it is on the clock that the series share; else it is UTC."""
    if start is None:
        return None
    try:
        time = pd.Timestamp(datetime.fromisoformat(start.strip()) if isinstance(start, str) else start)
        seconds = np.array([time.timestamp()])
    except (ValueError, TypeError):
        raise InputError(
            f"start is {start!r}; it must be an ISO time, such as 2020-07-15 or 2020-07-15T06:00."
        ) from None
    on_clocks = {clock.times(seconds)[0] if clock.is_civil else seconds[0] for clock in clocks}
    if time.tzinfo or len(on_clocks) != 1:
        return seconds[0]
    if np.isnan(local := on_clocks.pop()):
        raise InputError(f"start is {start!r}, a time that the series' clocks skip.")
    return local


@dataclass(frozen=True)
class _ImportedSeries:
    """The series of a request, as read."""

    history: TimeSeries | None
    wind_forecast: TimeSeries | None
    wind_actual: TimeSeries | None
    load: TimeSeries | None
    load_profile: TimeSeries | None
    availability: list[TimeSeries]
    must_take: list[TimeSeries]
    clocks: list[LocalClock]  # of those that have dates
    requirements: Sequence[TimeSeries] = ()  # of reserve products


def _read_series(draft: Draft, request: ImportRequest) -> _ImportedSeries:
    """Read all the series together, since one may tell how the dates of another are written."""
    arguments = {name: getattr(request, name) for name in _CONTENT_OF_SERIES}
    sources = {
        name: (table_of(source, "both"), _CONTENT_OF_SERIES[name])
        for name, source in arguments.items()
        if source is not None
    }
    labels: dict[str, list[str]] = {"availability": [], "must_take": []}
    for argument, names in labels.items():
        for number, source in enumerate(_each(getattr(request, argument)), 1):
            names.append(argument if number == 1 else f"{argument}{number}")
            sources[names[-1]] = table_of(source, "both"), "forecast"
    by_label = read_series(sources, request.series_format, undated=sources.keys() - {"history"})
    for series in by_label.values():
        draft.notes.assumed(f"{series.file} is read as {series.reading}")
        for warning in series.warnings:
            draft.notes.check(f"{series.file}: {warning.removesuffix('.')}")
    return _ImportedSeries(
        history=by_label.get("history"),
        wind_forecast=by_label.get("wind_forecast"),
        wind_actual=by_label.get("wind_actual"),
        load=by_label.get("load"),
        load_profile=by_label.get("load_profile"),
        availability=[by_label[label] for label in labels["availability"]],
        must_take=[by_label[label] for label in labels["must_take"]],
        clocks=[series.clock for series in by_label.values() if series.start is not None],
    )


def _with_source_series(series: _ImportedSeries, source: rts_series.SourceSeries) -> _ImportedSeries:
    """Add the series that came with the grid. The user's own take their place."""
    return replace(
        series,
        history=series.history if series.history or series.wind_forecast else source.history,
        load=series.load if series.load or series.load_profile else source.load,
        availability=[*source.availability, *series.availability],
        must_take=[*source.must_take, *series.must_take],
        requirements=source.requirements,
    )


def _add_series(draft: Draft, request: ImportRequest, series: _ImportedSeries) -> None:
    """Set the horizon, and add the farms, their history, and the profiles of loads and generators."""
    history = series.history
    forecast = series.wind_forecast  # one that is apart from the history
    if history:
        history_of(history)  # its own faults come before any of the horizon
    elif forecast and series.wind_actual:
        history = paired(forecast, series.wind_actual)
        forecast = None

    others = [table for table in (forecast, series.load, series.load_profile) if table]
    set_horizon(
        draft, _chosen_horizon(request, series.clocks), [*others, *series.availability, *series.must_take], history
    )

    added: list[profiles.Profile] = []
    if history:
        wind.name_areas(draft, history)
        if not (series.load or series.load_profile):
            added += _add_area_forecasts(draft, history)
    if series.load:
        added += profiles.add_demand(draft, series.load, in_mw=True)
    if series.load_profile:
        added += profiles.add_demand(draft, series.load_profile, in_mw=False)
    if farms_forecast := forecast or history:
        wind.add_farms(draft, request.wind, farms_forecast)
    if history:
        wind.add_history(draft, history)
    elif forecast:
        draft.notes.check("The farms have no history. Add a history.csv to the case, or solve it with --mixture")
    for table in series.availability:
        added += profiles.add_availability(draft, table)
    for table in series.must_take:
        added += _add_must_take(draft, table)
    added += rts_series.add_requirements(draft, series.requirements)
    profiles.keep_in_holdout(draft, added)
    profiles.note_what_is_steady(draft)


def _chosen_horizon(request: ImportRequest, clocks: list[LocalClock]) -> ChosenHorizon:
    """The request's horizon. Where the series' clocks differ, the start is on the one that a plain --zone names."""
    zones = [zone for file, zone in (request.series_format or SeriesFormat()).pairs("zone") if not file]
    start = _start_seconds(request.start, [clock for clock in clocks if clock.name in zones] or clocks)
    return ChosenHorizon(start, request.periods and int(request.periods), request.period_hours)


def _add_area_forecasts(draft: Draft, history: TimeSeries) -> list[profiles.Profile]:
    """Let the loads of each uncertain area follow its forecast."""
    areas = {load.get("area") for load in draft.tables["loads"].values()} - {None}
    forecasts = {key: column for key, column in history.values.items() if key.name in areas}
    return list(profiles.add_demand(draft, replace(history, values=forecasts), in_mw=True)) if forecasts else []


def _add_must_take(draft: Draft, table: TimeSeries) -> list[profiles.Profile]:
    """Add the table as availabilities, and make its generators give all of theirs."""
    added = list(profiles.add_availability(draft, table))
    names = {profile.name for profile in added}
    for unit in draft.tables["generators"].values():
        if unit.get("availability_profile") in names:
            unit["must_take"] = 1.0
    return added
