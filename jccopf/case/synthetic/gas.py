"""A gas network that can carry its peak with every well at its share, but not with the cheap ones at their limit.

Each pipe is sized for its flow q at the peak. With the Weymouth equation q·|q| = K·(p_from² − p_to²), all the K are
then scaled so that the peak's pressures just span the allowed range.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from jccopf.case.synthetic.graph import Graph, far_apart, incidence_of, numbered
from jccopf.case.synthetic.power import GAS_PRICE

_HIGHEST_BAR = 70.0
_LOWEST_BAR = 48.0  # at the peak
_PACK_HOURS = 5.0  # of peak demand, that the pipes hold
_SUBSTITUTIONS = 40  # enough for the pressures to settle well within the 2 bar that the limits leave


def _potential(ends: sp.csr_array, conductance: np.ndarray, injection: np.ndarray) -> np.ndarray:
    """The potentials of a linear network under these injections, with the first node at 0."""
    laplacian = sp.csc_array((ends.T @ sp.diags_array(conductance) @ ends)[1:, 1:])
    return np.concatenate([[0], splu(laplacian).solve(injection[1:])])


def _squared_pressures(ends: sp.csr_array, weymouth: np.ndarray, flow: np.ndarray, injection: np.ndarray) -> np.ndarray:
    """The steady state, up to a constant, by damped substitution."""
    for _ in range(_SUBSTITUTIONS):
        conductance = weymouth / np.maximum(abs(flow), 1e-6 * abs(injection).max())
        squared = _potential(ends, conductance, injection)
        flow = (flow + conductance * (ends @ squared)) / 2
    return squared


def _stations(
    graph: Graph, injection: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compressors, each pointing along its flow, their flows, and the pipes. No loop passes a compressor."""
    count = len(injection)
    tree = incidence_of(graph.tree, count)
    flow = tree @ _potential(tree, np.ones(count - 1), injection)
    is_station = np.zeros(count - 1, dtype=bool)
    is_station[np.argsort(-abs(flow) * rng.random(count - 1))[: max(1, count // 12) * (count > 3)]] = True
    kept = abs(tree[~is_station])
    zone = connected_components(kept.T @ kept, directed=False)[1]
    loops = graph.spare[zone[graph.spare[:, 0]] == zone[graph.spare[:, 1]]][: int(np.ceil(0.12 * count))]
    stations = np.where(flow[is_station, None] > 0, graph.tree[is_station], graph.tree[is_station, ::-1])
    return stations, abs(flow[is_station]), np.concatenate([graph.tree[~is_station], loops])


def _network(
    graph: Graph, injection: np.ndarray, peak: float, rng: np.random.Generator
) -> tuple[dict[str, pd.DataFrame], np.ndarray]:
    """The tables of the network, and its pressures at the peak."""
    count = len(injection)
    stations, station_flow, pipes = _stations(graph, injection, rng)
    edges = np.concatenate([pipes, stations])
    ends = incidence_of(edges, count)
    length = graph.lengths(edges)
    flow = ends @ _potential(ends, 1 / length, injection) / length
    size = abs(flow) + 0.1 * abs(flow).mean() + 0.005 * peak
    # An idle compressor passes gas with no drop in pressure.
    weymouth = size**2 / length * np.where(np.arange(len(edges)) < len(pipes), 1, 1e6)
    squared = _squared_pressures(ends, weymouth, flow, injection)
    scale = max(np.ptp(squared), 0.1) / (_HIGHEST_BAR**2 - _LOWEST_BAR**2)
    pressure = np.sqrt(_HIGHEST_BAR**2 - (squared.max() - squared) / scale)
    volume = (length * size**0.8)[: len(pipes)]
    nodes = {
        "id": numbered("n", count),
        "pressure_min_bar": np.floor(np.minimum(pressure - 2, 50)),
        "pressure_max_bar": _HIGHEST_BAR,
    }

    def branches(prefix: str, pairs: np.ndarray, **columns: object) -> pd.DataFrame:
        places = {"from_node": numbered("n", pairs[:, 0]), "to_node": numbered("n", pairs[:, 1])}
        return pd.DataFrame({"id": numbered(prefix, len(pairs)), **places, **columns})

    linepack = _PACK_HOURS * peak * volume / volume.sum() / (_HIGHEST_BAR + _LOWEST_BAR)
    tables = {
        "gas_nodes": pd.DataFrame(nodes),
        "pipes": branches("p", pipes, weymouth=(scale * weymouth[: len(pipes)]).round(6), linepack=linepack.round(4)),
        "compressors": branches(
            "c", stations, ratio_max=1.3, fuel_fraction=0.005, flow_max_t_per_h=np.ceil(2 * station_flow + 0.1 * peak)
        ),
    }
    return tables, pressure


def size_gas(
    graph: Graph, node_of_unit: np.ndarray, fuel: np.ndarray, swing: np.ndarray, hours: float, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """The gas tables, for units that burn up to `fuel` and whose burn may swing by `swing`, both in t/h."""
    count = len(graph.points)
    # The cheap gas must cross the network to take the place of the expensive gas.
    wells = far_apart(graph, min(max(2, count // 12), count - 1))
    order = rng.permutation(count)
    served = np.sort(order[~np.isin(order, wells)][: max(1, round(0.55 * count))])
    size = rng.uniform(0.3, 1.7, len(served))
    demand = (2 * fuel.sum() * size / size.sum()).round(2)
    # The rest is for the compressors' fuel, and for gas that the pipes and storages take in.
    withdrawal = 1.08 * (np.bincount(node_of_unit, fuel, count) + np.bincount(served, demand, count))
    peak = withdrawal.sum()
    share = rng.dirichlet(np.full(len(wells), 8.0))
    network, pressure = _network(graph, np.bincount(wells, peak * share, count) - withdrawal, peak, rng)
    # The cheapest well is the one that already needs the most pressure.
    price = GAS_PRICE * np.linspace(0.8, 1.25, len(wells))[np.argsort(np.argsort(-pressure[wells]))]
    storage_nodes = np.unique(node_of_unit)
    rate = np.ceil(
        1.2 * np.bincount(node_of_unit, swing)[storage_nodes] + 0.05 * np.bincount(node_of_unit, fuel)[storage_nodes]
    )
    start_level = np.ceil(rate * hours)  # reserves add up over the horizon
    storages = {
        "id": numbered("s", storage_nodes),
        "node": numbered("n", storage_nodes),
        "level_max_t": 2 * start_level,
        "level_start_t": start_level,
        "charge_max_t_per_h": rate,
        "discharge_max_t_per_h": rate,
        "charge_cost": 12,
        "discharge_cost": 20,
    }
    supply = {"flow_max_t_per_h": np.ceil(peak * np.minimum(share + 1.8 / len(wells), 1)), "cost": price.round(1)}
    loads = {"flow_t_per_h": demand, "profile": "gas", "shed_cost": 5000}
    return network | {
        "wells": pd.DataFrame({"id": numbered("w", wells), "node": numbered("n", wells), **supply}),
        "storages": pd.DataFrame(storages),
        "gas_loads": pd.DataFrame({"id": numbered("e", served), "node": numbered("n", served), **loads}),
    }
