"""Warnings about values that are allowed, but look like a mistake, such as another unit."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

from jccopf.case.history import History
from jccopf.elements import elements_of
from jccopf.elements.columns import Number
from jccopf.elements.generators import Generators
from jccopf.elements.interfaces import CaseView
from jccopf.elements.loads import GasLoads, Loads
from jccopf.elements.wells import Wells
from jccopf.elements.wind_farms import WindFarms
from jccopf.errors import JccopfWarning

_MOST_WARNINGS = 20
_PER_UNIT_TOP = 1.05  # values that stay below this may be shares of the capacity
_SMALL_FARM_MW = 20  # a smaller farm may really stay below 1 MW
_KILOWATT_RATIO = 30  # about halfway between 1 and 1000, on a log scale


def _large_columns(case: CaseView) -> Iterator[str]:
    for kind in elements_of(case):
        for column in (column for column in kind.columns if isinstance(column, Number) and column.unit_warnings):
            values = abs(getattr(kind, column.name))
            values = values[np.isfinite(values) & (values > 0)]
            typical = np.median(values) if len(values) else 0
            if unit := next((unit for limit, unit in column.unit_warnings if typical > limit), None):
                yield f"{kind.table}.csv, column {column.name}: a typical value is {typical:g}. Is it in {unit}?"


def _imbalances(case: CaseView) -> Iterator[str]:
    farms = WindFarms.of(case)
    supply = np.maximum(Generators.of(case).p_max_mw, 0).sum() + farms.capacity_mw.sum()
    peak = Loads.of(case).demand.sum(1).max()
    if supply > 0 and peak > _KILOWATT_RATIO * supply:
        yield (
            f"loads.csv, column p_mw: the load reaches {peak:,.0f} MW, against {supply:,.0f} MW of capacity. "
            "Is it in kW, or is its profile in MW or percent rather than a multiplier?"
        )
    highest = farms.forecast.max(0)
    # One farm may be becalmed, or a PV plant in the dark; not all of them, just under 1.
    are_per_unit = 0 < highest.max(initial=0) <= _PER_UNIT_TOP
    for name, capacity, most in zip(farms.ids, farms.capacity_mw, highest, strict=True):
        where = f"profiles.csv, column {name}"
        if most > 1.1 * capacity:
            unit = " Is it in kW rather than MW?" if most > _KILOWATT_RATIO * capacity else ""
            yield f"{where}: the forecast reaches {most:g}, above the capacity of {capacity:g} MW.{unit}"
        elif 0 < most <= _PER_UNIT_TOP and capacity > _SMALL_FARM_MW and (are_per_unit or case.periods >= 12):
            yield f"{where}: values stay below 1.05, and the capacity is {capacity:g} MW. Are they per unit or in GW?"


def _short_wells(case: CaseView) -> Iterator[str]:
    units = Generators.of(case)
    loads = GasLoads.of(case)
    supply = Wells.of(case).flow_range[1].sum(axis=1).mean()
    firm_demand = (loads.demand - loads.sheddable).sum(axis=1).mean()
    fuel = units.fuel(units.on * np.maximum(units.output_range[0], 0)).sum(axis=1).mean()
    if len(case.wells) and supply < firm_demand + fuel:
        yield (
            f"wells.csv, column flow_max_t_per_h: the wells give at most {supply:,.1f} t/h on average. The gas loads "
            f"that cannot be shed take {firm_demand:,.1f}, and the units that are on burn at least {fuel:,.1f}."
        )


def _history_scales(case: CaseView, history: History) -> Iterator[str]:
    capacities = case.wind_farms["capacity_mw"].to_dict()
    stride = len(history) // 10_000 + 1
    for place, name in enumerate(history.variables):
        for side in ("forecast", "actual"):
            values = getattr(history, side)[::stride, place]
            if name not in capacities or not len(values := values[~np.isnan(values)]):
                continue
            high = np.quantile(values, 0.95)
            capacity = capacities[name]
            where = f"{history.source}, column {name}_{side}: values"
            if high > 3 * capacity:
                yield f"{where} reach {high:g}, and the capacity is {capacity:g} MW. Are they in kW rather than MW?"
            elif 0 < values.max() <= _PER_UNIT_TOP and capacity > _SMALL_FARM_MW and len(values) > 100:
                yield f"{where} stay below 1.05, and the capacity is {capacity:g} MW. Are they per unit or in GW?"


def _twin_buses(case: CaseView) -> Iterator[str]:
    first: dict[str, str] = {}
    for bus in case.buses.index.tolist():
        if (twin := first.setdefault(bus.casefold(), bus)) != bus:
            yield f"lines.csv: {twin!r} and {bus!r} differ only in letter case, and are taken as two buses."
            return


def warn_of_unlikely_values(case: CaseView) -> None:
    messages = [*_large_columns(case), *_imbalances(case), *_short_wells(case), *_twin_buses(case)]
    for history in (case.history, case.holdout):
        if history is not None:
            messages += _history_scales(case, history)
    for message in messages[:_MOST_WARNINGS]:
        warnings.warn(message, JccopfWarning, stacklevel=4)
