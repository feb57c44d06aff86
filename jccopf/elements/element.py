"""The base class of every kind of element: what a kind tells each stage, from reading a case to checking a result.

Arrays are periods x elements, or over the elements alone.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from jccopf.elements.availability import availability
from jccopf.elements.chance import SIGNS, ChanceConstraint
from jccopf.elements.columns import Column
from jccopf.elements.compiled import places_of
from jccopf.elements.grid import grid_of, positions
from jccopf.elements.interfaces import CaseView, ChanceMargins, ErrorExposure, ModelBuilder

Arrays = dict[str, np.ndarray]
Schedule = dict[str, Arrays]  # table -> result column -> periods x elements
Named = Iterable[tuple[str, np.ndarray]]  # arrays, each with the name of a column or of a part of the cost
Breaches = Iterable[tuple[str, list[np.ndarray]]]  # a rule, and what must be at most 0 for it
Multipliers = Mapping[tuple[str, str], np.ndarray]  # of a plan's rules, by table and name; 0 for one that it lacks
StockPrices = Iterable[tuple[str, str, np.ndarray, np.ndarray]]  # a stock's table and column, its price, and its range
RowFaults = Iterable[tuple[np.ndarray, str, str]]  # faults in a table: which rows, the column, and the cause

# In $/MWh: the price that decides between dispatches of equal cost. It is no part of a result's cost. A larger one is
# surer to outweigh the solver's tolerance; a smaller one moves the prices less.
TIE_BREAK_PRICE = 2e-3
# A target is lowered to this part of what could just be reached, since the solver needs some room.
REACHABLE_PART = 0.999


class KindSchedule:
    """A dispatch as one kind sees it: its own result columns are attributes."""

    def __init__(self, schedule: Schedule, table: str) -> None:
        self.schedule = schedule
        self.table = table

    def __getattr__(self, column: str) -> np.ndarray:
        return self.schedule[self.table][column]

    def of(self, kind: type[Element]) -> KindSchedule:
        """The same dispatch, as another kind sees it."""
        return KindSchedule(self.schedule, kind.table)


class Stock(NamedTuple):
    """A quantity that one window hands to the next, such as a storage's level. Each field names a column."""

    column: str  # of the result
    start: str  # of the case: the value before period 1, which is the last window's final one
    target: str = ""  # of the case: the least value at the end of the horizon
    at_most: str = ""  # of the case: the most that it can be
    may_be_cyclic: bool = False  # with no start given, the horizon ends as it began


