"""A grid that can carry its load with every unit at the same share of its capacity, but not in merit order.

Each line's limit covers the flow that this proportional dispatch needs, with its margin for the errors. On the lines
where merit order would want most beyond that, the limit lies halfway between the two flows, so that it binds.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jccopf.case.synthetic.graph import numbered, random_graph
from jccopf.elements.grid import Grid, incidence
from jccopf.mixture import Mixture

GAS_PRICE = 210.0  # $/t
_Z_99 = 2.33  # the normal distribution's 99% quantile


@dataclass(frozen=True)
class UnsizedGrid:
    """A grid whose ramps and line limits are still to be set."""

    points: np.ndarray
    lines: pd.DataFrame
    generators: pd.DataFrame
    loads: pd.DataFrame
    wind_farms: pd.DataFrame

    @property
    def shares(self) -> np.ndarray:
        """Each generator's share of the capacity."""
        capacity = self.generators["p_max_mw"].to_numpy()
        return capacity / capacity.sum()


@dataclass(frozen=True)
class OperatingConditions:
    """What the grid must get through: the load as a share of its peak, and the wind with its errors."""

    load: np.ndarray
    forecast: np.ndarray
    mixture: Mixture

    def swing(self, exposure: np.ndarray, period: int) -> np.ndarray:
        """A bound on both 1% quantiles of each row of exposure times the errors: that of the widest component."""
        variance = ((exposure @ self.mixture.covariances[period]) * exposure).sum(-1)
        return (abs(self.mixture.means[period] @ exposure.T) + _Z_99 * np.sqrt(np.maximum(variance, 0))).max(0)

    def total_swing(self) -> np.ndarray:
        """The `swing` of the sum of all errors, in each period."""
        everything = np.ones((1, self.forecast.shape[1]))
        return np.array([self.swing(everything, period)[0] for period in range(len(self.load))])


def _generators(buses: int, peak: float, has_gas: bool, rng: np.random.Generator) -> pd.DataFrame:
    count = max(3, round(0.3 * buses))
    size = rng.uniform(0.4, 1.6, count)
    p_max = np.ceil(1.6 * peak * size / size.sum())
    burns = np.isin(np.arange(count) % 5, (0, 2)) & has_gas  # two units in five
    cost = rng.uniform(18, 52, count)
    heat_rate = rng.uniform(0.115, 0.19, count)
    cost[1] = 9  # one unit is cheapest at any price of gas, so that the lines from it congest
    return pd.DataFrame(
        {
            "id": numbered("g", count),
            "bus": numbered("b", rng.choice(buses, count, replace=count > buses)),
            "p_max_mw": p_max,
            "p_min_mw": (0.06 * p_max).round(1),
            "cost_1": np.where(burns, 3, cost).round(2),
            "cost_2": np.where(burns, 0, 0.2 * cost / p_max).round(5),
            "reserve_up_cost": np.where(burns, 1.5, 0.12 * cost).round(2),
            "reserve_down_cost": np.where(burns, 1, 0.08 * cost).round(2),
            "fuel_0": (burns * 0.004 * p_max).round(3),
            "fuel_1": (burns * heat_rate).round(4),
            "fuel_2": (burns * 0.15 * heat_rate / p_max).round(7),
        }
    )


def lay_out(buses: int, farms: int, has_gas: bool, rng: np.random.Generator) -> UnsizedGrid:
    """A random grid with its loads, generators and wind farms."""
    graph = random_graph(buses, rng)
    edges = np.concatenate([graph.tree, graph.spare[: round(0.5 * buses)]])
    lines = {
        "id": numbered("l", len(edges)),
        "from_bus": numbered("b", edges[:, 0]),
        "to_bus": numbered("b", edges[:, 1]),
    }
    served = np.sort(rng.choice(buses, max(1, round(0.65 * buses)), replace=False))
    demand = (rng.uniform(20, 120, len(served)) * max(1, 12 / len(served))).round(1)
    size = rng.uniform(0.6, 1.4, farms)
    wind = {
        "id": numbered("wind", farms),
        "bus": numbered("b", rng.choice(buses, farms, replace=farms > buses)),
        # A farm stays of a size that a few lines can carry, however large the grid.
        "capacity_mw": np.minimum(0.28 * demand.sum() / max(size.sum(), 1), 800) * size,
    }
    loads = {
        "id": numbered("d", served),
        "bus": numbered("b", served),
        "p_mw": demand,
        "profile": "power",
        "shed_cost": 2000,
    }
    return UnsizedGrid(
        graph.points,
        pd.DataFrame(lines | {"reactance": (0.03 * graph.lengths(edges)).round(4)}),
        _generators(buses, demand.sum(), has_gas, rng),
        pd.DataFrame(loads),
        pd.DataFrame(wind).round(1),
    )


