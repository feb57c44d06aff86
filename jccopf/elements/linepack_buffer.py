"""Line pack as the buffer: gas-fired units with no storage draw their further fuel from the pipes.

Such a *piped* unit moves by m = −α·Ω, and draws f′(p)·m + fuel_2·m² more at its node. The wells answer the total of
that `renomination_h` later, by their shares and within their bounds. The pressures follow from `GasResponse`, period
after period, so only whole paths of the errors can tell how often a pressure bound is violated.

This module has both sides of that: the simulation of the paths, and the margins that the program keeps for them.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from math import ceil
from typing import NamedTuple

import numpy as np

from jccopf.elements.chance import SampledLimit, Step
from jccopf.elements.element import KindSchedule, Schedule
from jccopf.elements.gas_nodes import GasNodes
from jccopf.elements.gas_response import GasResponse
from jccopf.elements.generators import Generators
from jccopf.elements.interfaces import CaseView, ErrorExposure, ModelBuilder
from jccopf.elements.linear import Linear
from jccopf.elements.pipes import Pipes
from jccopf.elements.wells import Wells
from jccopf.errors import InputError

LIMITS = {"up": "pressure_max_bar", "down": "pressure_min_bar"}


def piped_units(case: CaseView) -> np.ndarray:
    """The positions of the generators that may draw on the line pack."""
    units = Generators.of(case)
    return np.flatnonzero(units.burns_gas & (units.at("storage") < 0) & case.linepack_buffer)


def require_linepack(case: CaseView) -> None:
    if len(piped_units(case)) and not Pipes.of(case).linepack.any():
        raise InputError(
            "linepack_buffer is true in case.toml, but no pipe in pipes.csv has a linepack to draw on. Give the "
            "pipes theirs, or give the gas-fired units a storage."
        )


def draws_on_pipes(case: CaseView, schedule: Schedule, exposure: ErrorExposure) -> bool:
    """Whether any piped unit has a share of an uncertain island's error in this schedule."""
    piped = piped_units(case)
    if not len(piped) or not len(Pipes.of(case)):
        return False
    shares = schedule[Generators.table]["participation"][:, piped]
    return bool((shares @ exposure.members(Generators.of(case))[piped]).any())


class Buffer:
    """A schedule's gas network as a buffer: what the piped units draw from it, and how the wells answer.

    delay: the periods after which the wells answer.
    well_shares: each well's part of that answer (wells x 1).
    leeway: how far each well can go down, and up (2 x periods x wells).
    shares, fuel_slope: of the piped units (periods x units).
    members: 1 for each piped unit's uncertain island (units x islands).
    """

    def __init__(self, case: CaseView, schedule: Schedule, exposure: ErrorExposure) -> None:
        self.network = GasResponse(case, schedule)
        self.delay = ceil(case.renomination_h / case.period_hours - 1e-9)

        wells = Wells.of(case)
        self.well_shares = wells.participation[:, None] / (wells.participation.sum() or 1)
        least, most = wells.flow_range
        supply = schedule[wells.table]["flow_t_per_h"]
        self.leeway = np.maximum([supply - least, most - supply], 0)

        units = Generators.of(case)
        piped = piped_units(case)
        dispatch = KindSchedule(schedule, units.table)
        self.members = exposure.members(units)[piped]
        self.shares = dispatch.participation[:, piped]
        self.fuel_slope = (units.fuel_1 + 2 * units.fuel_2 * dispatch.p_mw)[:, piped]
        self._fuel_2 = units.fuel_2[piped]

        # Nodes x (the wells, and then the piped units).
        places = np.concatenate([wells.at("node"), units.at("gas_node")[piped]])
        self.incidence = np.arange(len(GasNodes.of(case)))[:, None] == places

    def fuel(self, period: int, totals: np.ndarray) -> np.ndarray:
        """What each unit draws beyond its schedule (units x paths), given the islands' errors (islands x paths)."""
        move_per_mw = -self.shares[period, :, None] * self.members
        linear = self.fuel_slope[period, :, None] * move_per_mw
        quadratic = self._fuel_2[:, None] * move_per_mw**2
        return np.hstack([linear, quadratic]).astype(totals.dtype) @ np.vstack([totals, totals**2])

    def paths(self, pressure: np.ndarray) -> PressurePaths:
        """Begin paths that are so far from the scheduled pressures (nodes x paths)."""
        return PressurePaths(self, pressure)


class PressurePaths:
    """Paths of the pressures. `step` is called for each period in turn."""

    def __init__(self, buffer: Buffer, pressure: np.ndarray) -> None:
        self._buffer = buffer
        self._pressure = pressure
        self._unanswered: dict[int, np.ndarray] = {}  # by period: the fuel that the wells have yet to make good

    def step(self, period: int, fuel: np.ndarray) -> np.ndarray:
        """Draw the further fuel (units x paths), and return how far each pressure is from its schedule.

        A path is NaN from the period in which the network had no answer.
        """
        buffer = self._buffer
        self._unanswered[period] = fuel.sum(axis=0)
        due = self._unanswered.pop(period - buffer.delay, np.zeros(fuel.shape[1], fuel.dtype))
        down, up = buffer.leeway[:, period, :, None].astype(fuel.dtype)
        supply = np.clip(buffer.well_shares.astype(fuel.dtype) * due, -down, up)
        gas = buffer.incidence.astype(fuel.dtype) @ np.vstack([supply, -fuel])
        self._pressure = buffer.network.step(period, self._pressure, gas)
        return self._pressure


