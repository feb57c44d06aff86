"""From the units of a matgas file, which are SI, US customary or per unit, to those of a case."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import constants

from jccopf.importers.matlab import Document
from jccopf.importers.notes import Notes
from jccopf.importers.records import positive, scalar
from jccopf.importers.source import excerpt, refuse

M3_PER_MMSCF = 1e6 * constants.foot**3
T_PER_H_OF_KG_PER_S = 3.6
_AIR_KG_PER_MOL = 0.02896
# What GasModels takes where a file is silent.
_DEFAULTS = {"temperature": 288.706, "gas_specific_gravity": 0.6, "R": 8.314, "compressibility_factor": 1.0}


@dataclass(frozen=True)
class Units:
    """What 1 in the file comes to."""

    bar: float
    t_per_h: float
    t: float
    length_m: float
    diameter_m: float
    dollars_per_t: float
    sound_m_per_s: float
    fuel_t_per_h_of_watt: float | None

    def weymouth(self, diameter: float, resistance: float) -> float:
        """In (t/h)²/bar², of a pipe whose friction times length over diameter is `resistance`."""
        return (self.area(diameter) * constants.bar * T_PER_H_OF_KG_PER_S / self.sound_m_per_s) ** 2 / resistance

    def linepack(self, diameter: float, length: float) -> float:
        """In t per bar of the sum of the two ends' pressures."""
        return self.area(diameter) * length * self.length_m * constants.bar / (2 * self.sound_m_per_s**2) / 1000

    def area(self, diameter: float) -> float:
        return np.pi / 4 * (diameter * self.diameter_m) ** 2


def units_of(document: Document, notes: Notes) -> Units:
    def setting(name: str) -> float:
        if scalar(document, name) is None:
            notes.assumed(f"The gas has {name} = {_DEFAULTS[name]:g}")
        return positive(document, name, _DEFAULTS[name])

    def molar_mass() -> float:
        given = scalar(document, "gas_molar_mass") is not None
        return positive(document, "gas_molar_mass") if given else _AIR_KG_PER_MOL * setting("gas_specific_gravity")

    system = scalar(document, "units")
    if str(system).lower() not in ("si", "usc"):
        found = "not set" if system is None else excerpt(system)
        refuse(document.file, f"units is {found}; it must be 'si' or 'usc'.")
    if scalar(document, "sound_speed") is None:
        sound = np.sqrt(setting("compressibility_factor") * setting("R") * setting("temperature") / molar_mass())
        notes.assumed(f"The speed of sound is {sound:.1f} m/s, from the gas's temperature and molar mass")
    else:
        sound = positive(document, "sound_speed")

    pascal = kg = kg_per_s = length = diameter = 1.0
    if str(system).lower() == "usc":
        density = constants.atm * molar_mass() / (setting("R") * setting("temperature"))
        notes.assumed(f"A standard cubic metre of gas weighs {density:.4f} kg, at 1 atm and the gas's temperature")
        pascal, length, diameter, kg = constants.psi, constants.mile, constants.inch, M3_PER_MMSCF * density
        kg_per_s = kg / constants.day
    fuel = 1.0
    per_unit = scalar(document, "is_per_unit") or scalar(document, "per_unit") or 0
    if per_unit not in (0, 1):
        refuse(document.file, f"is_per_unit is {excerpt(per_unit)}; it must be 0 or 1.")
    if per_unit:
        pascal *= positive(document, "base_pressure")
        length *= positive(document, "base_length")
        kg_per_s *= positive(document, "base_flow")
        diameter, kg = positive(document, "base_diameter", 1), kg_per_s * positive(document, "base_time", 1)
        # In a file that is per unit, so is the energy factor: it has been divided by the base flow.
        fuel = kg_per_s
    has_fuel = None not in (scalar(document, "energy_factor"), scalar(document, "standard_density"))
    if has_fuel:
        fuel *= positive(document, "energy_factor") * positive(document, "standard_density") * T_PER_H_OF_KG_PER_S
    return Units(
        bar=pascal / constants.bar,
        t_per_h=kg_per_s * T_PER_H_OF_KG_PER_S,
        t=kg / 1000,
        length_m=length,
        diameter_m=diameter,
        dollars_per_t=1000 / kg,
        sound_m_per_s=sound,
        fuel_t_per_h_of_watt=fuel if has_fuel else None,
    )
