"""What a worker does. It is sent all that it needs, and reads and writes no file."""

from __future__ import annotations

import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jccopf.case.case import Case, evolve
from jccopf.case.history import History
from jccopf.case.scaling import error_factors, scale_case
from jccopf.chance import learning
from jccopf.chance.request import errors_of
from jccopf.elements import chance_kinds, outages
from jccopf.elements.availability import period_seconds
from jccopf.elements.chance import SIDES
from jccopf.errors import InputError, cause_of, recorded_warnings
from jccopf.mixture import Mixture
from jccopf.options import UNCERTAINTIES, Options
from jccopf.pipeline import case_for
from jccopf.result.evaluation import evaluate
from jccopf.result.result import Result
from jccopf.rolling.series import read_series
from jccopf.rolling.timeline import SeriesTimeline, datetimes, iso_time, parse_time, seconds
from jccopf.rolling.window_case import WindowCases
from jccopf.sweep.plan import RunRequest, model_parts
from jccopf.sweep.variations import Variation, VariationSolver
from jccopf.uncertainty import DEFAULT_KIND, KINDS, kind_named

if TYPE_CHECKING:
    from jccopf.uncertainty.model import ErrorModel


_TOTALS = ("cost", "mean_reserve_up_mw", "mean_reserve_down_mw", "shed_mwh", "shed_gas_t", "spill_mwh")
_FROM_SUMMARY = ("status", *_TOTALS, "iterations", "solve_seconds")
_RATES = tuple(f"{kind}_{side}_rate" for kind in (*chance_kinds(), outages.KIND) for side in SIDES)
OUTCOMES = (
    *("status", *_TOTALS, "iterations"),
    *("dirichlet_components", "components", "evaluated_on"),
    *_RATES,
    *("fit_seconds", "solve_seconds", "seconds", "worker", "message"),
)
_MIXTURE_SAMPLES = 2000  # A rate of 5% is then right to half a point, in a fraction of a solve's time.


class FitKey(NamedTuple):
    """What a fit depends on, so that runs can share it. `day` is None where all the history lies before it."""

    case: str
    error_model: str
    samples: int | None
    seed: int
    day: str | None
    borrows_later: bool
    factors: tuple[tuple[str, float], ...] = ()  # those that scale the history


class SharedFit(NamedTuple):
    model: ErrorModel | None
    facts: dict[str, Any]  # for the row of each run that uses it


def error_model_of(case: Case, request: RunRequest) -> tuple[str, int | None]:
    """The kind of the run's errors, and its number of components or scenarios."""
    if request.error_model is not None:
        return model_parts(request.error_model)
    return ("mixture" if case.history is None else DEFAULT_KIND), None


def fit_key_of(case: Case, request: RunRequest) -> FitKey:
    """What the request's run learns from. Runs whose horizons all lie after the history share one fit."""
    kind, _ = error_model_of(case, request)
    borrows_later = request.options["later_history"] == "borrow"
    day = request.day or (None if case.start is None else iso_time(int(seconds(learning.period_starts(case))[0])))
    if case.history is None or day is None:
        is_cut = False
    elif borrows_later:
        is_cut = bool(on_day(case, case.history, day).any())
    else:
        is_cut = bool((seconds(case.history.time) >= parse_time("day", day)).any())
    error_model = request.error_model or kind
    variables = set() if case.history is None else set(case.history.variables)
    factors = tuple(
        (name, factor)
        for name, factor in request.factors.items()
        if variables & error_factors(case, {name: factor}).keys()
    )
    return FitKey(
        request.case, error_model, request.samples, request.seed, day if is_cut else None, borrows_later, factors
    )


