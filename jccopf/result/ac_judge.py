"""A dispatch under the AC power flow, from its tables alone: the check of `--ac`, and the judge of `evaluate --ac`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jccopf.case.case import Case, uncorrected
from jccopf.elements.ac_grid import AcGrid, NoPowerFlowError
from jccopf.elements.element import Schedule, filled
from jccopf.elements.generators import Generators
from jccopf.elements.grid import summed_by
from jccopf.elements.loads import Loads
from jccopf.errors import counted
from jccopf.result.exact import TOLERANCE
from jccopf.result.finer import Judgement, SampledErrors
from jccopf.result.schedule import Marked, injections, long_table, marked_rows

# The tolerances of the AC check. Each tenfold tightening costs about one more solve.
BALANCE_TOLERANCE = 5e-5  # of the power that is drawn in an island
RATING_TOLERANCE = 1e-3  # of a line's rating
DC_RULES = ("line flow", "line chance")  # those of the exact check that rest on the DC flows
_VOLTAGE_TOLERANCE = 1e-6
# Sampled power flows are bounded by their number times the buses; this takes some seconds.
_SAMPLING_WORK = 2_000_000
_LEAST_SAMPLES = 100


class AcDispatch:
    """The power flows of a schedule. Arrays are periods x elements.

    power: what the elements inject at each bus. `further` injections, which the schedule does not hold, add to it.
    at_ends: the complex power into the lines, periods x 2 x lines.
    lacking_mw: what the reference of each island must give beyond the schedule.
    """

    def __init__(self, case: Case, schedule: Schedule, further: np.ndarray | float = 0.0) -> None:
        self.grid = grid = AcGrid(case)
        self.power = injections(case, schedule)[0] + schedule["buses"]["loss_mw"] + further
        self.flows = grid.solve(self.power, schedule["loads"]["shed_mw"])
        self.at_ends = np.array([flow.at_ends for flow in self.flows])
        self.flow_mw = (self.at_ends[:, 0] - self.at_ends[:, 1]).real / 2
        self.loss_mw = np.array([flow.losses for flow in self.flows])
        self.lacking_mw = self.by_island(self.loss_mw - self.power)

    def by_island(self, at_buses: np.ndarray) -> np.ndarray:
        return summed_by(at_buses, self.grid.island_of_bus, self.grid.island_of_bus.max() + 1)

    @property
    def is_balanced(self) -> np.ndarray:
        """Whether the schedule supplies each period's losses."""
        loads = Loads.of(self.grid.case)
        drawn = self.by_island(summed_by(abs(loads.demand), loads.at("bus"), self.power.shape[1]))
        return (abs(self.lacking_mw) <= np.maximum(BALANCE_TOLERANCE * drawn, TOLERANCE)).all(axis=1)

    @property
    def line_tolerance(self) -> np.ndarray:
        least = np.minimum(self.grid.ratings, abs(self.grid.lines.limits).max(axis=0))
        return np.maximum(RATING_TOLERANCE * np.nan_to_num(least, posinf=0), TOLERANCE)

    @property
    def overload(self) -> np.ndarray:
        """By how much each line exceeds its rating at its worse end, or else its limits in MW."""
        along, against = self.grid.lines.limits
        of_rating = abs(self.at_ends).max(axis=1) - self.grid.ratings
        return np.max([of_rating, self.flow_mw - along, -self.flow_mw - against], axis=0)

    def faults(self, first_periods: int | None = None) -> list[str]:
        """Where the schedule fails the AC check at its forecasts, in words; nothing if it passes."""
        faults = []
        if not (is_balanced := self.is_balanced[:first_periods]).all():
            period = is_balanced.argmin()
            faults.append(f"in period {period + 1} the balance is off by {abs(self.lacking_mw[period]).max():.3g} MW")
        if not (is_kept := (self.overload <= self.line_tolerance)[:first_periods]).all():
            period, line = np.argwhere(~is_kept)[0]
            excess = self.overload[period, line]
            faults.append(f"in period {period + 1} {self.grid.lines.ids[line]} is {excess:.3g} MVA over its rating")
        return faults


def ac_faults(case: Case, schedule: Schedule) -> list[str]:
    """Sentences on where a schedule fails the AC check; none if it passes. The check takes the place of `DC_RULES`."""
    try:
        return [f"Under the AC power flow, {fault}." for fault in AcDispatch(case, schedule).faults()]
    except NoPowerFlowError as error:
        return [str(error)]


