"""Profiles from series: of loads, and of what generators can give. The holdout keeps them past the horizon."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jccopf.case.history import History
from jccopf.case.tables import is_note
from jccopf.errors import suggest
from jccopf.files.names import respell, squash
from jccopf.importers.draft import Draft, DraftRow, Origin, refuse
from jccopf.importers.horizon import length_of, over_horizon, period_starts
from jccopf.timeseries.headers import Key
from jccopf.timeseries.series import TimeSeries

_ALL_GAS = "gas"
_MOST_HOLDOUT_ROWS = 200_000  # of a holdout that holds only profiles

LoadGroup = dict[str, DraftRow]


class Profile(NamedTuple):
    """A profile of the case, and where it came from: a column of a series, as a share of `size`, within `bounds`."""

    name: str
    series: TimeSeries
    column: str
    size: float
    bounds: tuple[float, float] = (-np.inf, np.inf)


def _columns(series: TimeSeries) -> list[str]:
    if not (columns := [name for name in series.side("forecast") if not is_note(name)]):
        refuse(series.file, "it has no column of numbers besides the time.")
    return columns


def add_demand(draft: Draft, series: TimeSeries, *, in_mw: bool) -> Iterator[Profile]:
    """Give the loads their profiles. With `in_mw` a column is its loads' total, and otherwise it multiplies them."""
    values = over_horizon(draft, series, _columns(series))
    covered: set[str] = set()
    for column, label, loads in _groups(draft, series, in_mw):
        total = sum(load["p_mw"] for load in loads.values()) if in_mw else 1
        if total == 0:
            refuse(series.file, "its loads add up to 0 in the grid, so the column cannot be shared out.", column=column)
        if twice := covered & loads.keys():
            refuse(series.file, f"an earlier column covers {min(twice)!r} too.", column=column)
        covered |= loads.keys()
        profile = draft.add_profile(f"{label}_profile", values[column] / total)
        for name, load in loads.items():
            if load.get("profile"):
                draft.notes.left_out(f"The profiles that loads had before {series.file}", name)
            load["profile"] = profile
        yield Profile(profile, series, column, total)
        if in_mw and len(loads) > 1:
            draft.notes.assumed(
                f"A column of {series.file} is shared among its loads as in the grid's file", column or "load"
            )


def _units_of(draft: Draft, series: TimeSeries) -> dict[str, str]:
    """The generator that each column is for."""
    columns = _columns(series)
    names = respell(columns, [*draft.tables["generators"], *draft.idle_generators, *draft.tables["wind_farms"]])
    for column, name in zip(columns, names, strict=True):
        if name in draft.tables["wind_farms"]:
            refuse(series.file, f"{name!r} is a wind farm, whose forecast says what it can give.", column=column)
    return {
        column: draft.find_generator(name, Origin(series.file), column)
        for column, name in zip(columns, names, strict=True)
    }


def put_in_service(draft: Draft, availability: TimeSeries) -> None:
    """Switch on the generators that have an availability. A grid's file holds one hour, often with no sun."""
    for name in _units_of(draft, availability).values():
        if name in draft.idle_generators and draft.idle_generators[name]["bus"] in draft.tables["buses"]:
            draft.tables["generators"][name] = draft.idle_generators.pop(name)
            draft.notes.assumed("Generators out of service run where they have an availability", name)


def add_availability(draft: Draft, series: TimeSeries) -> Iterator[Profile]:
    """Give generators their availability profiles, from the most that they can give in MW."""
    units = {column: name for column, name in _units_of(draft, series).items() if name in draft.tables["generators"]}
    values = over_horizon(draft, series, list(units))
    for column, name in units.items():
        unit = draft.tables["generators"][name]
        highest = np.nanmax(series.side("forecast")[column])
        if not 0 < unit["p_max_mw"] < np.inf:
            unit["p_max_mw"] = highest
            draft.notes.assumed("A generator with no p_max_mw has its highest availability", name)
        is_share = 0 < highest <= 1 < unit["p_max_mw"] / 2
        size = 1.0 if is_share else unit["p_max_mw"] or 1.0
        if is_share:
            draft.notes.check("An availability that is never above 1 is taken as a share of p_max_mw, not as MW", name)
        elif highest > 1.001 * size:
            draft.notes.check("An availability above the generator's p_max_mw is cut to that", name)
        former_maximum = unit.pop("maximum_profile", None)
        if former_maximum or unit.get("availability_profile"):
            draft.notes.left_out(f"The availability that generators had before {series.file}", name)
        unit["availability_profile"] = draft.add_profile(f"{name}_availability", np.clip(values[column] / size, 0, 1))
        yield Profile(unit["availability_profile"], series, column, size, (0, 1))


