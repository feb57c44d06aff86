"""Short fingerprints of inputs, by which a run or a sweep tells whether its stored work was done on the same ones.

They are a stored format. What went into them in format 1 is listed here, in its order, and must never change. Whatever
a case has gained since counts only where it is set, so that a case which uses none of it keeps its fingerprint.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jccopf.case.case import Case
from jccopf.case.history import History
from jccopf.case.settings import SETTINGS
from jccopf.elements import ELEMENTS
from jccopf.elements.columns import Text
from jccopf.mixture import Mixture

_SETTINGS = ("name", "periods", "period_hours", "start", "linepack_end_min_t")
# Later settings and columns, at the values that give the behaviour of format 1. These never follow a new default.
_AS_IN_FORMAT_1: dict[str, Any] = {
    "curtailment": "fixed",
    "linepack_buffer": False,
    "renomination_h": 2.0,
    "generators.start_max_mw": np.inf,
    "generators.stop_max_mw": np.inf,
}
_OTHER_PARTS = ("profiles", "commitment", "history", "holdout", "mixture")
FORMAT_1_COLUMNS = {
    "buses": "",
    "lines": "from_bus to_bus reactance limit_mw shift_deg",
    "generators": "bus p_max_mw p_min_mw cost_0 cost_1 cost_2 ramp_up_mw_per_h ramp_down_mw_per_h reserve_up_cost "
    "reserve_down_cost participation p_start_mw gas_node storage fuel_0 fuel_1 fuel_2 availability_profile "
    "cost_profile start_cost min_up_h min_down_h",
    "cost_curves": "generator p_mw cost_per_h",
    "loads": "bus p_mw profile shed_cost",
    "wind_farms": "bus capacity_mw spill_cost",
    "batteries": "bus energy_max_mwh charge_max_mw discharge_max_mw energy_start_mwh energy_min_mwh "
    "energy_end_min_mwh charge_efficiency discharge_efficiency standing_loss_per_h charge_cost discharge_cost",
    "links": "from_bus to_bus flow_max_mw flow_min_mw efficiency loss_mw cost",
    "power_to_gas": "bus node p_max_mw gas_t_per_mwh p_min_mw cost",
    "gas_nodes": "pressure_min_bar pressure_max_bar pressure_start_bar",
    "pipes": "from_node to_node weymouth linepack",
    "short_pipes": "from_node to_node flow_max_t_per_h",
    "valves": "from_node to_node open flow_max_t_per_h",
    "compressors": "from_node to_node ratio_max ratio_min fuel_fraction flow_max_t_per_h reverse",
    "regulators": "from_node to_node ratio_min ratio_max flow_max_t_per_h reverse",
    "wells": "node flow_max_t_per_h flow_min_t_per_h cost limit_profile cost_profile",
    "storages": "node level_max_t level_start_t charge_max_t_per_h discharge_max_t_per_h level_min_t level_end_min_t "
    "charge_cost discharge_cost",
    "gas_loads": "node flow_t_per_h profile shed_cost storage",
}


def digest(*values: Any) -> str:
    """The fingerprint of cases, histories, mixtures, arrays and plain values, and of lists of those."""
    total = hashlib.blake2b(digest_size=8)

    def add(value: Any) -> None:
        if isinstance(value, Case | History | Mixture | pd.DataFrame):
            add(_parts(value))
        elif isinstance(value, np.ndarray) and value.dtype.kind == "f":
            total.update(np.where(np.isnan(value), np.nan, value + 0.0).astype("<f8").tobytes())
        elif isinstance(value, np.ndarray):
            total.update(repr(value.tolist()).encode() if value.dtype == object else value.tobytes())
        elif isinstance(value, tuple | list):
            for item in value:
                add(item)
        else:
            total.update(repr(value.item() if isinstance(value, np.generic) else value).encode())
        total.update(b";")

    add(values)
    return total.hexdigest()


def _parts(value: Case | History | Mixture | pd.DataFrame) -> list[Any]:
    if isinstance(value, pd.DataFrame):
        return [value.index.tolist(), *((name, column.to_numpy()) for name, column in value.items())]
    if isinstance(value, Mixture):
        return [value.variables, value.weights, value.means, value.covariances, *_if_set(value, ["autocorrelation"])]
    if isinstance(value, History):
        first = [value.variables, value.time, value.forecast, value.actual, value.issued, value.others]
        return [*first, *_if_set(value, ["capacity"])]
    settings = [getattr(value, name) for name in _SETTINGS]
    others = [getattr(value, name) for name in _OTHER_PARTS]
    tables = [getattr(value, table)[columns.split()] for table, columns in FORMAT_1_COLUMNS.items()]
    return [*settings, *tables, *others, *sorted(_gained(value), key=lambda pair: pair[0])]


def _if_set(holder: object, names: Iterable[str]) -> list[tuple[str, Any]]:
    return [(name, getattr(holder, name)) for name in names if getattr(holder, name) is not None]


def _gained(case: Case) -> Iterator[tuple[str, Any]]:
    """The settings, tables and columns that came after format 1, where they make a difference."""
    for name in SETTINGS:
        if name not in _SETTINGS and getattr(case, name) != _AS_IN_FORMAT_1.get(name):
            yield name, getattr(case, name)
    for table, kind in ELEMENTS.items():
        frame = case.tables[table]
        old_columns = FORMAT_1_COLUMNS.get(table, "").split()
        if len(frame) and table not in FORMAT_1_COLUMNS:
            yield table, frame.index.tolist()
        for column in (column for column in kind.columns if column.name not in old_columns and len(frame)):
            values = frame[column.name].to_numpy()
            blank = _AS_IN_FORMAT_1.get(f"{table}.{column.name}", "" if isinstance(column, Text) else column.blank)
            if not (pd.isna(values) if pd.isna(blank) else values == blank).all():
                yield f"{table}.{column.name}", values
