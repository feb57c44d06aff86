"""The conditional model: the chosen mixture, made to follow the forecasts, checked on blocks of time left out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jccopf.uncertainty import feedback, surface
from jccopf.uncertainty.calibration import Calibration, Mixtures, Projections, calibrate, project
from jccopf.uncertainty.candidates import merged
from jccopf.uncertainty.dirichlet import Gaussians
from jccopf.uncertainty.features import Design, Knots, place_knots
from jccopf.uncertainty.recency import Recency, Situations, draw_situations, fit_recency, situations_at
from jccopf.uncertainty.samples import HOUR, Samples
from jccopf.uncertainty.surface import BATCH, STEPS_PER_CALL, Batch, Layout, Trainee

MOST_COMPONENTS = 6
FOLDS = 5
_POOL_ROWS, _CALIBRATION_ROWS = 24576, 12288
_STEPS, _RATE, _UPDATE_RATE = 300, 0.04, 0.002
_LATEST_LENIENCE, _LEVEL_LENIENCE = 2.0, 0.25  # in standard errors
_IDLE = 0.01  # of the errors' deviation
_ABSENT = -1e4  # the logit of a component that only pads


class Conditional(NamedTuple):
    injection: np.ndarray
    recency: Recency
    knots: Knots
    trainee: Trainee
    slots: int
    components: int
    calibration: Calibration
    widths: np.ndarray  # ages x sides: the logarithms of the feedback's factors

    @property
    def layout(self) -> Layout:
        return Layout(self.slots, len(self.injection), self.recency.matters)

    def predict(self, known: Situations) -> Mixtures:
        design = self.knots.design(self.recency, self.injection, known)
        mixtures = _mixtures(self.layout, self.components, self.trainee.coefficients, design)
        widths = np.exp(self.recency.by_age(known.age) @ self.widths)
        return self.calibration.apply(mixtures, self.injection, design.nearness, widths)

    def widths_after(self, samples: Samples, last_time: int) -> np.ndarray:
        """The feedback, once this model's quantiles at each age have met the periods after `last_time`."""
        new, ages = samples.last_rows[-feedback.MOST_PERIODS :], self.recency.ages.astype(int)
        new = new[samples.time[new] > last_time]
        if not (len(new) and len(ages)):
            return self.widths
        known, rows = situations_at(samples, new.repeat(len(ages)), np.tile(ages, len(new)))
        usual_scale = self.recency.apply(known)[1]
        nudges = feedback.nudges(
            self.predict(known), samples.actual[rows] - known.forecast, self.injection, usual_scale
        )
        return feedback.moved(self.widths, ages, self.recency.by_age(known.age).T @ nudges)

    def updated(self, samples: Samples, horizon: int, effective_size: float, rng: np.random.Generator) -> Conditional:
        """A few small steps on the latest history. Their cost does not depend on its length."""
        known, rows = draw_situations(samples, STEPS_PER_CALL * BATCH, horizon, rng)
        design = self.knots.design(self.recency, self.injection, known)
        errors = samples.actual[rows] - known.forecast
        pool, order = _pool(design, errors, self.injection), _order(_active(known.forecast, errors), len(rows), rng)
        rates = np.full(STEPS_PER_CALL, _UPDATE_RATE)
        trainee = surface.train(self.layout, self.trainee, pool, order, rates, effective_size)
        return self._replace(trainee=trainee)


