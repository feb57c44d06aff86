"""A PSS/E RAW file of versions 33 to 35. The library PowerIO parses it, and its records become MATPOWER's tables."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from jccopf.elements.grid import BASE_MVA
from jccopf.importers.draft import Draft, refuse
from jccopf.importers.grids import add_shunt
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
            *(_line_row(line) for line in network.branches),
            *(row for star, transformer in stars.items() for row in _winding_rows(transformer, star)),
        ],
        "switch": [_switch_row(switch) for switch in network.switches],
        "dcline": [_dc_line_row(line) for line in network.hvdc],
    }
    add_matpower(draft, MatlabFile(file, {name: Matrix(rows, [None] * len(rows)) for name, rows in tables.items()}))
    for number, line in enumerate(network.branches, 1):
        _add_end_shunts(draft, f"line{number}", line, network.base_mva)
    remote = [f"gen{number}" for number, unit in enumerate(network.generators, 1) if _regulates_elsewhere(unit)]
    draft.notes.assumed("In the AC power flow, these hold the voltage of their own bus, not of a remote one", remote)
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


def _bus_rows(network: Any, stars: Mapping[int, RawRecord]) -> Iterator[list[Cell]]:
    """Each bus with the sum of its loads, and of its shunts, in MW and MVAr at a voltage of 1 per unit."""
    demand = defaultdict[int, complex](complex)
    admittance = defaultdict[int, complex](complex)
    for load in network.loads:
        demand[load["bus"]] += complex(load["p"], load["q"]) * load["in_service"]
    for shunt in network.shunts:
        admittance[shunt["bus"]] += complex(shunt["g"], shunt["b"]) * shunt["in_service"]
    for bus in network.buses:
        number = bus["id"]
        powers = [demand[number].real, demand[number].imag, admittance[number].real, admittance[number].imag]
        yield [number, _BUS_TYPES[bus["kind"]], *powers, bus["area"], 0, 0, 0, 0, bus["vmax"], bus["vmin"]]
    for star, transformer in stars.items():
        magnetising_mvar = transformer["mag_b"] * transformer["in_service"] * network.base_mva
        yield [star, _BUS_TYPES["PQ"], 0, 0, 0, magnetising_mvar, *[0] * 7]


def _generator_row(generator: RawRecord) -> list[Cell]:
    return [
        generator[name] for name in ("bus", "pg", "qg", "qmax", "qmin", "vg", "mbase", "in_service", "pmax", "pmin")
    ]


def _regulates_elsewhere(generator: RawRecord) -> bool:
    return generator["in_service"] and generator["regulated_bus"] not in (None, generator["bus"])


def _branch_row(ends: tuple[int, int], impedance: complex, record: RawRecord, in_service: bool) -> list[Cell]:
    """`record` is that of a branch or of a winding, which both have ratings, a tap and a shift."""
    ratings = [record["rate_a"], 0, record["rate_c"]]
    return [*ends, impedance.real, impedance.imag, 0, *ratings, record["tap"], record["shift"], in_service]


def _line_row(line: RawRecord) -> list[Cell]:
    return _branch_row((line["from_id"], line["to_id"]), complex(line["r"], line["x"]), line, line["in_service"])


def _add_end_shunts(draft: Draft, name: str, line: RawRecord, base_mva: float) -> None:
    """What the two ends have in common is the line's charging. The rest, such as a reactor, is a shunt at its bus."""
    if (row := draft.tables["lines"].get(name)) is None:
        return
    common = min(line["b_fr"], line["b_to"], key=abs)
    row.update(
        charging=2 * common * base_mva / BASE_MVA, conductance=(line["g_fr"] + line["g_to"]) * base_mva / BASE_MVA
    )
    add_shunt(draft, row["from_bus"], (line["b_fr"] - common) * base_mva)
    add_shunt(draft, row["to_bus"], (line["b_to"] - common) * base_mva)


def _winding_rows(transformer: RawRecord, star: int) -> Iterator[list[Cell]]:
    """The legs of a three-winding transformer, from the impedances between its windings 1-2, 2-3 and 3-1."""
    z12, z23, z31 = (complex(pair["r"], pair["x"]) for pair in transformer["z"])
    legs = ((z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2)
    statuses = transformer["extras"].get("winding_in_service", [transformer["in_service"]] * 3)
    for winding, impedance, in_service in zip(transformer["windings"], legs, statuses, strict=True):
        yield _branch_row((winding["bus"], star), impedance, winding, in_service)


def _switch_row(switch: RawRecord) -> list[Cell]:
    return [switch["from_id"], switch["to_id"], 0, 0, switch["closed"], switch["thermal_rating"] or 0, 1]


def _dc_line_row(line: RawRecord) -> list[Cell]:
    sent = line["pf"]
    received = line["pt"]
    return [line["from"], line["to"], line["in_service"], *[0] * 6, sent, sent, *[0] * 4, sent - received, 0]
