"""What carries over from one window to the next, and the targets that every window must end on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jccopf.case import series
from jccopf.case.case import Case, evolve
from jccopf.result.schedule import Schedule

_NEARLY_ALL = 0.999  # the solver needs some room


class Stocks(NamedTuple):
    """NaN is a start that the case leaves open. The first dispatch settles it, on a cyclic horizon."""

    p_start_mw: np.ndarray
    level_start_t: np.ndarray
    pressure_start_bar: np.ndarray
    energy_start_mwh: np.ndarray
    level_end_min_t: np.ndarray
    energy_end_min_mwh: np.ndarray
    linepack_end_min_t: float | None

    @classmethod
    def of(cls, case: Case) -> Stocks:
        batteries, energy = case.batteries, series.values(case.batteries, "energy_start_mwh")
        return cls(
            series.values(case.generators, "p_start_mw"),
            series.values(case.storages, "level_start_t"),
            series.values(case.gas_nodes, "pressure_start_bar"),
            energy,
            series.level_end_min(case),
            series.filled(batteries, "energy_end_min_mwh", energy),
            case.linepack_end_min_t if series.linepack_start(case) is None else series.linepack_end_min(case),
        )

    @property
    def is_cyclic(self) -> bool:
        return bool(np.isnan(self.pressure_start_bar).any() or np.isnan(self.energy_start_mwh).any())

    def settled(self, schedule: Schedule) -> Stocks:
        """Where a cyclic dispatch ends is where it began, and where all later windows must end."""
        pressure, energy = schedule["gas_nodes"]["pressure_bar"][-1], schedule["batteries"]["energy_mwh"][-1]
        pack = float(schedule["pipes"]["linepack_t"][-1].sum())
        return self._replace(
            pressure_start_bar=_filled(self.pressure_start_bar, pressure),
            energy_start_mwh=_filled(self.energy_start_mwh, energy),
            energy_end_min_mwh=_filled(self.energy_end_min_mwh, energy),
            linepack_end_min_t=pack if self.linepack_end_min_t is None else self.linepack_end_min_t,
        )

    def within_reach(self, case: Case) -> Stocks:
        """With each storage's target lowered, if need be, to what charging all through the horizon would give."""
        most = _NEARLY_ALL * case.periods * case.period_hours * series.values(case.storages, "charge_max_t_per_h")
        return self._replace(level_end_min_t=np.minimum(self.level_end_min_t, self.level_start_t + most))

    def put_in(self, case: Case) -> Case:
        columns = {
            "generators": ("p_start_mw",),
            "storages": ("level_start_t", "level_end_min_t"),
            "gas_nodes": ("pressure_start_bar",),
            "batteries": ("energy_start_mwh", "energy_end_min_mwh"),
        }
        tables = {
            table: getattr(case, table).assign(**{name: getattr(self, name) for name in names})
            for table, names in columns.items()
            if len(getattr(case, table))
        }
        return evolve(case, linepack_end_min_t=self.linepack_end_min_t if len(case.gas_nodes) else None, **tables)


def closed(case: Case) -> Case:
    """The shape of every window after the first: all starts are given. The values do not matter."""
    stocks = Stocks.of(case)
    return stocks._replace(
        pressure_start_bar=_filled(stocks.pressure_start_bar, series.values(case.gas_nodes, "pressure_max_bar")),
        energy_start_mwh=np.nan_to_num(stocks.energy_start_mwh),
    ).put_in(case)


def _filled(values: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), fallback, values)
