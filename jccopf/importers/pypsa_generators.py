"""PyPSA's generators: their range, costs, ramps and commitment."""

from __future__ import annotations

from typing import Any

import numpy as np

from jccopf.importers.grids import set_cost_curve
from jccopf.importers.pypsa_components import PiecewiseCurve, PowerRange, PypsaComponent

# For each ramp, the limit that takes its place when a unit switches: PyPSA's name, and the case's.
_SWITCH_LIMITS = {"up": ("ramp_limit_start_up", "start_max_mw"), "down": ("ramp_limit_shut_down", "stop_max_mw")}


def add_generator(unit: PypsaComponent) -> None:
    """Add a generator. With a `sign` of -1 it consumes, and its output in the case is negative."""
    job = unit.job
    size = unit.size("p_nom")
    sign = np.float64(unit.value("sign"))
    is_committable = unit.value("committable")
    curve = unit.curve("marginal_cost", size)
    set_points = unit.set_points("p_set")
    low, high = _range_while_on(unit, size, curve, set_points)
    output = PowerRange(sign * low, sign * high) if sign > 0 else PowerRange(sign * high, sign * low)

    columns: dict[str, Any] = {"bus": str(unit.value("bus"))}
    columns["q_mvar"] = sign * unit.series("q_set", 0).mean()
    columns |= _ramp_columns(unit, size, sign)
    has_ramps = any(column.startswith("ramp_") for column in columns)
    # An availability overrules ramps and minimum outputs, as an outage does. PyPSA's p_max_pu does not.
    columns |= _range_columns(
        unit, output, "maximum_profile" if is_committable or has_ramps else "availability_profile"
    )

    prices = unit.cost("marginal_cost") / sign
    if not curve:
        columns["cost_1"], columns["cost_profile"] = job.split(prices, f"{unit.name} cost")
    columns["cost_2"] = unit.constant("marginal_cost_quadratic", unit.cost("marginal_cost_quadratic")) / sign**2

    if not np.isnan(output_before := unit.value("p_init", np.nan)):
        columns.update(p_start_mw=sign * output_before, on_start=1.0)
    if is_committable:
        columns |= _commitment_columns(unit, set_points)
        columns |= _switch_limit_columns(unit, size * abs(sign), output)
    else:
        columns["must_run"] = 1.0

    # The efficiency counts only towards global constraints.
    unit.series("efficiency", 1)
    unit.curves.pop("efficiency", None)
    name = job.add("generators", unit, **columns)
    if curve:
        points = sorted(zip(sign * curve.power, curve.values, strict=True))
        set_cost_curve(job.draft, name, job.draft.tables["generators"][name], points)


def _range_while_on(
    unit: PypsaComponent, size: float, curve: PiecewiseCurve | None, set_points: np.ndarray
) -> PowerRange:
    """In PyPSA's own sign. Where a committable unit must be off, its least stays above its most."""
    low, high = unit.power_limits(size)
    if curve:
        low = np.maximum(low, curve.power[0])
        high = np.minimum(high, curve.power[-1])
    if not unit.value("committable"):
        return unit.pinned(PowerRange(low, high), set_points, "p_set")
    is_set_off = (set_points == 0) & (low > 0)
    must_be_off = is_set_off | ((low > high) & ~(abs(set_points) > 0))
    open_range = PowerRange(np.where(must_be_off, 0, low), np.where(must_be_off, 0, high))
    pinned = unit.pinned(open_range, set_points, "p_set")
    return PowerRange(np.where(must_be_off, low, pinned.low), np.where(must_be_off, np.minimum(high, 0), pinned.high))


def _range_columns(unit: PypsaComponent, output: PowerRange, profile_column: str) -> dict[str, Any]:
    job = unit.job
    least, minimum_profile = job.split(output.low, f"{unit.name} minimum", side=-1)
    if least > 0 and least > output.high.max():  # the unit is never on at its highest minimum
        most = least
        maximum_profile = job.profile(output.high, most, f"{unit.name} availability")
    else:
        most, maximum_profile = job.split(output.high, f"{unit.name} availability", side=1)
    return {"p_min_mw": least, "minimum_profile": minimum_profile, "p_max_mw": most, profile_column: maximum_profile}


def _ramp_columns(unit: PypsaComponent, size: float, sign: float) -> dict[str, Any]:
    job = unit.job
    columns: dict[str, Any] = {}
    pypsa_sides = ("up", "down") if sign > 0 else ("down", "up")
    for side, pypsa_side in zip(("up", "down"), pypsa_sides, strict=True):
        per_unit = unit.series(f"ramp_limit_{pypsa_side}", np.inf)
        if np.isfinite(per_unit).any():
            steps_mw = np.where(np.isfinite(per_unit), per_unit * size * abs(sign), job.ample_mw)
            ramp = job.split(steps_mw / job.draft.period_hours, f"{unit.name} ramp {side}")
            columns[f"ramp_{side}_mw_per_h"], columns[f"ramp_{side}_profile"] = ramp
    return columns


def _commitment_columns(unit: PypsaComponent, set_points: np.ndarray) -> dict[str, Any]:
    job = unit.job
    hours = job.draft.period_hours
    up_before = unit.value("up_time_before")
    down_before = unit.value("down_time_before")
    was_on = up_before > 0 and down_before <= 0
    columns: dict[str, Any] = {
        "cost_0": unit.constant("stand_by_cost", unit.cost("stand_by_cost")),
        "start_cost": unit.constant("start_up_cost", unit.series("start_up_cost", 0)),
        "stop_cost": unit.constant("shut_down_cost", unit.series("shut_down_cost", 0)),
        "min_up_h": unit.value("min_up_time") * hours,
        "min_down_h": unit.value("min_down_time") * hours,
        "on_start": float(was_on),
        "state_start_h": (up_before if was_on else down_before) * hours or None,
    }
    if not was_on:
        columns["p_start_mw"] = 0.0
    is_set_on = abs(set_points) > 0
    if is_set_on.any():
        columns["must_run_profile"] = job.draft.add_profile(f"{unit.name} must run", is_set_on)
    if unit.value("p_nom_mod", 0):
        unit.unsupported("p_nom_mod", "generators that are committed module by module")
    job.notes.check("Committable generators are on wherever they can be, until `jccopf commit` chooses", unit.name)
    return columns


def _switch_limit_columns(unit: PypsaComponent, size: float, output: PowerRange) -> dict[str, float]:
    """The most output at a start and before a stop. Where PyPSA has a ramp and no such limit, it takes `size`."""
    columns = {}
    for side, (attribute, column) in _SWITCH_LIMITS.items():
        ramp = unit.series(f"ramp_limit_{side}", np.inf).min()
        limit = unit.value(attribute, np.nan)
        if np.isnan(limit) and np.isinf(ramp):
            columns[column] = np.inf
            continue
        limit = 1.0 if np.isnan(limit) else limit
        columns[column] = limit * size
        if output.low.min() < 0:
            unit.unsupported("consumers_ramps", "PyPSA's ramps at the starts and stops of generators that consume")
        elif (limit - ramp) * size > output.low.min() + 1e-6:
            # PyPSA has one inequality for each side, which also binds at the opposite switch, as a least output.
            switch = "before a stop" if side == "up" else "at a start"
            unit.job.notes.assumed(
                f"PyPSA also asks for at least ({attribute} − ramp_limit_{side}) × p_nom {switch}, as a side effect "
                "of how it writes ramps. These generators need only their minimum",
                unit.name,
            )
    return columns
