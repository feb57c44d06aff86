"""The quantile search that answers every row: bisection, safeguarding Halley's method.

It solves F(y) = Σ_k w_k Φ((y − μ_k) / σ_k) = p, for p ≤ ½. The root lies between the least and the greatest of the
components' own quantiles μ_k + σ_k Φ⁻¹(p), which is the first bracket. A Halley step on log F is taken if it stays in
the bracket and is shorter than the last step; otherwise the bracket is halved. A component with σ_k = 0 is an atom: F
jumps there, so the atoms in the bracket are tried before any other point.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ._normal import ROUGH_SCORE_ERROR, cdf_and_pdf, rough_score
from ._rows import TailProblem, reduce

if TYPE_CHECKING:
    from ._rows import Components, Rows

# After these steps, every other one halves the count of floats in the bracket, and 64 such halvings end any search.
# Fewer free steps would bound a hard row sooner, and slow an ordinary one.
_FREE_STEPS = 24
_MAX_STEPS = 600


class _SearchState(NamedTuple):
    step: Array
    y: Rows
    low: Rows
    high: Rows
    last_move: Rows
    done: Array


def search(problem: TailProblem, guess: Rows, *, halley: bool) -> Rows:
    """The quantile y of each row, or NaN for an invalid one. A guess outside the bracket is ignored."""
    tail, sign, weights, means, stds = problem
    info = jnp.finfo(means.dtype)
    has_weight = weights > 0
    is_atom = stds == 0
    is_valid_component = (weights >= 0) & (stds >= 0) & (stds < jnp.inf) & (jnp.abs(means) < jnp.inf)
    score = rough_score(tail)
    component_quantiles = means + stds * score
    slack = (
        ROUGH_SCORE_ERROR * stds + 4 * info.eps * jnp.maximum(jnp.abs(means), jnp.abs(component_quantiles)) + info.tiny
    )
    total, mean, square, low, support_end, high = reduce(
        sums=[jnp.where(is_valid_component, weights, jnp.nan), weights * means, weights * (means**2 + stds**2)],
        least=[
            jnp.where(has_weight, component_quantiles - slack, jnp.inf),
            jnp.where(has_weight, jnp.where(is_atom, means, -jnp.inf), jnp.inf),
        ],
        most=[jnp.where(has_weight, component_quantiles + slack, -jnp.inf)],
    )
    valid = (total > 0) & (total < jnp.inf) & (tail >= 0)
    weights = weights / total
    atoms = jnp.where(has_weight & is_atom, means, jnp.nan)
    scales = jnp.where(is_atom, 1, stds)
    # A level that equals a sum of point masses, but for rounding, belongs to the last of them.
    target = tail * (1 - 8 * info.eps * sign)

    def advance(state: _SearchState) -> _SearchState:
        y, on_atom = _nearest_atom(state.y, atoms, state.low, state.high)
        z = (y - means) / scales
        cdf, pdf = cdf_and_pdf(z)
        slope = jnp.where(is_atom | (pdf == 0), 0, weights * pdf / scales)
        below, jump, density, density_slope = reduce(
            sums=[
                jnp.where(is_atom, jnp.where(y > means, weights, 0), weights * cdf),
                jnp.where(atoms == y, weights, 0),
                slope,
                jnp.where(slope == 0, 0, -slope * z / scales),
            ]
        )
        low = jnp.where(below + jump < target, y, state.low)
        high = jnp.where(below >= target, y, state.high)
        is_close = jnp.abs(below - tail) <= (64 if info.bits == 64 else 8) * info.eps * tail
        is_root = jnp.where(on_atom, (below < target) & (below + jump >= target), is_close)

        middle = 0.5 * low + 0.5 * high
        is_exhausted = ~((middle > low) & (middle < high))
        must_bisect = (state.step >= _FREE_STEPS) & (state.step & 1 == 0)
        proposal = jnp.where(must_bisect, _middle_float(low, high), middle)
        if halley:
            move = _log_halley(below, density, density_slope, tail)
            # A move lost to rounding proves nothing, as a narrow component may sit at y. Close the bracket instead.
            least = info.eps * jnp.abs(y)
            move = jnp.where(jnp.abs(move) < least, jnp.where(below < target, least, -least), move)
            shrinks = jnp.abs(move) <= jnp.maximum(0.7 * state.last_move, least)
            proposal = jnp.where((y + move > low) & (y + move < high) & shrinks & ~must_bisect, y + move, proposal)
        answer = jnp.where(is_root, y, jnp.where(is_exhausted, jnp.where(sign > 0, high, low), proposal))
        # Finished rows are frozen, or rounding would keep the whole chunk going.
        answer = jnp.where(state.done, state.y, answer)
        return _SearchState(state.step + 1, answer, low, high, jnp.abs(answer - y), state.done | is_root | is_exhausted)

    low = jnp.maximum(low, -info.max)
    high = jnp.minimum(high, info.max)
    # With no guess, that is the quantile of one normal with the same moments. Any point would do, if more slowly.
    guess = jnp.where(jnp.isnan(guess), (mean + score * jnp.sqrt(square * total - mean * mean)) / total, guess)
    start = jnp.where((guess > low) & (guess < high), guess, 0.5 * low + 0.5 * high)
    state = _SearchState(jnp.int32(0), start, low, high, high - low, ~valid | (tail == 0))
    state = lax.while_loop(lambda state: (state.step < _MAX_STEPS) & ~state.done.all(), advance, state)
    return jnp.where(valid, jnp.where(tail == 0, support_end, state.y), jnp.nan)


def _log_halley(mass: Rows, density: Rows, density_slope: Rows, tail: Rows) -> Rows:
    """Halley's step on log(mass), which is close to a parabola far into the tail."""
    newton = -jnp.log(mass / tail) * mass / density
    return newton / jnp.clip(1 + 0.5 * newton * (density_slope / density - density / mass), 0.5, 4)


def _nearest_atom(y: Rows, atoms: Components, low: Rows, high: Rows) -> tuple[Rows, Array]:
    """The atom in the bracket that is nearest to y, or else y, and whether there is such an atom."""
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
