"""The search that answers every row: bisection, sped up by Halley steps inside the bracket.

Rows lie on the last axis and components on the first, so that sums over components vectorise. An upper tail is solved
as the lower tail of the negated mixture, so `tail` is at most 0.5.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ._normal import ROUGH_SCORE_ERROR, normal_cdf, normal_pdf, rough_score

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    Rows = Float[Array, "n"]
    Flags = Bool[Array, "n"]
    Components = Float[Array, "K n"]

# After these steps, every other one halves the count of floats in the bracket, which ends any search in 64 halvings.
_FREE_STEPS = 24
_MAX_STEPS = 600


class _State(NamedTuple):
    step: Array
    x: Rows
    low: Rows
    high: Rows
    last_move: Rows
    done: Flags


def search(
    level: Rows, weights: Components, means: Components, stds: Components, *, upper: Flags, halley: bool
) -> Rows:
    """The quantile of each row, or NaN for an invalid one. Where `upper` is set, `level` is P(X > x)."""
    eps = jnp.finfo(means.dtype).eps
    total = weights.sum(0)
    sound = (weights >= 0) & (stds >= 0) & jnp.isfinite(stds) & jnp.isfinite(means)
    valid = sound.all(0) & (total > 0) & jnp.isfinite(total) & (level >= 0) & (level <= 1)

    flip = jnp.where(upper, level >= 0.5, level > 0.5)
    tail = jnp.where(flip, 1 - level, level)
    sign = jnp.where(flip != upper, -1, 1).astype(means.dtype)
    weights, means = weights / total, sign * means
    live, point = weights > 0, stds == 0
    # A level that equals a sum of point masses, but for rounding, belongs to the last of them.
    target = tail * (1 - 8 * eps * sign)

    own = means + stds * rough_score(tail)
    slack = ROUGH_SCORE_ERROR * stds + 4 * eps * (jnp.abs(means) + jnp.abs(own)) + jnp.finfo(means.dtype).tiny
    largest = jnp.finfo(means.dtype).max
    low = jnp.maximum(jnp.where(live, own - slack, jnp.inf).min(0), -largest)
    high = jnp.minimum(jnp.where(live, own + slack, -jnp.inf).max(0), largest)
    support_end = jnp.where(live, jnp.where(point, means, -jnp.inf), jnp.inf).min(0)
    atoms = jnp.where(live & point, means, jnp.nan)
    scales = jnp.where(point, 1, stds)

    def advance(state: _State) -> _State:
        x, on_atom = _nearest_atom(state.x, atoms, state.low, state.high)
        z = jnp.clip((x - means) / scales, -40, 40)
        below = jnp.where(point, jnp.where(x > means, weights, 0), weights * normal_cdf(z)).sum(0)
        through = below + jnp.where(atoms == x, weights, 0).sum(0)
        low = jnp.where(through < target, x, state.low)
        high = jnp.where(below >= target, x, state.high)
        tolerance = 64 * eps if halley else 8 * eps
        found = jnp.where(on_atom, (below < target) & (through >= target), jnp.abs(below - tail) <= tolerance * tail)

        late = state.step >= _FREE_STEPS
        middle = 0.5 * low + 0.5 * high
        spent = (middle <= low) | (middle >= high)
        proposal = jnp.where(late & (state.step % 2 == 0), _middle_float(low, high), middle)
        if halley:
            density = jnp.where(point, 0, weights * normal_pdf(z) / scales)
            move = _log_halley(below, density.sum(0), -(density * z / scales).sum(0), tail)
            # A move lost to rounding proves nothing, as a narrow component may sit at x. Close the bracket instead.
            least = eps * jnp.abs(x)
            move = jnp.where(jnp.abs(move) < least, jnp.where(below < target, least, -least), move)
            inside = (x + move > low) & (x + move < high)
            shrinks = (jnp.abs(move) <= 0.7 * state.last_move) | (jnp.abs(move) <= least)
            proposal = jnp.where(inside & shrinks & ~(late & (state.step % 2 == 0)), x + move, proposal)
        answer = jnp.where(found, x, jnp.where(spent, jnp.where(sign > 0, high, low), proposal))
        # Finished rows are frozen, or rounding would keep the whole batch going.
        return _State(
            state.step + 1,
            jnp.where(state.done, state.x, answer),
            low,
            high,
            jnp.abs(proposal - x),
            state.done | found | spent,
        )

    start = jnp.clip(jnp.where(live, weights * own, 0).sum(0), low, high) if halley else 0.5 * low + 0.5 * high
    state = _State(jnp.int32(0), start, low, high, high - low, ~valid | (tail == 0))
    state = lax.while_loop(lambda s: (s.step < _MAX_STEPS) & ~s.done.all(), advance, state)
    x = sign * jnp.where(tail == 0, support_end, state.x)
    return jnp.where(valid, jnp.where(x == 0, 0, x), jnp.nan)


def _nearest_atom(x: Rows, atoms: Components, low: Rows, high: Rows) -> tuple[Rows, Flags]:
    """Point masses in the bracket are tried first. Once none is left, the CDF is smooth there."""
    inside = (atoms > low) & (atoms < high)
    above = jnp.where(inside & (atoms >= x), atoms, jnp.inf).min(0)
    below = jnp.where(inside & (atoms < x), atoms, -jnp.inf).max(0)
    nearest = jnp.where(above - x <= x - below, above, below)
    exists = jnp.isfinite(nearest)
    return jnp.where(exists, nearest, x), exists


def _log_halley(mass: Rows, density: Rows, bend: Rows, tail: Rows) -> Rows:
    """Halley's step on log(mass), which is close to a parabola far into the tail."""
    newton = -jnp.log(mass / tail) * mass / density
    return newton / jnp.clip(1 + 0.5 * newton * (bend / density - density / mass), 0.5, 4)


def _middle_float(low: Rows, high: Rows) -> Rows:
    """The float with as many floats below it as above it in the bracket; 0 if the bracket holds it."""
    integer = jnp.dtype(f"int{8 * low.dtype.itemsize}")
    a, b = (lax.bitcast_convert_type(jnp.abs(end), integer) for end in (low, high))
    size = lax.bitcast_convert_type(a + ((b - a) >> 1), low.dtype)
    return jnp.where(low >= 0, size, jnp.where(high <= 0, -size, 0))