def fit(case: Case, fit_key: FitKey) -> SharedFit:
    """Fit an error model. If that fails, the facts hold the status and the message."""
    from jccopf.uncertainty.model import ErrorModel

    kind, components = model_parts(fit_key.error_model)
    started = time.perf_counter()
    model = None
    facts: dict[str, Any] = {}
    with _messages_recorded_in(facts):
        case = _scaled(case, dict(fit_key.factors))
        history = training_history(case, fit_key, kind_named(kind).learns_horizons)
        model = learning.fitted(ErrorModel(kind, components, random_state=fit_key.seed), case, history)
        facts |= {"dirichlet_components": model.dirichlet_components_, "components": model.n_components_}
    return SharedFit(model, facts | {"fit_seconds": time.perf_counter() - started})


def _scaled(case: Case, factors: dict[str, float]) -> Case:
    return scale_case(case, **factors) if any(factor != 1 for factor in factors.values()) else case


def run_in_turn(case: Case, requests: list[RunRequest], fitted: SharedFit | None) -> list[dict[str, Any]]:
    """The outcomes of runs that differ in numbers only. They are solved as those of `solve_many` are."""
    solver = VariationSolver(seeks_epsilon=False)
    return [run(case, request, fitted, solver) for request in requests]


def run(case: Case, request: RunRequest, fitted: SharedFit | None, solver: VariationSolver) -> dict[str, Any]:
    """A run's outcomes. Whatever goes wrong is one of them.

    run: the run's id, which is a hash of its inputs.
    case, error_model, samples, day: as in the plan; blank for the default.
    load_scale, gas_load_scale, wind_scale, gas_price_scale, generator_cost_scale: the factors of `scale_case`.
    status: as in a result, or `error`.
    dirichlet_components, components: how many components the Dirichlet process found, and how many were used.
    evaluated_on: `day`, `holdout` or `mixture`: where the errors for the rates came from. Of a holdout, each period
        gets the rows whose forecasts are nearest to its own.
    <kind>_<side>_rate: the share of the periods in which the most often broken limit of that kind broke.
    fit_seconds, seconds: the time of the fit that it used, and of the rest.
    worker: the host and process that did it.
    message: its warnings, notes or error.
    """
    started = time.perf_counter()
    row = {} if fitted is None else dict(fitted.facts)
    if row.get("status") != "error":
        with _messages_recorded_in(row):
            case = _scaled(case, request.factors)
            today, errors = case_on(case, request.day)
            result = solver.solve(_variation(today, request, fitted))
            row |= {name: result.summary.get(name) for name in _FROM_SUMMARY}
            _add_to_message(row, *result.summary["notes"])
            if result.status == "solved" and (errors is not None or case.holdout or case.mixture):
                try:
                    row |= _rates(result, errors, case, request.seed)
                except InputError as error:
                    _add_to_message(row, f"It was not evaluated: {error}")
    return row | {"seconds": time.perf_counter() - started, "worker": f"{socket.gethostname()}:{os.getpid()}"}


def _variation(case: Case, request: RunRequest, fitted: SharedFit | None) -> Variation:
    kind, count = error_model_of(case, request)
    options = dict(request.options)
    history = None
    if kind in KINDS and fitted is not None:
        options["error_model"] = fitted.model
    elif kind in UNCERTAINTIES:
        options |= {"uncertainty": kind} | ({} if count is None else {"scenarios": count})
        if kind in ("robust", "scenario") and (case.history is not None or request.samples is not None):
            history = training_history(case, fit_key_of(case, request))
    elif case.mixture is None and len(case.wind_farms):
        raise InputError("The case has no mixture.json.")
    settings = Options(**options)
    case = case_for(evolve(case, history=history, holdout=None), settings)
    return Variation(case, errors_of(case, settings), settings)


