"""How the errors of an island that cannot answer them travel over its links, as an offshore farm's do.

An island answers its errors if any of its elements has a share in any period. Every other island passes its total
error Ω on to its *outlets*: the links that lead one step nearer to an island that answers. The farthest islands go
first, so a hub passes on what it receives as well.

Outlet l takes the part w[l] of Ω, in proportion to its capacity in the direction in which the island is expected to
trade. With `near` and `far` the MW that one MW of its flow injects at its two ends:

    Δflow[l] = −w[l]·Ω/near[l],    and the far island receives far[l]·Δflow[l].

So an exporting island's error arrives multiplied by the efficiency, and an importing island's divided by it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from jccopf.elements import elements_of
from jccopf.elements.generators import Generators
from jccopf.elements.grid import grid_of, summed_by
from jccopf.elements.interfaces import CaseView
from jccopf.elements.links import Links
from jccopf.elements.loads import Loads


class LinkRoutes(NamedTuple):
    """Where a unit of each error goes. The first axis of each array is over the periods."""

    totals: np.ndarray  # x islands x variables: what each island has left to answer
    flows: np.ndarray  # x links x variables: the change in each link's flow
    end_factors: np.ndarray  # x (from_bus, to_bus) x links: what a MW of flow injects at each end
    is_at_risk: np.ndarray  # x (upper, lower) x links: whether the errors could push the flow past that bound


def route_errors(case: CaseView, island_errors: np.ndarray) -> LinkRoutes | None:
    """Route each island's own errors (islands x variables). None if no error has to cross a link."""
    links = Links.of(case)
    if not links.has_margins:
        return None
    least, most = links.flow_range
    is_steerable = np.asarray((most > least).any(axis=0))
    distance = _links_to_an_answer(case, is_steerable)
    passes_on = np.isfinite(distance) & (distance > 0)
    if not island_errors[passes_on].any():
        return None

    routes = LinkRoutes(
        totals=np.repeat(island_errors[None], case.periods, axis=0),
        flows=np.zeros((case.periods, len(links), island_errors.shape[1])),
        end_factors=np.zeros((case.periods, 2, len(links))),
        is_at_risk=np.zeros((case.periods, 2, len(links)), bool),
    )
    surplus = _expected_surplus(case)
    has_demand = np.isin(np.arange(len(distance)), Loads.of(case).islands())
    from_island = links.islands("from_bus")
    to_island = links.islands("to_bus")
    farthest_first = sorted(np.flatnonzero(passes_on), key=lambda island: -distance[island])
    for island in farthest_first:
        starts_here = from_island == island
        far_island = np.where(starts_here, to_island, from_island)
        is_outlet = is_steerable & (starts_here | (to_island == island)) & (distance[far_island] < distance[island])
        # With no demand and one neighbour, the links carry just what is produced, and that is never below 0.
        only_exports = not has_demand[island] and len(set(far_island[is_outlet])) == 1
        parts, is_exporting = _split(links, is_outlet, starts_here, surplus[:, island] >= 0, only_exports)

        from_factor, to_factor = links.end_factors(is_reversed=is_exporting[:, None] != starts_here)
        near_factor = np.where(starts_here, from_factor, to_factor)
        far_factor = np.where(starts_here, to_factor, from_factor)
        for link in np.flatnonzero(is_outlet):
            flow_per_mw = -parts[:, link] / near_factor[:, link]
            routes.flows[:, link] = flow_per_mw[:, None] * routes.totals[:, island]
            routes.totals[:, far_island[link]] += far_factor[:, link, None] * routes.flows[:, link]
            routes.end_factors[:, 0, link] = from_factor[:, link]
            routes.end_factors[:, 1, link] = to_factor[:, link]
            surplus[:, far_island[link]] += far_factor[:, link] * flow_per_mw * surplus[:, island]
            has_demand[far_island[link]] |= has_demand[island]

            carries_errors = routes.flows[:, link].any(axis=1)
            allows_no_flow = (least[:, link] <= 0) & (most[:, link] >= 0)
            outward, inward = (0, 1) if starts_here[link] else (1, 0)
            routes.is_at_risk[:, outward, link] = carries_errors
            routes.is_at_risk[:, inward, link] = carries_errors & ~(only_exports & allows_no_flow)
        routes.totals[:, island] = 0
    return routes


def _links_to_an_answer(case: CaseView, is_usable: np.ndarray) -> np.ndarray:
    """How many links lie between each island and the nearest one that answers errors; infinite if none is reached."""
    count = grid_of(case).islands
    answers = np.zeros(count, bool)
    for kind in elements_of(case):
        if (weights := kind.share_weights()) is not None:
            answers[kind.islands()[(weights > 0).any(axis=0)]] = True
    if not answers.any():
        return np.full(count, np.inf)
    links = Links.of(case)
    ends = links.islands("from_bus")[is_usable], links.islands("to_bus")[is_usable]
    graph = sp.csr_array((np.ones(is_usable.sum()), ends), shape=(count, count))
    return dijkstra(graph, directed=False, indices=np.flatnonzero(answers), unweighted=True, min_only=True)


def _expected_surplus(case: CaseView) -> np.ndarray:
    """What each island could produce, less its demand (periods x islands)."""
    count = grid_of(case).islands
    units = Generators.of(case)
    surplus = summed_by(units.on * units.output_range[1], units.islands(), count)
    for kind in elements_of(case):
        if kind.error_sign:
            surplus += kind.error_sign * summed_by(kind.expected(), kind.islands(), count)
    return surplus


def _split(
    links: Links, is_outlet: np.ndarray, starts_here: np.ndarray, has_surplus: np.ndarray, only_exports: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each link's part of an island's error (periods x links), and in which periods the island exports."""
    least, most = links.flow_range
    can_move = is_outlet & (most > least)
    outward = np.maximum(np.where(starts_here, most, -least), 0) * can_move
    inward = np.maximum(np.where(starts_here, -least, most), 0) * can_move
    is_exporting = np.where(has_surplus, outward.any(axis=1), ~inward.any(axis=1))
    capacity = np.where(is_exporting[:, None], outward, inward)
    # Where every outlet is out, a farm is shut in and its error goes nowhere. A load's error cannot be left
    # unanswered, so it stays on the links, whose bounds then show that there is no dispatch.
    if not only_exports:
        capacity = np.where(capacity.any(axis=1, keepdims=True), capacity, is_outlet)
    total = capacity.sum(axis=1, keepdims=True)
    return capacity / np.where(total > 0, total, 1), is_exporting
