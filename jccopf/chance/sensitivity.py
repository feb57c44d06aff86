"""The derivatives of priced margins, by the risks and by the mixture.

A sum b·ξ whose quantile Q(b, 1 − risk) has the shadow price λ adds λ·max(Q, 0) to the Lagrangian. The kernels
differentiate each quantile by the implicit function theorem, so one reverse pass gives every derivative.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jccopf_kernels import linear_quantile

from jccopf.mixture import Mixture
from jccopf.uncertainty.runtime import enable_compile_cache

# The sums are padded to this number times a power of 4. A larger one compiles less often, and searches more in vain.
_LEAST_SUMS = 16


class PricedSums(NamedTuple):
    """Sums of the errors (periods x n x variables) of one kind of limit, and the price of each one's quantile."""

    kind: str
    sums: np.ndarray
    prices: np.ndarray
    risk: float


class MarginSlopes(NamedTuple):
    by_risk: dict[str, float]  # for each kind of limit
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray


def margin_slopes(mixture: Mixture, priced: Sequence[PricedSums]) -> MarginSlopes:
    """The derivatives of Σ price·max(quantile, 0)."""
    by_risk = dict.fromkeys((group.kind for group in priced), 0.0)
    parameters = (mixture.weights, mixture.means, mixture.covariances)
    if not mixture.variables or not any(group.prices.any() for group in priced):
        return MarginSlopes(by_risk, *map(np.zeros_like, parameters))

    counts = [group.prices.shape[1] for group in priced]
    prices = np.hstack([group.prices for group in priced])
    size = _LEAST_SUMS
    while size < np.count_nonzero(prices, axis=1).max():
        size *= 4
    # Each period's priced sums come first. Where the columns run out, the last is repeated at no price.
    columns = np.argsort(prices == 0, axis=1, kind="stable")[:, np.minimum(np.arange(size), sum(counts) - 1)]
    prices = np.take_along_axis(prices, columns, axis=1) * (np.arange(size) < sum(counts))
    sums = np.take_along_axis(np.hstack([group.sums for group in priced]), columns[..., None], axis=1)
    group_of_sum = np.repeat(np.arange(len(priced)), counts)[columns]
    risks = np.array([group.risk for group in priced])[group_of_sum]

    enable_compile_cache()
    with jax.enable_x64(True), jax.core.eval_context():
        of_risks, *of_parameters = map(np.array, _slopes(risks, *parameters, sums, prices))
    for number, group in enumerate(priced):
        by_risk[group.kind] += float(of_risks[group_of_sum == number].sum())
    by_weights, by_means, by_covariances = of_parameters
    return MarginSlopes(by_risk, by_weights, by_means, (by_covariances + by_covariances.mT) / 2)


def _priced_margins(
    risks: jax.Array, weights: jax.Array, means: jax.Array, covariances: jax.Array, sums: jax.Array, prices: jax.Array
) -> jax.Array:
    quantiles = -linear_quantile(risks, -sums, weights, means, covariances)
    return jnp.sum(jnp.where(quantiles > 0, prices * quantiles, 0))


_slopes = jax.jit(jax.grad(_priced_margins, argnums=(0, 1, 2, 3)))
