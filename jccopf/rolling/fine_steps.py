"""Settling in steps that are finer than the plan's periods: the actuals in those steps, and the plan as they see it.

A load or a plant that has no finer actuals does not jump from one period to the next. Within a period it follows a line
through the period's mean, with van Leer's monotonised central slope:

    slope[t] = minmod( 2·(v[t] − v[t−1]),  (v[t+1] − v[t−1]) / 2,  2·(v[t+1] − v[t]) )

That keeps each period's energy, makes no new peak, and leaves a switch between two levels as sharp as it is.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jccopf.case.case import Case, evolve
from jccopf.case.history import History
from jccopf.case.history_file import HistorySource, as_history
from jccopf.case.uncertain import named_as_in
from jccopf.elements import elements_of
from jccopf.elements.availability import period_seconds
from jccopf.elements.element import Arrays, Schedule, filled
from jccopf.elements.generators import Generators
from jccopf.errors import counted, listed
from jccopf.files.text import file_error
from jccopf.rolling.series import without_impossible_outputs
from jccopf.rolling.timeline import iso_time, seconds
from jccopf.rolling.window_case import WindowConditions, WindowPlan, under_conditions
from jccopf.timeseries.format import SeriesFormat
from jccopf.uncertainty.samples import usual_step

# The means of the finer actuals may differ from the series' by this part of their size, as two meters do.
_METER_DIFFERENCE = 0.05


def read_fine_actuals(
    case: Case, source: HistorySource, variables: Sequence[str], series_format: SeriesFormat | None = None
) -> History:
    """Read a file of actuals in its own steps. Its columns may be named as the variables are, with no ending."""
    actuals = as_history(source, "actual", "the actuals", series_format=series_format, actuals_of=variables)
    actuals = named_as_in(case, actuals)
    return replace(actuals, forecast=np.full_like(actuals.actual, np.nan), issued=None, others=None)


class FineActuals:
    """The actuals of some of a series' variables, in `count` steps to each of the case's periods."""

    def __init__(self, case: Case, source: HistorySource, series: History) -> None:
        actuals = without_impossible_outputs(case, read_fine_actuals(case, source, series.variables))
        self.source = actuals.source
        if unknown := [name for name in actuals.variables if name not in series.variables]:
            raise file_error(self.source, f"{series.source} has no forecast of {listed(unknown)}.")
        self._time, rows = np.unique(seconds(actuals.time), return_index=True)
        self._values = np.full((len(rows), len(series.variables)), np.nan)
        self._values[:, [series.variables.index(name) for name in actuals.variables]] = actuals.actual[rows]

        period = period_seconds(case)
        self._step = usual_step(self._time) if len(rows) > 1 else period
        if self._step >= period or period % self._step:
            lengths = f"{self._step / 60:g} minutes apart, and the case's periods last {period / 60:g}"
            raise file_error(self.source, f"its rows are {lengths}. A period must hold two or more whole steps.")
        self.count = period // self._step

    def of_periods(self, start: int, periods: int) -> np.ndarray:
        """A row for each step of so many periods from `start` on; NaN where an actual is not known."""
        time = start + self._step * np.arange(self.count * periods)
        rows = np.minimum(np.searchsorted(self._time, time), len(self._time) - 1)
        return np.where((self._time[rows] == time)[:, None], self._values[rows], np.nan)

    def notes_on(self, start: int, actuals: np.ndarray) -> list[str]:
        """Sentences on how these actuals fit those of the series, in the periods from `start` on."""
        means = self.of_periods(start, len(actuals)).reshape(len(actuals), self.count, -1).mean(axis=1)
        is_known = np.isfinite(means)
        if not is_known.any():
            raise file_error(
                self.source, f"it has the actuals of no whole period of the run, from {iso_time(start)} on."
            )
        notes = []
        if lacking := int((is_known.any(axis=0) & ~is_known & np.isfinite(actuals)).any(axis=1).sum()):
            notes.append(f"{self.source} lacks steps in {counted(lacking, 'period')}, where the series stands in.")
        if np.nansum(abs(means - actuals)) > _METER_DIFFERENCE * np.nansum(abs(actuals[is_known])):
            notes.append(
                f"The means of {self.source} differ from the series' actuals by more than {_METER_DIFFERENCE:.0%}. "
                "Are their zones and units the same?"
            )
        return notes

    def before(self, end: int) -> tuple[np.ndarray, np.ndarray]:
        """The times and the values of the earlier steps."""
        return self._time[self._time < end], self._values[self._time < end]


def in_steps(case: Case, count: int) -> Case:
    """The case with `count` steps for each period. A start or a stop keeps the limit that it has in a plan."""
    if count == 1:
        return case
    units = Generators.of(case)
    minimum = np.maximum(units.p_min_mw, 0)
    generators = case.generators.assign(
        start_max_mw=filled(units.start_max_mw, minimum + units.hours * units.ramp_up_mw_per_h),
        stop_max_mw=filled(units.stop_max_mw, minimum + units.hours * units.ramp_down_mw_per_h),
    )
    events = case.events.assign(
        first_period=count * (case.events["first_period"] - 1) + 1, last_period=count * case.events["last_period"]
    )
    return evolve(case, period_hours=case.period_hours / count, generators=generators, events=events)


def plan_in_steps(plan: WindowPlan, count: int) -> WindowPlan:
    """The plan with `count` rows for each period."""
    if count == 1:
        return plan

    def repeated(arrays: Mapping[str, np.ndarray]) -> Arrays:
        return {name: values.repeat(count, axis=0) for name, values in arrays.items()}

    coarse = plan.conditions
    gradual = _gradual_profiles(plan.case)
    conditions = WindowConditions(
        coarse.time[0] + period_seconds(plan.case) // count * np.arange(count * len(coarse.time)),
        sloped(coarse.planned, count),
        repeated(coarse.profiles) | {name: sloped(coarse.profiles[name], count) for name in gradual},
        repeated(coarse.commitment),
        repeated(coarse.later_commitment),
    )
    return WindowPlan(
        under_conditions(in_steps(plan.case, count), conditions),
        conditions,
        None if plan.schedule is None else {table: repeated(columns) for table, columns in plan.schedule.items()},
        None if plan.values is None else _values_in_steps(plan.case, plan.values, count),
        None if plan.point is None else plan.point.mapped(lambda rows: rows.repeat(count, axis=0), plan.case.periods),
    )


def actuals_in_steps(planned: np.ndarray, actuals: np.ndarray, fine_actuals: np.ndarray) -> np.ndarray:
    """Fill the blanks among the finer actuals: with the period's own, which then takes the slope of what is planned."""
    count = len(fine_actuals) // len(actuals)
    errors = actuals - planned[: len(actuals)]
    return filled(fine_actuals, sloped(planned, count)[: len(fine_actuals)] + errors.repeat(count, axis=0))


