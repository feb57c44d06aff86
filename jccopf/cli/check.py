"""jccopf check: read and validate a case, and say what it holds."""

from __future__ import annotations

import argparse
from pathlib import Path

from jccopf.cli.flags import add_series_flags, series_format
from jccopf.cli.output import DONE, show


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE", help="a case folder")
    add_series_flags(parser, "the case's history and holdout")


def run(arguments: argparse.Namespace) -> int:
    from jccopf.case.overview import describe, overview
    from jccopf.case.read import read_case
    from jccopf.case.uncertain import history_or_mixture_faults
    from jccopf.elements.linepack_buffer import require_linepack
    from jccopf.errors import raise_faults

    case = read_case(arguments.case, series_format=series_format(arguments))
    raise_faults(history_or_mixture_faults(case), case.name)
    require_linepack(case)
    summary = overview(case)
    show(arguments, summary, f"{describe(summary)}\nNo faults.")
    return DONE
