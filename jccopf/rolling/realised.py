"""Put a run's settled periods together as one result, and check that against the exact model.

Where settling had to break a limit, the result's case says what was really done, and a note says so too: a surplus or
a shortfall becomes a priced unit or well, and a ramp or a bound that was exceeded is lifted.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jccopf.case.case import Case, evolve
from jccopf.case.events import in_periods
from jccopf.case.records import RECORD_FORMAT
from jccopf.case.uncertain import uncertainty_faults
from jccopf.chance.exposure import given_shares
from jccopf.chance.extremes import Quantiles
from jccopf.elements import ELEMENTS, elements_of
from jccopf.elements.columns import Text
from jccopf.elements.element import Schedule, filled
from jccopf.elements.generators import Generators
from jccopf.errors import listed
from jccopf.mixture import Mixture
from jccopf.result.ac_judge import DC_RULES, ac_faults
from jccopf.result.exact import TOLERANCE, broken_rules, worst_breaches
from jccopf.result.result import Result
from jccopf.result.run import Run
from jccopf.result.run_layout import settled_columns
from jccopf.result.schedule import blank_schedule
from jccopf.result.summary import totals
from jccopf.rolling.settling import Settler
from jccopf.rolling.stocks import Stocks
from jccopf.rolling.timeline import seconds
from jccopf.rolling.window_case import WindowConditions

# For an imbalance at a bus or a gas node: the table of the element that stands for it, and that table's columns for
# the place, the least and the most supply, the price, and the result.
_STAND_INS = {
    "buses": ("generators", "bus", "p_min_mw", "p_max_mw", "cost_1", "p_mw"),
    "gas_nodes": ("wells", "node", "flow_min_t_per_h", "flow_max_t_per_h", "cost", "flow_t_per_h"),
}


def realised_result(run: Run, settler: Settler, opening: Stocks) -> Result:
    """All the run's periods as they really went. `opening` are the stocks before the first."""
    case = _case_as_it_went(run, settler)
    schedule = blank_schedule(case)
    for kind in (kind for kind in elements_of(case) if kind.results):
        table = getattr(run, kind.table)
        schedule[kind.table] |= {name: _by_period(run, table, f"actual_{name}") for name in settled_columns(kind)}
    schedule["buses"]["loss_mw"] = filled(schedule["buses"]["loss_mw"], 0)  # an earlier release did not record it
    case = opening.ending_on(schedule).put_in(case)

    notes: list[str] = []
    is_imbalance = run.breaches["table"].isin(_STAND_INS)
    case = _with_ramps_as_used(case, schedule, notes)
    is_of_stock = ~is_imbalance & (run.breaches["table"] != Generators.table)
    case = _with_bounds_lifted(case, run.breaches[is_of_stock], notes)
    case = _with_imbalances(case, schedule, run.breaches[is_imbalance], notes)
    case = _with_no_errors(case)
    for table_name, shares in given_shares(case).items():
        schedule[table_name]["participation"] = shares

    breaches = worst_breaches(case, schedule, Quantiles(case.mixture or Mixture.certain(case.periods), 0.5))
    is_ac = settler.options.ac
    broken = [rule for rule in broken_rules(breaches) if not (is_ac and rule in DC_RULES)]
    faults_under_ac = ac_faults(case, schedule) if is_ac else []
    notes += faults_under_ac
    notes += [f"The settled periods break the exact model: {name} by {breaches[name]:.2g}." for name in broken]
    bound_penalties = None if is_imbalance.all() else float(run.breaches["cost"][~is_imbalance].sum())
    summary: dict[str, Any] = {
        "format": RECORD_FORMAT,
        "status": "not_converged" if broken or faults_under_ac else "solved",
        "notes": notes,
        "epsilon": settler.options.epsilon,
        "uncertainty": f"settled within {settler.options.settle}",
        "participation": "fixed",
        "method": "sqp",
        "solver": settler.solver.lower(),
        "iterations": case.periods,
        "solve_seconds": float(run.windows["carrying_seconds"].sum()),
        **totals(case, schedule, bound_penalties),
        "weymouth_gap": breaches.get("weymouth", 0.0),
    }
    if is_ac:
        summary |= {"ac": True, "loss_mwh": float(case.period_hours * schedule["buses"]["loss_mw"].sum())}
    return Result(case, summary, schedule, mixture=case.mixture)


def _by_period(run: Run, table: pd.DataFrame, column: str) -> np.ndarray:
    return table[column].to_numpy(float).reshape(len(run.periods), -1)


