"""jccopf generate: write a seeded case of any size."""

from __future__ import annotations

import argparse
from pathlib import Path

from jccopf.cli.output import DONE, show

_OPTIONS = {
    "buses": (30, "how many buses the grid has"),
    "gas_nodes": (15, "how many nodes the gas network has; 0 for none"),
    "farms": (3, "how many wind farms there are"),
    "periods": (24, "how many periods the horizon has"),
    "period_hours": (1.0, "how long a period is"),
    "history_rows": (4000, "how long the wind history is; the holdout is half as long"),
    "seed": (0, "the same seed gives the same case"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="CASE", help="the case folder to write")
    for name, (default, purpose) in _OPTIONS.items():
        parser.add_argument(
            f"--{name.replace('_', '-')}",
            type=type(default),
            default=default,
            metavar="N" if isinstance(default, int) else "HOURS",
            help=f"{purpose} (default: {default})",
        )


def run(arguments: argparse.Namespace) -> int:
    from jccopf.case.generate import generate_case
    from jccopf.case.overview import describe, overview
    from jccopf.files.folders import require_writable_folder

    require_writable_folder(arguments.out, "case")
    case = generate_case(**{name: getattr(arguments, name) for name in _OPTIONS})
    case.write(arguments.out)
    summary = overview(case)
    show(arguments, summary | {"out": str(arguments.out)}, f"{describe(summary)}\nWritten to {arguments.out}")
    return DONE
