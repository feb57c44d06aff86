"""The reference's tables, as Markdown, from the declarations of columns and flags and from docstrings.

A docstring describes a column or a key in a line "name: meaning". Several names may share one, and `<kind>` in a name
stands for any word. A column with no description is a LookupError.
"""

import argparse
import html
import inspect
import math
import re
from collections.abc import Iterable, Iterator, Mapping

from jccopf.case.settings import SETTINGS
from jccopf.cli.main import COMMANDS, build_parser
from jccopf.elements import ELEMENTS
from jccopf.elements.columns import Column, Text
from jccopf.options import Options
from jccopf.result import comparison, run, summary
from jccopf.result.result import Result
from jccopf.sweep import plan, tasks

ENTRY = re.compile(r"^([a-z_<][\w<>]*(?:, [\w<>]+)*): (.*(?:\n {4}.*)*)", re.MULTILINE)
BESIDE_A_DISPATCH = ("margins", "binding", "relaxations", "rounds")


def entries(*documented: object) -> dict[str, str]:
    found = (entry for own in documented for entry in ENTRY.findall(inspect.cleandoc(own.__doc__ or "")))
    return {name: " ".join(text.split()).removesuffix(".") for names, text in found for name in names.split(", ")}


def meaning(name: str, known: Mapping[str, str]) -> str:
    for pattern in sorted(known, key=lambda pattern: "<" in pattern):
        if re.fullmatch(re.sub(r"<\w+>", r"\\w+", pattern), name):
            return known[pattern]
    raise LookupError(f"{name} has no description")


def _prose(documented: object) -> str:
    return ENTRY.sub("", inspect.cleandoc(documented.__doc__ or "")).strip()


def _table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    header = list(header)
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _described(names: Iterable[str], known: Mapping[str, str], what: str = "column") -> str:
    by_meaning: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        by_meaning.setdefault(meaning(name, known), []).append(f"`{name}`")
    return _table((what, "meaning"), ((", ".join(own), text) for text, own in by_meaning.items()))


def _allowed(column: Column) -> str:
    if isinstance(column, Text):
        if column.refers_to:
            return "a profile" if column.refers_to == "profiles" else f"an id of `{column.refers_to}`"
        return " or ".join(f"`{choice}`" for choice in column.choices) or ("a time" if column.is_time else "text")
    bounds = ((">", column.above), ("≥", column.at_least), ("≤", column.at_most))
    given = [f"{sign} {bound:g}" for sign, bound in bounds if bound is not None and math.isfinite(bound)]
    return "0 or 1" if column.is_flag else ", ".join(given) or "a number"


def _input_row(column: Column) -> tuple[str, ...]:
    if column.required if isinstance(column, Text) else column.blank is None:
        blank = "required"
    elif isinstance(column, Text) or math.isnan(column.blank):
        blank = column.unset
    else:
        blank = "unlimited" if math.isinf(column.blank) else f"{column.blank:g}"
    if not (column.about and blank):
        raise LookupError(f"{column.name} lacks its `about` or its `unset`")
    return f"`{column.name}`", column.about, _allowed(column), blank


def cases() -> Iterator[str]:
    yield "## `case.toml`"
    yield _described(["format", *SETTINGS], SETTINGS | {"format": "1. A later number is refused"}, "key")
    for table, kind in ELEMENTS.items():
        yield f"## `{table}.csv`"
        yield _prose(kind)
        own_id = [("`id`", f"of the {kind.element}", "text", "required")] * kind.has_id
        yield _table(("column", "meaning", "allowed", "blank"), [*own_id, *map(_input_row, kind.columns)])


def _of_element(table: str) -> dict[str, str]:
    return entries(*ELEMENTS[table].__mro__[::-1])


def outputs() -> Iterator[str]:
    yield "## A result"
    yield "An element's table starts with `period` and `id`."
    for table, kind in ELEMENTS.items():
        if kind.results:
            yield f"### `{table}.csv`"
            yield "" if kind.is_always_written else "Written only where the case has any."
            yield _described(kind.results, _of_element(table))
    for table in BESIDE_A_DISPATCH:
        known = entries(member := getattr(Result, table))
        yield from (f"### `{table}.csv`", _prose(member), _described(known, known))
    yield from ("### `summary.json`", _described(known := entries(summary), known, "key"))

    yield "## A run"
    of_run = entries(run.run_tables)
    for table, columns in run.run_tables().items():
        if table in ELEMENTS:
            added = [name for name in columns[2:] if name not in ELEMENTS[table].results]
            yield from (f"### `{table}.csv`", "As in a result, and:", _described(added, of_run | _of_element(table)))
        else:
            yield from (f"### `{table}.csv`", _described(columns, of_run))
    yield from ("### `summary.json`", _described(known := entries(run), known, "key"))

    yield "## A comparison"
    for table, columns in comparison.TABLES.items():
        columns = [*columns, *["<kind>_rate"] * (table == "comparison")]
        known = of_run | comparison.COLUMNS | entries(comparison)
        yield from (f"### `{table}.csv`", _table(("column", "meaning"), ((f"`{c}`", known[c]) for c in columns)))

    yield from ("## A sweep", "### `runs.csv`")
    known = entries(summary) | {name: own.help for name, own in Options.declarations("sweep").items()}
    yield _described(["run", *plan.AXES, *tasks.OUTCOMES], known | entries(tasks.run))


def _flag_row(action: argparse.Action) -> tuple[str, str]:
    if not action.help:
        raise LookupError(f"{action.dest} has no help")
    value = action.metavar or action.dest.upper()
    words = [*action.option_strings, *[value] * (action.nargs != 0 and not action.choices)]
    choices = " " + ", ".join(f"`{choice}`" for choice in action.choices) if action.choices else ""
    needed = " (required)" if action.required and action.option_strings else ""
    return f"`{' '.join(words)}`{choices}", html.escape(action.help % vars(action)).replace("|", "&#124;") + needed


def commands() -> Iterator[str]:
    parser = build_parser()
    yield parser.epilog
    (chooser,) = parser._subparsers._group_actions
    for name, purpose in COMMANDS.items():
        yield from (f"## `jccopf {name}`", f"{purpose[0].upper()}{purpose[1:]}.")
        positional, flags, *groups = chooser.choices[name]._action_groups
        yield _table(("argument", "meaning"), map(_flag_row, [*positional._group_actions, *flags._group_actions[1:]]))
        for group in groups:
            yield f"**{group.title[0].upper()}{group.title[1:]}.** {group.description or ''}"
            yield _table(("argument", "meaning"), map(_flag_row, group._group_actions))


PAGES = {"cases.md": cases, "outputs.md": outputs, "commands.md": commands}
