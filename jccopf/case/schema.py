"""The tables of a case, as data. Reading, checking and writing all follow it."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf, nan


@dataclass(frozen=True)
class Number:
    """A column of numbers. With no `blank` value it is required; NaN stands for "not given"."""

    name: str
    blank: float | None = None
    at_least: float = -inf
    at_most: float = inf
    above: float | None = None


@dataclass(frozen=True)
class Text:
    """A column of names. `refers_to` is a table, "buses" or "profiles". A blank cell is held as ""."""

    name: str
    refers_to: str | None = None
    required: bool = True
    choices: tuple[str, ...] = ()


Column = Number | Text


@dataclass(frozen=True)
class TableSchema:
    """`element` is what one row is called. In each `ordered` pair of columns, the first may not be above the second."""

    element: str
    columns: tuple[Column, ...]
    ordered: tuple[tuple[str, str], ...] = ()
    has_id: bool = True


def _profile(name: str) -> Text:
    return Text(name, "profiles", required=False)


_BUS, _NODE = Text("bus", "buses"), Text("node", "gas_nodes")
_BUS_ENDS = (Text("from_bus", "buses"), Text("to_bus", "buses"))
_NODE_ENDS = (Text("from_node", "gas_nodes"), Text("to_node", "gas_nodes"))
_STORAGE = Text("storage", "storages", required=False)
_FLOW_MAX = Number("flow_max_t_per_h", inf, at_least=0)

TABLES: dict[str, TableSchema] = {
    "buses": TableSchema("bus", ()),
    "lines": TableSchema(
        "line", (*_BUS_ENDS, Number("reactance"), Number("limit_mw", inf, at_least=0), Number("shift_deg", 0))
    ),
    "generators": TableSchema(
        "generator",
        (
            _BUS,
            Number("p_max_mw"),
            Number("p_min_mw", 0),
            Number("cost_0", 0),
            Number("cost_1", 0),
            Number("cost_2", 0, at_least=0),
            Number("ramp_up_mw_per_h", inf, at_least=0),
            Number("ramp_down_mw_per_h", inf, at_least=0),
            Number("reserve_up_cost", 0),
            Number("reserve_down_cost", 0),
            # NaN throughout where there is no such column; where there is one, a blank is 0.
            Number("participation", nan, at_least=0),
            Number("p_start_mw", nan),
            Text("gas_node", "gas_nodes", required=False),
            _STORAGE,
            Number("fuel_0", 0),
            Number("fuel_1", 0, at_least=0),
            Number("fuel_2", 0, at_least=0),
            _profile("availability_profile"),
            _profile("cost_profile"),
            Number("start_cost", 0, at_least=0),
            Number("min_up_h", 0, at_least=0),
            Number("min_down_h", 0, at_least=0),
        ),
        ordered=(("p_min_mw", "p_max_mw"),),
    ),
    "cost_curves": TableSchema(
        "cost point", (Text("generator", "generators"), Number("p_mw"), Number("cost_per_h")), has_id=False
    ),
    "loads": TableSchema("load", (_BUS, Number("p_mw"), _profile("profile"), Number("shed_cost", nan))),
    "wind_farms": TableSchema("wind farm", (_BUS, Number("capacity_mw", at_least=0), Number("spill_cost", 0))),
    "batteries": TableSchema(
        "battery",
        (
            _BUS,
            Number("energy_max_mwh", at_least=0),
            Number("charge_max_mw", at_least=0),
            Number("discharge_max_mw", at_least=0),
            Number("energy_start_mwh", nan, at_least=0),  # not given: the horizon is cyclic
            Number("energy_min_mwh", 0, at_least=0),
            Number("energy_end_min_mwh", nan, at_least=0),  # not given: the energy at the start
            Number("charge_efficiency", 1, above=0, at_most=1),
            Number("discharge_efficiency", 1, above=0, at_most=1),
            Number("standing_loss_per_h", 0, at_least=0, at_most=1),
            Number("charge_cost", 0),
            Number("discharge_cost", 0),
        ),
        ordered=(
            ("energy_min_mwh", "energy_max_mwh"),
            ("energy_start_mwh", "energy_max_mwh"),
            ("energy_end_min_mwh", "energy_max_mwh"),
        ),
    ),
    "links": TableSchema(
        "link",
        (
            *_BUS_ENDS,
            Number("flow_max_mw"),
            Number("flow_min_mw", 0),
            Number("efficiency", 1, above=0),
            Number("loss_mw", 0),
            Number("cost", 0),
        ),
        ordered=(("flow_min_mw", "flow_max_mw"),),
    ),
    "power_to_gas": TableSchema(
        "power-to-gas plant",
        (
            _BUS,
            _NODE,
            Number("p_max_mw", at_least=0),
            Number("gas_t_per_mwh", at_least=0),
            Number("p_min_mw", 0, at_least=0),
            Number("cost", 0),
        ),
        ordered=(("p_min_mw", "p_max_mw"),),
    ),
    "gas_nodes": TableSchema(
        "gas node",
        (
            Number("pressure_min_bar", at_least=0),
            Number("pressure_max_bar", above=0),
            Number("pressure_start_bar", nan, at_least=0),
        ),
        ordered=(("pressure_min_bar", "pressure_max_bar"),),
    ),
    "pipes": TableSchema("pipe", (*_NODE_ENDS, Number("weymouth", above=0), Number("linepack", 0, at_least=0))),
    "short_pipes": TableSchema("short pipe", (*_NODE_ENDS, _FLOW_MAX)),
    "valves": TableSchema("valve", (*_NODE_ENDS, Number("open", 1, at_least=0, at_most=1), _FLOW_MAX)),
    "compressors": TableSchema(
        "compressor",
        (
            *_NODE_ENDS,
            Number("ratio_max", above=0),
            Number("ratio_min", 1, at_least=0),
            Number("fuel_fraction", 0, at_least=0, at_most=1),
            _FLOW_MAX,
            # Blank: gas goes one way. Otherwise it may flow back, at equal pressures or compressed.
            Text("reverse", required=False, choices=("bypass", "compress")),
        ),
        ordered=(("ratio_min", "ratio_max"),),
    ),
    "regulators": TableSchema(
        "regulator",
        (
            *_NODE_ENDS,
            Number("ratio_min", 0, at_least=0),
            Number("ratio_max", 1, above=0, at_most=1),
            _FLOW_MAX,
            Text("reverse", required=False, choices=("bypass", "regulate")),
        ),
        ordered=(("ratio_min", "ratio_max"),),
    ),
    "wells": TableSchema(
        "well",
        (
            _NODE,
            Number("flow_max_t_per_h"),
            Number("flow_min_t_per_h", 0),
            Number("cost", 0),
            _profile("limit_profile"),
            _profile("cost_profile"),
        ),
        ordered=(("flow_min_t_per_h", "flow_max_t_per_h"),),
    ),
    "storages": TableSchema(
        "storage",
        (
            _NODE,
            Number("level_max_t", at_least=0),
            Number("level_start_t", at_least=0),
            Number("charge_max_t_per_h", at_least=0),
            Number("discharge_max_t_per_h", at_least=0),
            Number("level_min_t", 0, at_least=0),
            Number("level_end_min_t", nan, at_least=0),  # not given: the level at the start
            Number("charge_cost", 0, at_least=0),
            Number("discharge_cost", 0, at_least=0),
        ),
        ordered=(
            ("level_min_t", "level_max_t"),
            ("level_min_t", "level_start_t"),
            ("level_start_t", "level_max_t"),
            ("level_end_min_t", "level_max_t"),
        ),
    ),
    "gas_loads": TableSchema(
        "gas load", (_NODE, Number("flow_t_per_h"), _profile("profile"), Number("shed_cost", nan), _STORAGE)
    ),
}

# The tables whose elements may be variables of a mixture.
UNCERTAIN_TABLES = ("wind_farms", "loads", "lines", "gas_loads")
