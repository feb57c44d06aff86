"""jccopf commit: choose which units run, and write the case's commitment.csv."""

from __future__ import annotations

import argparse
from pathlib import Path

from jccopf.cli.output import DONE, NOT_SOLVED, show
from jccopf.cli.solve import add_error_options

_OPTIONS = ("epsilon", "mixture", "participation", "keep", "gap", "time_limit", "solver", "seed", "error_model")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("case", type=Path, metavar="CASE", help="a case folder")
    add_error_options(parser)
    add(
        "--participation",
        choices=("fixed", "optimal"),
        default="fixed",
        help="how the dispatch will share the errors; give solve the same",
    )
    add(
        "--keep",
        nargs="+",
        action="extend",
        default=[],
        metavar="ID",
        help="generators that stay as the present commitment.csv has them, or else always on",
    )
    add("--gap", type=float, default=0.01, help="stop within this fraction of the MILP's bound (default: 0.01)")
    add("--time-limit", type=float, metavar="SECONDS", help="then take the best commitment found")
    add("--solver", type=str.lower, metavar="NAME", help="for the dispatch (default: piqp); the MILP's is HiGHS")


def run(arguments: argparse.Namespace) -> int:
    from jccopf.case.commitment_file import FILE, case_folder
    from jccopf.case.read import read_case

    case = read_case(arguments.case)
    folder = case_folder(arguments.case)

    from jccopf.committing import commit

    commitment = commit(case, **{name: vars(arguments)[name] for name in _OPTIONS})
    if commitment.status != "solved":
        show(arguments, commitment.summary, f"{commitment}\nNothing was written.")
        return NOT_SOLVED
    commitment.write(folder)
    show(arguments, commitment.summary, f"{commitment}\nWritten to {folder / FILE}")
    return DONE
