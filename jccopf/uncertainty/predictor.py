"""A fitted error model of any kind, and the way from forecasts to its mixture. `fitting` makes one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jccopf.case.history import History
from jccopf.errors import InputError
from jccopf.mixture import Mixture
from jccopf.uncertainty.cleaning import clean
from jccopf.uncertainty.inputs import HOUR, capacities, checked_weights, history_of, in_seconds
from jccopf.uncertainty.local_time import LocalTime, read_on_clock
from jccopf.uncertainty.samples import Samples
from jccopf.uncertainty.situations import Forecasts, Mixtures, Situations, Timing, find_neighbours, situations_at
from jccopf.uncertainty.unconditional import ModelSettings, Unconditional

MOST_NUMBERS = 500_000_000  # In one mixture or one draw of samples: 4 GB.
_NUMBERS_AT_ONCE = 2_000_000  # Of a chunk's mixtures. More cost fewer calls, and take more memory.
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
    """What a fit leaves: the record of its history, and what its kind learned."""

    fit: FitRecord
    learned: Unconditional | None  # None if no variable varies

    @property
    def varying_names(self) -> tuple[str, ...]:
        return tuple(name for name, varies in zip(self.fit.variables, self.fit.varies, strict=True) if varies)

    @property
    def numbers_per_row(self) -> int:
        """About how many numbers one period's mixture holds."""
        return (1 if self.learned is None else self.learned.mixture_size) * (len(self.fit.variables) + 1) ** 2

    def usable_rows(
        self, history: Any, actuals: Any = None, sample_weight: Any = None, least_rows: int = 1
    ) -> tuple[Samples, dict[str, int], Timing]:
        """A history's rows as this model reads them, how many were dropped for each reason, and their timing."""
        fit = self.fit
        as_written = history_of(history, actuals, fit.variables)
        history = read_on_clock(as_written, fit.clock)
        samples, dropped = clean(history, checked_weights(sample_weight, len(history)), fit.capacity, least_rows)
        timing = Timing.of(history)
        return samples, dropped, timing if history is as_written else timing._replace(clock=fit.clock)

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

    def predict_after(self, recent: Forecasts, last_error: np.ndarray, ahead: History) -> Mixture:
        """The mixture of the forecasts `ahead`, where `last_error` was seen in the last of the `recent` periods."""
        ages = -((recent.time[-1] - in_seconds(ahead.time)) // self.fit.step)  # rounded up
        situations = self.situations(
            ahead, lead_hours=None, ages=ages, last_error=last_error, last_forecast=recent.forecast[-1], recent=recent
        )
        return self.predict(situations)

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
