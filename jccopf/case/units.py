"""Warnings about values that are allowed, but look as if they were in another unit."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.case.history import History
from jccopf.errors import JccopfWarning

# A column, the size that its typical value does not reach in any real system, and the likely cause.
_TOO_LARGE = (
    ("gas_nodes", "pressure_max_bar", 20_000, "Pa rather than bar"),
    ("gas_nodes", "pressure_max_bar", 300, "kPa or psi rather than bar"),
    ("generators", "p_max_mw", 20_000, "kW rather than MW"),
    ("loads", "p_mw", 50_000, "kW rather than MW"),
    ("wind_farms", "capacity_mw", 30_000, "kW rather than MW"),
    ("lines", "reactance", 5, "ohms or percent rather than per unit"),
    ("wells", "flow_max_t_per_h", 30_000, "kg/h or m³/h rather than t/h"),
    ("gas_loads", "flow_t_per_h", 10_000, "kg/h or m³/h rather than t/h"),
    ("generators", "fuel_1", 3, "kg or MMBtu rather than t per MWh"),
    ("compressors", "fuel_fraction", 0.25, "percent rather than a fraction"),
)


def _large_columns(case: Case) -> Iterator[str]:
    told = set()
    for table, column, limit, unit in _TOO_LARGE:
        values = abs(series.values(getattr(case, table), column))
        values = values[np.isfinite(values) & (values > 0)]
        if len(values) and (typical := np.median(values)) > limit and (table, column) not in told:
            told.add((table, column))
            yield f"{table}.csv, column {column}: a typical value is {typical:g}. Is it in {unit}?"


def _imbalances(case: Case) -> Iterator[str]:
    supply = np.maximum(series.values(case.generators, "p_max_mw"), 0).sum() + case.wind_farms["capacity_mw"].sum()
    peak = series.demand(case).sum(1).max()
    if supply > 0 and peak > 30 * supply:
        yield (
            f"loads.csv, column p_mw: the load reaches {peak:,.0f} MW, against {supply:,.0f} MW of capacity. "
            "Is it in kW, or is its profile in MW or percent rather than a multiplier?"
        )
    for name, capacity, most in zip(
        case.wind_farms.index, case.wind_farms["capacity_mw"], series.forecast(case).max(0), strict=True
    ):
        if most > 1.1 * capacity:
            unit = " Is it in kW rather than MW?" if most > 30 * capacity else ""
            where = f"profiles.csv, column {name}"
            yield f"{where}: the forecast reaches {most:g}, above the capacity of {capacity:g} MW.{unit}"


def _history_scales(case: Case, history: History) -> Iterator[str]:
    capacities = case.wind_farms["capacity_mw"].to_dict()
    stride = len(history) // 10_000 + 1
    for place, name in enumerate(history.variables):
        for side in ("forecast", "actual"):
            values = getattr(history, side)[::stride, place]
            if name not in capacities or not len(values := values[~np.isnan(values)]):
                continue
            high, capacity = np.quantile(values, 0.95), capacities[name]
            where = f"{history.source}, column {name}_{side}: values"
            if high > 3 * capacity:
                yield f"{where} reach {high:g}, and the capacity is {capacity:g} MW. Are they in kW rather than MW?"
            elif 0 < values.max() <= 1.05 and capacity > 20 and len(values) > 100:
                yield f"{where} stay below 1.05, and the capacity is {capacity:g} MW. Are they per unit or in GW?"


def _twin_buses(case: Case) -> Iterator[str]:
    first: dict[str, str] = {}
    for bus in case.buses.index.tolist():
        if (twin := first.setdefault(bus.casefold(), bus)) != bus:
            yield f"lines.csv: {twin!r} and {bus!r} differ only in letter case, and are taken as two buses."
            return


def warn_of_units(case: Case) -> None:
    doubts = [*_large_columns(case), *_imbalances(case), *_twin_buses(case)]
    for history in (case.history, case.holdout):
        if history is not None:
            doubts += _history_scales(case, history)
    for doubt in doubts[:20]:
        warnings.warn(doubt, JccopfWarning, stacklevel=3)
