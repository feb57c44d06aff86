"""The estimator of forecast errors."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from jccopf_kernels import joint_logpdf, joint_sample

from jccopf.case.history import History
from jccopf.display import html_summary
from jccopf.errors import InputError, JccopfWarning, listed, require_choice
from jccopf.files.documents import read_json, write_json
from jccopf.files.text import file_error
from jccopf.mixture import Mixture, checked_mixture
from jccopf.uncertainty import DEFAULT_KIND, kind_named, storage
from jccopf.uncertainty.cleaning import clean, describe_dropped
from jccopf.uncertainty.dirichlet import MAX_COMPONENTS, count_components
from jccopf.uncertainty.fitting import learn
from jccopf.uncertainty.inputs import (
    checked_capacity,
    checked_epsilons,
    checked_weights,
    forecasts_of,
    history_of,
    numbers,
    per_variable,
    whole_number,
)
from jccopf.uncertainty.local_time import read_on_clock
from jccopf.uncertainty.predictor import MOST_NUMBERS, Predictor
from jccopf.uncertainty.runtime import device_name, enable_compile_cache, one_blas_thread, stage
from jccopf.uncertainty.situations import Forecasts, Timing
from jccopf.uncertainty.unconditional import ModelSettings, Training

LEAST_ROWS = 10
LEAST_EXCEEDANCES = 5  # Independent ones beyond a quantile. With fewer, its rate is uncertain by half of itself.
_MOST_SPREAD = 10
_MOST_HORIZON = 10_000
_TRAJECTORY_PERIODS = 24
_POINT_MASS = 1e-12  # of a variable's usual variance; a smaller one has no density worth the name
_PARAMETERS = ("kind", "components", "spread", "random_state", "horizon")


class ErrorModel:
    """Learns a Gaussian mixture of the errors (actual minus forecast) for each period, from a forecast history.

    kind: "conditional" follows the forecasts and the clock, and is calibrated; "unconditional" is the paper's mixture
        of one period's errors; "trajectory" is its mixture of whole horizons; "gaussian" is one Gaussian.
    components: a fixed number, in place of the Dirichlet process and its candidates.
    spread: the candidates have N - spread to N + spread components.
    horizon: the periods of a window. A trajectory has so many (24 by default), and a conditional model learns what
        the last error seen says about so many periods after it (by default, none).
    random_state: on one machine, the same seed gives the same model.

    A fit sets `variables_`, `n_samples_`, `effective_samples_`, `dropped_`, `dirichlet_components_`, `n_components_`,
    `aic_`, `seconds_`, `device_`, and `misses_`: where its 5% limits failed on stretches that it did not see.

    >>> import jccopf
    >>> history = jccopf.demo_case().history
    >>> model = jccopf.ErrorModel("gaussian").fit(history)
    >>> model.predict(history.select(slice(-24, None)))
    <Mixture of wind1, wind2 over 24 periods>
    """

    def __init__(
        self,
        kind: str = DEFAULT_KIND,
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

        capacity: each farm's, by id or in order, so that impossible outputs are dropped, and none predicted.
        injection: each variable's sign in the total error: 1 by default, -1 for a load, 0 for a rating or a gas load.
        """
        settings = self._settings(np.shape(history)[1] if getattr(history, "ndim", 0) == 3 else _TRAJECTORY_PERIODS)
        history = history_of(history, actuals)
        capacity = checked_capacity(capacity, history.variables)
        injection = per_variable("injection", injection, history.variables, 1.0)
        if not np.isfinite(injection).all():
            raise InputError("injection must be finite: 1 for a farm, -1 for a load, 0 for a rating or a gas load.")
        self._learn(history, sample_weight, settings, capacity, injection)
        if self.dropped_:
            count = f"{sum(self.dropped_.values()):,} of {len(history):,} rows"
            warnings.warn(
                f"{history.source}: {count} were dropped: {describe_dropped(self.dropped_)}.", JccopfWarning, 2
            )
        if self.misses_:
            message = f"{history.source}: on stretches that the model did not see, its 5% limits were exceeded "
            warnings.warn(f"{message}{'; '.join(self.misses_)}. Expect as much at such times.", JccopfWarning, 2)
        return self

    def update(
        self, history: Any, actuals: Any = None, sample_weight: Any = None, *, n_components: int | None = None
    ) -> Self:
        """The online track: from the last fit, follow the whole history as it now stands. It may have grown or slid.

        n_components: the offline track's latest N. By default the last one stands.
        """
        before = predictor_of(self)
        fit = before.fit
        count = None if n_components is None else whole_number("n_components", n_components, 1, MAX_COMPONENTS)
        history = read_on_clock(history_of(history, actuals, fit.variables), fit.clock)
        return self._learn(history, sample_weight, fit.settings, fit.capacity, fit.injection, before, count)

    def offline_job(self, history: Any, actuals: Any = None, sample_weight: Any = None) -> Callable[[], int]:
        """The offline track on this history, as a function that gives N. It can be sent to another process."""
        predictor = predictor_of(self)
        samples, varies = predictor.usable_rows(history, actuals, sample_weight, LEAST_ROWS)[0].of_varying_variables()
        if not varies.any():
            return functools.partial(int, 1)
        settings = predictor.fit.settings
        return functools.partial(count_components, *kind_named(settings.kind).points(samples, settings), settings.seed)

    def predict(
        self, forecasts: Any, lead_hours: Any = None, last_error: Any = None, last_forecast: Any = None
    ) -> Mixture:
        """A period of the mixture for each row of `forecasts`: periods x variables, or laid out as a history.

        Where the rows have times, each mixture also follows the clock and the forecasts of the hours around it.

        lead_hours: from each forecast's issue to the start of its period; by default from the column `issued`.
        last_error, last_forecast: of the period before the first row. They count where the model has a `horizon`.
        """
        predictor = predictor_of(self)
        ahead = self._forecasts(forecasts)
        if (last_error is None) != (last_forecast is None):
            raise InputError("last_error and last_forecast go together: the last period's error, and its forecast.")
        situations = predictor.situations(
            ahead,
            lead_hours=None if lead_hours is None else numbers("lead_hours", lead_hours),
            ages=np.arange(1, len(ahead) + 1),
            last_error=per_variable("last_error", last_error, ahead.variables, np.nan),
            last_forecast=per_variable("last_forecast", last_forecast, ahead.variables, np.nan),
            recent=predictor.fit.recent,
        )
        return predictor.predict(situations)

    def predict_next(self, forecasts: Any) -> Mixture:
        """As `predict`, for forecasts with times, where the last error seen is that of the latest history."""
        predictor = predictor_of(self)
        return predictor.predict_after(predictor.fit.recent, predictor.fit.last_error, self._forecasts(forecasts))

    def score(self, history: Any, actuals: Any = None, sample_weight: Any = None) -> float:
        """The mean log density of a period's errors.

        A variable is left out where the model takes its error to be certain, as that of PV at night.
        """
        predictor = predictor_of(self)
        samples, _, timing = predictor.usable_rows(history, actuals, sample_weight)
        if not predictor.varying_names:
            return 0.0
        log_densities = np.zeros(len(samples))
        usual_variances = _largest_variances(predictor.marginal_mixture().marginal(predictor.varying_names)).max(axis=0)
        for rows, mixture in predictor.in_chunks(predictor.past_situations(samples, timing)[0]):
            varying = mixture.marginal(predictor.varying_names)
            is_certain = _largest_variances(varying) < _POINT_MASS * usual_variances
            log_densities[rows] = _log_densities(samples.errors[rows][:, predictor.fit.varies], varying, is_certain)
        return float(np.average(log_densities, weights=samples.weights))

    def sample(self, n_samples: int = 1, forecasts: Any = None, random_state: int | None = None) -> np.ndarray:
        """Errors, as samples x periods x variables. Without forecasts, samples x variables, whatever the forecast."""
        predictor = predictor_of(self)
        rng = np.random.default_rng(predictor.fit.settings.seed if random_state is None else _seed(random_state))
        mixture = predictor.marginal_mixture() if forecasts is None else self.predict(forecasts)
        count = whole_number("n_samples", n_samples, 1, MOST_NUMBERS // mixture.means[:, 0].size)
        errors = np.asarray(joint_sample(rng, mixture.weights, mixture.means, mixture.covariances, count))
        return errors if forecasts is not None else errors[np.arange(count), rng.integers(mixture.periods, size=count)]

    def warn_if_short(self, epsilon: float) -> None:
        """Warn where the history has shown too few independent errors beyond the quantile at `epsilon`."""
        fit = predictor_of(self).fit
        seen = fit.effective_samples * checked_epsilons(epsilon)[-1]
        if fit.varies.any() and seen < LEAST_EXCEEDANCES:
            message = (
                f"The history is too short for epsilon = {epsilon:g}: its {self.n_samples_:,} rows are worth about "
                f"{self.effective_samples_:,.0f} independent ones, so that quantile rests on {seen:.2g} of them. "
                f"It needs a history {LEAST_EXCEEDANCES / seen:.1f} times as long; until then, the promised "
                "probability is a guess."
            )
            warnings.warn(message, JccopfWarning, stacklevel=2)

    def save(self, path: str | Path) -> None:
        """One JSON file, which holds all that `predict` and `update` need."""
        document = model_document(self)
        storage.require_model_target(path)
        write_json(document, path, indent=None)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _PARAMETERS}

    def set_params(self, **parameters: Any) -> Self:
        for name in parameters:
            require_choice("The parameter", name, _PARAMETERS)
        vars(self).update(parameters)
        return self

    def __repr__(self) -> str:
        return f"ErrorModel({', '.join(f'{name}={value!r}' for name, value in self.get_params().items())})"

    def _repr_html_(self) -> str:
        if not hasattr(self, "variables_"):
            return html_summary("Error model, not fitted", self.get_params().items())
        rows = {"variables": listed(self.variables_), "rows": f"{self.n_samples_:,}", "components": self.n_components_}
        return html_summary(f"Error model, {self.kind}", rows.items())

    def __sklearn_tags__(self) -> Any:
        """Only scikit-learn calls this, from its cross-validation."""
        from sklearn.utils import Tags, TargetTags

        return Tags("density_estimator", TargetTags(required=False))

    def _settings(self, trajectory_periods: int) -> ModelSettings:
        kind = kind_named(self.kind)
        count = None if self.components is None else whole_number("components", self.components, 1, MAX_COMPONENTS)
        horizon = trajectory_periods if kind.learns_horizons else 0
        horizon = horizon if self.horizon is None else whole_number("horizon", self.horizon, 1, _MOST_HORIZON)
        spread = whole_number("spread", self.spread, 0, _MOST_SPREAD)
        settings = ModelSettings(self.kind, count, spread, horizon, _seed(self.random_state))
        kind.check(settings)
        return settings

    def _learn(
        self,
        history: History,
        sample_weight: Any,
        settings: ModelSettings,
        capacity: np.ndarray,
        injection: np.ndarray,
        before: Predictor | None = None,
        count: int | None = None,
    ) -> Self:
        enable_compile_cache()
        seconds: dict[str, float] = {}
        with stage(seconds, "cleaning"):
            samples, dropped = clean(history, checked_weights(sample_weight, len(history)), capacity, LEAST_ROWS)
        training = Training(samples, Timing.of(history), settings, capacity, injection, seconds, [], count)
        with one_blas_thread():
            return self._adopt(learn(training, before), dropped, seconds, training.misses)

    def _adopt(
        self, predictor: Predictor, dropped: dict[str, int], seconds: dict[str, float], misses: list[str]
    ) -> Self:
        """Take on a fitted predictor, and set the public attributes from it."""
        learned = predictor.learned
        self._predictor = predictor
        self.dropped_ = dropped
        self.seconds_ = seconds
        self.misses_ = misses
        self.variables_ = predictor.fit.variables
        self.n_samples_ = predictor.fit.samples
        self.effective_samples_ = predictor.fit.effective_samples
        self.dirichlet_components_ = None if learned is None else learned.choice.dirichlet_components
        self.n_components_ = 1 if learned is None else len(learned.choice.chosen.weights)
        return self

    @property
    def aic_(self) -> pd.DataFrame:
        """The candidates' log-likelihood and AIC, by their number of components."""
        learned = predictor_of(self).learned
        table = np.zeros((0, 3)) if learned is None else learned.choice.table.reshape(-1, 3)
        index = pd.Index(table[:, 0].astype(int), name="components")
        return pd.DataFrame(table[:, 1:], index, ["log_likelihood", "aic"])

    @property
    def device_(self) -> str:
        predictor_of(self)  # Like the other attributes of a fit, it does not exist before one.
        return device_name()

    def _forecasts(self, forecasts: Any) -> History:
        fit = predictor_of(self).fit
        return read_on_clock(forecasts_of(forecasts, fit.variables), fit.clock)


