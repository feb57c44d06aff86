"""What a case holds, in figures and in words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from jccopf.case.case import Case
from jccopf.case.history import History
from jccopf.elements import ELEMENTS
from jccopf.elements.generators import Generators
from jccopf.elements.grid import grid_of
from jccopf.elements.loads import GasLoads, Loads
from jccopf.elements.wells import Wells
from jccopf.elements.wind_farms import WindFarms
from jccopf.errors import counted, listed
from jccopf.files.text_tables import labelled_lines


def _history_figures(history: History | None) -> dict[str, Any] | None:
    if history is None or not len(history):
        return None
    errors = history.errors[~np.isnan(history.errors)]
    return {
        "variables": list(history.variables),
        "rows": len(history),
        "reading": history.reading,
        "first": str(history.time.min()),
        "last": str(history.time.max()),
        "rows_with_blanks": int(np.isnan(history.errors).any(1).sum()),
        "mean_absolute_error": float(abs(errors).mean()) if len(errors) else None,
    }


def _notes(case: Case) -> Iterator[str]:
    """What is valid, but may keep a command from running."""
    if len(case.wind_farms) and case.history is None and case.mixture is None:
        yield "The wind has no history.csv and no mixture.json: add one, or give solve a --mixture."
    for name, errors in (("holdout", case.holdout), ("mixture", case.mixture)):
        if errors is not None and (lacking := [farm for farm in case.wind_farms.index if farm not in errors.variables]):
            yield f"The {name} has no errors for {listed(lacking)}."
    lengths = [len(case.profiles), len(case.commitment), case.mixture.periods if case.mixture else 0]
    if max(lengths) > case.periods:
        yield f"Profiles, commitment or mixture run for {max(lengths)} periods, past the case's: only roll takes that."


def overview(case: Case) -> dict[str, Any]:
    """The figures that `check` and `generate` print, as plain data."""
    mixture = case.mixture
    return {
        "name": case.name,
        "periods": case.periods,
        "period_hours": case.period_hours,
        "start": case.start and case.start.isoformat(),
        "elements": {name: len(getattr(case, name)) for name in ELEMENTS if len(getattr(case, name))},
        "islands": grid_of(case).islands,
        "peak_load_mw": Loads.of(case).demand.sum(1).max(),
        "generator_capacity_mw": np.maximum(Generators.of(case).p_max_mw, 0).sum(),
        "wind_capacity_mw": WindFarms.of(case).capacity_mw.sum(),
        "gas_fired_generators": int(Generators.of(case).burns_gas.sum()),
        "peak_gas_load_t_per_h": GasLoads.of(case).demand.sum(1).max(),
        "well_capacity_t_per_h": Wells.of(case).flow_max_t_per_h.sum(),
        "history": _history_figures(case.history),
        "holdout": _history_figures(case.holdout),
        "mixture": mixture
        and {"variables": list(mixture.variables), "periods": mixture.periods, "components": mixture.weights.shape[1]},
        "notes": list(_notes(case)),
    }


def _network_lines(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    counts = {name: counted(count, ELEMENTS[name].element) for name, count in summary["elements"].items()}
    power = [text for name, text in counts.items() if not ELEMENTS[name].is_gas]
    yield "power", ", ".join([*power, counted(summary["islands"], "island")])
    capacity = f"generators {summary['generator_capacity_mw']:,.1f} MW; wind {summary['wind_capacity_mw']:,.1f} MW"
    yield "", f"peak load {summary['peak_load_mw']:,.1f} MW; {capacity}"
    if gas := [text for name, text in counts.items() if ELEMENTS[name].is_gas]:
        yield "gas", ", ".join([*gas, counted(summary["gas_fired_generators"], "gas-fired generator")])
        capacity = f"wells {summary['well_capacity_t_per_h']:,.1f} t/h"
        yield "", f"peak load {summary['peak_gas_load_t_per_h']:,.1f} t/h; {capacity}"


def _error_lines(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for name in ("history", "holdout"):
        if history := summary[name]:
            span = f"{history['first']} to {history['last']}"
            blanks = history["rows_with_blanks"]
            yield name, f"{counted(history['rows'], 'row')} of {listed(history['variables'])}, {span}"
            gaps = f"; {counted(blanks, 'row')} with blanks" if blanks else ""
            yield "", f"mean absolute error {history['mean_absolute_error'] or 0:,.2f}{gaps}"
            yield "", f"read as {history['reading']}"
    if mixture := summary["mixture"]:
        yield "mixture", f"up to {counted(mixture['components'], 'component')} of {listed(mixture['variables'])}"


def describe(summary: dict[str, Any]) -> str:
    """An `overview` as text."""
    start = f", from {summary['start']}" if summary["start"] else ""
    head = f"{summary['name']}: {counted(summary['periods'], 'period')} of {summary['period_hours']:g} h{start}"
    notes = [("note", note) for note in summary["notes"]]
    return labelled_lines(head, [*_network_lines(summary), *_error_lines(summary), *notes])
