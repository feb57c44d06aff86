"""Checks that span columns or tables."""

from __future__ import annotations

import difflib
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from jccopf.case.period_tables import PeriodTable
from jccopf.case.tables import ElementRows
from jccopf.elements import uncertain_tables
from jccopf.elements.columns import Text
from jccopf.errors import Fault, JccopfWarning, listed, suggest
from jccopf.files.names import respell, shown, squash

Tables = Mapping[str, ElementRows]

# A grid with more empty dead ends than this has them by design. There, only one with an odd name is warned of.
_MANY_DEAD_ENDS = 10
_MOST_STRAY_BUSES_NAMED = 5  # each in a warning of its own
_MOST_HINTS = 200  # a hint compares one name with all the others
_MOST_EVENT_HINTS = 20  # each compares an id with all the ids of the case


def references(tables: Tables, target: str) -> Iterator[tuple[ElementRows, str]]:
    """The columns that name something in the target."""
    for rows in tables.values():
        for column in rows.kind.columns:
            if isinstance(column, Text) and column.refers_to == target and len(rows):
                yield rows, column.name


# Buses


def all_buses(tables: Tables) -> list[str]:
    """The listed buses, then those that lines reach. With neither, the one bus is the first that is named."""
    lines = tables["lines"].texts
    buses = [bus for bus in dict.fromkeys([*tables["buses"].ids, *lines["from_bus"], *lines["to_bus"]]) if bus]
    named = (bus for rows, column in references(tables, "buses") for bus in rows.texts[column] if bus)
    return buses or [next(named, "bus")]


def warn_of_stray_buses(tables: Tables, buses: list[str]) -> None:
    """Warn of each bus that may be a typing slip at the end of a line.

    Lines may name new buses, so a misspelt one is no fault. It stands out as a bus with nothing on it, which is a dead
    end or is spelt almost as another. Real grids have such buses too: listing them in buses.csv vouches for them.
    """
    strays = _stray_buses(tables, buses)
    if not strays:
        return
    lines = tables["lines"]
    other_buses = [bus for bus in buses if bus not in strays]
    closest = {bus: difflib.get_close_matches(bus, other_buses, n=1, cutoff=0.5) for bus in list(strays)[:_MOST_HINTS]}
    likeliest_slips = sorted(strays, key=lambda bus: (not strays[bus], not closest.get(bus)))
    advice = f"If it is meant, list it in {tables['buses'].source.file}."
    for bus in likeliest_slips[:_MOST_STRAY_BUSES_NAMED]:
        column = "from_bus" if bus in lines.texts["from_bus"] else "to_bus"
        meant = strays[bus] or next(iter(closest.get(bus, ())), None)
        hint = f" Did you mean {meant!r}?" if meant else ""
        cause = f"{bus!r} is a new bus, and nothing else is on it.{hint} {advice}"
        fault = lines.source.fault(lines.texts[column].index(bus), column, cause)
        warnings.warn(str(fault), JccopfWarning, stacklevel=2)
    if others := likeliest_slips[_MOST_STRAY_BUSES_NAMED:]:
        warnings.warn(f"{lines.source.file}: the same goes for {listed(others, 100)}.", JccopfWarning, stacklevel=2)


def _stray_buses(tables: Tables, buses: list[str]) -> dict[str, str | None]:
    """Each bus that may be a slip, with the bus that is spelt almost the same, if there is one."""
    lines = tables["lines"]
    vouched_for = set(tables["buses"].ids)
    if len(vouched_for) == len(buses) or not len(lines):
        return {}
    for rows, column in references(tables, "buses"):
        if rows is not lines:
            vouched_for.update(rows.texts[column])
    if vouched_for.issuperset(buses):
        return {}
    neighbours = defaultdict(set)
    for start, end in zip(lines.texts["from_bus"], lines.texts["to_bus"], strict=True):
        neighbours[start].add(end)
        neighbours[end].add(start)
    loose_name = {bus: _loosely(bus) for bus in buses}
    spellings = defaultdict(list)
    for bus in buses:
        spellings[loose_name[bus]].append(bus)

    strays = {}
    for bus in buses:
        twin = next((other for other in spellings[loose_name[bus]] if other != bus), None)
        if bus not in vouched_for and (twin or len(neighbours[bus]) == 1):
            strays[bus] = twin
    lists_most_buses = 2 * len(tables["buses"]) > len(buses)
    if len(strays) > _MANY_DEAD_ENDS and not lists_most_buses:
        usual_forms = {_form(bus) for bus in buses if bus not in strays}
        strays = {bus: twin for bus, twin in strays.items() if twin or _form(bus) not in usual_forms}
    return strays


