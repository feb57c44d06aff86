"""The built-in case: 5 buses and 7 gas nodes over a day, with two wind farms and half a year of their history."""

from __future__ import annotations

from datetime import datetime

import numpy as np
import pandas as pd

from jccopf.case.case import Case, make_case
from jccopf.case.wind import simulate_wind, wind_mixture

_FARMS = {"wind1": 180.0, "wind2": 140.0}
_HALF_YEAR = 4392  # hours. The history is the first half of 2024, and the holdout the second


def daily_demand(hour: np.ndarray) -> dict[str, np.ndarray]:
    """Power and gas demand as shares of their peaks, each with a morning and an evening hump."""

    def hump(at: float, width: float) -> np.ndarray:
        return np.exp(-0.5 * (((hour - at + 12) % 24 - 12) / width) ** 2)

    power = 0.67 + 0.22 * hump(10, 3) + 0.32 * hump(18.5, 2.6)
    gas = 0.74 + 0.26 * hump(7, 2) + 0.21 * hump(18.5, 2.5)
    return {"power": np.minimum(power, 1).round(4), "gas": np.minimum(gas, 1).round(4)}


def _table(columns: str, *rows: tuple[object, ...]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=columns.split())


def _power_tables() -> dict[str, pd.DataFrame]:
    generators = _table(
        "id bus p_min_mw p_max_mw cost_0 cost_1 cost_2 reserve_up_cost reserve_down_cost gas_node storage",
        ("ccgt", "b1", 40, 450, 0, 2.5, 0, 1.5, 1, "n4", "s4"),
        ("ocgt", "b3", 15, 320, 0, 3.5, 0, 2, 1, "n7", "s7"),
        ("coal", "b5", 80, 520, 400, 36, 0.018, 6, 4, "", ""),
    ).assign(
        ramp_up_mw_per_h=[300, 320, 260],
        ramp_down_mw_per_h=[300, 320, 260],
        fuel_0=[2.0, 1.2, 0],
        fuel_1=[0.118, 0.165, 0],
        fuel_2=[5e-5, 9e-5, 0],
    )
    lines = _table(
        "id from_bus to_bus reactance limit_mw",
        ("l12", "b1", "b2", 0.025, 270),
        ("l14", "b1", "b4", 0.035, 250),
        ("l15", "b1", "b5", 0.012, 350),
        ("l23", "b2", "b3", 0.015, 250),
        ("l34", "b3", "b4", 0.030, 220),
        ("l45", "b4", "b5", 0.028, 230),
    )
    loads = _table("id bus p_mw", ("d2", "b2", 320), ("d3", "b3", 280), ("d4", "b4", 360))
    return {
        "generators": generators,
        "lines": lines,
        "loads": loads.assign(profile="power", shed_cost=2000),
        "wind_farms": pd.DataFrame({"id": list(_FARMS), "bus": ["b2", "b4"], "capacity_mw": list(_FARMS.values())}),
    }


def _gas_tables() -> dict[str, pd.DataFrame]:
    nodes = _table(
        "id pressure_min_bar pressure_max_bar",
        *(("n1", 45, 65), ("n2", 38, 65), ("n3", 45, 72), ("n4", 48, 72)),
        *(("n5", 40, 65), ("n6", 40, 65), ("n7", 46, 65)),
    )
    pipes = _table(
        "id from_node to_node weymouth linepack",
        ("p12", "n1", "n2", 22, 1.0),
        ("p34", "n3", "n4", 2.2, 0.35),
        ("p25", "n2", "n5", 7, 0.7),
        ("p26", "n2", "n6", 2.5, 0.5),
        ("p65", "n6", "n5", 9, 0.6),
        ("p67", "n6", "n7", 6, 0.4),
    )
    storages = _table(
        "id node level_max_t level_start_t charge_max_t_per_h discharge_max_t_per_h",
        ("s4", "n4", 600, 300, 30, 30),
        ("s5", "n5", 400, 200, 20, 20),
        ("s7", "n7", 600, 300, 30, 30),
    )
    loads = _table("id node flow_t_per_h storage", ("e2", "n2", 28, ""), ("e4", "n4", 12, ""), ("e5", "n5", 65, "s5"))
    return {
        "gas_nodes": nodes,
        "pipes": pipes,
        "compressors": _table(
            "id from_node to_node ratio_max fuel_fraction flow_max_t_per_h", ("c23", "n2", "n3", 1.4, 0.02, 140)
        ),
        "wells": _table(
            "id node flow_min_t_per_h flow_max_t_per_h cost", ("w1", "n1", 15, 160, 170), ("w6", "n6", 0, 110, 250)
        ),
        "storages": storages.assign(charge_cost=12, discharge_cost=20),
        "gas_loads": loads.assign(profile="gas", shed_cost=5000),
    }


def demo_case() -> Case:
    """A small coupled case, with a wind history, a holdout and a ready mixture."""
    wind = simulate_wind(_FARMS, 2 * _HALF_YEAR, seed=1)
    hour = np.arange(24)
    # A windy night, and a front that has passed by the evening peak.
    shares = 0.52 + 0.3 * np.cos(2 * np.pi * (hour[:, None] - [3, 6]) / 28)
    forecast = (shares * list(_FARMS.values())).round(1)
    return make_case(
        name="demo",
        periods=24,
        start=datetime(2025, 1, 1),
        profiles=daily_demand(hour) | dict(zip(_FARMS, forecast.T, strict=True)),
        history=wind.select(slice(_HALF_YEAR)),
        holdout=wind.select(slice(_HALF_YEAR, None)),
        mixture=wind_mixture(_FARMS, forecast),
        **_power_tables(),
        **_gas_tables(),
    )
