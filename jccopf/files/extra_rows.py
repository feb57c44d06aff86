"""Rows that a spreadsheet's author adds to the data: units below the header, and totals at the foot."""

from __future__ import annotations

import re
import warnings

import numpy as np

from jccopf.errors import InputError, JccopfWarning
from jccopf.files.names import squash
from jccopf.files.table import Table

_UNIT = re.compile(r"-?|[(\[]\D*[)\]]|[$€£%]|(?:[kmg]?wh?|bar|[km]?pa|psia?|t|kg|h|min|p\.?u\.?|deg)|\D+/\D+", re.I)
_TOTALS = {"total", "totals", "grandtotal", "sum"}


def require_no_unit_row(table: Table) -> None:
    """The row is not just skipped, as its units may not be the ones that are due."""
    if len(table) < 2 or len(table.columns) < 2:
        return
    first = table.text(table.names[0], 0)
    if first not in ("", "-") and first[0] not in "([":
        return
    cells = [table.text(name, 0) for name in table.names]
    if all(map(_UNIT.fullmatch, cells)) and not any(letter.isdigit() for cell in cells for letter in cell):
        cause = "this row seems to hold units. Remove it, and give the values in MW, $, hours, t/h, t and bar."
        raise InputError(table.fault(0, None, cause))


def without_totals(table: Table) -> Table:
    """A last row is left out if it is called Total, and each of its other cells is its column's sum."""
    last = len(table) - 1
    if last < 2 or not table.columns or squash(table.text(table.names[0], last)) not in _TOTALS:
        return table
    values, _ = table.numbers(name for name in table.names[1:] if table.text(name, last))
    if not values or not all(np.isclose(np.nansum(each[:-1]), each[-1], rtol=1e-3) for each in values.values()):
        return table
    warnings.warn(f"{table.file}, row {table.rows[last]}: a row of totals is not read.", JccopfWarning, stacklevel=2)
    return table.take(np.arange(last))
