"""The tables with a row for each period: profiles and commitment."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jccopf.case.tables import LARGEST, ElementRows, blank_faults, is_note, read_flags
from jccopf.errors import Fault, suggest
from jccopf.files.names import respell, shown
from jccopf.files.table import Table

PERIOD_TABLES = ("profiles", "commitment")


@dataclass(frozen=True)
class PeriodTable:
    """Columns in the order of the user's rows; `order` sorts them by period."""

    source: Table
    columns: dict[str, np.ndarray]
    order: np.ndarray

    def to_frame(self, periods: int) -> pd.DataFrame:
        values = np.column_stack(list(self.columns.values()))[self.order] if self.columns else np.zeros((periods, 0))
        index = pd.RangeIndex(1, len(values) + 1, name="period")
        return pd.DataFrame(values, index, pd.Index(list(self.columns), dtype=object))


def read_profiles(
    table: Table, periods: int | None, used: Collection[str], farms: ElementRows, faults: list[Fault]
) -> PeriodTable:
    """`used` are the profiles that elements name. A column of text that nothing uses, such as a time, is left out."""
    farm_ids = set(farms.ids)
    needed = farm_ids | set(used)
    period_header, headers = _split_headers(table, needed)
    order = _period_order(table, period_header, periods, faults) if headers else np.zeros(0, dtype=int)
    values, cell_faults = table.numbers(headers.values())
    headers_at_fault = {fault.column for fault in cell_faults}
    columns = {}
    for name, header in headers.items():
        column = values[header]
        if name in needed:
            faults += [fault for fault in cell_faults if fault.column == header]
            faults += blank_faults(table, header, column, cell_faults)
            faults += table.faults(abs(column) >= LARGEST, header, "a finite number is needed here.")
        if name in farm_ids:
            faults += table.faults(column < 0, header, "a farm's forecast may not be below 0.")
        if name in needed or header not in headers_at_fault:
            columns[name] = column
    return PeriodTable(table, columns, order)


def read_commitment(table: Table, periods: int | None, generators: ElementRows, faults: list[Fault]) -> PeriodTable:
    ids = set(generators.ids)
    period_header, headers = _split_headers(table, ids)
    headers = {name: header for name, header in headers.items() if name in ids or not (is_note(name) or name == "time")}
    order = _period_order(table, period_header, periods, faults) if headers else np.zeros(0, dtype=int)
    values, cell_faults = read_flags(table, list(headers.values()))
    faults += cell_faults
    for name, header in headers.items():
        if name not in ids and generators.is_known:
            hint = suggest(name, generators.ids) if len(faults) < 100 else ""
            faults.append(table.fault(None, header, f"{shown(name)} is not an id in {generators.source.file}.{hint}"))
        faults += blank_faults(table, header, values[header], cell_faults)
    return PeriodTable(table, {name: values[header] for name, header in headers.items()}, order)


def _split_headers(table: Table, known: Collection[str]) -> tuple[str | None, dict[str, str]]:
    """The header of the period column, and the other headers by the names that the case has for them."""
    period_header = table.find("period")
    if period_header != "period" and period_header in known:  # an element may be called Period
        period_header = None
    headers = [header for header in table.names if header and header != period_header]
    names = respell(headers, known)
    if len(set(names)) < len(names):
        names = headers
    return period_header, dict(zip(names, headers, strict=True))


def _period_order(table: Table, header: str | None, periods: int | None, faults: list[Fault]) -> np.ndarray:
    """The positions of the rows in order of period. A table in memory needs no period column."""
    count = len(table)
    if periods is not None and count < periods:
        cause = f"it is too short: it has {count} periods, and the case has {periods}."
        faults.append(Fault(table.file, None, header, cause))
    if header is None:
        if table.header_row is not None:
            hints = (f" Is {name!r} meant for it?" for name in table.names if suggest(name, ["period"]))
            faults.append(table.fault(None, "period", f"this column is missing.{next(hints, '')}"))
        return np.arange(count)

    values, cell_faults = table.numbers([header])
    period = values[header]
    order = np.argsort(period, kind="stable")
    cell_faults += blank_faults(table, header, period, cell_faults)
    faults += cell_faults
    is_out_of_place = period[order] != np.arange(1, count + 1)
    if not cell_faults and is_out_of_place.any():
        first = int(np.argmax(is_out_of_place))
        cause = f"period {period[order[first]]:g} stands where {first + 1} is due. Periods count from 1, each once."
        faults.append(table.fault(order[first], header, cause))
    return order
