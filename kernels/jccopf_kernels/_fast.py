"""The search for ordinary rows: Halley steps in single precision, then one step in full precision that proves itself.

A row whose proof fails is left to the bracketed search, so nothing here has to cope with hard input.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array, lax

from ._normal import ROUGH_SCORE_ERROR, cdf_and_pdf, rough_cdf_and_pdf, rough_score
from ._rows import GROUP, Problem, reduce

if TYPE_CHECKING:
    from ._rows import Components, Rows

_MAX_STEPS = 10
# After a move this short, in stds of the narrowest component, the step in full precision is enough.
_LAST_MOVE = 0.1
# The loop ends when no more than this share of its rows is still moving: they cost less in the bracketed search.
_STRAGGLERS = 1 / 128
_TOLERANCE = {"float64": 1e-13, "float32": 5e-7}


def attempt(problem: Problem) -> tuple[Rows, Array]:
    """An estimate of y for each row, and whether it is proved."""
    tail, _, weights, means, stds = problem
    live = weights > 0
    sound = (weights >= 0) & (stds >= 0) & (jnp.abs(means) + stds < jnp.inf)
    total, narrowest, first, last, widest = reduce(
        sums=[jnp.where(sound, weights, jnp.nan)],
        least=[jnp.where(live, stds, jnp.inf), jnp.where(live, means, jnp.inf)],
        most=[jnp.where(live, means, -jnp.inf), jnp.where(live, stds, 0)],
    )
    valid = (total > 0) & (total < jnp.inf) & (tail >= 0)
    certain = (widest == 0) & (first == last)
    centre = 0.5 * first + 0.5 * last
    scaled = (tail, weights * (1 / total), (means - centre) * (1 / widest), jnp.where(live, stds * (1 / widest), 1))
    enough = jnp.where(valid & (narrowest > 0), _LAST_MOVE * narrowest / widest, jnp.nan)
    y = centre + widest * _rough_search(*(a.astype(jnp.float32) for a in (*scaled, enough))).astype(tail.dtype)
    y, proved = _polish(y, tail * total, weights, means, jnp.where(live, stds, 1), narrowest)
    return jnp.where(certain, first, y), valid & (proved | certain)


def _rough_search(tail: Rows, weights: Components, means: Components, stds: Components, enough: Rows) -> Rows:
    """In units of the widest std. A row is still moving while its step is longer than `enough`."""
    score, live, inverse = rough_score(tail), weights > 0, 1 / stds
    own, slack = means + stds * score, ROUGH_SCORE_ERROR * stds
    mean, square, low, high = reduce(
        sums=[weights * means, weights * (means * means + stds * stds)],
        least=[jnp.where(live, own - slack, jnp.inf)],
        most=[jnp.where(live, own + slack, -jnp.inf)],
    )
    start = jnp.clip(mean + score * jnp.sqrt(jnp.abs(square - mean * mean)), low, high)
    weights = weights * (1 / tail)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, y, low, high, _ = state
        move = _rough_move(y, weights, means, inverse)
        low, high = jnp.where(move > 0, y, low), jnp.where(move > 0, high, y)
        inside = (y + move >= low) & (y + move <= high)
        y = jnp.where(inside, y + move, 0.5 * (low + high))
        return step + 1, y, low, high, jnp.sum((jnp.abs(move) > enough).astype(y.dtype))

    def moving(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MAX_STEPS) & (state[4] > int(_STRAGGLERS * len(tail)))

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
        mass, density, bend = (sum(rest, first) for first, *rest in each)
    else:
        mass, density, bend = reduce(sums=terms(slice(None), cdf_and_pdf))
    gap, square = -jnp.log(mass + 1e-30), density * density + 1e-30
    damped = jnp.clip(square + 0.5 * gap * (mass * bend - square), 0.5 * square, 4 * square)
    return gap * (mass * density + 1e-20) / damped


def _polish(
    y: Rows, target: Rows, weights: Components, means: Components, stds: Components, narrowest: Rows
) -> tuple[Rows, Array]:
    """One Halley step, and whether Taylor's remainder shows that the tail is then right."""
    inverse = 1 / stds
    z = (y - means) * inverse
    cdf, pdf = cdf_and_pdf(z)
    slope = weights * pdf * inverse
    mass, density, bend, twist = reduce(
        sums=[weights * cdf, slope, -slope * z * inverse, slope * (z * z + 1) * inverse * inverse]
    )
    gap = target - mass
    move = gap * density / (density * density + 0.5 * gap * bend)
    left = jnp.abs(move * (density + 0.5 * move * bend) - gap) + twist * jnp.abs(move * move * move) / 6
    tolerance = _TOLERANCE[y.dtype.name] * target
    return y + move, (left < tolerance) & (jnp.abs(move) < 0.02 * narrowest)
