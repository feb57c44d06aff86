"""jccopf backtest: count how often unseen errors exceeded a model's quantiles."""

from __future__ import annotations

import argparse

from jccopf.cli.flags import add_series_flags, series_format
from jccopf.cli.output import DONE, show


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file from jccopf fit")
    parser.add_argument("holdout", metavar="HOLDOUT", help="a history that the model has not seen")
    parser.add_argument(
        "--epsilon", type=float, nargs="+", action="extend", help="the probabilities to check (default: 0.1 0.05 0.01)"
    )
    parser.add_argument(
        "--ahead",
        type=int,
        metavar="PERIODS",
        help="let a model that was fitted with --horizon see the error of this many periods earlier",
    )
    parser.add_argument("--plot", metavar="FILE", help="draw the calibration plot in a .png, .svg or .pdf file")
    add_series_flags(parser, "the holdout")


def run(arguments: argparse.Namespace) -> int:
    from jccopf.case.history_file import as_history
    from jccopf.uncertainty.backtesting import EPSILONS, backtest

    epsilons = arguments.epsilon or EPSILONS
    holdout = as_history(arguments.holdout, series_format=series_format(arguments))
    result = backtest(arguments.model, holdout, epsilon=epsilons, ahead=arguments.ahead)
    if arguments.plot is not None:
        from jccopf.report.calibration import write_calibration

        write_calibration(result, arguments.plot)
    summary = {
        "rows": result.rows,
        "dropped": result.dropped,
        "pinball": result.pinball.reset_index().to_dict("records"),
        **{name: getattr(result, name).to_dict("records") for name in ("rates", "by_hour", "by_month", "calibration")},
    }
    show(arguments, summary, str(result))
    return DONE
