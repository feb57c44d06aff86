"""Multistart. With a negative gas price the cost has many local optima, so other starts look for a cheaper one."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from jccopf.clock import Clock
from jccopf.methods.iterate import Iterate
from jccopf.methods.outcome import Method, Outcome
from jccopf.program.curves import WeymouthCurve
from jccopf.program.program import Point, Program

_log = logging.getLogger(__name__)

_MOST_PASSES = 3  # each costs three or four whole solves, and may find a cheaper optimum
_AS_CHEAP = 1e-4  # a smaller relative gain is the same optimum


@dataclass(frozen=True)
class Restarts:
    """Only a cold solve is restarted. A further pass over the starts follows only one that gained."""

    method: Method

    def __call__(self, program: Program, start: Point | None, clock: Clock) -> Outcome:
        best = self.method(program, start, clock)
        if start is not None or not best.has_negative_gas_price or not program.curve_stack.is_pipe.any():
            return best
        cold = Iterate(program)
        rng = np.random.default_rng(0)
        runs = 1
        for number in range(_MOST_PASSES):
            best_before = best
            for move in (_shifted, _pulsed, _shaken) if number else (_without_flow, _shifted, _pulsed, _shaken):
                if clock.has_run_out() or best.point is None:
                    break
                _log.info("A gas price is negative: trying another start")
                moved = move(cold, best.point.vector(program, cold.x), rng)
                other = self.method(program, Point.at(program, moved), clock)
                runs += 1
                if other.is_solved and other.cost < best.cost - _AS_CHEAP * abs(best.cost):
                    best = other.after(best)
            if best is best_before:
                break
        return best.noting(
            f"Gas is worth less than nothing somewhere, so there may be many local optima. "
            f"This is the best of {runs} runs."
        )


def _without_flow(cold: Iterate, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The cold point. Handed over as a start, it gets no secants, and so takes another path."""
    return cold.x


def _shifted(cold: Iterate, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The same day a period later, since the optima differ in when the pipes fill and drain."""
    program = cold.program
    later = Point.at(program, x).mapped(lambda array: np.roll(array, 1, axis=0), program.layout.periods)
    return later.vector(program, x)


def _pulsed(cold: Iterate, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The pipes stop in some periods, and carry double in the rest."""
    layout = cold.program.layout
    flows = np.concatenate(
        [curve.terms[0].matrix.indices for curve in cold.program.curves if isinstance(curve, WeymouthCurve)]
    )
    pulsed = x.copy()
    pulsed[flows] *= 2 * rng.integers(2, size=layout.periods)[layout.period_of_column[flows]]
    return pulsed


def _shaken(cold: Iterate, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Everything that a curve depends on moves by about its typical size."""
    return x + cold.is_curved * cold.program.scale * rng.normal(size=len(x))
