"""What the plots read of a result or a run."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jccopf.case.case import Case, evolve
from jccopf.chance.learning import period_starts
from jccopf.elements import cost_parts, result_columns
from jccopf.elements.element import KindSchedule, Schedule
from jccopf.elements.generators import Generators
from jccopf.elements.loads import Loads
from jccopf.elements.wind_farms import WindFarms
from jccopf.errors import Fault, raise_faults
from jccopf.files.text import StrPath, as_path
from jccopf.report.canvas import Timeline
from jccopf.report.kinds import with_panels
from jccopf.result.result import Result, arrays_of, margins_of, read_result, schedule_of
from jccopf.result.run import Run, read_run
from jccopf.result.run_layout import run_tables
from jccopf.result.schedule import cost_by_period

# A limit counts as reached within this share of its range.
AT_LIMIT = 1e-3
_KEYS = ("table", "id", "limit")


@dataclass(frozen=True, eq=False)
class Operation:
    """The plan of a result, or what a rolling run carried out. Arrays have a row for each of `periods`."""

    case: Case
    periods: np.ndarray
    schedule: Schedule
    asked: Schedule | None  # the margins that the errors ask for; a run keeps none
    demand: np.ndarray
    forecasts: np.ndarray  # periods x farms
    output_range: np.ndarray  # 2 x periods x generators
    costs: dict[str, np.ndarray]
    starts: np.ndarray | None  # the time at which each period starts, if the case has dates

    @property
    def wind(self) -> np.ndarray:
        return self.forecasts.sum(axis=1)

    @property
    def is_plan(self) -> bool:
        return self.asked is not None

    @property
    def has_line_margins(self) -> bool:
        return self.asked is not None and any(margin.any() for margin in self.asked["lines"].values())

    def chart(self, caption: str) -> Timeline:
        return Timeline(caption, self.periods, starts=self.starts)

    def total(self, table: str, column: str) -> np.ndarray:
        return self.schedule[table][column].sum(axis=1)

    @property
    def sharing(self) -> list[str]:
        """The tables of all that may answer the errors."""
        return [table for table, columns in self.schedule.items() if "participation" in columns]

    def layers(self, what: str) -> Iterator[tuple[str, np.ndarray, str]]:
        """The "power" or "gas" that each further kind of element supplies: its label, its total, and no colour."""
        case = self.case
        if not self.is_plan:  # a run's windows are gone, so its case stands in for them
            rows = (self.periods - 1) % len(case.profiles)
            case = evolve(case, periods=len(rows), profiles=case.profiles.iloc[rows], events=case.events[:0])
        for kind in filter(len, (element_type.of(case) for element_type in with_panels())):
            parts = [amount.sum(axis=1) for _, amount in getattr(kind, what)(KindSchedule(self.schedule, kind.table))]
            yield kind.table.replace("_", " "), sum(parts, np.zeros(len(self.periods))), ""

    @cached_property
    def flow_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most flow on each line that the errors may bring."""
        flow = self.schedule["lines"]["flow_mw"]
        if self.asked is None:
            return flow, flow
        margins = self.asked["lines"]
        return flow - np.maximum(margins["down"], 0), flow + np.maximum(margins["up"], 0)

    @cached_property
    def loading(self) -> tuple[np.ndarray, np.ndarray]:
        """The scheduled flow, and the flow with its margin, as shares of the limit in the tighter direction.

        A line with no limit has a loading of 0.
        """
        least, most = self.flow_range
        flow = self.schedule["lines"]["flow_mw"]
        limit = self.case.lines["limit_mw"].to_numpy(float)
        limit = np.where(limit > 0, limit, np.inf)
        return np.where(most >= -least, flow, -flow) / limit, np.maximum(most, -least) / limit

    @cached_property
    def pressure_room(self) -> np.ndarray:
        """How far each gas node's pressure is from its nearer limit, as a share of its range."""
        low, high = (self.case.gas_nodes[f"pressure_{end}_bar"].to_numpy(float) for end in ("min", "max"))
        least, most = self.pressure_reach
        return np.minimum(least - low, high - most) / np.maximum(high - low, 0.01 * high)

    @cached_property
    def pressure_reach(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pressure less its margin, and with it. There is one where line pack is the buffer."""
        pressure = self.schedule["gas_nodes"]["pressure_bar"]
        margins = (self.asked or {}).get("gas_nodes", {})
        return pressure - margins.get("down", 0), pressure + margins.get("up", 0)


def starts_of(case: Case) -> np.ndarray | None:
    """The time at which each period starts, if the case has dates."""
    return None if case.start is None else period_starts(case)[:-1]


def _planned(result: Result) -> Operation | None:
    if result.status != "solved":
        return None
    case = result.case
    schedule = schedule_of(result)
    return Operation(
        case,
        periods=np.arange(1, case.periods + 1),
        schedule=schedule,
        asked=margins_of(result),
        demand=Loads.of(case).demand.sum(axis=1),
        forecasts=WindFarms.of(case).forecast,
        output_range=Generators.of(case).on * Generators.of(case).output_range,
        costs=cost_by_period(case, schedule),
        starts=starts_of(case),
    )


def _carried_out(run: Run) -> Operation | None:
    """The run's periods. One that an earlier release had no plan for is left out."""
    case = run.case
    rows = run.periods.dropna(subset="carried_cost")
    if rows.empty:
        return None
    periods = pd.Index(rows["period"].to_numpy(int))

    def arrays(table: str) -> dict[str, np.ndarray]:
        frame = getattr(run, table)
        ids = getattr(case, table).index
        frame = frame.fillna(dict.fromkeys(frame.columns[frame.isna().all()], 0))  # an earlier release lacked them
        numbered = frame.assign(period=periods.get_indexer(frame["period"]) + 1)
        return arrays_of(numbered, f"{table}.csv", ids, len(periods), run_tables()[table][2:])

    planned = run.variables.groupby(["period", "id"])["planned"].sum().unstack()
    ends = np.array([case.generators[f"p_{end}_mw"].to_numpy(float) for end in ("min", "max")])
    return Operation(
        case,
        periods=periods.to_numpy(),
        schedule={table: arrays(table) for table in result_columns()},
        asked=None,
        demand=rows["demand_mw"].to_numpy(float),
        forecasts=planned.reindex(periods, columns=case.wind_farms.index).fillna(0).to_numpy(float),
        output_range=np.repeat(ends[:, None], len(periods), axis=1),
        costs={part: rows[f"{part}_cost"].fillna(0).to_numpy(float) for part in cost_parts()},
        starts=rows["time"].to_numpy(),
    )


class Subject:
    """What a report is about."""

    def __init__(self, source: Result | Run | StrPath) -> None:
        if not isinstance(source, Result | Run):
            source = read_run(source) if (as_path(source) / "windows.csv").is_file() else read_result(source)
        self.source: Result | Run = source
        if isinstance(source, Result):
            raise_faults(_column_faults(source), "The result")

    @cached_property
    def operation(self) -> Operation | None:
        return _planned(self.source) if isinstance(self.source, Result) else _carried_out(self.source)


def _column_faults(result: Result) -> Iterator[Fault]:
    """A result opens without looking into these tables, which a user may have edited."""
    wanted = {"rounds": ("round", "cost", "gap"), "relaxations": (*_KEYS, "period", "amount")}
    if result.status == "solved":
        wanted["binding"] = (*_KEYS, "period", "shadow_price", "margin")
    for name, columns in wanted.items():
        frame = getattr(result, name)
        for column in columns:
            if column not in frame:
                yield Fault(f"{name}.csv", None, column, "this column is missing.")
            elif column not in _KEYS and len(frame) and frame[column].dtype.kind not in "iuf":
                yield Fault(f"{name}.csv", None, column, "it must hold only numbers.")


def over_periods(run: Run, caption: str, periods: np.ndarray) -> Timeline:
    return Timeline(caption, periods, starts=run.periods.set_index("period")["time"][periods].to_numpy())


def over_windows(run: Run, caption: str) -> Timeline:
    return Timeline(caption, run.windows["window"].to_numpy(int), "window")
