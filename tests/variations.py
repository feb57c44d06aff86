"""A seeded family of awkward cases. Each is a base case on another day, with one to three twists."""

from itertools import pairwise

import numpy as np
import pandas as pd

import jccopf
from jccopf.case.wind import simulate_wind, wind_mixture


def other_day(case, rng):
    capacities = case.wind_farms["capacity_mw"].to_dict()
    forecast = simulate_wind(capacities, case.periods, int(rng.integers(2**31))).forecast
    profiles = case.profiles.assign(**dict(zip(capacities, forecast.T, strict=True)))
    return case.replace(profiles=profiles, mixture=wind_mixture(capacities, forecast))


def scaled_loads(case, rng):
    power, gas = rng.uniform(0.7, 1.3), rng.uniform(0.4, 1.8)
    loads = case.loads.assign(p_mw=power * case.loads.p_mw)
    return case.replace(loads=loads, gas_loads=case.gas_loads.assign(flow_t_per_h=gas * case.gas_loads.flow_t_per_h))


def tight_pressures(case, rng):
    nodes = case.gas_nodes
    rise = rng.uniform(0, 0.6, len(nodes)) * (nodes.pressure_max_bar - nodes.pressure_min_bar)
    pipes = case.pipes.assign(weymouth=case.pipes.weymouth * rng.uniform(0.4, 1, len(case.pipes)))
    return case.replace(gas_nodes=nodes.assign(pressure_min_bar=nodes.pressure_min_bar + rise), pipes=pipes)


def tight_lines(case, rng):
    return case.replace(lines=case.lines.assign(limit_mw=case.lines.limit_mw * rng.uniform(0.65, 1, len(case.lines))))


def units_off(case, rng):
    commitment = {}
    for unit in rng.choice(case.generators.index, max(1, len(case.generators) // 5), replace=False):
        first, length = rng.integers(case.periods), rng.integers(1, case.periods)
        commitment[unit] = 1 - np.roll(np.arange(case.periods) < length, first)
    return case.replace(commitment=commitment)


def idle_mesh(case, rng):
    """A ring of empty nodes, whose pipes carry next to nothing, and two more pipes that close loops."""
    nodes, pipes = case.gas_nodes.reset_index(), case.pipes.reset_index()
    anchor = nodes.iloc[rng.integers(len(nodes))]
    ring = [anchor.id, "ring1", "ring2", "ring3", anchor.id]
    ends = [*pairwise(ring), ("ring1", "ring3")]
    for pipe in pipes.iloc[rng.choice(len(pipes), 2)].itertuples():
        beyond = pipes[(pipes.from_node == pipe.to_node) & (pipes.to_node != pipe.from_node)].to_node.tolist()
        ends.append((beyond[0] if beyond else pipe.to_node, pipe.from_node))
    added = pd.DataFrame(ends, columns=["from_node", "to_node"]).assign(
        id=[f"mesh{i}" for i in range(len(ends))],
        weymouth=rng.choice(pipes.weymouth, len(ends)),
        linepack=pipes.linepack.median() * rng.choice([0, 0.01, 1]),
    )
    empty = pd.DataFrame([anchor.to_dict() | {"id": name} for name in ring[1:-1]])
    return case.replace(
        gas_nodes=pd.concat([nodes, empty], ignore_index=True), pipes=pd.concat([pipes, added], ignore_index=True)
    )


def must_run_wells(case, rng):
    wells = case.wells
    return case.replace(wells=wells.assign(flow_min_t_per_h=wells.flow_max_t_per_h * rng.uniform(0.2, 0.6, len(wells))))


def negative_prices(case, rng):
    wells, units = case.wells.copy(), case.generators.copy()
    wells.loc[rng.choice(wells.index), "cost"] = -rng.uniform(10, 300)
    units.loc[rng.choice(units.index), "cost_1"] = -rng.uniform(1, 40)
    return case.replace(
        wells=wells, generators=units, wind_farms=case.wind_farms.assign(spill_cost=rng.uniform(-5, 60))
    )


def little_linepack(case, rng):
    return case.replace(pipes=case.pipes.assign(linepack=case.pipes.linepack * rng.choice([0, 0.05])))


TWISTS = (
    scaled_loads,
    tight_pressures,
    tight_lines,
    units_off,
    idle_mesh,
    must_run_wells,
    negative_prices,
    little_linepack,
)


def variation(seed, base=None):
    """The case, and the names of its twists. Without a base, it is the demo or a generated case."""
    rng = np.random.default_rng(seed)
    if base is None and seed % 2:
        sizes = {"buses": int(rng.integers(6, 25)), "gas_nodes": int(rng.integers(5, 16)), "farms": 2}
        base = jccopf.generate_case(**sizes, periods=int(rng.choice([6, 12, 24])), seed=seed, history_rows=0)
    case = other_day((base or jccopf.demo_case()).replace(history=None, holdout=None), rng)
    twists = [TWISTS[i] for i in sorted(rng.choice(len(TWISTS), rng.integers(1, 4), replace=False))]
    for twist in twists:
        case = twist(case, rng)
    return case, [twist.__name__ for twist in twists]