class NotFittedError(InputError, AttributeError):
    """An estimator was used before its fit."""


def predictor_of(model: ErrorModel) -> Predictor:
    """What the model has learned. Before a fit, it raises `NotFittedError`."""
    if "_predictor" not in vars(model):
        raise NotFittedError("This ErrorModel has learned nothing yet: call fit first.")
    return model._predictor


def read_model(path: str | Path) -> ErrorModel:
    """An error model that `ErrorModel.save` or `jccopf fit` wrote."""
    return model_of_document(read_json(path, versioned=False), str(path))


def model_document(model: ErrorModel) -> dict[str, Any]:
    """What a model's file holds, as JSON's own types and NumPy arrays."""
    predictor = predictor_of(model)
    return {
        "format": storage.MODEL_FORMAT.number,
        "holds": storage.HOLDS,
        "parameters": model.get_params(),
        "dropped": model.dropped_,
        **storage.predictor_document(predictor),
    }


def model_of_document(document: dict[str, Any], label: str) -> ErrorModel:
    """The model of a document of any format, once it has shown that it can predict. `label` names it in a fault."""
    try:
        document = storage.in_todays_format(document, label)
        predictor = storage.predictor_of_document(document)
        model = ErrorModel(**document["parameters"])._adopt(predictor, dict(document["dropped"]), {}, [])
        fit = predictor.fit
        last_forecast = fit.recent.forecast[-1:]
        next_time = (fit.recent.time[-1:] + fit.step).astype("datetime64[s]")
        next_period = History(fit.variables, next_time, last_forecast, last_forecast, source=label)
        with np.errstate(all="ignore"):
            checked_mixture(model.predict(next_period, 0.0, fit.last_error, last_forecast[0]), label)
    except InputError:
        raise
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        cause = f"is damaged ({type(error).__name__}: {str(error)[:100]}). Fit the model again."
        raise file_error(label, cause) from None
    return model


