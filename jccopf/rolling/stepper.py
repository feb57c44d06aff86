"""One window after another: learn the errors, plan, and settle the periods that are carried out."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jccopf.case.case import Case
from jccopf.chance.extremes import Quantiles, UncertaintySet
from jccopf.chance.request import Errors, extremes_of
from jccopf.dispatch.period_model import stock_values
from jccopf.dispatch.relaxed import RelaxedPlan
from jccopf.elements.availability import period_seconds
from jccopf.elements.element import Schedule
from jccopf.errors import InputError, NotSolvedError
from jccopf.limits.refinement import SoftPrices
from jccopf.mixture import Mixture
from jccopf.options import Options
from jccopf.pipeline import Planner
from jccopf.program.program import Point
from jccopf.result.result import Result, schedule_of
from jccopf.result.run_layout import GIVEN_UP, RESERVES, STAGES, summed_columns
from jccopf.rolling.fine_steps import actuals_in_steps
from jccopf.rolling.lost_costs import with_lost_costs
from jccopf.rolling.past import Past
from jccopf.rolling.planned import PeriodRecord
from jccopf.rolling.settling import Settler, SystemState
from jccopf.rolling.stocks import Stocks
from jccopf.rolling.timeline import Outlook, datetimes
from jccopf.rolling.tracks import Tracks
from jccopf.rolling.window_case import WindowCases, WindowConditions, WindowPlan

# The actions of windows.csv: which plan guided the settling.
OWN_PLAN = "own plan"
FEWER_MARGINS = "fewer margins"
BROKEN_LIMITS = "broken limits"
NO_PLAN = "no plan"


@dataclass
class RunState:
    """With the error model, all that a run needs to go on."""

    system: SystemState
    first_time: int | None = None  # the start of the first window
    windows: int = 0
    periods: int = 0
    warm_start: Point | None = None  # for the next window


class Decision(NamedTuple):
    """A window that is planned and not yet carried out."""

    result: Result  # of its dispatch before any relaxation, solved or not
    outlook: Outlook
    plan: WindowPlan
    row: dict[str, Any]  # of windows.csv
    relaxations: pd.DataFrame | None  # if it is not solved: why, and by how much its plan relaxed the margins


class WindowRecord(NamedTuple):
    """What one window adds to the tables of a run."""

    row: dict[str, Any]
    periods: list[PeriodRecord]
    relaxations: pd.DataFrame | None


class Stepper:
    """Call `decide` and `carry_out` in turn. Only `carry_out` changes the `state`."""

    def __init__(
        self, case: Case, variables: tuple[str, ...], tracks: Tracks, options: Options, steps: int = 1
    ) -> None:
        """Each period is settled in so many `steps`."""
        if options.step > case.periods:
            raise InputError(f"step is {options.step}, and a window has only {case.periods} periods to carry out.")
        self.variables = variables
        self.tracks = tracks
        self.options = options
        self.state = RunState(SystemState(Stocks.of(case)))
        self._cases = WindowCases(case, variables)
        self._planner = Planner(self._cases.base, variables, options)
        self.settler = Settler(case, variables, options, self._planner.dispatcher.exposure, steps)

    def decide(self, outlook: Outlook, past: Past) -> Decision:
        """Plan the next window."""
        started = time.perf_counter()
        conditions, case, errors, row = self._errors(outlook, past)
        errors = replace(errors, seconds={"learning": time.perf_counter() - started})

        case = self.state.system.stocks.put_in(case)
        held = _held_off(case, outlook)
        result, point = self._planner.plan(case, errors, self.state.warm_start, held)
        if self.options.commit:
            case = result.case
            conditions = conditions._replace(commitment={unit: on.to_numpy() for unit, on in case.commitment.items()})

        row |= {f"{stage}_seconds": result.summary["seconds"].get(stage, 0.0) for stage in STAGES}
        row |= {name: result.summary[name] for name in ("status", "cost", "iterations")}
        row["held_periods"] = outlook.held_periods
        row["commitment_gap"] = result.summary.get("commitment_gap")
        if result.status == "solved":
            plan = self._plan(case, conditions, schedule_of(result), point)
            relaxations = None
            row |= {"action": OWN_PLAN, "cause": ""} | dict.fromkeys(GIVEN_UP, 0.0)
        else:
            plan, relaxations, facts = self._fallback(result, case, conditions, errors.extremes)
            row |= facts
        row["seconds"] = time.perf_counter() - started
        return Decision(result, outlook, plan._replace(held=held), row, relaxations)

    def carry_out(
        self, decision: Decision, actuals: np.ndarray, fine_actuals: np.ndarray | None = None
    ) -> WindowRecord:
        """Settle a period for each row of actuals. The state moves on only once they all are.

        fine_actuals: a row for each step of those periods, where they have several.
        """
        started = time.perf_counter()
        state = self.state
        outlook = decision.outlook
        plan = decision.plan
        if decision.result.status != "solved" and self.options.on_failure == "stop":
            raise NotSolvedError(f"Window {state.windows + 1} is {decision.result.status}. {decision.row['cause']}")
        first_time = self._first_time(outlook)
        self.settler.begin_at(first_time)
        by_step = actuals if fine_actuals is None else actuals_in_steps(plan.conditions.planned, actuals, fine_actuals)
        periods, state.system = self.settler.settle(plan, by_step, state.system, state.periods + 1)
        state.first_time = first_time
        state.windows += 1
        if (point := plan.point or state.warm_start) is not None:
            state.warm_start = point.shifted(len(outlook.time), len(actuals))

        self._enter_series(periods, decision, by_step)
        row = decision.row | _from_periods(periods)
        row["carrying_seconds"] = time.perf_counter() - started
        row["seconds"] += row["carrying_seconds"]
        return WindowRecord(row, periods, decision.relaxations)

    def _enter_series(self, periods: list[PeriodRecord], decision: Decision, actuals: np.ndarray) -> None:
        """Number and date the settled periods, and enter the forecast, planned and actual value of each variable."""
        state = self.state
        outlook = decision.outlook
        variables = {
            "forecast": outlook.forecast.repeat(self.settler.steps, axis=0),
            "planned": decision.plan.conditions.planned.repeat(self.settler.steps, axis=0),
            "actual": actuals,
        }
        times = datetimes(outlook.time[0] + period_seconds(self.settler.cases.base) * np.arange(len(periods)))
        for place, (period, start) in enumerate(zip(periods, times, strict=True)):
            state.periods += 1
            period.row.update(period=state.periods, window=state.windows, action=decision.row["action"], time=start)
            if self.variables:
                period.tables["variables"] = {name: values[place] for name, values in variables.items()}

    def _first_time(self, outlook: Outlook) -> int:
        return int(outlook.time[0]) if self.state.first_time is None else self.state.first_time

    def _errors(self, outlook: Outlook, past: Past) -> tuple[WindowConditions, Case, Errors, dict[str, Any]]:
        """The window's conditions and its case, the errors about them, and facts for its row."""
        options = self.options
        window = self.state.windows + 1
        run_start = self._first_time(outlook)
        is_other_policy = options.uncertainty != "chance" and bool(self.variables)
        takes_history = is_other_policy and self.tracks.learns and not options.correct_forecasts
        facts: dict[str, Any] = {}
        if takes_history or not options.uses_errors:
            mixture = Mixture.certain(len(outlook.time), self.variables)
        else:
            mixture, facts = self.tracks.mixture(window, run_start, outlook, past)
        conditions, mixture = self._cases.conditions(outlook, mixture, run_start, self.tracks.follows_errors)
        if options.correct_forecasts:
            mixture = Mixture.certain(len(outlook.time), self.variables)
        case = self._cases.case(conditions)
        extremes = extremes_of(
            case,
            past.history if takes_history else mixture,
            options,
            seed=options.seed + window - 1,
            # A history's errors are about the forecast, which is not always what is planned for.
            shift=outlook.forecast - conditions.planned if takes_history else None,
            exposure=self._planner.dispatcher.exposure,
        )
        return conditions, case, Errors(extremes, mixture if isinstance(extremes, Quantiles) else None), facts

    def _fallback(
        self, failed: Result, case: Case, conditions: WindowConditions, extremes: UncertaintySet
    ) -> tuple[WindowPlan, pd.DataFrame, dict[str, Any]]:
        """For a window that is not solved: a plan to guide its settling, its relaxations, and facts for its row."""
        action, case, relaxed = self._relaxed(case, extremes)
        facts = {"action": action, "cause": _on_one_line(failed.summary["notes"])}
        if relaxed is None:
            return WindowPlan(case, conditions), failed.relaxations, facts | {"given_up_share": 1.0}
        plan = self._plan(case, conditions, relaxed.schedule, relaxed.point)
        return plan, pd.concat([failed.relaxations, relaxed.amounts], ignore_index=True), facts | relaxed.totals

    def _relaxed(self, case: Case, extremes: UncertaintySet) -> tuple[str, Case, RelaxedPlan | None]:
        """Relax the margins, and if that fails the limits too. Gives the action, the case and the relaxed plan."""
        if self.options.on_failure == "stop":
            return NO_PLAN, case, None
        lost = self.settler.lost
        solve_relaxed = partial(self._planner.dispatcher.solve_relaxed, start=self.state.warm_start)
        # Else a storage that the errors have drained would make every later window infeasible too.
        case = self.state.system.stocks.within_reach(case).put_in(case)
        if relaxed := solve_relaxed(case, extremes, SoftPrices(*lost)):
            return FEWER_MARGINS, case, relaxed
        # Settling holds the limits, so it needs a plan only to value the stocks by.
        case = with_lost_costs(case, lost)
        if relaxed := solve_relaxed(case, extremes, SoftPrices(*lost, softens_limits=True)):
            return BROKEN_LIMITS, case, relaxed
        return NO_PLAN, case, None

    def _plan(self, case: Case, conditions: WindowConditions, schedule: Schedule, point: Point | None) -> WindowPlan:
        values = None if point is None else stock_values(case, schedule, point, self.settler.lost)
        return WindowPlan(case, conditions, schedule, values, point)


def _on_one_line(notes: list[str]) -> str:
    """Join a result's notes, whose indented lines are the items of a list."""
    return " ".join(notes).replace("\n  ", "; ").replace(":;", ":")


def _from_periods(periods: list[PeriodRecord]) -> dict[str, Any]:
    """What a window's row takes from its periods: the first one's time and reserves, and the sums over all."""
    row = {name: periods[0].row[name] for name in ("window", "time", *RESERVES)}
    for name in summed_columns():
        amounts = [period.row[name] for period in periods if name in period.row]
        row[name] = sum(amounts) if amounts else None
    return row


def _held_off(case: Case, outlook: Outlook) -> np.ndarray:
    """0 where a unit's column of the series holds it off, and NaN where a commitment may choose (periods x units)."""
    held = np.full((case.periods, len(case.generators)), np.nan)
    for name in outlook.columns.keys() & set(case.generators.index):
        held[outlook.columns[name] == 0, case.generators.index.get_loc(name)] = 0
    return held
