"""The search for a commitment: an outer approximation of the exact dispatch by a MILP, tightened round by round.

Each round solves the MILP's relaxation, whose cost is the lower bound, and gets a commitment from it by the first of
these that is still untried or worth repeating:

1. A dive, which rounds the fractional binaries a few at a time. If that meets a dead end, a dive over all the binaries.
2. On a large fleet, branch and bound by classes of size (see `tree`). It goes over the binaries that the relaxation
   leaves fractional and their neighbours, and then, in a thorough search, over all the binaries.
3. Branch and cut by HiGHS, over the same two sets of binaries.

A thorough search takes identical units as one group, of which a whole number runs: see `symmetry`.

The commitment is then dispatched under the exact model. Where the two disagree the MILP gains cuts, and a commitment
with no dispatch is excluded. The search ends once the cheapest dispatch is within the gap of the bound.

Rounds, iterations and the work of branching are all counted, so the search ends, and on any machine at the same
place. Only a time limit that the user sets brings in the clock.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from jccopf import limits
from jccopf.case.case import Case
from jccopf.chance.extremes import UncertaintySet
from jccopf.chance.margins import Margins
from jccopf.clock import Clock
from jccopf.dispatch.commitment.approximation import OuterApproximation
from jccopf.dispatch.commitment.builder import CommitmentBuilder
from jccopf.dispatch.commitment.fleet import Fleet
from jccopf.dispatch.commitment.gas_cuts import cuts_from_gas_prices, with_emergency_wells
from jccopf.dispatch.commitment.lp import MilpAnswer
from jccopf.dispatch.commitment.milp import Allowance, Milp
from jccopf.dispatch.commitment.symmetry import Groups
from jccopf.dispatch.commitment.tree import Goal
from jccopf.dispatch.dispatcher import Dispatched, Dispatcher
from jccopf.elements.availability import period_seconds, periods_covering
from jccopf.elements.loads import Loads
from jccopf.limits.joint_risk import with_usual_risks
from jccopf.options import LOST_LOAD_COST, Options
from jccopf.program.program import Point, Status
from jccopf.result.result import Result

_log = logging.getLogger(__name__)

MOST_ROUNDS = 20
_SECONDS_PER_DAY = 86_400
_MOST_CUTTING_ROUNDS = 8
# The first LP finds the lines that bind, and the second has them. Later ones add little to a dive.
_LPS_BEFORE_A_DIVE = 2
_MOST_DIVES = 3  # of a large window, which does without branch and cut once it has a dispatch
# The work of a search, in the units of `highs.WorkLimit`. More of it narrows the gap of a hard case, slowly.
_WORK_OF_A_NARROW_TREE = 2e9  # about five seconds
_WORK_OF_A_WINDOW = 1e10  # about half a minute
_WORK_OF_POLISHING = 2.5e10  # about a minute, once `commit` has a dispatch
_WORK_OF_FINDING = 2.5e11  # about ten minutes, until it has one
_PART_OF_GAP = 0.8  # for the MILP; the rest is for what its cuts miss
_PART_OF_GAP_IF_EXACT = 0.99
_PART_OF_TIME = 0.7  # of what is left of a time limit, for one LP or MILP; the rest is for dispatching an answer
_STALL = 0.02  # of the gap: cuts that gain less are not worth another LP
_FEW_BINARIES = 500  # branch and cut on so few is quick enough for every window of a run
_ROUNDING = 1e-6  # of a cost
# A cut of what is not convex holds only locally. A bound that is this far above a cost that is had is not reported.
_SLACK_OF_BOUND = 1e-3
_FRACTIONAL = 1e-3  # a binary that is further than this from 0 and 1
# A narrow search frees so many periods on each side of a fractional binary. It also frees the units with no longer a
# minimum up time, which stand in for a large one that is rounded down. More of either is cheaper, and slower.
_NEARBY_PERIODS = 2
_QUICK_UNIT_H = 3.0
_DIAGNOSIS_GAP = 0.05  # the closest commitment only has to show what is short


@dataclass(frozen=True)
class Trial:
    """A commitment (periods x generators) and its exact dispatch."""

    on: np.ndarray
    result: Result
    point: Point | None
    switching_cost: float

    @property
    def cost(self) -> float:
        """That of the dispatch, the starts and the stops; infinite where there is no dispatch."""
        return np.inf if self.result.cost is None else self.result.cost + self.switching_cost


@dataclass(frozen=True)
class SearchOutcome:
    status: Status
    trial: Trial | None  # the cheapest; or where none is solved, the one that breaks the limits least
    bound: float | None
    rounds: int

    @property
    def gap(self) -> float | None:
        """How far the cost is above the bound, as a part of the cost."""
        if self.status != "solved" or self.trial is None or self.bound is None:
            return None
        return max(self.trial.cost - self.bound, 0) / max(abs(self.trial.cost), 1)


def committed_window(
    case: Case, extremes: UncertaintySet, options: Options, guess: Point | None, held: np.ndarray | None = None
) -> Dispatched:
    """A rolling window's dispatch, whose case holds the commitment. Where none is solved, it is the closest.

    `held` (periods x generators) is 1 where a unit is held on, 0 where it is held off, and NaN where it is free.
    """
    # Days that are carried out to their end see nothing of the next, and would stop units just before it for nothing.
    repeats = options.step == case.periods and case.periods * period_seconds(case) % _SECONDS_PER_DAY == 0
    fleet = Fleet(case, options.keep, held, repeats)
    search = Search(fleet, extremes, options, is_thorough=False, guess=guess)
    outcome = search.run()
    trial = outcome.trial or search.dispatch(fleet.all_on)
    model_seconds = search.clock.stages.get("model", 0.0)
    trial.result.summary["seconds"] = {"model": model_seconds, "solver": search.clock.elapsed - model_seconds}
    trial.result.summary["commitment_gap"] = outcome.gap
    return Dispatched(trial.result, trial.point)


class Search:
    """A search that is not thorough ends at the first commitment that costs what its MILP said, whatever the gap."""

    def __init__(
        self,
        fleet: Fleet,
        extremes: UncertaintySet,
        options: Options,
        is_thorough: bool = True,
        guess: Point | None = None,
    ) -> None:
        self.clock = Clock(options.time_limit)
        self._fleet = fleet
        self._extremes = extremes
        self._options = options
        self._is_thorough = is_thorough
        self._guess = guess
        self._is_large = fleet.available.size > _FEW_BINARIES
        self._is_large_window = self._is_large and not is_thorough
        self._dispatcher = Dispatcher(fleet.case, extremes.variables, options, may_commit=False)
        self._trials: dict[bytes, Trial] = {}
        self._learned_from: set[bytes] = set()
        self._bound = -np.inf
        self._rounds = 0
        self._work_of_finding = _WORK_OF_FINDING if is_thorough else _WORK_OF_A_WINDOW
        self._work_of_polishing = _WORK_OF_POLISHING if is_thorough else _WORK_OF_A_WINDOW
        self._has_excluded_unproved = False
        self._part_of_gap = _PART_OF_GAP
        self._by_simplex = False
        self._may_group = np.full(len(fleet.units), is_thorough)
        self._groups = Groups.ungrouped(len(fleet.units))

    def run(self) -> SearchOutcome:
        fleet = self._fleet
        if fleet.kept.all():
            trial = self.dispatch(fleet.available)
            return SearchOutcome(trial.result.status, trial, None, 0)  # type: ignore[arg-type]
        with self.clock.stage("model"):
            self._approximation = self._formulate()
        status = self._search()
        last = next(reversed(self._trials.values()), None)

        least_output = (fleet.least * fleet.available).sum(axis=1)
        may_all_run = (least_output <= Loads.of(fleet.case).demand.sum(axis=1)).all()
        if may_all_run and self.clock.left > 0 and (self._is_thorough or self._best is None):
            # Within its gap, the search may have ended on something dearer than switching nothing off.
            _log.info("Comparing with every unit on")
            self._try(fleet.all_on)
        if self._best is None and (status == "infeasible" or not self._is_thorough):
            _log.info("No commitment keeps every limit: looking for the closest")
            last = self._closest() or last

        if self._best is not None:
            is_refuted = self._bound > self._best.cost + _SLACK_OF_BOUND * abs(self._best.cost)
            bound = self._bound if np.isfinite(self._bound) and not is_refuted else None
            return SearchOutcome("solved", self._best, bound, self._rounds)
        if status == "infeasible" and self._has_excluded_unproved:
            status = "not_converged"
        if status != "infeasible" and self.clock.left <= 0:
            status = "time_limit"
        return SearchOutcome(status, last, None, self._rounds)

    def dispatch(self, on: np.ndarray) -> Trial:
        """The exact dispatch of a commitment, which is solved only once."""
        on = _rounded(on)
        if on.tobytes() not in self._trials:
            result, point = self._solve(self._dispatcher, self._fleet.committed(on), self._guess)
            switching_cost = float(self._fleet.units.switching_cost(on).sum()) + self._fleet.cost_after_horizon(on)
            self._trials[on.tobytes()] = Trial(on, result, point, switching_cost)
        return self._trials[on.tobytes()]

    def _try(self, on: np.ndarray) -> Trial | None:
        """The same for a commitment that keeps its own rules. They are checked here, and not taken on trust."""
        return self.dispatch(on) if self._fleet.keeps_rules(_rounded(on)) else None

    def _solve(self, dispatcher: Dispatcher, case: Case, start: Point | None) -> Dispatched:
        with self.clock.stage("dispatch"):
            return dispatcher.solve(case, self._extremes, start, clock=Clock(self.clock.left))

    def _formulate(self) -> OuterApproximation:
        fleet = self._fleet
        extremes = with_usual_risks(self._extremes, self._options)
        margins = Margins(fleet.committed(fleet.available), extremes, self._dispatcher.exposure)
        # With no errors to share, any shares will do. The MILP is then spared the rows that tie them to the binaries.
        has_fixed_shares = not (self._options.chooses_shares or margins.are_all_zero)
        is_member = margins.exposure.members(fleet.units).any(axis=1)
        has_share = has_fixed_shares & margins.shares[fleet.units.table].any(axis=0) & is_member
        # Fixed shares tie all the units of a period together, and the simplex method is then slow from cold.
        self._by_simplex = self._is_thorough and not has_share.any()
        # Their rows are exact only for a unit that is wholly on or off.
        self._may_group &= ~has_share
        program = limits.formulate(CommitmentBuilder(fleet, margins, chooses_shares=not has_fixed_shares))
        return OuterApproximation(fleet, program.without_tie_breaks(), accuracy=self._options.gap / 10)

    @property
    def _best(self) -> Trial | None:
        solved = (trial for trial in self._trials.values() if np.isfinite(trial.cost))
        return min(solved, key=lambda trial: trial.cost, default=None)

    def _milp_clock(self) -> Clock:
        """The time for the next LP or MILP."""
        return Clock(_PART_OF_TIME * self.clock.left)

    def _is_within_gap(self, cost: float, bound: float) -> bool:
        return np.isfinite(cost) and cost - bound <= (self._options.gap + _ROUNDING) * abs(cost)

    def _has_reached(self, bound: float) -> bool:
        return self._best is not None and self._is_within_gap(self._best.cost, bound)

    def _search(self) -> Status:
        """Go through the rounds. The status says why they ended; the trials hold what they found."""
        _log.info("Solving the relaxation")
        relaxation = self._approximation.milp()
        dives_left = _MOST_DIVES if self._is_large_window else 1
        is_narrow = True
        while self._rounds < MOST_ROUNDS:
            root = self._tighten(relaxation, _LPS_BEFORE_A_DIVE if self._is_large_window else _MOST_CUTTING_ROUNDS)
            if root.x is None:
                return root.status
            self._rounds += 1
            self._bound = max(self._bound, root.bound)
            self._regroup(relaxation)
            part_on = self._approximation.on.of(root.x)

            if dives_left:
                answer, trial = self._first_answer(part_on)
                dives_left = 0 if answer.x is None else dives_left - 1
                if (
                    self._is_large_window
                    and self._best is not None
                    and (not dives_left or self._has_reached(answer.cost))
                ):
                    return "solved"
                if self._is_large_window and answer.x is not None and trial is not None:
                    self._learn(trial, answer.x)
                    continue
            if self._has_reached(self._bound):
                return "solved"

            answer = self._branch_and_cut(self._pinned(part_on, self._is_thorough) if is_narrow else None)
            trial = self._try_answer(answer)
            if answer.x is None or trial is None:
                if not is_narrow:
                    return "not_converged" if answer.status == "solved" else answer.status
                is_narrow = False
                continue
            self._log_round(trial)
            is_new = trial.on.tobytes() not in self._learned_from
            # A group's ramps are pooled, so its units may be unable to do what it did. They then part.
            parts = not is_narrow and self._groups.is_any_grouped and not _agree(trial.cost, answer.cost)
            self._may_group &= not parts
            is_exhausted = not is_narrow and (answer.status != "solved" or not (is_new or parts))
            if self._has_reached(self._bound) or (np.isfinite(trial.cost) and (is_exhausted or not self._is_thorough)):
                return "solved"
            is_narrow &= is_new and (self._best is None or self._is_within_gap(answer.cost, self._bound))
            self._learn(trial, answer.x)
        return "not_converged"

    def _regroup(self, relaxation: Milp) -> None:
        """Find the identical units anew, since a cut may have told some apart."""
        if self._may_group.any():
            self._groups = Groups.of(relaxation.linear_program(), self._approximation.on.places, self._may_group)
        else:
            self._groups = Groups.ungrouped(len(self._may_group))

    def _try_answer(self, answer: MilpAnswer) -> Trial | None:
        if answer.x is None:
            return None
        trial = self._try(self._groups.assigned(self._approximation.on.of(answer.x), self._fleet))
        # Where the cuts miss nothing, the MILP may have nearly all of the gap.
        is_exact = trial is not None and _agree(trial.cost, answer.cost)
        self._part_of_gap = _PART_OF_GAP_IF_EXACT if is_exact else _PART_OF_GAP
        return trial

    def _pinned(self, part_on: np.ndarray, is_wide: bool = False) -> np.ndarray:
        """The part of each group that the relaxation has on. It is NaN at and near each count that is not whole."""
        counts = self._groups.counts(part_on)
        is_fractional = abs(counts - np.rint(counts)) > _FRACTIONAL
        is_free = maximum_filter1d(is_fractional, 1 + 2 * (_NEARBY_PERIODS if is_wide else 1), axis=0)
        if is_wide:
            is_quick = self._fleet.least_up <= periods_covering(self._fleet.case, np.array(_QUICK_UNIT_H))
            is_free |= is_quick & is_fractional.any(axis=1, keepdims=True)
        return np.where(is_free, np.nan, np.rint(counts) / self._groups.sizes)

    def _dive(self, part_on: np.ndarray) -> MilpAnswer:
        """While a dive meets a dead end and there is no dispatch, the next one has more binaries to choose from."""
        _log.info("Rounding the relaxation")
        wider = [self._pinned(part_on, is_wide=True)] if self._is_thorough else []
        with self.clock.stage("milp"):
            for pinned in (self._pinned(part_on), *wider, None):
                milp = self._approximation.milp(pinned, self._groups)
                answer = milp.dive(self._milp_clock(), self._options.gap / 5, self._by_simplex)
                if answer.x is not None or answer.status == "time_limit" or self._best is not None:
                    break
        return answer

    def _first_answer(self, part_on: np.ndarray) -> tuple[MilpAnswer, Trial | None]:
        """The dive's answer and its dispatch. On a large fleet, branch and bound improves it while the gap is open."""
        answer = self._dive(part_on)
        if answer.x is None:
            return answer, self._try(self._fleet.rounded_up(part_on))
        trial = self._try_answer(answer)
        if not self._is_large:
            return answer, trial
        if self._best is None and self._groups.is_any_grouped:
            # A group's pooled ramps may allow what its units cannot do one by one, so dive again without groups.
            self._may_group[:] = False
            self._groups = Groups.ungrouped(len(self._may_group))
            return self._first_answer(part_on)
        narrow = self._pinned(part_on, is_wide=True)
        for pinned in (narrow, None) if self._by_simplex else (narrow,):
            if self._is_within_gap(answer.cost, self._bound):
                break
            if (cheaper := self._branch_and_bound(pinned, answer.cost)).x is not None:
                answer = cheaper
                trial = self._try_answer(answer)
        return answer, trial

    def _branch_and_bound(self, pinned: np.ndarray | None, cost_to_beat: float) -> MilpAnswer:
        """A narrow search looks for a cheaper commitment. A whole one also raises the bound, to prove the gap."""
        is_narrow = pinned is not None
        _log.info("Branching on %s", "the fractional units" if is_narrow else "all the units")
        gap = self._part_of_gap * self._options.gap
        goal = Goal(cost_to_beat, gap / 10 if is_narrow else gap, enough=self._bound + gap * abs(self._bound))
        work = _WORK_OF_A_NARROW_TREE if is_narrow else _WORK_OF_POLISHING
        with self.clock.stage("milp"):
            milp = self._approximation.milp(pinned, self._groups)
            if not is_narrow and milp.work_from_cold > work:
                return MilpAnswer("not_converged")
            size_mw = self._fleet.most.max(axis=0)
            answer = milp.branch_and_bound(self._milp_clock(), work, goal, size_mw, self._by_simplex)
        if not is_narrow:
            self._bound = max(self._bound, min(answer.bound, cost_to_beat))
        return answer

    def _branch_and_cut(self, pinned: np.ndarray | None) -> MilpAnswer:
        """Search the binaries that are not pinned. Such a narrow search leaves half of the work for a whole one."""
        is_narrow = pinned is not None
        _log.info("Round %d: choosing among %s", self._rounds, "the fractional units" if is_narrow else "all the units")
        part = 0.5 if is_narrow else 1.0
        best = self._best
        if best is None:
            allowance = Allowance(part * self._work_of_finding, after_first_answer=self._work_of_polishing / 2)
        else:
            allowance = Allowance(part * self._work_of_polishing)
        gap = self._part_of_gap * self._options.gap
        with self.clock.stage("milp"):
            answer = self._approximation.milp(pinned, self._groups).branch_and_cut(
                self._milp_clock(),
                allowance,
                gap if self._is_thorough else part * gap,
                self._options.seed,
                start=None if best is None else best.on,
                enough=self._bound + gap * abs(self._bound),
                by_simplex=self._by_simplex,
            )
        if best is None:
            self._work_of_finding -= answer.work
        else:
            self._work_of_polishing -= answer.work
        if not is_narrow and answer.x is not None:
            self._bound = max(self._bound, answer.bound)
        return answer

    def _log_round(self, trial: Trial) -> None:
        ending = f"costs ${trial.cost:,.0f}" if np.isfinite(trial.cost) else f"ends as {trial.result.status}"
        _log.info("Round %d: the dispatch %s; the MILP's bound is $%s", self._rounds, ending, f"{self._bound:,.0f}")

    def _closest(self) -> Trial | None:
        """The commitment that violates the limits least. A window has to run on it, so there the costs count too."""
        approximation = self._approximation
        self._groups = Groups.ungrouped(len(self._may_group))
        price_per_mw = None if self._is_thorough else LOST_LOAD_COST * self._fleet.case.period_hours
        with self.clock.stage("diagnosis"):
            for _ in range(_LPS_BEFORE_A_DIVE):
                root = approximation.soft_milp(price_per_mw).solve_relaxation(self._milp_clock())
                if root.x is None or not approximation.separate(root.x):
                    break
            if root.x is None:
                return None
            part_on = approximation.on.of(root.x)
            answer = MilpAnswer("not_converged")
            if part_on.size <= _FEW_BINARIES:
                gap = _DIAGNOSIS_GAP if self._is_thorough else self._options.gap / 10
                milp = approximation.soft_milp(price_per_mw)
                answer = milp.branch_and_cut(self._milp_clock(), Allowance(_WORK_OF_A_WINDOW), gap, self._options.seed)
            if answer.x is None:
                milp = approximation.soft_milp(price_per_mw, self._pinned(part_on))
                answer = milp.dive(self._milp_clock(), self._options.gap / 5)
        return self._try(self._fleet.rounded_up(part_on) if answer.x is None else approximation.on.of(answer.x))

    def _learn(self, trial: Trial, x: np.ndarray) -> None:
        """Make the MILP agree with the dispatch of its answer x."""
        approximation = self._approximation
        self._learned_from.add(trial.on.tobytes())
        approximation.separate(x)
        milp_cost = self._tighten(approximation.milp(trial.on), _MOST_CUTTING_ROUNDS).cost
        has_pressures = len(self._fleet.case.gas_nodes) > 1 and self._fleet.units.burns_gas.any()
        if has_pressures and trial.cost > milp_cost + _ROUNDING * abs(milp_cost):
            self._learn_from_gas_prices(trial.result)
        if not np.isfinite(trial.cost):
            approximation.exclude(trial.on)
            self._has_excluded_unproved |= trial.result.status != "infeasible"

    def _learn_from_gas_prices(self, result: Result) -> None:
        if result.status != "solved":
            case = with_emergency_wells(result.case)
            result = self._solve(Dispatcher(case, self._extremes.variables, self._options), case, None).result
        if result.status == "solved":
            for cut in cuts_from_gas_prices(self._fleet.case, self._approximation.program, result):
                self._approximation.add(cut)

    def _tighten(self, milp: Milp, most_lps: int) -> MilpAnswer:
        """Kelley's cutting planes, on the relaxation or on one commitment."""
        last_cost = -np.inf
        with self.clock.stage("cuts"):
            for _ in range(most_lps):
                milp.set_cuts(self._approximation.cuts)
                answer = milp.solve_relaxation(self._milp_clock())
                if answer.x is None or not self._approximation.separate(answer.x):
                    break
                if abs(answer.cost - last_cost) < _STALL * self._options.gap * abs(answer.cost):
                    break
                last_cost = answer.cost
        return answer


def _rounded(on: np.ndarray) -> np.ndarray:
    return (on > 0.5).astype(float)


def _agree(cost: float, milp_cost: float) -> bool:
    return abs(cost - milp_cost) <= 10 * _ROUNDING * abs(milp_cost)
