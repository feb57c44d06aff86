"""What a kind of element tells the stages. Arrays are periods x elements, or over the elements alone."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from jccopf.elements.availability import availability
from jccopf.elements.chance import SIGNS, ChanceConstraint
from jccopf.elements.columns import Column, Text
from jccopf.elements.grid import grid_of, positions

if TYPE_CHECKING:
    from jccopf.case.case import Case
    from jccopf.chance.exposure import Exposure
    from jccopf.chance.margins import Margins
    from jccopf.program.builder import Builder

Arrays = dict[str, np.ndarray]
Schedule = dict[str, Arrays]  # table -> result column -> periods x elements
Named = Iterable[tuple[str, np.ndarray]]
Breaches = Iterable[tuple[str, list[np.ndarray]]]  # a rule, and what must be at most 0 for it
Multipliers = Mapping[tuple[str, str], np.ndarray]  # of a plan's rules, by table and name; 0 for one that it lacks
StockPrices = Iterable[tuple[str, str, np.ndarray, np.ndarray]]  # a stock's table and column, its price, and its range
Wrongs = Iterable[tuple[np.ndarray, str, str]]  # which rows, the column, and the cause

# In $/MWh: the price that decides between dispatches of equal cost. It is no part of a result's cost. A larger one is
# surer to outweigh the solver's tolerance; a smaller one moves the prices less.
TIE_BREAK_PRICE = 2e-3
# A target is lowered to this part of what could just be reached, since the solver needs some room.
REACHABLE_PART = 0.999


class Found:
    """A dispatch as one kind sees it: its own result columns are attributes."""

    def __init__(self, schedule: Schedule, table: str) -> None:
        self.schedule, self.table = schedule, table

    def __getattr__(self, column: str) -> np.ndarray:
        return self.schedule[self.table][column]

    def of(self, kind: type[Element]) -> Found:
        return Found(self.schedule, kind.table)


class Stock(NamedTuple):
    """A result column whose last value is the next window's `start`. Every window must end on the `target`."""

    column: str
    start: str
    target: str = ""
    at_most: str = ""
    may_be_cyclic: bool = False  # with no start given, the horizon ends as it began


class Swing(NamedTuple):
    """How far the fuel that units drew from the line pack took the gas network from its schedule, in one period."""

    pressure_bar: np.ndarray | float = 0.0
    supply_t_per_h: np.ndarray | float = 0.0
    unbalanced_t: float = 0.0
    has_collapsed: bool = False


class Moment(NamedTuple):
    """A period of a plan, counted from 0, under the errors that came true. `starts` are the kind's stocks before it."""

    period: int
    errors: np.ndarray
    exposure: Exposure
    starts: Arrays
    swing: Swing = Swing()


