"""What the errors take from each limit, as the program needs it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from jccopf.case.case import Case
from jccopf.chance.curtailment import CurtailedExtremes
from jccopf.chance.exposure import Exposure, given_shares
from jccopf.chance.extremes import UncertaintySet, fingerprint
from jccopf.elements.chance import SIDES, SIGNS, ChanceConstraint, is_risk_per_limit
from jccopf.elements.element import Element, Schedule
from jccopf.elements.interfaces import Risk
from jccopf.elements.linepack_buffer import PressureMargins
from jccopf.elements.lines import Buses, Lines
from jccopf.elements.wind_farms import WindFarms

# How many batches of extremes are remembered. Several kinds ride on the same sums, and a result's margins are mostly
# those that its program had.
_CACHE_SIZE = 12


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
        self._cache: dict[tuple, np.ndarray] = {}
        self.curtails = WindFarms.of(case).curtails_in_proportion and self._have_errors(self.exposure.farms, "line")
        self.of_lines = np.full(self._lines.limits.shape, np.nan) if self.curtails else self._line_margins()

    @property
    def unanswered_periods(self) -> np.ndarray:
        """The periods, counted from 1, in which no given share answers some uncertain island's error."""
        return 1 + np.flatnonzero((self.shares_at_buses @ self.exposure.members(self._buses) < 0.5).any(axis=1))

    @property
    def are_all_zero(self) -> bool:
        """Whether the errors take nothing from any limit, as in a deterministic dispatch."""
        return not any(self._have_errors(slice(None), kind) for kind in ("reserve", "line"))

    def extreme(self, sums: np.ndarray, kind: str, side: str, among: np.ndarray | None = None) -> np.ndarray:
        """How high sums of the errors (periods x n x variables) are taken to go, for one side of a kind of limit."""
        if not sums.shape[1]:
            return np.zeros(sums.shape[:2])
        return self._extremes_of([(sums, self.extremes.risk(kind, side, among))])[0]

    def _extremes_of(self, batches: Sequence[tuple[np.ndarray, Risk]]) -> list[np.ndarray]:
        """The extremes of some sums at their risks. Those that are not remembered are found in one call."""
        keys = [fingerprint(sums, risk) for sums, risk in batches]
        missing = {key: batch for key, batch in zip(keys, batches, strict=True) if key not in self._cache}
        if missing:
            all_sums = np.concatenate([sums for sums, _ in missing.values()], axis=1)
            risks = np.concatenate([np.full(sums.shape[:2], risk) for sums, risk in missing.values()], axis=1)
            extremes = self.extremes(all_sums, risks)
            for key, (sums, _) in missing.items():
                self._cache[key] = extremes[:, : sums.shape[1]]
                extremes = extremes[:, sums.shape[1] :]
        extremes_by_batch = [self._cache[key] for key in keys]
        for key in list(self._cache)[:-_CACHE_SIZE]:
            del self._cache[key]
        return extremes_by_batch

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
        kind = constraint.kind
        side = constraint.side
        needed = constraint.margins(lambda sums, among: self.extreme(sums, kind, side, among))
        risk = self.extremes.risk(kind, side)
        if constraint.joint is not None and is_risk_per_limit(risk):
            among, sums, squares = constraint.joint
            needed[:, among] = np.maximum(self.extremes.of_quadratic(sums, squares, risk)[0], 0)
        return needed

    def _line_margins(self) -> np.ndarray:
        """The islands' shortfalls and surpluses are found in the same call, so that most windows need no other."""
        margins = np.zeros(self._lines.limits.shape)
        if not self.exposure.variables:
            return margins
        response = self.exposure.response(self.shares_at_buses)
        limited = [np.flatnonzero(np.isfinite(limit).any(axis=0)) for limit in self._lines.limits]
        of_sides = [
            (side, lines, self._lines.exposure_of(self.exposure, response[:, lines], lines, side))
            for side, lines in zip(SIDES, limited, strict=True)
        ]
        batches = [(sums, self.extremes.risk("line", side, lines)) for side, lines, sums in of_sides]
        for side in SIDES:
            if is_risk_per_limit(risk := self.extremes.risk("reserve", side)):
                batches.append((-SIGNS[side] * self.exposure.totals, risk))
        self._extremes_of(batches)
        for margin, (side, lines, sums) in zip(margins, of_sides, strict=True):
            margin[:, lines] = self.extreme(sums, "line", side, lines)
        return margins

    def _have_errors(self, variables: np.ndarray | slice, kind: str) -> bool:
        """Whether any of these variables reaches beyond its forecast, at the risk of a kind of limit."""
        each = np.eye(len(self.exposure.variables))[variables]
        sums = np.broadcast_to(each, (len(self.shares_at_buses), *each.shape))
        return bool(each.size and (self.extremes.reach(sums, np.min(self.extremes.risk(kind, "up"))) > 0).any())
