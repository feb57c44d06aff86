"""What a run's tables say of its plans: the schedule, its cost, and the margins that the errors broke."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jccopf.case.case import Case
from jccopf.chance.exposure import Exposure, chance_constraints, outage_constraints
from jccopf.chance.sampling import sampled_limits
from jccopf.dispatch.period_model import Breach
from jccopf.elements import chance_kinds, elements_of
from jccopf.elements.chance import SIDES
from jccopf.elements.element import Arrays, Schedule
from jccopf.elements.loads import Loads
from jccopf.elements.wind_farms import WindFarms
from jccopf.result.exact import TOLERANCE
from jccopf.result.run_layout import RESERVES
from jccopf.result.schedule import cost_by_period


class Violation(NamedTuple):
    """A limit that the errors would have broken, had every unit answered them by its planned share."""

    kind: str
    side: str
    id: str
    excess: float


class PeriodRecord(NamedTuple):
    """What one period adds to the tables of a run."""

    row: dict[str, Any]  # of periods.csv
    tables: dict[str, Arrays]  # by table and column, a value for each element
    violations: list[Violation]
    breaches: list[Breach]  # the limits that settling could not keep

    def in_steps(self, count: int) -> Iterator[PeriodRecord]:
        """A copy for each of the period's steps, with its part of the costs."""
        for _ in range(count):
            row = {name: value / count if name.endswith("_cost") else value for name, value in self.row.items()}
            yield PeriodRecord(
                row, {table: dict(columns) for table, columns in self.tables.items()}, self.violations, []
            )


class PlanRecorder:
    """Makes the records of a plan's periods, which must be asked for in turn."""

    def __init__(self, case: Case, schedule: Schedule, exposure: Exposure) -> None:
        self._case = case
        self._schedule = schedule
        self._exposure = exposure
        self._costs = cost_by_period(case, schedule)
        self._linear_limits = chance_constraints(case, schedule, exposure)
        # These remember the errors of earlier periods, as pressures do.
        self._path_limits = [(limit, limit.follow(1)) for limit in sampled_limits(case, schedule, exposure)]

    def record(self, period: int, errors: np.ndarray) -> PeriodRecord:
        """Of a period of the plan, counted from 0. Where an error is NaN, no violation is counted."""
        kinds = [kind for kind in elements_of(self._case) if kind.results]
        tables = {
            kind.table: {column: values[period] for column, values in self._schedule[kind.table].items()}
            for kind in kinds
        }
        farms = WindFarms.of(self._case)
        if len(farms):
            tables[farms.table]["scheduled_mw"] = farms.forecast[period] - tables[farms.table]["spill_mw"]

        costs = {f"{part}_cost": cost[period] for part, cost in self._costs.items()}
        row: dict[str, Any] = costs | {"carried_cost": sum(costs.values())}
        row["demand_mw"] = Loads.of(self._case).demand[period].sum()
        for name in RESERVES:
            row[name] = sum(float(tables[kind.table][name].sum()) for kind in kinds if name in kind.reserves)

        violations = list(self._violations(period, np.nan_to_num(errors)))
        if np.isnan(errors).any():
            return PeriodRecord(row, tables, [], [])
        counts = Counter(violation.kind for violation in violations)
        row |= {f"{kind}_violations": counts[kind] for kind in chance_kinds()}
        return PeriodRecord(row, tables, violations, [])

    def _violations(self, period: int, errors: np.ndarray) -> Iterator[Violation]:
        is_this_period = np.arange(self._case.periods)[:, None] == period
        after_outages = outage_constraints(
            self._case, self._schedule, self._exposure, lambda sums: is_this_period * abs(sums @ errors)
        )
        for limit in (*self._linear_limits, *after_outages):
            excess = limit.used(period, errors[None])[0] - limit.room[period]
            for place in np.flatnonzero(excess > TOLERANCE):
                yield Violation(limit.kind, limit.side, limit.ids[place], excess[place])
        for path_limit, step in self._path_limits:
            for side, excess in zip(SIDES, step(period, errors[None])[:, 0], strict=True):
                for place in np.flatnonzero(excess > TOLERANCE):
                    # A gas network that collapses breaks its bounds by no finite amount.
                    amount = float(excess[place]) if np.isfinite(excess[place]) else np.nan
                    yield Violation(path_limit.kind, side, path_limit.ids[place], amount)