class Carried(NamedTuple):
    starts: Arrays  # of the next period
    actuals: Arrays  # further columns of a run's table
    totals: dict[str, float]  # what it adds to columns of a run's periods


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
    results: ClassVar[tuple[str, ...]] = ()
    newer_results: ClassVar[tuple[str, ...]] = ()  # those that a result of format 1 lacks; they are read as 0
    is_always_written: ClassVar[bool] = False  # its result table, even where the case has no such elements
    running_sums: ClassVar[tuple[tuple[str, str, str], ...]] = ()  # a result column, its start, and its hourly rate
    cost_parts: ClassVar[tuple[str, ...]] = ()
    stocks: ClassVar[tuple[Stock, ...]] = ()
    actuals: ClassVar[tuple[str, ...]] = ()  # see `Carried`
    error_sign: ClassVar[float | None] = None  # if one may be uncertain: what a unit of its error injects at its bus
    chance_kind: ClassVar[str] = ""  # what its chance constraints are called
    reserves: ClassVar[Mapping[str, str]] = {}  # result columns that are the room of those, each with its side

    def __init__(self, case: Case) -> None:
        self.case, self.periods, self.hours = case, case.periods, case.period_hours
        self.ids: pd.Index = getattr(case, self.table).index
        self._count = len(self.ids)

    @classmethod
    def of(cls, case: Case) -> Self:
        """Made once for each case, so that what follows from the columns is worked out once too."""
        made = vars(case).setdefault("_elements", {})
        if cls not in made:
            made[cls] = cls(case)
        return made[cls]

    def __len__(self) -> int:
        return self._count

    def __getattr__(self, column: str) -> Any:
        if "case" in vars(self) and column in (arrays := arrays_of(self.case, self.table)):
            return vars(self).setdefault(column, arrays[column])
        raise AttributeError(f"{type(self).__name__} has no column {column!r}")

    @cached_property
    def _places(self) -> Arrays:
        return vars(self.case).setdefault("_places", {}).setdefault(self.table, {})

    def at(self, column: str) -> np.ndarray:
        """Where the names in a column stand in the table that it refers to; -1 for a blank."""
        if column not in self._places:
            target = next(own.refers_to for own in self.columns if own.name == column and isinstance(own, Text))
            known = self.case.profiles.columns if target == "profiles" else getattr(self.case, str(target)).index
            names = getattr(self, column)
            self._places[column] = positions(names, known) if any(names) else np.full(len(names), -1)
        return self._places[column]

    def islands(self, column: str = "bus") -> np.ndarray:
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
    def faults(cls, given: Any, settings: Mapping[str, Any]) -> Wrongs:
        """What no single cell shows. `given` has each column as an attribute, with NaN or "" for a cell at fault."""
        return ()

    def most_power(self) -> Named:
        """The most that they could inject, by the column that names the bus."""
        return ()

    def most_gas(self) -> Named:
        """The same for gas, by the column that names the node."""
        return ()

    # The program

    def build(self, model: Builder) -> None:
        """Add the kind's variables, rows, costs and injections."""

    def completed(self, found: Found) -> Arrays:
        """Result columns that follow exactly from the others."""
        return {}

    def tidied(self, found: Found, margins: Arrays) -> Arrays:
        """Result columns without what costs nothing and serves nothing. `margins` has what the errors ask, by side."""
        return {}

    def margins_of_limits(self, up: np.ndarray, down: np.ndarray) -> Arrays:
        """What the errors took from each limit of `build`. Where that is NaN, it is not worth listing as binding."""
        return {}

    def causes(self, relaxed: Mapping[str, np.ndarray], margins: Margins) -> Iterable[str]:
        """Sentences on why there is no dispatch, given which elements had to give way in each limit."""
        return ()

    # A result

    def breaches(self, found: Found) -> Breaches:
        """The exact rules, but for the balances and the chance constraints."""
        return ()

    def power(self, found: Found) -> Named:
        """What they inject, by the column that names the bus."""
        return ()

    def gas(self, found: Found) -> Named:
        """What they put in, by the column that names the node."""
        return ()

    def costs(self, found: Found) -> Named:
        """In $ for each hour, by part."""
        return ()

    # The errors

    def expected(self) -> np.ndarray:
        """The forecasts, where they may be uncertain."""
        raise NotImplementedError

    def share_weights(self) -> np.ndarray | None:
        """Their weights in answering their island's error. A kind that has any has the result column participation."""
        return None

    def may_respond(self) -> np.ndarray:
        """Which could take a share, where the dispatch chooses them."""
        return np.ones((self.periods, len(self)), bool)

    @property
    def has_margins(self) -> bool:
        """Whether this case gives it the chance constraints that its kind may have."""
        return bool(self.chance_kind)

    def share_constraints(self, found: Found, exposure: Exposure) -> Iterator[ChanceConstraint]:
        """For a kind with shares: each of its `reserves` covers its share of the island's shortfall, or surplus."""
        members = exposure.members(self)

        def move(totals: np.ndarray, periods: int | slice) -> np.ndarray:
            return found.participation[periods] * (totals @ members.T)

        for name, side in self.reserves.items():
            sums, room = -SIGNS[side] * exposure.totals, getattr(found, name)
            yield ChanceConstraint(self.chance_kind, side, self.table, self.ids, sums, room, move, limit=name)

    def chance_constraints(self, found: Found, exposure: Exposure) -> Iterator[ChanceConstraint]:
        yield from ()

    # From one window to the next

    def carry_out(self, found: Found, moment: Moment) -> Carried:
        starts = {}
        for stock in self.stocks:
            most = getattr(self, stock.at_most) if stock.at_most else np.inf
            starts[stock.start] = np.clip(getattr(found, stock.column)[moment.period], 0, most)
        return Carried(starts, {}, {})

    def stock_prices(self, found: Found, multipliers: Multipliers) -> StockPrices:
        """What one more unit of a stock, left after each period, would save the rest of the plan."""
        return ()

    def reachable_targets(self) -> Arrays:
        """Its stocks' targets, lowered where no dispatch could reach them."""
        return {}


def arrays_of(case: Case, table: str) -> dict[str, Any]:
    """A table's columns, taken out of pandas once."""
    known = vars(case).setdefault("_arrays", {})
    if table not in known:
        frame = getattr(case, table)
        columns = zip(frame.columns.tolist(), frame.dtypes.tolist(), frame.to_numpy(object).T, strict=True)
        known[table] = {
            name: cells.astype(float) if of.kind in "fiub" else cells.tolist() for name, of, cells in columns
        }
    return known[table]


def by_period(case: Case, table: str) -> np.ndarray:
    """The profiles or the commitment over the horizon, with a last column of ones."""
    known = vars(case).setdefault("_arrays", {})
    if (table, case.periods) not in known:
        frame = getattr(case, table)
        known[table, case.periods] = padded = np.ones((case.periods, frame.shape[1] + 1))
        if frame.shape[1]:
            padded[:, :-1] = frame.to_numpy(float)[: case.periods]
    return known[table, case.periods]


def filled(values: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
    return np.where(np.isnan(values), fallback, values)


def following(values: np.ndarray, last: np.ndarray | float) -> np.ndarray:
    """Each period's successor."""
    return np.vstack([values[1:], np.broadcast_to(last, values.shape[1:])])


def is_named(names: Iterable[str]) -> np.ndarray:
    return np.array([bool(name) for name in names], dtype=bool)
