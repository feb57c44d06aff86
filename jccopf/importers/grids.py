"""What the grids' formats share: islands, parallel circuits, limits on a branch's angle, and piecewise costs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby, pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jccopf.elements.grid import BASE_MVA
from jccopf.importers.draft import Draft, DraftRow, Origin

CostPoint = tuple[float, float]  # MW and $/h

# Published curves are rounded, so a straight stretch may bulge by this part of the curve's highest cost.
_CURVE_ROUNDING = 1e-5
# A count of circuits that is this close to a whole number is meant as that number.
_CIRCUIT_ROUNDING = 1e-3
_MOST_CIRCUITS = 1000


def islands(draft: Draft) -> dict[str, int]:
    """The island of each bus, by the lines so far."""
    position = {bus: at for at, bus in enumerate(draft.tables["buses"])}
    lines = draft.tables["lines"].values()
    ends = np.array([[position[line[end]] for line in lines] for end in ("from_bus", "to_bus")], dtype=int)
    adjacency = sp.coo_array((np.ones(len(lines)), tuple(ends)), shape=(len(position), len(position)))
    return dict(zip(position, connected_components(adjacency, directed=False)[1].tolist(), strict=True))


def circuit_shares(name: str, count: float, origin: Origin) -> dict[str, float]:
    """The circuits of a branch, which can fail one at a time: the suffix of each one's id, and its share of the flow.

    A count that is not whole, as in an aggregated grid, gives whole circuits and a smaller one for the remainder.
    """
    if not 0 < count <= _MOST_CIRCUITS:
        origin.refuse(f"{name} has {count:g} parallel circuits; that must be above 0, and at most {_MOST_CIRCUITS:,}.")
    whole = math.floor(count + _CIRCUIT_ROUNDING)
    sizes = [1.0] * whole
    if count - whole > _CIRCUIT_ROUNDING:
        sizes.append(count - whole)
    if len(sizes) <= 1:
        return {"": 1.0}
    return {f"_{number}": size / sum(sizes) for number, size in enumerate(sizes, 1)}


def angle_limits_mw(reactance: float, shift_deg: float, low_deg: float, high_deg: float) -> tuple[float, float]:
    """The most flow along a line, and against it, that limits on the difference of its ends' angles allow."""
    if not reactance:
        return math.inf, math.inf
    least, most = np.sort(BASE_MVA * np.radians(np.subtract([low_deg, high_deg], shift_deg)) / reactance)
    return most, -least


def limit_columns(rating: float, angle_limits: tuple[float, float]) -> dict[str, float]:
    """The columns of a line that keeps both its rating and the result of `angle_limits_mw`."""
    along, against = (min(rating, limit) for limit in angle_limits)
    return {"limit_mw": along} if along == against else {"limit_mw": along, "limit_reverse_mw": against}


def rating_columns(rating: float, limits: dict[str, float]) -> dict[str, float]:
    """A line's rating in MVA, where limits on its angle keep its `limit_columns` from showing that."""
    return {} if limits == {"limit_mw": rating} else {"rating_mva": rating}


def add_shunt(draft: Draft, bus: str, mvar: float) -> None:
    """Add to the reactive power that a bus's shunts inject."""
    if mvar:
        row = draft.tables["buses"][bus]
        row["shunt_mvar"] = row.get("shunt_mvar", 0.0) + mvar


def set_cost_curve(draft: Draft, name: str, generator: DraftRow, points: Sequence[CostPoint]) -> None:
    """Add a piecewise-linear cost to a generator's `cost_0`. A straight one becomes `cost_0` and `cost_1`."""
    fixed_cost = generator.get("cost_0", 0.0)
    draft.piecewise_units[name] = fixed_cost
    is_finite = all(math.isfinite(value) for point in points for value in point)
    points = [point for point, _ in groupby(points)]  # a point may be given twice
    if len(points) == 1 and is_finite and generator["p_min_mw"] == generator["p_max_mw"]:
        generator["cost_0"] = fixed_cost + points[0][1]
        return
    if len(points) < 2 or not is_finite or any(left[0] >= right[0] for left, right in pairwise(points)):
        generator.origin.refuse(
            f"the cost curve of {name!r} needs two or more finite points, in order of rising output."
        )
    envelope, is_convex = _lower_convex_envelope(points)
    if not is_convex:
        draft.nonconvex_units.add(name)
    if len(envelope) > 2:
        draft.cost_points[name] = envelope
    else:
        (low_mw, low_cost), (high_mw, high_cost) = envelope
        slope = (high_cost - low_cost) / (high_mw - low_mw)
        generator.update(cost_0=fixed_cost + low_cost - slope * low_mw, cost_1=slope)


def remove_cost_curve(draft: Draft, name: str) -> None:
    """Undo `set_cost_curve` for a generator in service."""
    generator = draft.tables["generators"][name]
    generator["cost_0"] = draft.piecewise_units.pop(name)
    generator.pop("cost_1", None)
    draft.cost_points.pop(name, None)
    draft.nonconvex_units.discard(name)


def _lower_convex_envelope(points: Sequence[CostPoint]) -> tuple[list[CostPoint], bool]:
    """The corners of the greatest convex curve under the points, by Andrew's scan, and whether all lie on it."""
    scale = max(abs(cost) for _, cost in points)
    envelope = [points[0]]
    for point in points[1:]:
        while len(envelope) > 1 and _height_above_chord(envelope[-1], envelope[-2], point) > -1e-12 * scale:
            envelope.pop()
        envelope.append(point)
    outputs, costs = np.transpose(points)
    gaps = costs - np.interp(outputs, *np.transpose(envelope))
    return envelope, bool(gaps.max() <= _CURVE_ROUNDING * scale)


def _height_above_chord(point: CostPoint, left: CostPoint, right: CostPoint) -> float:
    return point[1] - left[1] - (right[1] - left[1]) * ((point[0] - left[0]) / (right[0] - left[0]))
