"""The unit of a series' values: in a header, a column of units or the title, and what it comes to in MW."""

from __future__ import annotations

import re

from jccopf.errors import InputError
from jccopf.files.table import Table

MEGAWATTS = {"W": 1e-6, "kW": 1e-3, "MW": 1.0, "GW": 1e3, "TW": 1e6}

_NAME = r"(?:[kmg]w|(?:kilo|mega|giga)watts?)(?:[ ·*-]?h(?:ours?)?)?|twh"
_PARTS = re.compile(
    r"(?i)(?:(?P<prefix>[kmgt])[a-z]*?)?w(?:atts?)?(?P<hours>\W?h)?(?:ours?)?(?P<per_hour>\s*(?:/|per )\s*(?:1 ?)?h)?"
)
# What may stand before a unit that is not in brackets. `Hill 50 MW` and `KW Nord` are names.
_SEPARATORS = (
    r"^(?!(?-i:KW)$)",
    r"_",
    r"\s*[,/.-]\s*",
    r"(?<![\d\s])\s+",
    r"(?<=[a-z]\d) ",
    r"(?<=[a-z]\d\d) ",
    r" (?=.wh)",
    r"(?<=[a-z])(?=(?-i:[MG]W|kW))",
)
# A lone W counts only in square brackets, as `Hill (W)` may lie in the west.
_IN_BRACKETS = rf"\s*[(\[]\s*(?:in |avg\.? |average )?((?:{_NAME}|(?-i:Wh)|watts?|(?<=\[)w)(?![^\W_])[^)\]]*)[)\]]"
_AT_END = rf"(?:{'|'.join(_SEPARATORS)})(?:in )?((?:{_NAME})(?:/h)?)(?:[_ ](?:net|gross|sum|total|avg|mean|average))?$"
UNIT_IN_HEADER = re.compile(rf"(?i:{_IN_BRACKETS}|{_AT_END})")
_IN_TITLE = re.compile(rf"(?i)\b(?:units?|einheit|unité|(?:values|data|werte|angaben)(?: are)? in)\W+({_NAME})\b")
_IN_CELL = re.compile(rf"(?i)(?:{_NAME})(?:/h)?")


def _standard_spelling(text: str) -> str | None:
    """Such as kW or MWh. MWh an hour are MW."""
    parts = _PARTS.match(text)
    if not parts:
        return None
    prefix = (parts["prefix"] or "").upper().replace("K", "k")
    is_energy = parts["hours"] and not parts["per_hour"]
    return f"{prefix}Wh" if is_energy else f"{prefix}W"


def unit_in(header: str) -> str | None:
    match = UNIT_IN_HEADER.search(header)
    return _standard_spelling(match[1] or match[2]) if match else None


def without_unit(header: str) -> str:
    """The part of a header before its unit, or all of it where nothing else is left."""
    return UNIT_IN_HEADER.split(header)[0] or header


def unit_of_table(table: Table) -> tuple[str | None, list[str]]:
    """The unit that a column of units or the title gives, and the columns that do."""
    names = [name for name in table.names if _IN_CELL.fullmatch(table.text(name, 0))]
    cells = {cell for name in names for cell in table.strings(name).unique().to_pylist() if cell}
    if cells and all(map(_IN_CELL.fullmatch, cells)):
        units = set(map(_standard_spelling, cells))
        if len(units) > 1:
            cause = f"the values are in several units ({', '.join(sorted(cells))}). Give each a file of its own."
            raise InputError(table.fault(None, names[0], cause))
        return units.pop(), names
    match = _IN_TITLE.search(table.title)
    return _standard_spelling(match[1]) if match else None, []
