"""The default error model: a mixture that follows what is known of each period, calibrated by cross-validation.

A prediction goes through these stages, each of which has its own module:

    growth        divide by the size of the fleet or load
    features      guess the errors' location and scale from the lead and the last error seen
    context       refine that guess by the clock and the neighbouring forecasts
    surface       give the mixture of the standardised errors
    shrinkage     with under a year of history, move it towards the errors' plain mean and deviation
    calibration   widen it until its quantiles hold
    new_season    with under a year of history, let PV err on either side in the months that it lacks
    bounds        keep it within what the outputs can do

A fit cuts the history into five stretches, and trains the surface once without each, as the future is left out. The
shrinkage and the calibration are chosen on what those five predict. A sixth training takes the whole history.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from jccopf.errors import JccopfWarning
from jccopf.uncertainty import calibration, surface
from jccopf.uncertainty.bounds import ADDED_COMPONENTS, OutputBounds, fit_bounds
from jccopf.uncertainty.calibration import Calibration, Projections, WidthsByLevel
from jccopf.uncertainty.context import ContextModel, fit_context
from jccopf.uncertainty.dirichlet import merged, separate_clusters
from jccopf.uncertainty.features import (
    ErrorGuess,
    Knots,
    Recency,
    SurfaceInputs,
    fit_recency,
    largest_values,
    place_knots,
)
from jccopf.uncertainty.growth import Growth, fit_growth
from jccopf.uncertainty.inputs import DAY, HOUR, YEAR
from jccopf.uncertainty.local_time import LocalTime
from jccopf.uncertainty.new_season import NewSeason
from jccopf.uncertainty.runtime import stage
from jccopf.uncertainty.samples import low_discrepancy
from jccopf.uncertainty.shrinkage import PredictedMoments, Shrinkage, fit_shrinkage
from jccopf.uncertainty.situations import (
    KNOWS_CLOCK,
    Mixtures,
    Situations,
    draw_situations,
    has_nights,
    situations_at,
    spans_a_year,
)
from jccopf.uncertainty.surface import BATCH_ROWS, STEPS_PER_CALL, SurfaceLayout, SurfaceParameters, TrainingRows
from jccopf.uncertainty.unconditional import ComponentChoice, Training, Unconditional, choose_components

# Unless the errors fall into more separate clusters. More would fit finer shapes, and make every quantile cost more.
MOST_COMPONENTS = 6
FOLDS = 5
RETRAIN_PERIODS = 24  # Between two trainings, a window's update is the feedback alone.
_FEEDBACK_PERIODS = 4  # So many are judged at once, which costs no more than one.
_MOST_TRAINING_ROWS = 24576
_MOST_CALIBRATION_ROWS = 12288
_NUMBERS_AT_ONCE = 500_000  # Of the left-out rows' covariances, for each component.
_STEPS = 300  # More fit the history better, and the stretches left out no better.
_WARM_UP_STEPS = 10
_LEARNING_RATE = 0.03
_UPDATE_LEARNING_RATE = 0.004
_BLIND_SHARE = 0.1  # Of the rows are learned with no clock and no neighbours, so that bare numbers can be predicted.
_MOST_EXCESS = 1.1  # A forecast that is so many times the history's largest value draws a warning.
# The share of epsilon that is aimed at with four months of history or less; it rises to 1 at a year. Lower is safer
# in a season that the history lacks, and costs reserve in any other.
_NEW_SEASON_SHARE = 0.8

# Standard errors by which a part's rate may exceed epsilon. Fewer protect that part, and widen all the others.
_LATEST_STRETCH_TOLERANCE = 2.0
_LEVEL_TOLERANCE = 0.25
_HOUR_TOLERANCE = 1.0
_PART_YEAR_TOLERANCE = 1.5  # Under a year, a stretch left out is a season that its fit has never seen.


@dataclass(frozen=True)
class Conditional(Unconditional):
    """What a fit has learned. A model of format 1 has no context, growth or bounds until its next full fit."""

    injection: np.ndarray
    recency: Recency
    knots: Knots
    surface: SurfaceParameters
    slots: int  # the components that the surface has room for
    components: int  # those that it uses
    calibration: Calibration
    widths: np.ndarray  # ages x sides: the logarithms of the feedback's factors
    trained_time: int
    context: ContextModel | None
    growth: Growth | None
    bounds: OutputBounds | None
    by_level: WidthsByLevel
    shrinkage: Shrinkage | None
    new_season: NewSeason | None = None

    takes_horizon = True
    follows_errors = True

    @classmethod
    def learn(cls, training: Training, before: Self | None) -> Self:
        samples = training.samples
        settings = training.settings
        if before is not None:
            with stage(training.seconds, "feedback"):
                before = replace(before, widths=before._widths_after(training))
            next_training = before.trained_time + RETRAIN_PERIODS * samples.step
            if training.last_time < samples.time[-1] < next_training and not training.in_full:
                if training.dirichlet_components == before.choice.dirichlet_components:
                    return before
                return replace(
                    before, choice=choose_components(*cls.points(samples, settings), training, before.choice)
                )

        by_nearness = settings.horizon > 0 or samples.issued is not None
        layout = SurfaceLayout(MOST_COMPONENTS, len(training.injection), by_nearness, has_context=True)
        compile_surface = functools.partial(surface.compile_ahead, layout)
        last_choice = before.choice if before else None
        choice = choose_components(*cls.points(samples, settings), training, last_choice, compile_surface)
        rng = np.random.default_rng([settings.seed, training.updates])
        if before is not None and not training.in_full:
            with stage(training.seconds, "conditioning"):
                return replace(before._retrained(training, rng), choice=choice)
        with stage(training.seconds, "conditioning", "Conditioning on the forecasts, and calibrating"):
            model = cls._fitted(training, choice, rng)
        return model if before is None else replace(model, widths=before.widths)

    @property
    def mixture_size(self) -> int:
        return (self.components + 1) * (1 if self.new_season is None else 2) + ADDED_COMPONENTS

    def prepared(self, situations: Situations, issued: np.ndarray | None, names: tuple[str, ...]) -> Situations:
        if np.isnan(situations.lead_hours).any():
            situations = situations._replace(lead_hours=self._assumed_leads(len(situations.time)))
        situations = self._with_sizes(situations, issued)
        size_is_known = np.zeros(len(names), bool)
        if self.growth is not None:
            size_is_known = (self.growth.rate != 0) | (situations.capacity / self.growth.capacity > 0).all(0)
        excess = self.knots.excess(situations.forecast / np.where(size_is_known, situations.size, 1)).max(0)
        if excess.max() > _MOST_EXCESS:
            message = (
                f"A forecast of {names[excess.argmax()]} is {excess.max():.3g} times the largest value in its history. "
                "Its errors are taken to grow in proportion, which is a guess. Give its capacity, or fit again."
            )
            warnings.warn(message, JccopfWarning, stacklevel=5)
        return situations

    def mixtures(self, situations: Situations) -> Mixtures:
        situations = situations.at_fitted_size()
        mixtures = self._unbounded_mixtures(situations)
        weights, means, covariances = mixtures if self.bounds is None else self.bounds.apply(mixtures, situations)
        size = situations.size[:, None]
        return Mixtures(weights, means * size, covariances * size[..., None] * size[:, :, None])

    @property
    def _layout(self) -> SurfaceLayout:
        return SurfaceLayout(self.slots, len(self.injection), self.recency.matters, self.context is not None)

    def _assumed_leads(self, rows: int) -> np.ndarray:
        if len(self.recency.leads) > 1:
            message = (
                "The history says when its forecasts were issued, but these forecasts do not. The first is taken to "
                f"have the history's shortest lead, {self.recency.leads[0]:.3g} hours, and the others to be issued "
                "with it."
            )
            warnings.warn(message, JccopfWarning, stacklevel=6)
        return self.recency.leads[0] + np.arange(rows) * self.recency.period_hours

    def _with_sizes(self, situations: Situations, issued: np.ndarray | None) -> Situations:
        if self.growth is None:
            return situations
        if situations.knows[:, KNOWS_CLOCK].all():
            size = self.growth.sizes(situations.time, issued, situations.forecast, situations.capacity)
        else:
            by_capacity = situations.capacity / self.growth.capacity
            size = np.where(by_capacity > 0, by_capacity, self.growth.size)
        return situations._replace(size=size)

    def _surface_inputs(self, situations: Situations) -> SurfaceInputs:
        guess = self.recency.guess(situations)
        if self.context is not None:
            guess = self.context.refine(situations, guess)
        return self.knots.inputs(guess, self.injection, situations.forecast, self.recency.matters)

    def _unbounded_mixtures(self, situations: Situations) -> Mixtures:
        inputs = self._surface_inputs(situations)
        mixtures = _surface_mixtures(self._layout, self.components, self.surface, inputs)
        if self.shrinkage is not None:
            mixtures = self.shrinkage.apply(mixtures, _baseline(self.recency, self.knots, situations))
        # A stored array with no rows has lost its columns.
        by_feedback = self.recency.age_weights(situations.age) @ self.widths.reshape(-1, 2)
        by_level = self.by_level.at(situations.forecast @ self.injection)
        mixtures = self.calibration.apply(mixtures, self.injection, inputs.nearness, np.exp(by_feedback + by_level))
        if self.new_season is None:
            return mixtures
        return self.new_season.apply(mixtures, situations, self.recency.guess(situations), self.trained_time)

    def _widths_after(self, training: Training) -> np.ndarray:
        """The feedback's widths, once this model's quantiles at each age have met the periods that are new."""
        samples = training.samples
        ages = self.recency.ages.astype(int)
        block = _FEEDBACK_PERIODS * samples.step
        judged_until = training.last_time // block * block
        judge_until = samples.time[-1] // block * block
        rows = samples.last_rows[-calibration.MOST_FEEDBACK_PERIODS :]
        rows = rows[(samples.time[rows] > judged_until) & (samples.time[rows] <= judge_until)]
        if not (len(rows) and len(ages)):
            return self.widths
        situations, rows = situations_at(samples, rows.repeat(len(ages)), np.tile(ages, len(rows)), training.timing)
        situations, errors = _at_fitted_size(self._with_sizes(situations, None), samples.actual[rows])
        usual_scale = self.recency.guess(situations).scale
        mixtures = self._unbounded_mixtures(situations)
        excess = calibration.excess_exceedances(mixtures, errors, self.injection, usual_scale)
        excess *= np.any(_errors_to_learn(situations, errors, self.knots.largest, self.bounds), axis=1)[:, None]
        return calibration.feedback_step(self.widths, ages, self.recency.age_weights(situations.age).T @ excess)

    def _retrained(self, training: Training, rng: np.random.Generator) -> Self:
        """The model after a few small steps on the history as it now stands."""
        samples = training.samples
        sizes = np.ones_like(samples.forecast) if self.growth is None else self.growth.sizes_of(samples)
        situations, errors = _draw_training_rows(training, sizes, STEPS_PER_CALL * BATCH_ROWS, rng)
        situations = situations.blinded(rng.random(len(errors)) < _BLIND_SHARE)
        counted = _errors_to_learn(situations, errors, self.knots.largest, self.bounds)
        pool = _standardised_rows(self._surface_inputs(situations), errors, counted, self.injection, rng)
        order = _shuffled_rows(np.any(counted, axis=1), len(counted), rng)
        rates = np.full(STEPS_PER_CALL, _UPDATE_LEARNING_RATE)
        return replace(
            self,
            surface=surface.train(self._layout, self.surface, pool, order, rates, training.effective_size),
            growth=self.growth and self.growth.moved_on(samples, sizes),
            trained_time=int(samples.time[-1]),
        )

    @classmethod
    def _fitted(cls, training: Training, choice: ComponentChoice, rng: np.random.Generator) -> Self:
        """A full fit, which starts from the chosen mixture of the errors alone."""
        samples = training.samples
        settings = training.settings
        injection = training.injection if training.injection.any() else np.ones(len(training.injection))
        growth, sizes = fit_growth(samples, training.timing, training.capacity)
        situations, errors = _draw_training_rows(training, sizes, _rows_to_draw(training, sizes), rng)
        largest = largest_values(samples.forecast / sizes, samples.errors / sizes)
        bounds = fit_bounds(situations, errors, largest, training.injection, growth.capacity)
        folds = np.arange(len(errors)) * FOLDS // len(errors)
        blind = low_discrepancy(np.arange(len(errors))) < _BLIND_SHARE
        counted = _errors_to_learn(situations.blinded(blind), errors, largest, bounds)
        active = np.any(counted, axis=1) | ~counted.any()

        recency = fit_recency(situations.take(active), errors[active], settings.horizon, samples.step / HOUR)
        context, guess = fit_context(
            situations,
            recency.guess(situations),
            errors,
            largest,
            counted=counted,
            folds=folds,
            blind=blind,
            effective_size=training.effective_size,
            file_clock=training.timing.clock or LocalTime(),
        )
        knots = place_knots(guess, injection, situations.forecast, errors, largest)
        inputs = knots.inputs(guess, injection, situations.forecast, recency.matters)

        slots = max(MOST_COMPONENTS, settings.components or 0, separate_clusters(choice.chosen))
        layout = SurfaceLayout(slots, len(injection), recency.matters, has_context=True)
        start = merged(choice.chosen, slots)
        pool = _standardised_rows(inputs, errors, counted, injection, rng)
        # No row is in the last of these folds, so that training takes them all.
        orders = [_shuffled_rows(active & (folds != fold), _STEPS * BATCH_ROWS, rng) for fold in range(FOLDS + 1)]
        first = surface.starting_parameters(layout, *start)
        *fold_surfaces, final_surface = (
            surface.train(layout, first, pool, order, _learning_rates(), training.effective_size) for order in orders
        )

        checked = active & (rng.random(len(errors)) < _MOST_CALIBRATION_ROWS / active.sum())
        left_out = _LeftOut(
            situations.take(checked),
            inputs.take(checked),
            errors[checked],
            folds[checked],
            layout,
            len(start.weights),
            fold_surfaces,
        )
        baseline = _baseline(recency, knots, left_out.situations)
        shrinkage = None
        is_shrunk = np.ones(len(injection), bool) if bounds is None else ~bounds.is_output
        lacks_a_season = training.timing.has_clock and not spans_a_year(situations.time)
        if lacks_a_season and is_shrunk.any():
            moments = left_out.moments(injection)
            shrinkage = fit_shrinkage(moments, baseline, left_out.errors, injection, left_out.folds, is_shrunk)
        unseen = left_out.projections(injection, shrinkage, baseline, rng)
        widening, by_level = _calibrate(training, unseen, left_out, injection)
        is_solar = has_nights(situations, largest)
        return cls(
            choice=choice,
            injection=injection,
            recency=recency,
            knots=knots,
            surface=final_surface,
            slots=slots,
            components=len(start.weights),
            calibration=widening,
            widths=np.zeros((len(recency.ages), 2)),
            trained_time=growth.time,
            context=context,
            growth=growth,
            bounds=bounds,
            by_level=by_level,
            shrinkage=shrinkage,
            new_season=NewSeason(is_solar, int(samples.time[0])) if lacks_a_season and is_solar.any() else None,
        )


class _LeftOut(NamedTuple):
    """Rows of the history in order of time, and for each fold the surface that was trained without it."""

    situations: Situations
    inputs: SurfaceInputs
    errors: np.ndarray
    folds: np.ndarray
    layout: SurfaceLayout
    components: int
    surfaces: list[SurfaceParameters]

    def moments(self, injection: np.ndarray) -> PredictedMoments:
        parts = [PredictedMoments.of(mixtures, injection) for _, mixtures in self._mixtures()]
        return PredictedMoments(*map(np.concatenate, zip(*parts, strict=True)))

    def projections(
        self, injection: np.ndarray, shrinkage: Shrinkage | None, baseline: ErrorGuess, rng: np.random.Generator
    ) -> Projections:
        parts = []
        for rows, mixtures in self._mixtures():
            if shrinkage is not None:
                guess = ErrorGuess(baseline.shift[rows], baseline.scale[rows], baseline.nearness[rows])
                mixtures = shrinkage.apply(mixtures, guess)
            directions = _random_directions(self.inputs.scale[rows], rng)
            parts.append(calibration.project(mixtures, self.errors[rows], injection, directions))
        return Projections(*map(np.concatenate, zip(*parts, strict=True)))

    def _mixtures(self) -> Iterator[tuple[np.ndarray, Mixtures]]:
        """Some rows at a time, with what is predicted for them without their fold."""
        for fold, parameters in enumerate(self.surfaces):
            of_fold = np.flatnonzero(self.folds == fold)
            for rows in np.array_split(of_fold, 1 + len(of_fold) * self.layout.variables**2 // _NUMBERS_AT_ONCE):
                yield rows, _surface_mixtures(self.layout, self.components, parameters, self.inputs.take(rows))


def _calibrate(
    training: Training, unseen: Projections, left_out: _LeftOut, injection: np.ndarray
) -> tuple[Calibration, WidthsByLevel]:
    """Calibrate on the left-out rows, and add to `training.misses` where the promise still fails.

    The latest stretch must hold by itself, since the future is most like it. So must each third of the forecasts and
    each quarter of the day, so that quiet ones do not cover for the others.
    """
    situations = left_out.situations
    nearness = left_out.inputs.nearness
    folds = left_out.folds
    has_clock = training.timing.has_clock
    totals = situations.forecast @ injection
    thirds = np.searchsorted(np.quantile(totals, [1 / 3, 2 / 3]), totals)
    levels = {f"at {name} forecasts": thirds == third for third, name in enumerate(("low", "middle", "high"))}
    quarters = _quarters_of_day((training.timing.clock or LocalTime()).shown(situations.time)) if has_clock else {}

    season_tolerance = 0.0
    season_share = 1.0
    if has_clock and not spans_a_year(situations.time):
        season_tolerance = _PART_YEAR_TOLERANCE
        season_share = float(np.interp(np.ptp(situations.time), [YEAR / 3, YEAR], [_NEW_SEASON_SHARE, 1]))
        # The early months of a fleet that grows so fast are the least like its future. A row counts by its variance.
        unseen = unseen._replace(importance=situations.size.mean(1) ** 2)

    log_widths = calibration.relative_widths(unseen, list(levels.values()), training.effective_size)
    by_level = WidthsByLevel(np.quantile(totals, [1 / 6, 1 / 2, 5 / 6]), log_widths)
    unseen = unseen._replace(widths=np.exp(by_level.at(totals)))
    parts = [
        (folds == FOLDS - 1, _LATEST_STRETCH_TOLERANCE),
        *((rows, _LEVEL_TOLERANCE) for rows in levels.values()),
        *((rows, _HOUR_TOLERANCE) for rows in quarters.values()),
    ]
    periods = len(training.samples.first_rows)
    widening = calibration.calibrate(
        unseen, nearness, parts, training.effective_size, periods, season_share, season_tolerance
    )
    named_parts = _stretches(situations.time, folds, has_clock) | levels | quarters
    training.misses.extend(
        calibration.describe_misses(unseen, widening, nearness, named_parts, training.effective_size)
    )
    return widening, by_level


def _quarters_of_day(local_time: np.ndarray) -> dict[str, np.ndarray]:
    """Four parts of the day with about as many rows each, by name."""
    hours = local_time % DAY // HOUR
    quarters = np.searchsorted(np.quantile(hours, [0.25, 0.5, 0.75]), hours)
    masks = (quarters == quarter for quarter in np.unique(quarters))
    return {f"from {hours[rows].min()}:00 to {hours[rows].max() + 1}:00": rows for rows in masks}


def _stretches(time: np.ndarray, folds: np.ndarray, has_clock: bool) -> dict[str, np.ndarray]:
    """The rows of each fold, by its dates or else its row numbers."""
    stretches = {}
    for fold in np.unique(folds):
        ends = time[folds == fold][[0, -1]]
        dates = ends.astype("datetime64[s]").astype("datetime64[D]")
        name = "from {} to {}".format(*dates) if has_clock else "in rows {} to {}".format(*ends // HOUR + 1)
        stretches[name] = folds == fold
    return stretches


def _baseline(recency: Recency, knots: Knots, situations: Situations) -> ErrorGuess:
    """The guess that shrinkage moves towards. It knows the lead and the last error, but not the context."""
    guess = recency.guess(situations)
    return guess._replace(scale=guess.scale * knots.excess(situations.forecast))


def _learning_rates() -> np.ndarray:
    """A linear warm-up, and a cosine decay to 0."""
    warm_up = np.arange(1, _STEPS + 1) / _WARM_UP_STEPS
    return _LEARNING_RATE * np.minimum(warm_up, (1 + np.cos(np.linspace(0, np.pi, _STEPS))) / 2)


def _rows_to_draw(training: Training, sizes: np.ndarray) -> int:
    """A row is drawn more than once to be seen at several ages, or to follow uneven weights."""
    if training.settings.horizon:
        return _MOST_TRAINING_ROWS
    is_even = np.ptp(training.samples.weights) == 0 and np.ptp(sizes, 0).max() < 1e-9
    return min(len(training.samples) * (1 if is_even else 2), _MOST_TRAINING_ROWS)


def _draw_training_rows(
    training: Training, sizes: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Situations, np.ndarray]:
    """Situations and their errors, at the fitted size. A time when the fleet was small counts for less."""
    samples = replace(training.samples, weights=training.samples.weights * sizes.mean(1))
    situations, rows = draw_situations(samples, count, training.settings.horizon, training.timing, rng)
    return _at_fitted_size(situations._replace(size=sizes[rows]), samples.actual[rows])


def _at_fitted_size(situations: Situations, actual: np.ndarray) -> tuple[Situations, np.ndarray]:
    """The situations and their errors, divided by the size. A lead that is not known becomes 0."""
    situations = situations._replace(lead_hours=np.nan_to_num(situations.lead_hours))
    return situations.at_fitted_size(), (actual - situations.forecast) / situations.size


def _errors_to_learn(
    situations: Situations, errors: np.ndarray, largest: np.ndarray, bounds: OutputBounds | None
) -> np.ndarray:
    """Rows x variables: the errors that the surface must explain. The rest are the point masses of the bounds."""
    return np.ones(errors.shape, bool) if bounds is None else ~bounds.explains(situations, errors, largest)


def _standardised_rows(
    inputs: SurfaceInputs, errors: np.ndarray, counted: np.ndarray, injection: np.ndarray, rng: np.random.Generator
) -> TrainingRows:
    """An error that is not `counted` is replaced by noise, which teaches nothing, and has no part in the total."""
    total = injection * inputs.scale * np.where(counted, 1, 1e-3)
    total /= np.sqrt(np.einsum("nd,nd->n", total, total))[:, None]
    standardised = (errors - inputs.shift) / inputs.scale
    standardised[~counted] = rng.normal(size=np.sum(~counted))
    return TrainingRows(*(np.ascontiguousarray(array, np.float32) for array in (inputs.features, standardised, total)))


def _shuffled_rows(chosen: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """So many of the chosen rows, each as often as any other. If none is chosen, all are."""
    rows = np.flatnonzero(chosen | ~chosen.any())
    return rng.permutation(np.resize(rng.permutation(rows), count))


def _surface_mixtures(
    layout: SurfaceLayout, components: int, parameters: SurfaceParameters, inputs: SurfaceInputs
) -> Mixtures:
    """The surface's first `components`, in the units of the errors."""
    features = inputs.features.transpose(1, 2, 0)
    log_weights, means, scales, factors = surface.evaluate(np, layout, parameters.coefficients, features)
    means = inputs.shift[:, None] + means.T[:, :components] * inputs.scale[:, None]
    scales = scales.T[:, :components] * inputs.scale[:, None]
    correlations = (factors @ factors.swapaxes(1, 2))[:components]
    return Mixtures(np.exp(log_weights.T[:, :components]), means, correlations * scales[..., None] * scales[:, :, None])


def _random_directions(scale: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A direction for each row to be checked along. A line sees one farm, or some mix of either sign."""
    rows, variables = scale.shape
    single = np.eye(variables)[rng.integers(variables, size=rows)]
    return np.where(rng.random((rows, 1)) < 0.5, single, rng.normal(size=scale.shape)) / scale
