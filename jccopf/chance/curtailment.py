"""Proportional curtailment: a farm passes on only a part of its error, so each margin is a function of those parts.

With s the parts, the margin of a sum b·ξ is Q(b∘s). Q is positively homogeneous, so it is evaluated at the unit
vector u = b∘s/‖b∘s‖:

    Q(b∘s) = ‖b∘s‖·Q(u),    ∂Q/∂s = b∘∇Q(u),    ∂²Q/∂s² = (b·bᵀ)∘∇²Q(u)/‖b∘s‖.

Only the convex part of the Hessian is kept, so that a QP can use it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jccopf.chance.extremes import UncertaintySet
from jccopf.elements.chance import normalised
from jccopf.elements.interfaces import Risk

# Added to each part. At the cone's tip, where every farm is shut, the margin then has the slope of the even direction.
_BESIDE_TIP = 1e-10
# Nearer to the tip than this part of ‖b‖, the curvature stops growing. Less follows the cone better, in shorter steps.
_LEAST_RADIUS = 0.1
# How many earlier tangents are kept. More steadies the steps, and makes each QP larger.
_MOST_TANGENTS = 10
# A new tangent replaces one that differs from it by less than this part, since near-parallel rows hinder the solver.
_ALIKE = 0.08


class Near(NamedTuple):
    """Extremes (periods x n), with their slopes and the convex part of their curvature by the farms' parts."""

    value: np.ndarray
    slopes: np.ndarray
    curvature: np.ndarray


def extremes_near(
    extremes: UncertaintySet, sums: np.ndarray, risk: Risk, farms: np.ndarray, passed: np.ndarray
) -> Near:
    """`sums` are of whole errors. The variables at the places `farms` pass on the parts `passed` (periods x farms)."""
    scaled = sums.copy()
    scaled[..., farms] *= np.maximum(passed[:, None], 0) + _BESIDE_TIP
    unit_sums, length = normalised(scaled)
    unit_value, gradient, hessian = extremes.slopes(unit_sums, risk)

    weights = sums[..., farms]
    radius = np.where(length > 0, np.maximum(length, _LEAST_RADIUS * np.linalg.norm(sums, axis=-1)), 1)
    of_farms = hessian[..., farms[:, None], farms]
    curvature = of_farms * weights[..., None] * weights[..., None, :] / radius[..., None, None]
    eigenvalues, axes = np.linalg.eigh(curvature)
    convex_part = axes * np.maximum(eigenvalues, 0)[..., None, :] @ axes.mT
    return Near(length * unit_value, gradient[..., farms] * weights, convex_part)


class CurtailedExtremes:
    """The extremes of some sums as a function of the parts, and behind them their tangents at some earlier parts.

    This is a bundle method. On a cone, Newton's steps overshoot, and then stick at the tip; the earlier tangents stop
    both. A mixture's quantile need not be convex, so a tangent is dropped once it is seen above the extreme.
    """

    def __init__(self, extremes: UncertaintySet, sums: np.ndarray, risk: Risk, farms: np.ndarray) -> None:
        self.extremes = extremes
        self.sums = sums
        self.risk = risk
        self.farms = farms
        self.copies = min(len(farms) + 3, _MOST_TANGENTS)
        # Copies x periods x sums x (the slopes, and the height at 0). Each is at first the bound of 0.
        self._tangents = np.zeros((self.copies, *sums.shape[:2], len(farms) + 1))
        self._move_to(np.ones((len(sums), len(farms))))

    def exact(self, passed: np.ndarray) -> Near:
        """The extremes alone, with no earlier tangents."""
        return extremes_near(self.extremes, self.sums, self.risk, self.farms, passed)

    def __call__(self, passed: np.ndarray) -> Near:
        """The second axis runs over the sums, `copies` times: first the extremes, and then each earlier tangent."""
        if not np.array_equal(passed, self._passed):
            self._move_to(passed)
        return self._near

    def _move_to(self, passed: np.ndarray) -> None:
        value, slopes, curvature = self.exact(passed)
        height_at_zero = value - (slopes * passed[:, None]).sum(axis=2)
        newest = np.concatenate([slopes, height_at_zero[..., None]], axis=2)

        # The newest takes the place of one that is much like it, or else of the oldest.
        is_alike = np.linalg.norm(self._tangents - newest, axis=3) <= _ALIKE * np.linalg.norm(newest, axis=2)
        order = np.argsort(is_alike, axis=0, kind="stable")[:-1, ..., None]
        earlier = np.take_along_axis(self._tangents * ~is_alike[..., None], order, axis=0)
        tangents = np.concatenate([newest[None], earlier])

        heights = (tangents[..., :-1] * passed[:, None]).sum(axis=3) + tangents[..., -1]
        is_valid = heights <= np.maximum(heights[0], 0)
        self._tangents = tangents * is_valid[..., None]
        self._passed = passed.copy()
        self._near = Near(
            value=np.hstack(heights * is_valid),
            slopes=np.hstack(self._tangents[..., :-1]),
            curvature=np.tile(curvature, (1, self.copies, 1, 1)),
        )
