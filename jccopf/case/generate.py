"""Seeded coupled cases of any size."""

from __future__ import annotations

from datetime import timedelta
from numbers import Real

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from jccopf.case.case import Case, make_case
from jccopf.case.demo import daily_demand
from jccopf.case.synthetic.gas import size_gas
from jccopf.case.synthetic.graph import numbered, random_graph
from jccopf.case.synthetic.power import OperatingConditions, UnsizedGrid, lay_out, size_grid
from jccopf.case.wind import START, simulate_wind, wind_mixture
from jccopf.errors import Fault, raise_faults

_RANGES = {
    "buses": (1, 50_000),
    "gas_nodes": (0, 10_000),
    "farms": (0, 200),
    "periods": (1, 10_000),
    "seed": (0, 2**63),
    "history_rows": (0, 2_000_000),
}
_MOST_NUMBERS = 50_000_000  # in any one array


def _require_sizes(sizes: dict[str, int], period_hours: float) -> None:
    causes = [
        f"{name} is {sizes[name]!r}; it must be a whole number from {least:,} to {most:,}."
        for name, (least, most) in _RANGES.items()
        if not isinstance(sizes[name], int | np.integer) or not least <= sizes[name] <= most
    ]
    if not isinstance(period_hours, Real) or not 1 / 60 <= period_hours <= 24:
        causes.append(f"period_hours is {period_hours!r}; it must be from 1/60 to 24.")
    if not causes:
        if sizes["gas_nodes"] == 1:
            causes.append("gas_nodes is 1; a gas network has at least 2 nodes, and 0 leaves it out.")
        products = {
            "periods times buses": sizes["periods"] * sizes["buses"],
            "history_rows times farms": sizes["history_rows"] * sizes["farms"],
            "periods times the square of farms": sizes["periods"] * sizes["farms"] ** 2,
        }
        causes += [
            f"{name} is {size:,}; the most is {_MOST_NUMBERS:,}."
            for name, size in products.items()
            if size > _MOST_NUMBERS
        ]
    raise_faults(Fault(None, None, None, cause) for cause in causes)


def _conditions(capacities: dict[str, float], load: np.ndarray, forecast: np.ndarray) -> OperatingConditions:
    return OperatingConditions(load, forecast, wind_mixture(capacities, forecast))


def _gas_side(
    layout: UnsizedGrid, units: pd.DataFrame, nodes: int, swing: float, hours: float, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """The gas tables, and the generators with each gas-fired one at the nearest node."""
    graph = random_graph(nodes, rng)
    burns = units["fuel_1"].to_numpy() > 0
    node = KDTree(graph.points).query(layout.points[[int(bus[1:]) - 1 for bus in units["bus"]]])[1]
    fuel_0, fuel_1, fuel_2, p_max = (units[name].to_numpy() for name in ("fuel_0", "fuel_1", "fuel_2", "p_max_mw"))
    output = layout.shares * layout.loads["p_mw"].sum()
    fuel = fuel_0 + (fuel_1 + fuel_2 * output) * output
    fuel_swing = (fuel_1 + 2 * fuel_2 * p_max) * layout.shares * swing
    placed = units.assign(
        gas_node=np.where(burns, numbered("n", node), ""), storage=np.where(burns, numbered("s", node), "")
    )
    return size_gas(graph, node[burns], fuel[burns], fuel_swing[burns], hours, rng) | {"generators": placed}


def generate_case(
    *,
    buses: int = 30,
    gas_nodes: int = 15,
    farms: int = 3,
    periods: int = 24,
    period_hours: float = 1.0,
    seed: int = 0,
    history_rows: int = 4000,
) -> Case:
    """A made-up coupled case with a wind history, a holdout half as long, and a ready mixture.

    It is sized to be feasible for an ε down to 1%, and nearly always some lines and pressure limits bind. The same
    seed gives the same networks and wind for any horizon; limits and storages grow with what the horizon needs.
    The errors are bounded and heavy-tailed, last for hours, and depend on the forecast.

    It takes up to 50,000 buses, 10,000 gas nodes, 200 farms, 10,000 periods and 2,000,000 rows of history, and
    50,000,000 for each of periods x buses, rows x farms and periods x farms².
    """
    sizes = {
        "buses": buses,
        "gas_nodes": gas_nodes,
        "farms": farms,
        "periods": periods,
        "seed": seed,
        "history_rows": history_rows,
    }
    _require_sizes(sizes, period_hours)
    power_rng, gas_rng, wind_rng = np.random.default_rng(seed).spawn(3)
    history_seed, horizon_seed = wind_rng.integers(2**32, size=2).tolist()
    layout = lay_out(int(buses), int(farms), gas_nodes > 0, power_rng)
    capacities = dict(zip(layout.wind_farms["id"], layout.wind_farms["capacity_mw"].tolist(), strict=True))

    profiles = daily_demand(np.arange(periods) * period_hours)
    forecast = simulate_wind(capacities, periods, horizon_seed, period_hours).forecast
    horizon = _conditions(capacities, profiles["power"], forecast)
    # The night and the peak, each with no wind, the most uncertain wind and full wind: so other days solve too.
    levels = np.outer(np.tile([0, 0.35, 0.65, 1], 2), list(capacities.values()))
    extremes = _conditions(capacities, np.repeat([0.67, 1], 4), levels)
    tables = size_grid(layout, horizon, extremes, period_hours)
    if gas_nodes:
        swing = max(horizon.total_swing().max(), extremes.total_swing().max())
        tables |= _gas_side(layout, tables["generators"], int(gas_nodes), swing, periods * period_hours, gas_rng)
    else:
        del profiles["gas"]

    rows = history_rows + history_rows // 2
    wind = simulate_wind(capacities, rows, history_seed, period_hours) if farms and rows else None
    return make_case(
        name=f"grid{buses}-gas{gas_nodes}-seed{seed}",
        periods=periods,
        period_hours=period_hours,
        start=START + timedelta(days=np.ceil(rows * period_hours / 24)),
        profiles=profiles | dict(zip(capacities, forecast.T, strict=True)),
        history=wind.select(slice(history_rows)) if wind else None,
        holdout=wind.select(slice(history_rows, None)) if wind and rows > history_rows else None,
        mixture=horizon.mixture if farms else None,
        **tables,
    )
