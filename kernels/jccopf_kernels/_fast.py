"""The search for ordinary rows: Halley steps in single precision, then one step in full precision that proves itself.

A row whose proof fails is left to the bracketed search, so nothing here has to cope with hard input.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array, lax

from ._normal import ROUGH_SCORE_ERROR, cdf_and_pdf, rough_score
from ._rows import Problem, log_halley, reduce

if TYPE_CHECKING:
    from ._rows import Components, Rows

_MAX_STEPS = 10
# The loop ends when no more than this share of its rows is still moving: they cost less in the bracketed search.
_STRAGGLERS = 1 / 128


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
    single = [a.astype(jnp.float32) for a in (tail, weights * (1 / total), means - centre, jnp.where(live, stds, 1))]
    y = centre + _rough_search(*single, valid & (narrowest > 0)).astype(tail.dtype)
    y, proved = _polish(y, tail * total, weights, means, jnp.where(live, stds, 1), narrowest)
    return jnp.where(certain, first, y), valid & (proved | certain)


def _rough_search(tail: Rows, weights: Components, means: Components, stds: Components, wanted: Array) -> Rows:
    score, live, inverse = rough_score(tail), weights > 0, 1 / stds
    own, slack = means + stds * score, ROUGH_SCORE_ERROR * stds
    mean, square, low, high = reduce(
        sums=[weights * means, weights * (means * means + stds * stds)],
        least=[jnp.where(live, own - slack, jnp.inf)],
        most=[jnp.where(live, own + slack, -jnp.inf)],
    )
    start = jnp.clip(mean + score * jnp.sqrt(jnp.abs(square - mean * mean)), low, high)

    counted = wanted.astype(tail.dtype)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, y, low, high, _ = state
        z = (y - means) * inverse
        cdf, pdf = cdf_and_pdf(z)
        slope = weights * pdf * inverse
        mass, density, bend = reduce(sums=[weights * cdf, slope, -slope * z * inverse])
        move = log_halley(mass, density, bend, tail)
        low, high = jnp.where(mass < tail, y, low), jnp.where(mass < tail, high, y)
        settled = jnp.abs(move) * (density * density + jnp.abs(bend) * mass) < 0.02 * density * mass
        inside = (y + move >= low) & (y + move <= high)
        y = jnp.where(inside, y + move, 0.5 * (low + high))
        return step + 1, y, low, high, jnp.vdot(counted, (~settled).astype(y.dtype))

    def moving(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MAX_STEPS) & (state[4] > int(_STRAGGLERS * len(tail)))

    return lax.while_loop(moving, advance, (jnp.int32(0), start, low, high, jnp.full_like(start[0], jnp.inf)))[1]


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
    tolerance = TOLERANCE[y.dtype.name] * target
    return y + move, (left < tolerance) & (jnp.abs(move) < 0.02 * narrowest)


TOLERANCE = {"float64": 1e-13, "float32": 5e-7}
