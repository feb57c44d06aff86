"""From a case's history to the mixture of its horizon, or to the samples of a rival."""

from __future__ import annotations

import copy
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jccopf.case.case import Case
from jccopf.case.history import History
from jccopf.chance.extremes import Box, Scenarios
from jccopf.elements import elements_of
from jccopf.elements.grid import summed_by
from jccopf.errors import InputError, JccopfWarning
from jccopf.files.text import file_error
from jccopf.mixture import Mixture
from jccopf.options import LEAST_HISTORY
from jccopf.uncertainty import kind_named

if TYPE_CHECKING:
    from jccopf.uncertainty.model import ErrorModel
    from jccopf.uncertainty.samples import Samples

_DRAWS_FOR_A_BOX = 2000
# The rows that stand for a period are this share of them all, within these counts. More are steadier, and less alike.
_LIKE_SHARE = 0.05
_FEWEST_LIKE_ROWS = 100
_MOST_LIKE_ROWS = 2000
HOW_TO_BORROW = " To learn from the rows after the horizon, set later_history to 'borrow' (--later-history borrow)."


def capacities(case: Case) -> dict[str, float]:
    """Each farm's capacity, by id."""
    return case.wind_farms["capacity_mw"].to_dict()


def injections(case: Case, variables: tuple[str, ...]) -> dict[str, float]:
    """Each variable's sign in the total error."""
    signs = {name: kind.error_sign for kind in elements_of(case) if kind.error_sign for name in kind.variable_names()}
    return {name: signs.get(name, 0.0) for name in variables}


def forecasts(case: Case, variables: tuple[str, ...]) -> np.ndarray:
    """What the case expects of each variable (periods x variables)."""
    values = np.zeros((case.periods, len(variables)))
    for kind in elements_of(case):
        if kind.error_sign is not None:
            elements, places = np.nonzero(kind.parts_of(variables))
            values += summed_by(kind.expected()[:, elements], places, len(variables))
    return values


def period_starts(case: Case) -> np.ndarray:
    """When each period starts, and then when the last one ends. A case with no `start` counts from 1970."""
    # A time with a zone is taken to UTC, as in a history.
    start = pd.to_datetime(case.start or 0, utc=True).tz_localize(None).to_datetime64().astype("datetime64[s]")
    return start + np.rint(3600 * case.period_hours * np.arange(case.periods + 1)).astype("timedelta64[s]")


def without_look_ahead(case: Case, history: History, borrows_later: bool = False) -> History:
    """The rows of the history that a dispatch of the case may learn from: those before its horizon.

    With `borrows_later`, the rows after the horizon are kept too. Those within it are never kept: they are its outcome.
    """
    if case.start is None:
        return history
    start, end = period_starts(case)[[0, -1]]
    is_excluded = history.time >= start
    if borrows_later:
        is_excluded &= history.time < end
    if not is_excluded.any():
        return history
    known = history.select(~is_excluded)
    could_borrow = not borrows_later and bool((history.time >= end).any())
    advice = HOW_TO_BORROW if could_borrow else ""
    if len(known) < LEAST_HISTORY:
        cause = (
            f"{len(known)} of its rows were known when the horizon starts, at {start}, and the least to learn from is "
            f"{LEAST_HISTORY}. Give an earlier history, or a mixture.{advice}"
        )
        raise file_error(history.source, cause)
    if could_borrow:
        message = (
            f"{history.source}: only the {len(known):,} rows before the horizon, which starts at {start}, are learned "
            f"from, and not the {is_excluded.sum():,} later ones.{advice}"
        )
        warnings.warn(message, JccopfWarning, stacklevel=2)
    return known


def with_later_holdout(case: Case) -> History | None:
    """The history, with the holdout's rows after the horizon if it has none itself. An import puts them there."""
    history = case.history
    holdout = case.holdout
    end = period_starts(case)[-1]
    if case.start is None or holdout is None or (history is not None and (history.time >= end).any()):
        return history
    later = holdout.select(holdout.time >= end)
    if not len(later):
        return history
    if history is None:
        return later
    if (history.issued is None) != (later.issued is None):
        raise file_error(later.source, f"only one of it and {history.source} has `issued`, so it cannot be borrowed.")
    from jccopf.uncertainty import inputs

    later = later.marginal(history.variables)
    names = ("time", "forecast", "actual", *(() if history.issued is None else ("issued",)))
    joined: dict[str, Any] = {name: np.concatenate([getattr(history, name), getattr(later, name)]) for name in names}
    capacity = np.concatenate([inputs.capacities(history), inputs.capacities(later)])
    return replace(history, **joined, capacity=capacity, others=None, rows=None)


