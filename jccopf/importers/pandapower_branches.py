"""The π circuits of pandapower's lines and transformers, from their nameplate data.

A transformer is a T circuit, with halves z₁ + z₂ = z of its short-circuit impedance around its magnetising admittance
y. Between its ends that is z′ = z + z₁·z₂·y, and to the ground y·z/z′ in all. A three-winding transformer is three
such legs to a star point.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jccopf.elements.grid import BASE_MVA
from jccopf.importers.pandapower_tables import NetElement

WINDINGS = ("hv", "mv", "lv")


class Circuit(NamedTuple):
    """One circuit of a branch, per unit on the case's base. The tap is at its start."""

    impedance: complex
    limit_mw: float = math.inf
    shift_deg: float = 0.0
    admittance: complex = 0j  # to the ground, of both ends together
    tap_ratio: float = 1.0

    def columns(self, size: float) -> dict[str, float]:
        """Those of a case's line that is so many such circuits."""
        return {
            "reactance": self.impedance.imag * self.tap_ratio / size,
            "limit_mw": self.limit_mw * size,
            "shift_deg": self.shift_deg,
            "resistance": self.impedance.real / size,
            "charging": self.admittance.imag * size,
            "conductance": self.admittance.real * size,
            "tap_ratio": self.tap_ratio,
        }

    def between(self, start_ratio: float, end_ratio: float) -> Circuit:
        """The circuit between two ideal transformers."""
        return self._replace(
            impedance=self.impedance * end_ratio**2,
            admittance=self.admittance / end_ratio**2,
            tap_ratio=start_ratio / end_ratio,
        )


def line_circuit(line: NetElement, kv: float, frequency_hz: float) -> Circuit:
    """Each of a line's parallel circuits."""
    length = line.number("length_km")
    base_ohms = kv**2 / BASE_MVA
    ohms = np.complex128(line.number("r_ohm_per_km", 0), line.number("x_ohm_per_km")) * length
    susceptance = 2 * math.pi * frequency_hz * line.number("c_nf_per_km", 0) * 1e-9
    siemens = np.complex128(line.number("g_us_per_km", 0) * 1e-6, susceptance) * length
    limit = _limit_mw(line, math.sqrt(3) * kv * line.number("max_i_ka", 0))
    return Circuit(ohms / base_ohms, limit, admittance=siemens * base_ohms)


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
    circuit = _t_circuit(trafo, _impedance(trafo, "", rated_mva), rated_mva).between(ratio["hv"], ratio["lv"])
    return circuit._replace(limit_mw=_limit_mw(trafo, rated_mva), shift_deg=shift)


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
        at_bus = trafo.number(f"vn_{side}_kv") / kv[side]
        ratios = (
            (at_bus, ratio_at_star / factor) if trafo.flag("tap_at_star_point") else (at_bus * factor, ratio_at_star)
        )
        has_core = side == (trafo.text("loss_side") or "hv")
        circuit = _t_circuit(trafo, impedance, rated_mva[side]) if has_core else Circuit(BASE_MVA * impedance)
        shift = angle - (0 if side == "hv" else trafo.number(f"shift_{side}_degree", 0))
        circuits[side] = circuit.between(*ratios)._replace(limit_mw=_limit_mw(trafo, rated_mva[side]), shift_deg=shift)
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


def _t_circuit(trafo: NetElement, impedance: complex, rated_mva: float) -> Circuit:
    """The π circuit of a short-circuit impedance on 1 MVA, with the transformer's core."""
    core_loss_mw = trafo.number("pfe_kw", 0) / 1000
    no_load_mva = trafo.number("i0_percent", 0) / 100 * rated_mva
    admittance = np.complex128(core_loss_mw, -np.sqrt(max(no_load_mva**2 - core_loss_mw**2, 0)))
    high_side = np.complex128(
        impedance.real * trafo.number("leakage_resistance_ratio_hv", 0.5),
        impedance.imag * trafo.number("leakage_reactance_ratio_hv", 0.5),
    )
    series = impedance + high_side * (impedance - high_side) * admittance
    return Circuit(BASE_MVA * series, admittance=admittance * (impedance / series if series else 1) / BASE_MVA)
