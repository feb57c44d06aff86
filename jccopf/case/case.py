"""A case in memory."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import pandas as pd

from jccopf.case.grid import Grid
from jccopf.case.history import History
from jccopf.case.schema import TABLES
from jccopf.files.text import StrPath
from jccopf.mixture import Mixture


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """A power grid and a gas network over a horizon.

    Each table is indexed by id and holds every column of its schema, with blanks filled in. `buses` lists every bus.
    `profiles` and `commitment` are indexed by period, from 1, and may be longer than `periods`.
    """

    name: str
    periods: int
    period_hours: float
    start: datetime | None
    linepack_end_min_t: float | None
    buses: pd.DataFrame
    lines: pd.DataFrame
    generators: pd.DataFrame
    cost_curves: pd.DataFrame
    loads: pd.DataFrame
    wind_farms: pd.DataFrame
    batteries: pd.DataFrame
    links: pd.DataFrame
    power_to_gas: pd.DataFrame
    gas_nodes: pd.DataFrame
    pipes: pd.DataFrame
    short_pipes: pd.DataFrame
    valves: pd.DataFrame
    compressors: pd.DataFrame
    regulators: pd.DataFrame
    wells: pd.DataFrame
    storages: pd.DataFrame
    gas_loads: pd.DataFrame
    profiles: pd.DataFrame
    commitment: pd.DataFrame
    history: History | None = None
    holdout: History | None = None
    mixture: Mixture | None = None

    def __repr__(self) -> str:
        sizes = (f"{len(getattr(self, name))} {name}" for name in TABLES if len(getattr(self, name)))
        return f"<Case {self.name!r}: {self.periods} periods of {self.period_hours:g} h, {', '.join(sizes)}>"

    def replace(self, **changes: Any) -> Case:
        """A checked copy with other settings, tables, histories or mixture, given as to `make_case`."""
        from jccopf.case.build import changed_case

        return changed_case(self, changes)

    def write(self, folder: StrPath) -> None:
        """Write a case folder that reads back the same. Only a case that jccopf wrote is ever replaced."""
        from jccopf.case.write import write_case

        write_case(self, folder)

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self.buses.index, self.lines)


def grid_of(case: Case) -> Grid:
    """The case's islands and power flow, factored once."""
    return case._grid


def evolve(case: Case, **changes: Any) -> Case:
    """A changed copy, unchecked: for values that jccopf itself has worked out."""
    changed = dataclasses.replace(case, **changes)
    if "_grid" in vars(case) and not {"buses", "lines"} & changes.keys():
        vars(changed)["_grid"] = case._grid
    return changed
