"""Does 5% mean 5% on unseen wind: on holdouts, later in time, and in rolling windows? And how long does a fit take?"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from jccopf_kernels import linear_quantile
from sklearn.ensemble import HistGradientBoostingRegressor
from timing import against, machine, print_table, timed
from wind_histories import SOURCE, case_wind, growing_fleet, whole_year

import jccopf
from jccopf import ErrorModel, History, Mixture

PINBALL_TARGETS = {"rts73-gaslib40": 0.785, "ieee118-gas48": 0.885}
COLUMNS = ["total at 5%", "total at 1%", "worst third at 5%", "single farms at 5%", "pinball"]
RATE_TARGETS = [6.5, 1.8, 10, 6.5]
HORIZON, WINDOWS, SLIDING_ROWS = 24, 1000, 4000
_LEVELS = np.array([0.01, 0.05, 0.1, 0.9, 0.95, 0.99])


def figures(model: ErrorModel, holdout: History) -> list[float]:
    """The COLUMNS: rates in percent, each of the worse side, and the pinball loss over one Gaussian's."""
    found = jccopf.backtest(model, holdout, epsilon=[0.05, 0.01])
    rates = found.rates.assign(rate=100 * found.rates["rate"])
    total, whole, five = rates["variable"] == "total", rates["forecast_level"] == "all", rates["epsilon"] == 0.05
    worst = [rates["rate"][total & rows].max() for rows in (whole & five, whole & ~five, ~whole & five)]
    return [*worst, rates[~total & whole & five].groupby("side")["rate"].mean().max(), found.pinball["ratio"].iloc[0]]


def boosted_figures(history: History, holdout: History, gaussian_loss: float) -> list[float | str]:
    """The same for boosted quantiles of the total error, given the total forecast. They give no mixture."""
    known, given, errors = history.forecast.sum(1)[:, None], holdout.forecast.sum(1), holdout.errors.sum(1)
    options = {"loss": "quantile", "max_depth": 2, "min_samples_leaf": 100, "random_state": 0}
    trees = (HistGradientBoostingRegressor(quantile=level, **options) for level in _LEVELS)
    gaps = errors - np.array([tree.fit(known, history.errors.sum(1)).predict(given[:, None]) for tree in trees])
    passed = 100 * (gaps * np.sign(_LEVELS - 0.5)[:, None] > 0)
    thirds = np.searchsorted(np.quantile(given, [1 / 3, 2 / 3]), given)
    worst = max(passed[[1, 4]][:, thirds == third].mean(1).max() for third in range(3))
    loss = np.maximum(_LEVELS * gaps.T, (_LEVELS - 1) * gaps.T).mean()
    return [passed[[1, 4]].mean(1).max(), passed[[0, 5]].mean(1).max(), worst, "", loss / gaussian_loss]


def verdict(found: list[float], targets: list[float]) -> str:
    missed = [name for name, figure, target in zip(COLUMNS, found, targets, strict=False) if figure > target]
    return "missed: " + ", ".join(missed) if missed else "met"


def holdouts() -> None:
    for case, pinball in PINBALL_TARGETS.items():
        (history, holdout), targets = case_wind(case), [*RATE_TARGETS, pinball]
        seeds = [figures(ErrorModel(random_state=seed).fit(history), holdout) for seed in range(5)]
        worst, gaussian = np.max(seeds, 0).tolist(), ErrorModel("gaussian").fit(history)
        gaussian_loss = jccopf.backtest(gaussian, holdout).pinball["loss"].iloc[0]
        rows = [
            ["target, at most", *targets, ""],
            ["conditional (default)", *seeds[0], verdict(seeds[0], targets)],
            ["the same, worst of 5 seeds", *worst, verdict(worst, targets)],
            ["unconditional", *figures(ErrorModel("unconditional").fit(history), holdout), ""],
            ["gaussian", *figures(gaussian, holdout), ""],
            ["scikit-learn's boosted quantiles", *boosted_figures(history, holdout, gaussian_loss), ""],
        ]
        print_table(["model", *COLUMNS, "targets"], rows, f"{case}: percent of holdout hours, worse side")


