"""A plane below a margin, as a function of the parts of the errors that are passed on. Lower bounds rest on it.

Let each error f be scaled by s[f] in [0, 1], and let Q(s) be the extreme of the scaled sum Σ s[f]·b[f]·ξ[f]. This
module finds slopes g ≥ 0 with

    Q(s) ≥ Q(1) − Σ (1 − s[f])·g[f]        for every s.

The worst case over a box or over scenarios is convex, so its tangent will do. A mixture's quantile is not convex. Let
component k have the mean m_k(s) and the deviation σ_k(s), and let z_k = (Q(1) − m_k(1)) / σ_k(1). Below every
m_k(s) + z_k·σ_k(s), each component has less probability than it had below Q(1), so

    Q(s) ≥ min over k of m_k(s) + z_k·σ_k(s).

Each term equals Q(1) at s = 1. For z_k ≥ 0 it is convex, and lies above its tangent. For z_k < 0 the triangle
inequality bounds σ_k(s). The steepest of these planes lies below them all.
"""

from __future__ import annotations

import numpy as np

from jccopf.chance.extremes import Quantiles, UncertaintySet
from jccopf.elements.interfaces import Risk

# A normal distribution has no probability, in floating point, beyond so many deviations.
_CERTAIN = 8.3


def underestimate(extremes: UncertaintySet, sums: np.ndarray, risk: Risk) -> tuple[np.ndarray, np.ndarray]:
    """Q(1) for each sum (periods x n), and its slopes g (periods x n x variables)."""
    if not isinstance(extremes, Quantiles):
        value, by_weights, _ = extremes.slopes(sums, risk)
        return value, np.maximum(by_weights * sums, 0)
    mixture = extremes.mixture
    value = extremes(sums, risk)
    weights = sums[:, None]  # periods x components x n x variables, as all that follows
    covariances = weights * (weights @ mixture.covariances)  # of each term with the whole sum
    means = weights * mixture.means[:, :, None]
    deviation = np.sqrt(np.maximum(covariances.sum(axis=-1, keepdims=True), 1e-24))
    z = np.maximum((value[:, None, :, None] - means.sum(axis=-1, keepdims=True)) / deviation, -_CERTAIN)
    term_deviations = abs(weights) * np.sqrt(np.einsum("tkdd->tkd", mixture.covariances))[:, :, None]
    slopes = means + np.where(z >= 0, z * covariances / deviation, -z * term_deviations)
    # A component that lay wholly below the quantile cannot gain probability.
    counts = (mixture.weights[..., None, None] > 0) & (z < _CERTAIN)
    counts |= ~counts.any(axis=1, keepdims=True)
    return value, np.where(counts, slopes, 0).max(axis=1, initial=0)
