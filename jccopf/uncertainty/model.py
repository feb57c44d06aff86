"""The estimator of forecast errors."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from jccopf.case.history import History
from jccopf.errors import Fault, InputError, JccopfWarning, require_choice
from jccopf.mixture import Mixture, checked_mixture
from jccopf.uncertainty import prediction
from jccopf.uncertainty.cleaning import clean, describe
from jccopf.uncertainty.dirichlet import count_components
from jccopf.uncertainty.inputs import (
    checked_capacity,
    checked_epsilons,
    checked_weights,
    forecasts_of,
    history_of,
    per_variable,
    whole_number,
)
from jccopf.uncertainty.learning import Fit, Settings, learn, points, stage, varying
from jccopf.uncertainty.recency import Situations, situations_at
from jccopf.uncertainty.runtime import device_name, enable_compile_cache, one_blas_thread
from jccopf.uncertainty.samples import Samples
from jccopf.uncertainty.storage import read_fit, write_fit

KINDS = ("conditional", "unconditional", "trajectory", "gaussian")
LEAST_ROWS = 10
LEAST_EXCEEDANCES = 5
_MOST_COMPONENTS, _MOST_SPREAD, _MOST_HORIZON, _DAY = 100, 10, 10_000, 24
_PARAMETERS = ("kind", "components", "spread", "random_state", "horizon")


class ErrorModel:
    """Learns a Gaussian mixture of the errors (actual minus forecast) for each period, from a forecast history.

    kind: "conditional" follows the forecasts and is calibrated; "unconditional" is the paper's mixture of one period's
        errors; "trajectory" is its mixture of whole horizons; "gaussian" is one Gaussian.
    components: a fixed number, in place of the Dirichlet process and its candidates.
    spread: the candidates have N - spread to N + spread components.
    horizon: the periods of a window. A trajectory has so many (24 by default), and a conditional model learns what
        the last error seen says about so many periods after it (by default, none).
    """

    def __init__(
        self,
        kind: str = "conditional",
        components: int | None = None,
        spread: int = 2,
        random_state: int | None = 0,
        horizon: int | None = None,
    ) -> None:
        self.kind = kind
        self.components = components
        self.spread = spread
        self.random_state = random_state
        self.horizon = horizon

    def fit(
        self,
        history: Any,
        actuals: Any = None,
        sample_weight: Any = None,
        *,
        capacity: Any = None,
        injection: Any = None,
    ) -> Self:
        """Learn from a history (a path, DataFrame or History), from forecasts and `actuals`, or from errors alone.

        capacity: each farm's, by id or in order, so that impossible outputs are dropped.
        injection: each variable's sign in the total error: 1 by default, -1 for a load, 0 for a rating or a gas load.
        """
        settings = self._settings(np.shape(history)[1] if getattr(history, "ndim", 0) == 3 else _DAY)
        history = history_of(history, actuals)
        capacity = checked_capacity(capacity, history.variables)
        injection = per_variable("injection", injection, history.variables, 1.0)
        if not np.isfinite(injection).all():
            raise InputError("injection must be finite: 1 for a farm, -1 for a load, 0 for a rating or a gas load.")
        self._learn(history, sample_weight, settings, capacity, injection)
        if self.dropped_:
            count = f"{sum(self.dropped_.values()):,} of {len(history):,} rows"
            warnings.warn(f"{history.source}: {count} were dropped: {describe(self.dropped_)}.", JccopfWarning, 2)
        return self

    def update(
        self, history: Any, actuals: Any = None, sample_weight: Any = None, *, n_components: int | None = None
    ) -> Self:
        """The online track: from the last fit, follow the whole history as it now stands. It may have grown or slid.

        n_components: the offline track's latest N. By default the last one stands.
        """
        fit = self._fitted
        count = None if n_components is None else whole_number("n_components", n_components, 1, _MOST_COMPONENTS)
        history = history_of(history, actuals, fit.variables)
        return self._learn(history, sample_weight, fit.settings, fit.capacity, fit.injection, fit, count)

    def offline_job(self, history: Any, actuals: Any = None, sample_weight: Any = None) -> Callable[[], int]:
        """The offline track on this history, as a function that gives N. It can be sent to another process."""
        samples, varies = varying(self._samples(history, actuals, sample_weight, LEAST_ROWS)[0])
        if not varies.any():
            return functools.partial(int, 1)
        _, errors, weights = points(samples, self._fitted.settings)
        return functools.partial(count_components, errors, weights, self._fitted.settings.seed)

    def predict(
        self, forecasts: Any, lead_hours: Any = None, last_error: Any = None, last_forecast: Any = None
    ) -> Mixture:
        """A period of the mixture for each row of `forecasts`: periods x variables, or laid out as a history.

        lead_hours: from each forecast's issue to the start of its period; by default from the column `issued`.
        last_error, last_forecast: of the period before the first row. They count where the model has a `horizon`.
        """
        given = forecasts_of(forecasts, self._fitted.variables)
        ages = np.arange(1, len(given) + 1)
        known = prediction.situations(self._fitted, given, lead_hours, ages, last_error, last_forecast)
        return prediction.predict(self._fitted, *known)

    def predict_next(self, forecasts: Any) -> Mixture:
        """As `predict`, for forecasts with times, where the last error seen is that of the latest history."""
        fit, given = self._fitted, forecasts_of(forecasts, self.variables_)
        ages = -((fit.last_time - given.time.astype("datetime64[s]").astype(np.int64)) // fit.step)
        return prediction.predict(
            fit, *prediction.situations(fit, given, None, ages, fit.last_error, fit.last_forecast)
        )

    def score(self, history: Any, actuals: Any = None, sample_weight: Any = None) -> float:
        """The mean log density of a period's errors. Variables with a constant error are left out."""
        fit, (samples, _) = self._fitted, self._samples(history, actuals, sample_weight)
        names = [name for name, varies in zip(fit.variables, fit.varies, strict=True) if varies]
        logs = [
            prediction.log_density(mixture.marginal(names), samples.errors[rows][:, fit.varies])
            for rows, mixture in prediction.in_chunks(fit, *self._situations(samples)[:2])
        ]
        return float(np.average(np.concatenate(logs), weights=samples.weights))

    def sample(self, n_samples: int = 1, forecasts: Any = None, random_state: int | None = None) -> np.ndarray:
        """Errors, as samples x periods x variables. Without forecasts, samples x variables, whatever the forecast."""
        fit = self._fitted
        rng = np.random.default_rng(fit.settings.seed if random_state is None else _seed(random_state))
        mixture = prediction.whatever_the_forecast(fit) if forecasts is None else self.predict(forecasts)
        count = whole_number("n_samples", n_samples, 1, prediction.MOST_NUMBERS // mixture.means[:, 0].size)
        errors = prediction.draw(mixture, count, rng)
        return errors if forecasts is not None else errors[np.arange(count), rng.integers(mixture.periods, size=count)]

    def warn_if_short(self, epsilon: float) -> None:
        """Warn where the history has shown too few independent errors beyond the quantile at `epsilon`."""
        varies, seen = self._fitted.varies.any(), self.effective_samples_ * checked_epsilons(epsilon)[-1]
        if varies and seen < LEAST_EXCEEDANCES:
            message = (
                f"The history is too short for epsilon = {epsilon:g}: its {self.n_samples_:,} rows are worth about "
                f"{self.effective_samples_:,.0f} independent ones, so that quantile rests on {seen:.2g} of them. "
                f"It needs a history {LEAST_EXCEEDANCES / seen:.1f} times as long; until then, the promised "
                "probability is a guess."
            )
            warnings.warn(message, JccopfWarning, stacklevel=2)

    def save(self, path: str | Path) -> None:
        """One JSON file, which holds all that `predict` and `update` need."""
        write_fit(self._fitted, {"parameters": self.get_params(), "dropped": self.dropped_}, path)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _PARAMETERS}

    def set_params(self, **parameters: Any) -> Self:
        for name in parameters:
            require_choice("The parameter", name, _PARAMETERS)
        vars(self).update(parameters)
        return self

    def __repr__(self) -> str:
        return f"ErrorModel({', '.join(f'{name}={value!r}' for name, value in self.get_params().items())})"

    def __sklearn_tags__(self) -> Any:
        """Only scikit-learn calls this, from its cross-validation."""
        from sklearn.utils import Tags, TargetTags

        return Tags("density_estimator", TargetTags(required=False))

    @property
    def _fitted(self) -> Fit:
        if "_fit" not in vars(self):
            raise NotFittedError("This ErrorModel has learned nothing yet: call fit first.")
        return self._fit

    def _settings(self, trajectory_periods: int) -> Settings:
        require_choice("kind", self.kind, KINDS)
        count = None if self.components is None else whole_number("components", self.components, 1, _MOST_COMPONENTS)
        if self.kind == "gaussian" and count not in (None, 1):
            raise InputError(f"One Gaussian cannot have {count} components: use the kind 'unconditional'.")
        horizon = trajectory_periods if self.kind == "trajectory" else 0
        horizon = horizon if self.horizon is None else whole_number("horizon", self.horizon, 1, _MOST_HORIZON)
        spread = whole_number("spread", self.spread, 0, _MOST_SPREAD)
        return Settings(self.kind, count, spread, horizon, _seed(self.random_state))

    def _learn(
        self,
        history: History,
        sample_weight: Any,
        settings: Settings,
        capacity: np.ndarray,
        injection: np.ndarray,
        before: Fit | None = None,
        count: int | None = None,
    ) -> Self:
        enable_compile_cache()
        seconds: dict[str, float] = {}
        with stage(seconds, "cleaning"):
            samples, dropped = clean(history, checked_weights(sample_weight, len(history)), capacity, LEAST_ROWS)
        with one_blas_thread():
            return self._hold(learn(samples, settings, capacity, injection, seconds, before, count), dropped, seconds)

    def _hold(self, fit: Fit, dropped: dict[str, int], seconds: dict[str, float]) -> Self:
        self._fit, self.dropped_, self.seconds_ = fit, dropped, seconds
        self.variables_, self.n_samples_, self.effective_samples_ = fit.variables, fit.samples, fit.effective_samples
        self.dirichlet_components_ = fit.dirichlet_components
        self.n_components_ = 1 if fit.chosen is None else len(fit.chosen.weights)
        return self

    @property
    def aic_(self) -> pd.DataFrame:
        """The candidates' log-likelihood and AIC, by their number of components."""
        table = self._fitted.table
        index = pd.Index(table[:, 0].astype(int), name="components")
        return pd.DataFrame(table[:, 1:], index, ["log_likelihood", "aic"])

    @property
    def device_(self) -> str:
        return device_name() if self._fitted else ""

    def _samples(
        self, history: Any, actuals: Any = None, sample_weight: Any = None, least_rows: int = 1
    ) -> tuple[Samples, dict[str, int]]:
        history = history_of(history, actuals, self._fitted.variables)
        return clean(history, checked_weights(sample_weight, len(history)), self._fitted.capacity, least_rows)

    def _situations(self, samples: Samples, age: int = 0) -> tuple[Situations, np.ndarray, np.ndarray]:
        """What was known of the samples, their positions in a trajectory, and their rows."""
        fit, rows = self._fitted, samples.last_rows if age else np.arange(len(samples))
        known, rows = situations_at(samples, rows, np.full(len(rows), age))
        if samples.issued is None and fit.conditional is not None:
            known = known._replace(lead_hours=np.full(len(rows), fit.conditional.recency.leads[-1]))
        leads = None if samples.issued is None else known.lead_hours
        return (
            known,
            np.zeros(len(rows), int) if fit.cut is None else fit.cut.positions(samples.time[rows], leads),
            rows,
        )


class NotFittedError(InputError, AttributeError):
    """An estimator was used before its fit."""


def read_model(path: str | Path) -> ErrorModel:
    """An error model that `ErrorModel.save` or `jccopf fit` wrote."""
    try:
        fit, data = read_fit(path)
        model = ErrorModel(**data["parameters"])._hold(fit, dict(data["dropped"]), {})
        with np.errstate(all="ignore"):
            probe = model.predict(fit.last_forecast[None], 0.0, fit.last_error, fit.last_forecast)
        checked_mixture(probe, str(path))
    except InputError:
        raise
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        cause = f"is damaged ({type(error).__name__}: {str(error)[:100]}). Fit the model again."
        raise InputError(Fault(str(path), None, None, cause)) from None
    return model


def _seed(random_state: Any) -> int:
    if random_state is None:
        return int(np.random.default_rng().integers(2**32))
    return whole_number("random_state", random_state, 0, 2**63 - 1)
