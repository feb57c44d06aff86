"""From what is known of a period to the features of the mixture's surface.

An error is modelled as `shift + scale * y`, where the surface gives the law of y. The first guess at the shift and the
scale comes from the last error seen, e0, and its forecast, f0:

    shift = a(age, lead) * e0 + b(age, lead) * (f0 - forecast)        scale = s(age, lead)

The tables a, b and s are fitted by least squares with a penalty on roughness. `context` then refines the guess. The
features are hat functions of the expected output, `forecast + shift`, of each variable and of their total.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jccopf.uncertainty.inputs import LARGEST_VALUE
from jccopf.uncertainty.situations import Mixtures, Situations, hat_functions, is_off
from jccopf.uncertainty.surface import TOTAL_KNOTS, VARIABLE_KNOTS, SurfaceLayout, SurfaceParameters, evaluate

_AGE_KNOTS = 6
_LEAD_KNOTS = 5
_ROUGHNESS_PENALTY = 1e-4  # For each row. More steadies an age or a lead with few rows, and blurs the first hours.
_LEAST_LOG_SCALE_RANGE = 0.5  # Where the scale varies by less, its noise must not pass for nearness.


class ErrorGuess(NamedTuple):
    """A guess at the location and the size of each period's errors, which the surface then shapes."""

    shift: np.ndarray  # rows x variables
    scale: np.ndarray  # rows x variables
    nearness: np.ndarray  # rows: 1 at the ages and leads whose errors are smallest, 0 where they are largest
    hints: np.ndarray | None = None  # rows x variables x features: what the context adds to the features


class Recency(NamedTuple):
    """For each variable, the tables over age and lead. They are linear in the logarithms between their knots."""

    ages: np.ndarray
    leads: np.ndarray  # in hours
    period_hours: float
    gains: np.ndarray  # (a, b) x cells x variables
    scales: np.ndarray  # cells x variables
    scale_range: np.ndarray  # the least and the most of the mean log scale

    @property
    def matters(self) -> bool:
        """Whether the model tells any ages or leads apart."""
        return len(self.scales) > 1

    def age_weights(self, age: np.ndarray) -> np.ndarray:
        """Rows x knots of age. They are all 0 at age 0."""
        return _age_weights(self.ages, age) if len(self.ages) else np.zeros((len(age), 0))

    def guess(self, situations: Situations) -> ErrorGuess:
        cells = _cell_weights(self.ages, self.leads, self.period_hours, situations)
        shift = np.sum(cells @ self.gains * _recent_signals(situations), 0)
        scale = cells @ self.scales
        least, most = self.scale_range
        nearness = (most - np.log(scale).mean(1)) / max(most - least, _LEAST_LOG_SCALE_RANGE)
        return ErrorGuess(shift, scale, np.clip(nearness, 0, 1))


def fit_recency(situations: Situations, errors: np.ndarray, horizon: int, period_hours: float) -> Recency:
    """The tables a, b and s. With a `horizon` of 0 there are no ages, and a and b are 0."""
    ages = np.unique(np.geomspace(1, horizon, _AGE_KNOTS).round()) if horizon else np.zeros(0)
    shortest = situations.lead_hours.min() + period_hours
    longest = situations.lead_hours.max() + period_hours
    lead_knots = min(_LEAD_KNOTS, 1 + int(np.ceil((longest - shortest) / period_hours - 1e-6)))
    leads = np.geomspace(shortest, longest, lead_knots) - period_hours
    cells = _cell_weights(ages, leads, period_hours, situations)
    penalty = _roughness(len(ages), len(leads)) * _ROUGHNESS_PENALTY * len(cells)

    gains = np.zeros((2, cells.shape[1], errors.shape[1]))
    signals = _recent_signals(situations)
    for column in range(errors.shape[1] if horizon else 0):
        sizes = np.sqrt(np.mean(signals[..., column] ** 2, 1)) + 1e-300
        regressors = np.hstack([cells * signal[:, None] for signal in signals[..., column] / sizes[:, None]])
        normal_matrix = regressors.T @ regressors + np.kron(np.eye(2), penalty)
        solution = np.linalg.solve(normal_matrix, regressors.T @ errors[:, column])
        gains[..., column] = solution.reshape(2, -1) / sizes[:, None]

    residuals = errors - np.sum(cells @ gains * signals, 0)
    # The mean of these is a Gaussian's deviation, and outliers move it less than they move a variance.
    distances = np.abs(residuals - residuals.mean(0)) * np.sqrt(np.pi / 2)
    scales = np.linalg.solve(cells.T @ cells + penalty, cells.T @ distances)
    scales = np.maximum(scales, np.maximum(0.05 * distances.mean(0), 1e-6 * errors.std(0) + 1e-12))
    log_scales = np.log(cells @ scales).mean(1)
    return Recency(ages, leads, period_hours, gains, scales, np.quantile(log_scales, [0.01, 0.99]))


def _recent_signals(situations: Situations) -> np.ndarray:
    """(e0, f0 - forecast) x rows x variables. An error persists, and a forecast change may not come true."""
    signals = np.array([situations.last_error, situations.last_forecast - situations.forecast])
    return signals * (situations.age > 0)[:, None]


def _cell_weights(ages: np.ndarray, leads: np.ndarray, period_hours: float, situations: Situations) -> np.ndarray:
    """Rows x cells of the tables. Age 0 has cells of its own."""
    by_lead = hat_functions(np.log(situations.lead_hours + period_hours), np.log(leads + period_hours))
    if not len(ages):
        return by_lead
    by_age = np.c_[_age_weights(ages, situations.age), situations.age == 0]
    return (by_age[:, :, None] * by_lead[:, None]).reshape(len(by_age), -1)


