"""The convex problems that the convex-concave procedure solves: each round's MISOCP, and the relaxation before them.

A binary for each pipe and period picks its direction, and with it the high and the low pressure (21). One half of each
quadratic equality is a cone. The other half is linearised at the last point, with a slack that is priced at ρ (23):

    slack of a pipe = high² − (2·q̄·q − q̄²)/weymouth − (2·l̄·low − l̄²)
    slack of a fuel = burnt − fuel·(2·p̄·p − p̄²)

A tangent lies below its square, so within the cones no slack is negative. Each therefore goes straight into the cost,
with no unknown of its own.

Round 0 is a relaxation: the linear rows alone, with a small cost on friction, Σ |q|³/weymouth, and on packing. Its
flows around each loop are then nearly the physical ones, where those of the paper's relaxation are arbitrary.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jccopf.backends.problem import ConvexProblem
from jccopf.methods.cones import ConeModel, DirectedPipes
from jccopf.methods.iterate import Iterate, LocalModel
from jccopf.methods.ranges import QuadraticEqualities
from jccopf.program.affine import Affine, Ranges, diagonal

# Terms below these count as these in (29): t/h, and bar².
_LEAST_FUEL = 1.0
_LEAST_SQUARE = 1e-6
# The start's cost of a typical friction, in typical costs. More settles the loops' flows, and distorts the dispatch.
_FRICTION_COST = 1e-2
_LEAST_START_FLOW = 0.05  # in typical flows. Friction is flat at no flow, so a smaller flow takes this one's curvature


class RoundProblem(NamedTuple):
    """Step 3 of Algorithm 2."""

    problem: ConvexProblem
    penalised_cost: float  # at a step of 0
    forward: Affine  # the binaries of the open directions
    high: Affine  # the high pressures of those pipes


class CcpModel:
    """The subproblems around an iterate."""

    def __init__(self, iterate: Iterate, curves: QuadraticEqualities, ranges: Ranges, has_chords: bool = False) -> None:
        self._iterate = iterate
        self._curves = curves
        self._ranges = ranges
        self._has_chords = has_chords

    def round(self, local: LocalModel, directions: np.ndarray, rho: float) -> RoundProblem:
        """A pipe whose direction is given is a plain cone. One that is open gets a binary."""
        iterate = self._iterate
        curves = self._curves
        known = np.flatnonzero(~np.isnan(directions))
        open_pipes = np.flatnonzero(np.isnan(directions))
        model = ConeModel(iterate, iterate.subproblem(local), curves, self._ranges, spare=2 * len(open_pipes))
        directed = model.directed(known, directions[known])
        model.add_cones(directed)
        model.at_most_zero(-directed.flow)
        if self._has_chords:
            # Twice as steep as they could be, they bind at no exact point, and so take no part of a price.
            model.add_chords(directed, directions[known], steepness=2)
        forward, undirected = self._add_big_m(model, open_pipes)

        order = np.argsort(np.concatenate([known, open_pipes]))
        high = Affine.stacked([directed.high, undirected.high], model.width)[order]
        low = Affine.stacked([directed.low, undirected.low], model.width)[order]
        last_flow = model.flow.offset
        last_output = model.output.offset
        last_low = np.minimum(model.start.offset, model.end.offset)
        tangents = (model.flow * 2 - last_flow) * (last_flow / curves.weymouth) + (low * 2 - last_low) * last_low
        fuel_slacks = model.burnt - (model.output * 2 - last_output) * (curves.fuel * last_output)
        sizes = iterate.program.sizes
        cost_unit = iterate.cost_unit
        pipe_price = rho * cost_unit / sizes["bar"] ** 2
        fuel_price = rho * cost_unit / sizes["t/h"]

        problem = model.problem()
        is_integer = np.zeros(model.width, bool)
        is_integer[forward.matrix.indices] = True
        by_pipes = 2 * high.offset @ high.matrix - tangents.matrix.sum(axis=0)
        problem = replace(
            problem,
            gradient=problem.gradient + pipe_price * by_pipes + fuel_price * fuel_slacks.matrix.sum(axis=0),
            hessian=(problem.hessian + 2 * pipe_price * (high.matrix.T @ high.matrix)).tocsr(),
            cost_unit=max(rho, 1) * cost_unit,  # so that the solvers' numbers stay near 1 as ρ grows
            is_integer=is_integer,
            separators=(),
        )
        penalty = pipe_price * (high.offset**2 - tangents.offset).sum() + fuel_price * fuel_slacks.offset.sum()
        return RoundProblem(problem, iterate.cost + penalty, forward, undirected.high)

    def _add_big_m(self, model: ConeModel, pipes: np.ndarray) -> tuple[Affine, DirectedPipes]:
        """(21), where the low pressure is the sum less the high one. The flow's sign is tied to the binary too."""
        flow = model.flow[pipes]
        start = model.start[pipes]
        end = model.end[pipes]
        flow_range, start_range, end_range = (
            Ranges(ranges.lower[pipes], ranges.upper[pipes])
            for ranges in (model.flow_range, model.start_range, model.end_range)
        )
        forward = model.unknowns(1.0 * (start.offset >= end.offset), np.zeros(len(pipes)), np.ones(len(pipes)), "")
        least_high, most_high = np.maximum(start_range, end_range)
        high = model.unknowns(np.maximum(start.offset, end.offset), least_high, most_high, "bar")
        ways = (
            (forward, flow, flow_range.upper, start_range, end, end_range),
            (-forward + 1, -flow, -flow_range.lower, end_range, start, start_range),
        )
        for is_taken, flow_this_way, most_flow, inlet_range, outlet, outlet_range in ways:
            # M is the largest drop that the ranges allow in this direction.
            lowest = outlet_range.lower
            at_most_flow = np.sqrt(lowest**2 + most_flow**2 / self._curves.weymouth[pipes])
            big_m = np.minimum(inlet_range.upper, at_most_flow) - lowest
            model.at_most_zero(outlet - high, high - outlet - is_taken * big_m, flow_this_way - is_taken * most_flow)
        undirected = DirectedPipes(pipes, flow, high, start + end - high)
        model.add_cones(undirected)
        return forward, undirected

    def start(self, local: LocalModel, is_first: bool) -> ConvexProblem:
        """A Newton step on the friction's cost. The first has the curvature at a typical flow."""
        iterate = self._iterate
        curves = self._curves
        sizes = iterate.program.sizes
        price = _FRICTION_COST * iterate.cost_unit / (sizes["t/h"] * sizes["bar"] ** 2 * curves.weymouth)
        flow = curves.flow(iterate.x)
        size = np.maximum(abs(flow), sizes["t/h"] * (1 if is_first else _LEAST_START_FLOW))
        by_flow = curves.flow.matrix
        problem = iterate.subproblem(local)
        curvature = Affine(by_flow, flow).widened(problem.width).matrix
        return replace(
            problem,
            gradient=problem.gradient + (price * flow * abs(flow)) @ curvature,
            hessian=(problem.hessian + curvature.T @ diagonal(2 * price * size) @ curvature).tocsr(),
        )

    def slack(self, last: np.ndarray, x: np.ndarray) -> float:
        """(29): the largest slack at x of a row linearised at the last point, as a share of its smaller side."""
        curves = self._curves
        low, high = np.sort([curves.start(x), curves.end(x)], axis=0)
        last_low = np.minimum(curves.start(last), curves.end(last))
        last_flow = curves.flow(last)
        last_output = curves.output(last)
        of_pipes = last_flow * (2 * curves.flow(x) - last_flow) / curves.weymouth + last_low * (2 * low - last_low)
        of_fuel = curves.fuel * last_output * (2 * curves.output(x) - last_output)
        return max(
            float(((side - tangent) / np.maximum(np.minimum(abs(side), abs(tangent)), least)).max(initial=0))
            for side, tangent, least in ((high**2, of_pipes, _LEAST_SQUARE), (curves.burnt(x), of_fuel, _LEAST_FUEL))
        )
