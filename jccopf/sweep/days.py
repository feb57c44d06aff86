"""A case on another day, and the part of its history that a run learns from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jccopf.case.case import Case, evolve
from jccopf.case.history import History
from jccopf.errors import InputError
from jccopf.mixture import Mixture
from jccopf.rolling.clock import dated, moment, period_seconds, seconds
from jccopf.rolling.series import read_series
from jccopf.rolling.timeline import Timeline
from jccopf.rolling.window_case import WindowCases


def on_day(case: Case, history: History, day: str | None) -> np.ndarray:
    """Which rows fall within the horizon that starts then."""
    if day is None:
        return np.zeros(len(history), bool)
    elapsed = seconds(history.time) - moment("day", day)
    return (elapsed >= 0) & (elapsed < case.periods * period_seconds(case))


def case_on(case: Case, day: str | None) -> tuple[Case, History | None]:
    """The case with that day's forecasts, from its holdout or else its history; and what came of them."""
    if day is None:
        return case, None
    start = moment("day", day)
    for source in filter(None, (case.holdout, case.history)):
        if start not in seconds(source.time):
            continue
        series = read_series(case, source.select(on_day(case, source, day)))
        timeline = Timeline(case, series)
        if (outlook := timeline.outlook(start)).held:
            raise InputError(f"{source.source} lacks the forecasts of {outlook.held} periods of the day {day}.")
        cases = WindowCases(case, series.variables)
        conditions, _ = cases.conditions(outlook, Mixture.certain(case.periods, series.variables), start, False)
        errors = History(series.variables, dated(outlook.time), outlook.forecast, timeline.actuals(start, case.periods))
        return evolve(cases.case(conditions), history=case.history, mixture=case.mixture), errors
    raise InputError(f"The day {day} is in neither the holdout nor the history of the case.")


def training_history(case: Case, day: str | None, samples: int | None, seed: int, whole: bool = False) -> History:
    """Without the day itself. With one seed, a smaller sample is part of a larger one.

    A sample is a period or, with `whole`, a trajectory.
    """
    if case.history is None:
        raise InputError("The case has no history.csv to learn from.")
    history = replace(case.history, others=None).select(~on_day(case, case.history, day))
    if samples is None:
        return history
    history = history.select(np.isfinite(history.errors).all(axis=1))
    owners = seconds(history.time)
    if whole:
        owners = owners // (case.periods * period_seconds(case)) if history.issued is None else seconds(history.issued)
    distinct, owner = np.unique(owners, return_inverse=True)
    if samples > len(distinct):
        held = f"{len(distinct):,} {'trajectories' if whole else 'periods'}"
        raise InputError(f"{samples:,} samples are asked for, and {history.source} has {held}.")
    return history.select(np.random.default_rng(seed).permutation(len(distinct))[owner] < samples)
