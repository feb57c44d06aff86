"""What the clock, the calendar and the neighbouring forecasts say about the mean and the size of an error.

Each variable's error is first standardised by a scale that follows its forecast's level: z = (error - shift) / scale.
Two ridge regressions on the same regressors x then give its mean and its size:

    z = x . beta + r        sqrt|r| / mean(sqrt|r|) - 1 = x . gamma + noise

The regressors come in groups, which are chosen by backward elimination under blocked cross-validation: a group stays
only if it predicts the stretches of the history that were left out. Both regressions need only each fold's Gram
matrix, so leaving out a group or a fold costs one small solve. There is a fit for each mode, which is a combination of
what may be known: the clock, the earlier neighbours and the later ones.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jccopf.uncertainty.features import ErrorGuess
from jccopf.uncertainty.inputs import DAY, LARGEST_VALUE, YEAR
from jccopf.uncertainty.local_time import LocalTime, choose_local_time
from jccopf.uncertainty.situations import (
    KNOWS_CLOCK,
    Situations,
    harmonics,
    has_nights,
    hat_functions,
    is_dark,
    is_off,
    spans_a_year,
    whole_years,
)

_LEVEL_KNOTS = 8
_RIDGES = (10, 30, 100, 300)  # The penalties to choose among, in independent samples.
_MOST_DEVIATIONS = 5.0  # A standardised error is cut to this, so that an outlier does not rule a regression.
_SIZE_FACTORS = (0.25, 4.0)  # The least and the most by which the context may scale an error.
_MOST_ROWS = 12288  # More would cost time, and hardly change so few coefficients.
_MEAN_ROOT_OF_NORMAL = 0.822  # The mean of sqrt|z| for a standard normal z.


class _Group(NamedTuple):
    regressors: int
    needs: tuple[int, int, int]  # the clock, the earlier neighbours, the later neighbours
    years: tuple[float, float] = (0, 0)  # of history, before it may bear on the mean, and on the size
    evidence: float = 0.5  # standard errors by which it must lower the loss of the stretches left out
    follows_sun: bool = False  # whether it means something else for PV in another season, so that PV needs a year


# The last groups are the first to be tried for elimination. The first always stays.
_GROUPS = {
    "level": _Group(7, (0, 0, 0)),
    "earlier": _Group(6, (0, 1, 0)),
    "later": _Group(6, (0, 0, 1)),
    "shape": _Group(3, (0, 1, 1)),
    "hour": _Group(6, (1, 0, 0), follows_sun=True),
    "hour by level": _Group(4, (1, 0, 0), follows_sun=True),
    "week": _Group(5, (1, 0, 0)),
    # One year cannot tell a season's bias from one that drifts and never comes back.
    "season": _Group(4, (1, 0, 0), (2, 1)),
    "hour by season": _Group(4, (1, 0, 0), (1, 1)),
    # The future takes the drift's last value, where a chance trend does the most harm.
    "drift": _Group(1, (1, 0, 0), (0, np.inf), 1.5, follows_sun=True),
}
_MODES = np.array(list(itertools.product([False, True], repeat=3)))


class LevelScales(NamedTuple):
    """How the size of each variable's errors depends on the level of its forecast."""

    low: np.ndarray
    span: np.ndarray
    largest: np.ndarray
    scales: np.ndarray  # variables x knots, which lie closest at low levels
    times: np.ndarray  # variables x 2: the first and the last of the history

    def of_variable(self, column: int) -> LevelScales:
        return LevelScales(*(array[[column]] for array in self))

    def relative(self, values: np.ndarray) -> np.ndarray:
        """From 0 at the history's lowest level to 1 at its highest."""
        return np.clip((values - self.low) / self.span, 0, 1)

    def basis(self, values: np.ndarray) -> np.ndarray:
        return hat_functions(np.sqrt(self.relative(values)), np.linspace(0, 1, _LEVEL_KNOTS))

    def scale(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("ndk,dk->nd", self.basis(values), self.scales)


class ContextModel(NamedTuple):
    levels: LevelScales
    coefficients: np.ndarray  # modes x variables x regressors x (beta, gamma)
    clocks: tuple[LocalTime, ...]  # whose hours and weekdays each variable follows

    def refine(self, situations: Situations, guess: ErrorGuess) -> ErrorGuess:
        regressors = _regressors(self.levels, self.clocks, situations, guess, self.coefficients.shape[2])
        modes = _modes(situations)
        predictions = np.zeros((*situations.forecast.shape, 2))
        for mode in np.unique(modes):
            rows = modes == mode
            predictions[rows] = (regressors[rows].swapaxes(0, 1) @ self.coefficients[mode]).swapaxes(0, 1)
        return _refined(self.levels, situations, guess, predictions)


def fit_context(
    situations: Situations,
    guess: ErrorGuess,
    errors: np.ndarray,
    largest: np.ndarray,
    *,
    counted: np.ndarray,
    folds: np.ndarray,
    blind: np.ndarray,
    effective_size: float,
    file_clock: LocalTime,
) -> tuple[ContextModel, ErrorGuess]:
    """The model, and its guess for each row when that row's fold is left out.

    counted: rows x variables, the errors to learn from.
    folds: each row's fold, in ascending order.
    blind: the rows whose guess is made with no clock and no neighbours.
    """
    variables = len(largest)
    expected = situations.forecast + guess.shift
    levels = _fit_levels(expected, errors - guess.shift, guess.scale, largest, counted)
    levels = levels._replace(times=np.tile(situations.time[[0, -1]], (variables, 1)))
    scale = guess.scale * levels.scale(expected)
    standardised = np.clip((errors - guess.shift) / scale, -_MOST_DEVIATIONS, _MOST_DEVIATIONS)
    clocks = _choose_clocks(situations, standardised, largest, file_clock)

    # Where near and far periods differ, every group comes a second time, scaled by the nearness.
    groups = list(_GROUPS.values()) * (2 if np.ptp(guess.nearness) > 0.5 else 1)
    group_of = np.repeat(np.arange(len(groups)), [group.regressors for group in groups])
    needs = np.array([group.needs for group in groups], bool)
    known_in_mode = (~(needs & ~_MODES[:, None]).any(2))[:, group_of]
    candidates = _candidate_groups(groups, situations, largest)

    modes = _modes(situations.blinded(blind))
    cells = [divmod(cell, len(_MODES)) for cell in np.unique(folds * len(_MODES) + modes)]
    thinned = np.arange(len(folds)) * _MOST_ROWS % len(folds) < _MOST_ROWS
    coefficients = np.zeros((len(_MODES), variables, len(group_of), 2))
    predictions = np.zeros((*errors.shape, 2))
    for column, chosen in enumerate(np.eye(variables, dtype=bool)):
        regressors = _regressors(
            levels.of_variable(column),
            [clocks[column]],
            situations.of_variables(chosen),
            ErrorGuess(guess.shift[:, chosen], guess.scale[:, chosen], guess.nearness),
            len(group_of),
        )[:, 0]
        rows = thinned & counted[:, column]
        # Reserve is bought in MW, so a period counts by the size of its errors.
        weights = (scale[:, column] / guess.scale[:, column])[rows]
        regression = _RidgeRegression(regressors[rows], weights, folds[rows], folds.max() + 1, effective_size)
        # Without a fold, a fit's mean moves away from that fold's. Where the forecast is flat, or a fold is a whole
        # season, the surface would read the fold off that move and learn its errors by heart. So it is undone there.
        is_flat = np.ptp(situations.forecast[:, column]) < np.median(scale[:, column])
        keeps_mean = is_flat or not spans_a_year(situations.time)
        target = standardised[rows, column]
        for moment in range(2):  # The mean, and then the size of what it leaves.
            fits = regression.fits(target, groups, group_of, candidates[column, moment], known_in_mode)
            coefficients[:, column, :, moment] = fits[:, -1]
            offsets = (fits[:, -1:] - fits) @ regression.mean_regressors * keeps_mean
            for fold, mode in cells:
                inside = (folds == fold) & (modes == mode)
                predictions[inside, column, moment] = regressors[inside] @ fits[mode, fold] + offsets[mode, fold]
            roots = np.sqrt(np.abs(target - regressors[rows] @ fits[-1, -1]))
            target = roots / (roots.mean() + 1e-300) - 1 if len(roots) else roots
    return ContextModel(levels, coefficients, clocks), _refined(levels, situations.blinded(blind), guess, predictions)


def _candidate_groups(groups: list[_Group], situations: Situations, largest: np.ndarray) -> np.ndarray:
    """Variables x (mean, size) x groups: whether the history holds what a group needs, and is long enough for it."""
    needs = np.array([group.needs for group in groups], bool)
    is_ever_known = ~(needs & ~situations.knows.any(0)).any(1)
    has_years = whole_years(situations.time) >= np.array([group.years for group in groups]).T
    follows_sun = np.array([group.follows_sun for group in groups])
    lacks_sun_year = has_nights(situations, largest) & (not spans_a_year(situations.time))
    return is_ever_known & has_years & ~(follows_sun & lacks_sun_year[:, None, None])


def _choose_clocks(
    situations: Situations, standardised: np.ndarray, largest: np.ndarray, file_clock: LocalTime
) -> tuple[LocalTime, ...]:
    """Each variable's clock: standard time for PV, and for any other the one that explains its errors best."""
    if not situations.knows[:, KNOWS_CLOCK].any():
        return (file_clock,) * len(largest)
    sun_clock = file_clock.with_summer_time_of(None)
    return tuple(
        sun_clock if is_solar else choose_local_time(situations.time, errors, file_clock)
        for errors, is_solar in zip(standardised.T, has_nights(situations, largest), strict=True)
    )


class _RidgeRegression:
    """Weighted ridge regression with cross-validation, from the Gram matrix of each fold."""

    def __init__(
        self, regressors: np.ndarray, weights: np.ndarray, folds: np.ndarray, fold_count: int, effective_size: float
    ) -> None:
        edges = np.searchsorted(folds, np.arange(fold_count + 1))
        self._folds = [slice(*ends) for ends in itertools.pairwise(edges)]
        self._weighted = regressors * (weights / weights.sum())[:, None]
        self._grams = np.array([self._weighted[fold].T @ regressors[fold] for fold in self._folds])
        self._effective_size = effective_size
        self.mean_regressors = self._weighted.sum(0)

    def fits(
        self,
        target: np.ndarray,
        groups: list[_Group],
        group_of: np.ndarray,
        candidates: np.ndarray,
        known_in_mode: np.ndarray,
    ) -> np.ndarray:
        """Coefficients as modes x (without each fold, then with all) x regressors, of the `candidates` that stay."""
        moments = np.array([target[fold] @ self._weighted[fold] for fold in self._folds])
        used = candidates[group_of]
        ridges = (ridge / self._effective_size for ridge in _RIDGES)
        ridge = min(ridges, key=lambda ridge: self._losses(moments, used, ridge).sum())
        losses = self._losses(moments, used, ridge)
        for group in np.flatnonzero(candidates)[:0:-1]:
            remaining = used & (group_of != group)
            losses_without = self._losses(moments, remaining, ridge)
            gains = losses_without - losses
            if gains.mean() <= groups[group].evidence * gains.std() / np.sqrt(len(gains) - 1):
                used = remaining
                losses = losses_without
        return np.array([self._solve(moments, used & known, ridge) for known in known_in_mode])

    def _solve(self, moments: np.ndarray, used: np.ndarray, ridge: float) -> np.ndarray:
        def without_each_fold(by_fold: np.ndarray) -> np.ndarray:
            return by_fold.sum(0) - np.r_[by_fold, 0 * by_fold[:1]]

        grams = without_each_fold(self._grams[:, used][:, :, used]) + ridge * np.eye(used.sum())
        coefficients = np.zeros((len(grams), len(used)))
        coefficients[:, used] = np.linalg.solve(grams, without_each_fold(moments[:, used])[..., None])[..., 0]
        return coefficients

    def _losses(self, moments: np.ndarray, used: np.ndarray, ridge: float) -> np.ndarray:
        """Each fold's squared error when it is left out, less a constant."""
        coefficients = self._solve(moments, used, ridge)[:-1]
        return np.sum(coefficients * ((self._grams @ coefficients[..., None])[..., 0] - 2 * moments), 1)


def _fit_levels(
    expected: np.ndarray, errors: np.ndarray, scale: np.ndarray, largest: np.ndarray, counted: np.ndarray
) -> LevelScales:
    """A penalised spline of the square root of the errors' size, which outliers move little."""
    low, high = np.quantile(expected, [0.005, 0.995], 0)
    span = np.where(high > low, high - low, LARGEST_VALUE)
    levels = LevelScales(low, span, largest, np.ones((len(low), _LEVEL_KNOTS)), np.zeros((len(low), 2)))
    differences = np.diff(np.eye(_LEVEL_KNOTS), axis=0)
    for column in np.flatnonzero(counted.any(0)).tolist():
        rows = counted[:, column]
        basis = levels.of_variable(column).basis(expected[rows, column, None])[:, 0]
        normal_matrix = basis.T @ basis + (1 + 0.002 * len(basis)) * differences.T @ differences
        standardised = errors[rows, column] / scale[rows, column]
        residuals = standardised - basis @ np.linalg.solve(normal_matrix, basis.T @ standardised)
        roots = np.linalg.solve(normal_matrix, basis.T @ np.sqrt(np.abs(residuals)))
        levels.scales[column] = np.maximum(roots / _MEAN_ROOT_OF_NORMAL, 0.1) ** 2
    return levels


def _modes(situations: Situations) -> np.ndarray:
    """Each row's position in `_MODES`."""
    return situations.knows @ [4, 2, 1]


def _regressors(
    levels: LevelScales, clocks: Sequence[LocalTime], situations: Situations, guess: ErrorGuess, count: int
) -> np.ndarray:
    """Rows x variables x `count`, in the order of `_GROUPS`. If there is room, they come again, times the nearness."""
    expected = situations.forecast + guess.shift
    relative_level = levels.relative(expected)
    level = (2 * relative_level - 1)[..., None]
    scale = guess.scale * levels.scale(expected)
    ramps = (situations.neighbours - situations.forecast[:, None, None]) / scale[:, None, None]
    earlier, later = np.arcsinh(ramps).transpose(1, 0, 3, 2) / 2
    curvature = np.arcsinh(np.abs(ramps[:, 1, 0] + ramps[:, 0, 0]))[..., None] / 2
    slope = np.arcsinh(np.abs(ramps[:, 1, 0] - ramps[:, 0, 0]))[..., None] / 2

    shown = {clock: clock.shown(situations.time) for clock in clocks}
    local_time = np.column_stack([shown[clock] for clock in (clocks if len(shown) > 1 else shown)])
    hour = harmonics(local_time, DAY, 3)
    weekend = ((local_time // DAY + 3) % 7 >= 5)[..., None]  # The first of January 1970 was a Thursday.
    season = harmonics(situations.time, YEAR, 1)[:, None]

    by_group = {
        "level": [
            hat_functions(relative_level, np.linspace(0, 1, 6)),
            is_off(situations.forecast, levels.largest)[..., None],
        ],
        "earlier": [earlier, np.abs(earlier[..., :1]), np.abs(earlier).mean(-1, keepdims=True)],
        "later": [later, np.abs(later[..., :1]), np.abs(later).mean(-1, keepdims=True)],
        "shape": [curvature, slope, is_dark(situations, levels.largest)[..., None]],
        "hour": [hour],
        "hour by level": [hour[..., :4] * level],
        "week": [weekend, weekend * hour[..., :2], harmonics(local_time, 7 * DAY, 1)],
        "season": [season, season * level],
        "hour by season": [season[..., :1] * hour[..., :2], season[..., 1:] * hour[..., :2]],
        "drift": [np.interp(situations.time, levels.times[0], (-1, 1))[:, None, None]],
    }
    regressors = np.empty((*expected.shape, count))
    filled = 0
    for part in itertools.chain.from_iterable(by_group[name] for name in _GROUPS):
        regressors[..., filled : filled + part.shape[-1]] = part
        filled += part.shape[-1]
    if count > filled:
        regressors[..., filled:] = regressors[..., :filled] * guess.nearness[:, None, None]
    return regressors


def _refined(levels: LevelScales, situations: Situations, guess: ErrorGuess, predictions: np.ndarray) -> ErrorGuess:
    """The predicted mean moves the guess. The size is only a feature, so that each component can weigh it."""
    mean = predictions[..., 0]
    size = predictions[..., 1]
    scale = guess.scale * levels.scale(situations.forecast + guess.shift)
    shift = guess.shift + scale * np.clip(mean, -_MOST_DEVIATIONS, _MOST_DEVIATIONS)
    log_size_factor = 2 * np.log(np.clip(1 + size, *np.sqrt(_SIZE_FACTORS)))
    share_unknown = np.broadcast_to(1 - situations.knows.mean(1)[:, None], shift.shape)
    hints = np.stack([np.tanh(mean), log_size_factor, share_unknown, is_dark(situations, levels.largest)], -1)
    return ErrorGuess(shift, guess.scale * levels.scale(situations.forecast + shift), guess.nearness, hints)
