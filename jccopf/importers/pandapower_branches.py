"""The reactances, shifts and limits of pandapower's lines and transformers, as its DC power flow takes them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jccopf.case.grid import BASE_MVA
from jccopf.importers.pandapower_tables import Row

_WINDINGS = ("hv", "mv", "lv")


class Branch(NamedTuple):
    reactance: float
    limit_mw: float = math.inf
    shift_deg: float = 0.0


def _limit(row: Row, rated_mva: float) -> float:
    # As in pandapower, a rating binds only with a max_loading_percent, and 0 is no limit.
    limit = row.number("max_loading_percent", 0) / 100 * row.number("df", 1) * row.number("parallel", 1) * rated_mva
    return limit if limit > 0 else math.inf


def line(row: Row, kv: float) -> Branch:
    ohms = row.number("x_ohm_per_km") * row.number("length_km") / row.number("parallel", 1)
    return Branch(ohms * BASE_MVA / kv**2, _limit(row, math.sqrt(3) * kv * row.number("max_i_ka", 0)))


def _tap(row: Row, tap: str) -> tuple[float, float]:
    """What a tap changer does to the voltage of its side: a factor, and an angle in degrees."""
    steps = row.number(f"{tap}_pos", 0) - row.number(f"{tap}_neutral", 0)
    rise, degrees = steps * row.number(f"{tap}_step_percent", 0) / 100, row.number(f"{tap}_step_degree", 0)
    if f"{tap}_changer_type" in row.cells:
        kind = row.text(f"{tap}_changer_type")
    else:
        kind = "Ideal" if row.flag(f"{tap}_phase_shifter") else "Ratio"
    if row.flag("tap_dependency_table") or row.flag("tap_dependent_impedance"):
        row.origin.refuse(
            f"{row.name} takes its ratio or impedance from a table of taps. Give its present values instead."
        )
    if not (row.has(f"{tap}_pos") and row.has(f"{tap}_neutral")) or kind not in ("Ideal", "Ratio", "Symmetrical"):
        return 1, 0
    if kind == "Ideal":
        return 1, steps * degrees if degrees else 2 * np.degrees(np.arcsin(rise / 2))
    voltage = 1 + rise * np.exp(1j * np.radians(degrees))
    return abs(voltage), np.angle(voltage, deg=True)


def _impedance(row: Row, suffix: str, rated_mva: float) -> complex:
    """Per unit on 1 MVA, from the short-circuit voltage."""
    whole, real = row.number(f"vk{suffix}_percent"), row.number(f"vkr{suffix}_percent", 0)
    return np.complex128(real, np.sign(whole) * np.sqrt(whole**2 - real**2)) / 100 / rated_mva


def _reactance(row: Row, impedance: complex, rated_mva: float) -> float:
    """Between the ends of the T circuit, whose middle leg magnetises the core."""
    loss, current = row.number("pfe_kw", 0) / 1000, row.number("i0_percent", 0) / 100 * rated_mva
    admittance = np.complex128(loss, -np.sqrt(max(current**2 - loss**2, 0)))
    return BASE_MVA * (impedance + impedance**2 * admittance / 4).imag


def transformer(row: Row, hv_kv: float, lv_kv: float) -> Branch:
    ratio = {"hv": row.number("vn_hv_kv") / hv_kv, "lv": row.number("vn_lv_kv") / lv_kv}
    rated, shift = row.number("sn_mva"), row.number("shift_degree", 0)
    for tap in ("tap", "tap2"):
        if (side := row.text(f"{tap}_side")) in ratio:
            factor, angle = _tap(row, tap)
            ratio[side] *= factor
            shift += angle if side == "hv" else -angle
    reactance = _reactance(row, _impedance(row, "", rated), rated) / row.number("parallel", 1)
    return Branch(reactance * ratio["hv"] * ratio["lv"], _limit(row, rated), shift)


def star(row: Row, kv: dict[str, float]) -> dict[str, Branch]:
    """The windings of a three-winding transformer, each from its bus to the star point."""
    rated = {side: row.number(f"sn_{side}_mva") for side in _WINDINGS}
    pairs = zip(_WINDINGS, (*_WINDINGS[1:], "hv"), strict=True)
    hv_mv, mv_lv, lv_hv = (_impedance(row, f"_{one}", min(rated[one], rated[other])) for one, other in pairs)
    legs = {"hv": hv_mv + lv_hv - mv_lv, "mv": hv_mv + mv_lv - lv_hv, "lv": mv_lv + lv_hv - hv_mv}
    # The star point is at the voltage level of the bus on the high side.
    at_star = row.number("vn_hv_kv") / kv["hv"]
    branches = {}
    for side, doubled in legs.items():
        factor, angle = _tap(row, "tap") if row.text("tap_side") == side else (1, 0)
        if row.flag("tap_at_star_point"):
            factor = 1 / factor
        is_lossy = side == (row.text("loss_side") or "hv")
        reactance = _reactance(row, doubled / 2, rated[side]) if is_lossy else BASE_MVA * (doubled / 2).imag
        ratio = factor * row.number(f"vn_{side}_kv") / kv[side] * at_star
        shift = angle - (0 if side == "hv" else row.number(f"shift_{side}_degree", 0))
        branches[side] = Branch(reactance * ratio, _limit(row, rated[side]), shift)
    return branches