def _case_as_it_went(run: Run, settler: Settler) -> Case:
    """With the actuals as forecasts, the units that really ran, and every event known."""
    times = seconds(run.periods["time"].to_numpy())
    profile_names = run.actual_profiles["id"].iloc[: len(run.actual_profiles) // len(times)]
    profiles = dict(zip(profile_names, _by_period(run, run.actual_profiles, "value").T, strict=True))
    states = zip(run.case.generators.index, _by_period(run, run.generators, "actual_on").T, strict=True)
    commitment = {unit: on for unit, on in states if not on.all()}
    settler.begin_at(int(times[0]))
    case = settler.cases.case(WindowConditions(times, np.zeros(0), profiles, commitment))
    return evolve(case, events=in_periods(case, times))


def _with_ramps_as_used(case: Case, schedule: Schedule, notes: list[str]) -> Case:
    """Lift the ramps of a unit that had no choice, as one that lost its fuel."""
    units = Generators.of(case)
    change = np.diff(schedule[units.table]["p_mw"], axis=0, prepend=filled(units.p_start_mw, 0)[None])
    starts, stops = units.switches(units.on)
    rose_too_fast = change > units.ramp_limits[0] + TOLERANCE / 2
    fell_too_fast = -change > units.ramp_limits[1] + TOLERANCE / 2
    exceeded = {
        "start_max_mw": rose_too_fast & starts,
        "stop_max_mw": fell_too_fast & stops,
        "ramp_up_mw_per_h": rose_too_fast & ~starts,
        "ramp_down_mw_per_h": fell_too_fast & ~stops,
    }
    lifted = {}
    for column, by_period in exceeded.items():
        if (is_exceeded := by_period.any(axis=0)).any():
            lifted[column] = np.where(is_exceeded, np.inf, getattr(units, column))
            notes.append(f"{listed(units.ids[is_exceeded])} had to exceed {column}, which is unlimited in this case.")
    return evolve(case, generators=case.generators.assign(**lifted)) if lifted else case


def _with_bounds_lifted(case: Case, breaches: pd.DataFrame, notes: list[str]) -> Case:
    """Lift the bounds on stored energy that could not be kept. Each is named as its column is."""
    for (table, element, column), rows in breaches.groupby(["table", "id", "limit"]):
        frame = getattr(case, table).copy()
        profile_column = f"{column.removesuffix('_mwh')}_profile"
        highest_multiplier = 1.0
        if profile_column in frame and (profile := frame.loc[element, profile_column]):
            highest_multiplier = max(case.profiles[profile].max(), 1.0)
            frame.loc[element, profile_column] = ""
        widened = frame.loc[element, column] * highest_multiplier + rows["amount"].max()
        frame.loc[element, column] = 0.0 if "_min_" in column else widened
        case = evolve(case, **{table: frame})
        notes.append(f"{element} missed its {column} by up to {rows['amount'].max():.4g}. It is lifted in this case.")
    return case


def _with_imbalances(case: Case, schedule: Schedule, breaches: pd.DataFrame, notes: list[str]) -> Case:
    """Add an element for each surplus and shortfall, to the case and to the schedule."""
    names = []
    for (place_table, place, is_short), rows in breaches.groupby(["table", "id", breaches["amount"] > 0]):
        table, place_column, least, most, price, result = _STAND_INS[place_table]
        frame = getattr(case, table)
        name = f"{'shortfall' if is_short else 'surplus'} at {place}"
        while name in frame.index:
            name += "_"
        supply = np.zeros(case.periods)
        supply[rows["period"].to_numpy(int) - 1] = rows["amount"]

        cells = {column.name: "" if isinstance(column, Text) else column.blank for column in ELEMENTS[table].columns}
        cells |= {place_column: place, least: min(supply.min(), 0), most: max(supply.max(), 0)}
        cells[price] = rows["cost"].sum() / (case.period_hours * supply.sum())
        if frame["participation"].notna().any():
            cells["participation"] = 0.0
        added = pd.DataFrame([cells], pd.Index([name], object, name=frame.index.name)).astype(frame.dtypes)
        case = evolve(case, **{table: pd.concat([frame, added])})
        for column, values in schedule[table].items():
            schedule[table][column] = np.column_stack([values, supply * (column == result)])
        names.append(name)
    if names:
        notes.append(f"Some balances could not be kept. The case has a priced element for each: {listed(names)}.")
    return case


def _with_no_errors(case: Case) -> Case:
    """Give the case a mixture of zeros, if the units that ran leave some to hold the shares that any mixture needs."""
    farms = case.wind_farms.index.tolist()
    if not farms:
        return case
    with_default_shares = evolve(case, generators=case.generators.assign(participation=np.nan))
    for candidate in (case, with_default_shares):
        if not uncertainty_faults(candidate, farms):
            return evolve(candidate, mixture=Mixture.certain(case.periods, farms))
    return case
