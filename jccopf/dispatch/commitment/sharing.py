"""The shares of the errors, as they follow from which units are on."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from jccopf.case import series
from jccopf.dispatch.commitment.fleet import Fleet
from jccopf.margins.margins import Margins
from jccopf.model.component import Component
from jccopf.model.power.response import Response

# Past this, a unit that is on to within the solver's tolerance could shirk a share that matters.
_MOST_LEVEL = 1e4
_TANGENTS = 8


def shares_of_units_on(fleet: Fleet, margins: Margins, on: cp.Variable, free: bool) -> Response:
    """`margins` are those with every available unit on."""
    case, islands = fleet.case, margins.exposure.unit_islands
    shares, full = cp.Variable(on.shape), margins.shares * islands.any(axis=1)
    variables, rules = {"participation": shares}, {"share_min": shares >= 0}
    if free or not islands.size:
        may_take_part = series.can_respond(case) * islands.any(axis=1) * (fleet.most > fleet.least)
        rules["share_max"] = shares <= cp.multiply(may_take_part.astype(float), on)
    else:
        variables["level"] = level = cp.Variable((case.periods, islands.shape[1]))
        rules |= _in_proportion(shares, level, on, full, islands, 1 / _least_weight_on(fleet, margins))
    if islands.size:
        rules["shares_sum_to_one"] = shares @ islands == 1
        # The case must stay valid at its own shares too.
        weighted = (full > 0).astype(float)
        rules["someone_has_weight"] = cp.multiply(weighted, on) @ islands >= np.minimum(weighted @ islands, 1)
    return Response(
        Component("generators", case.generators.index, variables=variables, constraints=rules),
        more=cp.multiply(margins.shortfall, shares),
        less=cp.multiply(margins.surplus, shares),
        reserve_up=cp.multiply(np.maximum(margins.shortfall, 0), shares),
        reserve_down=cp.multiply(np.maximum(margins.surplus, 0), shares),
    )


def _in_proportion(
    shares: cp.Variable, level: cp.Variable, on: cp.Variable, full: np.ndarray, islands: np.ndarray, top: np.ndarray
) -> dict[str, cp.Constraint]:
    """share = full·level·on, exactly where `on` is 0 or 1. `full` is the share with all units on, at level 1."""
    if_on, most = cp.multiply(full, level @ islands.T), full * (top @ islands.T)
    rules = {
        "level_min": level >= 1,
        "level_max": level <= top,
        "share_of_unit_off": shares <= cp.multiply(np.minimum(most, 1), on),
        "share_at_least_full": shares >= cp.multiply(full, on),
        "share_below_level": shares <= if_on - cp.multiply(full, 1 - on),
        "share_above_level": shares >= if_on - cp.multiply(most, 1 - on),
    }
    # The level is 1 over the weight that is on. Its tangents add nothing to the MILP, and much to its relaxation.
    weight_on = cp.multiply(full, on) @ islands
    for number, power in enumerate(np.linspace(0, 1, _TANGENTS)):
        touch = top**power
        rules[f"level_tangent_{number}"] = level >= 2 * touch - cp.multiply(touch**2, weight_on)
    return rules


def _least_weight_on(fleet: Fleet, margins: Margins) -> np.ndarray:
    """A part of its whole weight that each uncertain island (periods x islands) cannot do without."""
    short, swing = np.maximum(margins.shortfall, 0), np.maximum(margins.shortfall, 0) + np.maximum(margins.surplus, 0)
    least = []
    for members, island in zip(margins.exposure.unit_islands.T > 0, margins.exposure.uncertain_islands, strict=True):
        weight = margins.shares[:, members]
        capacity = np.maximum(fleet.most * fleet.available, 0)[:, members]
        wanted = _left_to_generators(fleet, int(island)) + short[:, members].max(axis=1)
        least.append(
            np.maximum.reduce(
                [
                    np.where(weight > 0, weight, 1).min(axis=1),
                    _lightest(weight, capacity, wanted),
                    _lightest(weight, (weight > 0) * (fleet.most - fleet.least)[:, members], swing[:, members].max(1)),
                ]
            )
        )
    return np.clip(np.transpose(least) * (1 - 1e-9), 1 / _MOST_LEVEL, 1)


def _lightest(weight: np.ndarray, size: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The least weight, in each period, of parts of units whose sizes add up to what is wanted."""
    order = np.argsort(weight / np.maximum(size, 1e-12), axis=1)
    weight, size = (np.take_along_axis(array, order, axis=1) for array in (weight, size))
    taken = np.clip(wanted[:, None] - (size.cumsum(axis=1) - size), 0, size)
    return (weight * taken / np.maximum(size, 1e-12)).sum(axis=1)


def _left_to_generators(fleet: Fleet, island: int) -> np.ndarray:
    """The island's load in each period, less the most that could come from elsewhere."""
    case, links = fleet.case, fleet.case.links
    demand = series.demand(case)
    received = series.values(links, "flow_max_mw") * series.values(links, "efficiency")
    terms = (
        (case.loads["bus"], demand - series.sheddable(case.loads, demand)),
        (case.wind_farms["bus"], -series.forecast(case)),
        (case.batteries["bus"], -series.values(case.batteries, "discharge_max_mw")),
        (links["from_bus"], series.values(links, "flow_min_mw")),
        (links["to_bus"], series.values(links, "loss_mw") - received),
    )
    within = (power @ (series.island_of(case, buses.to_frame("bus")) == island) for buses, power in terms)
    return sum(within, np.zeros(case.periods))
