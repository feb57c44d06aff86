"""Output has bounds, and a Gaussian has none. What a mixture puts past a bound is moved onto it.

This approximates a censored distribution by a Gaussian mixture, along the sum of the outputs. A component whose mean
lies z deviations inside the bound, with z below a clearance c, is replaced by a lighter and narrower one that lies c of
its own deviations inside, and has the same far tail. The weight that it loses goes to a ladder of narrow components,
the rungs: a point mass on the bound, and three more between the bound and the mean. Their weights restore the
cumulative distribution at the edges between them.

Where no output is forecast and none ever comes, as at night for PV, the error is a point mass at 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jccopf.uncertainty.calibration import regression_on_total
from jccopf.uncertainty.cleaning import METER_TOLERANCE
from jccopf.uncertainty.situations import Mixtures, Situations, is_dark, is_off

_NO_ERROR = 1e-6  # Of the largest output. A smaller error is rounding.
_POINT_DEVIATION = 1e-9  # Of the largest output. With it, a point mass has a density.
_AT_REST = 0.01  # Of the largest output. A meter may show this much of a farm that stands still.
_CERTAIN_SHARE = 0.99  # An error that is 0 so often is taken to be 0 always.
_LEAST_ROWS = 100  # Fewer cannot show such a share.
_CLEARANCE = 2.6  # Deviations, which leave 0.47% past the bound. More would distort components that hardly reach it.
_MATCHED_TAIL = 0.025  # The level of the far tail at which a narrowed component agrees with the original.
# The rungs' means and deviations and the edges between them, from 0 at the bound to 1 at the mixture's mean.
_RUNGS = np.array([0, 0.12, 0.33, 0.7])
_RUNG_DEVIATIONS = _RUNGS / np.array([1, _CLEARANCE, 3.3, 4])
_RUNG_EDGES = np.array([0.08, 0.25, 0.52])
ADDED_COMPONENTS = len(_RUNGS) + 1
_UNKNOWN_NEIGHBOURS, _TWILIGHT, _DARK = range(3)  # The kinds of period for which no output is forecast.


class OutputBounds(NamedTuple):
    """The last axis of each array but `all_idle` is the variable."""

    floor: np.ndarray  # the least output; NaN for a variable that is no output, or never comes near 0
    ceiling: np.ndarray  # the most; NaN where the capacity is not known
    largest: np.ndarray
    idle: np.ndarray  # for each kind of period with no output forecast, how often none comes
    all_idle: np.ndarray  # the same for all variables at once

    @property
    def is_output(self) -> np.ndarray:
        return ~np.isnan(self.floor)

    def is_certain(self, situations: Situations) -> np.ndarray:
        """Rows x variables: where the error is 0, as for a PV plant at night."""
        idle = np.take_along_axis(self.idle, _kinds_of_off(situations, self.largest), 0)
        return is_off(situations.forecast, self.largest) & (idle >= _CERTAIN_SHARE)

    def explains(self, situations: Situations, errors: np.ndarray, largest: np.ndarray) -> np.ndarray:
        """Rows x variables: the errors that belong to a point mass, and that the surface therefore need not learn."""
        all_idle = (is_off(situations.forecast, largest) & (np.abs(errors) <= _NO_ERROR * largest)).all(1)
        return self.is_certain(situations) | (all_idle & self.all_idle.any())[:, None]

    def apply(self, mixtures: Mixtures, situations: Situations) -> Mixtures:
        """The bounded mixtures. Both they and the situations are at the fitted size."""
        is_uncertain = ~self.is_certain(situations)
        mask = is_uncertain[:, None]
        covariances = mixtures.covariances * mask[..., None] * mask[:, :, None]
        mixtures = Mixtures(mixtures.weights, mixtures.means * mask, covariances)
        if self.is_output.any():
            lowest = np.minimum(self.floor - situations.forecast, np.maximum(self.floor, 0)) * is_uncertain
            # A size that was read off the forecasts may fall short of the capacity.
            ceiling = self.ceiling / np.where(situations.capacity > 0, 1, np.minimum(situations.size, 1))
            highest = np.maximum(ceiling - situations.forecast, 0) * is_uncertain
            mixtures = _censored(mixtures, self.is_output, lowest, highest)
        if self.all_idle.any():
            all_off = is_off(situations.forecast, self.largest).all(1)
            share = all_off * self.all_idle[_kinds_of_off(situations, self.largest).min(1)]
            mixtures = _with_point_mass_at_zero(mixtures, share[:, None])
        return mixtures._replace(covariances=mixtures.covariances + np.diag((_POINT_DEVIATION * self.largest) ** 2))


def fit_bounds(
    situations: Situations, errors: np.ndarray, largest: np.ndarray, injection: np.ndarray, capacity: np.ndarray
) -> OutputBounds | None:
    """None where no variable ever comes near a bound."""
    actual = situations.forecast + errors
    has_forecasts = situations.forecast.any(0)
    low, high = np.quantile(actual, [0.002, 0.998], 0)
    # A farm's own consumption takes its output a little below 0.
    is_output = (injection > 0) & has_forecasts & (low > -METER_TOLERANCE * largest) & (low < 0.1 * largest)

    off = is_off(situations.forecast, largest) & has_forecasts
    has_no_error = np.abs(errors) <= _NO_ERROR * largest
    kinds = _kinds_of_off(situations, largest)
    idle = _idle_shares(has_no_error, off, kinds)
    if not (is_output.any() or idle.any()):
        return None
    # Some meters never read 0, and show a farm at rest as a little above it.
    at_rest = np.clip(actual.min(0), 0, None) * (low < _AT_REST * largest)
    return OutputBounds(
        floor=np.where(is_output, np.minimum(low, at_rest), np.nan),
        ceiling=np.maximum(capacity, high),
        largest=np.abs(actual).max(0),
        idle=idle,
        all_idle=_idle_shares(has_no_error.all(1), off.all(1), kinds.min(1)),
    )


def _idle_shares(has_no_error: np.ndarray, off: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """For each kind of period that is off, the share with no error. A rare kind takes the share of them all."""
    periods = np.array([off, off & (kinds == _TWILIGHT), off & (kinds == _DARK)])
    counts = periods.sum(1)
    shares = (has_no_error & periods).sum(1) / np.maximum(counts, 1)
    overall = shares[_UNKNOWN_NEIGHBOURS] * (counts[_UNKNOWN_NEIGHBOURS] >= _LEAST_ROWS)
    return np.where(counts >= _LEAST_ROWS, shares, overall)


def _kinds_of_off(situations: Situations, largest: np.ndarray) -> np.ndarray:
    kinds = np.where(is_dark(situations, largest), _DARK, _TWILIGHT)
    return np.where(situations.knows_neighbours[:, None], kinds, _UNKNOWN_NEIGHBOURS)


def _with_point_mass_at_zero(mixtures: Mixtures, share: np.ndarray) -> Mixtures:
    means, covariances = (np.concatenate([array, 0 * array[:, :1]], 1) for array in mixtures[1:])
    return Mixtures(np.hstack([mixtures.weights * (1 - share), share]), means, covariances)


def _censored(mixtures: Mixtures, is_output: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> Mixtures:
    """Keep the sum of the outputs' errors from the bound that it exceeds more. There, each is at its own bound."""
    weights, means, covariances = mixtures
    total = is_output.astype(float)
    with_sum = covariances @ total
    sums = means @ total
    deviations = np.sqrt(np.maximum(with_sum @ total, 1e-200))
    low = lowest[:, is_output].sum(1)[:, None]
    high = highest[:, is_output].sum(1)[:, None]
    mass_below = np.sum(weights * ndtr((low - sums) / deviations), 1)[:, None]
    mass_above = np.sum(weights * ndtr((sums - high) / deviations), 1)[:, None]
    is_upper = mass_above > mass_below  # never without a capacity, where it is NaN
    inward = np.where(is_upper, -1, 1)
    room = inward * (sums - np.where(is_upper, high, low))

    # Narrow the components that come too near, and move them inward.
    z = np.clip(room / deviations, -4, _CLEARANCE)
    is_near = z < _CLEARANCE
    kept_of_inside = np.where(is_near, 0.5 + 0.5 * np.maximum(z, 0) / _CLEARANCE, 1)
    kept = np.where(is_near, kept_of_inside * ndtr(z), 1)
    narrowing = (z - ndtri(_MATCHED_TAIL * ndtr(z))) / (_CLEARANCE - ndtri(_MATCHED_TAIL / kept_of_inside))
    narrowing = np.where(is_near, narrowing, 1)
    new_room = np.where(is_near, _CLEARANCE * narrowing * deviations, room)
    loadings = with_sum / deviations[..., None]
    new_means = means + loadings * (inward * (new_room - room) / deviations)[..., None]
    new_covariances = covariances - (1 - narrowing**2)[..., None, None] * loadings[..., None] * loadings[:, :, None]

    # Lay the rungs from the corner at which every output is at its bound, towards the mean.
    mean, _, covariance = mixtures.moments()
    corner = np.where(is_output, np.where(is_upper, highest, lowest), mean)
    ladder = inward * np.maximum(inward * (mean - corner), 0.5 * np.sqrt(covariance.diagonal(0, 1, 2))) * is_output
    length = np.abs(ladder.sum(1))[:, None]
    rung_means = corner[:, None] + _RUNGS[:, None] * ladder[:, None]
    slopes = regression_on_total(covariance, total)
    along_sum = slopes[:, :, None] * slopes[:, None]
    across_sum = covariance - along_sum * (covariance @ total @ total)[:, None, None]
    factors = np.where(is_output, _RUNGS[:, None], 1)
    rung_covariances = across_sum[:, None] * factors[:, None] * factors[..., None]
    rung_covariances += along_sum[:, None] * ((length * _RUNG_DEVIATIONS) ** 2)[..., None, None]

    # Give each rung the probability that has gone missing between its edges.
    edges = (length * _RUNG_EDGES)[..., None]
    missing = ndtr((edges - room[:, None]) / deviations[:, None])
    missing -= kept[:, None] * ndtr((edges - new_room[:, None]) / (narrowing * deviations)[:, None])
    lost = np.sum(weights * (1 - kept), 1)[:, None]
    cumulative = np.maximum.accumulate(np.clip(np.sum(missing * weights[:, None], 2), 0, lost), 1)
    rung_weights = np.diff(np.hstack([0 * lost, cumulative, lost]))
    return Mixtures(
        np.hstack([weights * kept, rung_weights]),
        np.concatenate([new_means, rung_means], 1),
        np.concatenate([new_covariances, rung_covariances], 1),
    )