def later() -> None:
    year = whole_year()
    winds = {name: year.marginal([name]) for name in year.variables}
    winds |= {"two farms": year.marginal(year.variables[:2]), "four farms": year}
    winds["six simulated farms, 3 years, growing 15% a year"] = growing_fleet(6, 3, 0.15)
    rows = []
    for name, wind in winds.items():
        cut = 2 * len(wind) // 3
        found = figures(ErrorModel().fit(wind.select(slice(cut))), wind.select(slice(cut, None)))
        rows.append([name, *found, verdict(found, RATE_TARGETS)])
    print_table(["wind", *COLUMNS, "targets"], rows, "Fitted on the first two thirds, measured on the last")


def total_quantiles(mixture: Mixture) -> np.ndarray:
    """At 5% and 95%, as periods x sides."""
    total, levels = np.ones((1, len(mixture.variables))), np.array([0.05, 0.95])[:, None, None]
    return linear_quantile(levels, total, mixture.weights, mixture.means, mixture.covariances)[..., 0].T


def rolling() -> None:
    year, rows = whole_year(), []
    for first in (SLIDING_ROWS, SLIDING_ROWS + 1800, SLIDING_ROWS + 3600):
        past, hours = year.select(slice(first - SLIDING_ROWS, first)), np.arange(first, first + WINDOWS)
        model, windows = ErrorModel(horizon=HORIZON).fit(past), []
        for now in hours:
            model.update(year.select(slice(now - SLIDING_ROWS, now)))
            windows.append(total_quantiles(model.predict_next(year.select(slice(now, now + HORIZON)))))
        day_ahead, signs = total_quantiles(ErrorModel().fit(past).predict(year.select(hours))), np.array([-1, 1])
        for ahead in (0, 3, HORIZON - 1):
            reserves = signs * np.array(windows)[:, ahead]
            rates = 100 * np.mean(signs * year.errors.sum(1)[hours + ahead, None] > reserves, 0)
            share = 100 * np.maximum(reserves, 0).mean() / np.maximum(signs * day_ahead, 0).mean()
            met = "met" if share <= 60 and (abs(rates - 5) <= 1.5).all() else "missed"
            rows.append([str(year.time[first])[:10], ahead + 1, *rates, share, "" if ahead else met])
    header = ["from", "hour", "shortfall, %", "surplus, %", "reserve, % of day-ahead", "3.5 to 6.5%, at most 60%"]
    print_table(header, rows, f"{WINDOWS:,} hourly windows at 5%, on a sliding history of {SLIDING_ROWS:,} hours")


def window_times() -> None:
    compiles, rows = [], []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiles.append("compile" in event))
    for case in ("pjm5-gas7", "ieee118-gas48"):
        history, _ = case_wind(case)
        for kind in ("unconditional", "conditional"):
            model = ErrorModel(kind, horizon=HORIZON).fit(history.select(slice(SLIDING_ROWS)))
            compiles.clear()
            start = time.perf_counter()
            for now in range(SLIDING_ROWS + 1, SLIDING_ROWS + 101):
                model.update(history.select(slice(now - SLIDING_ROWS, now)))
                model.predict_next(history.select(slice(now, now + HORIZON)))
            rows.append([case, kind, 10 * (time.perf_counter() - start), sum(compiles)])
    print_table(["case", "kind", "ms a window", "compiles"], rows, "update and predict_next, mean of 100 windows")


def fit_times() -> None:
    history, _ = case_wind("ieee118-gas48")
    with tempfile.TemporaryDirectory() as name:
        folder, settings = Path(name), os.environ | {"JCCOPF_CACHE": name}
        history.write(folder / "history.csv")
        command = [sys.executable, "-m", "jccopf", "fit", folder / "history.csv", "--out", folder / "model", "--quiet"]
        runs = [timed(lambda: subprocess.run(command, env=settings, check=True, capture_output=True)) for _ in range(2)]
    ErrorModel().fit(history)
    rows = [
        ["jccopf fit, the first time: imports and compiling too", *against(runs[0][1], at_most=30)],
        ["jccopf fit, compiled code cached", *against(runs[1][1])],
        ["ErrorModel().fit, again in one process", *against(timed(lambda: ErrorModel().fit(history))[1])],
    ]
    print_table(["run", "seconds", "target", ""], rows, "The default fit of ieee118-gas48")


PARTS = {"holdouts": holdouts, "later": later, "rolling": rolling, "windows": window_times, "fit": fit_times}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    warnings.simplefilter("ignore", jccopf.JccopfWarning)
    chosen = parser.parse_args().only
    print(f"{SOURCE}; {machine()}")
    for part in chosen:
        PARTS[part]()
