"""Commit, dispatch, tighten, and repeat."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from jccopf.case import series
from jccopf.dispatch.commitment.cuts import Cuts
from jccopf.dispatch.commitment.fleet import Fleet
from jccopf.dispatch.commitment.gas import learn_from_prices, with_emergency_wells
from jccopf.dispatch.commitment.milp import Answer
from jccopf.dispatch.commitment.units import commitment_program
from jccopf.dispatch.dispatcher import Dispatcher
from jccopf.dispatch.outcome import Clock, Status
from jccopf.dispatch.settings import Settings
from jccopf.margins.extremes import Extremes
from jccopf.margins.margins import Margins
from jccopf.result.result import Result

_log = logging.getLogger(__name__)

MOST_ROUNDS = 20
_MOST_LINEAR_ROUNDS = 12
_PART_OF_GAP = 0.8  # for the MILP; the rest is for what its cuts miss
_PART_OF_TIME = 0.7  # for one MILP; the rest is for mending its answer
_ROUNDING = 1e-6
_DIAGNOSIS_GAP = 0.05


@dataclass(frozen=True)
class Trial:
    on: np.ndarray
    result: Result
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


class Search:
    def __init__(self, fleet: Fleet, extremes: Extremes, settings: Settings, gap: float, seed: int) -> None:
        self.clock = Clock(settings.time_limit)
        self._fleet, self._extremes, self._gap, self._seed = fleet, extremes, gap, seed
        # A commitment that was found in time is always dispatched.
        self._settings = replace(settings, time_limit=None)
        self._dispatcher = Dispatcher(fleet.case, extremes.variables, self._settings)
        self._trials: dict[bytes, Trial] = {}
        case = fleet.case
        self._has_pressures = bool(len(case.gas_nodes) > 1 and series.is_named(case.generators, "gas_node").any())

    def run(self) -> Found:
        fleet = self._fleet
        if fleet.kept.all():
            trial = self._dispatch(fleet.available)
            return Found(trial.result.status, trial, None, 0)  # type: ignore[arg-type]
        with self.clock.stage("model"):
            margins = Margins(fleet.committed(fleet.available), self._extremes, self._dispatcher.exposure)
            program = commitment_program(fleet, margins, self._settings.chooses_shares)
            cuts = Cuts(fleet, program, self._gap / 10)
        status, bound, rounds = self._rounds(cuts)
        if not self._is_solved() and status == "infeasible":
            _log.info("No commitment keeps every limit: looking for the closest")
            with self.clock.stage("diagnosis"):
                closest = cuts.closest().solve(self.clock.left, _DIAGNOSIS_GAP, self._seed).x
            if closest is not None and (trial := self._dispatch(cuts.on.of(closest))).cost == np.inf:
                return Found(status, trial, None, rounds)
        if not self._is_solved():
            return Found(status, next(reversed(self._trials.values()), None), None, rounds)
        best = min(self._trials.values(), key=lambda trial: trial.cost)
        return Found("solved", best, min(bound, best.cost) if np.isfinite(bound) else None, rounds)

    def _is_solved(self) -> bool:
        return self._least_cost() < np.inf

    def _least_cost(self) -> float:
        return min((trial.cost for trial in self._trials.values()), default=np.inf)

    def _rounds(self, cuts: Cuts) -> tuple[Status, float, int]:
        """How the search ended, the MILP's last bound, and the number of MILPs."""
        bound, start = -np.inf, None
        if (status := self._tighten(cuts).status) in ("infeasible", "time_limit"):
            return status, bound, 0
        for number in range(1, MOST_ROUNDS + 1):
            _log.info("Round %d: choosing the units", number)
            with self.clock.stage("milp"):
                answer = cuts.milp().solve(_PART_OF_TIME * self.clock.left, _PART_OF_GAP * self._gap, self._seed, start)
            if answer.x is None:
                return answer.status, bound, number
            bound = answer.bound if answer.status == "solved" else max(bound, answer.bound)
            on = _binary(cuts.on.of(answer.x))
            is_new = on.tobytes() not in self._trials
            trial, least = self._dispatch(on), self._least_cost()
            told = f"costs ${trial.cost:,.0f}" if trial.cost < np.inf else f"ends as {trial.result.status}"
            _log.info("Round %d: the dispatch %s; the MILP's bound is $%s", number, told, f"{bound:,.0f}")
            if self._is_solved() and least - bound <= (self._gap + _ROUNDING) * abs(least):
                return "solved", bound, number
            if trial.cost < np.inf and (answer.status == "time_limit" or not is_new):
                return answer.status, bound, number
            start = self._learn(cuts, trial, answer)
            if self.clock.left <= 0:
                return "time_limit", bound, number
        return "not_converged", bound, MOST_ROUNDS

    def _learn(self, cuts: Cuts, trial: Trial, answer: Answer) -> np.ndarray | None:
        """Make the MILP agree with this trial. Gives the point for the next MILP to start from."""
        assert answer.x is not None
        cuts.separate(answer.x)
        own = self._tighten(cuts, trial.on)
        if self._has_pressures and own.x is not None and trial.cost - own.cost > _ROUNDING * abs(own.cost):
            result = trial.result
            if result.status != "solved":
                case = with_emergency_wells(result.case)
                with self.clock.stage("dispatch"):
                    result = Dispatcher(case, self._extremes.variables, self._settings).solve(case, self._extremes)[0]
            if result.status == "solved":
                learn_from_prices(cuts, self._fleet, result)
        if trial.cost == np.inf:
            cuts.exclude(trial.on)
        best = min(self._trials.values(), key=lambda tried: tried.cost)
        if best.cost == np.inf:
            return None
        return own.x if best is trial and not self._has_pressures else self._tighten(cuts, best.on).x

    def _tighten(self, cuts: Cuts, on: np.ndarray | None = None) -> Answer:
        """Find cuts at the price of linear programs: on the relaxation, or on one commitment."""
        with self.clock.stage("cuts"):
            for _ in range(_MOST_LINEAR_ROUNDS):
                answer = cuts.milp().relaxed(self.clock.left, None if on is None else on.ravel())
                if answer.x is None or not cuts.separate(answer.x):
                    break
        return answer

    def _dispatch(self, on: np.ndarray) -> Trial:
        on, fleet = _binary(on), self._fleet
        if on.tobytes() not in self._trials:
            with self.clock.stage("dispatch"):
                result = self._dispatcher.solve(fleet.committed(on), self._extremes).result
            self._trials[on.tobytes()] = Trial(on, result, float((fleet.starts(on) @ fleet.start_cost).sum()))
        return self._trials[on.tobytes()]


def _binary(on: np.ndarray) -> np.ndarray:
    return (on > 0.5).astype(float)
