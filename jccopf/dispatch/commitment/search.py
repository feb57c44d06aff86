"""The search for a commitment: an outer approximation of the exact dispatch by a MILP, tightened round by round.

Each round solves the MILP's relaxation, whose cost is the lower bound, and gets a commitment from it by the first of
these that is still untried or worth repeating:

1. A dive, which rounds the fractional binaries a few at a time. If that meets a dead end, a dive over all the binaries.
2. Branch and cut over the binaries that the relaxation leaves fractional, and their neighbours in time.
3. Branch and cut over all the binaries.

The commitment is then dispatched under the exact model. Where the two disagree the MILP gains cuts, and a commitment
with no dispatch is excluded. The search ends once the cheapest dispatch is within the gap of the bound.

Rounds, iterations and the work of branch and cut are all counted, so the search ends, and on any machine at the same
place. Only a time limit that the user sets brings in the clock.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from jccopf.case.case import Case
from jccopf.chance.exposure import Exposure
from jccopf.chance.extremes import UncertaintySet
from jccopf.chance.margins import Margins
from jccopf.clock import Clock
from jccopf.dispatch.commitment.builder import CommitmentBuilder
from jccopf.dispatch.commitment.cuts import Cuts, learn_from_prices, with_emergency_wells
from jccopf.dispatch.commitment.fleet import Fleet
from jccopf.dispatch.commitment.milp import Answer, Milp
from jccopf.dispatch.dispatcher import Dispatched, Dispatcher
from jccopf.elements.loads import Loads
from jccopf.limits.joint_risk import foreseen
from jccopf.options import Options
from jccopf.program.program import Point, Status
from jccopf.result.result import Result

_log = logging.getLogger(__name__)

MOST_ROUNDS = 20
_MOST_CUTTING_ROUNDS = 8
_MOST_DIVES = 3  # of a window that only dives
# The work of branch and cut, in the units of `Milp.solve`. More of it narrows the gap of a hard case, slowly.
_WORK_OF_A_WINDOW = 1e10  # about half a minute
_WORK_OF_POLISHING = 2.5e10  # about a minute, once `commit` has a dispatch
_WORK_OF_FINDING = 2.5e11  # about ten minutes, until it has one
_PART_OF_GAP = 0.8  # for the MILP; the rest is for what its cuts miss
_PART_OF_TIME = 0.7  # of what is left of a time limit, for one LP or MILP; the rest is for dispatching an answer
_STALL = 0.02  # of the gap: cuts that gain less are not worth another LP
_FEW_BINARIES = 500  # branch and cut on so few is quick enough for every window of a run
_ROUNDING = 1e-6  # of a cost
_FRACTIONAL = 1e-3  # a binary that is further than this from 0 and 1
_DIAGNOSIS_GAP = 0.05  # the closest commitment only has to show what is short
_NO_TIME = 1e-9  # seconds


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
    fleet = Fleet(case, options.keep, held)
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
        self._only_dives = not is_thorough and fleet.available.size > _FEW_BINARIES
        self._trials: dict[bytes, Trial] = {}
        self._learned_from: set[bytes] = set()
        self._bound = -np.inf
        self._rounds = 0
        self._work_of_finding = _WORK_OF_FINDING if is_thorough else _WORK_OF_A_WINDOW
        self._work_of_polishing = _WORK_OF_POLISHING if is_thorough else _WORK_OF_A_WINDOW
        self._has_excluded_unproved = False

    def run(self) -> SearchOutcome:
        fleet = self._fleet
        if fleet.kept.all():
            trial = self.dispatch(fleet.available)
            return SearchOutcome(trial.result.status, trial, None, 0)  # type: ignore[arg-type]
        with self.clock.stage("model"):
            cuts = self._model()
        status = self._search(cuts)
        last = next(reversed(self._trials.values()), None)

        least_output = (fleet.least * fleet.available).sum(axis=1)
        may_all_run = (least_output <= Loads.of(fleet.case).demand.sum(axis=1)).all()
        if may_all_run and self.clock.left > 0 and (self._is_thorough or self._best is None):
            # Within its gap, the search may have ended on something dearer than switching nothing off.
            _log.info("Comparing with every unit on")
            self._try(fleet.all_on)
        if self._best is None and (status == "infeasible" or not self._is_thorough):
            _log.info("No commitment keeps every limit: looking for the closest")
            last = self._closest(cuts) or last

        if self._best is not None:
            return SearchOutcome("solved", self._best, self._bound if np.isfinite(self._bound) else None, self._rounds)
        if status == "infeasible" and self._has_excluded_unproved:
            status = "not_converged"
        if status != "infeasible" and self.clock.left <= 0:
            status = "time_limit"
        return SearchOutcome(status, last, None, self._rounds)

    def dispatch(self, on: np.ndarray) -> Trial:
        """The exact dispatch of a commitment, which is solved only once."""
        on = _rounded(on)
        if on.tobytes() not in self._trials:
            result, point = self._solve(self._fleet.committed(on), self._guess)
            self._trials[on.tobytes()] = Trial(on, result, point, float(self._fleet.units.switching_cost(on).sum()))
        return self._trials[on.tobytes()]

    def _try(self, on: np.ndarray) -> Trial | None:
        """The same for a commitment that keeps its own rules. They are checked here, and not taken on trust."""
        return self.dispatch(on) if self._fleet.keeps_rules(_rounded(on)) else None

    def _solve(self, case: Case, start: Point | None) -> Dispatched:
        time_limit = None if self._options.time_limit is None else max(self.clock.left, _NO_TIME)
        options = replace(self._options, time_limit=time_limit)
        with self.clock.stage("dispatch"):
            dispatcher = Dispatcher(case, self._extremes.variables, options, may_commit=False)
            return dispatcher.solve(case, self._extremes, start)

    def _model(self) -> Cuts:
        fleet = self._fleet
        exposure = Exposure(fleet.case, self._extremes.variables, self._options.lost_lines)
        margins = Margins(fleet.committed(fleet.available), foreseen(self._extremes, self._options), exposure)
        builder = CommitmentBuilder(fleet, margins, self._options.chooses_shares)
        return Cuts(fleet, builder.window, builder.program(), self._options.gap / 10)

    @property
    def _best(self) -> Trial | None:
        solved = (trial for trial in self._trials.values() if np.isfinite(trial.cost))
        return min(solved, key=lambda trial: trial.cost, default=None)

    @property
    def _seconds(self) -> float:
        """The time for the next LP or MILP."""
        return _PART_OF_TIME * self.clock.left

    def _is_within_gap(self, cost: float, bound: float) -> bool:
        return np.isfinite(cost) and cost - bound <= (self._options.gap + _ROUNDING) * abs(cost)

    def _has_reached(self, bound: float) -> bool:
        return self._best is not None and self._is_within_gap(self._best.cost, bound)

    def _search(self, cuts: Cuts) -> Status:
        """Go through the rounds. The status says why they ended; the trials hold what they found."""
        _log.info("Solving the relaxation")
        relaxation = cuts.milp()
        dives_left = _MOST_DIVES if self._only_dives else 1
        is_narrow = True
        while self._rounds < MOST_ROUNDS:
            # The first LP finds the lines that bind, and the second has them. Later ones add little to a dive.
            root = self._tighten(cuts, relaxation, 2 if self._only_dives else _MOST_CUTTING_ROUNDS)
            if root.x is None:
                return root.status
            self._rounds += 1
            self._bound = max(self._bound, root.bound)
            part_on = cuts.on.of(root.x)

            if dives_left:
                dive = self._dive(cuts, part_on)
                dives_left = 0 if dive.x is None else dives_left - 1
                trial = self._try(self._fleet.rounded_up(part_on) if dive.x is None else cuts.on.of(dive.x))
                if self._only_dives and self._best is not None and (not dives_left or self._has_reached(dive.cost)):
                    return "solved"
                if self._only_dives and dive.x is not None and trial is not None:
                    self._learn(cuts, trial, dive.x)
                    continue
            if self._has_reached(self._bound):
                return "solved"

            answer = self._branch_and_cut(cuts, _integral_part(part_on) if is_narrow else None)
            trial = None if answer.x is None else self._try(cuts.on.of(answer.x))
            if answer.x is None or trial is None:
                if not is_narrow:
                    return "not_converged" if answer.status == "solved" else answer.status
                is_narrow = False
                continue
            self._log_round(trial)
            is_new = trial.on.tobytes() not in self._learned_from
            is_exhausted = not is_narrow and (answer.status != "solved" or not is_new)
            if self._has_reached(self._bound) or (np.isfinite(trial.cost) and (is_exhausted or not self._is_thorough)):
                return "solved"
            is_narrow &= is_new and (self._best is None or self._is_within_gap(answer.cost, self._bound))
            self._learn(cuts, trial, answer.x)
        return "not_converged"

    def _dive(self, cuts: Cuts, part_on: np.ndarray) -> Answer:
        _log.info("Rounding the relaxation")
        pinned = _integral_part(part_on)
        expensive_step = self._options.gap / 5
        with self.clock.stage("milp"):
            answer = cuts.milp(pinned).dived(self._seconds, expensive_step)
            if answer.x is None and answer.status != "time_limit" and self._best is None:
                answer = cuts.milp().dived(self._seconds, expensive_step)
        return answer

    def _branch_and_cut(self, cuts: Cuts, pinned: np.ndarray | None) -> Answer:
        """Search the binaries that are not pinned. Such a narrow search leaves half of the work for a whole one."""
        is_narrow = pinned is not None
        _log.info("Round %d: choosing among %s", self._rounds, "the units in doubt" if is_narrow else "all the units")
        best = self._best
        work = self._work_of_finding if best is None else self._work_of_polishing
        gap = _PART_OF_GAP * self._options.gap
        with self.clock.stage("milp"):
            answer = cuts.milp(pinned).solve(
                self._seconds,
                work / 2 if is_narrow else work,
                gap / 2 if is_narrow else gap,
                self._options.seed,
                start=None if best is None else best.on,
                enough=self._bound + gap * abs(self._bound),
                work_once_found=min(work, self._work_of_polishing) / 2 if best is None else np.inf,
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

    def _closest(self, cuts: Cuts) -> Trial | None:
        """The commitment that breaks the limits least. A window has to run on it, so there the costs count too."""
        with self.clock.stage("diagnosis"):
            x = None
            if self._is_thorough:
                x = cuts.closest().solve(self._seconds, _WORK_OF_POLISHING, _DIAGNOSIS_GAP, self._options.seed).x
            if x is None:
                x = cuts.closest(keeps_costs=True).dived(self._seconds, np.inf).x
            if x is None and not self._is_thorough:
                x = cuts.closest().solve(self._seconds, _WORK_OF_A_WINDOW, _DIAGNOSIS_GAP, self._options.seed).x
        return None if x is None else self._try(cuts.on.of(x))

    def _learn(self, cuts: Cuts, trial: Trial, x: np.ndarray) -> None:
        """Make the MILP agree with the dispatch of its answer x."""
        self._learned_from.add(trial.on.tobytes())
        cuts.separate(x)
        milp_cost = self._tighten(cuts, cuts.milp(trial.on), _MOST_CUTTING_ROUNDS).cost
        has_pressures = len(self._fleet.case.gas_nodes) > 1 and self._fleet.units.burns_gas.any()
        if has_pressures and trial.cost > milp_cost + _ROUNDING * abs(milp_cost):
            result = trial.result
            if result.status != "solved":
                result = self._solve(with_emergency_wells(result.case), None).result
            if result.status == "solved":
                learn_from_prices(cuts, self._fleet, result)
        if not np.isfinite(trial.cost):
            cuts.exclude(trial.on)
            self._has_excluded_unproved |= trial.result.status != "infeasible"

    def _tighten(self, cuts: Cuts, milp: Milp, most_lps: int) -> Answer:
        """Kelley's cutting planes, on the relaxation or on one commitment."""
        last_cost = -np.inf
        with self.clock.stage("cuts"):
            for _ in range(most_lps):
                answer = milp.holding(cuts.rows()).relaxed(self._seconds)
                if answer.x is None or not cuts.separate(answer.x):
                    break
                if abs(answer.cost - last_cost) < _STALL * self._options.gap * abs(answer.cost):
                    break
                last_cost = answer.cost
        return answer


def _rounded(on: np.ndarray) -> np.ndarray:
    return (on > 0.5).astype(float)


def _integral_part(part_on: np.ndarray) -> np.ndarray:
    """The relaxation's 0s and 1s, with NaN at, and next to, each period in which a unit's binary is fractional."""
    is_free = maximum_filter1d(abs(part_on - _rounded(part_on)) > _FRACTIONAL, 3, axis=0)
    return np.where(is_free, np.nan, _rounded(part_on))
