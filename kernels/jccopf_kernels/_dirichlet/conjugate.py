"""The Dirichlet-process Gaussian mixture, and its closed-form variational updates (Blei and Jordan, 2006).

The model, for samples x_n in D dimensions whose mean is 0:

    v_k ~ Beta(1, α),   π_k = v_k Π_{j<k} (1 − v_j)                        stick-breaking
    Σ_k ~ InverseWishart(ν, s P),  ν = D + 1 + s,   μ_k ~ N(0, Σ_k / κ)    so that E[Σ_k] = P
    z_n ~ Categorical(π),   x_n ~ N(μ_{z_n}, Σ_{z_n})

P, s and κ are learned (empirical Bayes): P is the pooled covariance within the components, and the strength s says how
many samples it is worth. A fixed vague prior would charge each component for a whole covariance, and in many
dimensions it would join clusters that lie far apart.

Given responsibilities r_nk, all that matters of the samples is each component's moments, Σ_n r_nk (1, x_n)(1, x_n)ᵀ.
With N_k members, their sum t_k and their sum of squares Q_k, the best q(v, μ, Σ) has

    m_k = t_k / (κ + N_k),   Ψ_k = s P + Q_k − t_k m_kᵀ,

and the evidence lower bound (ELBO) is then

    Σ_k log [Γ_D((ν + N_k) / 2) |s P|^(ν/2) κ^(D/2) / (Γ_D(ν / 2) |Ψ_k|^((ν + N_k)/2) (κ + N_k)^(D/2) π^(N_k D/2))]
    + Σ_k log [B(1 + N_k, α + Σ_{j>k} N_j) / B(1, α)] − Σ_nk r_nk log r_nk.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

# The strengths that are tried. A weaker prior would let a component close in on a few samples that nearly coincide.
STRENGTHS = 2.0 ** np.arange(1, 15)
# The prior lets the means lie at least 1/√κ deviations from the centre. A larger κ would make a component cheaper.
_MOST_MEAN_PRECISION = 0.05
# Responsibilities below the exponential of this count for nothing, and subnormal numbers are slow.
LEAST_LOG_ODDS = -60
# The series for the gamma functions start so far up, where they are right to 1e-9.
_GAMMA_SHIFT = 8


class Prior(NamedTuple):
    concentration: float  # α
    pooled: np.ndarray  # P
    strength: float  # s
    mean_precision: float  # κ

    @property
    def degrees(self) -> float:
        """ν."""
        return len(self.pooled) + 1 + self.strength


class Posterior(NamedTuple):
    """A normal-inverse-Wishart distribution for each component."""

    members: np.ndarray  # N_k
    means: np.ndarray  # m_k
    scatters: np.ndarray  # Ψ_k


class Features:
    """Samples (n, D) as the upper triangles of (1, x)(1, x)ᵀ, which make each update one matrix product.

    `blur` (D, D) is the covariance of the samples' rounding. It is added to each x xᵀ, so that a component gains
    nothing by closing in on one value that rounding has made common.
    """

    def __init__(self, x: np.ndarray, blur: np.ndarray) -> None:
        extended = np.vstack([np.ones(len(x)), x.T])
        size = len(extended)
        self._blur = blur
        self._products = np.empty((size * (size + 1) // 2, len(x)))
        first = 0
        for axis, values in enumerate(extended):
            last = first + size - axis
            np.multiply(values, extended[axis:], out=self._products[first:last])
            first = last

    def moments(self, responsibilities: np.ndarray) -> np.ndarray:
        """Each component's moments (K, D + 1, D + 1), from responsibilities (K, n)."""
        return moments_of_sums(responsibilities @ self._products.T, self._blur)

    def responsibilities(self, forms: np.ndarray) -> np.ndarray:
        """(K, n), where (1, x)ᵀ forms[k] (1, x) is the log odds of component k."""
        logs = feature_coefficients(forms, self._blur) @ self._products
        logs -= logs.max(0)
        odds = np.exp(np.maximum(logs, LEAST_LOG_ODDS, out=logs), out=logs)
        odds /= odds.sum(0)
        return odds


