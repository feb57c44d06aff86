"""The quantile search for ordinary rows: Halley's method in single precision, then one verified step in full precision.

It solves F(y) = Σ_k w_k Φ((y − μ_k) / σ_k) = p. With g = log(F / p), Halley's step is −2 g g′ / (2 g′² − g g″).
The last step d solves Taylor's series of F to the fourth order. The row counts as proved if

    |F(y) + F′ d + F″ d²/2 + F‴ d³/6 + F⁗ d⁴/24 − p| + M |d|⁵/120 < tolerance · p,

where M bounds the fifth derivative. Any other row is left to the bracketed search, so hard input needs no care here.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array, lax

from ._normal import ROUGH_SCORE_ERROR, cdf_and_pdf, rough_cdf_and_pdf, rough_score
from ._rows import GROUP, TailProblem, reduce

if TYPE_CHECKING:
    from ._rows import Components, Rows

# More steps would prove a few more rows, and hold up their whole chunk.
_MAX_STEPS = 10
# After a move this short, in stds of the narrowest component, the step in full precision is enough.
_LAST_MOVE = 0.4
# The loop ends when no more than this share of its rows is still moving: they cost less in the bracketed search.
_STRAGGLERS = 1 / 128
# The relative error that is allowed in the tail probability.
_TOLERANCE = {"float64": 1e-13, "float32": 5e-7}


def attempt(problem: TailProblem) -> tuple[Rows, Array]:
    """An estimate of y for each row, and whether it is proved."""
    tail, _, weights, means, stds = problem
    has_weight = weights > 0
    score = rough_score(tail.astype(jnp.float32)).astype(tail.dtype)
    gaps = means - means[0]
    component_quantiles = means + stds * score
    total, mean, square, narrowest, low, high, widest = reduce(
        sums=[
            jnp.where((weights >= 0) & (stds >= 0), weights, jnp.nan),
            weights * gaps,
            weights * (gaps * gaps + stds * stds),
        ],
        least=[jnp.where(has_weight, stds, jnp.inf), jnp.where(has_weight, component_quantiles, jnp.inf)],
        most=[jnp.where(has_weight, component_quantiles, -jnp.inf), jnp.where(has_weight, stds, 0)],
    )
    valid = (total > 0) & (total < jnp.inf) & (tail >= 0) & (square < jnp.inf)
    is_certain = (widest == 0) & (low == high)
    target = tail * total
    unit = 1 / widest
    # The search starts at the quantile of one normal with the same moments, and measures from there in widest stds.
    start = jnp.clip(means[0] + (mean + score * jnp.sqrt(jnp.abs(square * total - mean * mean))) / total, low, high)
    scaled = (weights * (1 / target), (means - start) * unit, jnp.where(has_weight, stds * unit, 1))
    ends = ((low - start) * unit - ROUGH_SCORE_ERROR, (high - start) * unit + ROUGH_SCORE_ERROR)
    last_move = jnp.where(valid & (narrowest > 0), _LAST_MOVE * narrowest * unit, jnp.nan)
    y = start + widest * _rough_search(*(a.astype(jnp.float32) for a in (*scaled, *ends, last_move))).astype(tail.dtype)
    y, proved = _polish(y, target, weights, means, jnp.where(has_weight, stds, 1), narrowest)
    return jnp.where(is_certain, low, y), valid & (proved | is_certain)


def _rough_search(
    weights: Components, means: Components, stds: Components, low: Rows, high: Rows, last_move: Rows
) -> Rows:
    """Where the weighted CDFs add up to 1. A row is still moving while its step is longer than `last_move`."""
    start = jnp.zeros_like(low)
    inverse = 1 / stds

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, y, low, high, _ = state
        move = _rough_move(y, weights, means, inverse)
        low = jnp.where(move > 0, y, low)
        high = jnp.where(move > 0, high, y)
        inside = (y + move >= low) & (y + move <= high)
        y = jnp.where(inside, y + move, 0.5 * (low + high))
        return step + 1, y, low, high, jnp.sum((jnp.abs(move) > last_move).astype(y.dtype))

    def moving(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MAX_STEPS) & (state[4] > int(_STRAGGLERS * len(low)))

    state: tuple[Array, ...] = jnp.int32(0), start, low, high, jnp.full_like(start[0], jnp.inf)
    return lax.while_loop(moving, advance, state)[1]


def _rough_move(y: Rows, weights: Components, means: Components, inverse: Components) -> Rows:
    """Halley's step to log(mass) = 0. Its sign tells the side of the root, even where the density vanishes."""

    def terms(k: int | slice, normal: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, ...]:
        z = (y - means[k]) * inverse[k]
        cdf, pdf = normal(z)
        slope = weights[k] * pdf * inverse[k]
        return weights[k] * cdf, slope, -slope * z * inverse[k]

    if len(weights) <= GROUP:
        # Written out, with one result and one division at its end, the whole step compiles to one pass.
        each = zip(*(terms(k, rough_cdf_and_pdf) for k in range(len(weights))), strict=True)
        mass, density, density_slope = (sum(rest, first) for first, *rest in each)
    else:
        mass, density, density_slope = reduce(sums=terms(slice(None), cdf_and_pdf))
    gap = -jnp.log(mass + 1e-30)
    square = density * density + 1e-30
    damped = jnp.clip(square + 0.5 * gap * (mass * density_slope - square), 0.5 * square, 4 * square)
    return gap * (mass * density + 1e-20) / damped


def _polish(
    y: Rows, target: Rows, weights: Components, means: Components, stds: Components, narrowest: Rows
) -> tuple[Rows, Array]:
    """A step on Taylor's series of the fourth order, and whether its remainder shows that the tail is then right."""
    inverse = 1 / stds
    z = (y - means) * inverse
    cdf, pdf = cdf_and_pdf(z)
    slope = weights * pdf * inverse
    u = z * inverse
    v = inverse * inverse
    # The derivatives are Hermite polynomials times the density. The fifth is bounded, as its terms may cancel.
    derivatives = [slope, -slope * u, slope * (u * u - v), slope * u * (3 * v - u * u), slope * (u * u + 2 * v) ** 2]
    mass, first, second, third, fourth, fifth = reduce(sums=[weights * cdf, *derivatives])
    gap = target - mass

    def excess(move: Rows) -> Rows:
        return move * (first + move * (second / 2 + move * (third * (1 / 6) + move * fourth * (1 / 24)))) - gap

    move = gap * first / (first * first + 0.5 * gap * second)
    move = move - excess(move) / (first + move * (second + 0.5 * move * third))
    error_bound = jnp.abs(excess(move)) + fifth * jnp.abs(move) ** 5 * (1 / 120)
    tolerance = _TOLERANCE[y.dtype.name] * target
    return y + move, (error_bound < tolerance) & (jnp.abs(move) < 0.02 * narrowest)
