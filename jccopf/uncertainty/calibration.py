"""Calibration: widen a mixture until its quantiles hold on errors that it was not fitted to.

The mixture itself is corrected, so that one serves every level and direction. With c its mean, S its covariance, t the
direction of the total error and g = S t / (t' S t) the regression of each variable on the total:

    1. It gains a component N(c, 4 S) of a small weight, for the far tails.
    2. An error x becomes  c + shift * sd(total) * g + (across * I + (along - across) * g t') (x - c).

So the total is stretched by `along` and shifted, which is to widen each of its sides by a factor, and whatever is
uncorrelated with it is stretched by `across`. Each factor is the least, by bisection, at which the probability
integral transforms (the levels) of the left-out errors fall in the tails no more often than promised.

Between full fits, a feedback on the two sides keeps the promise: adaptive conformal inference (Gibbs and Candès, 2021).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jccopf.mixture import Mixture
from jccopf.uncertainty.situations import Mixtures, hat_functions

_WIDE_SCALE = 2.0  # The wide component's deviation, over the mixture's.
# The wide component's weights, which are tried in turn. More guards the far tails, and costs reserve everywhere.
_WIDE_WEIGHTS = (0.005, 0.015, 0.04, 0.08)
_LEAST_STRETCH = 0.85  # Lower saves reserve where the mixture is too wide, and trusts the history more.
_MOST_STRETCH = 3.0  # Higher covers a wilder stretch of the history, with reserve that every period pays for.
_BISECTIONS = 9  # They find a factor to within 0.3%.
_BODY_LEVELS = np.array([0.1, 0.05, 0.025])  # The stretches are chosen on these together, which is steadier than one.
_TAIL_LEVELS = np.array([0.01, 0.005])  # The wide component's weight is chosen on these.
_Z = 1.645  # A Gaussian's 5% quantile, in deviations.
_CAUTION = 0.5  # Standard errors by which the history's rate must lie below epsilon. More is safer, and costs reserve.
_LEAST_SHARE = 0.6  # Of epsilon. However short the history is, no lower rate is asked of it.
_STANDSTILL = 0.05  # Of the usual deviation. A period with a smaller one, as at night for PV, says nothing of others.
_LEAST_ROWS = 200  # A part of the history with fewer has too few exceedances to be judged alone.
_HALF_TRUST_SIZE = 200  # Independent samples at which a part gets half of the widening that its rows ask for.

MOST_FEEDBACK_PERIODS = 100  # Of one update. A longer stretch, taken in one step, would overshoot.
_FEEDBACK_GAIN = 0.04  # More follows a change of weather sooner, and makes the reserve wander more.
_FEEDBACK_LEVELS = np.array([0.025, 0.05, 0.075])
_NARROWEST, _WIDEST = 0.7, 2.5  # The range of the feedback's factors.

SHORTFALL, SURPLUS = range(2)


class _Goal(NamedTuple):
    rows: np.ndarray  # a mask
    most: float  # the highest rate of exceedance that is allowed there, over the promised one


class Calibration(NamedTuple):
    """Each field is a pair: for the far periods, and for the nearest."""

    wide_weight: np.ndarray
    total_stretch: np.ndarray
    total_shift: np.ndarray  # in standard deviations
    stretch: np.ndarray  # across the total

    def at(self, nearness: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each row: the wide weight, the factors on the shortfall and on the surplus, and the stretch across."""
        wide_weight, along, shift, across = (np.interp(nearness, (0, 1), pair) for pair in self)
        return wide_weight, along - shift / _Z, along + shift / _Z, across

    def apply(self, mixtures: Mixtures, injection: np.ndarray, nearness: np.ndarray, widths: np.ndarray) -> Mixtures:
        """The calibrated mixtures. `widths` (rows x sides) are further factors on the total's two sides."""
        wide_weight, below, above, across = self.at(nearness)
        along, shift = _stretch_and_shift(below * widths[:, SHORTFALL], above * widths[:, SURPLUS])
        mean, offsets, covariance = mixtures.moments()
        slopes = regression_on_total(covariance, injection)
        mean = mean + slopes * (shift * np.sqrt(covariance @ injection @ injection))[:, None]
        maps = across[:, None, None] * np.eye(len(injection))
        maps = maps + (along - across)[:, None, None] * slopes[:, :, None] * injection
        offsets, covariances = _with_wide_component(offsets, mixtures.covariances, covariance)
        covariances = maps[:, None] @ covariances @ maps[:, None].swapaxes(-1, -2)
        return Mixtures(
            _with_wide_weight(mixtures.weights, wide_weight),
            mean[:, None] + offsets @ maps.swapaxes(-1, -2),
            (covariances + covariances.swapaxes(-1, -2)) / 2,
        )


