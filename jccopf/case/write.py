"""Write a case folder."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

from jccopf.case.assemble import HISTORIES, all_tables
from jccopf.case.history import frame_with_offsets
from jccopf.case.period_tables import PERIOD_TABLES
from jccopf.case.settings import RENOMINATION_H
from jccopf.elements import ELEMENTS
from jccopf.elements.columns import Text
from jccopf.elements.element import Element
from jccopf.elements.interfaces import CaseView
from jccopf.files.atomic import write_bytes
from jccopf.files.documents import FORMAT
from jccopf.files.folders import replacing_folder
from jccopf.files.own_tables import write_table
from jccopf.files.text import StrPath

# In order of preference: a workbook often lies beside the CSV file that was saved from it.
_TABLE_ENDINGS = (".csv", ".csv.gz", ".tsv", ".csv.txt", ".parquet", ".xlsx", ".txt")


def file_endings() -> dict[str, tuple[str, ...]]:
    """The files that count as part of a case, by their stem."""
    tables = dict.fromkeys((*all_tables(), *HISTORIES, "forecasts", "actuals"), _TABLE_ENDINGS)
    return {"case": (".toml", ".toml.txt"), "mixture": (".json",), **tables}


def file_names() -> set[str]:
    """Every name under which a file would be read as a part of a case."""
    return {name + ending for name, endings in file_endings().items() for ending in endings}


def _toml(case: CaseView) -> str:
    """The curtailment is always stated, so that a stored result keeps it when the default changes."""
    settings = {
        "format": FORMAT,
        "name": case.name,
        "periods": case.periods,
        "period_hours": case.period_hours,
        "start": None if case.start is None else case.start.isoformat(),
        "linepack_end_min_t": case.linepack_end_min_t,
        "curtailment": case.curtailment,
    }
    if case.linepack_buffer:
        settings["linepack_buffer"] = True
    if case.linepack_buffer or case.renomination_h != RENOMINATION_H:
        settings["renomination_h"] = case.renomination_h
    return tomli_w.dumps({name: value for name, value in settings.items() if value is not None})


def _needed_columns(frame: pd.DataFrame, kind: type[Element]) -> pd.DataFrame:
    """Drop the columns that say no more than their absence would. An unlimited value becomes a blank."""
    columns = {"id": frame.index.to_numpy()} if kind.has_id else {}
    for column in kind.columns:
        values = frame[column.name].to_numpy()
        if isinstance(column, Text):
            if any(values):
                columns[column.name] = values
        elif column.blank is None or not np.array_equal(values, np.full(len(values), column.blank), equal_nan=True):
            columns[column.name] = np.where(np.isinf(values) & (values == column.blank), np.nan, values)
    return pd.DataFrame(columns)


def _buses_follow_from_lines(case: CaseView) -> bool:
    """Whether buses.csv can be left out. A bus with nothing on it must be listed, or it may be taken for a slip."""
    buses = case.buses.index.tolist()
    occupied = {
        bus
        for name, kind in ELEMENTS.items()
        for column in kind.columns
        if name != "lines" and isinstance(column, Text) and column.refers_to == "buses"
        for bus in case.tables[name][column.name]
    }
    return occupied.issuperset(buses) and buses == list(dict.fromkeys([*case.lines["from_bus"], *case.lines["to_bus"]]))


def write_case_files(case: CaseView, folder: Path) -> None:
    """Write the files of a checked case into a folder that is being built."""
    write_bytes(folder / "case.toml", _toml(case).encode())
    for name, kind in ELEMENTS.items():
        frame = getattr(case, name)
        if not len(frame):
            continue
        columns = _needed_columns(frame, kind)
        if not (name == "buses" and columns.shape[1] == 1 and _buses_follow_from_lines(case)):
            write_table(columns, folder / f"{name}.csv")
    for name in PERIOD_TABLES:
        frame = getattr(case, name)
        if frame.shape[1]:
            frame = (frame.astype(int) if name == "commitment" else frame).reset_index(drop=True)
            frame.insert(0, "period", np.arange(1, len(frame) + 1))
            write_table(frame, folder / f"{name}.csv")
    for name in HISTORIES:
        if (history := getattr(case, name)) is not None and len(history):
            write_table(frame_with_offsets(history), folder / f"{name}.csv")
    if case.mixture is not None:
        case.mixture.write(folder / "mixture.json")


def write_case(case: CaseView, folder: StrPath) -> None:
    with replacing_folder(folder, "case", reserved=file_names()) as staging:
        write_case_files(case, staging)
