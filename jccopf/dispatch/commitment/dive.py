"""The usual fractional diving heuristic.

It fixes the binaries that are nearest to 0 or 1, solves the LP again by the dual simplex method, and repeats until none
is fractional. Each step takes a few pivots, and a fleet of any size takes few steps.
"""

from __future__ import annotations

import highspy
import numpy as np

from jccopf.clock import Clock
from jccopf.dispatch.commitment import lp
from jccopf.dispatch.commitment.lp import INTEGRAL, MilpAnswer

# A step fixes the binaries that are within this of the least fractional. Less is slower, and seldom cheaper.
_STEP = 0.08


def dive(
    model: highspy.Highs,
    root: MilpAnswer,
    binaries: np.ndarray,
    bounds: np.ndarray,
    clock: Clock,
    expensive_step: float,
) -> MilpAnswer:
    """Dive from the optimum `root` of the model's LP. `bounds` are the binaries' lower and upper ones.

    Each step fixes at least one binary, with at most four LPs. One that adds `expensive_step` of the cost is tried
    upwards too.
    """

    def with_fixed(is_chosen: np.ndarray, values: np.ndarray) -> tuple[MilpAnswer, np.ndarray]:
        narrowed = np.where(is_chosen, values, bounds)
        model.changeColsBounds(len(binaries), binaries, *narrowed)
        return lp.solve(model, clock), narrowed

    answer = root
    while answer.x is not None:
        on = answer.x[binaries]
        nearest = np.rint(on)
        is_fractional = abs(on - nearest) > INTEGRAL
        if not is_fractional.any():
            return with_fixed(~is_fractional, nearest)[0]
        distance = np.where(is_fractional, abs(on - nearest), np.inf)
        is_chosen = distance <= distance.min() + _STEP
        steps = [with_fixed(is_chosen, nearest)]
        is_expensive = not steps[0][0].cost <= answer.cost + expensive_step * abs(answer.cost)
        if is_expensive and (nearest < on)[is_chosen].any():
            steps.append(with_fixed(is_chosen, np.ceil(on)))
        if all(step.x is None for step, _ in steps):
            is_least_fractional = np.arange(len(on)) == distance.argmin()
            steps += [with_fixed(is_least_fractional, rounded(on)) for rounded in (np.floor, np.ceil)]
        answer, bounds = min(steps, key=lambda step: step[0].cost)
    return answer
