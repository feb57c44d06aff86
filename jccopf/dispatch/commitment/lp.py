"""The commitment's LPs in HiGHS, each of which starts from the basis of the one before."""

from __future__ import annotations

from typing import NamedTuple

import highspy
import numpy as np

from jccopf.backends import highs
from jccopf.clock import Clock
from jccopf.program.program import Status

INTEGRAL = 1e-6  # a value that is no further than this from a whole number counts as one
_MOST_PIVOTS = 3000  # further from the last basis, the interior-point method is the quicker
_MOST_INTERIOR_ITERATIONS = 150
_DEVEX = 1  # steepest edge would spend longer on its first weights than a warm solve takes
_FOURIER_MOTZKIN = 1 << 22  # this rule of the presolve takes 20 times as long as all others on 600 units, and adds rows
# The time of an LP grows as its rows times its pivots, and as if it took so many more pivots to start and to end.
_OVERHEAD_PIVOTS = 30
WORK_OF_A_PIVOT = 8.0  # for each row, in the units of `highs.WorkLimit`


class MilpAnswer(NamedTuple):
    status: Status
    x: np.ndarray | None = None  # a search that was cut short gives the best that it had
    cost: float = np.inf
    bound: float = -np.inf
    work: float = 0.0  # what a search used of its allowance


def new_model() -> highspy.Highs:
    model = highs.new_model()
    model.setOptionValue("ipm_iteration_limit", _MOST_INTERIOR_ITERATIONS)
    model.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX)
    model.setOptionValue("presolve_rule_off", _FOURIER_MOTZKIN)
    return model


def run(model: highspy.Highs, clock: Clock) -> MilpAnswer:
    ending = highs.run(model, clock)
    if ending == "infeasible":
        return MilpAnswer("infeasible")
    unfinished: Status = "time_limit" if clock.left <= 0 else "not_converged"
    if not highs.has_point(model):
        return MilpAnswer(unfinished)
    x = np.array(model.getSolution().col_value)
    return MilpAnswer("solved" if ending == "solved" else unfinished, x, model.getInfo().objective_function_value)


def solve(model: highspy.Highs, clock: Clock, by_simplex: bool = False) -> MilpAnswer:
    """By the dual simplex method from the last basis, or else by the interior-point method.

    With `by_simplex`, the simplex method is also tried where there is no basis yet.
    """
    if clock.left <= 0:
        return MilpAnswer("time_limit")
    answer = MilpAnswer("not_converged")
    pivots_from_cold = _MOST_PIVOTS + 2 * model.getNumRow()
    pivots = _OVERHEAD_PIVOTS
    is_warm = model.getBasis().valid
    if is_warm or by_simplex:
        model.setOptionValue("solver", "simplex")
        model.setOptionValue("simplex_iteration_limit", _MOST_PIVOTS if is_warm else pivots_from_cold)
        answer = run(model, clock)
        pivots += model.getInfo().simplex_iteration_count
    if answer.status == "not_converged":
        model.clearSolver()
        model.setOptionValue("solver", "ipm")
        model.setOptionValue("simplex_iteration_limit", pivots_from_cold)  # after the crossover
        answer = run(model, clock)
        pivots += model.getNumRow()  # which take about as long
    answer = answer._replace(bound=answer.cost) if answer.status == "solved" else MilpAnswer(answer.status)
    return answer._replace(work=WORK_OF_A_PIVOT * pivots * model.getNumRow())
