"""Real-time commitment: which fast units to run in the next few periods, with every other unit as it is planned.

It is the commitment's MILP with no errors and no reserves, from the state as it stands. In place of end targets, each
stock is valued at the end of the look-ahead as settling values it, with an absolute value for settling's square:

    cost − Σ over the stocks of [ price·(level − planned level) − d·|price|·|level − planned level| ]

Only the states of the units are kept. Settling then dispatches the first period under the exact model.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from jccopf.chance.exposure import Exposure
from jccopf.chance.extremes import Quantiles
from jccopf.chance.margins import Margins
from jccopf.clock import Clock
from jccopf.dispatch.commitment.approximation import OuterApproximation
from jccopf.dispatch.commitment.builder import CommitmentBuilder
from jccopf.dispatch.commitment.fleet import Fleet
from jccopf.dispatch.commitment.milp import Allowance, Milp
from jccopf.elements.element import Element, Schedule
from jccopf.elements.generators import Generators
from jccopf.limits import formulate
from jccopf.mixture import Mixture
from jccopf.program.without_reserves import BuilderWithoutReserves

_DEPARTURE = 0.25  # d. With less, a small difference of prices would empty a stock; with more, stocks would idle
# Of the look-ahead's cost. A wider gap is quicker, and lets a unit idle for longer.
_GAP = 5e-4
_WORK = Allowance(2e9, after_first_answer=2e8)  # about five seconds, and half a second
_MOST_CUTTING_ROUNDS = 4
_MOST_SEARCHES = 3  # each follows the lines that the one before overloaded
_FRACTIONAL = 1e-4
_ABOVE_LOST_LOAD = 2.0  # the price of a limit that cannot be kept, in costs of lost load


def commit_ahead(
    fleet: Fleet, exposure: Exposure, most_mw: np.ndarray, values: Schedule, lost_load_cost: float
) -> np.ndarray | None:
    """The cheapest commitment (periods x generators), or None if no solver gives one.

    exposure: the case's, to no errors.
    most_mw: the outputs from which each unit can still make its later stops; infinite where there is none.
    values: of the stocks after the last period, as `stock_values` gives them.
    """
    no_errors = Quantiles(Mixture.certain(fleet.case.periods), 0.5)
    margins = Margins(fleet.committed(fleet.available), no_errors, exposure)
    program = formulate(_LookAheadBuilder(fleet, margins, most_mw, values))
    approximation = OuterApproximation(fleet, program.without_tie_breaks(), accuracy=_GAP)
    on = _cheapest(approximation, approximation.milp, keeps_basis=True)
    if on is None:
        price_per_mw = _ABOVE_LOST_LOAD * lost_load_cost * fleet.case.period_hours
        on = _cheapest(approximation, partial(approximation.soft_milp, price_per_mw), keeps_basis=False)
    return on


def _cheapest(approximation: OuterApproximation, new_milp: Callable[[], Milp], keeps_basis: bool) -> np.ndarray | None:
    """Cut the relaxation, and branch only if some state is fractional."""
    milp = new_milp()
    for _ in range(_MOST_CUTTING_ROUNDS):
        x = milp.solve_relaxation(Clock()).x
        if x is None:
            return None
        part_on = approximation.on.of(x)
        if not approximation.separate(x):
            break
        if keeps_basis:
            milp.set_cuts(approximation.cuts)
        else:
            milp = new_milp()
    if (abs(part_on - np.rint(part_on)) < _FRACTIONAL).all():
        return np.rint(part_on) + 0.0

    on = None
    for _ in range(_MOST_SEARCHES):
        x = new_milp().branch_and_cut(Clock(), _WORK, _GAP).x
        if x is None:
            x = new_milp().dive(Clock(), _GAP).x
        if x is None:
            break
        on = np.rint(approximation.on.of(x)) + 0.0
        if not approximation.separate(x):
            break
    return on


class _LookAheadBuilder(BuilderWithoutReserves, CommitmentBuilder):
    """Holds no reserves, and values the stocks at its end."""

    def __init__(self, fleet: Fleet, margins: Margins, most_mw: np.ndarray, values: Schedule) -> None:
        super().__init__(fleet, margins, chooses_shares=False)
        self._most_mw = most_mw
        self._values = values

    def _shares_from(self, stated: np.ndarray, where: np.ndarray | bool) -> np.ndarray:
        return stated

    def _add_kind(self, kind: Element) -> None:
        super()._add_kind(kind)
        if isinstance(kind, Generators):
            self.limit("booked_max_mw", self.column(Generators, "p_mw") <= self._most_mw)
        else:
            self._value_stocks(kind)

    def _value_stocks(self, kind: Element) -> None:
        running_sums = {column: (start, rate) for column, start, rate in kind.running_sums}
        for column, (price, _, planned) in self._values.get(kind.table, {}).items():
            if column in running_sums:
                start, rate = running_sums[column]
                level = getattr(kind, start) + kind.hours * self.column(type(kind), rate).sum()
            else:
                level = self.column(type(kind), column)[-1]
            departure = self.variable(f"departure_{column}", at_least=0)
            self.require(f"above_plan_{column}", departure[-1:] >= level - planned)
            self.require(f"below_plan_{column}", departure[-1:] >= planned - level)
            self.pay_per_hour((_DEPARTURE * abs(price) * departure[-1] - price * (level - planned)) / kind.hours)