def fitted(model: ErrorModel, case: Case, history: History) -> ErrorModel:
    """A copy of the model that has learned from the history."""
    model = copy.copy(model)
    if kind_named(model.kind).learns_horizons and model.horizon is None:
        model.horizon = case.periods
    return model.fit(history, capacity=capacities(case), injection=injections(case, history.variables))


def predicted(model: ErrorModel, case: Case, variables: tuple[str, ...]) -> Mixture:
    """The mixture of the case's horizon. `variables` are the model's, as the case spells them."""
    from jccopf.uncertainty.inputs import Undated

    expected = forecasts(case, variables)
    layout = Undated if case.start is None else History
    time = period_starts(case)[:-1]
    capacity = np.broadcast_to(_capacity_of(case, variables), expected.shape)
    ahead = layout(tuple(model.variables_), time, expected, np.full_like(expected, np.nan), capacity=capacity)
    return replace(model.predict(ahead), variables=variables)


def box(case: Case, source: History | Mixture, seed: int) -> Box:
    """The least box that holds the history's errors, or samples drawn from a mixture."""
    if isinstance(source, Mixture):
        errors = _drawn(source, _DRAWS_FOR_A_BOX, np.random.default_rng(seed)).reshape(-1, len(source.variables))
    else:
        errors = usable_errors(case, source)
    return Box(source.variables, errors.min(axis=0), errors.max(axis=0))


def scenarios(case: Case, source: History | Mixture, count: int, seed: int) -> Scenarios:
    """So many runs of the history's errors from random rows on, or samples drawn from a mixture."""
    rng = np.random.default_rng(seed)
    if isinstance(source, Mixture):
        return Scenarios(source.variables, _drawn(source, count, rng))
    errors = usable_errors(case, source)
    if count > len(errors):
        raise InputError(f"{count:,} scenarios are asked for, and {source.source} has {len(errors):,} usable rows.")
    firsts = rng.choice(len(errors), count, replace=False)
    return Scenarios(source.variables, errors[(firsts[:, None] + np.arange(case.periods)) % len(errors)])


def usable_errors(case: Case, history: History) -> np.ndarray:
    """The errors (rows x variables) that a fit would learn from."""
    return _usable(case, history).errors


def like_errors(case: Case, history: History, sums: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each period, the errors of the usable rows whose forecasts are nearest to it (periods x rows x variables).

    Forecasts are compared by one weighted sum of the variables, or by several (variables x sums): `wanted` has those.
    """
    samples = _usable(case, history)
    errors = samples.errors
    past = (samples.forecast @ sums).reshape(len(errors), -1)
    if not np.ptp(past, axis=0).any():
        return np.broadcast_to(errors, (len(wanted), *errors.shape))
    count = min(len(past), int(np.clip(_LIKE_SHARE * len(past), _FEWEST_LIKE_ROWS, _MOST_LIKE_ROWS)))
    distances = (((past - of_period) ** 2).sum(axis=1) for of_period in wanted)
    return np.array([errors[np.argpartition(distance, count - 1)[:count]] for distance in distances])


def _usable(case: Case, history: History) -> Samples:
    from jccopf.uncertainty.cleaning import clean

    return clean(history, np.ones(len(history)), _capacity_of(case, history.variables))[0]


def _capacity_of(case: Case, variables: tuple[str, ...]) -> np.ndarray:
    by_id = capacities(case)
    return np.array([by_id.get(name) or np.nan for name in variables])


def _drawn(mixture: Mixture, count: int, rng: np.random.Generator) -> np.ndarray:
    """Errors as samples x periods x variables. Periods are drawn independently."""
    from jccopf_kernels import joint_sample

    return np.asarray(joint_sample(rng, mixture.weights, mixture.means, mixture.covariances, count))
