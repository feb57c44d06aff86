"""The margins that the errors take from the reserves, the lines and the storages."""

from __future__ import annotations

import numpy as np

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.margins.exposure import Exposure
from jccopf.margins.extremes import Extremes


class Margins:
    """Arrays are periods x elements. Those of the lines come in a pair: along the line, and against it."""

    def __init__(self, case: Case, extremes: Extremes, exposure: Exposure | None = None) -> None:
        self.extremes = extremes
        self.exposure = exposure = exposure or Exposure(case, extremes.variables)
        self.shares = series.shares(case)
        self._limited = np.flatnonzero(np.isfinite(series.values(case.lines, "limit_mw")))
        self._line_count = len(case.lines)

        # Every quantile goes to the kernel in one call.
        buffers = np.flatnonzero(exposure.gas_loads.any(axis=1))
        sums = np.vstack([exposure.totals, exposure.gas_loads[buffers]])
        line_rows, line_sides = self._both_ways(self.shares)
        sum_rows = np.broadcast_to(np.vstack([sums, sums]), (case.periods, 2 * len(sums), sums.shape[1]))
        upper = np.concatenate([np.repeat([True, False], len(sums)), line_sides])
        found = extremes(np.concatenate([sum_rows, line_rows], axis=1), upper) * np.where(upper, 1, -1)
        high, low, lines = np.split(found, [len(sums), 2 * len(sums)], axis=1)

        islands = len(exposure.totals)
        self.surplus: np.ndarray = high[:, :islands] @ exposure.unit_islands.T
        self.shortfall: np.ndarray = low[:, :islands] @ exposure.unit_islands.T
        self.gas_load_out, self.gas_load_in = np.zeros((2, case.periods, len(case.storages)))
        self.gas_load_out[:, buffers] = np.maximum(high[:, islands:], 0)
        self.gas_load_in[:, buffers] = np.maximum(low[:, islands:], 0)
        self._at_given_shares = self._over_all_lines(lines)
        self._latest = (self.shares, self._at_given_shares)

    def lines(self, shares: np.ndarray) -> np.ndarray:
        """What the errors may add to each line's flow (2 x periods x lines), when the units take these shares."""
        if np.array_equal(shares, self.shares):
            return self._at_given_shares
        if not np.array_equal(shares, self._latest[0]):
            rows, upper = self._both_ways(shares)
            self._latest = (shares, self._over_all_lines(self.extremes(rows, upper) * np.where(upper, 1, -1)))
        return self._latest[1]

    def at_response(self, response: np.ndarray, lines: np.ndarray, along: np.ndarray) -> np.ndarray:
        """The margins (periods x n) of n line directions, each as a function of its one number `Exposure.response`."""
        return self.extremes(self._rows(response, lines, along), along) * np.where(along, 1, -1)

    def _rows(self, response: np.ndarray, lines: np.ndarray, along: np.ndarray) -> np.ndarray:
        return self.exposure.flows(response, lines) - np.where(along, 1, -1)[:, None] * self.exposure.ratings[lines]

    def _both_ways(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lines, along = np.tile(self._limited, 2), np.repeat([True, False], len(self._limited))
        return self._rows(self.exposure.response(shares)[:, lines], lines, along), along

    def _over_all_lines(self, of_limited: np.ndarray) -> np.ndarray:
        margins = np.zeros((2, len(of_limited), self._line_count))
        margins[:, :, self._limited] = np.split(of_limited, 2, axis=1)
        return margins
