"""Carry out the periods of a plan under the errors that came true."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.case.grid import incidence
from jccopf.margins.exposure import Exposure
from jccopf.result.cost import cost_by_period
from jccopf.result.exact import TOLERANCE
from jccopf.result.schedule import Schedule
from jccopf.result.violations import KINDS, SIDES, Replay
from jccopf.rolling.stocks import Stocks

# A start of 0 would say that the unit is off, and free it of its ramp.
_LEAST_RUNNING_MW = 1e-6


class Period(NamedTuple):
    """A period that was carried out."""

    row: dict[str, Any]
    tables: dict[str, dict[str, np.ndarray]]  # table -> column -> elements
    violations: list[tuple[str, str, str, float]]  # kind, side, id, excess


class Carrier:
    def __init__(self, case: Case, schedule: Schedule, exposure: Exposure) -> None:
        self._case, self._schedule, self._exposure = case, schedule, exposure
        self._replay = Replay(case, schedule, exposure.variables, exposure)
        self._costs = cost_by_period(case, schedule)

    def carry_out(self, period: int, errors: np.ndarray, stocks: Stocks) -> tuple[Period, Stocks]:
        """Units and storages follow the errors as far as their limits let them. Errors that are NaN move nothing."""
        is_measured, errors = not np.isnan(errors).any(), np.nan_to_num(errors)
        tables = {
            table: {name: values[period].copy() for name, values in columns.items()}
            for table, columns in self._schedule.items()
            if len(getattr(self._case, table))
        }
        output, fuel, power_short = self._units(period, errors)
        level, gas_short = self._storages(period, errors, fuel, stocks.level_start_t)
        tables.get("generators", {}).update(actual_p_mw=output, actual_fuel_t_per_h=fuel)
        tables.get("storages", {}).update(actual_level_t=level)
        violations = self._violations(period, errors) if is_measured else []

        units, costs = self._schedule["generators"], {f"{part}_cost": c[period] for part, c in self._costs.items()}
        counts = {f"{kind}_violations": sum(kind == found[0] for found in violations) for kind in KINDS}
        row = {
            "demand_mw": series.demand(self._case)[period].sum(),
            **{name: units[name][period].sum() for name in ("reserve_up_mw", "reserve_down_mw")},
            "carried_cost": sum(costs.values()),
            **(counts if is_measured else {}),
            "unbalanced_mwh": self._case.period_hours * power_short,
            "unbalanced_gas_t": gas_short,
            "storage_t": level.sum(),
            "linepack_t": self._schedule["pipes"]["linepack_t"][period].sum(),
            **costs,
        }
        running = np.where(abs(output) < _LEAST_RUNNING_MW, _LEAST_RUNNING_MW, output)
        batteries = self._case.batteries
        energy = self._schedule["batteries"]["energy_mwh"][period]
        stocks = stocks._replace(
            p_start_mw=series.on(self._case)[period] * running,
            level_start_t=level,
            pressure_start_bar=np.maximum(self._schedule["gas_nodes"]["pressure_bar"][period], 0),
            energy_start_mwh=np.clip(energy, 0, series.values(batteries, "energy_max_mwh")) if len(energy) else energy,
        )
        return Period(row, tables, violations), stocks

    def _units(self, period: int, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Outputs, their fuel, and the power that was asked of the units beyond their range."""
        case, p = self._case, self._schedule["generators"]["p_mw"][period]
        least, most = (series.on(case)[period] * limit[period] for limit in series.output_range(case))
        wanted = p + self._replay.moves(period, errors[None])[0]
        output = np.clip(wanted, np.minimum(least, p), np.maximum(most, p))
        return output, series.fuel(case, output[None])[period], float(np.sum(wanted - output))

    def _storages(
        self, period: int, errors: np.ndarray, fuel: np.ndarray, level: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Levels, and the gas that was asked of the storages beyond their rates and their room."""
        case, table, hours = self._case, self._case.storages, self._case.period_hours
        more_fuel = fuel - self._schedule["generators"]["fuel_t_per_h"][period]
        drawn = more_fuel @ incidence(case.generators["storage"], table.index) + self._exposure.gas_loads @ errors
        wanted = self._schedule["storages"]["net_charge_t_per_h"][period] - drawn
        fastest_out, fastest_in, lowest, highest = (
            series.values(table, name)
            for name in ("discharge_max_t_per_h", "charge_max_t_per_h", "level_min_t", "level_max_t")
        )
        reached = np.clip(level + hours * np.clip(wanted, -fastest_out, fastest_in), lowest, highest)
        return reached, float(np.sum(reached - (level + hours * wanted)))

    def _violations(self, period: int, errors: np.ndarray) -> list[tuple[str, str, str, float]]:
        found = []
        for kind, used in self._replay.used(period, errors[None]).items():
            excess, ids = used[:, 0] - self._replay.room[kind][:, period], getattr(self._case, KINDS[kind]).index
            found += [(kind, SIDES[side], ids[at], excess[side, at]) for side, at in np.argwhere(excess > TOLERANCE)]
        return found
