"""The tables of RTS-GMLC's SourceData folder, row by row."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from jccopf.errors import raise_faults
from jccopf.files.reading import read_table
from jccopf.importers.draft import Origin
from jccopf.importers.user_tables import require_column

_NOT_GIVEN = "na"


@dataclass(frozen=True)
class SourceRow:
    """One row, with the columns that were asked for."""

    origin: Origin
    texts: dict[str, str]
    numbers: dict[str, float]

    def text(self, column: str) -> str:
        if not self.texts[column]:
            self.origin.refuse("this cell is blank.", column)
        return self.texts[column]

    def names(self, column: str) -> list[str]:
        """A cell such as "(Gas CT,Coal)"."""
        return [name.strip() for name in self.text(column).strip("()").split(",")]

    def has(self, column: str) -> bool:
        return not math.isnan(self.numbers.get(column, math.nan))

    def number(self, column: str, blank: float | None = None) -> float:
        """With no `blank` value, the cell must be filled."""
        if self.has(column):
            return self.numbers[column]
        if blank is None:
            self.origin.refuse("a number is needed here.", column)
        return blank


def source_rows(
    path: Path, texts: Sequence[str], numbers: Sequence[str] = (), optional: Sequence[str] = ()
) -> Iterator[SourceRow]:
    """The rows of a table that must have the columns of `texts` and `numbers`, and may have the `optional` numbers."""
    table = read_table(path, texts)
    text_columns = {name: table.texts(require_column(table, name)) for name in texts}
    headers = {name: require_column(table, name) for name in numbers}
    headers |= {name: header for name in optional if (header := table.find(name))}
    values, faults = table.numbers(headers.values(), gaps=_NOT_GIVEN)
    raise_faults(faults, table.file)
    for position, row in enumerate(table.rows):
        yield SourceRow(
            Origin(table.file, int(row)),
            {name: column[position] for name, column in text_columns.items()},
            {name: float(values[header][position]) for name, header in headers.items()},
        )
