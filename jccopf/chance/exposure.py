"""How each uncertain variable reaches the islands, the lines and the links, and who answers it.

An error is an injection at its bus. Each element answers its island's total error Ω with −α·Ω, where α is its share.
So a unit of the error of variable r changes the flow on a line by

    b[r] = PTDF[line, r] − Σ α[g]·PTDF[line, g].

The first term is the *direct* flow, and the sum is the line's *response*. Under proportional curtailment, a farm's
column of every coefficient is scaled by the part of its error that it passes on.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from copy import copy

import numpy as np
import pandas as pd

from jccopf.case.case import Case
from jccopf.elements import elements_of
from jccopf.elements.chance import ChanceConstraint
from jccopf.elements.element import Arrays, Element, KindSchedule, Schedule
from jccopf.elements.grid import Topology, grid_of, positions, summed_by
from jccopf.elements.lines import Lines
from jccopf.elements.link_routes import LinkRoutes, route_errors
from jccopf.elements.links import Links
from jccopf.elements.outages import Outages, Reach
from jccopf.elements.wind_farms import WindFarms


class Exposure:
    """The coefficients of the errors. They depend on the networks alone, so that one serves most windows of a run.

    `outages` are the lines whose loss is to be held: None for none, and an empty list for all.
    """

    def __init__(self, case: Case, variables: Sequence[str], outages: Sequence[str] | None = None) -> None:
        grid = grid_of(case)
        kinds = elements_of(case)
        self.variables = tuple(variables)
        self.farms = positions(WindFarms.of(case).ids.tolist(), pd.Index(self.variables, object))  # among the variables
        self.outages = None if outages is None else Outages(Lines.of(case), outages)
        self._periods = case.periods
        self._bus_count = len(case.buses)
        self._link_count = len(case.links)
        self._topology = Lines.of(case).topology
        self._element_errors: Arrays = {}
        self._members: Arrays = {}
        self._buses_of_shares = {kind.table: kind.at("bus") for kind in kinds if kind.share_weights() is not None}
        self._scale: np.ndarray | float = 1.0

        injection = np.zeros((len(variables), self._bus_count))
        for kind in kinds:
            if kind.error_sign:
                injection += kind.error_sign * summed_by(self.element_errors(kind).T, kind.at("bus"), self._bus_count)
        self._island_errors = summed_by(injection, grid.island_of_bus, grid.islands).T
        self._routes = route_errors(case, self._island_errors)

        # These have a first axis over the periods, or of length 1 where all periods are alike.
        totals = self._island_errors[None] if self._routes is None else self._routes.totals
        self._routed = self._with_link_flows(Links.of(case), injection)
        self._direct = self._direct_flows()
        self._total_of_bus = totals[:, grid.island_of_bus]
        self._total_of_line = totals[:, grid.island_of_line]

        self.uncertain_islands = np.flatnonzero(totals.any(axis=(0, 2)))
        shape = (case.periods, len(self.uncertain_islands), len(variables))
        self._whole_totals = np.broadcast_to(totals[:, self.uncertain_islands], shape)
        self.totals = self._whole_totals  # periods x uncertain islands x variables

    def _with_link_flows(self, links: Links, injection: np.ndarray) -> np.ndarray:
        """The injections (variables x buses), with those of the links that carry them (periods or 1 x ...)."""
        if self._routes is None:
            return injection[None]
        routed = np.repeat(injection[None], self._periods, axis=0)
        for end, column in enumerate(("from_bus", "to_bus")):
            at_end = self._routes.flows.mT * self._routes.end_factors[:, end, None]
            routed += summed_by(at_end, links.at(column), self._bus_count)
        return routed

    def _direct_flows(self) -> np.ndarray:
        """The flows of those injections (periods or 1 x lines x variables)."""
        if self._routes is None:
            by_state = np.array([grid.transfer(self._routed[0]).T for _, grid in self._topology.states])
            return by_state if len(by_state) == 1 else by_state[self._topology.state_of_period]
        return np.stack([self._topology.transfer(of_variable) for of_variable in self._routed.swapaxes(0, 1)], axis=2)

    def of(self, case: Case) -> Exposure:
        """The exposure in another window. It is this one, unless other lines are out or the errors take other links."""
        has_same_lines = _have_same_flows(Lines.of(case).topology, self._topology)
        if has_same_lines and _are_alike(route_errors(case, self._island_errors), self._routes):
            return self
        return Exposure(case, self.variables, None if self.outages is None else self.outages.listed)

    def under(self, case: Case, schedule: Schedule) -> Exposure:
        """The exposure once the schedule's spill has scaled the farms' errors."""
        exposure = self.of(case)
        farms = WindFarms.of(case)
        if not farms.curtails_in_proportion:
            return exposure
        scaled = copy(exposure)
        scaled._scale = self.scale(farms.passed(schedule[farms.table]["spill_mw"]))[:, None]
        scaled.totals = exposure._whole_totals * scaled._scale
        return scaled

    def scale(self, passed: np.ndarray | None) -> np.ndarray:
        """The part of each error that reaches the grid (periods x variables), given that of each farm's."""
        scale = np.ones((self._periods, len(self.variables)))
        if passed is not None:
            scale[:, self.farms] = passed
        return scale

    def element_errors(self, kind: Element) -> np.ndarray:
        """The part of each variable's error that falls on each element (elements x variables)."""
        if kind.table not in self._element_errors:
            self._element_errors[kind.table] = kind.parts_of(self.variables)
        return self._element_errors[kind.table]

    def members(self, kind: Element) -> np.ndarray:
        """1 where an element lies in an uncertain island (elements x those islands)."""
        if kind.table not in self._members:
            self._members[kind.table] = 1.0 * (kind.islands()[:, None] == self.uncertain_islands)
        return self._members[kind.table]

    def answering(self, kind: Element) -> np.ndarray:
        """Like `members`, but an uncertain element behind links counts for the islands that answer its errors."""
        members = self.members(kind)
        arriving = self.element_errors(kind) @ abs(self._whole_totals).mean(axis=0).T
        return np.where(members.any(axis=1, keepdims=True), members, arriving)

    def at_buses(self, shares: Mapping[str, np.ndarray]) -> np.ndarray:
        """Add up shares, given by table, at their buses (periods x buses)."""
        total = np.zeros((self._periods, self._bus_count))
        for table, buses in self._buses_of_shares.items():
            total += summed_by(shares[table], buses, self._bus_count)
        return total

    def shares_at_buses(self, schedule: Schedule) -> np.ndarray:
        return self.at_buses({table: schedule[table]["participation"] for table in self._buses_of_shares})

    def response(self, shares_at_buses: np.ndarray) -> np.ndarray:
        """The flow on each line (periods x lines) when the buses raise their injections by their shares."""
        return self._topology.transfer(shares_at_buses)

    def flows(self, response: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """The change in flow per unit of each error (periods x n x variables), given the response of those n lines."""
        return (self._direct[:, lines] - response[..., None] * self._total_of_line[:, lines]) * self._scale

    def injections(self, shares_at_buses: np.ndarray) -> np.ndarray:
        """What a unit of each error injects, with the answer of the shares (periods x variables x buses)."""
        return ((self._routed.mT - shares_at_buses[..., None] * self._total_of_bus) * self._scale).mT

    def totals_at_lines(self, periods: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """The whole total error of each line's island, in its period (n x variables)."""
        return self._total_of_line[periods if len(self._total_of_line) > 1 else 0, lines]

    @property
    def link_flows(self) -> np.ndarray:
        """The change in each link's flow for a unit of each error (periods x links x variables)."""
        if self._routes is None:
            return np.broadcast_to(0.0, (self._periods, self._link_count, len(self.variables)))
        return self._routes.flows * self._scale

    @property
    def is_link_bound_at_risk(self) -> np.ndarray:
        """Whether errors could push a link past its upper bound, and past its lower one (2 x periods x links)."""
        if self._routes is None:
            return np.zeros((2, self._periods, self._link_count), bool)
        return self._routes.is_at_risk.swapaxes(0, 1)


def _have_same_flows(first: Topology, second: Topology) -> bool:
    """Two DC topologies of one grid differ only in the lines that are out. A subclass has flows of its own."""
    are_dc = type(first) is type(second) is Topology
    return first is second or (are_dc and np.array_equal(first.is_out, second.is_out))


def _are_alike(first: LinkRoutes | None, second: LinkRoutes | None) -> bool:
    if first is None or second is None:
        return first is second
    return all(map(np.array_equal, first, second))


def given_shares(case: Case) -> Arrays:
    """The case's own shares, by table. They sum to 1 over each island's elements that take part."""
    weights = {kind: weight for kind in elements_of(case) if (weight := kind.share_weights()) is not None}
    island_count = grid_of(case).islands
    total = np.zeros((case.periods, island_count))
    for kind, weight in weights.items():
        total += summed_by(weight, kind.islands(), island_count)
    divisor = np.where(total > 0, total, 1)
    return {kind.table: weight / divisor[:, kind.islands()] for kind, weight in weights.items()}


def chance_constraints(
    case: Case, schedule: Schedule, exposure: Exposure, reach: Reach | None = None
) -> list[ChanceConstraint]:
    """Every limit of a dispatch that is to hold with a probability, with the room that the dispatch leaves it.

    Of the limits after an outage, these are only those that errors within `reach` could break; with no reach, none.
    """
    exposure = exposure.under(case, schedule)
    constraints: list[ChanceConstraint] = []
    for kind in elements_of(case):
        constraints += kind.chance_constraints(KindSchedule(schedule, kind.table), exposure)
    if reach is not None:
        constraints += outage_constraints(case, schedule, exposure, reach)
    return constraints


def outage_constraints(case: Case, schedule: Schedule, exposure: Exposure, reach: Reach) -> Iterator[ChanceConstraint]:
    """The limits after the loss of a line that errors within `reach` could break."""
    exposure = exposure.under(case, schedule)
    if exposure.outages is not None:
        flow = schedule["lines"]["flow_mw"]
        response = exposure.response(exposure.shares_at_buses(schedule))
        yield from exposure.outages.chance_constraints(Lines.of(case), flow, exposure, response, reach)
