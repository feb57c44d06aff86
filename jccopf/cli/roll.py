"""jccopf roll: dispatch a rolling horizon."""

from __future__ import annotations

import argparse
from pathlib import Path

from jccopf.cli.output import DONE, NOT_SOLVED, show
from jccopf.cli.solve import add_dispatch_options, add_error_options
from jccopf.errors import InputError

_OPTIONS = (
    *("start", "step", "persistence", "epsilon", "mixture", "error_model", "history_periods", "half_life"),
    *("later_history", "reproducible", "refit_every", "on_failure"),
    *("method", "solver", "participation", "time_limit", "seed"),
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("case", type=Path, metavar="CASE", help="a case folder")
    add("--series", type=Path, metavar="FILE", required=True, help="as a history; may hold profiles and commitment")
    add("--windows", type=int, metavar="N", help="how many (default: all that the series holds)")
    add("--out", type=Path, metavar="DIR", required=True, help="the run's folder; a run that is there goes on")
    add("--start", metavar="TIME", help="of the first window; the series before it is learned from")
    add("--step", type=int, default=1, metavar="PERIODS", help="how many each window carries out (default: 1)")
    add("--persistence", action="store_true", help="forecast by the last actual, as for a series with no forecasts")
    add_error_options(parser)
    add("--components", type=int, metavar="N", help="a fixed number, in place of the Dirichlet process")
    add("--history-periods", type=int, metavar="N", help="learn from the last N periods only (default: from all)")
    add("--half-life", type=float, metavar="PERIODS", help="halve the weight of the past every so many periods")
    add(
        "--later-history",
        choices=("auto", "borrow", "wait"),
        default="auto",
        help="learn the case's history after the first window at once, or in its time (auto: at once if need be)",
    )
    add("--reproducible", action="store_true", help="refit the Dirichlet process at fixed windows, not beside them")
    add("--refit-every", type=int, metavar="WINDOWS", help="default: 24 if reproducible, else as often as it can")
    add(
        "--on-failure",
        choices=("continue", "stop"),
        default="continue",
        help="where a window is not solved, follow an earlier plan or one with no margins (the default), or stop",
    )
    add("--method", choices=("sqp", "ccp"), default="sqp", help="sqp (the default), or the paper's ccp")
    add_dispatch_options(parser)


def run(arguments: argparse.Namespace) -> int:
    from jccopf.rolling.run import roll

    options = {name: vars(arguments)[name] for name in _OPTIONS}
    if arguments.components is not None:
        from jccopf.uncertainty.model import KINDS, ErrorModel

        if (kind := arguments.error_model or "conditional") not in KINDS:
            raise InputError(f"--components goes with a kind of error model: one of {', '.join(KINDS)}.")
        options["error_model"] = ErrorModel(kind, arguments.components, random_state=arguments.seed)
    done = roll(arguments.case, arguments.series, arguments.windows, arguments.out, **options)
    show(arguments, done.summary, f"{done}\nWritten to {arguments.out}")
    return DONE if done.summary["status"] == "solved" else NOT_SOLVED
