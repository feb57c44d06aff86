"""Which generators burn gas, and how much: from a table, from GasPowerModels' JSON, or from MPNG's connect file."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jccopf.errors import suggest
from jccopf.files.text import as_path, read_text
from jccopf.importers.draft import (
    MOST_BYTES,
    UNREAD,
    Delivery,
    Draft,
    DraftRow,
    Origin,
    excerpt,
    is_json_number,
    parse_json,
)
from jccopf.importers.gas_supply import fuel_at
from jccopf.importers.generator_tables import set_user_columns
from jccopf.importers.matlab import parse_matlab
from jccopf.importers.mpng import read_connect
from jccopf.importers.user_tables import as_table, require_column, rows_of
from jccopf.timeseries.reading import TableSource

_LINK_FIELDS = {"gen", "delivery", "heat_rate_curve_coefficients", "status", "name", "index"}
# They weigh the two networks in GasPowerModels' problem of restoring load, and are no part of its dispatch.
_HARMLESS_SETTINGS = {"pm_load_priority", "gm_load_priority"}


def add_links(draft: Draft, sources: Iterable[TableSource]) -> None:
    """Give generators their gas nodes and fuel curves. A file's suffix tells its format."""
    for source in sources:
        path = None if isinstance(source, pd.DataFrame) else as_path(source)
        if path and path.suffix.lower() == ".json":
            _add_json_links(draft, parse_json(read_text(path, MOST_BYTES), path.name), Origin(path.name))
        elif path and path.suffix.lower() == ".m":
            for link in read_connect(draft, parse_matlab(read_text(path, MOST_BYTES), path.name)):
                name = draft.find_generator(link.generator, link.origin)
                _link(draft, name, link.origin, link.node, fuel_1=link.t_per_mwh)
        else:
            _add_table_links(draft, source)


def _add_table_links(draft: Draft, source: TableSource) -> None:
    table = as_table(source, "the table of links", ("generator", "gas_node", "fuel_1"))
    key = require_column(table, "generator", "id")
    require_column(table, "gas_node")
    require_column(table, "fuel_1")
    for name, origin, cells in rows_of(table, "generators", key, draft.notes):
        for column in sorted({"gas_node", "fuel_1"} - cells.keys()):
            origin.refuse("this cell is blank.", column)
        _link(draft, draft.find_generator(name, origin, key), origin, **cells)


def _link(draft: Draft, name: str, origin: Origin, gas_node: str, **columns: Any) -> None:
    """Make a generator draw gas at a node, unless it is out of service."""
    nodes = draft.tables["gas_nodes"]
    if gas_node not in nodes:
        origin.refuse(f"{gas_node!r} is not a node of the gas network.{suggest(gas_node, nodes)}", "gas_node")
    if name in draft.idle_generators:
        return
    if draft.tables["generators"][name].get("gas_node"):
        origin.refuse(f"generator {name!r} is linked twice, and it can burn gas at one node only.")
    if min(columns.get("fuel_1", 0), columns.get("fuel_2", 0)) < 0:
        origin.refuse(
            f"the fuel curve of generator {name!r} has a negative term, so it does not rise or is not convex."
        )
    set_user_columns(draft, name, {"gas_node": gas_node, **columns})


def _member(value: Any, origin: Origin, owner: str, *keys: str) -> Any:
    """The member at a path of keys in JSON data. `owner` names the data in a fault."""
    for key in keys:
        if not isinstance(value, dict) or key not in value:
            origin.refuse(f"{owner} has no {'.'.join(keys)}, as a link file of GasPowerModels does.")
        value = value[key]
    return value


