"""From tables, wherever they came from, to the checked parts of a case."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import pandas as pd

from jccopf.case.checks import all_buses, reference_faults, references, rule_faults, warn_of_stray_buses
from jccopf.case.history import History
from jccopf.case.history_file import as_history
from jccopf.case.period_tables import PERIOD_TABLES, PeriodTable, read_commitment, read_profiles
from jccopf.case.settings import SETTINGS, read_settings
from jccopf.case.tables import ElementRows, read_rows, unknown_rows
from jccopf.case.uncertain import respelt, variable_faults
from jccopf.elements import ELEMENTS, uncertain_tables
from jccopf.elements.columns import Number
from jccopf.errors import Fault, InputError, suggest
from jccopf.files.table import Table
from jccopf.files.text import file_error
from jccopf.mixture import Mixture, as_mixture

MOST_ELEMENT_PERIODS = 200_000_000
HISTORIES = ("history", "holdout")
Part = TypeVar("Part")


@dataclass
class CaseDraft:
    """The parts of a case, and the faults found so far. A table that could not be read is None."""

    faults: list[Fault] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Table | None] = field(default_factory=dict)
    histories: dict[str, History | None] = field(default_factory=dict)
    mixture: Mixture | None = None
    mixture_file: str = "the mixture"

    def attempt(self, read: Callable[..., Part], *arguments: Any) -> Part | None:
        """Read one part. Its faults are kept, so that the others' are found too."""
        try:
            return read(*arguments)
        except InputError as error:
            self.faults += error.faults
            return None


def all_tables() -> tuple[str, ...]:
    """The names of a case's tables."""
    return (*ELEMENTS, *PERIOD_TABLES)


def part_names() -> tuple[str, ...]:
    """The names of all that a case is made of: settings, tables, histories and the mixture."""
    return (*SETTINGS, *all_tables(), *HISTORIES, "mixture")


def drafted(parts: Mapping[str, Any]) -> CaseDraft:
    """A draft from parts in memory, by their names."""
    draft = CaseDraft()
    names = part_names()
    for name in parts:
        if name not in names:
            draft.faults.append(Fault(None, None, None, f"a case has no {name!r}.{suggest(name, names)}"))
    draft.settings = read_settings({name: parts.get(name) for name in SETTINGS}, None, draft.faults)
    draft.tables = {name: draft.attempt(_as_table, name, parts.get(name)) for name in all_tables()}
    for name in HISTORIES:
        if parts.get(name) is not None:
            draft.histories[name] = draft.attempt(as_history, parts[name], "any", f"the {name}")
    if parts.get("mixture") is not None:
        draft.mixture = draft.attempt(as_mixture, parts["mixture"])
    return draft


def assemble(draft: CaseDraft) -> dict[str, Any]:
    """The checked parts of a case by their names, or one error that lists all its faults."""
    faults = draft.faults
    periods = draft.settings.get("periods")
    if periods and draft.mixture is not None:
        draft.mixture = draft.mixture.over(periods)
    tables = {
        name: unknown_rows(name, name) if (table := draft.tables[name]) is None else read_rows(name, table, faults)
        for name in ELEMENTS
    }
    profiles, commitment = _read_period_tables(draft, tables)
    buses = all_buses(tables)
    faults += reference_faults(tables, buses, profiles)
    faults += rule_faults(tables, profiles, draft.settings)
    faults += _horizon_faults(draft, tables)

    farm_ids = tables["wind_farms"].ids
    uncertain_ids = [name for table in uncertain_tables() for name in tables[table].ids]
    uncertain_ids += dict.fromkeys(filter(None, tables["loads"].texts.get("area", ())))
    histories = {
        name: respelt(history, farm_ids, uncertain_ids)
        for name, history in draft.histories.items()
        if history is not None
    }
    mixture = None if draft.mixture is None else respelt(draft.mixture, farm_ids, uncertain_ids)
    if faults or profiles is None or commitment is None or periods is None:
        # Faults of the variables are listed only beside others. Alone they wait for `solve`, which may be given
        # another mixture.
        errors = histories.get("history", mixture)
        ids_are_known = all(tables[name].is_known for name in uncertain_tables())
        if errors is not None and ids_are_known and not any(fault.column == "id" for fault in faults):
            file = getattr(errors, "source", draft.mixture_file)
            faults += variable_faults(farm_ids, uncertain_ids, errors.variables, file)
        raise InputError(_by_file_and_row(faults), draft.settings.get("name", "The case"))

    warn_of_stray_buses(tables, buses)
    frames = _element_frames(tables, buses)
    frames |= {"profiles": profiles.to_frame(periods), "commitment": commitment.to_frame(periods)}
    return draft.settings | frames | histories | {"mixture": mixture}