def judge(case: Case, schedule: Schedule, errors: SampledErrors | None = None) -> Judgement:
    """The AC power flows of a schedule, at its forecasts and under any `errors`.

    Voltages and reactive outputs are only reported: no dispatch controls them.
    """
    case = uncorrected(case)
    dispatch = AcDispatch(case, schedule)
    grid = dispatch.grid
    voltages = abs(np.array([flow.voltages for flow in dispatch.flows]))
    reactive = np.array([flow.lacking.imag for flow in dispatch.flows]) * grid.holds_voltage
    apparent = abs(dispatch.at_ends).max(axis=1)
    loading = apparent / np.maximum(grid.ratings, TOLERANCE)
    violations = marked_rows(case.periods, _exceeded_limits(dispatch, voltages, reactive), ["amount"])
    counts = violations["limit"].value_counts()
    figures: dict[str, Any] = {
        "loss_mwh": float(case.period_hours * dispatch.loss_mw.sum()),
        "unsupplied_mwh": float(case.period_hours * dispatch.lacking_mw.sum()),
        "worst_loading": float(loading.max()),
        "overloads": int(counts.get("rating_mva", 0)),
        "lowest_voltage_pu": float(voltages.min()),
        "highest_voltage_pu": float(voltages.max()),
        "voltage_violations": int(counts.get("voltage_min_pu", 0) + counts.get("voltage_max_pu", 0)),
        "reactive_violations": int(counts.get("q_min_mvar", 0) + counts.get("q_max_mvar", 0)),
    }
    findings = _findings(case, figures, loading, grid.lines.ids)
    of_lines = {"flow_mw": dispatch.flow_mw, "flow_mva": apparent, "loading": loading}
    of_lines["loss_mw"] = dispatch.at_ends.real.sum(axis=1)
    if errors is not None and errors.exposure.variables:
        rates, collapse_rate, samples = _sampled_rates(case, schedule, dispatch, errors)
        of_lines["rate"] = rates
        figures |= {"samples": samples, "worst_rate": float(rates.max()), "collapse_rate": collapse_rate}
        findings.append(("under errors", _finding_under_errors(rates, collapse_rate, samples, grid.lines.ids)))
    tables = {
        "lines": long_table(grid.lines.ids, of_lines),
        "buses": long_table(grid.buses.ids, {"voltage_pu": voltages, "q_mvar": reactive, "loss_mw": dispatch.loss_mw}),
    }
    return Judgement("Under the AC power flow", figures, findings, violations, tables)


def _findings(case: Case, figures: dict[str, Any], loading: np.ndarray, line_ids: pd.Index) -> list[tuple[str, str]]:
    """The figures at the forecasts, in words."""
    demand_mwh = float(case.period_hours * Loads.of(case).demand.sum())

    def of_demand(name: str) -> str:
        return f"{figures[name]:z,.1f} MWh ({figures[name] / max(demand_mwh, TOLERANCE):z.2%} of the demand)"

    def times(name: str) -> str:
        return counted(figures[name], "time")

    period, line = np.unravel_index(loading.argmax(), loading.shape)
    worst = f"{line_ids[line]}, at {loading.max():.1%} in period {period + 1}"
    voltages = f"{figures['lowest_voltage_pu']:.3f} to {figures['highest_voltage_pu']:.3f} per unit"
    return [
        ("losses", of_demand("loss_mwh")),
        ("unsupplied", f"{of_demand('unsupplied_mwh')}, which the reference bus makes up"),
        ("loadings", f"the highest is that of {worst}; a line is over its rating {times('overloads')}"),
        ("voltages", f"{voltages}; a bus is past its limits {times('voltage_violations')}"),
        ("reactive power", f"the generators at a bus are past their limits {times('reactive_violations')}"),
    ]


def _finding_under_errors(rates: np.ndarray, collapse_rate: float, samples: int, line_ids: pd.Index) -> str:
    if rates.any():
        period, line = np.unravel_index(rates.argmax(), rates.shape)
        worst = f"{line_ids[line]} breaks most, in {rates.max():.2%} of {samples:,} samples of period {period + 1}"
    else:
        worst = f"no rating breaks in {samples:,} samples of each period"
    return worst + (f"; {collapse_rate:.2%} have no power flow" if collapse_rate else "")


def _exceeded_limits(dispatch: AcDispatch, voltages: np.ndarray, reactive: np.ndarray) -> Iterator[Marked]:
    """The generators at a bus share its reactive output, so the limits of those that are on count together."""
    grid = dispatch.grid
    buses = grid.buses
    units = Generators.of(grid.case)
    overload = dispatch.overload
    yield "lines", "rating_mva", grid.lines.ids, overload > dispatch.line_tolerance, {"amount": overload}
    is_limited = grid.holds_voltage & np.isin(np.arange(len(buses)), units.at("bus"))
    least = np.where(is_limited, grid.of_running_units(filled(units.q_min_mvar, -np.inf)), -np.inf)
    most = np.where(is_limited, grid.of_running_units(filled(units.q_max_mvar, np.inf)), np.inf)
    for limit, excess, tolerance in (
        ("voltage_min_pu", buses.voltage_min_pu - voltages, _VOLTAGE_TOLERANCE),
        ("voltage_max_pu", voltages - buses.voltage_max_pu, _VOLTAGE_TOLERANCE),
        ("q_min_mvar", least - reactive, TOLERANCE),
        ("q_max_mvar", reactive - most, TOLERANCE),
    ):
        yield buses.table, limit, buses.ids, excess > tolerance, {"amount": excess}


def _sampled_rates(
    case: Case, schedule: Schedule, dispatch: AcDispatch, errors: SampledErrors
) -> tuple[np.ndarray, float, int]:
    """How often each rating breaks, how often a power flow has no answer, and the samples of each period."""
    exposure = errors.exposure.under(case, schedule)
    by_error = exposure.injections(exposure.shares_at_buses(schedule))
    of_ratings = exposure.element_errors(dispatch.grid.lines)
    most_samples = max(_SAMPLING_WORK // dispatch.power.size, _LEAST_SAMPLES)
    highest = dispatch.grid.ratings + dispatch.line_tolerance
    breaks = np.zeros(highest.shape)
    collapses = 0
    samples = 1
    for flow, drawn in zip(dispatch.flows, errors.by_period, strict=True):
        samples = min(len(drawn), most_samples)
        # Even steps keep the mixture's weights, where the samples come component after component.
        for error in drawn[np.arange(samples) * len(drawn) // samples]:
            at_ends = flow.at_ends_after(error @ by_error[flow.period])
            if at_ends is None:
                collapses += 1
            else:
                breaks[flow.period] += abs(at_ends).max(axis=0) > highest[flow.period] + of_ratings @ error
    return breaks / samples, collapses / (samples * case.periods), samples
