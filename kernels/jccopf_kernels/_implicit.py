"""The quantile as a differentiable function. The search gives its value, and the implicit function theorem its slopes.

From F(x) = Σ_k w_k Φ(z_k) = level, with z_k = (x − μ_k) / σ_k, weights that sum to 1, and the density f = F′(x):

    ∂x/∂level = 1 / f,   ∂x/∂μ_k = w_k φ(z_k) / (σ_k f),   ∂x/∂σ_k = z_k ∂x/∂μ_k,   ∂x/∂w_k = −(Φ(z_k) − F) / f.
"""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.scipy.special import ndtri

from ._batch import all_rows
from ._normal import LOG_SQRT_2PI, normal_cdf
from ._rows import GROUP, lower_tail

if TYPE_CHECKING:
    from jaxtyping import Float

    Batch = Float[Array, "*batch"]
    Components = Float[Array, "*batch K"]


@partial(jax.custom_jvp, nondiff_argnums=(4, 5))
def quantile(
    level: Batch, weights: Components, means: Components, stds: Components, upper: bool, halley: bool
) -> Batch:
    """The quantiles of a batch of mixtures whose arrays are broadcast. If `upper`, the level is P(X > x)."""

    @custom_vmap
    def solve(level: Batch, *parts: Components) -> Batch:
        if level.size == 0:
            return level
        components = parts[0].shape[-1]
        padding = 0 if components <= GROUP else -components % GROUP
        rows = [jnp.pad(part.reshape(-1, components), ((0, 0), (0, padding))) for part in parts]
        return all_rows(level.ravel(), rows[0], rows[1], rows[2], upper, halley).reshape(level.shape)

    # A mapped axis joins the batch. Mapping the loops instead would make every row wait for the hardest.
    @solve.def_vmap
    def _(size: int, mapped: list[bool], *arguments: Array) -> tuple[Batch, bool]:
        pairs = zip(arguments, mapped, strict=True)
        return solve(*(a if is_mapped else jnp.broadcast_to(a, (size, *a.shape)) for a, is_mapped in pairs)), True

    return solve(level, weights, means, stds)


@quantile.defjvp
def _quantile_jvp(
    upper: bool, halley: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    level, weights, means, stds = primals
    x = quantile(level, weights, means, stds, upper, halley)
    by_level, *by_component = _slopes(x, level, weights, means, stds, upper)
    moves = sum(slope * tangent for slope, tangent in zip(by_component, tangents[1:], strict=True))
    return x, by_level * tangents[0] + jnp.sum(moves, axis=-1)


def _slopes(
    x: Batch, level: Batch, weights: Components, means: Components, stds: Components, upper: bool
) -> tuple[Batch, Components, Components, Components]:
    """dx by level, weights, means and stds. All are 0 where x is infinite or NaN.

    Every masked branch is given harmless operands too, or its NaN would reach the second derivatives.
    """
    finite = jnp.isfinite(x)[..., None]
    x = jnp.where(finite, x[..., None], 0)
    level = jnp.where(finite, level[..., None], 0.5)
    weights, means, stds = (jnp.where(finite, a, 1) for a in (weights, means, stds))
    total = weights.sum(-1, keepdims=True)
    weights = weights / total
    tail, sign = lower_tail(level, upper)

    is_atom = stds == 0
    scales = jnp.where(is_atom, 1, stds)
    reach = float(jnp.finfo(x.dtype).max) ** 0.125
    z = jnp.clip(x - means, -reach * scales, reach * scales) / scales
    masses = jnp.where(is_atom, (sign * (x - means) > 0).astype(x.dtype), normal_cdf(sign * z))
    below = jnp.sum(weights * masses, -1, keepdims=True)

    # Between far-apart modes the density underflows, so it is kept as a multiple of its largest term.
    exponent = -0.5 * z * z - jnp.log(scales) - LOG_SQRT_2PI
    peak = lax.stop_gradient(jnp.where((weights > 0) & ~is_atom, exponent, -jnp.inf).max(-1, keepdims=True))
    is_on_atom = is_atom & (means == x)
    jump = jnp.where(is_on_atom, weights, 0).sum(-1, keepdims=True)
    smooth = finite & (jump == 0) & jnp.isfinite(peak)
    peak = jnp.where(smooth, peak, 0)
    cap = math.log(jnp.finfo(x.dtype).max) / 3
    terms = jnp.where(is_atom, 0, weights * jnp.exp(jnp.minimum(exponent - peak, cap)))
    density = jnp.where(smooth, terms.sum(-1, keepdims=True), 1)
    inverse_density = jnp.where(smooth, jnp.exp(jnp.minimum(-peak, cap)) / density, 0)

    # On a point mass, x moves with it; given a little spread, it would sit at the score of the level's share of it.
    jump = jnp.where(jump > 0, jump, 1)
    eps = jnp.finfo(x.dtype).eps
    score = sign * ndtri(jnp.clip((tail - below) / jump, jnp.finfo(x.dtype).tiny ** 0.25, 1 - eps))
    shares = jnp.where(smooth, terms / density, jnp.where(is_on_atom & finite, weights / jump, 0))
    by_level = -inverse_density if upper else inverse_density
    by_weight = -sign * (masses - below) * inverse_density / total
    return by_level[..., 0], by_weight, shares, shares * jnp.where(smooth, z, score)
