"""A system in periods of a few minutes, and the trajectories that its windows are planned on."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import jccopf
from studies.law import draw_trajectories
from studies.setting import Setting, System, capacities

REAL_WIND = Path("data/rts-gmlc/timeseries_data_files/WIND/REAL_TIME_wind.csv")
_REAL_MINUTES = 5
_DATE_COLUMNS = 4
_REPLAY_DAYS = 35
_START = np.datetime64("2020-01-01T00:00:00")
_STRETCHES = 60  # of the year; every third is held out


def short_system(setting: Setting, case: jccopf.Case, minutes: int, kind: str) -> tuple[System, jccopf.History]:
    """The system, and the forecasts and actuals of the run, which come after its training set.

    Ramps are multiplied by as much as the periods are shorter. Else no unit could move between its two reserves.
    """
    sizes = setting.sizes
    factor = 60 * case.period_hours / minutes
    make = _from_law if setting.wind == "law" else _by_persistence
    training, test, series = make(setting, case, minutes)
    ramps = factor * case.generators[["ramp_up_mw_per_h", "ramp_down_mw_per_h"]]
    at = np.arange(round(case.periods * factor)) / factor
    profiles = {
        name: np.interp(at, np.arange(case.periods), values[: case.periods], period=case.periods)
        for name, values in case.profiles.items()
    }
    short = case.replace(
        periods=sizes.periods,
        period_hours=minutes / 60,
        generators=case.generators.assign(**ramps),
        profiles=profiles,
        commitment=case.commitment.iloc[at.astype(int)].reset_index(drop=True),
        history=training,
        holdout=None,
        mixture=None,
    )
    return System(short, test, kind, setting.seed), series


Parts = tuple[jccopf.History, np.ndarray, jccopf.History]  # training, test and run


def _from_law(setting: Setting, case: jccopf.Case, minutes: int) -> Parts:
    """A forecast is issued in each period, and misses a slowly swaying wind by one trajectory of the law."""
    sizes = setting.sizes
    capacity = capacities(case).to_numpy()
    errors = draw_trajectories(capacity, sizes.periods, sizes.training + sizes.test + sizes.windows, setting.seed)
    training, test, run = np.split(errors, np.cumsum([sizes.training, sizes.test]))

    def issued(errors: np.ndarray, first: int) -> jccopf.History:
        issues = first + np.arange(len(errors))
        wind = capacity * (0.5 + 0.05 * np.sin(np.arange(issues[-1] + sizes.periods)[:, None] / 50))
        history = _history(case, wind, issues, sizes.periods, minutes)
        return replace(history, forecast=np.clip(history.actual - errors.reshape(history.actual.shape), 0, capacity))

    return issued(training, 0), test, issued(run, sizes.training + sizes.periods)


def _by_persistence(setting: Setting, case: jccopf.Case, minutes: int) -> Parts:
    """Training and test trajectories take turns through the record, in stretches of days. The run is at its end."""
    sizes = setting.sizes
    wind = _output(setting, case, minutes)
    first_window = len(wind) - sizes.windows - sizes.periods
    stretches = np.array_split(np.arange(1, first_window), _STRETCHES)
    # A trajectory ends within its stretch, so that no actual is both learned and tested.
    origins = [stretch[: -sizes.periods] for stretch in stretches]
    learned = np.concatenate([issues for place, issues in enumerate(origins) if place % 3 != 1])
    training, test, run = (
        _history(case, wind, issues[np.linspace(0, len(issues) - 1, count).astype(int)], sizes.periods, minutes)
        for issues, count in (
            (learned, sizes.training),
            (np.concatenate(origins[1::3]), sizes.test),
            (first_window + np.arange(sizes.windows), sizes.windows),
        )
    )
    return training, test.errors.reshape(sizes.test, sizes.periods, -1), run


def _history(case: jccopf.Case, wind: np.ndarray, issues: np.ndarray, periods: int, minutes: int) -> jccopf.History:
    """Each issue expects the last output to last. Rows are in order of issue, and then of time."""
    issue = issues.repeat(periods)
    step = np.timedelta64(60 * minutes, "s")
    row = issue + np.tile(np.arange(periods), len(issues))
    farms = tuple(case.wind_farms.index)
    return jccopf.History(farms, _START + step * row, wind[issue - 1], wind[row], _START + step * issue)


def _output(setting: Setting, case: jccopf.Case, minutes: int) -> np.ndarray:
    """In MW, as periods x farms: RTS-GMLC's year, scaled to each farm, or else a simulated one."""
    capacity = capacities(case).to_numpy()
    if setting.data is None:
        rows = 365 * 1440 // minutes
        made = jccopf.generate_case(
            buses=10, gas_nodes=0, farms=len(capacity), period_hours=minutes / 60, history_rows=rows, seed=setting.seed
        )
        return capacity * made.history.actual / capacities(made).to_numpy()
    if not (setting.data / REAL_WIND).is_file():
        raise jccopf.InputError(f"{setting.data / REAL_WIND} is missing. It holds the wind of the rolling studies.")
    real = pd.read_csv(setting.data / REAL_WIND).to_numpy(float)[:, _DATE_COLUMNS:]
    joined = minutes // _REAL_MINUTES
    recorded = real.shape[1]
    shares = (real / real.max(axis=0))[: len(real) // joined * joined].reshape(-1, joined, recorded).mean(axis=1)
    # Farms past the recorded ones replay them some weeks later.
    lag = _REPLAY_DAYS * 1440 // minutes
    farms = [np.roll(shares[:, farm % recorded], farm // recorded * lag) for farm in range(len(capacity))]
    return capacity * np.column_stack(farms)
