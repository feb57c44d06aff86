"""A flag for each option that a command takes, from its declaration."""

from __future__ import annotations

import argparse
from typing import Any

from jccopf.declarations import Declared, Option
from jccopf.options import Options
from jccopf.timeseries.format import SeriesFormat

_METAVARS = {int: "N", float: "X"}


def add_flags(parser: argparse.ArgumentParser, job: str, without: tuple[str, ...] = ()) -> None:
    """Add a flag for each of the job's options. The members of a group of options get a section of their own."""
    for name, option in Options.declarations(job).items():
        if _is_group(option):
            group = parser.add_argument_group(option.help)
            for member, declared in option.kind.declarations().items():
                _add_flag(group, member, declared)
        elif option.flag is not None and name not in without:
            _add_flag(parser, name, option)


def given_options(arguments: argparse.Namespace, job: str) -> dict[str, Any]:
    """The job's keywords for the flags that the user typed."""
    flags = vars(arguments)
    keywords = {}
    for name, option in Options.declarations(job).items():
        if name in flags:
            keywords[name] = flags[name]
        elif _is_group(option) and (members := flags.keys() & option.kind.declarations()):
            keywords[name] = option.kind(**{member: flags[member] for member in members})
    return keywords


def add_series_flags(parser: argparse.ArgumentParser, of: str, job: str | None = None) -> None:
    """Add the flags of `SeriesFormat`. `of` tells the help which series they are for."""
    group = parser.add_argument_group(f"how to read {of}", "Needed only where a file does not say. Each may repeat.")
    for name, option in SeriesFormat.declarations().items():
        if not option.jobs or job in option.jobs:
            _add_flag(group, name, option)


def series_format(arguments: argparse.Namespace) -> SeriesFormat | None:
    """What the flags say of the series, or None if they say nothing."""
    settings = {name: value for name, value in vars(arguments).items() if name in SeriesFormat.declarations()}
    return SeriesFormat(**settings) if settings else None


def _is_group(option: Option) -> bool:
    return isinstance(option.kind, type) and issubclass(option.kind, Declared)


def _add_flag(parser: argparse._ActionsContainer, name: str, option: Option) -> None:
    """A flag that is not typed leaves no attribute, so that the option's default stands in its declaration alone."""
    flag = name.replace("_", "-")
    help_text = option.help
    keywords: dict[str, Any] = {}
    if option.default is True:
        flag = f"no-{flag}"
        help_text = f"do not {help_text}"
        keywords = {"action": "store_false"}
    elif option.default is False:
        keywords = {"action": "store_true"}
    elif option.choices:
        keywords = {"choices": option.choices}
    elif option.kind in _METAVARS:
        keywords = {"type": option.kind, "metavar": _METAVARS[option.kind]}
    if "action" not in keywords and option.default not in (None, ()):
        help_text += f" (default: {option.default})"
    keywords |= {"help": help_text.replace("%", "%%"), **(option.flag or {})}
    parser.add_argument(f"--{flag}", dest=name, default=argparse.SUPPRESS, **keywords)
