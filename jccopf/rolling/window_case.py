"""The case of one window, or of one period as it really went, from the run's case and the series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd

from jccopf.case import events
from jccopf.case.case import Case, evolve
from jccopf.elements.availability import period_seconds
from jccopf.elements.element import Arrays, Schedule
from jccopf.mixture import Mixture
from jccopf.program.program import Point
from jccopf.rolling.timeline import Outlook, datetimes, repeated_rows

_DEMAND_COLUMNS = {"loads": "p_mw", "gas_loads": "flow_t_per_h"}


class WindowConditions(NamedTuple):
    """All that sets a window's case apart, except the stocks. Arrays have a row for each period."""

    time: np.ndarray
    planned: np.ndarray  # the value of each variable that the dispatch is made for
    profiles: Arrays
    commitment: Arrays
    later_commitment: Mapping[str, np.ndarray] = MappingProxyType({})  # as it is given for the periods after these


class WindowPlan(NamedTuple):
    """What guides the settling of a window. It has no schedule if not even a relaxed dispatch was found."""

    case: Case
    conditions: WindowConditions
    schedule: Schedule | None = None
    values: Schedule | None = None  # of its stocks, as `stock_values` gives them
    point: Point | None = None  # for settling, and the next window, to start from
    held: np.ndarray | None = None  # periods x generators: 0 where the series holds a unit off, and otherwise NaN

    def values_after(self, period: int) -> Schedule:
        """The values of the stocks at the end of one period. With no `values` there are none."""
        return {
            table: {column: by_period[:, period] for column, by_period in columns.items()}
            for table, columns in (self.values or {}).items()
        }


class _VariableProfile(NamedTuple):
    """The profile that carries an uncertain variable's value into a case."""

    name: str
    unit_value: float  # what a multiplier of 1 stands for
    stated_profile: str = ""  # of a line: the profile that the user gave its limit


