"""What the stocks that a run uses up, or leaves behind, add to its cost.

    stocks cost = power price · (stored MWh at the start − now) + gas price · (stored tonnes at the start − now)

Each price is the median, over the run's periods, of the merit-order price: the marginal cost of the last block of
supply that the period's actual demand needs, with no network and no commitment. Where all supply is not enough, it is
that of the most expensive block. So it is never a scarcity price. It follows from the case and the actuals alone,
so every policy that is run on the same series gets the same prices.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jccopf.case.case import Case
from jccopf.elements import elements_of
from jccopf.elements.cost_curves import CostCurves
from jccopf.elements.element import Schedule, filled
from jccopf.elements.generators import Generators
from jccopf.elements.loads import GasLoads, Loads
from jccopf.elements.pipes import Pipes
from jccopf.elements.wells import Wells
from jccopf.elements.wind_farms import WindFarms

# Equal blocks of each unit's capacity. More follow a curved cost more closely, and take longer to sort.
_BLOCKS = 8


class StockAccount(NamedTuple):
    """Pairs are of power (MWh, $/MWh) and of gas (t, $/t)."""

    drawn: np.ndarray = np.zeros(2)  # the net amounts taken from the stocks since the run began
    price_history: np.ndarray = np.zeros((0, 2))  # of each period whose actuals are known
    prices: np.ndarray = np.zeros(2)

    @property
    def cost(self) -> float:
        return float(self.prices @ self.drawn)

    def after(self, case: Case, schedule: Schedule, is_measured: bool) -> StockAccount:
        """The account with one more settled period.

        A period with no actuals goes as its policy planned it, so its prices count only until another has some.
        """
        prices = merit_order_prices(case)
        history = np.vstack([self.price_history, prices]) if is_measured else self.price_history
        usual_prices = np.median(history, axis=0) if len(history) else prices
        return StockAccount(self.drawn + _drawn_from_stocks(case, schedule), history, usual_prices)


def _drawn_from_stocks(case: Case, schedule: Schedule) -> np.ndarray:
    """The MWh and the tonnes that one period took. A stock with no end target is paid for as it is used."""
    drawn = np.zeros(2)
    for kind in elements_of(case):
        for stock in (stock for stock in kind.stocks if stock.target):
            level = schedule[kind.table][stock.column][0]
            drawn[int(kind.is_gas)] += np.sum(filled(getattr(kind, stock.start), level) - level)
    pipes = Pipes.of(case)
    if pipes.pack_start is not None:
        drawn[1] += np.sum(pipes.pack_start - schedule[pipes.table]["linepack_t"][0])
    return drawn


def merit_order_prices(case: Case) -> np.ndarray:
    """The prices of power and of gas in a one-period case."""
    units = Generators.of(case)
    wells = Wells.of(case)
    net_load = Loads.of(case).demand.sum() - WindFarms.of(case).forecast.sum()
    gas_demand = GasLoads.of(case).demand.sum()

    block_mw = np.maximum(units.output_range[1][0], 0) / _BLOCKS
    middle_mw = block_mw * (np.arange(_BLOCKS)[:, None] + 0.5)
    heat_rate = units.fuel_1 + 2 * units.fuel_2 * middle_mw
    cost_without_gas = units.marginal_cost[0] + 2 * units.cost_2 * middle_mw + _curve_slopes(case, middle_mw)
    sizes = np.tile(block_mw, _BLOCKS)

    # The units are ranked at the price of gas for the gas loads alone. Their fuel then adds to that demand.
    gas_price = _clear(wells.price[0], wells.flow_range[1][0], gas_demand)[0]
    used_mw = _clear((cost_without_gas + heat_rate * gas_price).ravel(), sizes, net_load)[1]
    gas_price = _clear(wells.price[0], wells.flow_range[1][0], gas_demand + used_mw @ heat_rate.ravel())[0]
    power_price = _clear((cost_without_gas + heat_rate * gas_price).ravel(), sizes, net_load)[0]
    return np.maximum([power_price if net_load > 0 else 0.0, gas_price], 0)


def _curve_slopes(case: Case, output_mw: np.ndarray) -> np.ndarray:
    """The slope of each unit's piecewise-linear cost at some outputs (outputs x generators); 0 where it has none."""
    slopes = np.zeros(output_mw.shape)
    if len(case.cost_curves):
        unit, slope, intercept = CostCurves.of(case).segments
        heights = slope * output_mw[:, unit] + intercept
        highest = np.full(output_mw.T.shape, -np.inf)
        np.maximum.at(highest, unit, heights.T)
        rows, pieces = np.nonzero(heights == highest.T[:, unit])
        slopes[rows, unit[pieces]] = slope[pieces]
    return slopes


def _clear(prices: np.ndarray, sizes: np.ndarray, demand: float) -> tuple[float, np.ndarray]:
    """Meet a demand from the cheapest offers. Gives the price of the last one used, and how much each supplies."""
    order = np.argsort(prices, kind="stable")
    order = order[sizes[order] > 0]
    supplied = np.zeros(len(sizes))
    if not len(order):
        return 0.0, supplied
    total = np.cumsum(sizes[order])
    supplied[order] = np.clip(demand - (total - sizes[order]), 0, sizes[order])
    last_used = min(int(np.searchsorted(total, demand)), len(order) - 1)
    return float(prices[order[last_used]]), supplied
