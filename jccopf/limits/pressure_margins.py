"""Line pack as the buffer: each pressure keeps a margin for the further fuel that units draw from the pipes.

The margin m that a pressure needs is a quantile of its swing, which depends on the dispatch, and the dispatch depends
on the margins. So the margins are a fixed point,

    m = needed(dispatch(m)),

where `chance.pressures` finds needed(·) by simulating paths of the errors. Wider margins make for a dispatch that needs
less, so plain iteration swings. Anderson's mixing over the last few steps does not.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from itertools import product

import numpy as np

from jccopf.chance.extremes import Quantiles, UncertaintySet
from jccopf.chance.pressures import Needed, PressureSampler
from jccopf.elements.chance import SIDES
from jccopf.elements.gas_nodes import GasNodes
from jccopf.elements.linepack_buffer import LIMITS, PressureMargins, piped_units, require_linepack
from jccopf.elements.wells import Wells
from jccopf.limits.refinement import Context, Dispatch, Refinement, Request, RiskReached, Verdict
from jccopf.program.program import Point

_log = logging.getLogger(__name__)

CLOSE_BAR = 1e-3  # a pressure that lacks less has its room
# The rules that keep the wells some leeway to answer with: down, and up. Each comes after the limit that it tightens.
WELL_RULES = (("flow_min_t_per_h", "leeway_down_t_per_h"), ("flow_max_t_per_h", "leeway_up_t_per_h"))

# Higher limits let a few more hard cases converge, and delay the failure of the others.
_MOST_SOLVES = 24
_MOST_RETREATS = 3
_CAUTIOUS_STEPS = 3  # they leave a pressure some of its range, since the first measures overshoot
_LEEWAY_TRIALS = 5  # the steps in which the wells' leeway may change
_SHRINKING_STEPS = 9  # in which margins may shrink. After these, margins only grow, so that the iteration ends
# The part of its margin that a pressure may lack at the end. A joint guarantee leaves some of ε unused.
_NEAR = 0.005
_NEAR_IF_JOINT = 0.025
_FAR = 0.08  # while a pressure lacks more than this part, a rough simulation will do
_MOST_CUSHION = 0.1  # the part by which a margin that costs next to nothing is widened, to spare a solve
_MOST_FALL = 0.07  # the part by which a margin that nearly binds may shrink in one step
_NEARLY_BINDS = 0.9  # the part of its room from which a margin counts as nearly binding
_NEGLIGIBLE = 2e-5  # of the cost: a smaller saving is not worth another solve
# The parts of a step that are taken where a margin nearly binds. More converges sooner, unless it swings.
_ANDERSON_DAMPING = 0.8
_DAMPING_IF_FREE_SHARES = 0.7
_DAMPING_FROM_OLD_MARGINS = 0.6  # the first step, where an earlier window's margins were the start
_LEEWAY_STEP = 0.5  # of the wells' full leeway. A smaller one finds a better part, in more simulations
_LEAST_PRICE = 1e-3  # a well's bound with a lower shadow price does not bind
# Where a point holds the first three fields of its margins, for the next solve or window to start from.
_STORED = ((GasNodes.table, "margins_bar"), (Wells.table, "leeway_t_per_h"), (Wells.table, "parts_of_leeway"))


class PressureRefinement(Refinement):
    def __init__(self, request: Request, context: Context) -> None:
        self._context = context
        self._pressures = PressureSampler(request.case, context.exposure)
        self._settled: Dispatch | None = None  # the last dispatch whose pressures had their room
        self._first_solved: Dispatch | None = None

    @classmethod
    def of(cls, request: Request, context: Context) -> PressureRefinement | None:
        case = request.case
        extremes = request.extremes
        if not (case.linepack_buffer and context.options.gas_network and len(piped_units(case))):
            return None
        if isinstance(extremes, Quantiles) and not request.has_random_errors:
            return None
        if not len(context.exposure.uncertain_islands) or np.min(extremes.risk("pressure", "down")) >= 1:
            return None
        require_linepack(case)
        return cls(request, context)

    def begin(self, request: Request) -> Request:
        """Start from an earlier request's dispatch; or else from the last window's margins; or else from none."""
        self._request = request
        self._pressures.take_bounds_of(request.case)
        self._iteration = MarginIteration(self._pressures, request.extremes, self._context.options.guarantee != "each")
        self._last_solved: Dispatch | None = None
        self._failure: Dispatch | None = None
        self._retreats = 0
        self._lacking_before = np.inf
        self._least_rate = 1.0
        if (earlier := self._settled or self._first_solved) is not None:
            self._measure(earlier)
            return self._next_request()
        self._has_old_margins = request.start is not None and _STORED[0] in request.start.values
        if request.start is not None and self._has_old_margins and not request.chooses_shares:
            return replace(request, pressures=_margins_at(request.start), has_fallback=True)
        return self._without_margins()

    def update(self, solved: Dispatch) -> Verdict:
        solved = _storing_margins(solved)
        self._first_solved = self._first_solved or solved
        self._measure(solved)
        iteration = self._iteration
        if iteration.is_settled:
            self._settled = _with_margins(solved, iteration.needed)
            return self._settled
        is_last = iteration.count >= _MOST_SOLVES
        if self._request.soft and (is_last or (solved.uses_slack and iteration.count > _CAUTIOUS_STEPS)):
            # A relaxed plan has kept what it could. What the pressures still lack is counted as given up.
            needed = dict(zip(SIDES, iteration.needed.bar, strict=True))
            return replace(solved, margins=solved.margins | {GasNodes.table: needed}, uses_slack=True)
        if is_last:
            note = f"The pressures' margins did not settle in {_MOST_SOLVES} solves."
            return self._out_of_reach(solved.rejected("not_converged", note))
        return self._next_request()

    def retreat(self, failed: Dispatch) -> Verdict:
        if failed.status == "time_limit":
            return failed
        if self._last_solved is None:
            return self._without_margins() if self._has_old_margins else failed
        if self._failure is None or self._failure.status != "infeasible":
            self._failure = failed
        self._retreats += 1
        if self._retreats > _MOST_RETREATS:
            return self._out_of_reach(self._failure)
        assert failed.request.pressures is not None and self._last_solved.point is not None
        halfway = failed.request.pressures.halfway_to(_margins_at(self._last_solved.point))
        return replace(failed.request, pressures=halfway)

    def _without_margins(self) -> Request:
        case = self._request.case
        self._has_old_margins = False
        bar = np.zeros((2, case.periods, len(case.gas_nodes)))
        none = PressureMargins(bar, np.zeros((2, case.periods, len(case.wells))), np.zeros((2, 1, 1)))
        if self._request.chooses_shares:
            none = none._replace(by_share=np.zeros((*bar.shape, len(piped_units(case)))))
        return replace(self._request, pressures=none)

    def _measure(self, solved: Dispatch) -> None:
        self._last_solved = solved
        with self._context.clock.stage("pressures"):
            self._iteration.measure(solved)
        _log.info("At $%s, a pressure lacks %.3g bar", f"{solved.cost:,.0f}", self._iteration.lacking)

    def _next_request(self) -> Request:
        iteration = self._iteration
        request = self._request
        solved = self._last_solved
        assert solved is not None
        with self._context.clock.stage("pressures"):
            margins = iteration.next_margins(request.chooses_shares)
            if request.chooses_shares:
                trust = 0.5**iteration.count
                margins = self._pressures.following_shares(request.extremes, solved.schedule, margins, trust)
        self._least_rate = min(self._least_rate, iteration.needed.rate)
        if iteration.lacking < self._lacking_before / 2:  # the iteration is converging
            self._retreats = 0
            self._lacking_before = max(iteration.lacking, CLOSE_BAR)
        self._failure = None
        return replace(request, pressures=margins, start=solved.point)

    def _out_of_reach(self, failure: Dispatch) -> Dispatch:
        """The failure, with an ε for the pressures that should be feasible: a little above the least rate reached."""
        is_for_each = isinstance(self._request.extremes, Quantiles) and self._context.options.guarantee == "each"
        if not is_for_each or not 0 < self._least_rate < 0.45:
            return failure
        return replace(failure, risk_reached=RiskReached(1.1 * self._least_rate, "pressure"))


class MarginIteration:
    """The fixed point at one set of risks. `measure` a dispatch; unless it `is_settled`, try the `next_margins`."""

    def __init__(self, pressures: PressureSampler, extremes: UncertaintySet, is_joint: bool) -> None:
        self._pressures = pressures
        self._extremes = extremes
        self._near = _NEAR_IF_JOINT if is_joint else _NEAR
        self._is_far = True
        self._past: list[tuple[np.ndarray, np.ndarray]] = []  # margins, and the steps that they called for
        self.count = 0

    def measure(self, solved: Dispatch) -> None:
        assert solved.point is not None
        self._schedule = schedule = solved.schedule
        self._multipliers = solved.point.multipliers
        self._held = _margins_at(solved.point)
        self._negligible = _NEGLIGIBLE * abs(solved.cost)
        self._prices = np.stack([self._multipliers[GasNodes.table, LIMITS[side]] for side in SIDES])
        self._is_far &= self.count < _CAUTIOUS_STEPS and (self.count > 0 or not self._held.bar.any())
        self.needed = self._pressures.needed(self._extremes, schedule, roughly=self._is_far)
        if self._is_far and self._lacks_at_most(_FAR):
            self.needed = self._pressures.needed(self._extremes, schedule)
        self._worth = (self._prices * self.needed.bar).sum(axis=(1, 2))  # of each side's margins, in $

    @property
    def lacking(self) -> float:
        """The most room that any pressure lacks, in bar."""
        return float(np.max(self.needed.bar - self.needed.room, initial=0))

    @property
    def is_settled(self) -> bool:
        """No pressure lacks room, and little is paid for room that none needs. A rival's few paths must all hold."""
        wasted = np.sum(self._prices * np.maximum(self.needed.room - self.needed.bar, 0))
        wastes_little = self.count > _SHRINKING_STEPS or wasted <= max(
            self._negligible, 3 * self._near * self._worth.sum()
        )
        return wastes_little and self._lacks_at_most(self._near if isinstance(self._extremes, Quantiles) else 0)

    def next_margins(self, chooses_shares: bool) -> PressureMargins:
        held = self._held.bar
        room = self.needed.room
        leeway, full_leeway = self._pressures.leeway(self._extremes, self._schedule)
        parts, needed = self._best_leeway(leeway, full_leeway)
        least_cushion = _NEAR * max(1, self.count - _SHRINKING_STEPS)
        cushion = np.clip(self._negligible / (2 * self._worth.sum() + 1e-9), least_cushion, _MOST_CUSHION)
        wanted = needed * (1 + cushion)
        # Flows follow the squares of the pressures, so a pressure that is raised falls less.
        step = np.where(wanted > room, room + (wanted - room) / (1 + 2 * self.needed.part), wanted) - held
        nearly_binds = np.maximum(wanted, held) > _NEARLY_BINDS * room
        if self.count >= _SHRINKING_STEPS:
            bar = np.maximum(held, wanted)
        elif parts is not self._held.parts:
            bar = held + step
            self._past = []
        elif chooses_shares:
            bar = held + np.where(nearly_binds & (self.count > 0), _DAMPING_IF_FREE_SHARES, 1) * step
        else:
            bar = np.maximum(self._anderson_step(step, nearly_binds), nearly_binds * (1 - _MOST_FALL) * held)
        self.count += 1
        return PressureMargins(bar, parts * full_leeway, parts)

    def _lacks_at_most(self, part: float) -> bool:
        return bool(((1 - part) * self.needed.bar <= self.needed.room + CLOSE_BAR).all())

    def _anderson_step(self, step: np.ndarray, nearly_binds: np.ndarray) -> np.ndarray:
        """The next margins: the mix of the last three whose steps cancel best, moved by a part of its own step."""
        held = self._held.bar
        bar = held + np.where(nearly_binds & (held.any() and not self.count), _DAMPING_FROM_OLD_MARGINS, 1) * step
        if self._past and nearly_binds.any():
            moves, changes = np.moveaxis(np.array(self._past[-2:]) - [held, step], 1, 0)
            gram = changes[:, nearly_binds] @ changes[:, nearly_binds].T
            gram += (1e-3 * np.trace(gram) + 1e-12) * np.eye(len(gram))
            weights = np.linalg.solve(gram, -changes[:, nearly_binds] @ step[nearly_binds])
            mixed = np.tensordot(weights, moves + _ANDERSON_DAMPING * changes, 1)
            bar = np.maximum(held + _ANDERSON_DAMPING * step + mixed, 0)
        if held.any():
            self._past.append((held, step))
        if self.count < _CAUTIOUS_STEPS:
            most = 0.3 * held.sum(axis=0) + 0.7 * self.needed.room.sum(axis=0)
            bar *= np.minimum(1, most / np.maximum(bar.sum(axis=0), 1e-9))
        return bar

    def _best_leeway(self, leeway: np.ndarray, full: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parts of their full leeway that the wells are to keep, and the room that the pressures then need.

        A cheap well at its most cannot make good what was drawn, so the pressures sink from period to period. Holding
        it back is tried on a few paths, and done where that clearly pays at today's prices. So is letting it go.
        """
        parts = self._held.parts
        if self.count >= _LEEWAY_TRIALS:
            return parts, self.needed.bar
        no_price = np.zeros(leeway[0].shape)
        prices = np.array(
            [sum(self._multipliers.get((Wells.table, rule), no_price) for rule in rules) for rules in WELL_RULES]
        )
        before = None
        for side, change in product((1, 0), (_LEEWAY_STEP, -_LEEWAY_STEP)):
            other_parts = np.clip(parts + change * (np.arange(2) == side)[:, None, None], 0, 1)
            other = np.maximum(leeway + (prices > _LEAST_PRICE) * (other_parts - parts) * full, other_parts * full)
            cost = np.sum(prices * (other - leeway))
            likely_gain = self._worth[side] * (0.5 if change > 0 else -0.25)
            if (other == leeway).all() or likely_gain - cost <= self._negligible:
                continue
            before = before or self._pressures.needed(self._extremes, self._schedule, roughly=True)
            after = self._pressures.needed(self._extremes, self._schedule, roughly=True, leeway=other)
            saved = before.bar - after.bar
            gain = np.sum(self._prices * saved)
            if gain - cost > max(self._negligible, abs(gain) / 3, abs(cost) / 3):
                return other_parts, np.maximum(self.needed.bar - saved, 0)
        return parts, self.needed.bar


def _margins_at(point: Point) -> PressureMargins:
    bar, leeway, parts = (point.values[key] for key in _STORED)
    return PressureMargins(bar, leeway, parts)


def _storing_margins(solved: Dispatch) -> Dispatch:
    """The dispatch, whose point also holds the margins that it was solved with."""
    assert solved.point is not None and solved.request.pressures is not None
    bar = np.stack([solved.margins[GasNodes.table][side] for side in SIDES])
    stored = dict(zip(_STORED, (bar, solved.request.pressures.leeway, solved.request.pressures.parts), strict=True))
    return replace(solved, point=replace(solved.point, values=solved.point.values | stored))


def _with_margins(solved: Dispatch, needed: Needed) -> Dispatch:
    """A result's margins are those that were held where they bind, and elsewhere those that are needed."""
    margins = {}
    for side, bar, room in zip(SIDES, needed.bar, needed.room, strict=True):
        held = solved.margins[GasNodes.table][side]
        margins[side] = np.where(held > room - CLOSE_BAR, held, np.minimum(bar, room))
    return replace(solved, margins=solved.margins | {GasNodes.table: margins})
