"""The columns of a case's tables, as data. Reading, checking, writing and the reference all follow them."""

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
    may_be_unlimited: bool = False  # although a blank means something else
    is_flag: bool = False  # 0 or 1, which may be spelt in words
    blank_cell: float | None = None  # where a blank in a given column differs from a missing column
    # Sizes that the column's typical value reaches in no real system, largest first, each with the likely wrong unit.
    unit_warnings: tuple[tuple[float, str], ...] = ()
    about: str = ""
    unset: str = ""  # what "not given" means


@dataclass(frozen=True)
class Text:
    """A column of names. `refers_to` is a table or "profiles". A blank cell is held as ""."""

    name: str
    refers_to: str | None = None
    required: bool = True
    choices: tuple[str, ...] = ()
    needs: str = ""  # a text column that the row referred to must have filled
    is_time: bool = False  # held as ISO text, in UTC
    about: str = ""
    unset: str = ""  # what a blank means


Column = Number | Text


def profile(name: str, of: str = "its size") -> Text:
    """A column that names a profile, whose multipliers scale another column over the periods."""
    return Text(name, "profiles", required=False, about=f"multiplies {of}", unset="1")


BUS = Text("bus", "buses", about="the bus that it is connected to")
NODE = Text("node", "gas_nodes", about="the gas node that it is connected to")
BUS_ENDS = (Text("from_bus", "buses", about="where it starts"), Text("to_bus", "buses", about="where it ends"))
NODE_ENDS = (Text("from_node", "gas_nodes", about="its inlet"), Text("to_node", "gas_nodes", about="its outlet"))
STORAGE = Text(
    "storage",
    "storages",
    required=False,
    about="the gas storage that covers its deviations from the scheduled gas",
    unset="none",
)
FLOW_MAX = Number("flow_max_t_per_h", inf, at_least=0, about="the most flow")
FLOW_MIN = Number(
    "flow_min_t_per_h", nan, about="the least flow while it is open; negative is from `to_node`", unset="no limit"
)
SWITCHABLE = Number("switchable", 0, is_flag=True, about="whether the dispatch opens or shuts it in each period")
IN_KW = "kW rather than MW"
IN_KG = "kg/h or m³/h rather than t/h"
