"""Make, change and re-check a case in Python."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from copy import deepcopy
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from jccopf.case.assemble import Draft, assemble
from jccopf.case.case import Case, evolve, grid_of
from jccopf.case.history_file import HistorySource, as_history
from jccopf.case.period_tables import PERIOD_TABLES
from jccopf.case.schema import TABLES
from jccopf.case.settings import SETTINGS, read_settings
from jccopf.case.units import warn_of_units
from jccopf.errors import Fault, InputError, suggest
from jccopf.files.table import Table
from jccopf.files.text import StrPath, file_error
from jccopf.mixture import Mixture, as_mixture

ALL_TABLES = (*TABLES, *PERIOD_TABLES)
HISTORIES = ("history", "holdout")
_FIELDS = tuple(field.name for field in dataclasses.fields(Case))


def _as_frame(name: str, given: Any) -> pd.DataFrame:
    if isinstance(given, pd.DataFrame):
        return given
    wrong = file_error(name, "a table must be a DataFrame, a list of dicts, or a dict of lists of one length.")
    if name == "buses" and isinstance(given, list | tuple) and not any(isinstance(bus, Mapping) for bus in given):
        given = {"id": given}
    if not isinstance(given, Mapping | list | tuple):
        raise wrong
    if not isinstance(given, Mapping) and not all(isinstance(row, Mapping) for row in given):
        raise wrong
    try:
        return pd.DataFrame(given if isinstance(given, Mapping) else list(given))
    except (TypeError, ValueError):
        raise wrong from None


def _as_table(name: str, given: Any) -> Table:
    if given is None:
        return Table.empty(name)
    frame = _as_frame(name, given)
    if not len(frame) and name in TABLES:
        return Table.empty(name)
    if name in TABLES and TABLES[name].has_id:
        # Ids may stand in the index, which loses its name when frames are joined.
        has_column = any(str(column).strip().lower() == "id" for column in frame.columns)
        if not has_column and not isinstance(frame.index, pd.RangeIndex | pd.MultiIndex):
            frame = frame.rename_axis("id")
    return Table.of_frame(frame, name)


def _assembled(parts: Mapping[str, Any]) -> Case:
    draft = Draft()
    for name in parts:
        if name not in _FIELDS:
            draft.faults.append(Fault(None, None, None, f"a case has no {name!r}.{suggest(name, _FIELDS)}"))
    draft.settings = read_settings({name: parts.get(name) for name in SETTINGS}, None, draft.faults)
    draft.tables = {name: draft.attempt(_as_table, name, parts.get(name)) for name in ALL_TABLES}
    for name in HISTORIES:
        if parts.get(name) is not None:
            draft.histories[name] = draft.attempt(as_history, parts[name], "any", f"the {name}")
    if parts.get("mixture") is not None:
        draft.mixture = draft.attempt(as_mixture, parts["mixture"])
    return assemble(draft)


def make_case(
    *,
    periods: int,
    name: str = "case",
    period_hours: float = 1.0,
    start: datetime | str | None = None,
    linepack_end_min_t: float | None = None,
    history: HistorySource | None = None,
    holdout: HistorySource | None = None,
    mixture: Mixture | StrPath | None = None,
    **tables: Any,
) -> Case:
    """A case from tables in memory, with the same checks as one from files.

    Each table bears the name of its file, such as `generators`. It is a DataFrame with the ids in a column or in its
    index, a list of dicts, or a dict of lists. `profiles` and `commitment` need no period column.
    """
    settings = dict(zip(SETTINGS, (name, periods, period_hours, start, linepack_end_min_t), strict=True))
    case = _assembled({**settings, **tables, "history": history, "holdout": holdout, "mixture": mixture})
    warn_of_units(case)
    return handed_out(case)


def _parts(case: Case) -> dict[str, Any]:
    return {name: getattr(case, name) for name in _FIELDS}


def changed_case(case: Case, changes: Mapping[str, Any]) -> Case:
    return handed_out(_assembled({**_parts(case), **changes}))


def handed_out(valid: Case) -> Case:
    """A copy for the user to keep and edit. It holds the valid case privately, to tell later whether it has changed."""
    copy = evolve(valid, **{name: getattr(valid, name).copy() for name in ALL_TABLES}, mixture=deepcopy(valid.mixture))
    vars(copy)["_valid"] = valid
    return copy


def _is_unchanged(case: Case, valid: Case) -> bool:
    if valid.mixture is not None and not all(
        np.array_equal(values, getattr(case.mixture, part)) for part, values in vars(valid.mixture).items()
    ):
        return False
    return all(getattr(valid, name).equals(getattr(case, name)) for name in ALL_TABLES)


def checked(case: Case) -> Case:
    """A fresh, valid copy, since a user may have edited the tables in place. An unchanged case is not checked again."""
    if not isinstance(case, Case):
        raise InputError(f"A Case is needed here, not a {type(case).__name__}. Get one from read_case or make_case.")
    valid = vars(case).get("_valid")
    if valid is None or not _is_unchanged(case, valid):
        valid = vars(case)["_valid"] = _assembled(_parts(case))
    grid_of(valid)  # factored once, for all the copies
    return handed_out(valid)
