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
    "name": "by default the folder's",
    "periods": "the number of periods; required",
    "period_hours": "the length of each; required",
    "start": 'when period 1 starts, such as `"2024-03-01T06:00"`',
    "linepack_end_min_t": "with `pressure_start_bar`, the least gas in all pipes at the end (default: as at the start)",
    "curtailment": '`"proportional"` (the default): spill shrinks the error of a farm too. `"fixed"`: it does not',
    "linepack_buffer": "`true` lets gas-fired units with no storage balance the errors from the pipes",
    "renomination_h": f"the hours after which the wells make that fuel good (default: {RENOMINATION_H:g})",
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


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real | str):
        return np.nan
    try:
        return float(value)
    except (ValueError, OverflowError):
        return np.nan


def _start(value: Any, file: str | None, faults: list[Fault]) -> datetime | None:
    seconds, wrong = read_seconds(Table("", {"start": pa.array([as_text(value)])}, np.ones(1, dtype=int)), "start")
    faults += [Fault(file, None, None, f"start: {fault.cause}") for fault in wrong]
    start = None if wrong else np.datetime64(int(seconds[0]), "s").item()
    return start if isinstance(start, datetime) else None


def read_settings(given: Mapping[str, Any], file: str | None, faults: list[Fault]) -> dict[str, Any]:
    """Each setting's value; None where it is absent or at fault."""
    known = {squash(name): name for name in (*SETTINGS, "format")}
    settings = dict.fromkeys(SETTINGS)
    for key, value in given.items():
        if squash(key) in known:
            settings[known[squash(key)]] = value
        elif hint := suggest(key, SETTINGS):
            faults.append(Fault(file, None, None, f"there is no setting {key!r}.{hint}"))
        else:
            warnings.warn(f"{file}: {key!r} is no setting of a case, and is not read.", JccopfWarning, stacklevel=2)
    settings.pop("format", None)
    if settings["renomination_h"] is None:
        settings["renomination_h"] = RENOMINATION_H
    for name, (wanted, fits) in _NUMBERS.items():
        value, number = settings[name], _number(settings[name])
        settings[name] = (int(number) if name == "periods" else number) if fits(number) else None
        if value is None and name != "linepack_end_min_t":
            faults.append(Fault(file, None, None, f"{name} is missing; it must be {wanted}."))
        elif value is not None and settings[name] is None:
            faults.append(Fault(file, None, None, f"{name} is {value!r}; it must be {wanted}."))
    settings["curtailment"] = curtailment = as_text(settings["curtailment"]).lower() or CURTAILMENTS[0]
    if curtailment not in CURTAILMENTS:
        cause = f"curtailment is {curtailment!r}; it must be {' or '.join(CURTAILMENTS)}."
        faults.append(Fault(file, None, None, cause))
    buffer = settings["linepack_buffer"]
    settings["linepack_buffer"] = str(buffer).lower() in ("true", "1")
    if not settings["linepack_buffer"] and str(buffer).lower() not in ("false", "0", "none"):
        faults.append(Fault(file, None, None, f"linepack_buffer is {buffer!r}; it must be true or false."))
    settings["name"] = as_text(settings["name"]) or "case"
    settings["start"] = _start(settings["start"], file, faults) if as_text(settings["start"]) else None
    return settings
