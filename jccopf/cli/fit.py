"""jccopf fit: learn an error model from a history."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from jccopf.cli.flags import add_series_flags, series_format
from jccopf.cli.output import DONE, show
from jccopf.errors import InputError
from jccopf.options import Options
from jccopf.uncertainty import DEFAULT_KIND, KINDS

if TYPE_CHECKING:
    from jccopf.case.history import History
    from jccopf.uncertainty.model import ErrorModel


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("history", metavar="HISTORY", help="a table with time, <id>_forecast and <id>_actual")
    parser.add_argument("--out", metavar="MODEL", required=True, help="the file to save the model in")
    parser.add_argument(
        "--kind",
        choices=KINDS,
        default=DEFAULT_KIND,
        help="conditional (the default) depends on forecast and time; unconditional and trajectory are the paper's",
    )
    parser.add_argument("--components", type=int, metavar="N", help="a fixed number of components")
    parser.add_argument(
        "--spread",
        type=int,
        default=2,
        metavar="K",
        help="also try up to K components more or fewer than the Dirichlet process finds (default: 2)",
    )
    parser.add_argument(
        "--horizon",
        type=int,
        metavar="PERIODS",
        help="the length of a trajectory (default: 24), or how far a conditional model carries the last error seen",
    )
    parser.add_argument(
        "--capacity",
        action="append",
        default=[],
        metavar="ID=MW",
        help="a farm's capacity, so that impossible outputs are dropped and never predicted; once for each farm",
    )
    parser.add_argument(
        "--injection",
        action="append",
        default=[],
        metavar="ID=SIGN",
        help="a variable's sign in the total error: 1 by default, -1 for a load, 0 for a line rating or a gas load",
    )
    parser.add_argument(
        "--epsilon", type=float, default=Options.epsilon, help="warn if the history is too short for this"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the same seed gives the same model")
    add_series_flags(parser, "the history")


def run(arguments: argparse.Namespace) -> int:
    from jccopf.case.history_file import as_history
    from jccopf.uncertainty.inputs import checked_epsilons
    from jccopf.uncertainty.model import ErrorModel
    from jccopf.uncertainty.storage import require_model_target

    checked_epsilons(arguments.epsilon)
    require_model_target(arguments.out)
    model = ErrorModel(arguments.kind, arguments.components, arguments.spread, arguments.seed, arguments.horizon)
    capacity = _by_id("--capacity", arguments.capacity)
    injection = _by_id("--injection", arguments.injection)
    history = as_history(arguments.history, series_format=series_format(arguments))
    model.fit(history, capacity=capacity, injection=injection)
    model.warn_if_short(arguments.epsilon)
    model.save(arguments.out)
    show(arguments, _summary(model, history, arguments.out), _description(model, history, arguments.out))
    return DONE


def _description(model: ErrorModel, history: History, out: str) -> str:
    lines = [
        f"Read {history.source} as {history.reading}.",
        f"Learned the {model.kind} model of {', '.join(model.variables_)} from {model.n_samples_:,} rows, "
        f"worth about {model.effective_samples_:,.0f} independent ones.",
        *(f"Dropped {count:,} for {reason}." for reason, count in model.dropped_.items()),
    ]
    if model.dirichlet_components_ is not None:
        lines.append(
            f"Components: {model.dirichlet_components_} by the Dirichlet process, {model.n_components_} by AIC."
        )
    stages = ", ".join(f"{name} {seconds:.2f} s" for name, seconds in model.seconds_.items())
    lines += [f"Time on {model.device_}: {stages}.", f"Saved in {out}"]
    return "\n".join(lines)


def _summary(model: ErrorModel, history: History, out: str) -> dict[str, Any]:
    return {
        "model": out,
        "reading": history.reading,
        "kind": model.kind,
        "variables": model.variables_,
        "rows": model.n_samples_,
        "effective_rows": model.effective_samples_,
        "dropped": model.dropped_,
        "misses": model.misses_,
        "dirichlet_components": model.dirichlet_components_,
        "components": model.n_components_,
        "candidates": model.aic_.reset_index().to_dict("records"),
        "device": model.device_,
        "seconds": model.seconds_,
    }


def _by_id(flag: str, pairs: list[str]) -> dict[str, float]:
    """The values of a flag that is given as ID=NUMBER."""
    values = {}
    for pair in pairs:
        name, _, number = pair.rpartition("=")
        try:
            values[name.strip()] = float(number if name else "")
        except ValueError:
            raise InputError(f"{flag} is {pair!r}; it must be an id, an equals sign and a number.") from None
    return values
