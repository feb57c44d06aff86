"""The rows that the MILP gains as its answers, and the gas prices of their dispatches, show where it is too loose."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp

from jccopf.case.case import Case, evolve
from jccopf.dispatch.commitment.fleet import Fleet
from jccopf.dispatch.commitment.milp import Cut, Milp
from jccopf.elements.cost_curves import CostCurves
from jccopf.elements.element import filled
from jccopf.elements.generators import Generators
from jccopf.elements.grid import incidence
from jccopf.elements.loads import GasLoads, Loads
from jccopf.elements.second_fuels import SecondFuels
from jccopf.elements.wells import Wells
from jccopf.limits.lines import LineLimits
from jccopf.options import LOST_LOAD_COST
from jccopf.program.affine import Affine
from jccopf.program.builder import Window
from jccopf.program.curves import CurveStack, ProductsCurve, SwingsCurve
from jccopf.program.program import Program
from jccopf.result.result import Result, schedule_of

# As in the dispatch's own diagnosis: blame a line before a lack of power, and that before a unit's range.
_BLAME = {"islands": 3.0, "generators": 4.0}
_TOLERANCE_MW = 2e-4
# Where tangents touch, from the present response; another commitment's is seldom further off.
_OFFSETS = np.array([0, -0.01, 0.01, -0.03, 0.03, -0.08, 0.08, -0.2, 0.2])
_STEP = 1e-4
_TIMES_DEARER = 20
_NEGLIGIBLE_T_PER_H = 1e-4
# A limit on fuel is set this much, relatively, inside its estimate, since the true one is curved.
_CAUTION = 2e-3


class Cuts:
    """The program, and all that has been learned. `accuracy` is how closely, relatively, tangents follow a square."""

    def __init__(self, fleet: Fleet, window: Window, program: Program, accuracy: float) -> None:
        self._hours = window.case.period_hours
        self.program, self._accuracy = program, accuracy
        self.width = program.width
        self.on = program.layout.variable(("generators", "is_on"))
        self._curved = fleet.curved
        self._lines = LineCuts(window, program)
        self._buffers, self._swings = (
            CurveStack((curve for curve in program.curves if isinstance(curve, kind)), self.width)
            for kind in (ProductsCurve, SwingsCurve)
        )
        self._buffer_rows = self._buffers_near(np.zeros(self.width))
        self._learned: list[Cut] = []
        self._excluded: list[Cut] = []
        if self._swings.count:
            x = np.zeros(self.width)
            x[program.layout.variable(("wind_farms", "passed")).span] = 1
            self._learned += self._tangents_of_swings(x, -np.inf)

    def rows(self) -> list[Cut]:
        return [*self._buffer_rows, *self._learned, *self._excluded]

    def milp(self, pinned: np.ndarray | None = None) -> Milp:
        return Milp(self.program, self.on.places, pinned).holding(self.rows())

    def closest(self, keeps_costs: bool = False) -> Milp:
        """The MILP of the commitment that breaks the limits least. With its costs, a breach is like lost load."""
        layout = self.program.layout
        prices = np.zeros(len(layout.is_equality))
        per_mw = LOST_LOAD_COST * self._hours if keeps_costs else 1 / self.program.sizes["MW"]
        for block in layout.rules:
            in_mw = self.program.sizes["MW"] / self.program.sizes[block.unit]
            prices[block.span] = block.role.is_limit * _BLAME.get(block.table, 1) * in_mw * per_mw
        milp = Milp(self.program, self.on.places, keeps_rows=True).holding([*self._buffer_rows, *self._learned])
        return milp.elastic(prices, per_mw, keeps_costs)

    def add(self, cut: Cut) -> None:
        self._learned.append(cut)

    def exclude(self, on: np.ndarray) -> None:
        """At least one unit must differ in one period."""
        row = np.zeros((1, self.width))
        row[0, self.on.places] = 2 * on - 1
        self._excluded.append(Cut(Affine(sp.csr_array(row), np.array([1.0 - on.sum()]))))

    def separate(self, x: np.ndarray) -> bool:
        """Cut off a point that breaks a line's limit, a square, a swing or a buffer's reserve. Did it break any?"""
        found = [*self._lines.separate(x), *self._tangents_of_squares(x), *self._tangents_of_swings(x, self._accuracy)]
        self._learned += found
        if self._buffers.count and (self._buffers.mismatch(x)[1] > 1).any():
            # A product is not convex, so an older tangent would cut off points that are fine.
            self._buffer_rows = self._buffers_near(x)
            return True
        return bool(found)

    def _buffers_near(self, x: np.ndarray) -> list[Cut]:
        if not self._buffers.count:
            return []
        return [Cut(self._buffers.tangents(x), is_limit=True)]

    def _tangents_of_swings(self, x: np.ndarray, accuracy: float) -> list[Cut]:
        if not self._swings.count:
            return []
        wanted = self._swings.values(x) > _TOLERANCE_MW + accuracy * self.program.sizes["MW"]
        return [Cut(self._swings.tangents(x)[wanted])] if wanted.any() else []

    def _tangents_of_squares(self, x: np.ndarray) -> list[Cut]:
        (units, size), layout = self._curved, self.program.layout
        if not len(units):
            return []
        square = layout.variable(("generators", "square_mw")).places
        p, on = layout.variable(("generators", "p_mw")).places[:, units], self.on.places[:, units]
        touch = x[p] / np.maximum(x[on], 1e-6)
        # The last term is the solver's own tolerance on such a row.
        wanted = touch * x[p] - size * x[square] > self._accuracy * touch**2 + 1e-5 * size
        wanted &= x[on] > 1e-3
        if not wanted.any():
            return []
        terms = ((p, 2 * touch / size), (on, -(touch**2) / size), (square, -np.ones(square.shape)))
        columns, values = (np.concatenate([term[side][wanted] for term in terms]) for side in (0, 1))
        rows = np.tile(np.arange(wanted.sum()), len(terms))
        matrix = sp.csr_array((values, (rows, columns)), shape=(wanted.sum(), self.width))
        return [Cut(Affine(matrix, np.zeros(wanted.sum())))]


class LineCuts:
    """A line's margin is a function of one number, its response, and of the spill. It enters as its tangents.

    Each watched limit's flow and response get a column past the program's, which keeps its many tangents sparse.
    """

    def __init__(self, window: Window, program: Program) -> None:
        self._margins = window.margins
        self._lines = LineLimits(window).generator(program)
        self._width = program.width
        self._offsets = _OFFSETS[:1] if self._margins.curtails else _OFFSETS

    def separate(self, x: np.ndarray) -> list[Cut]:
        """Rows for the limits that x breaks, and for those that it newly comes near."""
        lines = self._lines
        excess, known = lines.excess(x), len(lines)
        if not (excess > _TOLERANCE_MW).any():
            return []
        lines.add_violated(x)
        excess = lines.excess(x)
        direction, period, line = lines.active
        count, width = len(lines), self._width + 2 * len(lines)

        def wide(matrix: sp.csr_array) -> sp.csr_array:
            return Affine(sp.csr_array(matrix), np.zeros(count)).widened(width).matrix

        own = sp.eye_array(2 * count, width, k=self._width, format="csr")
        flow, response = own[0::2], own[1::2]
        is_broken, is_new = excess[direction, period, line] > _TOLERANCE_MW, np.arange(count) >= known
        limit = lines.limits[direction, period, line]
        fixed_flow = (1 - 2 * direction) * lines.flows(x)[period, line] - lines.flow_slopes @ x
        cuts = [
            Cut(Affine((wide(lines.flow_slopes) - flow)[is_new], fixed_flow[is_new]), is_equality=True),
            Cut(Affine(flow[is_new], -limit[is_new]), is_limit=True),
        ]
        if not self._margins.extremes.variables:
            return cuts
        by_shares, by_spill = lines.response_slopes(), lines.slopes(x) - lines.flow_slopes
        cuts.append(Cut(Affine((wide(by_shares) - response)[is_new], np.zeros(is_new.sum())), is_equality=True))
        slope, height = self._tangents(x, is_broken)
        which, touch = np.nonzero(is_new[:, None] | (is_broken[:, None] & (self._offsets == 0)))
        offset = height - slope * (by_shares @ x)[:, None] - (limit + by_spill @ x)[:, None]
        matrix = (flow + wide(by_spill))[which] + sp.diags_array(slope[which, touch]) @ response[which]
        return [*cuts, Cut(Affine(sp.csr_array(matrix), offset[which, touch]), is_limit=True)]

    def _tangents(self, x: np.ndarray, is_broken: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope of each tangent (limits x offsets), and its height at the present response."""
        offsets = self._offsets
        margin, beyond = np.hsplit(self._lines.margins_near(x, np.concatenate([offsets, offsets + _STEP])), 2)
        slope = (beyond - margin) / _STEP
        height = margin - slope * offsets
        # A mixture's quantile need not be convex. Lower each tangent until it is nowhere seen above the margin,
        # but for the one that must cut x off.
        above = (height[:, :, None] + slope[:, :, None] * offsets - margin[:, None, :]).max(axis=2)
        return slope, height - above * ~(is_broken[:, None] & (offsets == 0))


