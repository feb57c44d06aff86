"""Commit, dispatch, tighten, and repeat."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from jccopf.case.case import Case
from jccopf.chance.extremes import Extremes
from jccopf.chance.margins import Margins
from jccopf.dispatch.commitment.builder import CommitmentBuilder
from jccopf.dispatch.commitment.cuts import Cuts, learn_from_prices, with_emergency_wells
from jccopf.dispatch.commitment.fleet import Fleet
from jccopf.dispatch.commitment.milp import Answer, Milp
from jccopf.dispatch.dispatcher import Dispatch, Dispatcher
from jccopf.dispatch.guarantee import foreseen
from jccopf.dispatch.outcome import Clock, Point, Status
from jccopf.elements.loads import Loads
from jccopf.options import Options
from jccopf.result.result import Result

_log = logging.getLogger(__name__)

MOST_ROUNDS = 20
_MOST_LINEAR_ROUNDS, _MOST_DIVES = 8, 3
_PART_OF_GAP = 0.8  # for the MILP; the rest is for what its cuts miss
_PART_OF_TIME = 0.7  # for one MILP; the rest is for mending its answer
POLISHING_SECONDS = 60
_STALL = 0.02  # of the gap: cuts that gain less are not worth another solve
_FEW_BINARIES = 500  # a MILP of so few is quick enough for every window of a run
_ROUNDING, _IN_DOUBT = 1e-6, 1e-3
_DIAGNOSIS_GAP = 0.05


@dataclass(frozen=True)
class Trial:
    on: np.ndarray
    result: Result
    point: Point | None
    start_cost: float

    @property
    def cost(self) -> float:
        return np.inf if self.result.cost is None else self.result.cost + self.start_cost


@dataclass(frozen=True)
class Found:
    status: Status
    trial: Trial | None  # unless it is solved, the closest
    bound: float | None
    rounds: int


def committed_window(
    case: Case, extremes: Extremes, options: Options, guess: Point | None, held: np.ndarray | None = None
) -> Dispatch:
    """A rolling window's dispatch, whose case holds the commitment. Where none is solved, it is the closest.

    `held` (periods x generators) is 1 where a unit is held on, 0 where it is held off, and NaN where it is free.
    """
    search = Search(fleet := Fleet(case, options.keep, held), extremes, options, is_thorough=False, guess=guess)
    trial = search.run().trial or search.dispatch(fleet.all_on)
    trial.result.summary["seconds"] = {"model": search.clock.stages.get("model", 0.0)}
    trial.result.summary["seconds"]["solver"] = search.clock.elapsed - trial.result.summary["seconds"]["model"]
    return Dispatch(trial.result, trial.point)


class Search:
    """Unless it is thorough, it ends at the first commitment that costs what its MILP said, whatever the gap."""

    def __init__(
        self, fleet: Fleet, extremes: Extremes, settings: Options, is_thorough: bool = True, guess: Point | None = None
    ) -> None:
        self.clock = Clock(settings.time_limit)
        self._fleet, self._extremes, self._gap, self._seed = fleet, extremes, settings.gap, settings.seed
        self._is_thorough, self._guess = is_thorough, guess
        # A commitment that was found in time is always dispatched.
        self._settings = replace(settings, time_limit=None)
        self._dispatcher = Dispatcher(fleet.case, extremes.variables, self._settings, may_commit=False)
        self._trials: dict[bytes, Trial] = {}
        self._learned: set[bytes] = set()
        self._polishing: Clock | None = None
        case = fleet.case
        self._has_pressures = bool(len(case.gas_nodes) > 1 and fleet.units.burns_gas.any())

    def run(self) -> Found:
        fleet = self._fleet
        if fleet.kept.all():
            trial = self.dispatch(fleet.all_on)
            return Found(trial.result.status, trial, None, 0)  # type: ignore[arg-type]
        with self.clock.stage("model"):
            margins = Margins(
                fleet.committed(fleet.available), foreseen(self._extremes, self._settings), self._dispatcher.exposure
            )
            program = CommitmentBuilder(fleet, margins, self._settings.chooses_shares).program()
            cuts = Cuts(fleet, program, self._gap / 10)
        status, bound, rounds = self._rounds(cuts)
        last = next(reversed(self._trials.values()), None)
        may_all_run = ((fleet.least * fleet.available).sum(axis=1) <= Loads.of(fleet.case).demand.sum(axis=1)).all()
        if may_all_run and (self._is_thorough or not self._is_solved()):
            # Within its gap, the search may have ended on something dearer than switching nothing off.
            _log.info("Comparing with every unit on")
            self.dispatch(fleet.all_on)
        if not self._is_solved() and status == "infeasible":
            _log.info("No commitment keeps every limit: looking for the closest")
            with self.clock.stage("diagnosis"):
                closest = (
                    None if self._is_thorough else cuts.closest(keeps_costs=True).dived(self._seconds_left(), np.inf).x
                )
                if closest is None:
                    closest = cuts.closest().solve(self._seconds_left(), _DIAGNOSIS_GAP, self._seed).x
            last = last if closest is None else self.dispatch(cuts.on.of(closest))
        if not self._is_solved():
            return Found(status, last, None, rounds)
        best = min(self._trials.values(), key=lambda trial: trial.cost)
        return Found("solved", best, bound if np.isfinite(bound) else None, rounds)

    def _seconds_left(self) -> float:
        """With no time limit, the search goes on until it has a dispatch, and then for a while."""
        if self._polishing is None and self.clock.left == np.inf and self._is_solved():
            self._polishing = Clock(max(POLISHING_SECONDS, 3 * self.clock.elapsed))
        return (self._polishing or self.clock).left

    def _is_solved(self) -> bool:
        return self._least_cost() < np.inf

    def _least_cost(self) -> float:
        return min((trial.cost for trial in self._trials.values()), default=np.inf)

    def _is_close(self, cost: float, bound: float) -> bool:
        return cost < np.inf and cost - bound <= (self._gap + _ROUNDING) * abs(cost)

    def _rounds(self, cuts: Cuts) -> tuple[Status, float, int]:
        """How the search ended, the MILP's last bound, and the number of MILPs.

        The relaxation is first rounded. It leaves few units in doubt, and until that proves too narrow, the MILP
        chooses among those alone.
        """
        _log.info("Solving the relaxation")
        only_dives = not self._is_thorough and self._fleet.available.size > _FEW_BINARIES
        relaxation, is_narrow, bound = cuts.milp(), True, -np.inf
        for number in range(1, MOST_ROUNDS + 1):
            root = self._tighten(cuts, relaxation)
            if root.x is None:
                return root.status, bound, number - 1
            bound = max(bound, root.bound)
            if number <= (_MOST_DIVES if only_dives else 1):
                _log.info("Dispatching the relaxation, rounded")
                with self.clock.stage("milp"):
                    narrow = cuts.milp(_settled(cuts.on.of(root.x)))
                    dive = narrow.dived(_PART_OF_TIME * self._seconds_left(), self._gap / 5)
                trial = self.dispatch(self._fleet.rounded_up(cuts.on.of(root.x if dive.x is None else dive.x)))
                if only_dives and dive.x is not None:
                    if self._is_close(self._least_cost(), dive.cost) or (self._is_solved() and number == _MOST_DIVES):
                        return "solved", bound, number
                    self._learn(cuts, trial, dive.x)
                    continue
            if self._is_close(self._least_cost(), bound):
                return "solved", bound, number
            pinned = _settled(cuts.on.of(root.x)) if is_narrow else None
            _log.info("Round %d: choosing among %s", number, "the units in doubt" if is_narrow else "all the units")
            best = min(self._trials.values(), key=lambda tried: tried.cost)
            start = None if best.cost == np.inf else best.on
            with self.clock.stage("milp"):
                gap, seconds = _PART_OF_GAP * self._gap, _PART_OF_TIME * self._seconds_left()
                answer = cuts.milp(pinned).solve(
                    seconds, gap / 2 if is_narrow else gap, self._seed, start, enough=bound + gap * abs(bound)
                )
            was_whole = not is_narrow
            if answer.x is None:
                is_narrow = False
                if was_whole:
                    return answer.status, bound, number
                continue
            bound = max(bound, answer.bound) if was_whole else bound
            trial = self.dispatch(cuts.on.of(answer.x))
            is_new = trial.on.tobytes() not in self._learned
            told = f"costs ${trial.cost:,.0f}" if trial.cost < np.inf else f"ends as {trial.result.status}"
            _log.info("Round %d: the dispatch %s; the MILP's bound is $%s", number, told, f"{bound:,.0f}")
            is_last = was_whole and trial.cost < np.inf and (answer.status == "time_limit" or not is_new)
            if is_last or (trial.cost < np.inf and not self._is_thorough) or self._is_close(self._least_cost(), bound):
                return "solved", bound, number
            is_narrow &= is_new and (not self._is_solved() or self._is_close(answer.cost, bound))
            self._learn(cuts, trial, answer.x)
        return "not_converged", bound, MOST_ROUNDS

    def _learn(self, cuts: Cuts, trial: Trial, x: np.ndarray) -> None:
        """Make the MILP agree with this trial."""
        self._learned.add(trial.on.tobytes())
        cuts.separate(x)
        own = self._tighten(cuts, cuts.milp(trial.on))
        if self._has_pressures and trial.cost > own.cost + _ROUNDING * abs(own.cost):
            result = trial.result
            if result.status != "solved":
                case = with_emergency_wells(result.case)
                with self.clock.stage("dispatch"):
                    result = Dispatcher(case, self._extremes.variables, self._settings).solve(case, self._extremes)[0]
            if result.status == "solved":
                learn_from_prices(cuts, self._fleet, result)
        if trial.cost == np.inf:
            cuts.exclude(trial.on)

    def _tighten(self, cuts: Cuts, milp: Milp) -> Answer:
        """Find cuts at the price of linear programs: on the relaxation, or on one commitment."""
        cost = -np.inf
        with self.clock.stage("cuts"):
            for _ in range(_MOST_LINEAR_ROUNDS):
                answer = milp.holding(cuts.rows()).relaxed(self._seconds_left())
                if answer.x is None or not cuts.separate(answer.x):
                    break
                if abs(answer.cost - cost) < _STALL * self._gap * abs(answer.cost):
                    break
                cost = answer.cost
        return answer

    def dispatch(self, on: np.ndarray) -> Trial:
        on, fleet = _binary(on), self._fleet
        if on.tobytes() not in self._trials:
            with self.clock.stage("dispatch"):
                found = self._dispatcher.solve(fleet.committed(on), self._extremes, self._guess)
            self._trials[on.tobytes()] = Trial(on, *found, float(fleet.units.switching_cost(on).sum()))
        return self._trials[on.tobytes()]


def _binary(on: np.ndarray) -> np.ndarray:
    return (on > 0.5).astype(float)


def _settled(on: np.ndarray) -> np.ndarray:
    """The relaxation's 0s and 1s, with NaN at, and next to, each period in which it leaves a unit in doubt."""
    in_doubt = maximum_filter1d(abs(on - _binary(on)) > _IN_DOUBT, 3, axis=0)
    return np.where(in_doubt, np.nan, _binary(on))
