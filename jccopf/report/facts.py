"""The headline figures and the tables of a page."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jccopf.case.case import Case
from jccopf.case.schema import TABLES
from jccopf.case.uncertain import spans
from jccopf.errors import counted
from jccopf.model.scales import unit_of
from jccopf.report.markup import Html, card, table
from jccopf.report.words import amount, dollars, label, number, percent
from jccopf.result.result import Result
from jccopf.result.run import Run

_MOST_ROWS = 20
_RIVALS = {
    "robust": "Each limit holds over the whole box of the errors.",
    "scenario": "Each limit holds in each of the sampled scenarios.",
    "deterministic": "The forecasts are taken as certain.",
}


class Facts(NamedTuple):
    status: str
    is_good: bool
    sentence: str
    tiles: dict[str, tuple[str, str]]
    notes: Sequence[str]
    cards: list[tuple[str, Html]]  # each with its section


def of_result(result: Result) -> Facts:
    summary, case, is_solved = result.summary, result.case, result.status == "solved"
    sentence = _horizon(case) + ("." if case.start is None else f", from {case.start:%Y-%m-%d %H:%M}.")
    if summary.get("epsilon") and (result.mixture is None or result.mixture.variables):
        promise = f"Each limit may be broken with a probability of at most ε = {percent(summary['epsilon'])}."
        sentence += " " + _RIVALS.get(summary.get("uncertainty", ""), promise)
    cards = [("Solver", _settings(_how_solved(summary)))]
    if is_solved:
        cards += [("Prices and costs", _costs(summary)), *(("Binding limits", part) for part in _binding(result))]
    else:
        cards += [("Cause", part) for part in _relaxations(result.relaxations, "period")]
    tiles = _result_tiles(summary) if is_solved else {}
    return Facts(result.status.replace("_", " "), is_solved, sentence, tiles, summary.get("notes", ()), cards)


def _horizon(case: Case) -> str:
    return f"{counted(case.periods, 'period')} of {case.period_hours:g} h"


def _result_tiles(summary: Mapping[str, Any]) -> dict[str, tuple[str, str]]:
    gap = summary.get("optimality_gap")
    tiles = {"Cost": (dollars(summary["cost"]), "" if gap is None else f"within {max(gap, 1e-5):.3%} of the optimum")}
    if "costs" in summary:
        up, down = (amount(summary[f"mean_reserve_{way}_mw"], "MW") for way in ("up", "down"))
        tiles["Mean reserve"] = (f"{up} up", f"{down} down")
        tiles["Load shed"] = (amount(summary["shed_mwh"], "MWh"), f"and {amount(summary['shed_gas_t'], 't')} of gas")
        tiles["Wind spilled"] = (amount(summary["spill_mwh"], "MWh"), "")
    if "solve_seconds" in summary:
        rounds = f"{counted(summary['iterations'], 'round')} of {summary['method']}"
        tiles["Solved in"] = (amount(summary["solve_seconds"], "s"), rounds)
    return tiles


def _how_solved(summary: Mapping[str, Any]) -> Iterator[tuple[str, object]]:
    for name in ("method", "solver", "participation", "uncertainty", "epsilon", "scenarios", "seed", "device"):
        yield name, summary.get(name)
    if model := summary.get("error_model"):
        components = counted(model["components"], "component")
        yield "error model", f"{model['kind']}, {components}, from {model['rows']:,} rows"
    if summary.get("gas_network") is False:
        yield "gas network", "left out"
    if summary.get("lower_bound") is not None:
        yield "lower bound", dollars(summary["lower_bound"])
    if summary.get("weymouth_gap"):
        yield "worst Weymouth gap", f"{summary['weymouth_gap']:.1e}"
    yield "time", ", ".join(f"{stage} {seconds:.2f} s" for stage, seconds in summary.get("seconds", {}).items())


def of_run(run: Run) -> Facts:
    summary, windows, settings = run.summary, run.windows, run.summary["settings"]
    count, unfinished = len(windows), "" if summary.get("finished", True) else ", not finished"
    sentence = (
        f"A rolling run from {str(settings['start']).replace('T', ' ')}, at ε = {percent(settings['epsilon'])}. "
        f"A window plans {_horizon(run.case)} and carries out {settings['step']:,}."
    )
    tiles = {"Cost": (dollars(summary["cost"]), f"of {run.periods['carried_cost'].count():,} periods carried out")}
    if summary["measured_periods"] and len(run.variables):
        up, down = (run.rates["worst"]["reserve", side] for side in ("up", "down"))
        tiles["Reserve fell short"] = (f"{up:.1%} up", f"{down:.1%} down, for the worst unit")
        tiles["Worst line broke in"] = (f"{run.rates['worst']['line'].max():.1%}", "of the periods")
        gas = f"and {amount(summary['unbalanced_gas_t'], 't')} of gas"
        tiles["Past the units' limits"] = (amount(summary["unbalanced_mwh"], "MWh"), gas)
    tiles["Median window"] = (amount(windows["seconds"].median(), "s"), f"{amount(summary['seconds'], 's')} in all")
    shown = settings | {
        "error_model": (settings["error_model"] or {}).get("kind"),
        "mixture": settings["mixture"] and "given",
    }
    cards = [
        ("Solver", _settings(iter(shown.items()))),
        ("Prices and costs", _costs(summary)),
        *(("Cause", part) for part in (*_failures(windows), *_relaxations(run.relaxations, "window"))),
    ]
    told = windows[windows["note"] != ""].drop_duplicates("note").head(5)
    notes = [*summary["notes"], *(f"Window {row.window}: {row.note}" for row in told.itertuples())]
    status = f"{summary['solved']:,} of {count:,} windows solved{unfinished}"
    return Facts(status, summary["solved"] == count, sentence, tiles, notes, cards)


def _settings(given: Iterator[tuple[str, object]]) -> Html:
    rows = [(name.replace("_", " "), value) for name, value in given if value not in (None, "") and value is not False]
    return card("Settings", "", table((), [(name, "yes" if value is True else value) for name, value in rows]))


def elements(case: Case) -> str:
    counts = {schema.element: len(getattr(case, name)) for name, schema in TABLES.items() if schema.has_id}
    return " · ".join(counted(count, element) for element, count in counts.items() if count)


def _costs(summary: Mapping[str, Any]) -> Html:
    parts = {name.replace("_", " "): cost for name, cost in summary.get("costs", {}).items() if round(cost)}
    whole = sum(map(abs, parts.values()))
    rows = [(name, dollars(cost), f"{abs(cost) / whole:.1%}") for name, cost in parts.items()]
    return card("Total cost", "", table(("part", "cost", "share"), [*rows, ("all", dollars(summary["cost"]), "")], 2))


def _by_limit(
    frame: pd.DataFrame, weight: str, step: str, cells: Callable[[pd.DataFrame, str], Sequence[str]]
) -> tuple[list[Sequence[str]], str]:
    """A row for each of the limits with the largest sums of a column, and a sentence on those left out."""
    groups = frame.assign(size=frame[weight].abs()).groupby(["table", "id", "limit"], sort=False)
    rows: list[Sequence[str]] = []
    for kind, name, limit in groups["size"].sum().nlargest(_MOST_ROWS).index:
        own = groups.get_group((kind, name, limit))
        element = TABLES[kind].element if kind in TABLES else "island of bus" if kind == "islands" else kind
        when = spans(np.unique(own[step].to_numpy(int))).partition(" ")[2]
        rows.append(
            (f"{element} {label(name, 48)}" if name else f"all {kind}", limit, when, *cells(own, unit_of(limit)))
        )
    return rows, f" Shown: {len(rows)} of {groups.ngroups:,}." * (groups.ngroups > len(rows))


def _binding(result: Result) -> Iterator[Html]:
    def cells(own: pd.DataFrame, unit: str) -> Sequence[str]:
        margin = own["margin"].max()
        return f"{number(own['shadow_price'].sum())} ${f' per {unit}' * bool(unit)}", amount(margin, unit) * bool(
            margin
        )

    if len(binding := result.binding):
        rows, rest = _by_limit(binding, "shadow_price", "period", cells)
        caption = (
            "The saving is what one more unit of the limit in all these periods would bring. The margin is the most "
            f"that the errors took from it.{rest}"
        )
        head = ("element", "limit", "periods", "saving", "margin")
        yield card("The limits with the highest shadow prices", caption, table(head, rows, 2), wide=True)


def _relaxations(relaxations: pd.DataFrame, step: str) -> Iterator[Html]:
    def cells(own: pd.DataFrame, unit: str) -> Sequence[str]:
        return (f"{number(own['amount'].abs().max())} {unit}",)

    if len(relaxations):
        rows, rest = _by_limit(relaxations, "amount", step, cells)
        caption = f"A dispatch exists if these limits give way by so much. No smaller relaxation was found.{rest}"
        yield card("Relaxations", caption, table(("element", "limit", f"{step}s", "up to"), rows, 1), wide=True)


def _failures(windows: pd.DataFrame) -> Iterator[Html]:
    if len(failed := windows[windows["status"] != "solved"]):
        rows = failed[["window", "status", "action", "cause"]].head(_MOST_ROWS).to_numpy().tolist()
        rest = f"Shown: the first {len(rows)} of {len(failed):,}." * (len(failed) > len(rows))
        yield card("Windows not solved", rest, table(("window", "status", "carried out", "cause"), rows), wide=True)