def sloped(means: np.ndarray, count: int) -> np.ndarray:
    """The values in `count` steps for each period (the first axis), as the module's equation gives them."""
    changes = np.diff(means, axis=0, prepend=means[:1], append=means[-1:])
    before = changes[:-1]
    after = changes[1:]
    size = np.minimum(2 * np.minimum(abs(before), abs(after)), abs(before + after) / 2)
    slope = np.where(before * after > 0, np.sign(after) * size, 0)
    offsets = (np.arange(count) + 0.5) / count - 0.5
    return np.stack([means + offset * slope for offset in offsets], axis=1).reshape(-1, *means.shape[1:])


def _gradual_profiles(case: Case) -> set[str]:
    """Those of demand, and of what the weather gives. A price, a rating or a minimum holds for its whole period."""
    flexible = case.generators[case.generators["p_min_mw"] == 0]
    names = [
        case.loads["profile"],
        case.wind_farms.index,
        flexible["availability_profile"],
        flexible["maximum_profile"],
    ]
    return set().union(*names) & set(case.profiles.columns)


def _values_in_steps(case: Case, values: Schedule, count: int) -> Schedule:
    """A stock's planned level moves evenly through a period. A unit's output is valued a little in every step."""
    elapsed = (np.arange(count)[:, None] + 1) / count
    refined: Schedule = {}
    for kind in elements_of(case):
        starts = {stock.column: getattr(kind, stock.start) for stock in kind.stocks}
        for column, (price, slope, level) in values.get(kind.table, {}).items():
            before = np.vstack([filled(starts.get(column, level[0]), level[0]), level[:-1]])
            levels = (before[:, None] + elapsed * (level - before)[:, None]).reshape(count * len(level), -1)
            part = 1 / count if isinstance(kind, Generators) else 1
            by_step = np.stack([part * price.repeat(count, axis=0), part * slope.repeat(count, axis=0), levels])
            refined.setdefault(kind.table, {})[column] = by_step
    return refined