def _rates(result: Result, errors_of_day: History | None, case: Case, seed: int) -> dict[str, Any]:
    """For each kind and side, the share of the periods in which its most often broken limit broke."""
    if errors_of_day is not None:
        if np.isnan(errors_of_day.actual).any():
            return {}
        source = "day"
        evaluation = evaluate(result.case, result, errors_of_day, like_forecasts=False)
    elif case.holdout is not None:
        source = "holdout"
        evaluation = evaluate(result.case, result, case.holdout, seed=seed)
    else:
        source = "mixture"
        evaluation = evaluate(result.case, result, mixture=case.mixture, samples=_MIXTURE_SAMPLES, seed=seed)
    worst = evaluation.constraints.groupby(["kind", "side", "id"])["rate"].mean().groupby(["kind", "side"]).max()
    return {"evaluated_on": source} | {f"{kind}_{side}_rate": rate for (kind, side), rate in worst.items()}


def _add_to_message(row: dict[str, Any], *sentences: str) -> None:
    row["message"] = " ".join(" ".join([row.get("message", ""), *sentences]).split())


@contextmanager
def _messages_recorded_in(row: dict[str, Any]) -> Iterator[None]:
    """Warnings and errors go into the row: on a cluster, nobody reads a worker's terminal."""
    with recorded_warnings() as messages:
        try:
            yield
        except Exception as error:
            row["status"] = "error"
            _add_to_message(row, cause_of(error))
    _add_to_message(row, *dict.fromkeys(messages))


def on_day(case: Case, history: History, day: str | None) -> np.ndarray:
    """Which rows fall within the horizon that starts then."""
    if day is None:
        return np.zeros(len(history), bool)
    elapsed = seconds(history.time) - parse_time("day", day)
    return (elapsed >= 0) & (elapsed < case.periods * period_seconds(case))


def case_on(case: Case, day: str | None) -> tuple[Case, History | None]:
    """The case with that day's forecasts, from its holdout or else its history; and the day's errors."""
    if day is None:
        return case, None
    start = parse_time("day", day)
    for source in filter(None, (case.holdout, case.history)):
        if start not in seconds(source.time):
            continue
        series = read_series(case, source.select(on_day(case, source, day)))
        timeline = SeriesTimeline(case, series)
        if (outlook := timeline.outlook(start)).held_periods:
            raise InputError(f"{source.source} lacks the forecasts of {outlook.held_periods} periods of the day {day}.")
        cases = WindowCases(case, series.variables)
        no_errors = Mixture.certain(case.periods, series.variables)
        conditions, _ = cases.conditions(outlook, no_errors, start, adds_expected_error=False)
        errors = History(
            series.variables, datetimes(outlook.time), outlook.forecast, timeline.actuals(start, case.periods)
        )
        return evolve(cases.case(conditions), history=case.history, mixture=case.mixture), errors
    raise InputError(f"The day {day} is in neither the holdout nor the history of the case.")


def training_history(case: Case, fit_key: FitKey, by_trajectory: bool = False) -> History:
    """The rows that were known on the day. With one seed, a smaller sample is part of a larger one.

    A sample is a period, or with `by_trajectory` a whole horizon.
    """
    if case.history is None:
        raise InputError("The case has no history.csv to learn from.")
    history = replace(case.history, others=None)
    if fit_key.day is not None:
        today = evolve(case, start=np.datetime64(parse_time("day", fit_key.day), "s").item())
        history = learning.without_look_ahead(today, history, fit_key.borrows_later)
    samples = fit_key.samples
    if samples is None:
        return history
    history = history.select(np.isfinite(history.errors).all(axis=1))
    if not by_trajectory:
        sample_keys = seconds(history.time)
    elif history.issued is None:
        sample_keys = seconds(history.time) // (case.periods * period_seconds(case))
    else:
        sample_keys = seconds(history.issued)
    distinct, sample_of_row = np.unique(sample_keys, return_inverse=True)
    if samples > len(distinct):
        available = f"{len(distinct):,} {'trajectories' if by_trajectory else 'periods'}"
        raise InputError(f"{samples:,} samples are asked for, and {history.source} has {available}.")
    return history.select(np.random.default_rng(fit_key.seed).permutation(len(distinct))[sample_of_row] < samples)
