"""The swing of a gas storage that covers several sources of error: gas loads and units, or units in several islands.

Unit u moves by m = −α·Ω, where Ω = totals·ξ is its island's error. With the fuel curve f, and L the errors of its gas
loads, the storage must give

    D = Σ (f′(p)·m + fuel_2·m²) + L,

which is a quadratic form in ξ. The discharge reserve is the quantile of D at 1 − ε, and the charge reserve that of −D.
Adding the quantiles of the parts instead would be sure of only 1 − 2ε.

The quantile depends on the outputs p, the shares α, and the parts of their errors that the farms pass on. Its gradient
by any of these is that of D at the design point: the mean of ξ given that D is at its quantile.
"""

from __future__ import annotations

import numpy as np

from jccopf.elements.chance import SIGNS, JointUse, normalised
from jccopf.elements.generators import Generators
from jccopf.elements.interfaces import ErrorExposure, ErrorSet, Risk

# Added to the part that each farm passes on. With every farm shut, the quantile is at the tip of a cone, and takes the
# slope of this direction. A larger value overstates the quantile more.
_BESIDE_TIP = 1e-8
# In t/h for each unit of the errors. Nearer to that tip than this, the curvature stops growing.
_LEAST_RADIUS = 1e-2


class JointSwings:
    """One side of the storages `among`. `load_errors` is 1 for each gas load that each covers (among x variables)."""

    def __init__(
        self, units: Generators, exposure: ErrorExposure, side: str, among: np.ndarray, load_errors: np.ndarray
    ) -> None:
        self.among = among
        self.units = np.flatnonzero(np.isin(units.at("storage"), among))
        sign = -SIGNS[side]
        # Units x storages: the sign with which each unit's further fuel counts for each storage.
        self._counted = sign * (units.at("storage")[self.units, None] == among)
        self._load_errors = sign * load_errors
        self._fuel_1 = units.fuel_1[self.units]
        self._fuel_2 = units.fuel_2[self.units]
        self._island_errors = exposure.members(units)[self.units] @ exposure.totals  # periods x units x variables
        self._farms = exposure.farms

    @property
    def is_linear(self) -> bool:
        """Whether the fuel curves are straight, so that the swing does not depend on the outputs."""
        return not self._fuel_2.any()

    def use(self, output: np.ndarray, shares: np.ndarray, scale: np.ndarray | float = 1.0) -> JointUse:
        """The swing as a quadratic form, for the outputs and shares of `units`, with each error scaled."""
        moves = -shares[..., None] * self._island_errors * scale
        slope = self._fuel_1 + 2 * self._fuel_2 * output
        sums = self._counted.T @ (slope[..., None] * moves) + self._load_errors
        squares = np.einsum("us,tuv,tuw->tsvw", self._counted * self._fuel_2[:, None], moves, moves, optimize=True)
        return JointUse(self.among, sums, squares)

    def near(self, extremes: ErrorSet, risk: Risk, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The quantiles (periods x storages), with their gradients and convex Hessians by the arguments.

        The arguments of each period are the units' outputs, then their shares, then the parts that the farms pass on.
        """
        output, shares, passed = np.split(arguments, [len(self.units), 2 * len(self.units)], axis=1)
        scale = np.ones((len(arguments), 1, self._island_errors.shape[2]))
        scale[:, 0, self._farms] = np.maximum(passed, 0) + _BESIDE_TIP
        _, sums, squares = self.use(output, shares, scale)
        quantile, design_point = extremes.of_quadratic(sums, squares, risk)

        # Periods x storages x units, at each storage's design point.
        island_error = design_point @ (self._island_errors * scale).mT
        move = -shares[:, None] * island_error
        slope = self._counted.T * (self._fuel_1 + 2 * self._fuel_2 * (output[:, None] + move))
        by_output = self._counted.T * 2 * self._fuel_2 * move
        by_share = -slope * island_error
        by_scale = -((slope * shares[:, None]) @ self._island_errors)
        by_passed = (by_scale * design_point)[..., self._farms]
        gradient = np.concatenate([by_output, by_share, by_passed], axis=2)

        # The Hessian is that of the linear part's quantile by its weights, carried over to the shares and the parts.
        sums_by_share = -slope[..., None] * (self._island_errors * scale)[:, None]
        sums_by_passed = by_scale[:, :, None] * np.eye(scale.shape[2])[self._farms]
        jacobian = np.concatenate([np.zeros_like(sums_by_share), sums_by_share, sums_by_passed], axis=2)
        return quantile, gradient, jacobian @ _convex_hessian(extremes, sums, risk) @ jacobian.mT


def _convex_hessian(extremes: ErrorSet, sums: np.ndarray, risk: Risk) -> np.ndarray:
    """The convex part of the Hessian of each sum's extreme by its weights. It shrinks as the sum grows."""
    unit_sums, length = normalised(sums)
    hessian = extremes.slopes(unit_sums, risk)[2]
    eigenvalues, axes = np.linalg.eigh(hessian)
    kept = np.maximum(eigenvalues, 0) * (length > 0)[..., None] / np.maximum(length, _LEAST_RADIUS)[..., None]
    return axes * kept[..., None, :] @ axes.mT
