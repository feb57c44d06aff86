"""jccopf sweep: run many cases and settings, here or on a Dask cluster."""

from __future__ import annotations

import argparse
from pathlib import Path

from jccopf.cli.output import DONE, NOT_SOLVED, show
from jccopf.options import Options


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "plan",
        type=Path,
        metavar="PLAN.toml",
        help="lists to cross: cases, days, error_models, samples, load_scale, gas_load_scale, wind_scale, "
        f"gas_price_scale, generator_cost_scale, {', '.join(Options.declarations('sweep'))}",
    )
    add("--out", type=Path, metavar="DIR", required=True, help="the folder for runs.csv; runs in it are not repeated")
    add("--workers", type=int, metavar="N", help="local processes (default: one for each core); 0 uses this one")
    add("--scheduler", metavar="ADDRESS", help="your own Dask scheduler, in place of local workers")


def run(arguments: argparse.Namespace) -> int:
    from jccopf.sweep.runner import TABLE, sweep

    summary = sweep(arguments.plan, arguments.out, arguments.scheduler, arguments.workers)
    statuses = ", ".join(f"{count:,} {status}" for status, count in summary["statuses"].items())
    text = (
        f"{summary['runs']:,} runs: {statuses}. {summary['done_now']:,} were done now, in {summary['seconds']:.1f} s."
    )
    show(arguments, summary, f"{text}\nWritten to {arguments.out / TABLE}")
    return DONE if summary["statuses"].keys() == {"solved"} else NOT_SOLVED
