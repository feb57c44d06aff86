"""How often a dispatch breaks each limit, under errors that are drawn from a mixture or supplied by the user."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from jccopf.case.case import Case
from jccopf.case.history import History
from jccopf.case.history_file import as_history
from jccopf.case.read import as_case
from jccopf.case.uncertain import named_as_in, uncertain_ids, variable_faults
from jccopf.chance import learning
from jccopf.chance.exposure import Exposure
from jccopf.chance.sampling import PATHS_AT_ONCE, Limits, Rates, in_order, independent_errors, normal_scores, rates_of
from jccopf.declarations import whole
from jccopf.elements import chance_kinds
from jccopf.errors import Fault, InputError, raise_faults
from jccopf.files.text import StrPath, file_error
from jccopf.mixture import Mixture, as_mixture
from jccopf.options import SEED
from jccopf.result.finer import Judgement, SampledErrors, chosen_judges, judgement
from jccopf.result.result import Result, margins_of, read_result, schedule_of
from jccopf.result.schedule import long_table

MOST_SAMPLES = 10_000_000
_PROBE_SAMPLES = 300  # Enough to show whether the errors move a limit at all.
_KINDS_ALWAYS_LISTED = ("line", "reserve", "storage")  # They have a row of rates even where the case has no such limit.
_BINDS_WITHIN = 2e-2  # MW or t/h between a limit's room and its margin
_LEAST_SPREAD = 0.2  # MW or t/h by which the errors must move a limit for it to count as binding
_COLUMNS = ["kind", "side", "period", "id", "rate", "binding"]


@dataclass(frozen=True, repr=False)
class Evaluation:
    """How often limits broke.

    rates: for each kind and for "all", the rate of the `worst` constraint, the mean rate of those that are `binding`,
        and the share of periods in which `any` breaks; `binding_count` says how many bind. `worst_period` is the
        chance that any breaks in the period where that is highest, and `horizon` that any breaks in any period.
        `horizon` is NaN where nothing ties the periods together, as for a mixture with no `autocorrelation`.
    constraints: each one's kind, side, period, id, rate, and whether it binds. Of the limits after an outage,
        it lists those that the errors could break.
    periods: the chance that any limit breaks, with a row for each period and a column for each kind.
    finer: the `Judgement` of each finer simulation that was asked for, by its keyword, such as `finer["ac"]`.
    """

    samples: int
    rates: pd.DataFrame
    constraints: pd.DataFrame
    periods: pd.DataFrame = field(default_factory=pd.DataFrame)
    finer: dict[str, Judgement] = field(default_factory=dict)

    def __repr__(self) -> str:
        rates = [self._rates_as_text()] if self.samples else []
        return "\n".join([*rates, *map(repr, self.finer.values())])

    def _rates_as_text(self) -> str:
        def percent(rate: float) -> str:
            return "-" if np.isnan(rate) else f"{rate:.2%}"

        formatters = dict.fromkeys(self.rates.columns.drop("binding_count"), percent)
        table = self.rates.to_string(formatters=formatters, index_names=False).replace("NaN", "  -")
        text = f"Violation rates over {self.samples:,} samples of each period:\n{table}"
        if self.rates["horizon"].isna().all():
            text += "\nThere is no rate over the horizon: that needs a mixture with an `autocorrelation`."
        return text


class _SuppliedErrors(NamedTuple):
    variables: tuple[str, ...]
    errors: np.ndarray  # periods x samples x variables
    are_paths: bool  # whether a sample runs through the periods, or each period's samples stand alone


class _Replay(NamedTuple):
    """Errors, as they were put through a dispatch."""

    limits: Limits
    rates: Rates
    probe: np.ndarray  # periods x a few samples x variables
    are_periods_tied: bool  # whether the errors form paths, so that a rate over the horizon has a meaning


def evaluate(
    case: Case | StrPath,
    result: Result | StrPath,
    errors: Any = None,
    *,
    like_forecasts: bool = True,
    mixture: Mixture | StrPath | None = None,
    samples: int = 10_000,
    seed: int = 0,
    **finer: bool,
) -> Evaluation:
    """Replay errors through a dispatch. By default they are drawn from the mixture that it was solved for.

    errors: a history; or an array of samples x periods x variables, in the order of the result's mixture or else of
        the case's history. A history with just a row for each period is replayed as it is.
    like_forecasts: give each period only the history's rows whose forecasts, farm by farm, are nearest to its own.
        Their errors are cut to what each farm could do, and strung into paths by the mixture's autocorrelation.
        If it is False, every run of `periods` rows is one sample, whatever its forecasts were.
    mixture: draw the errors from this one.
    finer: `ac=True` or `fine_gas=True` also judges the dispatch in that finer physics, whatever it was solved with.
        A dispatch with no errors to replay is then judged at its forecasts alone.

    >>> import jccopf
    >>> case = jccopf.demo_case()
    >>> result = jccopf.solve(case, epsilon=0.05, mixture=case.mixture)
    >>> round(float(jccopf.evaluate(case, result).rates.binding["reserve"]), 2)
    0.05
    """
    case = as_case(case)
    result = result if isinstance(result, Result) else read_result(result)
    schedule = schedule_of(result)
    raise_faults(_mismatches(case, result.case), "The result")
    whole(1, MOST_SAMPLES).require("samples", samples)
    SEED.require("seed", seed)
    if errors is not None and mixture is not None:
        raise InputError("Give errors or a mixture to draw them from, not both.")

    judges = chosen_judges(finer)
    if judges and errors is None and mixture is None and not _was_solved_for_mixture(result):
        nothing = pd.DataFrame()
        return Evaluation(0, nothing, nothing, nothing, {name: judgement(name, case, schedule) for name in judges})

    source = _source_of_errors(case, result, errors, mixture, like_forecasts)
    exposure = Exposure(case, source.variables, result.summary.get("outages", {}).get("held") or None)
    rng = np.random.default_rng(seed)
    if isinstance(source, Mixture):
        replay = _replay_mixture(Limits(case, schedule, exposure, source), source, samples, rng)
    else:
        lags = None if result.mixture is None else result.mixture.autocorrelation
        replay = _replay_supplied(Limits(case, schedule, exposure, source.errors), source, lags, rng)

    constraints = _constraints_table(replay, result)
    period_index = pd.RangeIndex(1, case.periods + 1, name="period")
    periods = pd.DataFrame(dict.fromkeys(_KINDS_ALWAYS_LISTED, 0.0) | replay.rates.period, period_index)
    horizon = replay.rates.horizon if replay.are_periods_tied or case.periods == 1 else None
    rates = _rates_by_kind(constraints, periods, horizon)
    judgements = {}
    for name in judges:
        by_period = independent_errors(source, samples, rng) if isinstance(source, Mixture) else source.errors
        judgements[name] = judgement(name, case, schedule, SampledErrors(exposure, by_period))
    return Evaluation(replay.rates.samples, rates, constraints, periods, judgements)


def _replay_mixture(limits: Limits, mixture: Mixture, samples: int, rng: np.random.Generator) -> _Replay:
    rates = rates_of(limits, limits.paths(mixture, samples, rng))
    probe = np.array(list(independent_errors(mixture, _PROBE_SAMPLES, rng)))
    return _Replay(limits, rates, probe, bool(mixture.autocorrelation) or not mixture.covariances.any())


def _replay_supplied(
    limits: Limits, supplied: _SuppliedErrors, autocorrelation: tuple[float, ...] | None, rng: np.random.Generator
) -> _Replay:
    """Errors that are not paths yet are first ordered into paths with this autocorrelation."""
    paths = supplied.errors
    periods, samples, _ = paths.shape
    if not supplied.are_paths:
        scores = normal_scores(autocorrelation, periods, samples, rng)
        paths = np.array(list(in_order(paths, scores, limits.totals)))
    rates = rates_of(limits, np.split(paths, range(PATHS_AT_ONCE, samples, PATHS_AT_ONCE), axis=1))
    probe = paths[:, :: math.ceil(samples / _PROBE_SAMPLES)]
    return _Replay(limits, rates, probe, supplied.are_paths or bool(autocorrelation))


def _constraints_table(replay: _Replay, result: Result) -> pd.DataFrame:
    binding = _binding_limits(replay.limits, result, replay.probe)
    tables = [
        long_table(side.ids, {"rate": rate, "binding": is_binding}).assign(kind=side.kind, side=side.side)
        for side, rate, is_binding in zip(replay.limits.sides, replay.rates.each, binding, strict=True)
    ]
    return pd.concat(tables or [pd.DataFrame(columns=_COLUMNS)], ignore_index=True)[_COLUMNS]


def _was_solved_for_mixture(result: Result) -> bool:
    return result.summary.get("uncertainty", "chance") == "chance" and result.mixture is not None


def _binding_limits(limits: Limits, result: Result, probe: np.ndarray) -> Iterator[np.ndarray]:
    """For each side, the limits that the `probe` errors move, and that have no room beyond their margin."""
    margins = margins_of(result)
    for prices, constraint in zip_longest(limits.prices(result.binding), limits.linear):
        if constraint is None or constraint.owners is not None:  # A result keeps no margin for each of these.
            yield prices > 0
            continue
        spread = np.array([np.ptp(constraint.used(period, errors), axis=0) for period, errors in enumerate(probe)])
        is_full = abs(constraint.room - margins[constraint.table][constraint.side]) < _BINDS_WITHIN
        yield is_full & ((spread > _LEAST_SPREAD) | (probe.shape[1] == 1))


def _rates_by_kind(constraints: pd.DataFrame, periods: pd.DataFrame, horizon: dict[str, float] | None) -> pd.DataFrame:
    rows = {}
    for kind, rate_of_any in periods.items():
        of_kind = constraints if kind == "all" else constraints[constraints["kind"] == kind]
        binding = of_kind["rate"][of_kind["binding"].astype(bool)]
        rows[kind] = {
            "worst": of_kind["rate"].to_numpy().max(initial=0),
            "binding": binding.mean(),
            "any": rate_of_any.mean(),
            "binding_count": len(binding),
            "worst_period": rate_of_any.max(),
            "horizon": np.nan if horizon is None else horizon.get(str(kind), 0.0),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("kind")


def _mismatches(case: Case, solved: Case) -> list[Fault]:
    causes = [
        f"its {table} are not those of the case, in the same order."
        for table in chance_kinds().values()
        if not getattr(case, table).index.equals(getattr(solved, table).index)
    ]
    if case.periods != solved.periods:
        causes.append(f"it has {solved.periods} periods, and the case has {case.periods}.")
    return [Fault("the result", None, None, cause) for cause in causes]


def _source_of_errors(
    case: Case, result: Result, errors: Any, mixture: Mixture | StrPath | None, like_forecasts: bool
) -> Mixture | _SuppliedErrors:
    """The errors that the arguments of `evaluate` stand for, checked against the case."""
    source: Mixture | _SuppliedErrors
    if errors is None:
        source = _mixture_to_draw_from(case, result, mixture)
    elif isinstance(errors, np.ndarray):
        source = _errors_of_array(case, result, errors)
    else:
        source = _errors_of_history(case, named_as_in(case, as_history(errors, label="the errors")), like_forecasts)
    farms = case.wind_farms.index.tolist()
    raise_faults(variable_faults(farms, uncertain_ids(case), source.variables, "the errors"), "The errors")
    return source


def _mixture_to_draw_from(case: Case, result: Result, mixture: Mixture | StrPath | None) -> Mixture:
    if mixture is None:
        if not _was_solved_for_mixture(result):
            kind = result.summary.get("uncertainty", "chance")
            cause = f"A {kind} dispatch has no mixture of its own. Give errors, or a mixture to draw them from."
            raise InputError(cause)
        mixture = result.mixture
    assert mixture is not None
    mixture = named_as_in(case, as_mixture(mixture))
    if mixture.periods != case.periods:
        raise InputError(f"The mixture has {mixture.periods} periods, and the case has {case.periods}.")
    return mixture


def _errors_of_array(case: Case, result: Result, errors: np.ndarray) -> _SuppliedErrors:
    named = result.mixture or case.history or case.mixture
    variables = tuple(case.wind_farms.index) if named is None else named.variables
    has_shape = errors.shape[1:] == (case.periods, len(variables)) and len(errors) > 0
    if not (has_shape and errors.dtype.kind in "fiu" and np.isfinite(errors).all()):
        shape = f"(samples, {case.periods}, {len(variables)})"
        raise InputError(f"The errors must be finite numbers, of the shape {shape}.")
    return _SuppliedErrors(variables, errors.astype(float, copy=False).swapaxes(0, 1), are_paths=True)


def _errors_of_history(case: Case, history: History, like_forecasts: bool) -> _SuppliedErrors:
    rows = learning.usable_errors(case, history)
    if len(rows) < case.periods:
        cause = f"it has {len(rows)} usable rows, and needs one for each of the {case.periods} periods at least."
        raise file_error(history.source, cause)
    forecasts_vary = (np.nanmax(history.forecast, axis=0) > np.nanmin(history.forecast, axis=0)).any()
    if not (like_forecasts and forecasts_vary and len(rows) > case.periods):
        runs = sliding_window_view(rows, len(rows) - case.periods + 1, axis=0).swapaxes(1, 2)
        return _SuppliedErrors(history.variables, runs, are_paths=True)
    expected = learning.forecasts(case, history.variables)
    nearest = learning.like_errors(case, history, np.eye(len(history.variables)), expected)
    # A row's forecast is only near the period's, so its error may be one that the farm could not have now.
    capacities = learning.capacities(case)
    highest = np.array([capacities.get(name, np.inf) for name in history.variables])
    lowest = np.where(np.isfinite(highest), 0, -np.inf)
    possible = np.clip(nearest, (lowest - expected)[:, None], (highest - expected)[:, None])
    return _SuppliedErrors(history.variables, possible, are_paths=False)