def _add_json_links(draft: Draft, data: Any, origin: Origin) -> None:
    """In GasPowerModels, a dispatchable delivery takes just what its generators burn. A firm one gives them none."""
    links = _member(data, origin, "the file", "it", "dep", "delivery_gen")
    if not isinstance(links, dict):
        origin.refuse("it.dep.delivery_gen must be an object, with a member for each link.")
    unread = [*data.keys() - {"it", *_HARMLESS_SETTINGS}, *(f"it.{key}" for key in data["it"].keys() - {"dep"})]
    unread += [f"it.dep.{key}" for key in data["it"]["dep"].keys() - {"delivery_gen"}]

    fuelled: dict[str, list[tuple[str, dict[str, float]]]] = defaultdict(list)  # by delivery
    cut_off: dict[str, str] = {}  # generators, each with the reason
    for key, link in links.items():
        owner = f"link {key}"
        generator = draft.find_generator(str(_member(link, origin, owner, "gen", "id")), origin)
        name = f"delivery{_member(link, origin, owner, 'delivery', 'id')}"
        unread += [f"{field} of {owner}" for field in link.keys() - _LINK_FIELDS]
        if name not in draft.deliveries:
            origin.refuse(f"{owner} names {name}, which is not in the gas network.")
        delivery = draft.deliveries[name]
        if not link.get("status", 1) or delivery is None:
            cut_off[generator] = "their link or its delivery is out of service"
            continue
        curve = _fuel_curve(draft, _member(link, origin, owner, "heat_rate_curve_coefficients"), origin, owner)
        if delivery.is_dispatchable:
            fuelled[name].append((generator, curve))
        elif any(curve.values()):
            cut_off[generator] = "their delivery is not dispatchable, and so gives them no gas in GasPowerModels"

    for generator, reason in cut_off.items():
        if generator in draft.tables["generators"]:
            draft.take_out_of_service(generator)
            draft.notes.check(f"Some generators are off, since {reason}", f"generator {generator}")
    for name, curves in fuelled.items():
        _hand_over_delivery(draft, origin, name, curves)
    draft.notes.left_out(f"Settings in {origin.file} {UNREAD}", sorted(unread))
    draft.notes.assumed("Heat rates give J/s from MW, as in GasPowerModels")


def _fuel_curve(draft: Draft, heat_rate: Any, origin: Origin, owner: str) -> dict[str, float]:
    """The columns fuel_2, fuel_1 and fuel_0 for a link's three coefficients."""
    if draft.fuel_t_per_h_of_watt is None:
        origin.refuse("its heat rates need a matgas file that sets energy_factor.")
    if not (isinstance(heat_rate, list) and len(heat_rate) == 3 and all(map(is_json_number, heat_rate))):
        origin.refuse(f"the heat rate of {owner} is {excerpt(heat_rate)}; it must be three numbers.")
    terms = draft.fuel_t_per_h_of_watt * np.array(heat_rate, dtype=float)
    return dict(zip(("fuel_2", "fuel_1", "fuel_0"), terms, strict=True))


def _hand_over_delivery(draft: Draft, origin: Origin, name: str, curves: list[tuple[str, dict[str, float]]]) -> None:
    """Replace a delivery's load by its generators, whose fuel together keeps the delivery's limits."""
    delivery = draft.deliveries[name]
    assert delivery is not None
    for load in (name, f"{name}_bid"):
        draft.tables["gas_loads"].pop(load, None)
        draft.notes.forget(load)
    draft.notes.assumed("Linked deliveries take just what their generators burn", name)
    for generator, curve in curves:
        _link(draft, generator, origin, delivery.node, **curve)
    units = [draft.tables["generators"][generator] for generator, _ in curves if generator not in draft.idle_generators]
    if delivery.flow_min > sum(fuel_at(unit, unit["p_max_mw"]) for unit in units):
        origin.refuse(f"the withdrawal_min of {name} is more than its generators in service can burn.")
    if delivery.flow_min > 0 or sum(fuel_at(unit, unit["p_max_mw"]) for unit in units) > delivery.flow_max:
        _meter_delivery(draft, origin, name, delivery, units)


def _meter_delivery(draft: Draft, origin: Origin, name: str, delivery: Delivery, units: list[DraftRow]) -> None:
    """Put the generators at a node of their own, behind a short pipe with the delivery's limits."""
    draft.add("gas_nodes", origin, name, **draft.tables["gas_nodes"][delivery.node])
    draft.add(
        "short_pipes",
        origin,
        name,
        from_node=delivery.node,
        to_node=name,
        flow_min_t_per_h=delivery.flow_min if delivery.flow_min > 0 else None,
        flow_max_t_per_h=delivery.flow_max,
    )
    for unit in units:
        unit["gas_node"] = name
    draft.notes.assumed(
        "Linked deliveries whose limits can bind are nodes, behind a short pipe with those limits", name
    )
