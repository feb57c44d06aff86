"""Series for the benchmarks: real where JCCOPF_DATA names a folder with cases/ and data/, else simulated."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import jccopf
from jccopf import History
from jccopf.case.wind import simulate_wind

FARMS = {"pjm5-gas7": 2, "rts73-gaslib40": 4, "ieee118-gas48": 9}
_DATA = Path(os.environ.get("JCCOPF_DATA") or "/nonexistent")
REAL = (_DATA / "cases").is_dir()
SOURCE = "RTS-GMLC's wind" if REAL else "simulated wind (set JCCOPF_DATA for the real wind)"


def simulated(farms: int, rows: int, seed: int = 0) -> History:
    return simulate_wind({f"wind{farm + 1}": 200.0 for farm in range(farms)}, rows, seed)


def case_wind(case: str) -> tuple[History, History]:
    """A history and its holdout: alternate weeks of a year."""
    if REAL:
        history, holdout = (_DATA / "cases" / case / name for name in ("history.csv", "holdout.csv"))
        return jccopf.read_history(history), jccopf.read_history(holdout)
    year = simulated(FARMS[case], 8736)
    even = np.arange(len(year)) // 168 % 2 == 0
    return year.select(even), year.select(~even)


def whole_year() -> History:
    """Day-ahead forecasts of four farms, and their hourly mean output."""
    if not REAL:
        return simulated(4, 8784)
    folder = _DATA / "data" / "rts-gmlc" / "timeseries_data_files" / "WIND"
    forecast, actual = (pd.read_csv(folder / f"{name}_wind.csv").iloc[:, 4:] for name in ("DAY_AHEAD", "REAL_TIME"))
    time = np.datetime64("2020-01-01T00:00:00") + np.arange(len(forecast)) * np.timedelta64(1, "h")
    hourly = actual.to_numpy().reshape(len(time), 12, -1).mean(1)
    return History(tuple(forecast.columns), time, forecast.to_numpy(), hourly)


def growing_fleet(farms: int, years: int, growth: float) -> History:
    """Simulated farms whose capacity grows by this share a year."""
    wind = simulated(farms, years * 8760, seed=1)
    size = (1 + growth) ** (np.arange(len(wind))[:, None] / 8760)
    return replace(wind, forecast=wind.forecast * size, actual=wind.actual * size)


def operators() -> dict[str, History]:
    """Operators' own forecasts and actuals, where there are any."""
    return {path.stem: jccopf.read_history(path) for path in sorted(_DATA.glob("data/operators/*.csv"))}


def simulated_pv(days: int = 540) -> History:
    """In quarter hours. Nights are exactly 0, and twilight gives a little more than is forecast."""
    rng, step = np.random.default_rng(0), np.arange(96 * days)
    height = -0.3 * np.cos(2 * np.pi * (step / 96 + 10) / 365) - 0.6 * np.cos(2 * np.pi * step / 96)
    forecast = 8000 * np.maximum(height, 0) ** 1.5 * rng.uniform(0.3, 1, days).repeat(96)
    actual = forecast * np.exp(rng.normal(0, 0.15, days).repeat(96) + rng.normal(0, 0.08, len(step)))
    actual += (abs(height - 0.02) < 0.05) * rng.exponential(3, len(step))
    time = np.datetime64("2021-01-01T00:00:00") + step * np.timedelta64(15, "m")
    return History(("pv",), time, forecast.round(2)[:, None], actual.round(2)[:, None])
