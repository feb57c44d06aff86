"""What the units and farms of a case run on, and the CO2 that they emit."""

from __future__ import annotations

import re

import numpy as np

from jccopf.case.case import Case
from jccopf.elements.generators import Generators
from jccopf.elements.wind_farms import WindFarms

_SOLAR_ID = re.compile(r"(?<![a-z])(rt)?pv(?![a-z])|solar", re.IGNORECASE)


def unit_carriers(case: Case) -> list[str]:
    """Each generator's carrier. A blank one is named by whether the unit draws on the gas network."""
    units = Generators.of(case)
    others = "other units" if units.burns_gas.any() or any(units.carrier) else "generators"
    return [
        carrier or ("gas-fired units" if burns_gas else others)
        for carrier, burns_gas in zip(units.carrier, units.burns_gas, strict=True)
    ]


def farm_carriers(case: Case) -> list[str]:
    """Each farm's carrier. With none it is wind, unless its id says PV or solar."""
    farms = WindFarms.of(case)
    return [
        carrier or ("PV" if _SOLAR_ID.search(name) else "wind")
        for name, carrier in zip(farms.ids, farms.carrier, strict=True)
    ]


def farms_called(case: Case) -> str:
    """A name for all the farms together, such as "wind and PV"."""
    carriers = list(dict.fromkeys(farm_carriers(case))) or ["wind"]
    return " and ".join(carriers) if len(carriers) <= 2 else "renewables"


def emissions(case: Case, output_mw: np.ndarray) -> dict[str, object]:
    """A summary's entries on CO2, given the generators' output (periods x generators). With no rates, it has none."""
    rates = Generators.of(case).co2_t_per_mwh
    if not rates.any():
        return {}
    tonnes = case.period_hours * np.maximum(output_mw, 0).sum(axis=0) * rates
    by_carrier: dict[str, float] = {}
    for carrier, amount, rate in zip(unit_carriers(case), tonnes, rates, strict=True):
        if rate:
            by_carrier[carrier] = by_carrier.get(carrier, 0.0) + float(amount)
    return {"co2_t": float(tonnes.sum()), "co2_by_carrier_t": by_carrier}
