"""Table II and Figs 4 to 6: one Gaussian, two and three, and the Dirichlet process. On a history, also the default."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jccopf
from studies.drawing import Outputs, draw_densities, panels, plain, style, with_legend
from studies.rates import by_side, overall, reserve_rates, stacked, violation_rates
from studies.setting import DPGMM, EPSILON, Setting, System, by_period, capacities, trajectory_rows

COMPONENTS = {DPGMM: None, "Gaussian": 1, "GMM-2": 2, "GMM-3": 3}
DEFAULT = "default"


def run(setting: Setting) -> Outputs:
    system = setting.small
    case = setting.small.case
    fitters = {name: partial(system.fit, count) for name, count in COMPONENTS.items()}
    if setting.wind == "history":  # the law has no forecasts for it to follow
        default = jccopf.ErrorModel(random_state=setting.seed)
        fitters[DEFAULT] = partial(default.fit, case.history, capacity=capacities(case))

    rows = []
    models = {}
    results = {}
    rates = {}
    for name, fit in fitters.items():
        if not setting.quick:
            fit()  # compiles
        started = time.process_time()
        model = models[name] = fit()
        row = {"fit": name, "components": model.n_components_, "cpu_seconds": time.process_time() - started}
        result = results[name] = system.solve(error_model=model)
        row |= {"cost": result.cost, "test_log_density": model.score(case.holdout)}
        # The default's mixture is for this day's forecasts, so other days' errors cannot judge it. A backtest can.
        if name != DEFAULT:
            rates[name] = violation_rates(result, system.test)
            row |= {"aic": model.aic_["aic"].min(), **overall(rates[name])}
        rows.append(row)

    reserves = stacked({name: result.generators for name, result in results.items()}, "fit")
    outputs: Outputs = {
        "table2": pd.DataFrame(rows),
        "table2_rates": stacked(rates, "fit"),
        "fig4": _densities(system, {name: results[name].mixture for name in COMPONENTS}),
        "fig5": _reserves(results, "up"),
        "fig6": _reserves(results, "down"),
        "fig5_6": reserves[["fit", "period", "id", "reserve_up_mw", "reserve_down_mw"]],
    }
    if DEFAULT in models:
        outputs["backtest"] = stacked({name: _backtest(model, case) for name, model in models.items()}, "fit")
    else:
        outputs["other_laws"] = _other_laws(setting)
    return outputs


def _other_laws(setting: Setting) -> pd.DataFrame:
    """Whether too few components err high or low is the luck of where the modes lie, so here are more laws."""
    rates = {}
    for seed in range(setting.seed + 1, setting.seed + 1 + setting.sizes.other_laws):
        system = replace(setting, seed=seed).small
        horizon = system.case.history.select(slice(system.case.periods))
        for name, count in COMPONENTS.items():
            shortfalls = reserve_rates(system.fit(count).predict(horizon), system.test)
            rates[seed, name] = by_side(shortfalls, len(system.test))
    return stacked(rates, "seed", "fit")


def _backtest(model: jccopf.ErrorModel, case: jccopf.Case) -> pd.DataFrame:
    """Each held-out period's total error against the quantiles for its own forecasts."""
    rates = jccopf.backtest(model, case.holdout, epsilon=EPSILON).rates
    total = rates[rates["variable"] == rates["variable"].iloc[0]]
    percents = (100 * total[["rate", "low", "high"]]).add_suffix("_pct")
    return total[["side", "forecast_level"]].join(percents).assign(mean_reserve_mw=total["reserve"])


def _densities(system: System, mixtures: dict[str, jccopf.Mixture]) -> Figure:
    errors = system.case.history.errors
    if system.kind == "trajectory":
        errors = errors[trajectory_rows(system.case, system.case.history)[:, 0]]
    figure, grid = panels("Fitted densities in the first period", 1, errors.shape[1], "error, MW", "density, 1/MW")
    for farm, axes in enumerate(grid.flat):
        draw_densities(axes, errors[:, farm], mixtures, farm)
    return with_legend(figure)


def _reserves(results: dict[str, jccopf.Result], side: str) -> Figure:
    held = {name: by_period(result.generators, f"reserve_{side}_mw") for name, result in results.items()}
    units = held[DPGMM].columns
    figure, grid = panels(f"{side.capitalize()}ward reserves", 1, len(units), "period", "MW", sharey=True)
    for unit, axes in zip(units, grid.flat, strict=True):
        for place, (name, table) in enumerate(held.items()):
            axes.plot(table[unit], label=name, **style(place))
        axes.set(title=plain(unit), ylim=(0, 1.1 * np.max(list(held.values()))))
    return with_legend(figure)
