"""The rows that the conditional model is trained on: drawn from the history, scaled to one size, and standardised."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jccopf.uncertainty.bounds import OutputBounds
from jccopf.uncertainty.features import SurfaceInputs
from jccopf.uncertainty.situations import Situations, draw_situations
from jccopf.uncertainty.surface import TrainingRows
from jccopf.uncertainty.unconditional import Training

_MOST_TRAINING_ROWS = 24576  # More use more of a long history, and take longer to prepare.


def rows_to_draw(training: Training, sizes: np.ndarray) -> int:
    """How many rows a full fit draws. A row may come more than once: at several ages, or for uneven weights."""
    if training.settings.horizon:
        return _MOST_TRAINING_ROWS
    is_even = np.ptp(training.samples.weights) == 0 and np.ptp(sizes, 0).max() < 1e-9
    return min(len(training.samples) * (1 if is_even else 2), _MOST_TRAINING_ROWS)


def draw_training_rows(
    training: Training, sizes: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Situations, np.ndarray]:
    """Situations and their errors, at the fitted size. A time when the fleet was small counts for less."""
    samples = replace(training.samples, weights=training.samples.weights * sizes.mean(1))
    situations, rows = draw_situations(samples, count, training.settings.horizon, training.timing, rng)
    return situations_and_errors(situations._replace(size=sizes[rows]), samples.actual[rows])


def situations_and_errors(situations: Situations, actual: np.ndarray) -> tuple[Situations, np.ndarray]:
    """The situations and their errors, both at the fitted size. A lead that is not known becomes 0."""
    situations = situations._replace(lead_hours=np.nan_to_num(situations.lead_hours))
    return situations.at_fitted_size(), (actual - situations.forecast) / situations.size


def errors_to_learn(
    situations: Situations, errors: np.ndarray, largest: np.ndarray, bounds: OutputBounds | None
) -> np.ndarray:
    """Rows x variables: the errors that the surface must explain. The rest are the point masses of the bounds."""
    return np.ones(errors.shape, bool) if bounds is None else ~bounds.explains(situations, errors, largest)


def standardised_rows(
    inputs: SurfaceInputs, errors: np.ndarray, counted: np.ndarray, injection: np.ndarray, rng: np.random.Generator
) -> TrainingRows:
    """The surface's rows. An error that is not `counted` is replaced by noise, and has no part in the total."""
    total = injection * inputs.scale * np.where(counted, 1, 1e-3)
    total /= np.sqrt(np.einsum("nd,nd->n", total, total))[:, None]
    standardised = (errors - inputs.shift) / inputs.scale
    standardised[~counted] = rng.normal(size=np.sum(~counted))
    return TrainingRows(*(np.ascontiguousarray(array, np.float32) for array in (inputs.features, standardised, total)))


def shuffled_rows(chosen: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """So many of the chosen rows, each as often as any other. If none is chosen, all are."""
    rows = np.flatnonzero(chosen | ~chosen.any())
    return rng.permutation(np.resize(rng.permutation(rows), count))