class WidthsByLevel(NamedTuple):
    """Factors on the total's two sides that follow the total forecast, so that no level pays for another."""

    totals: np.ndarray  # the knots
    widths: np.ndarray  # knots x sides, as logarithms

    def at(self, totals: np.ndarray) -> np.ndarray:
        return hat_functions(totals, self.totals) @ self.widths


class Projections(NamedTuple):
    """Left-out errors and their mixtures on two axes: the total, and another direction less its part in the total.

    The levels under any calibration follow from these, without the full covariances. The last of the components in
    `offsets` and `covariances` is the wide one, which `weights` lacks until `widened` adds it.
    """

    weights: np.ndarray  # rows x components
    gaps: np.ndarray  # rows x 2: the error less the mean, along the total and along the other direction
    offsets: np.ndarray  # rows x 2 x components
    covariances: np.ndarray  # rows x 2 x 2 x components
    slope: np.ndarray  # rows: the regression of the other direction on the total
    is_single: np.ndarray  # rows: whether the other direction is one variable
    widths: np.ndarray  # rows x sides: factors on the total's two sides, besides the calibration's
    importance: np.ndarray  # rows: how much each counts in a rate

    @property
    def total_deviations(self) -> np.ndarray:
        return np.sqrt(self.covariances[:, 0, 0, -1]) / _WIDE_SCALE

    def take(self, rows: np.ndarray) -> Projections:
        return Projections(*(array[rows] for array in self))

    def widened(self, wide_weight: float | np.ndarray) -> Projections:
        return self._replace(weights=_with_wide_weight(self.weights, np.broadcast_to(wide_weight, len(self.weights))))

    def total_levels(self, below: float | np.ndarray, above: float | np.ndarray) -> np.ndarray:
        """The level at which each total error fell, with the shortfall and the surplus so many times wider."""
        along, shift = self._stretch_and_shift(below, above)
        gaps = (self.gaps[:, 0] - shift * self.total_deviations) / along
        return _levels(gaps, self.weights, self.offsets[:, 0], self.covariances[:, 0, 0])

    def other_levels(self, below: float, above: float, across: float) -> np.ndarray:
        """The level at which each error fell along its row's other direction."""
        along, shift = self._stretch_and_shift(below, above)
        with_total = (along * self.slope)[:, None]
        variances = (
            with_total * with_total * self.covariances[:, 0, 0]
            + 2 * with_total * across * self.covariances[:, 0, 1]
            + across * across * self.covariances[:, 1, 1]
        )
        gaps = self.gaps[:, 1] - shift * self.total_deviations * self.slope
        return _levels(gaps, self.weights, with_total * self.offsets[:, 0] + across * self.offsets[:, 1], variances)

    def _stretch_and_shift(self, below: float | np.ndarray, above: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _stretch_and_shift(below * self.widths[:, SHORTFALL], above * self.widths[:, SURPLUS])


def project(mixtures: Mixtures, errors: np.ndarray, injection: np.ndarray, other: np.ndarray) -> Projections:
    """Project each row on the total, and on its direction in `other` (rows x variables)."""
    mean, offsets, covariance = mixtures.moments()
    offsets, covariances = _with_wide_component(offsets, mixtures.covariances, covariance)
    slope = np.sum(other * regression_on_total(covariance, injection), 1)
    total = np.broadcast_to(injection, other.shape)
    axes = np.stack([total, other - slope[:, None] * total], 1)
    return Projections(
        weights=mixtures.weights,
        gaps=np.einsum("nad,nd->na", np.stack([total, other], 1), errors - mean),
        offsets=axes @ offsets.swapaxes(1, 2),
        covariances=np.moveaxis(axes[:, None] @ covariances @ axes[:, None].swapaxes(-1, -2), 1, -1),
        slope=slope,
        is_single=np.count_nonzero(other, 1) == 1,
        widths=np.ones((len(errors), 2)),
        importance=np.ones(len(errors)),
    )


def relative_widths(unseen: Projections, parts: list[np.ndarray], effective_size: float) -> np.ndarray:
    """Parts x sides: the logarithm of how much wider than the others each part must be, shrunk towards 0."""
    if min(rows.sum() for rows in parts) < _LEAST_ROWS:
        return np.zeros((len(parts), 2))
    widened = unseen.widened(_WIDE_WEIGHTS[0])
    factors = [
        _side_factors(widened.take(rows), [_Goal(np.ones(rows.sum(), bool), 1)], _NARROWEST, rounds=1) for rows in parts
    ]
    log_factors = np.log(factors)
    size = effective_size / len(parts)
    return (log_factors - log_factors.mean(0)) * size / (size + _HALF_TRUST_SIZE)


def calibrate(
    unseen: Projections,
    nearness: np.ndarray,
    parts: list[tuple[np.ndarray, float]],
    effective_size: float,
    periods: int,
    season_share: float = 1.0,
    season_tolerance: float = 0.0,
) -> Calibration:
    """The least widening that keeps the promise. Far and near periods get their own, where there are enough of both.

    parts: rows that must hold on their own, each with the standard errors by which its rate may exceed epsilon.
    periods: the number of periods in the history.
    season_share: of epsilon, which the far periods aim at. It is below 1 to allow for a season that is not yet seen.
    season_tolerance: the least tolerance of any part in the far periods.
    """

    def of_group(
        group: np.ndarray, independent_samples: float, share: float, least_tolerance: float
    ) -> tuple[float, float, float, float]:
        deviations = unseen.total_deviations
        rows = group & (deviations >= _STANDSTILL * np.sqrt(np.mean(deviations[group] ** 2)))
        relative_error = 1 / np.sqrt(0.05 * independent_samples)  # of a rate of 5%
        goals = [_Goal(np.ones(rows.sum(), bool), max(_LEAST_SHARE, share * (1 - _CAUTION * relative_error)))]
        for part, tolerance in parts:
            if part[rows].sum() >= _LEAST_ROWS:
                error_of_part = relative_error / np.sqrt(part[rows].mean())
                goals.append(_Goal(part[rows], 1 + max(tolerance, least_tolerance) * error_of_part))
        return _least_widening(unseen.take(rows), goals)

    is_far = nearness < 0.5
    is_near = nearness > 0.8
    if min(is_far.sum(), is_near.sum()) < _LEAST_ROWS:
        far = near = of_group(np.ones(len(nearness), bool), effective_size, season_share, season_tolerance)
    else:
        far = of_group(is_far, effective_size, season_share, season_tolerance)
        # What the last error leaves unexplained is nearly independent from one period to the next, and of the season.
        near = of_group(is_near, min(periods, is_near.sum()), 1, 0)
    return Calibration(*np.array([far, near]).T)


def _least_widening(unseen: Projections, goals: list[_Goal]) -> tuple[float, float, float, float]:
    """The fields of a `Calibration`, with the least wide weight at which the far tails hold too."""
    for wide_weight in _WIDE_WEIGHTS:
        widened = unseen.widened(wide_weight)
        below, above = _side_factors(widened, goals, _LEAST_STRETCH, rounds=2)
        across = _stretch_across(widened, below, above, goals[0].most)
        levels = np.r_[widened.total_levels(below, above), widened.other_levels(below, above, across)]
        if _exceedance(levels, np.tile(unseen.importance, 2), _TAIL_LEVELS).mean() <= 1:
            break
    along, shift = _stretch_and_shift(np.array(below), np.array(above))
    return wide_weight, float(along), float(shift), across


def _side_factors(unseen: Projections, goals: list[_Goal], least: float, rounds: int) -> tuple[float, float]:
    """The least factors on the shortfall and on the surplus that meet every goal. Each moves the other a little."""
    factors = [1.0, 1.0]

    def least_for(side: int) -> float:
        def meets_goals(factor: float) -> bool:
            trial = factors.copy()
            trial[side] = factor
            levels = unseen.total_levels(*trial)
            return all(
                _exceedance(levels[rows], unseen.importance[rows], _BODY_LEVELS)[side] <= most for rows, most in goals
            )

        return _least_factor(meets_goals, least)

    for side in (SURPLUS, SHORTFALL) * rounds:
        factors[side] = least_for(side)
    return factors[SHORTFALL], factors[SURPLUS]


def _stretch_across(unseen: Projections, below: float, above: float, most: float) -> float:
    """The least stretch at which single variables hold, and mixes of them too."""
    # One farm cannot fall below zero, so its quantiles often have room to spare. That must not cover for the mixes.
    kinds = [rows for rows in (unseen.is_single, ~unseen.is_single) if rows.any()]

    def holds(across: float) -> bool:
        levels = unseen.other_levels(below, above, across)
        return all(_exceedance(levels[rows], unseen.importance[rows], _BODY_LEVELS).max() <= most for rows in kinds)

    return _least_factor(holds, 1.0)


def _least_factor(holds: Callable[[float], bool], low: float) -> float:
    """Bisect in the logarithm, from `low` to the most stretch that is allowed."""
    if holds(low):
        return low
    high = _MOST_STRETCH
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _exceedance(levels: np.ndarray, importance: np.ndarray, epsilons: np.ndarray) -> np.ndarray:
    """For each side, how often the quantiles were exceeded over how often they should be, as a mean over `epsilons`."""
    counts = [(importance @ (levels < epsilon), importance @ (levels > 1 - epsilon)) for epsilon in epsilons]
    return np.asarray(1 / epsilons @ counts / (importance.sum() * len(epsilons)))


def describe_misses(
    unseen: Projections,
    calibration: Calibration,
    nearness: np.ndarray,
    parts: dict[str, np.ndarray],
    effective_size: float,
) -> Iterator[str]:
    """The named parts in which the calibrated 5% limits were exceeded half as often again, and beyond chance."""
    wide_weight, below, above, _ = calibration.at(nearness)
    levels = unseen.widened(wide_weight).total_levels(below, above)
    for name, rows in parts.items():
        if rows.sum() < _LEAST_ROWS:
            continue
        standard_error = np.sqrt(0.05 * 0.95 / (effective_size * rows.mean()))
        for side, tail in (("shortfall", levels[rows]), ("surplus", 1 - levels[rows])):
            if (rate := np.mean(tail < 0.05)) > 0.05 + max(0.025, 3 * standard_error):
                yield f"by a {side} {rate:.0%} of the time {name}"


def excess_exceedances(
    mixtures: Mixtures, errors: np.ndarray, injection: np.ndarray, usual_scale: np.ndarray
) -> np.ndarray:
    """Rows x sides: whether the total error exceeded the quantiles, less the promised rate."""
    levels = total_levels(mixtures, errors @ injection, injection)
    excess = np.mean((np.c_[levels, 1 - levels][..., None] < _FEEDBACK_LEVELS) - _FEEDBACK_LEVELS, -1)
    variance = np.sum(mixtures.weights * (mixtures.covariances @ injection @ injection), 1)
    is_moving = variance > _STANDSTILL**2 * usual_scale**2 @ injection**2
    return excess * is_moving[:, None]


def feedback_step(log_widths: np.ndarray, ages: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The log widths (ages x sides) after that much excess.

    A side widens when it is exceeded, and narrows a little when it is not. Over n windows the rate is then off by the
    change in the log width over n times the gain, whatever the weather does. At higher ages exceedances come in runs,
    so each counts less, and a quiet spell is less reason to narrow.
    """
    ages = ages[:, None]
    return np.clip(log_widths + _FEEDBACK_GAIN / np.sqrt(ages) * excess, np.log(_NARROWEST) / ages, np.log(_WIDEST))


def total_levels(mixtures: Mixtures | Mixture, totals: np.ndarray, injection: np.ndarray) -> np.ndarray:
    """The level of the quantile at which each total error fell. It is uniform if the model is right."""
    return _levels(totals, mixtures.weights, mixtures.means @ injection, mixtures.covariances @ injection @ injection)


def regression_on_total(covariance: np.ndarray, injection: np.ndarray) -> np.ndarray:
    """Rows x variables: the slope of each variable on the total."""
    with_total = covariance @ injection
    return with_total / np.maximum(with_total @ injection, 1e-300)[:, None]


def _levels(values: np.ndarray, weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return np.einsum("nk,nk->n", weights, ndtr((values[:, None] - means) / np.sqrt(np.maximum(variances, 1e-300))))


def _stretch_and_shift(below: np.ndarray, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The stretch and the shift that move a Gaussian's 5% quantiles out by these factors."""
    return (above + below) / 2, _Z * (above - below) / 2


def _with_wide_component(
    offsets: np.ndarray, covariances: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    offsets = np.concatenate([offsets, np.zeros_like(offsets[:, :1])], 1)
    return offsets, np.concatenate([covariances, _WIDE_SCALE**2 * covariance[:, None]], 1)


def _with_wide_weight(weights: np.ndarray, wide_weight: np.ndarray) -> np.ndarray:
    return np.c_[weights * (1 - wide_weight[:, None]), wide_weight]
