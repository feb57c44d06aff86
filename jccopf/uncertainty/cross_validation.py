"""Blocked cross-validation of the conditional model.

The history is cut into five stretches of time, the folds. The surface is trained once without each, and then predicts
the rows of that fold, as it will have to predict the future. The shrinkage and the calibration are chosen on those
predictions alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jccopf.uncertainty import calibration
from jccopf.uncertainty.calibration import Calibration, Projections, WidthsByLevel
from jccopf.uncertainty.features import ErrorGuess, SurfaceInputs, surface_mixtures
from jccopf.uncertainty.inputs import DAY, HOUR, YEAR
from jccopf.uncertainty.shrinkage import PredictedMoments, Shrinkage
from jccopf.uncertainty.situations import Mixtures, Situations, forecast_thirds, spans_a_year
from jccopf.uncertainty.surface import SurfaceLayout, SurfaceParameters
from jccopf.uncertainty.unconditional import Training

FOLDS = 5  # More train each surface on more of the history, and cost a training each.
_NUMBERS_AT_ONCE = 500_000  # Of the left-out rows' covariances, for each component.
# The share of epsilon that is aimed at with four months of history or less; it rises to 1 at a year. Lower is safer
# in a season that the history lacks, and costs reserve in any other.
_NEW_SEASON_SHARE = 0.8

# Standard errors by which a part's rate may exceed epsilon. Fewer protect that part, and widen all the others.
_LATEST_STRETCH_TOLERANCE = 2.0
_LEVEL_TOLERANCE = 0.25
_HOUR_TOLERANCE = 1.0
_PART_YEAR_TOLERANCE = 1.5  # Under a year, a stretch left out is a season that its fit has never seen.


class LeftOut(NamedTuple):
    """Rows of the history in order of time, and for each fold the surface that was trained without it."""

    situations: Situations
    inputs: SurfaceInputs
    errors: np.ndarray
    folds: np.ndarray
    layout: SurfaceLayout
    components: int
    surfaces: list[SurfaceParameters]

    def moments(self, injection: np.ndarray) -> PredictedMoments:
        """The moments of each row's prediction, on which the shrinkage is chosen."""
        parts = [PredictedMoments.of(mixtures, injection) for _, mixtures in self._mixtures()]
        return PredictedMoments(*map(np.concatenate, zip(*parts, strict=True)))

    def projections(
        self, injection: np.ndarray, shrinkage: Shrinkage | None, baseline: ErrorGuess, rng: np.random.Generator
    ) -> Projections:
        """Each row's shrunk prediction and its error, along the total and along one random direction."""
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
                yield rows, surface_mixtures(self.layout, self.components, parameters, self.inputs.take(rows))


def fit_calibration(
    training: Training, unseen: Projections, left_out: LeftOut, injection: np.ndarray
) -> tuple[Calibration, WidthsByLevel]:
    """Calibrate on the left-out rows, and add to `training.misses` where the quantiles are still exceeded too often.

    The latest stretch must hold by itself, since the future is most like it. So must each third of the forecasts and
    each quarter of the day, so that quiet ones do not cover for the others.
    """
    situations = left_out.situations
    nearness = left_out.inputs.nearness
    folds = left_out.folds
    has_clock = training.timing.has_clock
    totals = situations.forecast @ injection
    thirds = forecast_thirds(totals)
    levels = {f"at {name} forecasts": thirds == third for third, name in enumerate(("low", "middle", "high"))}
    quarters = _quarters_of_day(training.timing.clock_or_utc.shown(situations.time)) if has_clock else {}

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


def _random_directions(scale: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A direction for each row to be checked along. A line sees one farm, or some mix of either sign."""
    rows, variables = scale.shape
    single = np.eye(variables)[rng.integers(variables, size=rows)]
    return np.where(rng.random((rows, 1)) < 0.5, single, rng.normal(size=scale.shape)) / scale
