"""Checks that span columns or tables."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cache
from itertools import islice

import numpy as np

from jccopf.case.elements import Elements
from jccopf.case.period_tables import PeriodTable
from jccopf.case.schema import UNCERTAIN_TABLES, Text
from jccopf.errors import Fault, JccopfWarning, suggest
from jccopf.files.names import respell, shown

Tables = Mapping[str, Elements]


def references(tables: Tables, target: str) -> Iterator[tuple[Elements, str]]:
    """The columns that name something in the target."""
    for elements in tables.values():
        for column in elements.schema.columns:
            if isinstance(column, Text) and column.refers_to == target and len(elements):
                yield elements, column.name


def all_buses(tables: Tables) -> list[str]:
    """The listed buses, then those that lines reach. With neither, the one bus is the first that is named."""
    lines = tables["lines"].texts
    buses = [bus for bus in dict.fromkeys([*tables["buses"].ids, *lines["from_bus"], *lines["to_bus"]]) if bus]
    named = (bus for elements, column in references(tables, "buses") for bus in elements.texts[column] if bus)
    return buses or [next(named, "bus")]


def warn_of_stray_ends(tables: Tables, buses: list[str]) -> None:
    """Lines may name new buses, so a misspelt one is no fault. Where most buses are listed, it still stands out."""
    listed, lines = tables["buses"], tables["lines"]
    if not len(listed) < len(buses) < 2 * len(listed):
        return
    uses = Counter(bus for elements, column in references(tables, "buses") for bus in elements.texts[column])
    strays = set(islice((bus for bus in buses[len(listed) :] if uses[bus] == 1), 5))
    for column in ("from_bus", "to_bus"):
        for position, bus in enumerate(lines.texts[column]):
            if bus in strays:
                cause = f"{bus!r} is not in {listed.source.file}, and nothing else is on it.{suggest(bus, listed.ids)}"
                warnings.warn(str(lines.source.fault(position, column, cause)), JccopfWarning, stacklevel=2)


def _unknown(tables: Tables, target: str, known: list[str], place: str) -> Iterator[Fault]:
    """Names that lead nowhere. One that is off only in its letter case is mended in place."""
    allowed, hint = {"", *known}, cache(lambda name: suggest(name, known))
    for elements, column in references(tables, target):
        if not allowed.issuperset(elements.texts[column]):
            names = elements.texts[column] = respell(elements.texts[column], known)
            yield from elements.source.faults(
                [name not in allowed for name in names],
                column,
                lambda at, names=names: f"{shown(names[at])} is not {place}.{hint(names[at])}",
            )


def reference_faults(tables: Tables, buses: list[str], profiles: PeriodTable | None) -> Iterator[Fault]:
    lines, listed = tables["lines"], tables["buses"]
    if lines.is_known and listed.is_known:
        place = f"a bus of {lines.source.file} or {listed.source.file}"
        if not len(lines) and not len(listed):
            place = f"{buses[0]!r}: with no lines and no {listed.source.file}, there is one bus"
        yield from _unknown(tables, "buses", buses, place)
    for target in ("generators", "gas_nodes", "storages"):
        if tables[target].is_known:
            yield from _unknown(tables, target, tables[target].ids, f"an id in {tables[target].source.file}")
    if profiles is not None:
        farms, file = tables["wind_farms"], profiles.source.file
        ids = set(farms.ids)
        names = [name for name in profiles.columns if name not in ids]
        yield from _unknown(tables, "profiles", names, f"a profile in {file}")
        yield from farms.source.faults(
            [bool(name) and name not in profiles.columns for name in farms.ids],
            "id",
            lambda at: f"{file} has no column with the forecast of {farms.ids[at]!r}.{suggest(farms.ids[at], names)}",
        )


def _shared_names(tables: Tables, profiles: PeriodTable | None) -> Iterator[Fault]:
    farms = set(tables["wind_farms"].ids)
    owners = {"period": "the column of periods"}
    if profiles is not None:
        owners |= {name: f"a profile in {profiles.source.file}" for name in profiles.columns if name not in farms}
    rule = "Farms, loads, lines, gas loads and profiles need names that differ"
    for elements in (tables[name] for name in UNCERTAIN_TABLES):
        ids = elements.ids
        if not owners.keys().isdisjoint(ids):
            yield from elements.source.faults(
                [name in owners for name in ids],
                "id",
                lambda at, ids=ids, owners=owners: f"{ids[at]!r} is also {owners[ids[at]]}. {rule}.",
            )
        owners |= dict.fromkeys(filter(None, ids), f"an id in {elements.source.file}")


def _rule(elements: Elements, wrong: np.ndarray, column: str, cause: str) -> list[Fault]:
    return elements.source.faults(wrong, column, lambda _: cause)


def _is_named(elements: Elements, column: str) -> np.ndarray:
    return np.array(list(map(bool, elements.texts[column])), dtype=bool)


def _loops(tables: Tables) -> Iterator[Fault]:
    for elements in tables.values():
        for place in ("bus", "node"):
            if f"to_{place}" in elements.texts:
                ends = zip(elements.texts[f"from_{place}"], elements.texts[f"to_{place}"], strict=True)
                same = np.array([bool(start) and start == end for start, end in ends])
                yield from _rule(elements, same, f"to_{place}", f"the {elements.schema.element} ends where it starts.")


def _generator_faults(units: Elements) -> Iterator[Fault]:
    number, burns, buffered = units.numbers, _is_named(units, "gas_node"), _is_named(units, "storage")
    has_fuel = (np.abs([number["fuel_0"], number["fuel_1"], number["fuel_2"]]) > 0).any(0)
    yield from _rule(
        units, has_fuel & ~burns, "gas_node", "a unit with fuel coefficients needs a gas node to draw from."
    )
    yield from _rule(units, buffered & ~burns, "storage", "only a unit with a gas_node has a storage.")
    cause = (
        "a gas-fired unit with no storage cannot take a share of the errors. Give it a storage, or leave this blank."
    )
    yield from _rule(units, burns & ~buffered & (number["participation"] > 0), "participation", cause)


def _curve_faults(curves: Elements) -> Iterator[Fault]:
    if not len(curves):
        return
    unit = np.unique(curves.texts["generator"], return_inverse=True)[1]
    yield from _rule(curves, np.bincount(unit)[unit] == 1, "generator", "a cost curve needs at least two points.")
    order = np.lexsort((curves.numbers["p_mw"], unit))
    p, cost = curves.numbers["p_mw"][order], curves.numbers["cost_per_h"][order]
    same = np.diff(unit[order]) == 0
    repeated, concave = np.zeros((2, len(unit)), dtype=bool)
    with np.errstate(all="ignore"):
        repeated[order[1:]] = same & (np.diff(p) == 0)
        slope = np.diff(cost) / np.where(same & (np.diff(p) > 0), np.diff(p), np.nan)
        # Published curves are rounded, so that a straight stretch may dip a little.
        concave[order[1:-1]] = np.diff(slope) < -1e-4 * np.maximum(abs(slope[1:]), 1)
    yield from _rule(curves, repeated, "p_mw", "this generator has another point at the same output.")
    yield from _rule(curves, concave, "cost_per_h", "the slope falls after this point; a cost curve must be convex.")


def _gas_faults(tables: Tables) -> Iterator[Fault]:
    nodes = tables["gas_nodes"]
    blank = np.isnan(nodes.numbers["pressure_start_bar"])
    if not blank.all():
        yield from _rule(nodes, blank, "pressure_start_bar", "a number is needed: it is given for all nodes or none.")
    compressors = tables["compressors"]
    burnt = compressors.numbers["fuel_fraction"] == 1
    yield from _rule(compressors, burnt, "fuel_fraction", "it would burn all of its gas; 3% is written 0.03.")


def rule_faults(tables: Tables, profiles: PeriodTable | None) -> Iterator[Fault]:
    """What single cells and references do not show."""
    yield from _shared_names(tables, profiles)
    yield from _loops(tables)
    lines = tables["lines"]
    shifted_tie = (lines.numbers["reactance"] == 0) & (abs(lines.numbers["shift_deg"]) > 0)
    yield from _rule(lines, shifted_tie, "shift_deg", "a line with no reactance may have no phase shift.")
    yield from _generator_faults(tables["generators"])
    yield from _curve_faults(tables["cost_curves"])
    yield from _gas_faults(tables)