def _age_weights(ages: np.ndarray, age: np.ndarray) -> np.ndarray:
    return hat_functions(np.log(np.maximum(age, 1)), np.log(ages)) * (age > 0)[:, None]


def _roughness(age_knots: int, lead_knots: int) -> np.ndarray:
    """The quadratic form that sums the squared differences between adjacent cells."""
    along_ages = np.kron(np.diff(np.eye(age_knots + 1), axis=0), np.eye(lead_knots))
    along_leads = np.kron(np.eye(age_knots + 1), np.diff(np.eye(lead_knots), axis=0))
    differences = np.r_[along_ages, along_leads]
    return differences.T @ differences + 1e-6 * np.eye(differences.shape[1])


class SurfaceInputs(NamedTuple):
    """An error is `shift + scale * y`, where the surface gives the law of y from `features`."""

    features: np.ndarray  # rows x variables x features
    shift: np.ndarray
    scale: np.ndarray
    nearness: np.ndarray

    def take(self, rows: np.ndarray) -> SurfaceInputs:
        return SurfaceInputs(*(array[rows] for array in self))


def surface_mixtures(
    layout: SurfaceLayout, components: int, parameters: SurfaceParameters, inputs: SurfaceInputs
) -> Mixtures:
    """The surface's first `components`, in the units of the errors."""
    features = inputs.features.transpose(1, 2, 0)
    log_weights, means, scales, factors = evaluate(np, layout, parameters.coefficients, features)
    means = inputs.shift[:, None] + means.T[:, :components] * inputs.scale[:, None]
    scales = scales.T[:, :components] * inputs.scale[:, None]
    correlations = (factors @ factors.swapaxes(1, 2))[:components]
    return Mixtures(np.exp(log_weights.T[:, :components]), means, correlations * scales[..., None] * scales[:, :, None])


class Knots(NamedTuple):
    """Where the surface's linear pieces meet. Past the history's range, errors grow in proportion to the forecast."""

    variables: np.ndarray  # variables x knots
    total: np.ndarray
    contrasts: np.ndarray  # variables x variables: gives how far each forecast lies from those that move with it
    bias: np.ndarray  # the mean of the standardised errors
    largest: np.ndarray  # the size of each variable's largest forecast or actual
    off_scale: np.ndarray  # the factor on an error where no output is forecast; below 1 only in a model of format 1

    def excess(self, forecast: np.ndarray) -> np.ndarray:
        """How many times the history's largest value each forecast is, and at least 1."""
        return np.maximum(np.abs(forecast) / self.largest, 1)

    def inputs(
        self, guess: ErrorGuess, injection: np.ndarray, forecast: np.ndarray, by_nearness: bool
    ) -> SurfaceInputs:
        """With `by_nearness`, each feature comes a second time, scaled by the nearness."""
        shift, scale, nearness, hints = guess
        expected = forecast + shift
        of_variable = [hat_functions(column, knots) for column, knots in zip(expected.T, self.variables, strict=True)]
        of_total = hat_functions(expected @ injection, self.total)[:, None].repeat(len(injection), 1)
        lowest = self.variables[:, 0]
        contrast = np.clip((expected - lowest) / (self.variables[:, -1] - lowest), 0, 1) @ self.contrasts
        # A forecast of no output, as at night for PV, is unlike a small one.
        off = is_off(forecast, self.largest)
        parts = [np.stack(of_variable, 1), of_total, 2 * contrast[..., None], off[..., None]]
        features = np.concatenate(parts if hints is None else [*parts, hints], -1)
        if by_nearness:
            # Large errors come in spells.
            surprise = np.tanh(shift / scale / 3)[..., None]
            features = np.concatenate([features, nearness[:, None, None] * features, surprise, np.abs(surprise)], -1)
        off_factor = np.where(off, self.off_scale, 1)
        scale = scale * off_factor * self.excess(forecast)
        return SurfaceInputs(features, shift * off_factor + self.bias * scale, scale, nearness)


def place_knots(
    guess: ErrorGuess, injection: np.ndarray, forecast: np.ndarray, errors: np.ndarray, largest: np.ndarray
) -> Knots:
    """Knots over the range of the expected outputs, and what else the features take from the history."""
    expected = forecast + guess.shift
    spreads = expected.std(0)
    standardised = (expected - expected.mean(0)) / np.where(spreads > 0, spreads, 1)
    correlations = standardised.T @ standardised / len(standardised)
    # The fourth power leaves weight only on the variables that move closely together.
    affinity = np.maximum(correlations, 0) ** 4 * (1 - np.eye(len(injection)))
    affinity /= affinity.sum(0) + 0.05
    return Knots(
        variables=np.array([_knots(column, VARIABLE_KNOTS) for column in expected.T]),
        total=_knots(expected @ injection, TOTAL_KNOTS),
        contrasts=affinity - np.diag(affinity.sum(0)),
        bias=np.mean(np.clip((errors - guess.shift) / guess.scale, -5, 5), 0),
        largest=largest,
        off_scale=np.ones(len(injection)),
    )


def largest_values(forecast: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The size of each variable's largest forecast or actual. Errors without forecasts have none to outgrow."""
    return np.where(forecast.any(0), np.abs([forecast, forecast + errors]).max((0, 1)), LARGEST_VALUE)


def _knots(values: np.ndarray, count: int) -> np.ndarray:
    """Halfway between even steps and quantiles: close where values are common, but never on top of each other.

    For constant values they lie so far apart that only the first has any weight.
    """
    quantiles = np.quantile(values, np.linspace(0.005, 0.995, count))
    low = quantiles[0]
    high = quantiles[-1]
    if high - low <= 1e-9 * max(abs(high), 1e-3):
        return low + np.arange(count) * max(abs(low), 1) * 1e9
    return (quantiles + np.linspace(low, high, count)) / 2