def pressure_limits(case: CaseView, schedule: Schedule, exposure: ErrorExposure) -> Iterator[SampledLimit]:
    """The pressure bounds as limits that paths judge, if the schedule draws on the pipes at all."""
    if not draws_on_pipes(case, schedule, exposure):
        return
    nodes = GasNodes.of(case)
    exposure = exposure.under(case, schedule)
    buffer = Buffer(case, schedule, exposure)
    pressure = schedule[nodes.table]["pressure_bar"]
    room_above = (nodes.pressure_max_bar - pressure).astype(np.float32)
    room_below = (pressure - nodes.pressure_min_bar).astype(np.float32)

    def follow(samples: int) -> Step:
        paths = buffer.paths(np.zeros((len(nodes), samples), np.float32))

        def step(period: int, errors: np.ndarray) -> np.ndarray:
            totals = (exposure.totals[period] @ errors.T).astype(np.float32)
            rise = paths.step(period, buffer.fuel(period, totals))
            excess = np.empty((2, *rise.shape), np.float32)
            np.subtract(rise, room_above[period, :, None], out=excess[0])
            np.subtract(-room_below[period, :, None], rise, out=excess[1])
            # A collapse violates every lower bound, and no upper one.
            excess[:, :, np.isnan(rise[0])] = np.array([-np.inf, np.inf])[:, None, None]
            return excess.mT

        return step

    yield SampledLimit(nodes.chance_kind, nodes.table, nodes.ids, follow, LIMITS)


class PressureMargins(NamedTuple):
    """What a dispatch keeps clear of each pressure's bounds.

    Where it chooses the shares, the margins are linearised in each piped unit's highest share so far, since the pipes
    remember: bar + by_share·(max(α[1..t]) − highest). That is rough, so it holds within a trust region.
    """

    bar: np.ndarray  # below the upper bound, and above the lower one (2 x periods x nodes)
    leeway: np.ndarray  # in t/h, that the wells keep so that they can answer: down, and up (2 x periods x wells)
    parts: np.ndarray  # that leeway, as a part of what they would need to answer in full (2 x 1 x 1)
    by_share: np.ndarray | None = None  # 2 x periods x nodes x piped units
    highest: np.ndarray | float = 0.0  # the highest shares so far at which the margins were measured
    trust: float = 1.0  # how far those may rise

    def halfway_to(self, other: PressureMargins) -> PressureMargins:
        return self._replace(
            bar=(self.bar + other.bar) / 2,
            leeway=(self.leeway + other.leeway) / 2,
            parts=(self.parts + other.parts) / 2,
        )

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The margins under these shares of the piped units."""
        if self.by_share is None:
            return self.bar
        return self.bar + np.einsum("stnu,tu->stn", self.by_share, np.maximum.accumulate(shares) - self.highest)

    def build(self, model: ModelBuilder, nodes: GasNodes) -> Linear:
        """Add the pressures, with their bounds tightened by the margins."""
        if self.by_share is None:
            rise, fall = self.bar
            pressure = model.variable("pressure_bar")
        else:
            rise, fall = self._build_by_share(model, nodes, self.by_share)
            pressure = model.variable("pressure_bar", nodes.pressure_min_bar, nodes.pressure_max_bar)
        # Rows that hold every piped unit's share are dense, so they are added only once they are violated.
        is_dense = self.by_share is not None
        least, most = nodes.pressure_range
        model.limit("pressure_min_bar", pressure - fall >= least, is_lazy=is_dense)
        model.limit("pressure_max_bar", pressure + rise <= most, is_lazy=is_dense)
        return pressure

    def _build_by_share(self, model: ModelBuilder, nodes: GasNodes, by_share: np.ndarray) -> list[Linear]:
        piped = piped_units(nodes.case)
        highest = model.unknowns("highest_share", Generators.of(nodes.case).ids[piped])
        model.require("highest_share", highest >= model.shares_of(Generators)[:, piped])
        model.require("highest_share_so_far", highest >= highest.before(0))
        model.require("trusted_share", highest <= self.highest + self.trust)
        # Units x periods x 1, so that the sum over the first axis is over the units.
        change = (highest - self.highest)[np.arange(nodes.periods)[:, None], np.arange(len(piped))[:, None, None]]
        slopes_by_side = np.moveaxis(by_share, 3, 1)
        return [(change * slopes).sum() + bar for bar, slopes in zip(self.bar, slopes_by_side, strict=True)]

    def causes(self, nodes: GasNodes, relaxed: Mapping[str, np.ndarray]) -> Iterator[str]:
        """Name the node whose margins take most of its range, of those whose bounds were relaxed if there are any."""
        part_of_range = self.bar.sum(axis=0) / np.maximum(nodes.pressure_max_bar - nodes.pressure_min_bar, 1e-9)
        was_relaxed = relaxed["pressure_min_bar"] | relaxed["pressure_max_bar"]
        if was_relaxed.any():
            part_of_range = part_of_range * was_relaxed
        if part_of_range.any():
            period, node = np.unravel_index(part_of_range.argmax(), part_of_range.shape)
            yield (
                f"Line pack is the buffer: in period {period + 1}, gas node {nodes.ids[node]} must stay "
                f"{self.bar[1, period, node]:.3g} bar above its pressure_min_bar and {self.bar[0, period, node]:.3g} "
                f"below its pressure_max_bar, which are {nodes.pressure_min_bar[node]:g} and "
                f"{nodes.pressure_max_bar[node]:g}. Shorten renomination_h, give a participation to wells that have "
                "room, use optimal participation, or give the units a storage."
            )