def with_emergency_wells(case: Case) -> Case:
    """The case with a last resort, a very dear well, at each node where gas is burnt."""
    units = Generators.of(case)
    nodes = list(dict.fromkeys(node for node in units.gas_node if node))
    least, most = units.output_range
    power_price = max(
        (abs(units.marginal_cost) + 2 * units.cost_2 * abs(most)).max(),
        abs(CostCurves.of(case).segments[1]).max(initial=0),
        filled(Loads.of(case).shed_cost, 0).max(initial=0) / _TIMES_DEARER,
    )
    fuel = units.fuel(most).max(axis=0)
    gas_price = max(
        power_price * abs(most - least).max(axis=0)[fuel > 0].sum() / max(fuel.sum(), 1e-9),
        abs(Wells.of(case).price).max(initial=1),
        filled(GasLoads.of(case).shed_cost, 0).max(initial=0) / _TIMES_DEARER,
    )
    columns = {
        "node": nodes,
        "flow_max_t_per_h": fuel.sum(),
        "flow_min_t_per_h": 0.0,
        "cost": _TIMES_DEARER * gas_price,
    }
    wells = pd.DataFrame(columns, [f"emergency supply at {node}" for node in nodes])
    blanks = {own.name: getattr(own, "blank", "") for own in Wells.columns if own.name not in columns}
    return evolve(case, wells=pd.concat([case.wells, wells.assign(**blanks)]))


