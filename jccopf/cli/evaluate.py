"""jccopf evaluate: count how often a dispatch breaks each limit."""

from __future__ import annotations

import argparse
from pathlib import Path

from jccopf.cli.flags import add_series_flags, series_format
from jccopf.cli.output import DONE, show
from jccopf.result.finer import JUDGES


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("case", type=Path, metavar="CASE", help="a case folder")
    add("result", type=Path, metavar="RESULT", help="a result of that case")
    add("--errors", type=Path, metavar="FILE", help="real errors, laid out as a history, such as the case's holdout")
    add(
        "--like-forecasts",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="give each period only the rows of --errors whose forecasts are nearest to its own (the default)",
    )
    add("--mixture", type=Path, metavar="FILE", help="draw the errors from this mixture (default: the result's own)")
    add("--samples", type=int, default=10_000, metavar="N", help="how many to draw for each period (default: 10000)")
    add("--seed", type=int, default=0, metavar="N", help="the same seed gives the same samples")
    for name, judge in JUDGES.items():
        add(f"--{name.replace('_', '-')}", action="store_true", help=f"also judge {judge.about}")
    add_series_flags(parser, "--errors")


def run(arguments: argparse.Namespace) -> int:
    from jccopf.case.history_file import as_history
    from jccopf.result.evaluation import evaluate

    names = ("errors", "like_forecasts", "mixture", "samples", "seed", *JUDGES)
    options = {name: vars(arguments)[name] for name in names}
    if arguments.errors is not None:
        options["errors"] = as_history(arguments.errors, series_format=series_format(arguments))
    evaluation = evaluate(arguments.case, arguments.result, **options)
    summary = {"samples": evaluation.samples, "rates": evaluation.rates.to_dict("index")}
    show(arguments, summary | {name: judged.figures for name, judged in evaluation.finer.items()}, str(evaluation))
    return DONE