def _form(bus: str) -> str:
    """What `b17` and `b204` have in common."""
    return re.sub(r"\d+", "#", bus)


def _loosely(bus: str) -> str:
    """What `Bus 04`, `bus_4` and `bus4.0` have in common."""
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"[.,]0+$", "", bus).casefold())
    return " ".join(word.lstrip("0") for word in words)


# References


def reference_faults(tables: Tables, buses: list[str], profiles: PeriodTable | None) -> Iterator[Fault]:
    """Faults for the names that lead nowhere."""
    lines = tables["lines"]
    bus_rows = tables["buses"]
    if lines.is_known and bus_rows.is_known:
        place = f"a bus of {lines.source.file} or {bus_rows.source.file}"
        if not len(lines) and not len(bus_rows):
            place = f"{buses[0]!r}: with no lines and no {bus_rows.source.file}, there is one bus"
        yield from _unknown_names(tables, "buses", buses, place)
    for target, rows in tables.items():
        if target != "buses" and rows.is_known:
            yield from _unknown_names(tables, target, rows.ids, f"an id in {rows.source.file}")
    if profiles is not None:
        farms = tables["wind_farms"]
        farm_ids = set(farms.ids)
        file = profiles.source.file
        names = [name for name in profiles.columns if name not in farm_ids]
        yield from _unknown_names(tables, "profiles", names, f"a profile in {file}")
        yield from farms.source.faults(
            [bool(name) and name not in profiles.columns for name in farms.ids],
            "id",
            lambda at: f"{file} has no column with the forecast of {farms.ids[at]!r}.{suggest(farms.ids[at], names)}",
        )


def _unknown_names(tables: Tables, target: str, known: list[str], place: str) -> Iterator[Fault]:
    """A name that is off only in its letter case, or is `4.0` for `4`, is mended in place. Any other is a fault."""
    allowed = {"", *known}
    hint = cache(lambda name: suggest(name, known))
    for rows, column in references(tables, target):
        if allowed.issuperset(rows.texts[column]):
            continue
        names = [name if name in allowed else re.sub(r"^(\d+)[.,]0+$", r"\1", name) for name in rows.texts[column]]
        names = rows.texts[column] = respell(names, known)
        yield from rows.source.faults(
            [name not in allowed for name in names],
            column,
            lambda at, names=names: f"{shown(names[at])} is not {place}.{hint(names[at])}",
        )


# Rules


def rule_faults(tables: Tables, profiles: PeriodTable | None, settings: Mapping[str, Any]) -> Iterator[Fault]:
    """The faults that single cells and references do not show."""
    yield from _shared_names(tables, profiles)
    for rows in filter(len, tables.values()):
        yield from _faults_of_kind(rows, settings)
        yield from _unmet_needs(tables, rows)
    yield from _event_faults(tables)


def _shared_names(tables: Tables, profiles: PeriodTable | None) -> Iterator[Fault]:
    farms = set(tables["wind_farms"].ids)
    owners = {"period": "the column of periods"}
    if profiles is not None:
        owners |= {name: f"a profile in {profiles.source.file}" for name in profiles.columns if name not in farms}
    rule = "Farms, loads, lines, gas loads and profiles need names that differ"
    for rows in (tables[name] for name in uncertain_tables()):
        if not owners.keys().isdisjoint(rows.ids):
            yield from rows.source.faults(
                [name in owners for name in rows.ids],
                "id",
                lambda at, ids=rows.ids, owners=owners: f"{ids[at]!r} is also {owners[ids[at]]}. {rule}.",
            )
        owners |= dict.fromkeys(filter(None, rows.ids), f"an id in {rows.source.file}")
    if areas := tables["loads"].texts.get("area"):
        yield from tables["loads"].source.faults(
            [area in owners for area in areas],
            "area",
            lambda at: f"{areas[at]!r} is also {owners[areas[at]]}. An area needs a name of its own.",
        )


