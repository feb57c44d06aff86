"""The rival that operators use: a reserve of so many MW, and so many percent of the load and of the wind."""

from __future__ import annotations

import numpy as np

from jccopf.case.case import Case
from jccopf.chance.exposure import Exposure
from jccopf.chance.extremes import Scenarios
from jccopf.elements import ELEMENTS
from jccopf.elements.interfaces import Risk
from jccopf.elements.loads import Loads
from jccopf.elements.wind_farms import WindFarms
from jccopf.options import rule_terms


class ReserveRule(Scenarios):
    """Two samples: each island short of its reserve, and over by as much. They bind the reserves and their fuel."""

    @classmethod
    def of(cls, case: Case, exposure: Exposure, rule: str) -> ReserveRule:
        terms = rule_terms(rule)
        loads = Loads.of(case)
        farms = WindFarms.of(case)
        load = loads.demand @ exposure.answering(loads)  # periods x islands
        wind = farms.forecast @ exposure.answering(farms)
        reserve = terms.get("MW", 0) + (terms.get("%load", 0) * load.clip(0) + terms.get("%wind", 0) * wind) / 100
        # The least errors whose total in each island is its reserve.
        errors = np.einsum("ti,tid->td", reserve / (exposure.totals**2).sum(axis=2), exposure.totals)
        return cls(exposure.variables, np.stack([errors, -errors]))

    def risk(self, kind: str, side: str, among: np.ndarray | None = None) -> Risk:
        """A rule says nothing of where the errors arise, so it keeps no margin on any other limit."""
        is_reserve = any(element.chance_kind == kind and element.reserves for element in ELEMENTS.values())
        return 0.0 if is_reserve else 1.0

    def __call__(self, sums: np.ndarray, risk: Risk) -> np.ndarray:
        return (1 - risk) * super().__call__(sums, risk)

    def checked(self, sums: np.ndarray, risk: Risk, room: np.ndarray) -> np.ndarray:
        return np.where(risk == 1, np.maximum(room, 0), super().checked(sums, risk, room))
