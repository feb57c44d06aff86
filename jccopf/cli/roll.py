"""jccopf roll: dispatch a rolling horizon."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from jccopf.cli.flags import add_flags, add_series_flags, given_options, series_format
from jccopf.cli.output import DONE, NOT_SOLVED, show
from jccopf.errors import InputError
from jccopf.options import Options


def configure(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser, "the run's folder; a run in it is resumed")
    parser.add_argument("--foresight", action="store_true", help="plan on the actuals; for a deterministic run")
    add_flags(parser, "roll")
    add_series_flags(parser, "--series")


def add_inputs(parser: argparse.ArgumentParser, out_help: str) -> None:
    """Add the arguments that roll and compare share."""
    add = parser.add_argument
    add("case", type=Path, metavar="CASE", help="a case folder")
    add(
        "--series",
        type=Path,
        metavar="FILE",
        required=True,
        help="forecasts and actuals, laid out as a history; it may also hold profiles and a commitment",
    )
    add(
        "--actuals",
        type=Path,
        metavar="FILE",
        help="actuals in finer steps than the periods, such as 5 minutes; settling then takes those steps",
    )
    add("--windows", type=int, metavar="N", help="how many windows to run (default: all that the series holds)")
    add("--out", type=Path, metavar="DIR", required=True, help=out_help)
    add("--start", metavar="TIME", help="the time of the first window; the series before it is learned from")
    add("--persistence", action="store_true", help="forecast by the last actual, as for a series with no forecasts")
    add(
        "--components",
        type=int,
        metavar="N",
        help="fix the number of the mixture's components, which the Dirichlet process otherwise chooses",
    )
    add(
        "--stretches",
        type=int,
        metavar="N",
        help="cut each run into N stretches of time, which run in parallel (default: 1)",
    )
    add(
        "--warm-up-hours",
        type=float,
        metavar="H",
        help="the hours that are run before each stretch, and then discarded (default: 24)",
    )
    add("--workers", type=int, metavar="N", help="local processes (default: one for each core); 0 uses this one")
    add("--scheduler", metavar="ADDRESS", help="your own Dask scheduler; its workers must see DIR")


def inputs(arguments: argparse.Namespace) -> tuple[Any, Any, dict[str, Any]]:
    """The case, the series and the keywords that the arguments stand for."""
    from jccopf.case.read import read_case
    from jccopf.rolling.fine_steps import read_fine_actuals
    from jccopf.rolling.series import read_series

    options = given_options(arguments, "roll") | {"start": arguments.start, "persistence": arguments.persistence}
    side_by_side = {name: getattr(arguments, name) for name in ("stretches", "warm_up_hours", "workers", "scheduler")}
    options |= {name: value for name, value in side_by_side.items() if value is not None}
    options["actuals"] = arguments.actuals
    if arguments.components is not None:
        from jccopf.uncertainty import DEFAULT_KIND, KINDS
        from jccopf.uncertainty.model import ErrorModel

        if (kind := options.get("error_model") or DEFAULT_KIND) not in KINDS:
            raise InputError(f"--components goes with a kind of error model: one of {', '.join(KINDS)}.")
        options["error_model"] = ErrorModel(kind, arguments.components, random_state=options.get("seed", Options.seed))
    if (stated_format := series_format(arguments)) is None:
        return arguments.case, arguments.series, options
    case = read_case(arguments.case)
    series = read_series(case, arguments.series, series_format=stated_format)
    if arguments.actuals is not None:
        options["actuals"] = read_fine_actuals(case, arguments.actuals, series.variables, stated_format)
    return case, series, options


def run(arguments: argparse.Namespace) -> int:
    from jccopf.sweep.stretches import roll

    case, series, options = inputs(arguments)
    rolled = roll(case, series, arguments.windows, arguments.out, foresight=arguments.foresight, **options)
    show(arguments, rolled.summary, f"{rolled}\nWritten to {arguments.out}")
    return DONE if rolled.summary["status"] == "solved" else NOT_SOLVED
