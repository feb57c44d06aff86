"""Does 5% mean 5% on unseen wind, PV and load: on holdouts, later in time, and in rolling windows?"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from jccopf_kernels import linear_quantile
from scipy.special import ndtri
from sklearn.ensemble import HistGradientBoostingRegressor
from timing import machine, print_table, timed
from wind_histories import SOURCE, case_wind, growing_fleet, operators, simulated_pv, whole_year

import jccopf
from jccopf import ErrorModel, History, Mixture

COLUMNS = ["5%", "nights too", "worst variable", "1%", "worst third", "worst quarter", "pinball"]
HORIZON = 24
WINDOWS = 1000
SLIDING_ROWS = 4000
SEEDS = 5
TWO_MONTHS = 1460  # hours
_LEVELS = np.array([0.01, 0.05, 0.1, 0.9, 0.95, 0.99])[:, None, None]
_ONE_PERCENT = [0, 5]  # places in _LEVELS
_FIVE_PERCENT = [1, 4]
_ROUNDING_MW = 1e-3
_DARK = 0.05  # an hour is night if its mean forecast is under this part of the highest hour's
_YEAR = np.timedelta64(365, "D")


def hours_of(history: History) -> np.ndarray:
    return history.time.astype("datetime64[h]").astype(int) % 24


def pinball_loss(errors: np.ndarray, quantiles: np.ndarray) -> float:
    """Of the total error."""
    gaps = errors - quantiles
    return np.maximum(_LEVELS * gaps, (_LEVELS - 1) * gaps)[..., 0].mean()


def figures(quantiles: np.ndarray, history: History, holdout: History) -> list[float]:
    """The COLUMNS, from quantiles as levels x rows x (the total, then any single variables)."""
    errors = np.c_[holdout.errors.sum(1), holdout.errors][:, : quantiles.shape[2]]
    is_exceeded = (errors - quantiles) * np.sign(_LEVELS - 0.5) > _ROUNDING_MW
    totals = holdout.forecast.sum(1)
    hours = hours_of(holdout)
    usual = np.bincount(hours, totals) / np.bincount(hours)
    day = np.flatnonzero(usual[hours] >= _DARK * usual.max())

    def rate(rows: np.ndarray, columns: int | slice = 0, levels: list[int] = _FIVE_PERCENT) -> float:
        """In percent, on the worse side and in the worst of the columns."""
        return 100 * is_exceeded[levels][:, rows, columns].mean(1).max()

    def worst_rate(sorted_by: np.ndarray, parts: int) -> float:
        return max(map(rate, np.array_split(day[np.argsort(sorted_by[day], kind="stable")], parts)))

    past = history.errors.sum(1)
    gaussian = past.mean() + past.std() * ndtri(_LEVELS)
    return [
        rate(day),
        rate(np.arange(len(errors))),
        rate(day, slice(1, None)) if errors.shape[1] > 1 else np.nan,
        rate(day, levels=_ONE_PERCENT),
        worst_rate(totals, 3),
        worst_rate(hours, 4),
        pinball_loss(errors, quantiles) / pinball_loss(errors, gaussian),
    ]


def of_model(model: ErrorModel, history: History, holdout: History) -> list[float]:
    mixture = model.fit(history).predict(replace(holdout, actual=np.nan * holdout.actual))
    count = len(history.variables)
    directions = np.r_[np.ones((1, count)), np.eye(count)]
    quantiles = linear_quantile(_LEVELS, directions, mixture.weights, mixture.means, mixture.covariances)
    return figures(quantiles, history, holdout)


def of_boosting(history: History, holdout: History) -> list[float]:
    """Boosted quantiles of the total error, from the hour and the total forecasts around it. They give no mixture."""

    def features(rows: History) -> np.ndarray:
        totals = pd.Series(rows.forecast.sum(1), rows.time)
        around = (totals.shift(lag, "h").reindex(totals.index) - totals for lag in (-3, -1, 1, 3))
        return np.column_stack([totals, hours_of(rows), *around])

    options = {"loss": "quantile", "max_depth": 3, "min_samples_leaf": 100, "random_state": 0}
    trees = (HistGradientBoostingRegressor(quantile=level, **options) for level in _LEVELS.ravel())
    quantiles = [tree.fit(features(history), history.errors.sum(1)).predict(features(holdout)) for tree in trees]
    return figures(np.array(quantiles)[..., None], history, holdout)


def ranges(runs: list[list[float]]) -> list[str]:
    """The least and the greatest figure of the runs in each column."""
    cells = []
    for column, values in zip(COLUMNS, np.transpose(runs), strict=True):
        digits = 3 if column == "pinball" else 1
        ends = dict.fromkeys(f"{end:.{digits}f}" for end in (values.min(), values.max()) if not np.isnan(end))
        cells.append("–".join(ends))
    return cells


def rows_of(name: str, history: History, holdout: History, seeds: int, peers: bool = False) -> list[list[str]]:
    rows = [[name, *ranges([of_model(ErrorModel(random_state=seed), history, holdout) for seed in range(seeds)])]]
    if peers:
        rows.append(["… the paper's model", *ranges([of_model(ErrorModel("unconditional"), history, holdout)])])
        rows.append(["… boosted quantiles", *ranges([of_boosting(history, holdout)])])
    return rows


def print_rates(rows: list[list[str]], title: str) -> None:
    print_table(["series", *COLUMNS], rows, title)


def operators_series() -> None:
    rows = []
    for name, series in (operators() | {"simulated PV": simulated_pv()}).items():
        first = series.time < series.time[0] + _YEAR
        rows += rows_of(name, series.select(first), series.select(~first), SEEDS, peers=name != "simulated PV")
    for name, series in operators().items():
        last = series.time > series.time[-1] - _YEAR
        rows += rows_of(f"{name}, backwards", series.select(last), series.select(~last), 1)
    print_rates(rows, f"Learned from 365 days, and measured on the rest; {SEEDS} seeds")


def short_histories() -> None:
    """Every stretch of eight months that starts at a multiple of two, and the four months after it."""
    series = operators() | {"four farms": whole_year()}
    if loads := series.get("nyiso-load"):
        series |= {f"nyiso-load, {zone}": loads.marginal([zone]) for zone in loads.variables}
    rows = []
    for name, whole in series.items():
        for first in range(0, len(whole) - 6 * TWO_MONTHS + 1, TWO_MONTHS):
            history = whole.select(slice(first, first + 4 * TWO_MONTHS))
            holdout = whole.select(slice(first + 4 * TWO_MONTHS, first + 6 * TWO_MONTHS))
            rate, *_, pinball = of_model(ErrorModel(), history, holdout)
            rows.append([name, first, rate, pinball])
    header = ["series", "first row", "5%", "pinball"]
    print_table(header, rows, "Learned from 8 months, and measured on the next 4")


def holdouts() -> None:
    cases = ("rts73-gaslib40", "ieee118-gas48")
    rows = [row for case in cases for row in rows_of(case, *case_wind(case), SEEDS, peers=True)]
    print_rates(rows, f"On the alternate weeks; {SEEDS} seeds")


def later() -> None:
    year = whole_year()
    rows = []
    winds = {name: year.marginal([name]) for name in year.variables}
    winds |= {"two farms": year.marginal(year.variables[:2]), "four farms": year}
    winds["six simulated farms that grow 15% a year"] = growing_fleet(6, 3, 0.15)
    for name, wind in winds.items():
        cut = 2 * len(wind) // 3
        rows += rows_of(name, wind.select(slice(cut)), wind.select(slice(cut, None)), SEEDS)
    print_rates(rows, f"Learned from the first two thirds, and measured on the last; {SEEDS} seeds")


def total_quantiles(mixture: Mixture) -> np.ndarray:
    """At 5% and 95%, as periods x sides."""
    total = np.ones((1, len(mixture.variables)))
    levels = np.array([0.05, 0.95])[:, None, None]
    return linear_quantile(levels, total, mixture.weights, mixture.means, mixture.covariances)[..., 0].T


def rolling() -> None:
    year = whole_year()
    rows = []
    signs = np.array([-1, 1])
    for first in (SLIDING_ROWS, SLIDING_ROWS + 1800, SLIDING_ROWS + 3600):
        past = year.select(slice(first - SLIDING_ROWS, first))
        hours = np.arange(first, first + WINDOWS)
        model = ErrorModel(horizon=HORIZON).fit(past)
        windows = []
        for now in hours:
            model.update(year.select(slice(now - SLIDING_ROWS, now)))
            windows.append(total_quantiles(model.predict_next(year.select(slice(now, now + HORIZON)))))
        day_ahead = total_quantiles(ErrorModel().fit(past).predict(year.select(hours)))
        for ahead in (0, 3, HORIZON - 1):
            reserves = signs * np.array(windows)[:, ahead]
            rates = 100 * np.mean(signs * year.errors.sum(1)[hours + ahead, None] > reserves, 0)
            share = 100 * np.maximum(reserves, 0).mean() / np.maximum(signs * day_ahead, 0).mean()
            rows.append([str(year.time[first])[:10], ahead + 1, *rates, share])
    header = ["from", "hour", "shortfall, %", "surplus, %", "reserve, % of day-ahead"]
    print_table(header, rows, f"{WINDOWS:,} hourly windows at 5%, on a sliding history of {SLIDING_ROWS:,} hours")


def window_times() -> None:
    compiles = []
    rows = []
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
        folder = Path(name)
        settings = os.environ | {"JCCOPF_CACHE": name}
        history.write(folder / "history.csv")
        command = [sys.executable, "-m", "jccopf", "fit", folder / "history.csv", "--out", folder / "model", "--quiet"]
        runs = [timed(lambda: subprocess.run(command, env=settings, check=True, capture_output=True)) for _ in range(2)]
    ErrorModel().fit(history)
    rows = [
        ["jccopf fit, the first time: imports and compiling too", runs[0][1]],
        ["jccopf fit, compiled code cached", runs[1][1]],
        ["ErrorModel().fit, again in one process", timed(lambda: ErrorModel().fit(history))[1]],
    ]
    print_table(["run", "seconds"], rows, "The default fit of ieee118-gas48")


PARTS = {"operators": operators_series, "holdouts": holdouts, "later": later, "rolling": rolling}
PARTS |= {"short": short_histories, "windows": window_times, "fit": fit_times}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=["operators"])
    warnings.simplefilter("ignore", jccopf.JccopfWarning)
    chosen = parser.parse_args().only
    print(f"{SOURCE}; {machine()}")
    for part in chosen:
        PARTS[part]()
