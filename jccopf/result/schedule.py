"""A dispatch as arrays, and the columns that a result's tables hold."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.case.grid import incidence
from jccopf.margins.margins import Margins

# table -> column -> periods x elements
Schedule = dict[str, dict[str, np.ndarray]]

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