def _net_load(layout: UnsizedGrid, conditions: OperatingConditions) -> np.ndarray:
    return conditions.load * layout.loads["p_mw"].sum() - conditions.forecast.sum(1)


def _merit_order(layout: UnsizedGrid, conditions: OperatingConditions) -> np.ndarray:
    """The cheapest outputs (periods x generators) if the networks had no limits, by bisection on the price."""
    units = {name: column.to_numpy() for name, column in layout.generators.items()}
    slope = units["cost_1"] + GAS_PRICE * units["fuel_1"]
    curvature = 2 * (units["cost_2"] + GAS_PRICE * units["fuel_2"])
    reserve = conditions.total_swing()[:, None] * layout.shares / 2
    net_load = _net_load(layout, conditions)
    low = np.zeros(len(net_load))
    high = np.full(len(net_load), 200.0)
    for _ in range(30):
        price = (low + high) / 2
        output = np.clip((price[:, None] - slope) / curvature, units["p_min_mw"] + reserve, units["p_max_mw"] - reserve)
        enough = output.sum(1) > net_load
        low = np.where(enough, low, price)
        high = np.where(enough, price, high)
    return output


def _line_limits(layout: UnsizedGrid, horizon: OperatingConditions, extremes: OperatingConditions) -> np.ndarray:
    buses = pd.Index(numbered("b", len(layout.points)))
    grid = Grid(buses, layout.lines.assign(shift_deg=0.0))
    units, loads, farms = (
        incidence(table["bus"], buses) for table in (layout.generators, layout.loads, layout.wind_farms)
    )
    exposure = grid.transfer(farms.toarray() - layout.shares @ units).T
    peak = layout.loads["p_mw"].to_numpy() @ loads

    def most_flow(conditions: OperatingConditions, output: np.ndarray, margin: float) -> np.ndarray:
        flow = abs(grid.transfer(output @ units + conditions.forecast @ farms - conditions.load[:, None] * peak))
        return np.max([row + margin * conditions.swing(exposure, period) for period, row in enumerate(flow)], axis=0)

    needed = np.maximum(
        *(most_flow(each, _net_load(layout, each)[:, None] * layout.shares, 1) for each in (horizon, extremes))
    )
    wanted = most_flow(horizon, _merit_order(layout, horizon), 0.5)
    limit = 1.4 * np.maximum(needed, wanted) + 60
    congested = np.argsort(needed - wanted)[: int(np.ceil(0.4 * np.sqrt(len(limit))))]
    limit[congested] = np.maximum(needed, 0.5 * (needed + wanted))[congested] + 1
    return np.ceil(limit)


def size_grid(
    layout: UnsizedGrid, horizon: OperatingConditions, extremes: OperatingConditions, period_hours: float
) -> dict[str, pd.DataFrame]:
    """The tables of the grid, with ramps and line limits that the operating point keeps at an ε of 1%."""
    swing = max(horizon.total_swing().max(), extremes.total_swing().max())
    step = abs(np.diff(_net_load(layout, horizon))).max(initial=0)
    ramp = np.ceil(
        np.maximum(0.5 * layout.generators["p_max_mw"], 1.1 * layout.shares * (2 * swing + step) / period_hours)
    )
    return {
        "buses": pd.DataFrame({"id": numbered("b", len(layout.points))}),
        "lines": layout.lines.assign(limit_mw=_line_limits(layout, horizon, extremes) if len(layout.lines) else 0.0),
        "generators": layout.generators.assign(ramp_up_mw_per_h=ramp, ramp_down_mw_per_h=ramp),
        "loads": layout.loads,
        "wind_farms": layout.wind_farms,
    }
