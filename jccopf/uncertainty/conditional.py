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

A full fit draws its rows by `training_rows`, chooses the shrinkage and the calibration by `cross_validation`, and keeps
the surface that was trained on the whole history. A window's update only moves the calibration's feedback, and once in
a while takes a few more steps of training.
"""

from __future__ import annotations

import functools
import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jccopf.errors import JccopfWarning
from jccopf.uncertainty import calibration, surface
from jccopf.uncertainty.bounds import ADDED_COMPONENTS, OutputBounds, fit_bounds
from jccopf.uncertainty.calibration import Calibration, WidthsByLevel
from jccopf.uncertainty.context import ContextModel, fit_context
from jccopf.uncertainty.cross_validation import FOLDS, LeftOut, fit_calibration
from jccopf.uncertainty.dirichlet import Gaussians, merged, separate_clusters
from jccopf.uncertainty.features import (
    Knots,
    Recency,
    SurfaceInputs,
    fit_recency,
    largest_values,
    place_knots,
    surface_mixtures,
)
from jccopf.uncertainty.growth import Growth, fit_growth
from jccopf.uncertainty.inputs import HOUR
from jccopf.uncertainty.new_season import NewSeason
from jccopf.uncertainty.runtime import stage
from jccopf.uncertainty.samples import low_discrepancy
from jccopf.uncertainty.shrinkage import Shrinkage, baseline_guess, fit_shrinkage
from jccopf.uncertainty.situations import (
    KNOWS_CLOCK,
    Mixtures,
    Situations,
    has_nights,
    situations_at,
    spans_a_year,
)
from jccopf.uncertainty.surface import BATCH_ROWS, STEPS_PER_CALL, SurfaceLayout, SurfaceParameters, TrainingRows
from jccopf.uncertainty.training_rows import (
    draw_training_rows,
    errors_to_learn,
    rows_to_draw,
    shuffled_rows,
    situations_and_errors,
    standardised_rows,
)
from jccopf.uncertainty.unconditional import ComponentChoice, Training, Unconditional, choose_components

# Unless the errors fall into more separate clusters. More would fit finer shapes, and make every quantile cost more.
MOST_COMPONENTS = 6
RETRAIN_PERIODS = 24  # Between two trainings, a window's update is the feedback alone.
_FEEDBACK_PERIODS = 4  # So many are judged at once, which costs no more than one.
_MOST_CALIBRATION_ROWS = 12288  # More measure the tails more surely, and slow every bisection.
_STEPS = 300  # More fit the history better, and the stretches left out no better.
_WARM_UP_STEPS = 10
_LEARNING_RATE = 0.03  # Higher gets further in those steps, and is noisier.
_UPDATE_LEARNING_RATE = 0.004  # Higher follows new errors sooner, and moves the surface further from its calibration.
_BLIND_SHARE = 0.1  # Of the rows are learned with no clock and no neighbours, so that bare numbers can be predicted.
_MOST_EXCESS = 1.1  # A forecast that is so many times the history's largest value draws a warning.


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
        """Leads for forecasts that state none: one issue, at the history's shortest lead."""
        if len(self.recency.leads) > 1:
            message = (
                "The history says when its forecasts were issued, but these forecasts do not. The first is taken to "
                f"have the history's shortest lead, {self.recency.leads[0]:.3g} hours, and the others to be issued "
                "with it."
            )
            warnings.warn(message, JccopfWarning, stacklevel=6)
        return self.recency.leads[0] + np.arange(rows) * self.recency.period_hours

    def _with_sizes(self, situations: Situations, issued: np.ndarray | None) -> Situations:
        """With each fleet's size: from its trend where the times are known, and else from its capacity."""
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
        mixtures = surface_mixtures(self._layout, self.components, self.surface, inputs)
        if self.shrinkage is not None:
            mixtures = self.shrinkage.apply(mixtures, baseline_guess(self.recency, self.knots, situations))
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
        situations, errors = situations_and_errors(self._with_sizes(situations, None), samples.actual[rows])
        usual_scale = self.recency.guess(situations).scale
        mixtures = self._unbounded_mixtures(situations)
        excess = calibration.excess_exceedances(mixtures, errors, self.injection, usual_scale)
        excess *= np.any(errors_to_learn(situations, errors, self.knots.largest, self.bounds), axis=1)[:, None]
        return calibration.feedback_step(self.widths, ages, self.recency.age_weights(situations.age).T @ excess)

    def _retrained(self, training: Training, rng: np.random.Generator) -> Self:
        """The model after a few small steps on the history as it now stands."""
        samples = training.samples
        sizes = np.ones_like(samples.forecast) if self.growth is None else self.growth.sizes_of(samples)
        situations, errors = draw_training_rows(training, sizes, STEPS_PER_CALL * BATCH_ROWS, rng)
        situations = situations.blinded(rng.random(len(errors)) < _BLIND_SHARE)
        counted = errors_to_learn(situations, errors, self.knots.largest, self.bounds)
        pool = standardised_rows(self._surface_inputs(situations), errors, counted, self.injection, rng)
        order = shuffled_rows(np.any(counted, axis=1), len(counted), rng)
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
        situations, errors = draw_training_rows(training, sizes, rows_to_draw(training, sizes), rng)
        largest = largest_values(samples.forecast / sizes, samples.errors / sizes)
        bounds = fit_bounds(situations, errors, largest, training.injection, growth.capacity)
        folds = np.arange(len(errors)) * FOLDS // len(errors)
        blind = low_discrepancy(np.arange(len(errors))) < _BLIND_SHARE
        counted = errors_to_learn(situations.blinded(blind), errors, largest, bounds)
        active = np.any(counted, axis=1) | ~counted.any()  # the rows with an error to learn, or else all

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
            file_clock=training.timing.clock_or_utc,
        )
        knots = place_knots(guess, injection, situations.forecast, errors, largest)
        inputs = knots.inputs(guess, injection, situations.forecast, recency.matters)

        slots = max(MOST_COMPONENTS, settings.components or 0, separate_clusters(choice.chosen))
        layout = SurfaceLayout(slots, len(injection), recency.matters, has_context=True)
        start = merged(choice.chosen, slots)
        pool = standardised_rows(inputs, errors, counted, injection, rng)
        # No row is in the last of these folds, so that training takes them all.
        subsets = [active & (folds != fold) for fold in range(FOLDS + 1)]
        *fold_surfaces, final_surface = _train_surfaces(layout, start, pool, subsets, training.effective_size, rng)

        checked = active & (rng.random(len(errors)) < _MOST_CALIBRATION_ROWS / active.sum())
        left_out = LeftOut(
            situations.take(checked),
            inputs.take(checked),
            errors[checked],
            folds[checked],
            layout,
            len(start.weights),
            fold_surfaces,
        )
        baseline = baseline_guess(recency, knots, left_out.situations)
        shrinkage = None
        is_shrunk = np.ones(len(injection), bool) if bounds is None else ~bounds.is_output
        lacks_a_season = training.timing.has_clock and not spans_a_year(situations.time)
        if lacks_a_season and is_shrunk.any():
            moments = left_out.moments(injection)
            shrinkage = fit_shrinkage(moments, baseline, left_out.errors, injection, left_out.folds, is_shrunk)
        unseen = left_out.projections(injection, shrinkage, baseline, rng)
        widening, by_level = fit_calibration(training, unseen, left_out, injection)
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


def _train_surfaces(
    layout: SurfaceLayout,
    start: Gaussians,
    pool: TrainingRows,
    subsets: list[np.ndarray],
    effective_size: float,
    rng: np.random.Generator,
) -> list[SurfaceParameters]:
    """A surface for each mask of the pool's rows. All begin at the mixture `start`."""
    first = surface.starting_parameters(layout, *start)
    orders = [shuffled_rows(subset, _STEPS * BATCH_ROWS, rng) for subset in subsets]
    return [surface.train(layout, first, pool, order, _learning_rates(), effective_size) for order in orders]


def _learning_rates() -> np.ndarray:
    """A linear warm-up, and a cosine decay to 0."""
    warm_up = np.arange(1, _STEPS + 1) / _WARM_UP_STEPS
    return _LEARNING_RATE * np.minimum(warm_up, (1 + np.cos(np.linspace(0, np.pi, _STEPS))) / 2)
