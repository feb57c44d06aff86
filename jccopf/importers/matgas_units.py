"""The units of a matgas file, which is in SI, in US customary units or per unit, and the properties of its gas.

With diameter D, area A, length L, friction factor λ and sound speed a, a level pipe obeys

    q·|q| = D·A² / (λ·L·a²) · (p_from² − p_to²)    and holds    A·L·(p_from + p_to) / (2a²).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import constants

from jccopf.importers.draft import Notes, excerpt, refuse
from jccopf.importers.records import MatlabFile

M3_PER_MMSCF = 1e6 * constants.foot**3
_T_PER_H_OF_KG_PER_S = 3.6
_AIR_KG_PER_MOL = 0.02896
# What GasModels takes where a file is silent.
_USUAL_GAS = {
    "temperature": 288.706,
    "gas_specific_gravity": 0.6,
    "R": 8.314,
    "compressibility_factor": 1.0,
}


@dataclass(frozen=True)
class GasUnits:
    """What 1 in the file comes to, and the speed of sound."""

    bar: float
    t_per_h: float
    t: float
    length_m: float
    diameter_m: float
    dollars_per_t: float
    sound_m_per_s: float
    fuel_t_per_h_of_watt: float | None  # None if the file has no energy_factor

    def weymouth(self, diameter: float, resistance: float) -> float:
        """In (t/h)²/bar², of a pipe whose λ·L/D is `resistance`."""
        return (self._area_m2(diameter) * constants.bar * _T_PER_H_OF_KG_PER_S / self.sound_m_per_s) ** 2 / resistance

    def linepack(self, diameter: float, length: float) -> float:
        """In t per bar of the sum of the two ends' pressures."""
        volume_m3 = self._area_m2(diameter) * length * self.length_m
        return volume_m3 * constants.bar / (2 * self.sound_m_per_s**2) / 1000

    def _area_m2(self, diameter: float) -> float:
        return np.pi / 4 * (diameter * self.diameter_m) ** 2


class _Gas:
    """The properties of the file's gas. One that the file lacks has GasModels' value, with a note."""

    def __init__(self, source: MatlabFile, notes: Notes) -> None:
        self.source = source
        self.notes = notes

    def is_stated(self, name: str) -> bool:
        return self.source.scalar(name) is not None

    def value(self, name: str) -> float:
        if not self.is_stated(name):
            self.notes.assumed(f"The gas has {name} = {_USUAL_GAS[name]:g}")
        return self.source.positive(name, _USUAL_GAS[name])

    def molar_mass(self) -> float:
        if self.is_stated("gas_molar_mass"):
            return self.source.positive("gas_molar_mass")
        return _AIR_KG_PER_MOL * self.value("gas_specific_gravity")

    def sound_speed(self) -> float:
        if self.is_stated("sound_speed"):
            return self.source.positive("sound_speed")
        speed = np.sqrt(
            self.value("compressibility_factor") * self.value("R") * self.value("temperature") / self.molar_mass()
        )
        self.notes.assumed(f"The speed of sound is {speed:.1f} m/s, from the gas's temperature and molar mass")
        return speed

    def ideal_density(self, molar_mass: float) -> float:
        """In kg/m³, at 1 atm and the gas's temperature."""
        density = constants.atm * molar_mass / (self.value("R") * self.value("temperature"))
        self.notes.assumed(f"A standard cubic metre of gas weighs {density:.4f} kg, at 1 atm and the gas's temperature")
        return density

    def fuel_density(self) -> float:
        """The density by which GasPowerModels turns a volume of fuel into a mass."""
        if self.is_stated("standard_density"):
            return self.source.positive("standard_density")
        if self.is_stated("gas_specific_gravity"):
            return self.ideal_density(_AIR_KG_PER_MOL * self.value("gas_specific_gravity"))
        return self.ideal_density(self.molar_mass())


def read_units(source: MatlabFile, notes: Notes) -> GasUnits:
    """The units that the settings at the top of a matgas file declare."""
    gas = _Gas(source, notes)
    system = source.scalar("units")
    if str(system).lower() not in ("si", "usc"):
        refuse(source.file, f"units is {'not set' if system is None else excerpt(system)}; it must be 'si' or 'usc'.")
    sound = gas.sound_speed()

    pascal = kg = kg_per_s = length = diameter = 1.0
    if str(system).lower() == "usc":
        pascal = constants.psi
        length = constants.mile
        diameter = constants.inch
        kg = M3_PER_MMSCF * gas.ideal_density(gas.molar_mass())
        kg_per_s = kg / constants.day
    priced_kg = kg
    fuel_kg_per_s = 1.0

    is_per_unit = source.scalar("is_per_unit") or source.scalar("per_unit") or 0
    if is_per_unit not in (0, 1):
        refuse(source.file, f"is_per_unit is {excerpt(is_per_unit)}; it must be 0 or 1.")
    if is_per_unit:
        pascal *= source.positive("base_pressure")
        length *= source.positive("base_length")
        diameter = 1.0
        kg_per_s = kg_per_s * source.positive("base_flow") if gas.is_stated("base_flow") else pascal / sound
        # GasModels' base time is how long sound takes to cross the base length, whatever the file says.
        kg = kg_per_s * length / sound
        # Prices and the energy factor are per unit too: they go by the base flow.
        priced_kg = fuel_kg_per_s = kg_per_s

    fuel = None
    if gas.is_stated("energy_factor"):
        fuel = fuel_kg_per_s * source.positive("energy_factor") * gas.fuel_density() * _T_PER_H_OF_KG_PER_S
    return GasUnits(
        bar=pascal / constants.bar,
        t_per_h=kg_per_s * _T_PER_H_OF_KG_PER_S,
        t=kg / 1000,
        length_m=length,
        diameter_m=diameter,
        dollars_per_t=1000 / priced_kg,
        sound_m_per_s=sound,
        fuel_t_per_h_of_watt=fuel,
    )
