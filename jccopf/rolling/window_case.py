"""The case of one window, from the run's case and an outlook."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jccopf.case import events
from jccopf.case.case import Case, evolve
from jccopf.dispatch.outcome import Point
from jccopf.elements.element import Schedule
from jccopf.mixture import Mixture
from jccopf.rolling.timeline import Outlook, dated, repeated_rows

_DEMANDS = {"loads": "p_mw", "gas_loads": "flow_t_per_h"}


class Conditions(NamedTuple):
    """All that sets a window's case apart, but for the stocks. Arrays have a row for each period."""

    time: np.ndarray
    planned: np.ndarray  # the value of each variable that the dispatch is made for
    profiles: dict[str, np.ndarray]
    commitment: dict[str, np.ndarray]


class Plan(NamedTuple):
    """What guides the settling of a window. It has no schedule if not even a relaxed dispatch was found."""

    case: Case
    conditions: Conditions
    schedule: Schedule | None = None
    values: Schedule | None = None  # of its stocks, as `stock_values` gives them
    point: Point | None = None  # for settling, and the next window, to start from


class WindowCases:
    """`base` is the case with a profile of its own for each uncertain load, which then follows its forecast.

    In the cases `as_it_went`, so has each uncertain line, and no event is a surprise.
    """

    def __init__(self, case: Case, variables: Sequence[str], as_it_went: bool = False) -> None:
        self._ratings: dict[int, tuple[str, str, float]] = {}  # a line's own profile, the case's, and its limit
        self._columns: dict[int, tuple[str, float]] = {}  # a variable's profile, and what 1 stands for in it
        tables, taken = dict[str, pd.DataFrame](), set(case.profiles.columns)
        for place, name in enumerate(variables):
            if name in case.wind_farms.index:
                self._columns[place] = name, 1.0
            if as_it_went and name in case.lines.index and 0 < case.lines.loc[name, "limit_mw"] < np.inf:
                frame, profile = tables.setdefault("lines", case.lines.copy()), _unused(f"{name} rating", taken)
                self._ratings[place] = profile, frame.loc[name, "limit_profile"], frame.loc[name, "limit_mw"]
                frame.loc[name, "limit_profile"] = profile
            for table, size in _DEMANDS.items():
                if name in getattr(case, table).index:
                    frame = tables.setdefault(table, getattr(case, table).copy())
                    profile = _unused(f"{name} forecast", taken)
                    frame.loc[name, [size, "profile"]] = [frame.loc[name, size] or 1.0, profile]
                    self._columns[place] = profile, float(frame.loc[name, size])
        self.base = evolve(case, history=None, holdout=None, mixture=None, **tables)
        if as_it_went:
            self.base = events.with_surprises(self.base)
        self._tables = [{n: c.to_numpy(float) for n, c in t.items()} for t in (case.profiles, case.commitment)]
        self._units = set(case.generators.index)
        self._capacity = case.wind_farms["capacity_mw"].reindex(list(variables)).to_numpy(float)
        self._rating = case.lines["limit_mw"].reindex(list(variables)).to_numpy(float)

    def begin_at(self, first: int) -> None:
        """The events' periods count from the run's first."""
        if len(self.base.events):
            self.base = evolve(self.base, events=events.dated(self.base, first))

    def conditions(self, outlook: Outlook, mixture: Mixture, first: int, corrects: bool) -> tuple[Conditions, Mixture]:
        """The conditions, and the mixture of the errors about them.

        With `corrects`, the error that is expected goes into the schedule, so that reserves cover only the surprise.
        """
        self.begin_at(first)
        planned = outlook.forecast + (np.einsum("tk,tkd->td", mixture.weights, mixture.means) if corrects else 0)
        planned = np.where(np.isnan(self._capacity), planned, np.clip(planned, 0, self._capacity))
        # A line keeps its one limit, so that the forecast of its rating is part of the error.
        planned = np.where(np.isfinite(self._rating), self._rating, planned)
        means = mixture.means + (outlook.forecast - planned)[:, None]

        profiles, commitment = (self._repeated(table, first, int(outlook.time[0])) for table in self._tables)
        for name, values in outlook.columns.items():
            (commitment if name in self._units else profiles)[name] = values
        profiles |= {name: planned[:, place] / size for place, (name, size) in self._columns.items()}
        about = Mixture(mixture.variables, mixture.weights, means, mixture.covariances, mixture.autocorrelation)
        return Conditions(outlook.time, planned, profiles, commitment), about

    def happened(self, conditions: Conditions, place: int, actuals: np.ndarray) -> Conditions:
        """One period of the conditions, with its actuals for forecasts. A blank one is taken as planned."""
        period, planned = slice(place, place + 1), conditions.planned[place]
        values = np.where(np.isnan(actuals), planned, actuals)
        values = np.where(np.isnan(self._capacity), values, np.maximum(values, 0))  # a farm at rest draws a little
        profiles, commitment = (
            {name: own[period] for name, own in table.items()} for table in (conditions.profiles, conditions.commitment)
        )
        profiles |= {name: values[[at]] / size for at, (name, size) in self._columns.items()}
        for at, (name, stated, limit) in self._ratings.items():
            profiles[name] = np.maximum(profiles.get(stated, 1) + (values - planned)[[at]] / limit, 0)
        return Conditions(conditions.time[period], values[None], profiles, commitment)

    def _repeated(self, table: dict[str, np.ndarray], first: int, time: int) -> dict[str, np.ndarray]:
        if not table:
            return {}
        rows = repeated_rows(self.base, len(next(iter(table.values()))), first, time)
        return {name: values[rows] for name, values in table.items()}

    def case(self, conditions: Conditions) -> Case:
        index = pd.RangeIndex(1, len(conditions.time) + 1, name="period")
        profiles, commitment = (
            pd.DataFrame(np.reshape(list(table.values()), (len(table), len(index))).T, index, list(table))
            for table in (conditions.profiles, conditions.commitment)
        )
        start = dated(conditions.time)[0].item()
        return evolve(self.base, periods=len(index), start=start, profiles=profiles, commitment=commitment)


def _unused(name: str, taken: set[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name