class Element:
    """The elements of one kind in one case. Each column of their table is an attribute: an array, or a list of names.

    A kind overrides what it has to say. Only `build` sees the program, and nothing else calls it, so that a result is
    checked and costed from its own numbers alone. Its docstring goes into the reference, with a line such as
    "name: meaning" for each result column.
    """

    table: ClassVar[str]
    element: ClassVar[str]  # what one row is called
    columns: ClassVar[tuple[Column, ...]] = ()
    ordered: ClassVar[tuple[tuple[str, str], ...]] = ()  # pairs of columns, of which the first may not be the larger
    capacities: ClassVar[tuple[str, ...]] = ()  # the columns that an event lowers; see `derated`
    has_id: ClassVar[bool] = True
    is_gas: ClassVar[bool] = False
    is_restriction: ClassVar[bool] = True  # as a refinement's stand-in: whether it allows only what its kind does
    results: ClassVar[tuple[str, ...]] = ()
    newer_results: ClassVar[tuple[str, ...]] = ()  # those that a result of format 1 lacks; they are read as 0
    optional_results: ClassVar[tuple[str, ...]] = ()  # those that a result leaves out where they are all 0
    is_always_written: ClassVar[bool] = False  # its result table, even where the case has no such elements
    running_sums: ClassVar[tuple[tuple[str, str, str], ...]] = ()  # a result column, its start, and its hourly rate
    cost_parts: ClassVar[tuple[str, ...]] = ()
    stocks: ClassVar[tuple[Stock, ...]] = ()
    error_sign: ClassVar[float | None] = None  # if one may be uncertain: what a unit of its error injects at its bus
    chance_kind: ClassVar[str] = ""  # what its chance constraints are called
    reserves: ClassVar[Mapping[str, str]] = {}  # result columns that are the room of those, each with its side

    def __init__(self, case: CaseView) -> None:
        self.case = case.compiled
        self.periods = case.periods
        self.hours = case.period_hours
        self.ids: pd.Index = self.case.tables[self.table].index
        self._count = len(self.ids)
        self._profile_places: Arrays = {}

    @classmethod
    def of(cls, case: CaseView) -> Self:
        """The case's elements of this kind. They are made once, so what follows from the columns is cached too."""
        return case.compiled.elements(cls)

    def __len__(self) -> int:
        return self._count

    def __getattr__(self, column: str) -> Any:
        if "case" in vars(self) and column in (arrays := arrays_of(self.case, self.table)):
            return vars(self).setdefault(column, arrays[column])
        raise AttributeError(f"{type(self).__name__} has no column {column!r}")

    def at(self, column: str) -> np.ndarray:
        """Where the names in a column stand in the table, or among the profiles, that it refers to; -1 for a blank."""
        if (places := self.case.structure.places.get((self.table, column))) is not None:
            return places
        if column not in self._profile_places:
            self._profile_places[column] = places_of(getattr(self, column), self.case.profiles.columns)
        return self._profile_places[column]

    def islands(self, column: str = "bus") -> np.ndarray:
        """The island of the bus that a column names."""
        return grid_of(self.case).island_of_bus[self.at(column)]

    def multipliers(self, column: str) -> np.ndarray:
        """The profiles that a column names; 1 where it is blank."""
        return by_period(self.case, "profiles")[:, self.at(column)]

    @cached_property
    def availability(self) -> np.ndarray:
        """The part of each one's capacity that the case's events leave it. At 0 it is out."""
        return availability(self.case, arrays_of(self.case, "events"), self.table, self.ids)

    def derated(self, column: str) -> np.ndarray:
        """A column in each period, times the availability. One that is out has nothing, even of what is unlimited."""
        return np.where(self.availability > 0, getattr(self, column), 0) * self.availability

    # Reading

    @classmethod
    def faults(cls, rows: Any, settings: Mapping[str, Any]) -> RowFaults:
        """The faults that no single cell shows. `rows` has each column as an attribute; a bad cell is NaN or blank."""
        return ()

    def most_power(self) -> Named:
        """The most power that the elements could inject, by the column that names the bus."""
        return ()

    def most_gas(self) -> Named:
        """The most gas that the elements could put in, by the column that names the node."""
        return ()

    # The program

    def build(self, model: ModelBuilder) -> None:
        """Add the kind's variables, rows, costs and injections."""

    def build_last(self, model: ModelBuilder) -> None:
        """Add what depends on the injections of every kind."""

    def completed(self, dispatch: KindSchedule) -> Arrays:
        """Result columns that follow exactly from the others."""
        return {}

    def tidied(self, dispatch: KindSchedule, margins: Arrays) -> Arrays:
        """Result columns with any free surplus removed, such as an unneeded reserve. `margins` has the need by side."""
        return {}

    def margins_of_limits(self, up: np.ndarray, down: np.ndarray) -> Arrays:
        """What the errors took from each limit of `build`. Where that is NaN, it is not worth listing as binding."""
        return {}

    def causes(self, relaxed: Mapping[str, np.ndarray], margins: ChanceMargins) -> Iterable[str]:
        """Sentences on why there is no dispatch, given for which elements each limit had to be relaxed."""
        return ()

    # A result

    def breaches(self, dispatch: KindSchedule) -> Breaches:
        """How far the dispatch violates each of the kind's rules. Balances and chance constraints are checked apart."""
        return ()

    def power(self, dispatch: KindSchedule) -> Named:
        """The power that the elements inject, by the column that names the bus."""
        return ()

    def gas(self, dispatch: KindSchedule) -> Named:
        """The gas that the elements put in, by the column that names the node."""
        return ()

    def costs(self, dispatch: KindSchedule) -> Named:
        """The costs in $ for each hour, by the name of their part."""
        return ()

    # The errors

    def expected(self) -> np.ndarray:
        """The forecasts of a kind whose elements may be uncertain."""
        raise NotImplementedError

    def variable_names(self) -> list[str]:
        """What the variables of a mixture that belong to this kind may be called."""
        return self.ids.tolist()

    def parts_of(self, variables: Sequence[str]) -> np.ndarray:
        """The part of each variable's error that falls on each element (elements x variables)."""
        return 1.0 * (np.arange(len(self))[:, None] == positions(variables, self.ids))

    def share_weights(self) -> np.ndarray | None:
        """The elements' weights in answering their island's error. A kind with any has the result participation."""
        return None

    def may_respond(self) -> np.ndarray:
        """Which elements could take a share, where the dispatch chooses them."""
        return np.ones((self.periods, len(self)), bool)

    @property
    def has_margins(self) -> bool:
        """Whether this case gives it the chance constraints that its kind may have."""
        return bool(self.chance_kind)

    def share_constraints(self, dispatch: KindSchedule, exposure: ErrorExposure) -> Iterator[ChanceConstraint]:
        """For a kind with shares: each of its `reserves` covers its share of the island's shortfall, or surplus."""
        members = exposure.members(self)

        def move(totals: np.ndarray, periods: int | slice) -> np.ndarray:
            return dispatch.participation[periods] * (totals @ members.T)

        for name, side in self.reserves.items():
            sums = -SIGNS[side] * exposure.totals
            room = getattr(dispatch, name)
            yield ChanceConstraint(self.chance_kind, side, self.table, self.ids, sums, room, move, limit=name)

    def chance_constraints(self, dispatch: KindSchedule, exposure: ErrorExposure) -> Iterator[ChanceConstraint]:
        """The kind's limits that are to hold with a probability, with the room that the dispatch leaves each."""
        yield from ()

    # From one window to the next

    def stock_prices(self, dispatch: KindSchedule, multipliers: Multipliers) -> StockPrices:
        """What one more unit of a stock, left after each period, would save the rest of the plan."""
        return ()

    def reachable_targets(self) -> Arrays:
        """Its stocks' targets, lowered where no dispatch could reach them."""
        return {}


def arrays_of(case: CaseView, table: str) -> Mapping[str, Any]:
    """A table's columns: numbers as arrays that cannot be written to, and names as lists."""
    return case.compiled.tables[table].columns


def by_period(case: CaseView, table: str) -> np.ndarray:
    """The "profiles" or the "commitment" over the horizon, with a last column of ones."""
    return case.compiled.padded_profiles if table == "profiles" else case.compiled.padded_commitment


def filled(values: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
    """The values, with the fallback in place of each NaN."""
    return np.where(np.isnan(values), fallback, values)


def following(values: np.ndarray, last: np.ndarray | float) -> np.ndarray:
    """Shift the values one period back, so that each period holds its successor's, and the last holds `last`."""
    return np.vstack([values[1:], np.broadcast_to(last, values.shape[1:])])


def is_named(names: Iterable[str]) -> np.ndarray:
    """Which cells of a text column are not blank."""
    return np.array([bool(name) for name in names], dtype=bool)
