"""jccopf solve: learn the errors and dispatch a case."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jccopf.cli.ccp_options import add_ccp_options, ccp_settings
from jccopf.cli.output import DONE, NOT_SOLVED, show

if TYPE_CHECKING:
    from jccopf.case.case import Case

_OPTIONS = (
    *("epsilon", "mixture", "method", "solver", "participation", "time_limit", "seed"),
    *("error_model", "uncertainty", "scenarios", "gas_network", "certify"),
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("case", type=Path, metavar="CASE", help="a case folder")
    add("--out", type=Path, metavar="RESULT", required=True, help="the folder to write the result in")
    add_error_options(parser)
    add("--method", choices=("sqp", "ccp"), default="sqp", help="sqp (the default), or the paper's ccp")
    add_dispatch_options(parser)
    add(
        "--uncertainty",
        choices=("chance", "robust", "scenario", "deterministic"),
        default="chance",
        help="chance constraints (the default), or one of their rivals",
    )
    add("--scenarios", type=int, default=20, metavar="N", help="the samples of a scenario dispatch (default: 20)")
    add("--no-gas-network", dest="gas_network", action="store_false", help="treat all the gas nodes as one")
    add("--certify", action="store_true", help="also prove a lower bound on the cost, as ccp always does")
    add_ccp_options(parser)


def add_error_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--epsilon", type=float, default=0.05, help="the probability that a limit is broken (default: 0.05)")
    add("--mixture", type=Path, metavar="FILE", help="the errors of each period, in place of learning them")
    add(
        "--error-model",
        metavar="KIND|FILE",
        help="conditional (the default), unconditional, trajectory, gaussian, or a model that fit has saved",
    )
    add("--seed", type=int, default=0, metavar="N", help="the same seed gives the same result")


def add_dispatch_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--solver", type=str.lower, metavar="NAME", help="a solver that cvxpy knows (default: piqp)")
    add(
        "--participation",
        choices=("fixed", "optimal"),
        default="fixed",
        help="keep each unit's share of the errors (the default), or choose it in each period",
    )
    add("--time-limit", type=float, metavar="SECONDS", help="for the quantiles, the model and the solver together")


def run(arguments: argparse.Namespace) -> int:
    from jccopf.case.read import read_case

    options = {name: vars(arguments)[name] for name in _OPTIONS} | {"ccp": ccp_settings(arguments)}
    return solve_and_show(arguments, lambda: read_case(arguments.case), options)


def solve_and_show(arguments: argparse.Namespace, load: Callable[[], Case], options: dict[str, Any]) -> int:
    from jccopf.result.storage import require_result_target

    if arguments.out is not None:
        require_result_target(arguments.out)
    started = time.perf_counter()
    case = load()
    reading = time.perf_counter() - started

    from jccopf.pipeline import solve

    result = solve(case, **options)
    result.summary["seconds"] = {"reading": reading} | result.summary["seconds"]
    text = str(result)
    if arguments.out is not None:
        result.write(arguments.out)
        text += f"\nWritten to {arguments.out}"
    show(arguments, result.summary, text)
    return DONE if result.status == "solved" else NOT_SOLVED
