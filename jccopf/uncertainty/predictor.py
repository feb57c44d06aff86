"""What every kind of error model shares: the course of a fit, and the way from forecasts to a mixture."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from jccopf.case.history import History
from jccopf.errors import InputError, JccopfWarning
from jccopf.mixture import Mixture, is_autocorrelation
from jccopf.uncertainty import kind_named
from jccopf.uncertainty.calibration import total_levels
from jccopf.uncertainty.inputs import HOUR, capacities
from jccopf.uncertainty.local_time import LocalTime
from jccopf.uncertainty.look_ahead import revealed_variables
from jccopf.uncertainty.samples import Samples
from jccopf.uncertainty.situations import Forecasts, Mixtures, Situations, Timing, find_neighbours, situations_at
from jccopf.uncertainty.unconditional import ModelSettings, Training, Unconditional

REFIT_SHARE = 0.2  # An update is a full fit once so much of the history is new. Less follows sooner, and costs time.
MOST_NUMBERS = 500_000_000  # In one mixture or one draw of samples: 4 GB.
_NUMBERS_AT_ONCE = 2_000_000
_LAGS = 3  # Of the autocorrelation. The later ones follow from these.
_SCORED_PERIODS = (256, 4096)  # The fewest and the most of the latest periods that give the autocorrelation.
_LEAST_PAIRS = 30  # Of periods, to estimate one lag.
_ANY_LEAD = 1e6  # Hours. A holdout that gives no leads is judged at the history's longest.


@dataclass(frozen=True)
class FitRecord:
    """What a model remembers of its history, whatever its kind. A variable that does not vary keeps `last_error`."""

    settings: ModelSettings
    variables: tuple[str, ...]
    capacity: np.ndarray
    injection: np.ndarray
    varies: np.ndarray
    recent: Forecasts  # the last hours of the history, which are neighbours to the first that follow
    last_error: np.ndarray
    step: int  # the length of a period, in seconds
    samples: int
    effective_samples: float
    refit_time: int  # the last period of the history at the last full fit
    updates: int
    autocorrelation: tuple[float, ...]
    reads_later: bool  # whether a period's mixture may depend on later forecasts
    clock: LocalTime | None  # of the history's file; None in a model of format 1 or 2


@dataclass(frozen=True)
class Predictor:
    fit: FitRecord
    learned: Unconditional | None  # None if no variable varies

    @property
    def varying_names(self) -> tuple[str, ...]:
        return tuple(name for name, varies in zip(self.fit.variables, self.fit.varies, strict=True) if varies)

    @property
    def numbers_per_row(self) -> int:
        """About how many numbers one period's mixture holds."""
        return (1 if self.learned is None else self.learned.mixture_size) * (len(self.fit.variables) + 1) ** 2

    def situations(
        self,
        ahead: History,
        *,
        lead_hours: np.ndarray | None,
        ages: np.ndarray,
        last_error: np.ndarray,
        last_forecast: np.ndarray,
        recent: Forecasts,
    ) -> Situations:
        """What is known of the forecasts `ahead`. `recent` are the forecasts that came before them."""
        forecasts = Forecasts.of_history(ahead)
        rows = len(ahead)
        if lead_hours is None and ahead.issued is not None:
            lead_hours = np.maximum((ahead.time - ahead.issued) / np.timedelta64(HOUR, "s"), 0)
        if lead_hours is not None:
            is_usable = lead_hours.shape in ((), (rows,)) and (np.isfinite(lead_hours) & (lead_hours >= 0)).all()
            if not is_usable:
                cause = f"Each of the {rows:,} forecasts needs a lead (its time less `issued`) of 0 hours or more."
                raise InputError(cause)
        if not np.isfinite([last_error, last_forecast]).all():
            ages = np.zeros_like(ages)
            last_error = last_forecast = np.zeros_like(last_error)

        timing = Timing.of(ahead)._replace(reads_later=self.fit.reads_later)
        earlier = recent if timing.has_clock else Forecasts(forecasts.time[:0], None, forecasts.forecast[:0])
        neighbours, knows = find_neighbours(earlier.joined(forecasts), forecasts, self.fit.step, timing)
        situations = Situations(
            time=forecasts.time,
            forecast=forecasts.forecast,
            capacity=capacities(ahead),
            lead_hours=np.full(rows, np.nan if lead_hours is None else lead_hours),
            age=np.where((ages > 0) & (ages <= self.fit.settings.horizon), ages, 0),
            last_error=np.tile(last_error, (rows, 1)),
            last_forecast=np.tile(last_forecast, (rows, 1)),
            neighbours=neighbours,
            knows=knows & ~np.isnat(ahead.time)[:, None],
            size=np.ones_like(forecasts.forecast),
        )
        return self._prepared(situations, forecasts.issued)

    def past_situations(self, samples: Samples, timing: Timing, age: int = 0) -> tuple[Situations, np.ndarray]:
        """What was known of the samples at that age, and their rows."""
        rows = samples.last_rows if age else np.arange(len(samples))
        timing = timing._replace(reads_later=self.fit.reads_later)
        situations, rows = situations_at(samples, rows, np.full(len(rows), age), timing)
        if samples.issued is None and self.learned is not None and self.learned.follows_errors:
            situations = situations._replace(lead_hours=np.full(len(rows), _ANY_LEAD))
        return self._prepared(situations, None if samples.issued is None else samples.issued[rows]), rows

    def _prepared(self, situations: Situations, issued: np.ndarray | None) -> Situations:
        situations = situations.of_variables(self.fit.varies)
        return situations if self.learned is None else self.learned.prepared(situations, issued, self.varying_names)

    def predict(self, situations: Situations) -> Mixture:
        most_rows = MOST_NUMBERS // self.numbers_per_row
        if (rows := len(situations.time)) > most_rows:
            raise InputError(f"{rows:,} periods are too many for one mixture: the limit here is {most_rows:,}.")
        parts = [(part.weights, part.means, part.covariances) for _, part in self.in_chunks(situations)]
        weights, means, covariances = map(np.concatenate, zip(*parts, strict=True))
        return Mixture(self.fit.variables, weights, means, covariances, self.fit.autocorrelation or None)

    def in_chunks(self, situations: Situations) -> Iterator[tuple[slice, Mixture]]:
        """The mixtures of some rows at a time: a covariance for every row of a long history would fill the memory."""
        size = max(1, _NUMBERS_AT_ONCE // self.numbers_per_row)
        for start in range(0, len(situations.time), size):
            rows = slice(start, start + size)
            chunk = situations.take(rows)
            yield rows, self._of_all_variables(self.learned.mixtures(chunk) if self.learned else None, len(chunk.time))

    def marginal_mixture(self) -> Mixture:
        """The chosen mixture of the errors alone, whatever the forecast: one period, or those of a trajectory."""
        return self._of_all_variables(self.learned.marginal_mixtures() if self.learned else None, 1)

    def _of_all_variables(self, mixtures: Mixtures | None, rows: int) -> Mixture:
        """Add the variables that do not vary, as point masses."""
        fit = self.fit
        mixtures = mixtures or Mixtures(np.ones((rows, 1)), np.zeros((rows, 1, 0)), np.zeros((rows, 1, 0, 0)))
        if fit.varies.all():
            return Mixture(fit.variables, mixtures.weights, mixtures.means, mixtures.covariances)
        varying = np.flatnonzero(fit.varies)
        means = np.tile(fit.last_error, (*mixtures.weights.shape, 1))
        means[..., varying] = mixtures.means
        covariances = np.zeros((*means.shape, len(fit.variables)))
        covariances[..., varying[:, None], varying] = mixtures.covariances
        return Mixture(fit.variables, mixtures.weights, means, covariances)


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
    periods = int(np.clip(5 * _NUMBERS_AT_ONCE // predictor.numbers_per_row, *_SCORED_PERIODS))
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