def _faults_of_kind(rows: ElementRows, settings: Mapping[str, Any]) -> Iterator[Fault]:
    """What the kind itself refuses, and branches that end where they start."""
    for is_wrong, column, cause in rows.kind.faults(SimpleNamespace(**rows.numbers, **rows.texts), settings):
        yield from rows.source.faults(is_wrong, column, cause)
    for place in ("bus", "node"):
        if f"to_{place}" in rows.texts:
            ends = zip(rows.texts[f"from_{place}"], rows.texts[f"to_{place}"], strict=True)
            is_loop = [bool(start) and start == end for start, end in ends]
            yield from rows.source.faults(is_loop, f"to_{place}", f"the {rows.kind.element} ends where it starts.")


def _unmet_needs(tables: Tables, rows: ElementRows) -> Iterator[Fault]:
    for column in rows.kind.columns:
        if isinstance(column, Text) and column.needs and column.refers_to:
            target = tables[column.refers_to]
            lacking = {name for name, text in zip(target.ids, target.texts[column.needs], strict=True) if not text}
            cause = f"this {target.kind.element} has no {column.needs}, which a {rows.kind.element} needs."
            yield from rows.source.faults([name in lacking for name in rows.texts[column.name]], column.name, cause)


def _event_faults(tables: Tables) -> Iterator[Fault]:
    """Find the element that each event strikes, and write its id and table as the case has them."""
    events = tables["events"]
    with_ids = {name: rows for name, rows in tables.items() if rows.kind.has_id}
    if not len(events) or not all(rows.is_known for rows in with_ids.values()):
        return
    targets = _EventTargets(with_ids)
    events.texts["id"] = respell(events.texts["id"], targets.all_ids)
    causes: dict[str, dict[int, str]] = defaultdict(dict)
    for position, element_id in enumerate(events.texts["id"]):
        try:
            table = targets.table_of(element_id, events.texts["table"][position])
            targets.require_capacity(table, element_id, events.numbers["availability"][position])
            events.texts["table"][position] = table
        except _BadEvent as error:
            if element_id:  # a blank one is at fault already
                causes[error.column][position] = error.cause
    for column, by_position in causes.items():
        yield from events.source.faults(
            [at in by_position for at in range(len(events))], column, by_position.__getitem__
        )


class _BadEvent(Exception):
    def __init__(self, column: str, cause: str) -> None:
        self.column = column
        self.cause = cause


class _EventTargets:
    """The elements of a case, as events look them up."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._can_be_struck = [name for name, rows in tables.items() if rows.kind.capacities]
        self._table_of_word = {
            squash(word): name for name, rows in tables.items() for word in (name, rows.kind.element)
        }
        self._positions = {name: {id_: at for at, id_ in enumerate(rows.ids)} for name, rows in tables.items()}
        self._hints_left = _MOST_EVENT_HINTS
        self.all_ids = [id_ for rows in tables.values() for id_ in rows.ids]

    def table_of(self, element_id: str, stated_table: str) -> str:
        table = self._table_of_word.get(squash(stated_table.lower().removesuffix(".csv")))
        choices = ", ".join(self._can_be_struck)
        if stated_table and not table:
            raise _BadEvent("table", f"{shown(stated_table)} is not one of {choices}.")
        holders = [name for name in ([table] if table else self._tables) if element_id in self._positions[name]]
        if not holders:
            where = f"in {self._tables[table].source.file}" if table else "of the case"
            self._hints_left -= 1
            known = self._positions[table] if table else self.all_ids
            hint = suggest(element_id, known) if self._hints_left >= 0 else ""
            raise _BadEvent("id", f"{shown(element_id)} is not an id {where}.{hint}")
        fitting = [name for name in holders if name in self._can_be_struck]
        if not fitting:
            element = self._tables[holders[0]].kind.element
            raise _BadEvent("id", f"{shown(element_id)} is a {element}, and an event strikes only {choices}.")
        if len(fitting) > 1:
            cause = f"{shown(element_id)} is an id in {' and in '.join(fitting)}. Say here which is meant."
            raise _BadEvent("table", cause)
        return fitting[0]

    def require_capacity(self, table: str, element_id: str, availability: float) -> None:
        """A part of an unlimited capacity has no meaning."""
        rows = self._tables[table]
        position = self._positions[table][element_id]
        for column in rows.kind.capacities if 0 < availability < 1 else ():
            if rows.numbers[column][position] == np.inf:
                raise _BadEvent("availability", f"{shown(element_id)} has no {column} to take a part of. Give it one.")
