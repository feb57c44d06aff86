"""jccopf report: write one HTML page about a result, a rolling run or a comparison."""

from __future__ import annotations

import argparse
from pathlib import Path

from jccopf.cli.output import DONE, show
from jccopf.result.finer import JUDGES


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", type=Path, metavar="RESULT", help="the folder of a result, a rolling run or a comparison")
    add("--out", type=Path, metavar="FILE", help="the page to write (default: RESULT/report.html)")
    for name, judge in JUDGES.items():
        about = f"also show {judge.about}, as is done anyway for what was solved with this flag"
        add(f"--{name.replace('_', '-')}", action="store_true", help=about)


def run(arguments: argparse.Namespace) -> int:
    from jccopf.report.page import write_report

    path = write_report(arguments.result, arguments.out, **{name: vars(arguments)[name] for name in JUDGES})
    show(arguments, {"path": str(path), "bytes": path.stat().st_size}, f"Written to {path}")
    return DONE