def _element_frames(tables: Mapping[str, ElementRows], buses: list[str]) -> dict[str, pd.DataFrame]:
    """A frame for each kind of element. That of the buses also has those which only lines name."""
    frames = {name: rows.to_frame() if len(rows) else _empty_frame(name).copy() for name, rows in tables.items()}
    blanks = {column.name: column.blank for column in ELEMENTS["buses"].columns if isinstance(column, Number)}
    frames["buses"] = frames["buses"].reindex(pd.Index(buses, dtype=object, name="id")).fillna(blanks)
    return frames


def _read_period_tables(
    draft: CaseDraft, tables: Mapping[str, ElementRows]
) -> tuple[PeriodTable | None, PeriodTable | None]:
    """The profiles and the commitment."""
    periods = draft.settings.get("periods")
    profiles = commitment = None
    if (table := draft.tables["profiles"]) is not None:
        used = {name for rows, column in references(tables, "profiles") for name in rows.texts[column] if name}
        profiles = read_profiles(table, periods, used, tables["wind_farms"], draft.faults)
    if (table := draft.tables["commitment"]) is not None:
        commitment = read_commitment(table, periods, tables["generators"], draft.faults)
    return profiles, commitment


def _horizon_faults(draft: CaseDraft, tables: Mapping[str, ElementRows]) -> Iterator[Fault]:
    periods = draft.settings.get("periods")
    count = sum(map(len, tables.values()))
    if periods and draft.mixture is not None and draft.mixture.periods < periods:
        cause = f"it is too short: it has {draft.mixture.periods} periods, and the case has {periods}."
        yield Fault(draft.mixture_file, None, None, cause)
    if periods and periods * count > MOST_ELEMENT_PERIODS:
        cause = f"elements times periods may be {MOST_ELEMENT_PERIODS:,} at most, and are {count:,} times {periods:,}."
        yield Fault(None, None, None, cause)
    if not count and all(rows.is_known for rows in tables.values()):
        yield Fault(None, None, None, "the case has no elements: it needs tables such as generators.csv and loads.csv.")


def _by_file_and_row(faults: list[Fault]) -> list[Fault]:
    files = {file: place for place, file in enumerate(dict.fromkeys(fault.file for fault in faults))}
    return sorted(dict.fromkeys(faults), key=lambda fault: (files[fault.file], fault.row is None, fault.row or 0))


@cache
def _empty_frame(name: str) -> pd.DataFrame:
    return unknown_rows(name, name).to_frame()


def _as_frame(name: str, source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    is_list = isinstance(source, list | tuple)
    if name == "buses" and is_list and not any(isinstance(bus, Mapping) for bus in source):
        source = {"id": source}
    with suppress(TypeError, ValueError):
        if isinstance(source, Mapping):
            return pd.DataFrame(source)
        if is_list and all(isinstance(row, Mapping) for row in source):
            return pd.DataFrame(list(source))
    raise file_error(name, "a table must be a DataFrame, a list of dicts, or a dict of lists of one length.")


def _as_table(name: str, source: Any) -> Table:
    if source is None:
        return Table.empty(name)
    frame = _as_frame(name, source)
    if not len(frame) and name in ELEMENTS:
        return Table.empty(name)
    if name in ELEMENTS and ELEMENTS[name].has_id:
        # Ids may stand in the index, which loses its name when frames are joined.
        has_id_column = any(str(column).strip().lower() == "id" for column in frame.columns)
        if not has_id_column and not isinstance(frame.index, pd.RangeIndex | pd.MultiIndex):
            frame = frame.rename_axis("id")
    return Table.of_frame(frame, name)
