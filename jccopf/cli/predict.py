"""jccopf predict: write the mixture that a model gives for some forecasts."""

from __future__ import annotations

import argparse
from pathlib import Path

from jccopf.cli.output import DONE, show


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file from jccopf fit")
    parser.add_argument("forecasts", metavar="FORECASTS", help="a table with time, [issued] and <id>_forecast")
    parser.add_argument(
        "--out", metavar="MIXTURE", required=True, help="the mixture file to write: a period for each row"
    )


def run(arguments: argparse.Namespace) -> int:
    from jccopf.mixture import require_mixture_target
    from jccopf.uncertainty.model import read_model

    require_mixture_target(arguments.out)
    mixture = read_model(arguments.model).predict(Path(arguments.forecasts))
    mixture.write(arguments.out)
    periods, components = mixture.weights.shape
    summary = {"mixture": arguments.out, "variables": mixture.variables, "periods": periods, "components": components}
    names = ", ".join(mixture.variables)
    show(arguments, summary, f"Wrote {arguments.out}: periods {periods:,}, components {components}, variables {names}.")
    return DONE
