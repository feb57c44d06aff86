"""A case in memory: making, changing and re-checking one.

The user sees a case's DataFrames, and may edit them. The engine reads its `compiled` arrays. Each public function
starts from `checked(case)`, which compiles the case again only if it was edited.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from jccopf.case.assemble import HISTORIES, CaseDraft, all_tables, assemble, drafted, part_names
from jccopf.case.history import History
from jccopf.case.history_file import HistorySource
from jccopf.case.plausibility import warn_of_unlikely_values
from jccopf.case.settings import CURTAILMENTS, RENOMINATION_H, SETTINGS
from jccopf.case.write import write_case
from jccopf.display import html_summary
from jccopf.elements import ELEMENTS
from jccopf.elements.columns import Text
from jccopf.elements.compiled import CompiledCase, References
from jccopf.elements.element import Element
from jccopf.elements.gas_nodes import GasBranches
from jccopf.elements.lines import Lines
from jccopf.errors import InputError, listed
from jccopf.files.text import StrPath
from jccopf.mixture import Mixture


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """A power grid and a gas network over a horizon.

    Each of the `tables` is an attribute too, under the name of its file: `case.generators`, `case.pipes` and so on.
    A table is indexed by id and holds every column of its kind, with blanks filled in. `buses` lists every bus.
    `profiles` and `commitment` are indexed by period, from 1, and may be longer than `periods`.
    A table that is changed in place is checked when the case is solved or written. `compiled` is for the engine.
    """

    name: str
    periods: int
    period_hours: float
    start: datetime | None
    linepack_end_min_t: float | None
    tables: Mapping[str, pd.DataFrame]
    compiled: CompiledCase
    history: History | None = None
    holdout: History | None = None
    mixture: Mixture | None = None
    curtailment: str = CURTAILMENTS[0]
    linepack_buffer: bool = False
    renomination_h: float = RENOMINATION_H
    _checked_parts: Mapping[str, Any] | None = None  # as they were when checked, to tell whether they were edited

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

    def _repr_html_(self) -> str:
        rows = [(name.replace("_", " "), f"{count:,}") for name in ELEMENTS if (count := len(getattr(self, name)))]
        histories = {"history": self.history, "holdout": self.holdout}
        rows += [(name, f"{len(history):,} rows") for name, history in histories.items() if history is not None]
        if self.mixture is not None:
            rows.append(("mixture", f"of {listed(self.mixture.variables) or 'nothing'}"))
        return html_summary(f"Case {self.name}: {self.periods} periods of {self.period_hours:g} h", rows)

    def replace(self, **changes: Any) -> Case:
        """A checked copy with other settings, tables, histories or mixture, given as to `make_case`."""
        return _case_of(drafted(_parts(self) | changes))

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

    >>> import jccopf
    >>> case = jccopf.make_case(
    ...     periods=2,
    ...     generators=[{"id": "coal", "bus": "b1", "p_max_mw": 150, "cost_1": 20}],
    ...     loads=[{"id": "town", "bus": "b1", "p_mw": 120}],
    ... )
    >>> round(jccopf.solve(case).cost)
    4800
    """
    settings = {"name": name, "periods": periods, "period_hours": period_hours, "start": start}
    errors = {"history": history, "holdout": holdout, "mixture": mixture}
    return finished(drafted(settings | {"linepack_end_min_t": linepack_end_min_t} | tables | errors))


def finished(draft: CaseDraft) -> Case:
    """The case for the user, with a warning for each unlikely value; or one error that lists all its faults."""
    case = _case_of(draft)
    warn_of_unlikely_values(case)
    return case


def checked(case: Case) -> Case:
    """A fresh, valid copy, since a user may have edited the tables in place. An unchanged case is not checked again."""
    if not isinstance(case, Case):
        raise InputError(f"A Case is needed here, not a {type(case).__name__}. Get one from read_case or make_case.")
    if case._checked_parts is None or _is_edited(case, case._checked_parts):
        return _case_of(drafted(_parts(case)))
    return _editable_copy(case._checked_parts, case.compiled.evolved({}, {}))


def evolve(case: Case, **changes: Any) -> Case:
    """A changed copy, unchecked: for values that jccopf itself has worked out. Only changed tables are compiled."""
    frames = {name: part for name, part in changes.items() if name in case.tables}
    fields = {name: part for name, part in changes.items() if name not in case.tables}
    compiled = case.compiled.evolved({name: fields[name] for name in fields if name in SETTINGS}, frames)
    return dataclasses.replace(case, **fields, tables={**case.tables, **frames}, compiled=compiled, _checked_parts=None)


