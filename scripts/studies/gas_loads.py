"""Fig 12: upward reserves with and without uncertain gas loads, where the dispatch chooses the participation."""

from __future__ import annotations

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jccopf
from studies.drawing import Outputs, panels, plain, style, with_legend
from studies.rates import stacked, violation_rates
from studies.setting import EPSILON, PAPERS_METHOD, Setting, by_period, solved

SPREADS = (0, 0.03, 0.07)  # a gas load's standard deviation, as a share of its size
_RESERVES = {"generators": ("reserve_up_mw", "MW"), "storages": ("reserve_discharge_t_per_h", "t/h")}


def run(setting: Setting) -> Outputs:
    system = setting.small
    wind = system.solve(method="sqp").mixture
    case = with_storages(system.case)
    noise = np.random.default_rng(setting.seed).standard_normal((*system.test.shape[:2], len(case.gas_loads)))
    results = {}
    rates = {}
    for spread in SPREADS:
        deviations = spread * case.gas_loads["flow_t_per_h"]
        mixture = joined(wind, deviations)
        results[spread] = solved(jccopf.solve(case, EPSILON, mixture, participation="optimal", **PAPERS_METHOD))
        rates[spread] = violation_rates(results[spread], np.dstack([system.test, noise * deviations.to_numpy()]))
    means = pd.DataFrame(
        {"spread": spread, "cost": result.cost, "table": table, "id": name, "unit": unit, "mean_reserve": mean}
        for spread, result in results.items()
        for table, (column, unit) in _RESERVES.items()
        for name, mean in by_period(getattr(result, table), column).mean().items()
    )
    return {"fig12": _reserves(results, case), "fig12_means": means, "fig12_rates": stacked(rates, "spread")}


def with_storages(case: jccopf.Case) -> jccopf.Case:
    """Each gas load leans on the storage at its node. One with none takes a storage that no load has."""
    storage = case.gas_loads["node"].map({node: name for name, node in case.storages["node"].items()})
    spare = cycle([name for name in case.storages.index if name not in set(storage)] or case.storages.index)
    return case.replace(gas_loads=case.gas_loads.assign(storage=[next(spare) if pd.isna(s) else s for s in storage]))


def joined(wind: jccopf.Mixture, deviations: pd.Series) -> jccopf.Mixture:
    """The gas loads' errors are Gaussian, and independent of the wind and of each other."""
    farms = len(wind.variables)
    more = (0, len(deviations))
    covariances = np.pad(wind.covariances, [(0, 0), (0, 0), more, more])
    covariances[..., farms:, farms:] = np.diag(deviations**2)
    means = np.pad(wind.means, [(0, 0), (0, 0), more])
    return jccopf.Mixture((*wind.variables, *deviations.index), wind.weights, means, covariances)


def _reserves(results: dict[float, jccopf.Result], case: jccopf.Case) -> Figure:
    columns = max(len(case.generators), len(case.storages))
    figure, grid = panels("Upward reserves of the units and of the storages", 2, columns, "period", sharey="row")
    for row, (table, (column, unit)) in zip(grid, _RESERVES.items(), strict=True):
        row[0].set_ylabel(unit)
        for place, (spread, result) in enumerate(results.items()):
            label = f"gas loads uncertain by {spread:.0%}" if spread else "certain gas loads"
            for (name, reserve), axes in zip(by_period(getattr(result, table), column).items(), row, strict=False):
                axes.plot(reserve, label=label, drawstyle="steps-mid", **style(place))
                axes.set_title(plain(name))
    return with_legend(figure)
