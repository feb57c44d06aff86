"""Write the pages in docs/reference, from the declarations of columns and flags and from docstrings.

usage: python scripts/reference_tables.py

A docstring describes a column or a key in a line "name: meaning". Several names may share one, and `<kind>` in a name
stands for any word. A column with no description is a LookupError.
"""

import argparse
import inspect
import math
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import jccopf_kernels

import jccopf
from jccopf.case.settings import SETTINGS
from jccopf.cli.main import COMMANDS, build_parser
from jccopf.elements import ELEMENTS
from jccopf.elements.columns import Column, Text
from jccopf.options import Options
from jccopf.program.extension import Model
from jccopf.result import comparison, run, run_layout, summary
from jccopf.result.result import Result
from jccopf.sweep import plan, tasks

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
COMMAND = "python scripts/reference_tables.py"
EXAMPLE = re.compile(r"(^>>> .*(?:\n.+)*)", re.MULTILINE)
LIST = re.compile(r"((?:^- .*\n?)+)", re.MULTILINE)
ENTRY = re.compile(r"^([a-z_<][\w<>]*(?:, [\w<>]+)*): (.*(?:\n {4}.*)*)", re.MULTILINE)
# The other classes are only ever returned, so their constructors are private.
CONSTRUCTED_BY_USERS = ("CcpSettings", "ErrorModel", "History", "Mixture", "Roller", "SeriesFormat")
BESIDE_A_DISPATCH = ("margins", "binding", "relaxations", "rounds")


def entries(*documented: object) -> dict[str, str]:
    lines = (entry for thing in documented for entry in ENTRY.findall(_docstring(thing)))
    return {name: " ".join(text.split()).removesuffix(".") for names, text in lines for name in names.split(", ")}


def meaning(name: str, known: Mapping[str, str]) -> str:
    for pattern in sorted(known, key=lambda pattern: "<" in pattern):
        if re.fullmatch(re.sub(r"<\w+>", r"\\w+", pattern), name):
            return known[pattern]
    raise LookupError(f"{name} has no description")


def _docstring(documented: object) -> str:
    return inspect.cleandoc(documented.__doc__ or "")


def _prose(documented: object) -> str:
    return ENTRY.sub("", _docstring(documented)).strip()


def _escaped(text: str) -> str:
    """Outside of code, Markdown would take <id> for a tag."""
    return re.sub(r"(`[^`]*`)|<", lambda match: match[1] or "&lt;", text)


def _table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    header = list(header)
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(_escaped, line))} |" for line in lines)


def _described(names: Iterable[str], known: Mapping[str, str], what: str = "column") -> str:
    by_meaning: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        by_meaning.setdefault(meaning(name, known), []).append(f"`{name}`")
    return _table((what, "meaning"), ((", ".join(alike), text) for text, alike in by_meaning.items()))


def _allowed(column: Column) -> str:
    if isinstance(column, Text):
        if column.refers_to:
            return "a profile" if column.refers_to == "profiles" else f"an id of `{column.refers_to}`"
        return " or ".join(f"`{choice}`" for choice in column.choices) or ("a time" if column.is_time else "text")
    bounds = ((">", column.above), ("≥", column.at_least), ("≤", column.at_most))
    conditions = [f"{sign} {bound:g}" for sign, bound in bounds if bound is not None and math.isfinite(bound)]
    return "0 or 1" if column.is_flag else ", ".join(conditions) or "a number"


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
    yield "# Columns of a case"
    yield (
        "A case is a folder with `case.toml` and a table for each kind of element. [Files](../formats.md) describes "
        "that folder, with its profiles and its history, and [Model](../model.md) has the equations."
    )
    yield (
        "An empty cell, or a column that is left out, takes the value under *if blank*. A *profile* is the name of a "
        "column of `profiles.csv`, which has a value for each period. The *errors* are the forecast errors, and a "
        "unit's *share* is its participation factor: the part of its island's error that it balances. Gas is in "
        "tonnes (t), and pressures are absolute."
    )
    yield "## `case.toml`"
    yield _described(["format", *SETTINGS], SETTINGS | {"format": "the version of the layout, which is 1"}, "key")
    for table, kind in ELEMENTS.items():
        yield f"## `{table}.csv`"
        yield _prose(kind)
        id_rows = [("`id`", f"the name of the {kind.element}", "text", "required")] * kind.has_id
        yield _table(("column", "meaning", "allowed", "if blank"), [*id_rows, *map(_input_row, kind.columns)])


