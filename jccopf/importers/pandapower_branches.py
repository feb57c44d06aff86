"""The DC model of pandapower's lines and transformers, from their nameplate data.

A transformer is a T circuit, with halves z₁ + z₂ = z of its short-circuit impedance around its magnetising admittance
y. Between its ends that is z + z₁·z₂·y. A three-winding transformer is three such legs to a star point.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jccopf.elements.grid import BASE_MVA
from jccopf.importers.pandapower_tables import NetElement

WINDINGS = ("hv", "mv", "lv")


class Circuit(NamedTuple):
    """One circuit of a branch, as the columns of a case's line."""

    reactance: float
    limit_mw: float = math.inf
    shift_deg: float = 0.0


def line_circuit(line: NetElement, kv: float) -> Circuit:
    """Each of a line's parallel circuits."""
    ohms = line.number("x_ohm_per_km") * line.number("length_km")
    return Circuit(ohms * BASE_MVA / kv**2, _limit_mw(line, math.sqrt(3) * kv * line.number("max_i_ka", 0)))


def transformer_circuit(trafo: NetElement, hv_kv: float, lv_kv: float) -> Circuit:
    """Each of a two-winding transformer's parallel units, between buses of these voltages."""
    ratio = {"hv": trafo.number("vn_hv_kv") / hv_kv, "lv": trafo.number("vn_lv_kv") / lv_kv}
    rated_mva = trafo.number("sn_mva")
    shift = trafo.number("shift_degree", 0)
    for tap in ("tap", "tap2"):
        side = trafo.text(f"{tap}_side")
        if side in ratio:
            factor, angle = _tap_effect(trafo, tap)
            ratio[side] *= factor
            shift += angle if side == "hv" else -angle
    reactance = _t_circuit_reactance(trafo, _impedance(trafo, "", rated_mva), rated_mva)
    return Circuit(reactance * ratio["hv"] * ratio["lv"], _limit_mw(trafo, rated_mva), shift)


def star_circuits(trafo: NetElement, kv: dict[str, float]) -> dict[str, Circuit]:
    """The windings of a three-winding transformer, each from its bus to the star point."""
    rated_mva = {side: trafo.number(f"sn_{side}_mva") for side in WINDINGS}
    hv_mv, mv_lv, lv_hv = (
        _impedance(trafo, f"_{first}", min(rated_mva[first], rated_mva[second]))
        for first, second in (("hv", "mv"), ("mv", "lv"), ("lv", "hv"))
    )
    legs = {"hv": (hv_mv + lv_hv - mv_lv) / 2, "mv": (hv_mv + mv_lv - lv_hv) / 2, "lv": (mv_lv + lv_hv - hv_mv) / 2}
    # The star point is at the voltage level of the bus on the high side.
    ratio_at_star = trafo.number("vn_hv_kv") / kv["hv"]
    circuits = {}
    for side, impedance in legs.items():
        factor, angle = _tap_effect(trafo, "tap") if trafo.text("tap_side") == side else (1, 0)
        if trafo.flag("tap_at_star_point"):
            factor = 1 / factor
        has_core = side == (trafo.text("loss_side") or "hv")
        reactance = _t_circuit_reactance(trafo, impedance, rated_mva[side]) if has_core else BASE_MVA * impedance.imag
        ratio = factor * trafo.number(f"vn_{side}_kv") / kv[side] * ratio_at_star
        shift = angle - (0 if side == "hv" else trafo.number(f"shift_{side}_degree", 0))
        circuits[side] = Circuit(reactance * ratio, _limit_mw(trafo, rated_mva[side]), shift)
    return circuits


def _limit_mw(branch: NetElement, rated_mva: float) -> float:
    """As in pandapower, a rating binds only with a max_loading_percent, and 0 is no limit."""
    limit = branch.number("max_loading_percent", 0) / 100 * branch.number("df", 1) * rated_mva
    return limit if limit > 0 else math.inf


def _tap_effect(trafo: NetElement, tap: str) -> tuple[float, float]:
    """What a tap changer does to the voltage of its side: a factor, and an angle in degrees."""
    steps = trafo.number(f"{tap}_pos", 0) - trafo.number(f"{tap}_neutral", 0)
    rise = steps * trafo.number(f"{tap}_step_percent", 0) / 100
    step_deg = trafo.number(f"{tap}_step_degree", 0)
    if f"{tap}_changer_type" in trafo.cells:
        kind = trafo.text(f"{tap}_changer_type")
    else:
        kind = "Ideal" if trafo.flag(f"{tap}_phase_shifter") else "Ratio"
    if trafo.flag("tap_dependent_impedance"):
        trafo.origin.refuse(
            f"{trafo.name} takes its impedance from a spline of its taps. Give its present values instead."
        )
    if tap == "tap" and trafo.flag("tap_dependency_table"):
        return trafo.number("voltage_ratio"), trafo.number("angle_deg", 0)
    if not (trafo.has(f"{tap}_pos") and trafo.has(f"{tap}_neutral")) or kind not in ("Ideal", "Ratio", "Symmetrical"):
        return 1, 0
    if kind == "Ideal":
        return 1, steps * step_deg if step_deg else 2 * np.degrees(np.arcsin(rise / 2))
    voltage = 1 + rise * np.exp(1j * np.radians(step_deg))
    return abs(voltage), np.angle(voltage, deg=True)


def _impedance(trafo: NetElement, suffix: str, rated_mva: float) -> complex:
    """Per unit on 1 MVA, from the short-circuit voltage."""
    magnitude = trafo.number(f"vk{suffix}_percent")
    real = trafo.number(f"vkr{suffix}_percent", 0)
    return np.complex128(real, np.sign(magnitude) * np.sqrt(magnitude**2 - real**2)) / 100 / rated_mva


def _t_circuit_reactance(trafo: NetElement, impedance: complex, rated_mva: float) -> float:
    """Per unit on the case's base."""
    core_loss_mw = trafo.number("pfe_kw", 0) / 1000
    no_load_mva = trafo.number("i0_percent", 0) / 100 * rated_mva
    admittance = np.complex128(core_loss_mw, -np.sqrt(max(no_load_mva**2 - core_loss_mw**2, 0)))
    high_side = np.complex128(
        impedance.real * trafo.number("leakage_resistance_ratio_hv", 0.5),
        impedance.imag * trafo.number("leakage_reactance_ratio_hv", 0.5),
    )
    return BASE_MVA * (impedance + high_side * (impedance - high_side) * admittance).imag
