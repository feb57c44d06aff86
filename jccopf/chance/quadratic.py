"""The quantile of a nearly linear quadratic form, D = b·ξ + ξᵀ·A·ξ, where ξ follows a Gaussian mixture.

This is the second-order reliability method, applied to each component. With its mean μ and covariance Σ, the gradient
at the mean is g = b + 2·A·μ, and σ² = gᵀ·Σ·g. D rises fastest along u = Σ·g/σ. At z standard deviations along it,

    D ≈ a + σ·z + κ·z²,    κ = uᵀ·A·u,    a = D(μ) + tr(A·Σ) − κ,

where the scatter across that direction enters by its mean. Solving for z gives each component's chance of exceeding a
level, and bisection finds the level at which the mixture's chance is the risk.

The answer is exact where A is 0, and where D depends on one sum of the errors alone. Otherwise its error is of the
second order in A. Only the branch on which D rises with z is counted, since a fuel curve rises over a unit's range.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from jccopf.mixture import Mixture

_BISECTIONS = 50  # enough to close any bracket to rounding
_LEAST_SPREAD = 1e-12  # gives a component with no variance a step in place of a division by 0
_MOST_SCORE = 30.0  # beyond it, a normal density underflows


def quadratic_quantile(
    mixture: Mixture, sums: np.ndarray, squares: np.ndarray, risk: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The level that D exceeds with the risk (periods x n), and the mean of the errors given that D is at it.

    `sums` holds b (periods x n x variables), and `squares` the symmetric A (periods x n x variables x variables).
    """
    # From here on, arrays are periods x n x components, with a last axis over the variables where they need one.
    weights = mixture.weights[:, None]
    means = mixture.means[:, None]
    squares_by_mean = means @ squares
    gradient = sums[:, :, None] + 2 * squares_by_mean
    covariance_with_form = np.einsum("tkvw,tnkw->tnkv", mixture.covariances, gradient)
    spread = np.sqrt(np.maximum((gradient * covariance_with_form).sum(axis=3), _LEAST_SPREAD**2))
    direction = covariance_with_form / spread[..., None]
    bend = (direction @ squares * direction).sum(axis=3)
    trace = np.einsum("tnvw,tkvw->tnk", squares, mixture.covariances)
    centre = ((sums[:, :, None] + squares_by_mean) * means).sum(axis=3) + trace - bend

    def score_at(level: np.ndarray) -> np.ndarray:
        """The root z on the rising branch. Past the parabola's vertex, it goes on as a straight line."""
        rise = level[..., None] - centre
        return 2 * rise / (spread + np.sqrt(np.maximum(spread**2 + 4 * bend * rise, 0)))

    # The mixture's quantile lies between the least and the most of its components' own.
    risk = np.broadcast_to(risk, sums.shape[:2])
    normal_score = -ndtri(risk)[..., None]
    component_quantiles = centre + normal_score * np.maximum(spread + bend * normal_score, spread / 2)
    low = np.where(weights > 0, component_quantiles, np.inf).min(axis=2)
    high = np.where(weights > 0, component_quantiles, -np.inf).max(axis=2)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_too_low = (weights * ndtr(-score_at(middle))).sum(axis=2) > risk
        low = np.where(is_too_low, middle, low)
        high = np.where(is_too_low, high, middle)

    score = np.clip(score_at(high), -_MOST_SCORE, _MOST_SCORE)
    density = weights * np.exp(-(score**2) / 2) / spread
    design_points = means + score[..., None] * direction
    return high, (density[..., None] * design_points).sum(axis=2) / density.sum(axis=2)[..., None]
