"""What the errors add to the lines' flows, under one choice of the shares and the spill."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jccopf.chance.curtailment import extremes_near
from jccopf.chance.margins import Margins
from jccopf.elements import outages
from jccopf.elements.chance import SIDES
from jccopf.elements.lines import Lines

_ROUNDING_MW = 1e-6  # a margin that is no further below 0 than this still has its slopes


class Sides(NamedTuple):
    """Some limits. Each is one direction of a line in one period, with a `factor` of the flow of a `lost` line on top.

    The direction is 0 along the line and 1 against it. Where nothing is lost, `lost` is the line itself.
    """

    direction: np.ndarray
    period: np.ndarray
    line: np.ndarray
    lost: np.ndarray
    factor: np.ndarray


class FlowErrors:
    """`passed` is the part of its error that each farm passes on (periods x farms), or None for all of it."""

    def __init__(self, margins: Margins, lines: Lines, shares_at_buses: np.ndarray, passed: np.ndarray | None) -> None:
        self.shares = shares_at_buses
        self.passed = passed
        self.extremes = margins.extremes
        self.exposure = margins.exposure
        self._lines = lines
        self._scale = self.exposure.scale(passed)

    @cached_property
    def _flow_sums(self) -> np.ndarray:
        """The change in each line's flow for a unit of each whole error (periods x lines x variables)."""
        return self.exposure.flows(self.exposure.response(self.shares), np.arange(len(self._lines)))

    @cached_property
    def _risks(self) -> np.ndarray:
        """Before and after a loss, by direction, period and line."""
        shape = self._lines.limits.shape
        risks = [self.extremes.risk(kind, side) for kind in ("line", outages.KIND) for side in SIDES]
        return np.reshape([np.broadcast_to(risk, shape[1:]) for risk in risks], (2, *shape))

    @cached_property
    def reach(self) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the margins of each line's flow and of its rating (periods x lines), which add up."""
        least_risk = self._risks.min(initial=0.5)
        of_flows = self.extremes.reach(self._flow_sums * self._scale[:, None], least_risk)
        ratings = self.exposure.element_errors(self._lines)
        if not ratings.any():
            return of_flows, np.zeros(of_flows.shape)
        return of_flows, self.extremes.reach(np.broadcast_to(ratings, self._flow_sums.shape), least_risk)

    def margins(self, sides: Sides, offsets: np.ndarray | float = 0.0) -> np.ndarray:
        """The margin of each limit. The offsets move the one number that it depends on, its `Exposure.response`."""
        sums, risk, places = self.by_period(sides, offsets)
        return self.extremes(sums * self._scale[:, None], risk)[places]

    def slopes(self, sides: Sides) -> np.ndarray:
        """Each margin's gradient by the parts passed on in its period (limits x farms). A negative margin has none."""
        assert self.passed is not None
        sums, risk, places = self.by_period(sides, 0.0)
        value, slopes, _ = extremes_near(self.extremes, sums, risk, self.exposure.farms, self.passed)
        return (slopes * (value > -_ROUNDING_MW)[..., None])[places]

    def by_period(
        self, sides: Sides, offsets: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Pad the limits' sums and risks into one batch with a row for each period, and say where each lies in it."""
        direction, period, line, lost, factor = sides
        flows = self._flow_sums[period, line] + factor[:, None] * self._flow_sums[period, lost]
        flows -= np.reshape(offsets, (-1, 1)) * self.exposure.totals_at_lines(period, line)

        counts = np.bincount(period, minlength=len(self._scale))
        rank = np.empty(len(period), int)  # among the limits of the same period
        rank[np.argsort(period, kind="stable")] = np.arange(len(period)) - np.repeat(counts.cumsum() - counts, counts)

        sums = np.zeros((len(counts), counts.max(), flows.shape[1]))
        sums[period, rank] = (1 - 2 * direction[:, None]) * flows - self.exposure.element_errors(self._lines)[line]
        risk = np.full(sums.shape[:2], 0.5)
        risk[period, rank] = self._risks[(line != lost).astype(int), direction, period, line]
        return sums, risk, (period, rank)