def keep_in_holdout(draft: Draft, profiles: list[Profile]) -> None:
    """Add the profiles past the horizon to the holdout, so that a rolling run follows them."""
    starts = period_starts(draft)
    length = length_of(draft)
    profiles = [
        each for each in profiles if each.series.start is not None and each.series.start.max() >= starts[-1] + length
    ]
    if not profiles:
        return
    holdout = draft.holdout
    if holdout is None and draft.history is None and not draft.tables["wind_farms"]:
        count = int(min((each.series.times + each.series.length).max() - starts[0] for each in profiles) // length)
        time = (starts[0] + length * np.arange(min(count, _MOST_HOLDOUT_ROWS))).astype("datetime64[s]")
        no_variables = np.empty((len(time), 0))
        clock = profiles[0].series.clock
        holdout = History((), time, no_variables, no_variables, zone=clock.name, clock=clock)
    if holdout is None:
        files = [each.series.file for each in profiles]
        draft.notes.left_out("With no actuals of the wind to roll on, the rows after the horizon", files)
        return
    times, row = np.unique(holdout.time.astype(float), return_inverse=True)
    period = ((times - starts[0]) // length).astype(int) % draft.periods
    means = {series: series.latest().means(times, length) for series in {each.series for each in profiles}}
    columns = {} if holdout.others is None else dict(holdout.others.items())
    for name, series, column, size, bounds in profiles:
        values = pd.Series(np.clip(means[series][Key(column, "forecast")] / size, *bounds))
        if values.hasnans:
            gaps = f"{values.isna().sum():,} periods of holdout.csv, which repeat its last whole horizon"
            draft.notes.check(f"{series.file} has no value for {gaps}", name)
        columns[name] = values.groupby(period).ffill().fillna(pd.Series(draft.profiles[name][period])).to_numpy()[row]
        draft.notes.assumed("holdout.csv holds these profiles too, so that `jccopf roll` follows them", name)
    draft.holdout = replace(holdout, others=pd.DataFrame(columns))


def note_what_is_steady(draft: Draft) -> None:
    """Note the free generators and the loads that no series varies."""
    if draft.periods > 1:
        free = [name for name, unit in draft.tables["generators"].items() if _is_free_and_steady(draft, name, unit)]
        what = "Generators that cost nothing can give their p_max_mw in every period, as they have no --availability"
        draft.notes.assumed(what, free)
        if draft.idle_generators:
            draft.notes.assumed("Generators out of service stay off, unless --availability gives them a series")
    for table in ("loads", "gas_loads"):
        steady = [name for name, load in draft.tables[table].items() if not load.get("profile")]
        draft.notes.assumed("Loads with no profile are the same in every period", steady if draft.periods > 1 else [])


def _is_free_and_steady(draft: Draft, name: str, unit: DraftRow) -> bool:
    has_cost = (
        any(map(unit.get, ("cost_0", "cost_1", "cost_2", "gas_node")))
        or len({cost for _, cost in draft.cost_points.get(name, ())}) > 1
    )
    varies = unit.get("availability_profile") or unit.get("maximum_profile")
    return unit["p_max_mw"] > 0 and not has_cost and not varies


def _groups(draft: Draft, series: TimeSeries, in_mw: bool) -> Iterator[tuple[str, str, LoadGroup]]:
    """Each column, with a name for its profile and the loads that it covers."""
    columns = _columns(series)
    loads = {name: load for name, load in draft.tables["loads"].items() if name not in draft.steady_loads}
    gas_loads = {} if in_mw else draft.tables["gas_loads"]
    places: defaultdict[str, LoadGroup] = defaultdict(dict)
    for name, load in loads.items():
        places[squash(f"bus{load['bus']}")][name] = load
        if area := draft.area_of_bus.get(load["bus"]):
            places[squash(f"area{area}")][name] = load
    by_id = {**gas_loads, **draft.tables["loads"]}
    for_gas = [column for column in columns if column in gas_loads or (gas_loads and squash(column) == _ALL_GAS)]
    # Columns that say neither a load's id, nor "bus7" or "area1". They may be bare numbers of buses or of areas.
    bare = [
        column for column in columns if column not in by_id and column not in for_gas and squash(column) not in places
    ]
    kinds = [kind for kind in ("area", "bus") if all(squash(kind + column) in places for column in bare)]
    for column in columns:
        if column in by_id:
            yield column, column, {column: by_id[column]}
        elif column in for_gas:
            yield column, _ALL_GAS, gas_loads
        elif column not in bare:
            yield column, squash(column), places[squash(column)]
        elif len(kinds) == 1:
            yield column, kinds[0] + column, places[squash(kinds[0] + column)]
        elif kinds:
            refuse(series.file, f"this may be an area or a bus. Name it area{column} or bus{column}.", column=column)
        elif len(columns) - len(for_gas) == 1 and not re.fullmatch(r"[^\W\d]*[ _]?\d+", column):
            draft.notes.assumed(f"The one column of {series.file} stands for all the loads of the grid")
            yield column, "load", loads
        else:
            unknown = next(
                (one for one in bare if not {squash(f"area{one}"), squash(f"bus{one}")} & places.keys()), None
            )
            cause = "it mixes areas and buses. Name the columns like area1 and bus7."
            if unknown:
                cause = f"this is no load, and no bus or area that has one.{suggest(unknown, [*by_id, *places])}"
                cause += " To read only some columns, name them with --load-column." * (in_mw and len(columns) > 1)
            refuse(series.file, cause, column=unknown)
