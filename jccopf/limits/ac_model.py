"""The linear model of the AC power flow around a dispatch, which stands in for the DC grid.

At the last dispatch, with the injections p⁰, the power flow gives the losses L⁰, the marginal loss factors m, and the
power P + jQ into each end of each line, with its slopes by the injections. The next program has

    the balance     Σ p = L⁰ + m·(p − p⁰)
    a rating R      (|P| + √(R² − Q²))·Δ|P| + 2·Q·ΔQ ≤ R² − P² − Q²,  at the worse end
    the cost        + λ·Σ over the lines of r·Δflow²,  with the price of power λ

The last term is the curvature of the losses, which makes the step Newton's. It is 0 once the dispatch stands still, and
is no part of a result's cost. The lines' slopes stand in for the PTDF, so the margins of the errors follow them too.

A margin is linear in the errors, and the AC flow is not. So for each limit that is nearly full, the power flow is also
solved at the design point: the mean of the errors, given that they take the whole margin. Their spread around it adds
its second differences, as in the second-order reliability method. The limit is moved by what the two models disagree.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jccopf.case.case import Case, corrected
from jccopf.chance.exposure import Exposure
from jccopf.chance.extremes import Quantiles, UncertaintySet
from jccopf.elements.ac_grid import NoPowerFlowError, PowerFlow
from jccopf.elements.chance import SIDES, normalised
from jccopf.elements.element import Multipliers, Schedule
from jccopf.elements.grid import BASE_MVA, Grid, Topology, grid_of
from jccopf.elements.interfaces import CaseView, ModelBuilder
from jccopf.elements.lines import Buses, Lines
from jccopf.program.builder import POWER_BALANCE
from jccopf.result.ac_judge import AcDispatch
from jccopf.result.exact import TOLERANCE

# The curvature is kept in its leading directions, and on the diagonal. More directions save solves, and slow each.
_DIRECTIONS_IN_ALL = 240
_LEAST_DIRECTIONS = 8
_LEAST_RESISTANCE = 0.02  # as a part of the reactance: the ratings of a grid with no losses have curvature too
_LEAST_ACTIVE_PART = 0.1  # of a rating. Where Q leaves less to P, the tangent would be too steep to divide by
_NEARLY_FULL = 0.03  # of a rating, and of a margin: a limit with less room than both gets its design point
_SPREAD_DIRECTIONS = 2  # each costs two power flows for a limit

CHANGE = "change_mw"
DIRECTION = "change_in_direction_mw"
_SIGNS = np.array([1.0, -1.0])


# The linear model


class LinearGrid(Grid):
    """One period's flows to the first order. The reference takes what injections leave over."""

    def __init__(self, dc: Grid, flow: PowerFlow, weights: np.ndarray, power: np.ndarray, flow_mw: np.ndarray) -> None:
        """A line's flow moves by the real part of its ends' powers, each times its complex weight (2 x lines)."""
        self._dc = dc
        self._jacobian, self._free, of_ends, _ = flow.sensitivities
        self._bus_count = len(power)
        weighted = of_ends.copy()
        weighted.data *= np.repeat(weights.ravel(), np.diff(of_ends.indptr))
        self._of_ends = weighted.real
        self.shift_flow = flow_mw - self.transfer(power[None])[0]

    def transfer(self, injection: np.ndarray) -> np.ndarray:
        mismatch = np.zeros((self._jacobian.shape[0], len(injection)))
        mismatch[: len(self._free)] = injection.T[self._free]
        return (self._of_ends @ self._jacobian.solve(mismatch)).reshape(2, self._of_ends.shape[0] // 2, -1).sum(0).T

    def priced(self, prices: np.ndarray) -> np.ndarray:
        at_buses = np.zeros((len(prices), self._bus_count))
        of_states = self._of_ends.T @ np.tile(prices, 2).T
        at_buses[:, self._free] = self._jacobian.solve(of_states, "T")[: len(self._free)].T
        return at_buses

    def ptdf(self, lines: np.ndarray) -> np.ndarray:
        return self.priced(1.0 * (lines[:, None] == np.arange(len(self.shift_flow))))

    def outage_factors(self, lost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._dc.outage_factors(lost)


class LinearTopology(Topology):
    """Each period is a state of its own."""

    def __init__(self, is_out: np.ndarray, grids: list[LinearGrid]) -> None:
        self.is_out = is_out
        self.state_of_period = np.arange(len(grids))
        self.states = [(np.array([period]), grid) for period, grid in enumerate(grids)]


class Curvature(NamedTuple):
    """The losses that changes Δp at some buses add: Σ (directions·Δp)²·sizes + Σ Δp²·rest."""

    buses: np.ndarray
    directions: np.ndarray
    sizes: np.ndarray
    rest: np.ndarray

    @classmethod
    def of(cls, case: Case, buses: np.ndarray) -> Curvature:
        """By the DC flows of changes that add up to 0 in each island."""
        lines = Lines(case)
        grid = grid_of(case)
        are_together = grid.island_of_bus[buses, None] == grid.island_of_bus[buses]
        changes = np.zeros((len(buses), len(case.buses)))
        changes[:, buses] = np.eye(len(buses)) - are_together / are_together.sum(axis=1)
        resistance = np.maximum(lines.resistance, _LEAST_RESISTANCE * abs(lines.reactance))
        flows = grid.transfer(changes)
        hessian = (flows * resistance / BASE_MVA) @ flows.T
        count = max(_DIRECTIONS_IN_ALL // case.periods, _LEAST_DIRECTIONS)
        sizes, directions = (part[..., -count:] for part in np.linalg.eigh(hessian))
        rest = np.diag(hessian) - directions**2 @ sizes
        return cls(buses, directions, np.maximum(sizes, 0), np.maximum(rest, 0))

    def losses(self, change: np.ndarray) -> np.ndarray:
        """In each period, for changes at all the buses."""
        return (change[:, self.buses] @ self.directions) ** 2 @ self.sizes + change[:, self.buses] ** 2 @ self.rest


@dataclass(frozen=True)
class Linearisation:
    """The AC model around one dispatch. Limits are 2 x periods x lines."""

    around: AcDispatch
    topology: LinearTopology
    limits: np.ndarray
    curvature: Curvature | None = None
    prices: np.ndarray | None = None  # of the curvature, in each period
    allowance: float = 0.0  # further losses, as a part of those of the dispatch

    @classmethod
    def of(cls, dispatch: AcDispatch) -> Linearisation:
        lines = dispatch.grid.lines
        room, weights = _room(dispatch.at_ends, dispatch.grid.ratings, lines.limits.swapaxes(0, 1))
        dc_grids = [lines.topology.states[state][1] for state in lines.topology.state_of_period]
        parts = zip(dc_grids, dispatch.flows, weights, dispatch.power, dispatch.flow_mw, strict=True)
        topology = LinearTopology(lines.topology.is_out, [LinearGrid(*part) for part in parts])
        return cls(dispatch, topology, room.swapaxes(0, 1) + _SIGNS[:, None, None] * dispatch.flow_mw)

    @cached_property
    def marginal_losses(self) -> np.ndarray:
        return np.array([flow.sensitivities.marginal_losses for flow in self.around.flows])

    @property
    def overload(self) -> np.ndarray:
        """By how much the dispatch exceeds each limit, beyond the tolerance."""
        return np.maximum(_SIGNS[:, None, None] * self.around.flow_mw - self.limits - self.around.line_tolerance, 0)

    def put_in(self, case: Case) -> Case:
        return corrected(case, {Buses.table: partial(AcBuses, model=self), Lines.table: partial(AcLines, model=self)})


def _room(at_ends: np.ndarray, rating: np.ndarray, limits_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How much more may flow along each line and against it, and the `LinearGrid` weights of the tightest limit.

    The powers at the ends, the limits and both answers are ... x 2 x lines.
    """
    sides = _SIGNS[:, None]
    active = sides * at_ends.real
    flow = active.mean(axis=-2, keepdims=True)
    is_rated = np.isfinite(rating)[..., None, :]
    rating = np.maximum(np.where(is_rated, rating[..., None, :], 0), TOLERANCE)
    left_to_active = np.sqrt(np.maximum(rating**2 - at_ends.imag**2, 0))
    span = np.maximum(left_to_active, _LEAST_ACTIVE_PART * rating) + abs(active)
    onwards = np.where(is_rated, (rating**2 - abs(at_ends) ** 2) / span, np.inf)
    backwards = np.where(is_rated & (left_to_active > _LEAST_ACTIVE_PART * rating), span, np.inf)

    direction = np.where(flow < 0, -1.0, 1.0)
    at_each_end = [np.where((side * active >= 0) & (side == direction), onwards, backwards) for side in _SIGNS]
    of_rating = np.stack([room.min(axis=-2) for room in at_each_end], axis=-2)
    of_limits = limits_mw - sides * flow
    room = np.minimum(of_rating, of_limits)

    is_worse_end = onwards.argmin(axis=-2)[..., None, :] == np.arange(2)[:, None]
    of_worse_end = is_worse_end * (sides - 2j * direction * at_ends.imag / span)
    binds_in_mva = of_rating.min(axis=-2, keepdims=True) < of_limits.min(axis=-2, keepdims=True) + TOLERANCE
    return room, np.where(binds_in_mva & is_rated, of_worse_end, sides / 2)


class AcLines(Lines):
    """Stands in for the lines, with the linear model's flows and limits."""

    is_restriction = False

    def __init__(self, case: CaseView, model: Linearisation) -> None:
        super().__init__(case)
        self.topology = model.topology
        self.limits = model.limits
        # After an outage, the reactive flow is taken to stay as it is.
        emergency = Lines(case).emergency_limits
        reactive = abs(model.around.at_ends.imag).max(axis=1)
        self.emergency_limits = np.copysign(np.sqrt(np.maximum(emergency**2 - reactive**2, 0)), emergency)


class AcBuses(Buses):
    """Stands in for the buses. Each island's reference draws its losses, where they move no flow."""

    def __init__(self, case: CaseView, model: Linearisation) -> None:
        super().__init__(case)
        self.linearisation = model

    def build_last(self, model: ModelBuilder) -> None:
        linear = self.linearisation
        around = linear.around
        islands = around.grid.island_of_bus
        change = model.injected_power() - around.power
        losses = (linear.marginal_losses * change).summed_by(islands, islands.max() + 1)
        losses += (1 + linear.allowance) * around.by_island(around.loss_mw)
        references = around.grid.references
        model.inject_power("id", -model.output("loss_mw", losses, references), references)
        if linear.curvature is None or linear.prices is None:
            return

        buses, directions, sizes, rest = linear.curvature
        at_buses = model.variable(CHANGE, among=buses)
        model.require(CHANGE, at_buses == change[:, buses], buses)
        model.pay_for_square(linear.prices[:, None] * rest, at_buses)
        places = buses[: len(sizes)]
        along = model.variable(DIRECTION, among=places)
        terms = at_buses[:, np.tile(np.arange(len(buses)), len(sizes))] * directions.T.ravel()
        direction_of_term = np.repeat(np.arange(len(sizes)), len(buses))
        model.require(DIRECTION, along == terms.summed_by(direction_of_term, len(sizes)), places)
        model.pay_for_square(linear.prices[:, None] * sizes, along)

    def marginal_losses(self, multipliers: Multipliers) -> np.ndarray:
        linear = self.linearisation
        added = -multipliers[POWER_BALANCE][:, linear.around.grid.island_of_bus] * linear.marginal_losses
        if linear.curvature is not None:
            added[:, linear.curvature.buses] -= multipliers[self.table, CHANGE]
        return added


# The errors


def with_design_points(
    linear: Linearisation, case: Case, schedule: Schedule, extremes: UncertaintySet, is_rough: bool = False
) -> tuple[Linearisation, np.ndarray]:
    """The model with its limits moved to suit the design points, and the room that is left at them (inf elsewhere).

    Around a dispatch that `is_rough`, and cannot pass, the spread of the errors is not worth its power flows.
    """
    around = linear.around
    left = np.full(linear.limits.shape, np.inf)
    if not extremes.variables:
        return linear, left
    case = linear.put_in(case)
    lines = Lines.of(case)
    exposure = Exposure(case, extremes.variables).under(case, schedule)
    shares = exposure.shares_at_buses(schedule)
    response = exposure.response(shares)
    by_error = exposure.injections(shares)
    limits = linear.limits.copy()
    slack = _NEARLY_FULL * np.nan_to_num(around.grid.ratings, posinf=0)
    for way, (side, sign) in enumerate(zip(SIDES, _SIGNS, strict=True)):
        room = limits[way] - sign * around.flow_mw
        sums = lines.exposure_of(exposure, response, np.arange(len(lines)), side)
        reach = extremes.reach(sums, float(np.min(extremes.risk(lines.chance_kind, side))))
        near = np.flatnonzero(((reach > TOLERANCE) & (room < reach + slack)).any(axis=0))
        if not len(near):
            continue
        unit_sums, length = normalised(sums[:, near])
        unit_margins, points, _ = extremes.slopes(unit_sums, extremes.risk(lines.chance_kind, side, near))
        margins = unit_margins * length
        is_near = (margins > TOLERANCE) & (room[:, near] < (1 + _NEARLY_FULL) * margins + slack[:, near])
        for period, place in np.argwhere(is_near):
            line = near[place]
            point = points[period, place]
            spread = np.zeros((0, len(point))) if is_rough else _spread(extremes, period, unit_sums[period, place])
            errors = np.vstack([point, point + spread, point - spread])
            rating_errors = errors @ exposure.element_errors(lines)[line]
            rooms = _room_under(around, period, line, errors @ by_error[period], rating_errors)[way]
            if np.isfinite(rooms).all():
                left[way, period, line] = rooms[0] + (rooms[1:] - rooms[0]).sum() / 2
                margin = sums[period, line] @ point
                limits[way, period, line] += left[way, period, line] + margin - room[period, line]
    return replace(linear, limits=limits), left


def _spread(extremes: UncertaintySet, period: int, weights: np.ndarray) -> np.ndarray:
    """The leading standard deviations of the errors (directions x variables), given their sum with these weights."""
    if not isinstance(extremes, Quantiles):
        return np.zeros((0, len(weights)))
    mixture = extremes.mixture
    parts = mixture.weights[period] / mixture.weights[period].sum()
    offsets = mixture.means[period] - parts @ mixture.means[period]
    covariance = np.tensordot(parts, mixture.covariances[period], 1) + (parts * offsets.T) @ offsets
    with_sum = covariance @ weights
    variances, axes = np.linalg.eigh(covariance - np.outer(with_sum, with_sum) / max(weights @ with_sum, TOLERANCE))
    return (axes * np.sqrt(np.maximum(variances, 0))).T[variances > TOLERANCE][-_SPREAD_DIRECTIONS:]


def _room_under(
    around: AcDispatch, period: int, line: int, changes: np.ndarray, rating_errors: np.ndarray
) -> np.ndarray:
    """One line's room (2 x samples), under changes of the injections (samples x buses)."""
    at_ends = []
    for change in changes:
        if (of_all_lines := around.flows[period].at_ends_after(change)) is None:
            raise NoPowerFlowError(period, f", under the errors that fill {around.grid.lines.ids[line]}")
        at_ends.append(of_all_lines[:, line])
    limits_mw = around.grid.lines.limits[:, period, line, None] + rating_errors
    return _room(np.transpose(at_ends), around.grid.ratings[period, line] + rating_errors, limits_mw)[0]
