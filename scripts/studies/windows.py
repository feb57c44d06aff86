"""A rolling run under the two tracks, beside fixed numbers of components that follow the same history."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import jccopf
from studies.drawing import panels, style, with_legend
from studies.rates import by_side, reserve_rates, stacked, with_interval
from studies.setting import DPGMM, EPSILON, System

_WINDOW_COLUMNS = ["window", "time", "status", "cost", "seconds", "dirichlet_components", "components"]


class Rolled(NamedTuple):
    windows: pd.DataFrame
    rates: pd.DataFrame  # of each fit in each window
    means: pd.DataFrame  # of each fit over the windows
    mixtures: list[jccopf.Mixture]  # the DPGMM's, in each window


def roll_fits(system: System, series: jccopf.History, rivals: dict[str, int], refit_every: int) -> Rolled:
    """Only the DPGMM's windows are dispatched. With fixed participation, a fit's reserves need no dispatch."""
    case = system.case
    rows = []
    mixtures = []
    models = {name: system.fit(count) for name, count in rivals.items()}
    known = jccopf.read_history(pd.concat([case.history.to_frame(), series.to_frame()], ignore_index=True))
    shortfalls: dict[str, list[np.ndarray]] = {name: [] for name in (DPGMM, *rivals)}
    options = {"error_model": system.unfitted(), "reproducible": True, "refit_every": refit_every}
    with jccopf.Roller(case, epsilon=EPSILON, **options) as roller:
        for start in np.unique(series.issued):
            window = series.select(series.issued == start)
            mixtures.append(roller.plan(window).mixture)
            rows.append(roller.carry_out(window)["windows"])
            shortfalls[DPGMM].append(reserve_rates(mixtures[-1], system.test))
            for name, model in models.items():
                mixture = model.update(known.select(known.time < start)).predict(window)
                shortfalls[name].append(reserve_rates(mixture, system.test))

    count = len(system.test)
    rates = {}
    means = {}
    for name, by_window in shortfalls.items():
        both = np.mean(by_window, axis=1)
        rates[name] = pd.DataFrame({"window": n} | with_interval(rate, count) for n, rate in enumerate(both, 1))
        means[name] = by_side(np.mean(by_window, axis=0), count)
    windows = pd.concat(rows, ignore_index=True)[_WINDOW_COLUMNS]
    return Rolled(windows, stacked(rates, "fit"), stacked(means, "fit"), mixtures)


def components_figure(rolled: Rolled) -> Figure:
    figure, [[axes]] = panels("The number of components", 1, 1, "window", "components")
    paths = {"dirichlet_components": "N, from the Dirichlet process", "components": "the candidate with the least AIC"}
    for place, (column, label) in enumerate(paths.items()):
        axes.step(rolled.windows["window"], rolled.windows[column], where="post", label=label, **style(place))
    axes.set_ylim(0, rolled.windows[list(paths)].max(axis=None) + 1)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    return with_legend(figure)


def rates_figure(rolled: Rolled) -> Figure:
    title = "Reserves that fall short on the test set, with 95% intervals"
    figure, [[axes]] = panels(title, 1, 1, "window", "violation rate, %")
    for place, (name, rates) in enumerate(rolled.rates.groupby("fit", sort=False)):
        look = style(place)
        axes.plot(rates["window"], rates["rate_pct"], label=name, **look)
        axes.fill_between(rates["window"], rates["low_pct"], rates["high_pct"], color=look["color"], alpha=0.1, lw=0)
    axes.axhline(100 * EPSILON, color="0.3", linewidth=0.8, label="ε")
    axes.set_ylim(bottom=0)
    return with_legend(figure)
