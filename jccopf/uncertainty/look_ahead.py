"""Whether a model may read the forecasts of the periods after the one that it predicts.

Forecasts that were issued together may be read together, and a ramp's timing then says something of an error. But a
forecast that is renewed every period has seen the earlier actuals, and gives them away. The column `issued` tells
the two apart. Without it, the data must, by a Granger test. For each variable, the error e[t] is regressed on

    the forecasts up to t                  and then also on those after t,
    the forecasts up to t, and e[t - 1]    and then also on those after t.

In day-ahead forecasts of wind, PV and load, the later forecasts take at most 7% off the residual's deviation. Where
they take off much more, they knew the actual.
"""

from __future__ import annotations

import numpy as np

from jccopf.uncertainty.samples import Samples
from jccopf.uncertainty.situations import KNOWS_LATER, Timing, situations_at

# The least ratios of the residual deviations that pass as honest, in the two pairs of regressions. Higher ones would
# discard what day-ahead forecasts rightly tell. At these, a leak that passes makes a limit 10% too narrow at most.
_HONEST_RATIOS = (0.9, 0.87)
_LEAST_ROWS = 40  # With fewer, a leak cannot be ruled out.
_MOST_ROWS = 20_000  # More would only cost time.


def revealed_variables(samples: Samples, timing: Timing) -> list[str] | None:
    """The variables whose errors the later forecasts give away. None where too few rows have later forecasts."""
    rows = np.arange(0, len(samples), len(samples) // _MOST_ROWS + 1)
    ages = np.full(len(rows), int(samples.issued is None))
    situations, rows = situations_at(samples, rows, ages, timing._replace(reads_later=True))
    usable = situations.knows[:, KNOWS_LATER]
    if usable.sum() < _LEAST_ROWS:
        return None
    if samples.issued is not None:
        return []
    situations = situations.take(usable)
    revealed = []
    for column, name in enumerate(samples.variables):
        errors = samples.errors[rows[usable], column]
        earlier = np.c_[situations.forecast[:, column], situations.neighbours[:, 0, :, column]]
        later = situations.neighbours[:, 1, :, column]
        with_last_error = np.c_[earlier, situations.last_error[:, column]]
        for regressors, honest_ratio in zip((earlier, with_last_error), _HONEST_RATIOS, strict=True):
            without_later = _residual_deviation(errors, regressors)
            if _residual_deviation(errors, np.c_[regressors, later]) < honest_ratio * without_later:
                revealed.append(name)
                break
    return revealed


def _residual_deviation(target: np.ndarray, regressors: np.ndarray) -> float:
    """The standard error of a least-squares fit with an intercept."""
    regressors = regressors - regressors.mean(0)
    target = target - target.mean()
    coefficients, _, rank, _ = np.linalg.lstsq(regressors, target, rcond=1e-9)
    return float(np.linalg.norm(target - regressors @ coefficients) / np.sqrt(len(target) - rank - 1))