def fit_conditional(
    samples: Samples, chosen: Gaussians, slots: int, injection: np.ndarray, horizon: int, rng: np.random.Generator
) -> Conditional:
    """Each fold leaves out one stretch of the history, as the future is left out. The last fit takes it all."""
    plain = not horizon and np.ptp(samples.weights) == 0
    known, rows = draw_situations(samples, min(len(samples), _POOL_ROWS) if plain else _POOL_ROWS, horizon, rng)
    errors = samples.errors[rows]
    recency = fit_recency(known, errors, horizon, samples.step / HOUR)
    knots = place_knots(recency, injection, known, errors)
    design = knots.design(recency, injection, known)
    pool = _pool(design, errors, injection)
    layout, start = Layout(slots, len(injection), recency.matters), merged(chosen, slots)
    first = _first_trainee(layout, start)

    rates = _RATE * np.minimum(np.arange(1, _STEPS + 1) / 10, (1 + np.cos(np.linspace(0, np.pi, _STEPS))) / 2)
    folds = np.arange(len(rows)) * FOLDS // len(rows)
    active = _active(known.forecast, errors)
    checked = active & (rng.random(len(rows)) < _CALIBRATION_ROWS / active.sum())
    effective_size, unseen = samples.effective_size(), []
    orders = [_order(active & (folds != fold), _STEPS * BATCH, rng) for fold in range(FOLDS + 1)]
    *partial, trainee = (surface.train(layout, first, pool, order, rates, effective_size) for order in orders)
    for fold, (coefficients, _) in enumerate(partial):
        left_out = np.flatnonzero((folds == fold) & checked)
        for part in np.array_split(left_out, 1 + len(left_out) * len(injection) ** 2 // 500_000):
            there = Design(*(array[part] for array in design))
            mixtures = _mixtures(layout, len(start.weights), coefficients, there)
            unseen.append(project(mixtures, errors[part], injection, _directions(there.scale, rng)))
    pooled = Projections(*map(np.concatenate, zip(*unseen, strict=True)))
    # The future is most like the latest stretch. And quiet forecast levels must not cover for the others.
    totals = known.forecast[checked] @ injection
    thirds = np.searchsorted(np.quantile(totals, [1 / 3, 2 / 3]), totals)
    parts = [(folds[checked] == FOLDS - 1, _LATEST_LENIENCE), *((thirds == n, _LEVEL_LENIENCE) for n in range(3))]
    calibration = calibrate(pooled, design.nearness[checked], parts, effective_size, len(samples.first_rows))
    widths = np.zeros((len(recency.ages), 2))
    return Conditional(injection, recency, knots, trainee, slots, len(start.weights), calibration, widths)


def _active(forecast: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Rows where something was forecast or came. The rest, as at night for PV, would talk the reserves down."""
    sizes = np.abs(forecast) + np.abs(errors)
    return np.any(sizes >= _IDLE * errors.std(0), 1)


def _order(chosen: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """So many of the chosen rows, each as often as any other. If none is chosen, all are."""
    rows = np.flatnonzero(chosen | ~chosen.any())
    return rng.permutation(np.resize(rng.permutation(rows), count))


def _pool(design: Design, errors: np.ndarray, injection: np.ndarray) -> Batch:
    total = injection * design.scale
    total /= np.sqrt(np.einsum("nd,nd->n", total, total))[:, None]
    return Batch(*(a.astype(np.float32) for a in (design.features, (errors - design.shift) / design.scale, total)))


def _first_trainee(layout: Layout, start: Gaussians) -> Trainee:
    """The chosen mixture, standardised and a little blurred, whatever the forecast."""
    spare = layout.components - len(start.weights)
    offsets = start.means - start.weights @ start.means
    spreads = np.sqrt(start.weights @ (start.covariances.diagonal(0, 1, 2) + offsets**2))
    covariances = start.covariances / np.outer(spreads, spreads) + 0.05 * np.eye(layout.variables)
    factors = np.linalg.cholesky(covariances)
    factors = np.tril(factors / factors.diagonal(0, 1, 2)[..., None], -1)
    shared = np.tensordot(start.weights, factors, 1)
    levels = np.array([offsets / spreads, np.log(covariances.diagonal(0, 1, 2)) / 2]).transpose(2, 0, 1)
    coefficients = layout.pack(
        logits=np.pad(np.log(start.weights + 0.01), (0, spare), constant_values=_ABSENT),
        levels=np.pad(levels, ((0, 0), (0, 0), (0, spare))),
        factor=shared,
        component_factors=np.pad(factors - shared, ((0, spare), (0, 0), (0, 0))),
    )
    return Trainee(coefficients, np.full_like(coefficients, 1e-4))


def _mixtures(layout: Layout, count: int, coefficients: np.ndarray, design: Design) -> Mixtures:
    log_weights, means, scales, factors = surface.components(
        np, layout, coefficients, design.features.transpose(1, 2, 0)
    )
    scales = scales.T[:, :count] * design.scale[:, None]
    correlations = (factors @ factors.swapaxes(1, 2))[:count]
    means = design.shift[:, None] + means.T[:, :count] * design.scale[:, None]
    return Mixtures(np.exp(log_weights.T[:, :count]), means, correlations * scales[..., None] * scales[:, :, None])


def _directions(scale: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A line sees one farm, or some mix of either sign. Each row is checked along one such direction."""
    rows, variables = scale.shape
    single = np.eye(variables)[rng.integers(variables, size=rows)]
    return np.where(rng.random((rows, 1)) < 0.5, single, rng.normal(size=scale.shape)) / scale