def feature_coefficients(forms: np.ndarray, blur: np.ndarray) -> np.ndarray:
    """Quadratic forms in (1, x) as linear ones in the features of `Features`. The blur goes into the constant."""
    rows, columns = _upper_triangle(len(blur) + 1)
    coefficients = forms[:, rows, columns] * np.where(rows == columns, 1, 2)
    coefficients[:, 0] += np.einsum("kij,ij->k", forms[:, 1:, 1:], blur)
    return coefficients


def moments_of_sums(sums: np.ndarray, blur: np.ndarray) -> np.ndarray:
    """The blurred moments (K, D + 1, D + 1), from each component's sum of the features."""
    size = len(blur) + 1
    rows, columns = _upper_triangle(size)
    moments = np.empty((len(sums), size, size))
    moments[:, rows, columns] = moments[:, columns, rows] = sums
    moments[:, 1:, 1:] += sums[:, :1, None] * blur
    return moments


@cache
def _upper_triangle(size: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(size)


def centred(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each component's members, their mean, and their scatter about it."""
    members = moments[:, 0, 0]
    totals = moments[:, 0, 1:]
    means = totals / np.maximum(members, 1e-300)[:, None]
    return members, means, moments[:, 1:, 1:] - totals[:, :, None] * means[:, None]


def heaviest_first(moments: np.ndarray, least_members: float = 0.5) -> np.ndarray:
    """The components that have members, in the order that stick-breaking favours. The heaviest always stays."""
    members = moments[:, 0, 0]
    order = np.argsort(-members, kind="stable")
    return moments[order[members[order] >= min(least_members, members.max())]]


def posterior_of(moments: np.ndarray, prior: Prior) -> Posterior:
    members = moments[:, 0, 0]
    totals = moments[:, 0, 1:]
    means = totals / (members + prior.mean_precision)[:, None]
    scatters = prior.strength * prior.pooled + moments[:, 1:, 1:] - totals[:, :, None] * means[:, None]
    return Posterior(members, means, scatters)


def log_odds_forms(moments: np.ndarray, prior: Prior) -> np.ndarray:
    """E_q[log π_k N(x; μ_k, Σ_k)], up to a constant, as a quadratic form in (1, x) for each component."""
    members, means, scatters = posterior_of(moments, prior)
    dimensions = means.shape[1]
    degrees = prior.degrees + members
    precisions = degrees[:, None, None] * np.linalg.inv(scatters)
    later = prior.concentration + members_after(members)
    log_taken, log_left = _digamma(np.array([1 + members, later])) - _digamma(1 + members + later)
    log_weights = log_taken + np.cumsum(log_left) - log_left
    log_dets = _digamma((degrees[:, None] - np.arange(dimensions)) / 2).sum(1) - np.linalg.slogdet(scatters)[1]
    pulls = np.einsum("kij,kj->ki", precisions, means)
    squares = dimensions / (members + prior.mean_precision) + np.sum(pulls * means, 1)
    forms = np.empty_like(moments)
    forms[:, 0, 0] = log_weights + (log_dets - squares) / 2
    forms[:, 0, 1:] = forms[:, 1:, 0] = pulls / 2
    forms[:, 1:, 1:] = -precisions / 2
    return forms


def members_after(members: np.ndarray) -> np.ndarray:
    """Σ_{j>k} N_j."""
    return np.maximum(members.sum(-1, keepdims=True) - np.cumsum(members, -1), 0)


def learn_prior(moments: np.ndarray, concentration: float, strengths: np.ndarray = STRENGTHS) -> Prior:
    """P and κ from the components' moments, and the strength that gives the highest ELBO. The samples are white."""
    members, means, scatters = centred(moments)
    components, dimensions = means.shape
    # With few samples for their dimensions, P leans on the covariance of all of them, which is the identity.
    lean = dimensions**2 / members.sum()
    pooled = (scatters.sum(0) + lean * np.eye(dimensions)) / (max(members.sum() - components, 0) + lean)
    whiten = np.linalg.inv(np.linalg.cholesky(pooled))
    mean_precision = 1 / max(float(np.mean((means @ whiten.T) ** 2)), 1 / _MOST_MEAN_PRECISION)
    without_strength = posterior_of(moments, Prior(concentration, pooled, 0, mean_precision)).scatters
    # With the eigenvalues λ of P⁻¹ (Ψ_k − s P), the determinant |Ψ_k| is |P| Π (s + λ) for any s.
    spectra = np.maximum(np.linalg.eigvalsh(whiten @ without_strength @ whiten.T), 0)
    degrees = dimensions + 1 + strengths[:, None]
    log_dets = np.log(strengths[:, None, None] + spectra).sum(-1)
    prior_log_dets = dimensions * np.log(strengths[:, None])
    bounds = _wishart_terms(degrees + members, log_dets, dimensions) - _wishart_terms(
        degrees, prior_log_dets, dimensions
    )
    return Prior(concentration, pooled, float(strengths[bounds.sum(1).argmax()]), mean_precision)


def component_bounds(moments: np.ndarray, prior: Prior) -> np.ndarray:
    """Each component's term in the ELBO's first sum."""
    members, means, scatters = posterior_of(moments, prior)
    dimensions = means.shape[1]
    log_dets = np.linalg.slogdet(np.r_[scatters, [prior.strength * prior.pooled]])[1]
    terms = _wishart_terms(prior.degrees + np.r_[members, 0], log_dets, dimensions)
    mean_terms = np.log(prior.mean_precision / (members + prior.mean_precision))
    return terms[:-1] - terms[-1] + dimensions / 2 * (mean_terms - members * math.log(math.pi))


def stick_bound(members: np.ndarray, concentration: float) -> np.ndarray:
    """The ELBO's second sum for members (..., K), with the heaviest component first. An empty one adds nothing."""
    members = -np.sort(-members)
    later = concentration + members_after(members)
    taken, left, both = _log_gamma(np.array([1 + members, later, 1 + members + later]))
    return np.sum(taken + left - both + math.log(concentration), -1)


def entropy(responsibilities: np.ndarray) -> float:
    """The ELBO's third sum."""
    return -float(np.vdot(responsibilities, np.log(responsibilities + 1e-300)))


def elbo(moments: np.ndarray, label_entropy: float, prior: Prior) -> float:
    sticks = stick_bound(moments[:, 0, 0], prior.concentration)
    return float(component_bounds(moments, prior).sum() + sticks) + label_entropy


def _wishart_terms(degrees: np.ndarray, log_dets: np.ndarray, dimensions: int) -> np.ndarray:
    """log [Γ_D(ν / 2) / |Ψ|^(ν/2)], less a constant."""
    return _log_gamma((degrees[..., None] - np.arange(dimensions)) / 2).sum(-1) - degrees / 2 * log_dets


def _log_gamma(x: np.ndarray) -> np.ndarray:
    """log Γ(x) for x > 0, by Stirling's series at x + 8."""
    shifted = x + _GAMMA_SHIFT
    inverse_square = 1 / (shifted * shifted)
    series = (1 / 12 - inverse_square * (1 / 360 - inverse_square / 1260)) / shifted
    stirling = (shifted - 0.5) * np.log(shifted) - shifted + 0.5 * math.log(2 * math.pi) + series
    return stirling - np.log(x[..., None] + np.arange(_GAMMA_SHIFT)).sum(-1)


def _digamma(x: np.ndarray) -> np.ndarray:
    """The derivative of `_log_gamma`."""
    shifted = x + _GAMMA_SHIFT
    inverse_square = 1 / (shifted * shifted)
    series = inverse_square * (1 / 12 - inverse_square * (1 / 120 - inverse_square / 252))
    return np.log(shifted) - 0.5 / shifted - series - (1 / (x[..., None] + np.arange(_GAMMA_SHIFT))).sum(-1)
