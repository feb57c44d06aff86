"""What `case.toml` holds."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from jccopf.errors import Fault, JccopfWarning, suggest
from jccopf.files.names import squash
from jccopf.files.table import Table, as_text
from jccopf.timeseries.stamps import read_seconds

RENOMINATION_H = 2.0
SETTINGS = {
    "name": "the case's name (default: that of its folder)",
    "periods": "the number of periods; required",
    "period_hours": "the length of a period, in hours; required",
    "start": 'when period 1 starts, such as `"2024-03-01T06:00"`',
    "linepack_end_min_t": "with `pressure_start_bar`, the least gas in all pipes at the end (default: as at the start)",
    "curtailment": 'whether curtailing a farm shrinks its error too (`"proportional"`, the default) or not (`"fixed"`)',
    "linepack_buffer": "`true` lets gas-fired units with no storage balance the errors from the pipes",
    "renomination_h": f"the hours until the wells replace that gas in the pipes (default: {RENOMINATION_H:g})",
}
CURTAILMENTS = ("proportional", "fixed")  # the first is the default
MOST_PERIODS = 110_000
_NUMBERS = {
    "periods": (
        f"a whole number from 1 to {MOST_PERIODS:,}",
        lambda value: 1 <= value <= MOST_PERIODS and not value % 1,
    ),
    "period_hours": ("a number of hours above 0, and at most a year", lambda value: 0 < value <= 8784),
    "linepack_end_min_t": ("a number that is at least 0", lambda value: 0 <= value < 1e15),
    "renomination_h": ("a number of hours from 0 to a year", lambda value: 0 <= value <= 8784),
}


def read_settings(stated: Mapping[str, Any], file: str | None, faults: list[Fault]) -> dict[str, Any]:
    """Each setting's value, with the defaults filled in. It is None where it is unset or at fault."""
    causes: list[str] = []
    values = _by_setting(stated, file, causes)
    if values["renomination_h"] is None:
        values["renomination_h"] = RENOMINATION_H
    settings: dict[str, Any] = {name: _read_number(name, values[name], causes) for name in _NUMBERS}
    settings["curtailment"] = _read_curtailment(values["curtailment"], causes)
    settings["linepack_buffer"] = _read_flag("linepack_buffer", values["linepack_buffer"], causes)
    settings["name"] = as_text(values["name"]) or "case"
    settings["start"] = _read_start(values["start"], causes)
    faults += [Fault(file, None, None, cause) for cause in causes]
    return settings


def _by_setting(stated: Mapping[str, Any], file: str | None, causes: list[str]) -> dict[str, Any]:
    """Match the keys to the settings, whatever their letter case. A near miss is a fault, and any other a warning."""
    names = {squash(name): name for name in (*SETTINGS, "format")}
    values = dict.fromkeys(SETTINGS)
    for key, value in stated.items():
        if squash(key) in names:
            values[names[squash(key)]] = value
        elif hint := suggest(key, SETTINGS):
            causes.append(f"there is no setting {key!r}.{hint}")
        else:
            warnings.warn(f"{file}: {key!r} is no setting of a case, and is not read.", JccopfWarning, stacklevel=3)
    return values


def _read_number(name: str, value: Any, causes: list[str]) -> float | None:
    requirement, is_valid = _NUMBERS[name]
    number = _as_float(value)
    if is_valid(number):
        return int(number) if name == "periods" else number
    if value is not None:
        causes.append(f"{name} is {value!r}; it must be {requirement}.")
    elif name != "linepack_end_min_t":
        causes.append(f"{name} is missing; it must be {requirement}.")
    return None


def _as_float(value: Any) -> float:
    """NaN for what is no number."""
    if isinstance(value, bool) or not isinstance(value, Real | str):
        return np.nan
    try:
        return float(value)
    except (ValueError, OverflowError):
        return np.nan


def _read_curtailment(value: Any, causes: list[str]) -> str:
    curtailment = as_text(value).lower() or CURTAILMENTS[0]
    if curtailment not in CURTAILMENTS:
        causes.append(f"curtailment is {curtailment!r}; it must be {' or '.join(CURTAILMENTS)}.")
    return curtailment


def _read_flag(name: str, value: Any, causes: list[str]) -> bool:
    word = str(value).lower()
    if word not in ("true", "1", "false", "0", "none"):
        causes.append(f"{name} is {value!r}; it must be true or false.")
    return word in ("true", "1")


def _read_start(value: Any, causes: list[str]) -> datetime | None:
    if not as_text(value):
        return None
    one_cell = Table("", {"start": pa.array([as_text(value)])}, np.ones(1, dtype=int))
    seconds, faults = read_seconds(one_cell, "start")
    causes += [f"start: {fault.cause}" for fault in faults]
    start = None if faults else np.datetime64(int(seconds[0]), "s").item()
    return start if isinstance(start, datetime) else None
