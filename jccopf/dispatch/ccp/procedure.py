"""The paper's Algorithm 2: from the relaxation, rounds in which slack grows dearer until the equalities hold."""

from __future__ import annotations

import logging
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from jccopf.dispatch.ccp.formulation import Setting
from jccopf.dispatch.ccp.hull import hull_bound, with_bound
from jccopf.dispatch.ccp.plan import plan_for
from jccopf.dispatch.ccp.rounds import Round, Rounds
from jccopf.dispatch.ccp.settings import CcpSettings
from jccopf.dispatch.directions import solve_directed
from jccopf.dispatch.outcome import Clock, Outcome, Point, Status
from jccopf.dispatch.solvers import DEFAULT_SOLVER
from jccopf.model.program import Program

_log = logging.getLogger(__name__)

_COST_TOLERANCE = 1e-5  # of the relaxation's cost
_ENOUGH_PROGRESS = 0.9
_ENDINGS = {
    "max_rounds": "The stopping rules were not met within max_rounds",
    "stalled": "The slacks stopped shrinking at rho_max",
    "infeasible": "No point keeps these directions",
    "failed": "The solver failed on a round",
    "time_limit": "The time limit cut the rounds short",
}


class Ccp:
    def __init__(self, program: Program, settings: CcpSettings | None, solver: str | None, clock: Clock) -> None:
        self._program, self._settings, self._clock = program, settings or CcpSettings(), clock
        self._setting, self._asked = Setting(program), solver and solver.upper()
        self._history: list[dict[str, float]] = []
        self._best: Round | None = None  # where the exact model holds
        self._notes: list[str] = []
        self._facts: dict[str, Any] = {"settings": asdict(self._settings), "polished": False}

    def run(self, start: Point | None = None) -> Outcome:
        setting, settings = self._setting, self._settings
        if not setting.is_feasible:
            return Outcome("infeasible")
        plan = plan_for(setting, settings, self._asked)
        _log.info("%s", plan.note)
        self._notes.append(plan.note)
        is_suggested = plan.directions == "suggested" or (settings.warm_start and plan.directions != "proved")
        suggestion = self._suggestion(start) if is_suggested else None
        near = setting.exact.x if suggestion is None else suggestion.vector(self._program, setting.exact.x)
        hull = hull_bound(setting, near, self._clock)
        if hull.status == "infeasible" and suggestion is None:
            return Outcome("infeasible")
        if suggestion is None and hull.x is not None:
            near = hull.x[: len(near)]
        self._source = "the convex hull" if suggestion is None else "an sqp solve"
        size = max(abs(self._program.cost(near)), setting.cost_unit)
        self._rounds = Rounds(setting, settings, plan.solver, size, self._clock)

        ending = self._descend(near, plan.directions)
        if (
            self._best is None
            and ending != "time_limit"
            and settings.directions == "auto"
            and plan.directions == "held"
        ):
            if suggestion is not None:
                self._notes.append(f"{_ENDINGS[ending]}, so the rounds began again.")
                ending = self._descend(near, "suggested")
        outcome = self._outcome(ending, plan.solver, suggestion)
        bounds = {"convex hull": hull.bound, "MISOCP relaxation": self._rounds.bound}
        source = max(bounds, key=bounds.__getitem__)
        return outcome if outcome.status == "infeasible" else with_bound(outcome, bounds[source], source, self._clock)

    def _suggestion(self, start: Point | None) -> Point | None:
        """Only its directions, and the lines that bind in it, enter the rounds."""
        _log.info("Looking for directions to start from")
        point = solve_directed(self._program, DEFAULT_SOLVER, self._clock, start).point
        if point is not None and point.line_multipliers is not None:
            self._setting.lines.watch(point.line_multipliers > 1e-6)
        return point

    def _descend(self, near: np.ndarray, mode: str) -> str:
        """Steps 1 to 4. Gives the reason why they ended."""
        settings, rounds = self._settings, self._rounds
        last_free = {"free": settings.max_rounds, "held": settings.free_rounds}.get(mode, -1)
        x, directions, rho, before, tolerance = near, self._setting.directions_at(near), 0.0, None, 0.0
        self._mode, self._held_from = mode, None
        for number in range(settings.max_rounds + 1):
            # Once a MISOCP has run out of time, the next would too.
            is_free = number <= last_free and not (rounds.cut_short and mode == "held")
            if not is_free and self._held_from is None:
                self._held_from = len(self._history)
            now = (rounds.free if is_free else rounds.held)(x, rho, directions)
            if isinstance(now, str):
                return "time_limit" if now == "stopped" else now
            self._record(now, rho, is_free)
            if before is None:
                tolerance = settings.cost_tolerance or _COST_TOLERANCE * max(
                    abs(now.penalised), self._setting.cost_unit
                )
                if not self._setting.exact.curves.count:
                    self._best = now
                    return "converged"
            elif abs(now.penalised - before.penalised) <= tolerance and now.slack <= settings.slack_tolerance:
                if self._land(now):
                    return "converged"
            elif rho == self._history[-2]["rho"] and now.slack > _ENOUGH_PROGRESS * before.slack:
                if abs(now.penalised - before.penalised) <= max(tolerance, _COST_TOLERANCE * abs(now.penalised)):
                    return "stalled"
            x, directions, before = now.x, now.directions, now
            rho = min(settings.kappa * rho, settings.rho_max) if rho else settings.rho
        return "max_rounds"

    def _record(self, now: Round, rho: float, is_free: bool) -> None:
        exact, cost = self._setting.exact, self._program.cost(now.x)
        row = {"round": len(self._history), "cost": cost, "gap": exact.curves.gap(now.x), "slack": now.slack}
        binaries = int(np.isnan(self._setting.proved).sum()) * is_free
        self._history.append(row | {"rho": rho, "penalised_cost": now.penalised, "binaries": binaries})
        _log.info("round %(round)d: cost %(cost).2f, gap %(gap).1e, slack %(slack).1e", row)
        if exact.error(now.x) <= 1 and (self._best is None or cost <= self._program.cost(self._best.x)):
            self._best = now

    def _land(self, now: Round) -> bool:
        """Take a point that meets both stopping rules, moved onto the exact model if δ2 leaves it short of it."""
        exact = self._setting.exact
        if exact.error(now.x) > 1:
            exact.x = now.x.copy()
            exact.working.release_all()
            exact.working.take_broken(exact.x)
            if (x := exact.projected()) is None:
                return False
            change = self._program.cost(x) - self._program.cost(now.x)
            self._facts["polished"] = True
            self._notes.append(f"Newton steps moved the last point onto the exact model, for ${change:+,.2f}.")
            now = now._replace(x=x, point=replace(now.point, values=Point.at(self._program, x).values))
        self._best = now
        return True

    def _outcome(self, ending: str, solver: str, suggestion: Point | None) -> Outcome:
        point, notes = None if self._best is None else self._best.point, [*self._notes, *self._told()]
        if point is None and ending == "time_limit" and suggestion is not None:
            point, self._facts["point_from"] = suggestion, "sqp"
            notes.append(f"{_ENDINGS[ending]} before any was exact. This is the dispatch of the sqp solve.")
        elif ending != "converged":
            notes.append(_ENDINGS[ending] + ("." if point is None else ". This is the cheapest exact point of any."))
        proved = ~np.isnan(self._setting.proved)
        facts = self._facts | {
            "ended_by": ending,
            "directions": self._mode,
            "directions_proved": int(proved.sum()),
            "directions_open": int((~proved).sum()),
            "held_from_round": self._held_from,
            "misocps": self._rounds.misocps,
            "misocps_cut_short": self._rounds.cut_short,
        }
        details: dict[str, Any] = {"solver": solver.lower(), "ccp": facts}
        if point is not None:
            cost = self._program.cost(point.vector(self._program, self._setting.exact.x))
            return Outcome("solved", point, cost, self._history, details, tuple(notes))
        status: Status = "time_limit" if ending == "time_limit" else "not_converged"
        details["known_feasible"] = suggestion is not None
        return Outcome(status, rounds=self._history, details=details, notes=tuple(notes))

    def _told(self) -> list[str]:
        """What was done with the directions."""
        proved, rounds = self._setting.proved, self._rounds
        if not len(proved):
            return []
        told = f"The bounds prove {np.count_nonzero(~np.isnan(proved)):,} of {len(proved):,} directions."
        if self._mode == "suggested":
            told += f" The rest were taken from {self._source}, and held."
        elif self._mode != "proved":
            held = "in every round" if self._held_from is None else f"up to round {self._held_from - 1}, and then held"
            told += f" The rest were binaries {held}."
            told += f" The first MISOCP started from those of {self._source}." * self._settings.warm_start
        short = f"{rounds.cut_short} of {rounds.misocps} MISOCPs ended before their gap was closed."
        return [told, *[short] * bool(rounds.cut_short)]
