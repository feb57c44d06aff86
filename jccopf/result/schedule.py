"""A dispatch as arrays, and the columns that a result's tables hold."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.case.grid import incidence
from jccopf.margins.margins import Margins

# table -> column -> periods x elements
Schedule = dict[str, dict[str, np.ndarray]]
# A table, a limit, the ids, which entries to list, and numbers for them.
Marked = tuple[str, str, pd.Index, np.ndarray, dict[str, np.ndarray]]

COLUMNS: dict[str, tuple[str, ...]] = {
    "generators": ("p_mw", "reserve_up_mw", "reserve_down_mw", "participation", "fuel_t_per_h"),
    "loads": ("shed_mw",),
    "wind_farms": ("spill_mw",),
    "lines": ("flow_mw",),
    "buses": ("price",),
    "gas_nodes": ("pressure_bar", "price"),
    "pipes": ("inflow_t_per_h", "outflow_t_per_h", "linepack_t"),
    "compressors": ("inflow_t_per_h",),
    "wells": ("flow_t_per_h",),
    "storages": ("net_charge_t_per_h", "level_t", "reserve_charge_t_per_h", "reserve_discharge_t_per_h"),
    "gas_loads": ("shed_t_per_h",),
    "batteries": ("charge_mw", "discharge_mw", "energy_mwh"),
    "links": ("flow_mw",),
    "power_to_gas": ("p_mw",),
    "short_pipes": ("flow_t_per_h",),
    "valves": ("flow_t_per_h",),
    "regulators": ("inflow_t_per_h",),
}


def blank_schedule(case: Case) -> Schedule:
    return {
        table: {column: np.zeros((case.periods, len(getattr(case, table)))) for column in columns}
        for table, columns in COLUMNS.items()
    }


def long_table(ids: pd.Index, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """A row for each period and id."""
    periods = len(next(iter(columns.values())))
    keys = {"period": np.repeat(np.arange(1, periods + 1), len(ids)), "id": np.tile(ids.to_numpy(object), periods)}
    return pd.DataFrame(keys | {name: numbers.ravel() for name, numbers in columns.items()})


def chance_margins(case: Case, schedule: Schedule, margins: Margins) -> Schedule:
    """What the errors ask of each element: `up` is more output, flow along a line, or gas into a storage."""
    p, shares = schedule["generators"]["p_mw"], schedule["generators"]["participation"]
    more, less = shares * margins.shortfall, shares * margins.surplus
    buffers, fuel = (
        incidence(case.generators["storage"], case.storages.index),
        series.fuel(case, np.stack([p, p + more, p - less])),
    )
    along, against = margins.lines(shares)
    return {
        "generators": {"up": more, "down": less},
        "lines": {"up": along, "down": against},
        "storages": {
            "up": np.maximum((fuel[0] - fuel[2]) @ buffers, 0) + margins.gas_load_in,
            "down": np.maximum((fuel[1] - fuel[0]) @ buffers, 0) + margins.gas_load_out,
        },
    }


def marked_rows(periods: int, marked: Iterable[Marked], columns: Sequence[str]) -> pd.DataFrame:
    """A row for each marked entry. An array over the elements alone is of the last period; one number, of them all."""
    found: dict[str, list[np.ndarray]] = {name: [] for name in ("table", "id", "limit", "period", *columns)}
    for table, name, ids, marks, numbers in marked:
        period, element = np.nonzero(np.atleast_2d(marks))
        if not len(period):
            continue
        found["table"].append(np.full(len(period), table, object))
        found["id"].append(ids.to_numpy(object)[element] if np.ndim(marks) else np.array([""], object))
        found["limit"].append(np.full(len(period), name, object))
        found["period"].append(period + (1 if np.ndim(marks) == 2 else periods))
        for column in columns:
            found[column].append(np.atleast_2d(numbers[column])[period, element])
    types = {"table": object, "id": object, "limit": object, "period": int}
    return pd.DataFrame(
        {name: np.concatenate([np.zeros(0, types.get(name, float)), *parts]) for name, parts in found.items()}
    )
