"""The search that answers every row: bisection, sped up by Halley steps inside the bracket."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ._normal import ROUGH_SCORE_ERROR, cdf_and_pdf, rough_score
from ._rows import Problem, log_halley, reduce

if TYPE_CHECKING:
    from ._rows import Components, Rows

# After these steps, every other one halves the count of floats in the bracket, and 64 such halvings end any search.
_FREE_STEPS = 24
_MAX_STEPS = 600


class _State(NamedTuple):
    step: Array
    y: Rows
    low: Rows
    high: Rows
    last_move: Rows
    done: Array


def search(problem: Problem, guess: Rows, *, halley: bool) -> Rows:
    """y for each row, or NaN for an invalid one. The guess may be anything."""
    tail, sign, weights, means, stds = problem
    info = jnp.finfo(means.dtype)
    live = weights > 0
    point = stds == 0
    sound = (weights >= 0) & (stds >= 0) & (stds < jnp.inf) & (jnp.abs(means) < jnp.inf)
    own = means + stds * rough_score(tail)
    slack = ROUGH_SCORE_ERROR * stds + 4 * info.eps * jnp.maximum(jnp.abs(means), jnp.abs(own)) + info.tiny
    total, low, support_end, high = reduce(
        sums=[jnp.where(sound, weights, jnp.nan)],
        least=[jnp.where(live, own - slack, jnp.inf), jnp.where(live, jnp.where(point, means, -jnp.inf), jnp.inf)],
        most=[jnp.where(live, own + slack, -jnp.inf)],
    )
    valid = (total > 0) & (total < jnp.inf) & (tail >= 0)
    weights = weights / total
    atoms = jnp.where(live & point, means, jnp.nan)
    scales = jnp.where(point, 1, stds)
    # A level that equals a sum of point masses, but for rounding, belongs to the last of them.
    target = tail * (1 - 8 * info.eps * sign)

    def advance(state: _State) -> _State:
        y, on_atom = _nearest_atom(state.y, atoms, state.low, state.high)
        z = (y - means) / scales
        cdf, pdf = cdf_and_pdf(z)
        slope = jnp.where(point | (pdf == 0), 0, weights * pdf / scales)
        below, jump, density, bend = reduce(
            sums=[
                jnp.where(point, jnp.where(y > means, weights, 0), weights * cdf),
                jnp.where(atoms == y, weights, 0),
                slope,
                jnp.where(slope == 0, 0, -slope * z / scales),
            ]
        )
        low = jnp.where(below + jump < target, y, state.low)
        high = jnp.where(below >= target, y, state.high)
        close = jnp.abs(below - tail) <= (64 if info.bits == 64 else 8) * info.eps * tail
        found = jnp.where(on_atom, (below < target) & (below + jump >= target), close)

        middle = 0.5 * low + 0.5 * high
        spent = ~((middle > low) & (middle < high))
        forced = (state.step >= _FREE_STEPS) & (state.step & 1 == 0)
        proposal = jnp.where(forced, _middle_float(low, high), middle)
        if halley:
            move = log_halley(below, density, bend, tail)
            # A move lost to rounding proves nothing, as a narrow component may sit at y. Close the bracket instead.
            least = info.eps * jnp.abs(y)
            move = jnp.where(jnp.abs(move) < least, jnp.where(below < target, least, -least), move)
            shrinks = jnp.abs(move) <= jnp.maximum(0.7 * state.last_move, least)
            proposal = jnp.where((y + move > low) & (y + move < high) & shrinks & ~forced, y + move, proposal)
        answer = jnp.where(found, y, jnp.where(spent, jnp.where(sign > 0, high, low), proposal))
        # Finished rows are frozen, or rounding would keep the whole chunk going.
        answer = jnp.where(state.done, state.y, answer)
        return _State(state.step + 1, answer, low, high, jnp.abs(answer - y), state.done | found | spent)

    low = jnp.maximum(low, -info.max)
    high = jnp.minimum(high, info.max)
    start = jnp.where((guess > low) & (guess < high), guess, 0.5 * low + 0.5 * high)
    state = _State(jnp.int32(0), start, low, high, high - low, ~valid | (tail == 0))
    state = lax.while_loop(lambda state: (state.step < _MAX_STEPS) & ~state.done.all(), advance, state)
    return jnp.where(valid, jnp.where(tail == 0, support_end, state.y), jnp.nan)


def _nearest_atom(y: Rows, atoms: Components, low: Rows, high: Rows) -> tuple[Rows, Array]:
    """Point masses in the bracket are tried first. Once none is left, the CDF is smooth there."""
    inside = (atoms > low) & (atoms < high)
    above, below = reduce(
        least=[jnp.where(inside & (atoms >= y), atoms, jnp.inf)],
        most=[jnp.where(inside & (atoms < y), atoms, -jnp.inf)],
    )
    nearest = jnp.where(above - y <= y - below, above, below)
    exists = jnp.isfinite(nearest)
    return jnp.where(exists, nearest, y), exists


def _middle_float(low: Rows, high: Rows) -> Rows:
    """The float with as many floats below it as above it in the bracket; 0 if the bracket holds it."""
    integer = jnp.dtype(f"int{8 * low.dtype.itemsize}")
    a, b = (lax.bitcast_convert_type(jnp.abs(end), integer) for end in (low, high))
    size = lax.bitcast_convert_type(a + ((b - a) >> 1), low.dtype)
    return jnp.where(low >= 0, size, jnp.where(high <= 0, -size, 0))