def with_columns(case: Case, columns: Mapping[str, Mapping[str, np.ndarray]], **changes: Any) -> Case:
    """A quick `evolve` for elements to read: their arrays get these numbers, while the frames stay as they were."""
    case = evolve(case, **changes)
    return dataclasses.replace(case, compiled=case.compiled.with_numbers(columns))


def corrected(case: Case, corrections: Mapping[str, Callable[[CompiledCase], Element]]) -> Case:
    """The case in which, for each of these tables, a subclass of its kind stands in for that kind.

    This is how a refinement corrects the model. The stand-in holds the refinement's numbers, and overrides what they
    change: `build` for the program, `breaches` for the exact check, or an array that both read.
    """
    return _with_corrections(case, {**case.compiled.corrections, **corrections})


def uncorrected(case: Case) -> Case:
    """The case as the user stated it."""
    return _with_corrections(case, {}) if case.compiled.corrections else case


def _with_corrections(case: Case, corrections: Mapping[str, Callable[[CompiledCase], Element]]) -> Case:
    return dataclasses.replace(case, compiled=dataclasses.replace(case.compiled, corrections=corrections))


def without_gas_network(case: Case) -> Case:
    """Join all the gas nodes into one, so that gas goes anywhere at once. What is at the nodes stays."""
    if not len(case.gas_nodes):
        return case
    node = case.gas_nodes.index[0]
    changes: dict[str, Any] = {}
    for table, targets in _references().items():
        frame = case.tables[table]
        at_nodes = [column for column, target in targets.items() if target == "gas_nodes"]
        moved = {column: [node if name else "" for name in frame[column]] for column in at_nodes}
        changes[table] = None if issubclass(ELEMENTS[table], GasBranches) else frame.assign(**moved)
    changes["gas_nodes"] = case.gas_nodes.iloc[:1].assign(pressure_start_bar=np.nan)
    changes["events"] = case.events.loc[[changes[table] is not None for table in case.events["table"]]]
    return case.replace(linepack_end_min_t=None, **changes)


def _references() -> References:
    return {
        table: {
            column.name: column.refers_to
            for column in kind.columns
            if isinstance(column, Text) and column.refers_to in ELEMENTS
        }
        for table, kind in ELEMENTS.items()
    }


def _case_of(draft: CaseDraft) -> Case:
    """Check a draft and compile it."""
    parts = assemble(draft)
    compiled = CompiledCase.of({name: parts[name] for name in SETTINGS}, parts, _references())
    Lines(compiled).check_events()
    return _editable_copy(parts, compiled)


class _TablesCopiedOnUse(Mapping[str, pd.DataFrame]):
    """The checked tables. Each is copied when it is first asked for, so only those can have been edited."""

    def __init__(self, parts: Mapping[str, Any]) -> None:
        self.parts = parts
        self.copies: dict[str, pd.DataFrame] = {}
        self._originals = {name: parts[name] for name in all_tables()}

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self.copies:
            self.copies[name] = self._originals[name].copy()
        return self.copies[name]

    def __contains__(self, name: object) -> bool:
        return name in self._originals

    def __iter__(self) -> Iterator[str]:
        return iter(self._originals)

    def __len__(self) -> int:
        return len(self._originals)


def _tables_in_reach(case: Case, parts: Mapping[str, Any]) -> Iterable[str]:
    """The tables that a user may have edited since these parts were checked."""
    tables = case.tables
    return list(tables.copies) if isinstance(tables, _TablesCopiedOnUse) and tables.parts is parts else all_tables()


def _editable_copy(parts: Mapping[str, Any], compiled: CompiledCase) -> Case:
    """A case with its own copies of the checked tables and mixture, so that editing it leaves those as they are."""
    return Case(
        **{name: parts[name] for name in SETTINGS},
        history=parts.get("history"),
        holdout=parts.get("holdout"),
        tables=_TablesCopiedOnUse(parts),
        mixture=deepcopy(parts["mixture"]),
        compiled=compiled,
        _checked_parts=parts,
    )


def _parts(case: Case) -> dict[str, Any]:
    return {name: getattr(case, name) for name in part_names()}


def _is_edited(case: Case, parts: Mapping[str, Any]) -> bool:
    return not (
        all(getattr(case, name) == parts[name] for name in SETTINGS)
        and all(getattr(case, name) is parts.get(name) for name in HISTORIES)
        and _is_same_mixture(case.mixture, parts["mixture"])
        and all(parts[name].equals(case.tables[name]) for name in _tables_in_reach(case, parts))
    )


def _is_same_mixture(mixture: Mixture | None, original: Mixture | None) -> bool:
    if not isinstance(mixture, Mixture) or original is None:
        return mixture is original
    return all(np.array_equal(values, vars(mixture)[name]) for name, values in vars(original).items())
