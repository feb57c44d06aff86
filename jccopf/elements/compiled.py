"""A case as the engine reads it: compiled once from its DataFrames to arrays that cannot be written to.

A compiled case has three parts, so that a rolling window or a settled period replaces only what differs:

- `CaseStructure`: what is joined to what, and the factored grid. Cases that differ only in numbers share one.
- `CompiledTable`: the columns of one table of elements. A table that does not change is shared too.
- `CompiledPeriods`: the profiles, or the commitment.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jccopf.elements.grid import Grid, positions

# For each table of elements, the columns that name a row of another, each with that table.
References = Mapping[str, Mapping[str, str]]
Kind = TypeVar("Kind")

_GRID_NUMBERS = ("reactance", "shift_deg")
_GRID_NAMES = ("from_bus", "to_bus")


def _read_only(values: np.ndarray) -> np.ndarray:
    values.flags.writeable = False
    return values


@dataclass(frozen=True, eq=False)
class CompiledTable:
    """The ids of a table of elements, and its columns: numbers as arrays of floats, and names as lists."""

    index: pd.Index
    columns: Mapping[str, Any]

    @classmethod
    def of(cls, frame: pd.DataFrame) -> CompiledTable:
        # One conversion of the whole frame is far quicker than one for each column.
        columns = zip(frame.columns.tolist(), frame.dtypes.tolist(), frame.to_numpy(object).T, strict=True)
        return cls(
            frame.index,
            {
                name: _read_only(cells.astype(float)) if dtype.kind in "fiub" else cells.tolist()
                for name, dtype, cells in columns
            },
        )

    @cached_property
    def count(self) -> int:
        return len(self.index)

    def __len__(self) -> int:
        return self.count

    def with_numbers(self, numbers: Mapping[str, np.ndarray]) -> CompiledTable:
        """The table with other values in these columns."""
        arrays = {name: _read_only(np.array(values, float)) for name, values in numbers.items()}
        return CompiledTable(self.index, {**self.columns, **arrays})


@dataclass(frozen=True, eq=False)
class CompiledPeriods:
    """The profiles or the commitment. `values` (periods x columns) may run past the horizon."""

    columns: pd.Index
    values: np.ndarray

    @classmethod
    def of(cls, frame: pd.DataFrame) -> CompiledPeriods:
        return cls(frame.columns, _read_only(frame.to_numpy(float, copy=True)))

    def padded(self, periods: int) -> np.ndarray:
        """The first periods, with a last column of ones, which a position of -1 selects."""
        padded = np.ones((periods, len(self.columns) + 1))
        if len(self.columns):
            padded[:, :-1] = self.values[:periods]
        return _read_only(padded)


@dataclass(frozen=True, eq=False)
class CaseStructure:
    """What is joined to what. Two compiled cases with the same structure object differ only in numbers and events.

    places: for each table and column of `references`, the position of each name in its target; -1 for a blank.
    """

    references: References
    places: Mapping[tuple[str, str], np.ndarray]
    grid: Grid

    @classmethod
    def of(cls, tables: Mapping[str, CompiledTable], references: References, grid: Grid) -> CaseStructure:
        places = {
            (table, column): places_of(tables[table].columns[column], tables[target].index)
            for table, targets in references.items()
            for column, target in targets.items()
        }
        return cls(references, places, grid)


def places_of(names: list[str], targets: pd.Index) -> np.ndarray:
    """The position of each name among the targets; -1 for a blank."""
    return _read_only(positions(names, targets) if any(names) else np.full(len(names), -1))


@dataclass(frozen=True, eq=False, repr=False)
class CompiledCase:
    """The settings of a case, and its tables as arrays. Each table is an attribute too, as in a `Case`."""

    name: str
    periods: int
    period_hours: float
    start: datetime | None
    linepack_end_min_t: float | None
    curtailment: str
    linepack_buffer: bool
    renomination_h: float
    tables: Mapping[str, CompiledTable]
    profiles: CompiledPeriods
    commitment: CompiledPeriods
    structure: CaseStructure
    # By table, what makes its elements in place of their own kind. See `jccopf.case.case.corrected`.
    corrections: Mapping[str, Callable[[CompiledCase], Any]] = field(default_factory=dict)
    _kinds: dict[Callable[..., Any], Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls, settings: Mapping[str, Any], frames: Mapping[str, pd.DataFrame], references: References
    ) -> CompiledCase:
        """Compile a checked case. It raises an InputError where the lines' reactances cancel."""
        tables = {name: CompiledTable.of(frames[name]) for name in references}
        return cls(
            **settings,
            tables=tables,
            profiles=CompiledPeriods.of(frames["profiles"]),
            commitment=CompiledPeriods.of(frames["commitment"]),
            structure=CaseStructure.of(tables, references, _grid_of_tables(tables)),
        )

    def __getattr__(self, table: str) -> CompiledTable:
        try:
            return vars(self)["tables"][table]
        except KeyError:
            raise AttributeError(f"A compiled case has no attribute {table!r}") from None

    def __getstate__(self) -> dict[str, Any]:
        """The kinds are left behind, since a worker process makes them anew more quickly than it receives them."""
        return vars(self) | {"_kinds": {}}

    @property
    def compiled(self) -> CompiledCase:
        """Itself, so that it serves wherever the elements take a `Case`."""
        return self

    @cached_property
    def padded_profiles(self) -> np.ndarray:
        return self.profiles.padded(self.periods)

    @cached_property
    def padded_commitment(self) -> np.ndarray:
        return self.commitment.padded(self.periods)

    def elements(self, kind: Callable[[CompiledCase], Kind]) -> Kind:
        """The elements of a kind. They are made once, so that what follows from their columns is worked out once."""
        if kind not in self._kinds:
            self._kinds[kind] = self.corrections.get(kind.table, kind)(self)  # type: ignore[attr-defined]
        return self._kinds[kind]

    def evolved(self, settings: Mapping[str, Any], frames: Mapping[str, pd.DataFrame]) -> CompiledCase:
        """The case with these settings and tables in place of its own. Only those tables are compiled."""
        tables = {name: CompiledTable.of(frame) for name, frame in frames.items() if name in self.tables}
        periods = {name: CompiledPeriods.of(frame) for name, frame in frames.items() if name not in self.tables}
        return self._with_tables(tables, **settings, **periods)

    def with_numbers(self, numbers: Mapping[str, Mapping[str, np.ndarray]]) -> CompiledCase:
        """The case with other values in some columns of numbers, by table and column."""
        return self._with_tables({name: self.tables[name].with_numbers(columns) for name, columns in numbers.items()})

    def _with_tables(self, changed: Mapping[str, CompiledTable], **fields: Any) -> CompiledCase:
        tables = {**self.tables, **changed}
        structure = self.structure
        has_same_grid = not changed.keys() & {"buses", "lines"} or _has_same_grid(self.tables, tables)
        if not has_same_grid or not all(self._is_joined_alike(name, table) for name, table in changed.items()):
            grid = structure.grid if has_same_grid else _grid_of_tables(tables)
            structure = CaseStructure.of(tables, structure.references, grid)
        return replace(self, tables=tables, structure=structure, **fields)

    def _is_joined_alike(self, name: str, table: CompiledTable) -> bool:
        """Whether a new table has the ids of the old one, and names the same rows of other tables."""
        old = self.tables[name]
        has_same_ids = name == "events" or table.index.equals(old.index)  # an event is no part of the structure
        return has_same_ids and all(
            table.columns[text] == old.columns[text] for text in self.structure.references[name]
        )


def _grid_of_tables(tables: Mapping[str, CompiledTable]) -> Grid:
    return Grid(tables["buses"].index, tables["lines"].columns)


def _has_same_grid(old: Mapping[str, CompiledTable], new: Mapping[str, CompiledTable]) -> bool:
    old_lines = old["lines"].columns
    new_lines = new["lines"].columns
    return (
        old["buses"].index.equals(new["buses"].index)
        and all(old_lines[name] == new_lines[name] for name in _GRID_NAMES)
        and all(np.array_equal(old_lines[name], new_lines[name]) for name in _GRID_NUMBERS)
    )
