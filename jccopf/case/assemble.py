"""From tables, wherever they came from, to the checked parts of a case."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import pandas as pd

from jccopf.case.checks import all_buses, reference_faults, references, rule_faults, warn_of_stray_buses
from jccopf.case.history import History
from jccopf.case.history_file import as_history
from jccopf.case.period_tables import PERIOD_TABLES, read_commitment, read_profiles
from jccopf.case.settings import SETTINGS, read_settings
from jccopf.case.tables import ElementRows, read_rows, unknown_rows
from jccopf.case.uncertain import respelt, variable_faults
from jccopf.elements import ELEMENTS, uncertain_tables
from jccopf.elements.grid import Grid
from jccopf.errors import Fault, InputError, suggest
from jccopf.files.table import Table
from jccopf.files.text import file_error
from jccopf.mixture import Mixture, as_mixture

MOST_ELEMENT_PERIODS = 200_000_000
HISTORIES = ("history", "holdout")
T = TypeVar("T")


@dataclass
class Draft:
    """The parts of a case, and the faults found so far. A table that could not be read is None."""

    faults: list[Fault] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Table | None] = field(default_factory=dict)
    histories: dict[str, History | None] = field(default_factory=dict)
    mixture: Mixture | None = None
    mixture_file: str = "the mixture"

    def attempt(self, read: Callable[..., T], *arguments: Any) -> T | None:
        """Read one part. Its faults are kept, so that the others' are found too."""
        try:
            return read(*arguments)
        except InputError as error:
            self.faults += error.faults
            return None


@cache
def _empty_frame(name: str) -> pd.DataFrame:
    return unknown_rows(name, name).to_frame()


def _horizon_faults(draft: Draft, tables: Mapping[str, ElementRows]) -> Iterator[Fault]:
    periods, count = draft.settings.get("periods"), sum(map(len, tables.values()))
    if periods and draft.mixture is not None and draft.mixture.periods < periods:
        cause = f"it is too short: it has {draft.mixture.periods} periods, and the case has {periods}."
        yield Fault(draft.mixture_file, None, None, cause)
    if periods and periods * count > MOST_ELEMENT_PERIODS:
        cause = f"elements times periods may be {MOST_ELEMENT_PERIODS:,} at most, and are {count:,} times {periods:,}."
        yield Fault(None, None, None, cause)
    if not count and all(elements.is_known for elements in tables.values()):
        yield Fault(None, None, None, "the case has no elements: it needs tables such as generators.csv and loads.csv.")


def _in_order(faults: list[Fault]) -> list[Fault]:
    files = {file: place for place, file in enumerate(dict.fromkeys(fault.file for fault in faults))}
    return sorted(dict.fromkeys(faults), key=lambda fault: (files[fault.file], fault.row is None, fault.row or 0))


def assemble(draft: Draft) -> dict[str, Any]:
    """The fields of a case, or one error that lists all its faults."""
    faults, periods = draft.faults, draft.settings.get("periods")
    if periods and draft.mixture is not None:
        draft.mixture = draft.mixture.over(periods)
    tables = {
        name: unknown_rows(name, name) if (table := draft.tables[name]) is None else read_rows(name, table, faults)
        for name in ELEMENTS
    }
    farms = tables["wind_farms"]
    used = {name for table, column in references(tables, "profiles") for name in table.texts[column]}
    profiles, commitment = None, None
    if (table := draft.tables["profiles"]) is not None:
        profiles = read_profiles(table, periods, used - {""}, farms, faults)
    if (table := draft.tables["commitment"]) is not None:
        commitment = read_commitment(table, periods, tables["generators"], faults)
    buses = all_buses(tables)
    faults += [
        *reference_faults(tables, buses, profiles),
        *rule_faults(tables, profiles, draft.settings),
        *_horizon_faults(draft, tables),
    ]

    ids = [name for table in uncertain_tables() for name in tables[table].ids]
    histories = {name: respelt(given, farms.ids, ids) for name, given in draft.histories.items() if given is not None}
    mixture = None if draft.mixture is None else respelt(draft.mixture, farms.ids, ids)
    if faults or profiles is None or commitment is None or periods is None:
        # On their own these wait for `solve`, which may be given another mixture.
        errors = histories.get("history", mixture)
        if (
            errors is not None
            and not any(fault.column == "id" for fault in faults)
            and all(tables[name].is_known for name in uncertain_tables())
        ):
            faults += variable_faults(farms.ids, ids, errors.variables, getattr(errors, "source", draft.mixture_file))
        raise InputError(_in_order(faults), draft.settings.get("name", "The case"))

    warn_of_stray_buses(tables, buses)
    frames = {name: table.to_frame() if len(table) else _empty_frame(name).copy() for name, table in tables.items()}
    frames["buses"] = pd.DataFrame({}, pd.Index(buses, dtype=object, name="id"))
    frames |= {"profiles": profiles.to_frame(periods), "commitment": commitment.to_frame(periods)}
    if (tables["lines"].numbers["reactance"] < 0).any():
        Grid(frames["buses"].index, frames["lines"])  # refuses reactances that cancel
    return draft.settings | frames | histories | {"mixture": mixture}


def all_tables() -> tuple[str, ...]:
    return (*ELEMENTS, *PERIOD_TABLES)


def part_names() -> tuple[str, ...]:
    return (*SETTINGS, *all_tables(), *HISTORIES, "mixture")


def drafted(parts: Mapping[str, Any]) -> Draft:
    """From parts in memory."""
    draft, known = Draft(), part_names()
    for name in parts:
        if name not in known:
            draft.faults.append(Fault(None, None, None, f"a case has no {name!r}.{suggest(name, known)}"))
    draft.settings = read_settings({name: parts.get(name) for name in SETTINGS}, None, draft.faults)
    draft.tables = {name: draft.attempt(_as_table, name, parts.get(name)) for name in all_tables()}
    for name in HISTORIES:
        if parts.get(name) is not None:
            draft.histories[name] = draft.attempt(as_history, parts[name], "any", f"the {name}")
    if parts.get("mixture") is not None:
        draft.mixture = draft.attempt(as_mixture, parts["mixture"])
    return draft


def _as_frame(name: str, given: Any) -> pd.DataFrame:
    if isinstance(given, pd.DataFrame):
        return given
    wrong = file_error(name, "a table must be a DataFrame, a list of dicts, or a dict of lists of one length.")
    if name == "buses" and isinstance(given, list | tuple) and not any(isinstance(bus, Mapping) for bus in given):
        given = {"id": given}
    if not isinstance(given, Mapping | list | tuple):
        raise wrong
    if not isinstance(given, Mapping) and not all(isinstance(row, Mapping) for row in given):
        raise wrong
    try:
        return pd.DataFrame(given if isinstance(given, Mapping) else list(given))
    except (TypeError, ValueError):
        raise wrong from None


def _as_table(name: str, given: Any) -> Table:
    if given is None:
        return Table.empty(name)
    frame = _as_frame(name, given)
    if not len(frame) and name in ELEMENTS:
        return Table.empty(name)
    if name in ELEMENTS and ELEMENTS[name].has_id:
        # Ids may stand in the index, which loses its name when frames are joined.
        has_column = any(str(column).strip().lower() == "id" for column in frame.columns)
        if not has_column and not isinstance(frame.index, pd.RangeIndex | pd.MultiIndex):
            frame = frame.rename_axis("id")
    return Table.of_frame(frame, name)
