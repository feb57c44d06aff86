"""The course of a fit or an update, which every kind of error model shares.

It sets aside the variables that do not vary, decides between a full fit and a window's update, lets the kind learn, and
after a full fit measures the autocorrelation that ties the periods of a sampled path together.
"""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from jccopf.errors import JccopfWarning
from jccopf.mixture import is_autocorrelation
from jccopf.uncertainty import kind_named
from jccopf.uncertainty.calibration import total_levels
from jccopf.uncertainty.local_time import LocalTime
from jccopf.uncertainty.look_ahead import revealed_variables
from jccopf.uncertainty.predictor import FitRecord, Predictor
from jccopf.uncertainty.samples import Samples
from jccopf.uncertainty.situations import Forecasts, Timing
from jccopf.uncertainty.unconditional import Training

REFIT_SHARE = 0.2  # An update is a full fit once so much of the history is new. Less follows sooner, and costs time.
_LAGS = 3  # Of the autocorrelation. The later ones follow from these.
_SCORED_PERIODS = (256, 4096)  # The fewest and the most of the latest periods that give the autocorrelation.
_SCORED_NUMBERS = 10_000_000  # In those periods' mixtures. More give a steadier estimate, and take longer.
_LEAST_PAIRS = 30  # Of periods, to estimate one lag.


def learn(training: Training, before: Predictor | None = None) -> Predictor:
    """A full fit; or with `before`, a window's update. `training` comes with all the variables."""
    all_samples = training.samples
    settings = training.settings
    kind = kind_named(settings.kind)
    samples, varies = all_samples.of_varying_variables()
    is_first_fit = before is None
    clock: LocalTime | None = training.timing.clock_or_utc
    if before is not None:
        clock = before.fit.clock
        if before.learned and not training.dirichlet_components:
            training = training._replace(dirichlet_components=before.learned.choice.dirichlet_components)
        training = training._replace(updates=before.fit.updates + 1, last_time=before.fit.recent.time[-1])
        if not np.array_equal(before.fit.varies, varies) or before.fit.step != all_samples.step:
            before = None

    last_full_fit = None if before is None or _is_stale(before.fit, samples) else before.fit
    if last_full_fit is not None:
        effective_size = last_full_fit.effective_samples
        reads_later = last_full_fit.reads_later
    else:
        effective_size = kind.effective_size(samples, settings) if varies.any() else samples.effective_size()
        reads_later = kind.follows_errors and _may_read_later_forecasts(samples, training.timing, warns=is_first_fit)
    fit = FitRecord(
        settings=settings,
        variables=all_samples.variables,
        capacity=training.capacity,
        injection=training.injection,
        varies=varies,
        recent=Forecasts.of_samples(all_samples).last_hours(all_samples.step),
        last_error=all_samples.actual[-1] - all_samples.forecast[-1],
        step=all_samples.step,
        samples=len(all_samples),
        effective_samples=effective_size,
        refit_time=int(all_samples.time[-1]) if last_full_fit is None else last_full_fit.refit_time,
        updates=training.updates,
        autocorrelation=() if last_full_fit is None else last_full_fit.autocorrelation,
        reads_later=reads_later,
        clock=clock,
    )
    if not varies.any():
        return Predictor(fit, None)

    training = training._replace(
        samples=samples,
        timing=training.timing._replace(reads_later=reads_later, clock=clock),
        capacity=fit.capacity[varies],
        injection=fit.injection[varies],
        effective_size=effective_size,
        in_full=last_full_fit is None,
    )
    predictor = Predictor(fit, kind.learn(training, before.learned if before else None))
    if last_full_fit is not None:
        return predictor
    autocorrelation = _autocorrelation(predictor, all_samples, training.timing)
    return replace(predictor, fit=replace(fit, autocorrelation=autocorrelation))


def _is_stale(fit: FitRecord, samples: Samples) -> bool:
    """Whether the history has moved on so far since the last full fit, or back, that it needs another."""
    new_weights = samples.weights[np.searchsorted(samples.time, fit.refit_time, side="right") :]
    return bool(new_weights.sum() > REFIT_SHARE * len(samples)) or samples.time[-1] < fit.refit_time


def _may_read_later_forecasts(samples: Samples, timing: Timing, warns: bool) -> bool:
    revealed = revealed_variables(samples, timing)
    if revealed and warns:
        message = (
            f"Later forecasts of {', '.join(revealed)} tell earlier errors so well that they must have been made after "
            "those were seen, so the model reads no forecast of a later period. The errors that it learns are those of "
            "the history's own lead. To learn how they grow further ahead, give forecasts with a column `issued`."
        )
        warnings.warn(message, JccopfWarning, stacklevel=5)
    return revealed == []


def _autocorrelation(predictor: Predictor, samples: Samples, timing: Timing) -> tuple[float, ...]:
    """The first lags of the normal scores of the total error, over the latest periods. A pair shares one issue."""
    periods = int(np.clip(_SCORED_NUMBERS // predictor.numbers_per_row, *_SCORED_PERIODS))
    samples = samples.take(np.arange(max(len(samples) - periods, 0), len(samples)))
    scores = _normal_scores(predictor, samples, timing)
    forecasts = Forecasts.of_samples(samples)
    lags: list[float] = []
    for lag in range(1, _LAGS + 1):
        later, exists = forecasts.latest(samples.time + lag * predictor.fit.step, samples.issued)
        pairs = np.array([scores, scores[later]])[:, exists & ~np.isnan(scores + scores[later])]
        if pairs.shape[1] < _LEAST_PAIRS:
            break
        lags.append(round(float(np.clip(np.corrcoef(pairs)[0, 1], -0.999, 0.999)), 4))
        if not is_autocorrelation(np.array(lags)):
            return tuple(lags[:-1])
    return tuple(lags)


def _normal_scores(predictor: Predictor, samples: Samples, timing: Timing) -> np.ndarray:
    """The ranks of the total errors' levels, as standard normal quantiles. NaN for a period with no error."""
    injection = predictor.fit.injection if predictor.fit.injection.any() else np.ones(len(samples.variables))
    levels = np.zeros(len(samples))
    variances = np.zeros(len(samples))
    for rows, mixture in predictor.in_chunks(predictor.past_situations(samples, timing)[0]):
        levels[rows] = total_levels(mixture, samples.errors[rows] @ injection, injection)
        variances[rows] = np.sum(mixture.weights * (mixture.covariances @ injection @ injection), 1)
    ranked = np.flatnonzero((variances > 1e-6 * variances.mean()) & samples.errors.any(1))
    scores = np.full(len(samples), np.nan)
    scores[ranked[np.argsort(levels[ranked])]] = ndtri((np.arange(len(ranked)) + 0.5) / len(ranked))
    return scores
