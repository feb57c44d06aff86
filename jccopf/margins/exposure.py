"""How each uncertain variable reaches the islands, the lines and the storages."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jccopf.case import series
from jccopf.case.case import Case, grid_of
from jccopf.case.grid import incidence, positions, selection


class Exposure:
    """The coefficients of the errors in every chance constraint. They depend on the networks alone."""

    def __init__(self, case: Case, variables: Sequence[str]) -> None:
        self._grid = grid = grid_of(case)
        self.variables = tuple(variables)
        farms, loads = (
            incidence(variables, table.index) @ incidence(table["bus"], case.buses.index)
            for table in (case.wind_farms, case.loads)
        )
        injection = (farms - loads).toarray()
        self._unit_buses = incidence(case.generators["bus"], case.buses.index)
        self._direct = grid.transfer(injection).T

        total = (injection @ selection(grid.island_of_bus, grid.islands)).T
        self._total_of_line = total[grid.island_of_line]
        self.uncertain_islands = np.flatnonzero(total.any(axis=1))
        self.totals = total[self.uncertain_islands]  # uncertain islands x variables
        self.unit_islands = (series.island_of(case, case.generators)[:, None] == self.uncertain_islands).astype(float)
        self.ratings = selection(positions(variables, case.lines.index), len(case.lines)).T.toarray()
        buffers = incidence(case.gas_loads["storage"], case.storages.index)
        self.gas_loads = (incidence(variables, case.gas_loads.index) @ buffers).T.toarray()  # storages x variables

    def response(self, shares: np.ndarray) -> np.ndarray:
        """The flow on each line (periods x lines) when the units raise their output by their shares."""
        return self._grid.transfer(shares @ self._unit_buses)

    def flows(self, response: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """The change in flow per unit of each error (periods x n x variables), given the response of those n lines."""
        return self._direct[lines] - response[..., None] * self._total_of_line[lines]
