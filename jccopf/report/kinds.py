"""How the report shows the kinds of element. A kind that is not named here is shown according to its columns."""

from __future__ import annotations

from itertools import cycle
from typing import NamedTuple

from jccopf.elements import ELEMENTS
from jccopf.elements.element import Element
from jccopf.elements.gas_nodes import GasBranches
from jccopf.report.canvas import BLUE, COLOURS, GREEN, INK, ORANGE, PURPLE, RED

CYAN, BROWN, PINK, OLIVE = COLOURS[3:]
PLAIN_BRANCH = "#aab4bf"


class Mark(NamedTuple):
    """What stands beside a node of a network, so many degrees round it, for the elements that name it in `column`."""

    table: str
    column: str
    label: str
    shape: str
    colour: str
    degrees: float
    only: str = ""  # a column that the elements must fill
    unless: str = ""  # a column that they must leave blank


class NetworkStyle(NamedTuple):
    """How the grid or the gas network is drawn. `nodes` names the table of its nodes."""

    nodes: str
    node: str  # what one is called, in tips and in the columns that name it
    fixed_marks: tuple[Mark, ...]

    def _kinds_with_column(self, column: str) -> list[type[Element]]:
        return [kind for kind in ELEMENTS.values() if any(declared.name == column for declared in kind.columns)]

    @property
    def branches(self) -> dict[str, str]:
        """The tables whose elements join two nodes, and their colours."""
        return {
            kind.table: _BRANCH_COLOURS.get(kind.table, PURPLE) for kind in self._kinds_with_column(f"from_{self.node}")
        }

    @property
    def marks(self) -> list[Mark]:
        """The marks of all the elements that stand at a node. Nearly every node has a load, so loads have none."""
        others = [kind for kind in self._kinds_with_column(self.node) if not kind.is_always_written]
        looks = zip(others, cycle(_SPARE_MARKS), strict=False)
        return [*self.fixed_marks, *(Mark(kind.table, self.node, kind.element, *look) for kind, look in looks)]


def element_names() -> dict[str, str]:
    """What one row of each table is called."""
    return {table: kind.element for table, kind in ELEMENTS.items() if kind.has_id}


def with_panels() -> list[type[Element]]:
    """The kinds that no other plot shows one by one."""
    shown = (kind for kind in ELEMENTS.values() if kind.results and not kind.is_always_written)
    return [kind for kind in shown if not issubclass(kind, GasBranches)]


_BRANCH_COLOURS = dict.fromkeys(("lines", "pipes", "short_pipes"), PLAIN_BRANCH)
_BRANCH_COLOURS |= {"valves": BROWN, "regulators": PINK, "compressors": INK}
_SPARE_MARKS = (("P", OLIVE, 205), ("X", CYAN, -25), ("*", BROWN, 270), ("p", PINK, 240))
_GAS_FIRED = Mark("generators", "bus", "gas-fired unit", "D", ORANGE, 30, only="gas_node")
GRID = NetworkStyle(
    "buses",
    "bus",
    (
        Mark("generators", "bus", "generator", "s", BLUE, 150, unless="gas_node"),
        _GAS_FIRED,
        Mark("wind_farms", "bus", "wind farm", "^", GREEN, 90),
    ),
)
GAS_NETWORK = NetworkStyle(
    "gas_nodes",
    "node",
    (
        Mark("wells", "node", "well", "v", GREEN, 90),
        Mark("storages", "node", "storage", "s", PURPLE, 150),
        _GAS_FIRED._replace(column="gas_node"),
    ),
)

# From the bottom of the stack up, in lower case. Any other carrier takes a colour that is free.
CARRIER_COLOURS = {"nuclear": PURPLE, "lignite": "#6b4f3a", "coal": "#59616b", "hydro": CYAN}
CARRIER_COLOURS |= {"generators": BLUE, "other units": BLUE, "gas": ORANGE, "gas-fired units": ORANGE, "oil": BROWN}
CARRIER_COLOURS |= {"wind": GREEN, "csp": OLIVE, "solar": "#f0c419", "pv": "#f0c419", "rooftop pv": "#f9e79a"}

# Any other part of the cost takes a colour that is free.
COST_COLOURS = {"generation": BLUE, "wells": ORANGE, "reserve": PURPLE, "storage": CYAN, "spill": GREEN}
COST_COLOURS |= {"shed_gas": PINK, "shed_power": RED}

# Any other side of a chance constraint is called up or down.
SIDE_NAMES = {("line", "up"): "along", ("line", "down"): "against", ("storage", "up"): "in", ("storage", "down"): "out"}
SIDE_NAMES |= {("outage", "up"): "along", ("outage", "down"): "against"}
SIDE_NAMES |= {("link", "up"): "along", ("link", "down"): "against"}
SIDE_NAMES |= {("pressure", "up"): "too high", ("pressure", "down"): "too low"}
