"""A case in memory: making, changing and re-checking one."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from jccopf.case.assemble import CaseDraft, all_tables, assemble, drafted, part_names
from jccopf.case.history import History
from jccopf.case.history_file import HistorySource
from jccopf.case.plausibility import warn_of_unlikely_values
from jccopf.case.settings import CURTAILMENTS, RENOMINATION_H
from jccopf.case.write import write_case
from jccopf.elements import ELEMENTS
from jccopf.elements.columns import Text
from jccopf.elements.element import arrays_of
from jccopf.elements.gas_nodes import GasBranches
from jccopf.elements.grid import grid_of
from jccopf.elements.lines import Lines
from jccopf.errors import InputError
from jccopf.files.text import StrPath
from jccopf.mixture import Mixture


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """A power grid and a gas network over a horizon.

    Each of the `tables` is an attribute too, under the name of its file: `case.generators`, `case.pipes` and so on.
    A table is indexed by id and holds every column of its kind, with blanks filled in. `buses` lists every bus.
    `profiles` and `commitment` are indexed by period, from 1, and may be longer than `periods`.
    A table that is changed in place is checked when the case is solved or written.
    """

    name: str
    periods: int
    period_hours: float
    start: datetime | None
    linepack_end_min_t: float | None
    tables: Mapping[str, pd.DataFrame]
    history: History | None = None
    holdout: History | None = None
    mixture: Mixture | None = None
    curtailment: str = CURTAILMENTS[0]
    linepack_buffer: bool = False
    renomination_h: float = RENOMINATION_H

    def __getattr__(self, table: str) -> pd.DataFrame:
        try:
            return vars(self)["tables"][table]
        except KeyError:
            raise AttributeError(f"A Case has no attribute {table!r}") from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.tables]

    def __repr__(self) -> str:
        sizes = (f"{len(getattr(self, name))} {name}" for name in ELEMENTS if len(getattr(self, name)))
        return f"<Case {self.name!r}: {self.periods} periods of {self.period_hours:g} h, {', '.join(sizes)}>"

    def replace(self, **changes: Any) -> Case:
        """A checked copy with other settings, tables, histories or mixture, given as to `make_case`."""
        return _handed_out(_case_of(drafted(_parts(self) | changes)))

    def write(self, folder: StrPath) -> None:
        """Write a case folder that reads back the same. Only a case that jccopf wrote is ever replaced.

        Columns that were not read are not written. Text that a spreadsheet would run as a formula gets an apostrophe
        before it, which reading takes off.
        """
        write_case(checked(self), folder)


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
    index, a list of dicts, or a dict of lists. `profiles` and `commitment` need no period column. Any other setting
    of case.toml is a keyword too.
    """
    settings = {"name": name, "periods": periods, "period_hours": period_hours, "start": start}
    errors = {"history": history, "holdout": holdout, "mixture": mixture}
    return finished(drafted(settings | {"linepack_end_min_t": linepack_end_min_t} | tables | errors))


def finished(draft: CaseDraft) -> Case:
    """The case for the user, or one error that lists all its faults."""
    case = _case_of(draft)
    warn_of_unlikely_values(case)
    return _handed_out(case)


def evolve(case: Case, **changes: Any) -> Case:
    """A changed copy, unchecked: for values that jccopf itself has worked out."""
    changed = dataclasses.replace(case, **_as_fields(changes, case.tables))
    if "_grid" in vars(case) and not {"buses", "lines"} & changes.keys():
        vars(changed)["_grid"] = grid_of(case)
    known = vars(case).get("_arrays", {})
    vars(changed)["_arrays"] = {table: known[table] for table in ELEMENTS if table in known and table not in changes}
    return changed


def with_columns(
    case: Case, columns: Mapping[str, Mapping[str, np.ndarray]], like: Case | None, **changes: Any
) -> Case:
    """A quick `evolve` for elements to read: their arrays get these numbers, while the frames stay as they were.

    Where names stand is taken from a case `like` it, if that has the same profiles.
    """
    changed = evolve(case, **changes)
    vars(changed)["_arrays"] |= {table: arrays_of(case, table) | dict(own) for table, own in columns.items()}
    if like is not None and like.profiles.columns.equals(case.profiles.columns):
        vars(changed)["_places"] = vars(like).setdefault("_places", {})
    return changed


def checked(case: Case) -> Case:
    """A fresh, valid copy, since a user may have edited the tables in place. An unchanged case is not checked again."""
    if not isinstance(case, Case):
        raise InputError(f"A Case is needed here, not a {type(case).__name__}. Get one from read_case or make_case.")
    valid = vars(case).get("_valid")
    if valid is None or not _is_unchanged(case, valid):
        valid = vars(case)["_valid"] = _case_of(drafted(_parts(case)))
    copy = _handed_out(valid)
    # Worked out once, for all the copies.
    vars(copy).update(_grid=grid_of(valid), _arrays={table: arrays_of(valid, table) for table in ELEMENTS})
    return copy


def without_gas_network(case: Case) -> Case:
    """All the gas nodes become one, so that gas goes anywhere at once. What is at the nodes stays."""
    if not len(case.gas_nodes):
        return case
    node, changes = case.gas_nodes.index[0], dict[str, Any]()
    for table, kind in ELEMENTS.items():
        frame = getattr(case, table)
        at_nodes = [own.name for own in kind.columns if isinstance(own, Text) and own.refers_to == "gas_nodes"]
        moved = {column: [name and node for name in frame[column]] for column in at_nodes}
        changes[table] = None if issubclass(kind, GasBranches) else frame.assign(**moved)
    changes["gas_nodes"] = case.gas_nodes.iloc[:1].assign(pressure_start_bar=np.nan)
    changes["events"] = case.events.loc[[changes[table] is not None for table in case.events["table"]]]
    return case.replace(linepack_end_min_t=None, **changes)


def _as_fields(parts: Mapping[str, Any], unchanged_tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """The fields of a `Case`, from parts among which each table stands under its own name."""
    table_names = all_tables()
    tables = {name: part for name, part in parts.items() if name in table_names}
    others = {name: part for name, part in parts.items() if name not in table_names}
    return others | {"tables": {**unchanged_tables, **tables}}


def _case_of(draft: CaseDraft) -> Case:
    case = Case(**_as_fields(assemble(draft), {}))
    Lines(case).check_events()
    return case


def _parts(case: Case) -> dict[str, Any]:
    return {name: getattr(case, name) for name in part_names()}


def _handed_out(valid: Case) -> Case:
    """A copy for the user to keep and edit. It holds the valid case privately, to tell later whether it has changed."""
    copy = evolve(
        valid, **{name: getattr(valid, name).copy() for name in all_tables()}, mixture=deepcopy(valid.mixture)
    )
    vars(copy)["_valid"] = valid
    return copy


def _is_unchanged(case: Case, valid: Case) -> bool:
    if valid.mixture is not None and not all(
        np.array_equal(values, getattr(case.mixture, part)) for part, values in vars(valid.mixture).items()
    ):
        return False
    return all(getattr(valid, name).equals(getattr(case, name)) for name in all_tables())
