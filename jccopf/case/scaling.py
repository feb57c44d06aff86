"""A case with more or less load or wind, or with other prices."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from jccopf.case.case import Case
from jccopf.case.history import History
from jccopf.case.read import as_case
from jccopf.elements.loads import GasLoads, Loads
from jccopf.elements.wind_farms import WindFarms
from jccopf.errors import InputError
from jccopf.files.text import StrPath
from jccopf.mixture import Mixture

# What each factor multiplies, by table.
SCALED_COLUMNS = {
    "load": {"loads": ["p_mw"]},
    "gas_load": {"gas_loads": ["flow_t_per_h"]},
    "wind": {"wind_farms": ["capacity_mw"]},
    "gas_price": {"wells": ["cost"]},
    "generator_cost": {"generators": ["cost_0", "cost_1", "cost_2"], "cost_curves": ["cost_per_h"]},
}
_MOST_FACTOR = 1000


def scale_case(
    case: Case | StrPath,
    *,
    load: float = 1.0,
    gas_load: float = 1.0,
    wind: float = 1.0,
    gas_price: float = 1.0,
    generator_cost: float = 1.0,
) -> Case:
    """A copy of the case in which these are multiplied by a factor.

    load, gas_load: the demand of every load, and of every gas load.
    wind: every farm's capacity and forecast.
    gas_price: the cost of every well.
    generator_cost: every generator's `cost_0`, `cost_1`, `cost_2` and cost curve.

    The errors of a farm or an uncertain load are scaled with it, in the history, the holdout and the mixture.
    """
    case = as_case(case)
    factors = {
        "load": load,
        "gas_load": gas_load,
        "wind": wind,
        "gas_price": gas_price,
        "generator_cost": generator_cost,
    }
    changes: dict[str, Any] = {}
    for name, factor in factors.items():
        if checked_factor(name, factor) != 1:
            for table, columns in SCALED_COLUMNS[name].items():
                changes[table] = case.tables[table].assign(**factor * case.tables[table][columns])
    if wind != 1:
        changes["profiles"] = case.profiles.assign(**wind * case.profiles[case.wind_farms.index])
    by_variable = error_factors(case, factors)
    for part in ("history", "holdout", "mixture"):
        if (errors := getattr(case, part)) is not None and by_variable.keys() & set(errors.variables):
            changes[part] = _scaled_errors(errors, np.array([by_variable.get(name, 1) for name in errors.variables]))
    return case.replace(**changes) if changes else case


def checked_factor(name: str, factor: Any) -> float:
    is_number = isinstance(factor, Real) and not isinstance(factor, bool) and math.isfinite(factor)
    if not is_number or not 0 <= factor <= _MOST_FACTOR:
        raise InputError(
            f"The factor for {name} is {factor!r}; it must be from 0 to {_MOST_FACTOR}. For +5%, give 1.05."
        )
    return float(factor)


def error_factors(case: Case, factors: Mapping[str, float]) -> dict[str, float]:
    """The factor of each scaled element or area that may be uncertain, by its name as a variable."""
    kinds = {"load": Loads, "gas_load": GasLoads, "wind": WindFarms}
    return {
        variable: factors[name]
        for name, kind in kinds.items()
        if factors.get(name, 1) != 1
        for variable in kind.of(case).variable_names()
    }


def _scaled_errors(errors: History | Mixture, factors: np.ndarray) -> History | Mixture:
    if isinstance(errors, Mixture):
        covariances = errors.covariances * np.outer(factors, factors)
        return replace(errors, means=errors.means * factors, covariances=covariances)
    capacity = None if errors.capacity is None else errors.capacity * factors
    return replace(errors, forecast=errors.forecast * factors, actual=errors.actual * factors, capacity=capacity)