def learn_from_prices(cuts: Cuts, fleet: Fleet, result: Result) -> None:
    """Charge, or forbid, burning more at the congested nodes than this dispatch could.

    A node's premium is its price above the period's lowest. In a period that needed an emergency well the row is a
    limit. In any other, more may be burnt at the premium.
    """
    case, schedule, layout = fleet.case, schedule_of(result), cuts.program.layout
    price = schedule["gas_nodes"]["price"]
    at_nodes = price - price.min(axis=1, keepdims=True)
    premium = at_nodes @ incidence(case.generators["gas_node"], case.gas_nodes.index).T
    burnt = (premium * schedule["generators"]["fuel_t_per_h"]).sum(axis=1)
    emergency = schedule["wells"]["flow_t_per_h"][:, len(case.wells) :]
    nodes = incidence(result.case.wells["node"].tolist()[len(case.wells) :], case.gas_nodes.index)
    lacking = (emergency * (at_nodes @ nodes.T)).sum(axis=1)
    is_limit, size = emergency.sum(axis=1) > _NEGLIGIBLE_T_PER_H, premium.max(axis=1)
    is_congested = size > 1e-3 * abs(price).max(axis=1) + 1e-6

    units, square_size = fleet.curved
    fuel_0, fuel_1, fuel_2 = fleet.units.fuel_0, fleet.units.fuel_1, fleet.units.fuel_2
    terms = [
        (cuts.on.places, premium * fuel_0),
        (layout.variable(("generators", "p_mw")).places, premium * fuel_1),
        (layout.variable(("gas_nodes", "congestion")).places, -1.0 * ~is_limit[:, None]),
    ]
    if len(units):
        terms.append((layout.variable(("generators", "square_mw")).places, (premium * fuel_2)[:, units] * square_size))
    offset = np.where(is_limit, lacking - (1 - _CAUTION) * burnt, -burnt)
    if len(case.gas_loads):
        # Gas that was shed for the generators' sake is theirs to pay for.
        at_loads = at_nodes @ incidence(case.gas_loads["node"], case.gas_nodes.index).T
        terms.append((layout.variable(("gas_loads", "shed_t_per_h")).places, -at_loads))
        offset += (at_loads * schedule["gas_loads"]["shed_t_per_h"]).sum(axis=1)
    if len(second := SecondFuels.of(case)):
        saved = at_nodes[:, second.at("gas_node")]
        terms.append((layout.variable((second.table, "burn_t_per_h")).places, -saved))
        offset += (saved * schedule[second.table]["burn_t_per_h"]).sum(axis=1)
    columns, values = (np.hstack([term[side] for term in terms]) for side in (0, 1))
    periods = np.broadcast_to(np.arange(case.periods)[:, None], columns.shape)
    scale = 1 / np.where(is_congested, size, 1)
    entries = ((values * scale[:, None]).ravel(), (periods.ravel(), columns.ravel()))
    matrix = sp.csr_array(entries, shape=(case.periods, cuts.width))
    for kind in (True, False):
        wanted = is_congested & (is_limit == kind)
        cuts.add(Cut(Affine(matrix[wanted], (offset * scale)[wanted]), is_limit=kind))
