"""jccopf compare: settle a series under each of several policies."""

from __future__ import annotations

import argparse
import functools

from jccopf.cli import roll
from jccopf.cli.flags import add_flags, add_series_flags
from jccopf.cli.output import DONE, NOT_SOLVED, show
from jccopf.options import Options
from jccopf.rolling.policies import DEFAULT_POLICIES, POLICIES


def configure(parser: argparse.ArgumentParser) -> None:
    roll.add_inputs(parser, "the folder for the tables, the report and the runs; runs in it are resumed")
    add_list = functools.partial(parser.add_argument, nargs="+", action="extend", default=argparse.SUPPRESS)
    further = ", ".join(name for name in POLICIES if name not in DEFAULT_POLICIES)
    choices = f"of {', '.join(DEFAULT_POLICIES)} (the default), and {further}"
    add_list("--policies", type=_parts, metavar="NAME,...", help=choices)
    for name, parts in (("epsilon", _numbers), ("reserve_rule", _parts)):
        declared = Options.declarations()[name]
        text = f"{declared.help}; a run for each (default: {declared.default})".replace("%", "%%")
        add_list(f"--{name.replace('_', '-')}", type=parts, metavar="X,...", help=text)
    add_flags(parser, "roll", without=("epsilon", "reserve_rule", "uncertainty", "correct_forecasts"))
    add_series_flags(parser, "--series")


def _parts(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in _parts(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers, such as 0.05,0.01") from None


def run(arguments: argparse.Namespace) -> int:
    from jccopf.sweep.comparing import compare

    case, series, options = roll.inputs(arguments)
    for name in vars(arguments).keys() & {"policies", "epsilon", "reserve_rule"}:
        options[name] = [value for values in getattr(arguments, name) for value in values]
    comparison = compare(case, series, arguments.windows, arguments.out, **options)

    from jccopf.report.page import write_report

    show(arguments, comparison.summary, f"{comparison}\nWritten to {arguments.out}; open {write_report(arguments.out)}")
    return DONE if comparison.summary["status"] == "solved" else NOT_SOLVED
