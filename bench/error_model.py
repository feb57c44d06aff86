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
from timing import against, machine, print_table, timed
from wind_histories import REAL, SOURCE, case_wind, growing_fleet, operators, simulated_pv, whole_year

import jccopf
from jccopf import ErrorModel, History, Mixture

COLUMNS = ["5%", "nights too", "worst variable", "1%", "worst third", "worst quarter", "pinball"]
RATE_TARGETS = [7, 7, 7, 2, 10, 10]
# Those of boosted quantiles on the operators' series; on the others, those of a model of a period's own forecasts.
PINBALL_TARGETS = {"bpa-wind": 0.71, "caiso-pv": 0.652, "nyiso-load": 0.837}
PINBALL_TARGETS |= {"rts73-gaslib40": 0.745, "ieee118-gas48": 0.858, "four farms": 0.747, "two farms": 0.661}
PINBALL_TARGETS |= {"309_WIND_1": 0.666, "317_WIND_1": 0.685, "303_WIND_1": 0.702, "122_WIND_1": 0.675}
HORIZON, WINDOWS, SLIDING_ROWS, SEEDS = 24, 1000, 4000, 5
TWO_MONTHS = 1460  # hours
_LEVELS = np.array([0.01, 0.05, 0.1, 0.9, 0.95, 0.99])[:, None, None]
_YEAR = np.timedelta64(365, "D")


def hours_of(history: History) -> np.ndarray:
    return history.time.astype("datetime64[h]").astype(int) % 24


def figures(quantiles: np.ndarray, history: History, holdout: History) -> list[float]:
    """The COLUMNS, from quantiles as levels x rows x (the total, then any single variables)."""
    errors = np.c_[holdout.errors.sum(1), holdout.errors][:, : quantiles.shape[2]]
    passed = 100 * ((errors - quantiles) * np.sign(_LEVELS - 0.5) > 1e-3)
    totals, hours = holdout.forecast.sum(1), hours_of(holdout)
    usual = np.bincount(hours, totals) / np.bincount(hours)
    day, five = np.flatnonzero(usual[hours] >= 0.05 * usual.max()), passed[[1, 4]]
    parts = (np.array_split(day[np.argsort(by[day], kind="stable")], n) for by, n in ((totals, 3), (hours, 4)))
    worst = [max(five[:, rows, 0].mean(1).max() for rows in part) for part in parts]
    past = history.errors.sum(1)
    gaps = (errors - q for q in (quantiles, past.mean() + past.std() * ndtri(_LEVELS)))
    loss, gaussian = (np.maximum(_LEVELS * gap, (_LEVELS - 1) * gap)[..., 0].mean() for gap in gaps)
    single = five[:, day, 1:].mean(1).max() if errors.shape[1] > 1 else np.nan
    rates = five[:, day, 0].mean(1).max(), five[..., 0].mean(1).max(), single, passed[[0, 5]][:, day, 0].mean(1).max()
    return [*rates, *worst, loss / gaussian]


def of_model(model: ErrorModel, history: History, holdout: History) -> list[float]:
    m, count = model.fit(history).predict(replace(holdout, actual=np.nan * holdout.actual)), len(history.variables)
    directions = np.r_[np.ones((1, count)), np.eye(count)]
    return figures(linear_quantile(_LEVELS, directions, m.weights, m.means, m.covariances), history, holdout)


def of_boosting(history: History, holdout: History) -> list[float]:
    """Boosted quantiles of the total error, from the hour and the total forecasts around it. They give no mixture."""

    def clues(rows: History) -> np.ndarray:
        totals = pd.Series(rows.forecast.sum(1), rows.time)
        around = (totals.shift(lag, "h").reindex(totals.index) - totals for lag in (-3, -1, 1, 3))
        return np.column_stack([totals, hours_of(rows), *around])

    options = {"loss": "quantile", "max_depth": 3, "min_samples_leaf": 100, "random_state": 0}
    trees = (HistGradientBoostingRegressor(quantile=level, **options) for level in _LEVELS.ravel())
    quantiles = [tree.fit(clues(history), history.errors.sum(1)).predict(clues(holdout)) for tree in trees]
    return figures(np.array(quantiles)[..., None], history, holdout)


def rows_of(name: str, history: History, holdout: History, seeds: int, peers: bool = False) -> list[list]:
    """The best and the worst of the seeds in each column, and the targets that the worst misses."""
    found = np.array([of_model(ErrorModel(random_state=seed), history, holdout) for seed in range(seeds)])
    targets = [*RATE_TARGETS, PINBALL_TARGETS.get(name, np.inf) if REAL else np.inf]
    missed = [column for column, figure, most in zip(COLUMNS, found.max(0), targets, strict=True) if figure > most]
    others = {"unconditional": of_model(ErrorModel("unconditional"), history, holdout)} if peers else {}
    others |= {"boosted quantiles": of_boosting(history, holdout)} if peers else {}

    def cells(*ends: np.ndarray) -> list[str]:
        texts = ([f"{end:.{digits}f}" for end in pair] for *pair, digits in zip(*ends, [1] * 6 + [3], strict=True))
        return ["–".join(dict.fromkeys(pair)).replace("nan", "") for pair in texts]

    own = [name, *cells(found.min(0), found.max(0)), str(targets[-1]).replace("inf", ""), ", ".join(missed)]
    return [own, *([f"… {peer}", *cells(figure), "", ""] for peer, figure in others.items())]


def print_rates(rows: list[list], title: str) -> None:
    print_table(["series", *COLUMNS, "its target", "missed"], [["target", *RATE_TARGETS, "", "", ""], *rows], title)


def operators_series() -> None:
    rows = []
    for name, series in (operators() | {"simulated PV": simulated_pv()}).items():
        first = series.time < series.time[0] + _YEAR
        rows += rows_of(name, series.select(first), series.select(~first), SEEDS, peers=name in PINBALL_TARGETS)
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
            rows.append([name, first, *against(rate, at_most=7), *against(pinball, at_most=1)])
    header = ["series", "first row", "5%", "target", "", "pinball", "target", ""]
    print_table(header, rows, "Learned from 8 months, and measured on the next 4")


def holdouts() -> None:
    cases = ("rts73-gaslib40", "ieee118-gas48")
    rows = [row for case in cases for row in rows_of(case, *case_wind(case), SEEDS, peers=True)]
    print_rates(rows, f"On the alternate weeks; {SEEDS} seeds")


def later() -> None:
    year, rows = whole_year(), []
    winds = {name: year.marginal([name]) for name in year.variables}
    winds |= {"two farms": year.marginal(year.variables[:2]), "four farms": year}
    winds["six simulated farms that grow 15% a year"] = growing_fleet(6, 3, 0.15)
    for name, wind in winds.items():
        cut = 2 * len(wind) // 3
        rows += rows_of(name, wind.select(slice(cut)), wind.select(slice(cut, None)), SEEDS)
    print_rates(rows, f"Learned from the first two thirds, and measured on the last; {SEEDS} seeds")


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