def predict_after(model: ErrorModel, past: History, forecasts: History) -> Mixture:
    """As `predict_next`, for a model that has not learned from the `past`: finite rows, in order of time."""
    if not len(past):
        return model.predict(forecasts)
    predictor = predictor_of(model)
    recent = Forecasts.of_history(past).last_hours(predictor.fit.step)
    return predictor.predict_after(recent, past.actual[-1] - past.forecast[-1], forecasts)


def _seed(random_state: Any) -> int:
    if random_state is None:
        return int(np.random.default_rng().integers(2**32))
    return whole_number("random_state", random_state, 0, 2**63 - 1)


def _largest_variances(mixture: Mixture) -> np.ndarray:
    """Each variable's largest variance among the components (periods x variables)."""
    return np.einsum("tkdd->tkd", mixture.covariances).max(axis=1)


def _log_densities(errors: np.ndarray, mixture: Mixture, is_left_out: np.ndarray) -> np.ndarray:
    """The log density of each period's errors. A variable that is left out gets an error of 0, with a density of 1."""
    is_kept = ~is_left_out[:, None]
    unit_density = is_left_out[:, None, None] * np.eye(errors.shape[1]) / (2 * np.pi)
    covariances = mixture.covariances * is_kept[..., None] * is_kept[:, :, None] + unit_density
    return joint_logpdf(errors[:, None] * is_kept, mixture.weights, mixture.means * is_kept, covariances)[:, 0]
