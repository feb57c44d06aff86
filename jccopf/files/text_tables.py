"""Summaries as aligned text, for the terminal."""

from __future__ import annotations

from collections.abc import Iterable
from textwrap import indent

from tabulate import tabulate


def labelled_lines(heading: str, rows: Iterable[tuple[str, str]]) -> str:
    """A heading, and below it each row's label and text in two indented columns."""
    table = tabulate(list(rows), tablefmt="plain", disable_numparse=True)
    return f"{heading}\n{indent(table, '  ')}" if table else heading