def _of_element(table: str) -> dict[str, str]:
    return entries(*ELEMENTS[table].__mro__[::-1])


def outputs() -> Iterator[str]:
    yield "# Columns of the outputs"
    yield (
        "This page lists the files of [a result](#a-result), [a run](#a-run), [a comparison](#a-comparison) and "
        "[a sweep](#a-sweep). In Python, a table has the name of its file, as in `result.generators`. The *errors* "
        "are the forecast errors, and a *margin* is the room that a plan keeps for them inside a limit."
    )
    yield "## A result"
    yield (
        "`solve`, `commit` and `demo` write a [result](../results.md). Each element's table has a row for each period "
        "and element, and starts with the columns `period` and `id`."
    )
    for table, kind in ELEMENTS.items():
        if kind.results:
            yield f"### `{table}.csv`"
            yield "" if kind.is_always_written else "This file is written only if the case has such elements."
            yield _described(kind.results, _of_element(table))
    for table in BESIDE_A_DISPATCH:
        known = entries(member := getattr(Result, table))
        yield from (f"### `{table}.csv`", _prose(member), _described(known, known))
    yield from ("### `summary.json`", _described(known := entries(summary), known, "key"))

    yield "## A run"
    yield (
        "`roll` writes a [run](../rolling.md). Each *window* plans a whole horizon on the forecasts. Its first periods "
        "are then [settled](../settling.md), which means that they are dispatched again under the actual values."
    )
    of_run = entries(run_layout.run_tables)
    further_columns = []
    for table, columns in run_layout.run_tables().items():
        if table in ELEMENTS:
            further_columns += [name for name in columns[2:] if name not in ELEMENTS[table].results]
        else:
            yield from (f"### `{table}.csv`", _described(columns, of_run))
    yield "### The elements' tables"
    yield "They have the columns of a result, as they were planned, and those of the following that apply."
    yield _described(further_columns, of_run)
    yield from ("### `summary.json`", _described(known := entries(run), known, "key"))

    yield "## A comparison"
    yield "`compare` writes a [comparison](../compare.md), with a run for each policy in a folder of its own."
    for table, columns in comparison.TABLES.items():
        columns = [*columns, *["<kind>_rate"] * (table == "comparison")]
        known = of_run | comparison.COLUMNS | entries(comparison)
        yield from (f"### `{table}.csv`", _table(("column", "meaning"), ((f"`{c}`", known[c]) for c in columns)))

    yield from ("## A sweep", "`sweep` writes a row for each run of its [plan](../sweep.md).", "### `runs.csv`")
    known = entries(summary) | {name: option.help for name, option in Options.declarations("sweep").items()}
    yield _described(["run", *plan.AXES, *tasks.OUTCOMES], known | entries(tasks.run))


def _flag_row(action: argparse.Action) -> tuple[str, str]:
    if not action.help:
        raise LookupError(f"{action.dest} has no help")
    value = action.metavar or action.dest.upper()
    if action.choices:
        value = "|".join(action.choices)
    words = [" or ".join(action.option_strings), *[value] * (action.nargs != 0)]
    usage = f"`{' '.join(words).strip()}`".replace(" or ", "` or `").replace("|", "` or `")
    needed = " (required)" if action.required and action.option_strings else ""
    return usage, (action.help % vars(action)).replace("|", "&#124;") + needed


