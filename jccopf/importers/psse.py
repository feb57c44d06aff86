"""A PSS/E RAW file of versions 33 to 35. The library PowerIO parses it, and its records become MATPOWER's tables."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from jccopf.importers.draft import Draft, refuse
from jccopf.importers.matpower import add_matpower
from jccopf.importers.records import Cell, MatlabFile, Matrix

RawRecord = Mapping[str, Any]

_BUS_TYPES = {"PQ": 1, "PV": 2, "REF": 3, "ISOLATED": 4}
# A line that ends a section without naming the next, and then a record.
_UNNAMED_SECTION = re.compile(r"^[ \t]*0[ \t]*(?!.*BEGIN)(/.*)?\n(?!\s*(0[ \t]*(/|$)|Q|@!|\Z))", re.MULTILINE)
# Sections that PowerIO does not read, and that carry or draw active power.
_UNSUPPORTED_SECTION = re.compile(r"VSC DC|MULTI-TERMINAL DC|FACTS|GNE|INDUCTION MACHINE")
# PowerIO reads these tables, but neither applies them nor tells which two-winding transformers have one.
_CORRECTION_TABLE = re.compile(r"BEGIN IMPEDANCE CORRECTION.*\n(\s*@!.*\n)*\s*[1-9]", re.IGNORECASE)


def add_psse(draft: Draft, text: str, file: str) -> None:
    """Add the grid of a RAW file to the draft. Its elements are numbered in the file's order, as MATPOWER's are."""
    parsed = _parse(text, file)
    for warning in (each.message for each in parsed.diagnostics if each.severity != "remark"):
        if section := _UNSUPPORTED_SECTION.search(warning.upper()):
            key = section[0].lower().replace(" ", "_")
            draft.notes.unsupported(file, key, "this section of a RAW file", f"{section[0]} DATA")
        else:
            draft.notes.check(f"PowerIO, which reads {file}, says: {warning.removesuffix('.')}")

    if _CORRECTION_TABLE.search(text):
        draft.notes.unsupported(file, "impedance_correction", "this section of a RAW file", "IMPEDANCE CORRECTION DATA")

    network = parsed.value
    first_star = max((bus["id"] for bus in network.buses), default=0) + 1
    stars = dict(enumerate(network.transformers_3w, first_star))
    tables: dict[str, list[list[Cell]]] = {
        "version": [["2"]],
        "baseMVA": [[network.base_mva]],
        "bus": list(_bus_rows(network, stars)),
        "gen": [_generator_row(generator) for generator in network.generators],
        "branch": [
            *(
                _branch_row(line["from_id"], line["to_id"], line["x"], line, line["in_service"])
                for line in network.branches
            ),
            *(row for star, transformer in stars.items() for row in _winding_rows(transformer, star)),
        ],
        "switch": [_switch_row(switch) for switch in network.switches],
        "dcline": [_dc_line_row(line) for line in network.hvdc],
    }
    add_matpower(draft, MatlabFile(file, {name: Matrix(rows, [None] * len(rows)) for name, rows in tables.items()}))
    draft.notes.assumed("The star points of three-winding transformers are these further buses", map(str, stars))
    draft.notes.assumed("DC lines keep their scheduled flow, since a RAW file gives no rating", draft.tables["links"])
    draft.notes.assumed("Taps and phase shifts stay as the file has them")


def _parse(text: str, file: str) -> Any:
    try:
        import powerio
    except ImportError:
        refuse(file, "reading PSS/E RAW needs PowerIO: pip install 'jccopf[psse]'.")
    text = "\n".join(text.splitlines())
    # PowerIO finds a section by the comment before it, and without one would pass over its records in silence.
    # Substations come last, and have unnamed parts of their own.
    if unnamed := _UNNAMED_SECTION.search(text.upper().partition("BEGIN SUBSTATION")[0]):
        refuse(
            file,
            "this line ends a section, and does not name the next as PSS/E does: '0 / END OF BUS DATA, BEGIN LOAD "
            "DATA'. Add those comments, or save the file again from PSS/E.",
            unnamed.string.count("\n", 0, unnamed.start()) + 1,
        )
    try:
        return powerio.parse(text.encode(errors="replace"), format="psse", name=file)
    except powerio.PowerIOError as error:
        refuse(file, f"PowerIO cannot read it as PSS/E RAW: {error}")


def _bus_rows(network: Any, stars: Iterable[int]) -> Iterator[list[Cell]]:
    """Each bus with the sum of its loads, and of its shunts' conductances, in MW at a voltage of 1 per unit."""
    demand = Counter[int]()
    conductance = Counter[int]()
    for load in network.loads:
        demand[load["bus"]] += load["p"] * load["in_service"]
    for shunt in network.shunts:
        conductance[shunt["bus"]] += shunt["g"] * shunt["in_service"]
    for bus in network.buses:
        number = bus["id"]
        yield [number, _BUS_TYPES[bus["kind"]], demand[number], 0, conductance[number], 0, bus["area"]]
    for star in stars:
        yield [star, _BUS_TYPES["PQ"], 0, 0, 0, 0, 0]


def _generator_row(generator: RawRecord) -> list[Cell]:
    return [generator["bus"], *[0] * 6, generator["in_service"], generator["pmax"], generator["pmin"]]


def _branch_row(start: int, end: int, reactance: float, record: RawRecord, in_service: bool) -> list[Cell]:
    """`record` is that of a branch or of a winding, which both have ratings, a tap and a shift."""
    return [
        start,
        end,
        0,
        reactance,
        0,
        record["rate_a"],
        0,
        record["rate_c"],
        record["tap"],
        record["shift"],
        in_service,
    ]


def _winding_rows(transformer: RawRecord, star: int) -> Iterator[list[Cell]]:
    """The legs of a three-winding transformer, from the reactances between its windings 1-2, 2-3 and 3-1."""
    x12, x23, x31 = (pair["x"] for pair in transformer["z"])
    legs = ((x12 + x31 - x23) / 2, (x12 + x23 - x31) / 2, (x23 + x31 - x12) / 2)
    statuses = transformer["extras"].get("winding_in_service", [transformer["in_service"]] * 3)
    for winding, reactance, in_service in zip(transformer["windings"], legs, statuses, strict=True):
        yield _branch_row(winding["bus"], star, reactance, winding, in_service)


def _switch_row(switch: RawRecord) -> list[Cell]:
    return [switch["from_id"], switch["to_id"], 0, 0, switch["closed"], switch["thermal_rating"] or 0, 1]


def _dc_line_row(line: RawRecord) -> list[Cell]:
    sent, received = line["pf"], line["pt"]
    return [line["from"], line["to"], line["in_service"], *[0] * 6, sent, sent, *[0] * 4, sent - received, 0]
