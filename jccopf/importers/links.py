"""Which generators burn gas, where, and how much: GasPowerModels' JSON, MPNG's connect file, or a table."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from jccopf.errors import suggest
from jccopf.files.text import as_path, read_text
from jccopf.importers.draft import Draft, Origin
from jccopf.importers.gas_units import fuel_at_full_output
from jccopf.importers.matlab import parse_matlab
from jccopf.importers.records import note_unread, records
from jccopf.importers.source import MOST_BYTES, excerpt, parse_json
from jccopf.importers.user_tables import TableSource, as_table, require_column, rows_of


def add_links(draft: Draft, source: TableSource) -> None:
    path = None if isinstance(source, pd.DataFrame) else as_path(source)
    if path and path.suffix.lower() == ".json":
        _add_json(draft, parse_json(read_text(path, MOST_BYTES), path.name), Origin(path.name))
    elif path and path.suffix.lower() == ".m":
        _add_connect(draft, read_text(path, MOST_BYTES), path.name)
    else:
        table = as_table(source, "the table of links", ("generator", "gas_node", "fuel_1"))
        key = require_column(table, "generator", "id")
        require_column(table, "gas_node")
        require_column(table, "fuel_1")
        for name, origin, cells in rows_of(table, "generators", key, draft.notes):
            for column in sorted({"gas_node", "fuel_1"} - cells.keys()):
                origin.refuse("this cell is blank.", column)
            _link(draft, draft.find_generator(name, origin, key), origin, **cells)


def _link(draft: Draft, unit: str, origin: Origin, gas_node: str, **columns: Any) -> bool:
    if gas_node not in (nodes := draft.tables["gas_nodes"]):
        origin.refuse(f"{gas_node!r} is not a node of the gas network.{suggest(gas_node, nodes)}", "gas_node")
    if unit in draft.idle_generators:
        draft.notes.left_out("Links of generators that are out of service", unit)
        return False
    generator = draft.tables["generators"][unit]
    if generator.get("gas_node"):
        origin.refuse(f"generator {unit!r} is linked twice, and it can burn gas at one node only.")
    if min(columns.get("fuel_1", 0), columns.get("fuel_2", 0)) < 0:
        origin.refuse(
            f"the fuel curve of generator {unit!r} has a negative term, so it does not rise or is not convex."
        )
    generator.update(gas_node=gas_node, **columns)
    return True


def _member(value: Any, origin: Origin, within: str, *keys: str) -> Any:
    for key in keys:
        if not isinstance(value, dict) or key not in value:
            origin.refuse(f"{within} has no {'.'.join(keys)}, as a link file of GasPowerModels does.")
        value = value[key]
    return value


def _add_json(draft: Draft, data: Any, origin: Origin) -> None:
    links = _member(data, origin, "the file", "it", "dep", "delivery_gen")
    if not isinstance(links, dict):
        origin.refuse("it.dep.delivery_gen must be an object, with a member for each link.")
    if (fuel := draft.fuel_t_per_h_of_watt) is None:
        origin.refuse("its heat rates need a matgas file that sets energy_factor and standard_density.")
    draft.notes.left_out(f"Settings in {origin.file}", [key for key in data if key != "it"])
    burnt: dict[str, float] = {}
    for key, link in links.items():
        within = f"link {key}"
        unit = draft.find_generator(str(_member(link, origin, within, "gen", "id")), origin)
        delivery = f"delivery{_member(link, origin, within, 'delivery', 'id')}"
        curve = _member(link, origin, within, "heat_rate_curve_coefficients")
        if not link.get("status", 1):
            draft.notes.left_out("Links out of service", within)
            continue
        if not (isinstance(curve, list) and len(curve) == 3 and all(map(_is_number, curve))):
            origin.refuse(f"the heat rate of {within} is {excerpt(curve)}; it must be three numbers.")
        if delivery not in draft.deliveries:
            origin.refuse(f"{within} names {delivery}, which is not in service in the gas network.")
        terms = {f"fuel_{power}": fuel * np.float64(term) for power, term in zip((2, 1, 0), curve, strict=True)}
        linked = _link(draft, unit, origin, draft.deliveries[delivery][0], **terms)
        burnt[delivery] = burnt.get(delivery, 0) + (
            fuel_at_full_output(draft.tables["generators"][unit]) if linked else 0
        )
    for delivery, most in burnt.items():
        for name in (delivery, f"{delivery}_bid"):
            draft.tables["gas_loads"].pop(name, None)
            draft.notes.forget(name)
        if most > draft.deliveries[delivery][1]:
            draft.notes.left_out("Limits of deliveries whose generators could burn more", delivery)
    draft.notes.assumed("Linked deliveries take just what their generators burn", burnt)
    draft.notes.assumed("Heat rates give J/s from MW, as in GasPowerModels")


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and -1e300 < value < 1e300 and not math.isnan(value)


def _add_connect(draft: Draft, text: str, file: str) -> None:
    document = parse_matlab(text, file)
    if "interc.term" not in document.values:
        Origin(file).refuse("it does not set connect.interc.term, as a link file of MPNG does.")
    if draft.gas_t_per_mmscf is None:
        Origin(file).refuse("MPNG's links need a gas network in MPNG's format.")
    for row in records(document, "interc.term", "gen node eff"):
        unit = draft.find_generator(row.name("gen"), row.origin)
        _link(draft, unit, row.origin, row.name("node"), fuel_1=row["eff"] * draft.gas_t_per_mmscf)
    note_unread(document, ("version", "interc.term"), draft.notes)