def commands() -> Iterator[str]:
    parser = build_parser()
    yield "# Commands"
    yield f"`jccopf COMMAND --help` prints the same as this page. {parser.epilog}"
    yield _table(("command", "purpose"), ((f"[`{name}`](#jccopf-{name})", text) for name, text in COMMANDS.items()))
    (chooser,) = parser._subparsers._group_actions
    for name, purpose in COMMANDS.items():
        yield from (f"## `jccopf {name}`", f"{purpose[0].upper()}{purpose[1:]}.")
        positional, flags, *groups = chooser.choices[name]._action_groups
        yield _table(("argument", "meaning"), map(_flag_row, [*positional._group_actions, *flags._group_actions[1:]]))
        for group in groups:
            yield f"**{group.title[0].upper()}{group.title[1:]}.** {group.description or ''}".strip()
            yield _table(("argument", "meaning"), map(_flag_row, group._group_actions))


def _markdown(docstring: str) -> str:
    """A docstring with its lines of "name: meaning" as a list, and its examples as code."""

    def item(entry: re.Match[str]) -> str:
        return f"- `{entry[1].replace(', ', '`, `')}`: {' '.join(entry[2].split())}"

    parts = EXAMPLE.split(docstring)
    parts[1::2] = [f"```pycon\n{example}\n```" for example in parts[1::2]]
    parts[::2] = [LIST.sub(r"\n\1\n", _escaped(ENTRY.sub(item, prose))) for prose in parts[::2]]
    return re.sub(r"\n{3,}", "\n\n", "".join(parts)).strip()


def _call(name: str, function: Any) -> str:
    """How it is called, without the annotations and the private parameters."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "cls") and not parameter.name.startswith("_")
    ]
    call = f"{name}{inspect.Signature(parameters)}"
    return f"```python\n{textwrap.fill(call, 110, subsequent_indent='    ', break_on_hyphens=False)}\n```"


def _members(kind: type) -> Iterator[str]:
    for name, member in vars(kind).items():
        if name.startswith("_") or not member.__doc__:
            continue
        if isinstance(member, property | cached_property):
            yield from (f"### `{kind.__name__}.{name}`", _markdown(_docstring(member)))
        elif inspect.isfunction(member) or isinstance(member, classmethod):
            method = getattr(kind, name)
            yield from (f"### `{kind.__name__}.{name}`", _call(name, method), _markdown(_docstring(method)))


def _public(name: str, thing: Any) -> Iterator[str]:
    yield f"## class `{name}`" if inspect.isclass(thing) else f"## `{name}`"
    if not inspect.isclass(thing) or name in CONSTRUCTED_BY_USERS:
        yield _call(name, thing)
    yield _markdown(_docstring(thing))
    if hasattr(thing, "declarations"):
        yield _markdown("\n".join(f"{key}: {option.help}." for key, option in thing.declarations().items()))
    if inspect.isclass(thing):
        yield from _members(thing)


def _package(package: ModuleType, introduction: str) -> Iterator[str]:
    names = sorted(package.__all__, key=lambda name: (name[0].isupper(), name))
    yield from (f"# `{package.__name__}`", introduction)
    yield ", ".join(f"[`{name}`](#{'class-' * name[0].isupper()}{name.lower()})" for name in names)
    for name in names:
        yield from _public(name, getattr(package, name))


def python() -> Iterator[str]:
    yield from _package(jccopf, "These are the public functions and classes. [Python](../python.md) introduces them.")
    yield from _public("Model", Model)


def kernels() -> Iterator[str]:
    yield from _package(
        jccopf_kernels, "These are the public functions and classes. Start with [the guide](../kernels.md)."
    )


PAGES = {"cases.md": cases, "outputs.md": outputs, "commands.md": commands, "python.md": python, "kernels.md": kernels}


def page(name: str) -> str:
    title, *parts = filter(None, PAGES[name]())
    return (
        "\n\n".join([title, f"<!-- `{COMMAND}` writes this page. Edit the declarations in the source. -->", *parts])
        + "\n"
    )


if __name__ == "__main__":
    for name in PAGES:
        (FOLDER / name).write_text(page(name), encoding="utf-8", newline="\n")
