"""What the errors take from each limit, as the program needs it."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable

import numpy as np

from jccopf.case.case import Case
from jccopf.chance.curtailment import CurtailedExtremes
from jccopf.chance.exposure import Exposure, given_shares
from jccopf.chance.extremes import Risk, UncertaintySet
from jccopf.elements.chance import SIDES, ChanceConstraint, is_risk_per_limit
from jccopf.elements.element import Element, Schedule
from jccopf.elements.linepack_buffer import PressureMargins
from jccopf.elements.lines import Buses, Lines
from jccopf.elements.wind_farms import WindFarms

# How many batches of extremes are remembered. Several kinds ride on the same sums, and a result's margins are mostly
# those that its program had. Each look-up compares the batch with every remembered one.
_CACHE_SIZE = 8


class Margins:
    """One window's margins. Arrays are periods x elements.

    shares: the case's own participation factors, by table.
    curtails: whether the margins depend on the spill.
    of_lines: what the errors may add to each line's flow, along it and against it (2 x periods x lines), at the
        case's own shares. It is NaN where the margins depend on the spill.
    """

    def __init__(
        self,
        case: Case,
        extremes: UncertaintySet,
        exposure: Exposure | None = None,
        pressures: PressureMargins | None = None,
    ) -> None:
        self.extremes = extremes
        self.exposure = exposure.of(case) if exposure else Exposure(case, extremes.variables)
        self.pressures = pressures
        self.shares = given_shares(case)
        self.shares_at_buses = self.exposure.at_buses(self.shares)
        self._buses = Buses.of(case)
        self._lines = Lines.of(case)
        self._cache: deque[tuple[np.ndarray, Risk, np.ndarray]] = deque(maxlen=_CACHE_SIZE)
        self.curtails = WindFarms.of(case).curtails_in_proportion and self._do_farms_have_errors()
        self.of_lines = np.full(self._lines.limits.shape, np.nan) if self.curtails else self._line_margins()

    @property
    def are_shares_whole(self) -> bool:
        """Whether the given shares answer all of every uncertain island's error."""
        return np.allclose(self.shares_at_buses @ self.exposure.members(self._buses), 1)

    def extreme(self, sums: np.ndarray, kind: str, side: str, among: np.ndarray | None = None) -> np.ndarray:
        """How high sums of the errors (periods x n x variables) are taken to go, for one side of a kind of limit."""
        risk = self.extremes.risk(kind, side, among)
        for cached_sums, cached_risk, extremes in self._cache:
            if np.array_equal(cached_sums, sums) and np.array_equal(cached_risk, risk):
                return extremes
        extremes = self.extremes(sums, risk)
        self._cache.append((sums, risk, extremes))
        return extremes

    def curtailed(self, sums: np.ndarray, kind: str, side: str, among: np.ndarray | None = None) -> CurtailedExtremes:
        """The same extremes, as a function of the parts of their errors that the farms pass on."""
        return CurtailedExtremes(self.extremes, sums, self.extremes.risk(kind, side, among), self.exposure.farms)

    def swings(self, elements: Element, kind: str, sides: tuple[str, ...] = SIDES) -> tuple[np.ndarray, np.ndarray]:
        """The shortfall and the surplus of each element's island, at the risks of these sides of a kind of limit."""
        totals = self.exposure.totals
        islands = np.arange(totals.shape[1])  # they come first among a kind's sums
        shortfall = self.extreme(-totals, kind, sides[0], islands)
        surplus = self.extreme(totals, kind, sides[1], islands)
        members = self.exposure.members(elements)
        return shortfall @ members.T, surplus @ members.T

    def asked(self, constraints: Iterable[ChanceConstraint]) -> Schedule:
        """The room that each limit needs, by table and side."""
        asked: Schedule = {}
        for constraint in constraints:
            asked.setdefault(constraint.table, {})[constraint.side] = self._needed_by(constraint)
        return dict(sorted(asked.items()))

    def _needed_by(self, constraint: ChanceConstraint) -> np.ndarray:
        kind, side = constraint.kind, constraint.side
        needed = constraint.margins(lambda sums, among: self.extreme(sums, kind, side, among))
        risk = self.extremes.risk(kind, side)
        if constraint.joint is not None and is_risk_per_limit(risk):
            among, sums, squares = constraint.joint
            needed[:, among] = np.maximum(self.extremes.of_quadratic(sums, squares, risk)[0], 0)
        return needed

    def _line_margins(self) -> np.ndarray:
        response = self.exposure.response(self.shares_at_buses)
        margins = np.zeros(self._lines.limits.shape)
        for margin, side, limit in zip(margins, SIDES, self._lines.limits, strict=True):
            limited = np.flatnonzero(np.isfinite(limit).any(axis=0))
            sums = self._lines.exposure_of(self.exposure, response[:, limited], limited, side)
            margin[:, limited] = self.extreme(sums, "line", side, limited)
        return margins

    def _do_farms_have_errors(self) -> bool:
        each_farm = np.eye(len(self.exposure.variables))[self.exposure.farms]
        sums = np.broadcast_to(each_farm, (len(self.shares_at_buses), *each_farm.shape))
        return bool((self.extremes.reach(sums, np.min(self.extremes.risk("line", "up"))) > 0).any())
