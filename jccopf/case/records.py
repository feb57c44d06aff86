"""The case inside a stored result or run.

A case that the user wrote is input: where it leaves something blank, today's default holds. The `case/` folder of a
result or a run is a record: a blank there stands for the default of the release that wrote it. The record's
`summary.json` tells which release that was, by its format number.
"""

from __future__ import annotations

from math import inf
from pathlib import Path
from typing import Any

from jccopf.case.case import Case
from jccopf.errors import InputError
from jccopf.files.documents import read_json, read_toml

RECORD_FORMAT = 2  # of the summary.json of a result and of a run

# The defaults of format 1 that have changed since.
_FORMAT_1_SETTINGS = {"curtailment": "fixed"}
_FORMAT_1_COLUMNS = {"generators": {"start_max_mw": inf, "stop_max_mw": inf}}


def with_record_defaults(case: Case, case_folder: Path) -> Case:
    """Fill the old defaults into a case that was read from a result or a run of format 1.

    A case from any other folder is returned as it is. The folder is never changed.
    """
    if not _is_in_format_1_record(case_folder):
        return case
    stated_settings = read_toml(case_folder / "case.toml", versioned=False)
    changes: dict[str, Any] = {name: old for name, old in _FORMAT_1_SETTINGS.items() if name not in stated_settings}
    for table, old_defaults in _FORMAT_1_COLUMNS.items():
        changes[table] = getattr(case, table).fillna(old_defaults)
    return case.replace(**changes)


def _is_in_format_1_record(case_folder: Path) -> bool:
    case_folder = case_folder.resolve()
    summary_file = case_folder.parent / "summary.json"
    if case_folder.name != "case" or not summary_file.is_file() or not (case_folder / "case.toml").is_file():
        return False
    try:
        summary = read_json(summary_file, versioned=False)
    except InputError:
        return False
    is_result = {"status", "method", "solver"} <= summary.keys()
    is_run = {"windows", "periods", "settings"} <= summary.keys()
    return summary.get("format") == 1 and (is_result or is_run)
