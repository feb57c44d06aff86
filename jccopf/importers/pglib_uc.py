"""An instance of pglib-uc, the IEEE PES benchmark for unit commitment: one bus, hourly periods, spinning reserve.

Its ramps limit the output above the minimum, also in a start and a stop. So a unit starts at no more than the lesser
of its start-up limit and its minimum plus one ramp, and likewise for a stop.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from jccopf.case.settings import MOST_PERIODS
from jccopf.importers.draft import Draft, Origin, excerpt, is_json_number
from jccopf.importers.grids import set_cost_curve

_BUS = "system"
_PRODUCT = "spinning"


def is_pglib_uc(document: object) -> bool:
    """Whether the data of a JSON file are meant as an instance."""
    return isinstance(document, dict) and "thermal_generators" in document


class _Fields:
    """One object of the file. A fault names the file, the object and the field."""

    def __init__(self, values: object, owner: str, origin: Origin) -> None:
        if not isinstance(values, dict):
            origin.refuse(f"{owner} must be a JSON object, not {excerpt(values)}.")
        self._values: Mapping[str, Any] = values
        self._owner = owner
        self.origin = origin

    def __contains__(self, field: str) -> bool:
        return field in self._values

    def refuse(self, field: str, wanted: str) -> NoReturn:
        stated = f"is {excerpt(self._values[field])}" if field in self else "is missing"
        self.origin.refuse(f"{field} of {self._owner} {stated}; it must be {wanted}.")

    def number(self, field: str) -> float:
        value = self._values.get(field)
        if not is_json_number(value):
            self.refuse(field, "a number")
        return float(value)

    def series(self, field: str, periods: int) -> np.ndarray:
        values = self._values.get(field)
        if not isinstance(values, list) or len(values) != periods or not all(map(is_json_number, values)):
            self.refuse(field, f"a list of {periods} numbers")
        return np.array(values, float)

    def pairs(self, field: str, first: str, second: str) -> list[tuple[float, float]]:
        """Two numbers of each object in a list."""
        if not isinstance(values := self._values.get(field), list) or not values:
            self.refuse(field, f"a list of objects with {first} and {second}")
        entries = [_Fields(value, f"an entry of {field} of {self._owner}", self.origin) for value in values]
        return [(entry.number(first), entry.number(second)) for entry in entries]

    def units(self, field: str) -> dict[str, _Fields]:
        if not isinstance(values := self._values.get(field, {}), dict):
            self.refuse(field, "an object with an entry for each generator")
        return {name: _Fields(unit, f"generator {excerpt(name)}", self.origin) for name, unit in values.items()}


def add_pglib_uc(draft: Draft, document: Mapping[str, Any], file: str) -> None:
    """Add the instance's horizon, demand, generators and reserve."""
    origin = Origin(file)
    instance = _Fields(document, "the instance", origin)
    periods = instance.number("time_periods")
    if periods % 1 or not 0 < periods <= MOST_PERIODS:
        instance.refuse("time_periods", f"a whole number from 1 to {MOST_PERIODS:,}")
    draft.periods = int(periods)
    draft.add("buses", origin, _BUS)
    peak, profile = _size_and_profile(draft, "demand", instance.series("demand", draft.periods))
    draft.add("loads", origin, "load", bus=_BUS, p_mw=peak, profile=profile)

    thermal_units = instance.units("thermal_generators")
    for name, unit in thermal_units.items():
        _add_thermal_unit(draft, name, unit)
    for name, unit in instance.units("renewable_generators").items():
        _add_renewable_unit(draft, name, unit)

    if "reserves" in instance and (reserves := instance.series("reserves", draft.periods)).any():
        size, profile = _size_and_profile(draft, "reserve", reserves)
        draft.add("reserve_products", origin, _PRODUCT, direction="up", requirement_mw=size, profile=profile)
        for name in thermal_units:
            draft.add("reserve_providers", origin, name, product=_PRODUCT, generator=name)


def _size_and_profile(draft: Draft, name: str, values: np.ndarray) -> tuple[float, str]:
    """A series as its peak, and a new profile that multiplies that."""
    peak = float(abs(values).max())
    return peak, draft.add_profile(name, values / (peak or 1))


def _add_thermal_unit(draft: Draft, name: str, unit: _Fields) -> None:
    least = unit.number("power_output_minimum")
    most = unit.number("power_output_maximum")
    rise = unit.number("ramp_up_limit")
    fall = unit.number("ramp_down_limit")
    stop_limit = unit.number("ramp_shutdown_limit")
    was_on = bool(unit.number("unit_on_t0"))
    (_, hot_cost), *cooler_starts = sorted(unit.pairs("startup", "lag", "cost"))
    generator = draft.add(
        "generators",
        unit.origin,
        name,
        bus=_BUS,
        p_min_mw=least,
        p_max_mw=most,
        ramp_up_mw_per_h=rise,
        ramp_down_mw_per_h=fall,
        start_max_mw=min(unit.number("ramp_startup_limit"), least + rise),
        stop_max_mw=min(stop_limit, least + fall),
        start_cost=hot_cost,
        min_up_h=unit.number("time_up_minimum"),
        min_down_h=unit.number("time_down_minimum"),
        must_run=unit.number("must_run"),
        on_start=float(was_on),
        p_start_mw=was_on * unit.number("power_output_t0"),
        state_start_h=unit.number("time_up_t0" if was_on else "time_down_t0"),
    )
    set_cost_curve(draft, name, generator, unit.pairs("piecewise_production", "mw", "cost"))
    draft.start_costs[name] = [(lag, cost - hot_cost) for lag, cost in cooler_starts]
    if least + fall < min(stop_limit, most) and not math.isclose(least + fall, min(stop_limit, most)):
        draft.notes.assumed(
            "Before a stop, these units keep their reserve within their ramp down, as their output", name
        )


def _add_renewable_unit(draft: Draft, name: str, unit: _Fields) -> None:
    least, most = (unit.series(f"power_output_{side}", draft.periods) for side in ("minimum", "maximum"))
    if (least > most).any() or (least < 0).any():
        unit.refuse("power_output_minimum", "from 0 to power_output_maximum in every period")
    size, profile = _size_and_profile(draft, f"{name} maximum", most)
    generator = draft.add("generators", unit.origin, name, bus=_BUS, p_max_mw=size, maximum_profile=profile, must_run=1)
    if (least == most).all():
        generator["must_take"] = 1
    elif least.any():
        generator["p_min_mw"], generator["minimum_profile"] = _size_and_profile(draft, f"{name} minimum", least)
