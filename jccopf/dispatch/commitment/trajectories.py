"""How far a unit's output is capped shortly after a start and before a stop, for the commitment's tight rows.

A unit that started i periods ago gives at most start_max + i·ramp_up. One that stops after j more periods gives at most
stop_max + j·ramp_down. Its minimum up time lets at most one of a set of such switches happen, so any function f of the
output that falls towards its cap is tightened by all of them in one row:

    highest ≤ p_max·on − Σ (p_max − cap)⁺·switch
    cost ≥ slope·p + intercept·on + Σ (the curve's height above that segment at the cap)·switch

These are the start-up and shut-down trajectories of Pan and Guan, and the piecewise costs of Knueven, Ostrowski and
Watson ("On mixed-integer programming formulations for the unit commitment problem", 2020).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jccopf.dispatch.commitment.fleet import Fleet
from jccopf.elements.element import following
from jccopf.elements.linear import Linear

# More periods tighten the rows of slow units a little further, and make every LP denser.
_MOST_PERIODS = 4


class Cap(NamedTuple):
    """Where `switch` is 1, the unit is on and gives at most `mw`. That is infinite where the switch says nothing."""

    mw: np.ndarray
    switch: Linear


class Trajectories:
    """Arrays are periods x generators."""

    def __init__(self, fleet: Fleet, start: Linear, stop: Linear) -> None:
        self._fleet = fleet
        self._start = start
        self._stop = stop
        self._periods = np.arange(fleet.case.periods)
        self._up_reach = fleet.minimum_time_reach()[0]
        self._next_reach = following(self._up_reach, self._up_reach[-1] + 1)
        self.stays_two_periods = self._next_reach > 1
        self.at_start = Cap(fleet.from_start + fleet.start_max, start)
        self.before_stop = Cap(following(fleet.stop_max, np.inf), self._shifted(stop, 1))

    def _shifted(self, switch: Linear, later: int) -> Linear:
        return switch[np.clip(self._periods + later, 0, self._periods[-1])]

    def after_start(self) -> Iterator[Cap]:
        """The caps of earlier starts. They exclude each other, a start now, and a stop in the next period."""
        fleet = self._fleet
        mw = self.at_start.mw
        for ago in range(1, _MOST_PERIODS):
            mw = np.vstack([np.full(mw.shape[1], np.inf), mw[:-1]]) + fleet.rise
            caps = (ago + 1 < self._next_reach) & (mw < fleet.most)
            if caps.any():
                yield Cap(np.where(caps, mw, np.inf), self._shifted(self._start, -ago))

    def ahead_of_stop(self) -> Iterator[Cap]:
        """The caps of later stops. They exclude each other, a start now, and a stop in the next period."""
        fleet = self._fleet
        mw = self.before_stop.mw
        reach = following(self._up_reach, 1)
        for ahead in range(1, _MOST_PERIODS):
            mw = following(mw + fleet.fall, np.inf)
            reach = following(reach, 1)
            caps = (ahead + 1 < reach) & (mw < fleet.most)
            if caps.any():
                yield Cap(np.where(caps, mw, np.inf), self._shifted(self._stop, ahead + 1))