class WindowCases:
    """`base` is the run's case with a profile of its own for each uncertain load, which then follows its forecast.

    With `as_it_went`, each uncertain line has one too, and no event is a surprise.
    """

    def __init__(self, case: Case, variables: Sequence[str], as_it_went: bool = False) -> None:
        # Both are by the variable's position.
        self._injections: dict[int, _VariableProfile] = {}
        self._ratings: dict[int, _VariableProfile] = {}
        tables: dict[str, pd.DataFrame] = {}
        taken = set(case.profiles.columns)
        for place, name in enumerate(variables):
            if name in case.wind_farms.index:
                self._injections[place] = _VariableProfile(name, 1.0)
            if as_it_went and name in case.lines.index and 0 < case.lines.loc[name, "limit_mw"] < np.inf:
                lines = tables.setdefault("lines", case.lines.copy())
                profile = _unused_name(f"{name} rating", taken)
                self._ratings[place] = _VariableProfile(profile, *lines.loc[name, ["limit_mw", "limit_profile"]])
                lines.loc[name, "limit_profile"] = profile
            for table, size_column in _DEMAND_COLUMNS.items():
                if name in getattr(case, table).index:
                    loads = tables.setdefault(table, getattr(case, table).copy())
                    profile = _unused_name(f"{name} forecast", taken)
                    size = float(loads.loc[name, size_column]) or 1.0
                    loads.loc[name, [size_column, "profile"]] = [size, profile]
                    self._injections[place] = _VariableProfile(profile, size)
            if (is_in_area := case.loads["area"] == name).any():
                loads = tables.setdefault("loads", case.loads.copy())
                profile = _unused_name(f"{name} forecast", taken)
                loads.loc[is_in_area, "profile"] = profile
                self._injections[place] = _VariableProfile(profile, float(loads.loc[is_in_area, "p_mw"].sum()))
        self.base = evolve(case, history=None, holdout=None, mixture=None, **tables)
        if as_it_went:
            self.base = events.with_surprises(self.base)

        self._profiles = {name: column.to_numpy(float) for name, column in case.profiles.items()}
        self._commitment = {name: column.to_numpy(float) for name, column in case.commitment.items()}
        self._units = set(case.generators.index)
        # NaN for a variable that is no farm, or no line.
        self._capacity = case.wind_farms["capacity_mw"].reindex(list(variables)).to_numpy(float)
        self._rating = case.lines["limit_mw"].reindex(list(variables)).to_numpy(float)

    def begin_at(self, run_start: int) -> None:
        """Date the events, whose periods count from the run's first."""
        if len(self.base.events):
            self.base = evolve(self.base, events=events.dated(self.base, run_start))

    def conditions(
        self, outlook: Outlook, mixture: Mixture, run_start: int, adds_expected_error: bool
    ) -> tuple[WindowConditions, Mixture]:
        """A window's conditions, and the mixture of the errors about the values that it is planned for.

        With `adds_expected_error`, the schedule takes the mean error, so that reserves cover only the surprise.
        """
        self.begin_at(run_start)
        expected_error = np.einsum("tk,tkd->td", mixture.weights, mixture.means) if adds_expected_error else 0
        planned = outlook.forecast + expected_error
        planned = np.where(np.isnan(self._capacity), planned, np.clip(planned, 0, self._capacity))
        # A line keeps its one limit, so that the forecast of its rating is part of the error.
        planned = np.where(np.isfinite(self._rating), self._rating, planned)

        profiles = self._repeated(self._profiles, run_start, int(outlook.time[0]))
        commitment = self._repeated(self._commitment, run_start, int(outlook.time[0]))
        for name, values in outlook.columns.items():
            (commitment if name in self._units else profiles)[name] = values
        for place, profile in self._injections.items():
            profiles[profile.name] = planned[:, place] / profile.unit_value
        later_commitment = self._repeated(
            self._commitment, run_start, int(outlook.time[-1]) + period_seconds(self.base)
        )
        later_commitment |= {name: values for name, values in outlook.later_columns.items() if name in self._units}
        about_plan = replace(mixture, means=mixture.means + (outlook.forecast - planned)[:, None])
        return WindowConditions(outlook.time, planned, profiles, commitment, later_commitment), about_plan

    def happened(self, conditions: WindowConditions, period: int, actuals: np.ndarray) -> WindowConditions:
        """One period of the conditions, with its actuals for forecasts. A blank actual is taken as planned."""
        rows = slice(period, period + 1)
        planned = conditions.planned[period]
        values = np.where(np.isnan(actuals), planned, actuals)
        values = np.where(np.isnan(self._capacity), values, np.maximum(values, 0))  # a farm at rest draws a little
        profiles = {name: column[rows] for name, column in conditions.profiles.items()}
        commitment = {name: column[rows] for name, column in conditions.commitment.items()}
        for place, profile in self._injections.items():
            profiles[profile.name] = values[[place]] / profile.unit_value
        for place, profile in self._ratings.items():
            change = (values - planned)[[place]] / profile.unit_value
            profiles[profile.name] = np.maximum(profiles.get(profile.stated_profile, 1) + change, 0)
        return WindowConditions(conditions.time[rows], values[None], profiles, commitment)

    def case(self, conditions: WindowConditions) -> Case:
        """The case under these conditions, with the stocks of the run's start."""
        return under_conditions(self.base, conditions)

    def _repeated(self, table: Arrays, run_start: int, window_start: int) -> Arrays:
        """A window's rows of the case's profiles or commitment."""
        if not table:
            return {}
        rows = repeated_rows(self.base, len(next(iter(table.values()))), run_start, window_start)
        return {name: column[rows] for name, column in table.items()}


def under_conditions(case: Case, conditions: WindowConditions) -> Case:
    """The case with the periods, the profiles and the commitment of these conditions."""
    index = pd.RangeIndex(1, len(conditions.time) + 1, name="period")

    def frame(columns: Arrays) -> pd.DataFrame:
        values = np.reshape(list(columns.values()), (len(columns), len(index)))
        return pd.DataFrame(values.T, index, _column_index(tuple(columns)).copy())

    return evolve(
        case,
        periods=len(index),
        start=datetimes(conditions.time)[0].item(),
        profiles=frame(conditions.profiles),
        commitment=frame(conditions.commitment),
    )


@lru_cache(maxsize=8)
def _column_index(names: tuple[str, ...]) -> pd.Index:
    """An index of names takes longer to make than the rest of a frame, and a run's windows all have the same."""
    return pd.DataFrame(columns=list(names)).columns


def _unused_name(name: str, taken: set[str]) -> str:
    return _unused_name(f"{name}_", taken) if name in taken else name
