"""From a fit and a user's forecasts to a mixture, and what a mixture says of samples."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import logsumexp

from jccopf.case.history import History
from jccopf.errors import InputError, JccopfWarning
from jccopf.mixture import Mixture
from jccopf.uncertainty.inputs import numbers, per_variable
from jccopf.uncertainty.learning import Fit
from jccopf.uncertainty.recency import Situations
from jccopf.uncertainty.samples import HOUR

MOST_NUMBERS = 500_000_000
_CHUNK_NUMBERS = 2_000_000
_MOST_GROWTH = 1.1


def situations(
    fit: Fit, forecasts: History, lead_hours: Any, ages: np.ndarray, last_error: Any, last_forecast: Any
) -> tuple[Situations, np.ndarray]:
    """What is known of each row, and its position in a trajectory."""
    rows, time = len(forecasts), forecasts.time.astype("datetime64[s]").astype(np.int64)
    if lead_hours is None and forecasts.issued is not None:
        lead_hours = np.maximum((forecasts.time - forecasts.issued) / np.timedelta64(1, "h"), 0)
    leads = None if lead_hours is None else numbers("lead_hours", lead_hours)
    if leads is not None:
        if leads.shape not in ((), (rows,)) or not (np.isfinite(leads) & (leads >= 0)).all():
            raise InputError(
                f"Each of the {rows:,} forecasts needs a lead (its time less `issued`) of 0 hours or more."
            )
        leads = np.full(rows, leads)
    positions = np.zeros(rows, int) if fit.cut is None else fit.cut.positions(time, leads)
    if leads is None:
        leads = _assumed_leads(fit, rows)
    warn_if_outgrown(fit, forecasts.forecast)
    if (last_error is None) != (last_forecast is None):
        raise InputError("last_error and last_forecast go together: the last period's error, and its forecast.")
    given = {"last_error": last_error, "last_forecast": last_forecast}
    last = np.array([per_variable(name, value, fit.variables, np.nan) for name, value in given.items()])
    if not np.isfinite(last).all():
        ages, last = np.zeros(rows, int), np.zeros_like(last)
    ages = np.where((ages > 0) & (ages <= fit.settings.horizon), ages, 0)
    return Situations(forecasts.forecast, leads, ages, *np.repeat(last[:, None], rows, 1)), positions


def warn_if_outgrown(fit: Fit, forecast: np.ndarray) -> None:
    if fit.conditional is None:
        return
    growth = fit.conditional.knots.growth(forecast[:, fit.varies]).max(0)
    if growth.max() > _MOST_GROWTH:
        name = fit.variables[np.flatnonzero(fit.varies)[growth.argmax()]]
        message = (
            f"A forecast of {name} is {growth.max():.3g} times the largest value in its history. Its errors are taken "
            "to grow in proportion, which is a guess. If its capacity has grown, scale the history to it and fit again."
        )
        warnings.warn(message, JccopfWarning, stacklevel=4)


def _assumed_leads(fit: Fit, rows: int) -> np.ndarray:
    if fit.conditional is None or len(known := fit.conditional.recency.leads) == 1:
        return np.zeros(rows)
    message = (
        "The history says when its forecasts were issued, but these forecasts do not. The first is taken to have "
        f"the history's shortest lead, {known[0]:.3g} hours, and the others to be issued with it."
    )
    warnings.warn(message, JccopfWarning, stacklevel=4)
    return known[0] + np.arange(rows) * fit.step / HOUR


def in_chunks(fit: Fit, known: Situations, positions: np.ndarray) -> Iterator[tuple[slice, Mixture]]:
    """The mixtures of some rows at a time: a covariance for every row of a long history would fill the memory."""
    size = max(1, _CHUNK_NUMBERS // _numbers_per_row(fit))
    for start in range(0, len(positions), size):
        rows = slice(start, start + size)
        yield rows, Mixture(fit.variables, *fit.mixtures(Situations(*(a[rows] for a in known)), positions[rows]))


def predict(fit: Fit, known: Situations, positions: np.ndarray) -> Mixture:
    if len(positions) > (most := MOST_NUMBERS // _numbers_per_row(fit)):
        raise InputError(f"{len(positions):,} periods are too many for one mixture: the limit here is {most:,}.")
    parts = [(part.weights, part.means, part.covariances) for _, part in in_chunks(fit, known, positions)]
    return Mixture(fit.variables, *map(np.concatenate, zip(*parts, strict=True)))


def whatever_the_forecast(fit: Fit) -> Mixture:
    """The chosen mixture of the errors alone: one period, or those of a trajectory."""
    periods = 1 if fit.cut is None else fit.cut.periods
    return predict(fit._replace(conditional=None), Situations(*[np.zeros(periods)] * 5), np.arange(periods))


def _numbers_per_row(fit: Fit) -> int:
    return (1 if fit.chosen is None else len(fit.chosen.weights) + 1) * (len(fit.variables) + 1) ** 2


def log_density(mixture: Mixture, errors: np.ndarray) -> np.ndarray:
    """Of each row's errors under its own period's mixture."""
    variances = mixture.covariances.diagonal(0, 2, 3)
    # One Gaussian of two identical farms is singular.
    factors = np.linalg.cholesky(mixture.covariances + 1e-10 * variances[..., None] * np.eye(errors.shape[1]))
    white = np.linalg.solve(factors, (errors[:, None] - mixture.means)[..., None])[..., 0]
    logs = -np.sum(white**2 / 2 + np.log(factors.diagonal(0, 2, 3)) + np.log(2 * np.pi) / 2, -1)
    return logsumexp(logs, 1, mixture.weights)


def draw(mixture: Mixture, count: int, rng: np.random.Generator) -> np.ndarray:
    """Errors as samples x periods x variables. Periods are drawn independently."""
    variances, axes = np.linalg.eigh(mixture.covariances)
    factors = axes * np.sqrt(np.maximum(variances, 0))[..., None, :]
    errors = rng.standard_normal((count, mixture.periods, len(mixture.variables)))
    labels = np.sum(rng.random((count, mixture.periods, 1)) > np.cumsum(mixture.weights, 1)[:, :-1], -1)
    drawn = np.empty_like(errors)
    for label in range(mixture.weights.shape[1]):
        moved = mixture.means[:, label] + np.einsum("tde,nte->ntd", factors[:, label], errors, optimize=True)
        np.copyto(drawn, moved, where=(labels == label)[..., None])
    return drawn
