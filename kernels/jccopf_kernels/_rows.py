"""The problem that both quantile searches solve, and reductions over components that compile to one pass.

Rows lie on the last axis and components on the first, so sums vectorise.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

if TYPE_CHECKING:
    from jaxtyping import Float

    Rows = Float[Array, "n"]
    Components = Float[Array, "K n"]

# The components that a reduction unrolls. The compiler does not vectorise over the rows with more.
GROUP = 8


class TailProblem(NamedTuple):
    """Find y with P(Y ≤ y) = tail ≤ 0.5, for Y = sign·X. Near level 1, 1 − F would lose its digits."""

    tail: Rows
    sign: Rows
    weights: Components
    means: Components
    stds: Components


def lower_tail(level: Rows, upper: Array | bool) -> tuple[Rows, Rows]:
    """The smaller tail and its sign. If `upper`, the level is P(X > x)."""
    flip = level > 0.5
    return jnp.where(flip, 1 - level, level), jnp.where(flip != upper, -1, 1).astype(level.dtype)


def reduce(
    sums: Sequence[Components] = (), least: Sequence[Components] = (), most: Sequence[Components] = ()
) -> Sequence[Rows]:
    """Several reductions over the components in one pass, with no term stored. `least` and `most` may drop a NaN."""
    terms = (*sums, *least, *most)
    kinds = [(lax.add, 0.0)] * len(sums) + [(smaller, np.inf)] * len(least) + [(larger, -np.inf)] * len(most)
    starts = tuple(np.array(start, term.dtype) for (_, start), term in zip(kinds, terms, strict=True))

    def merge(a: Sequence[Array], b: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(kind(x, y) for (kind, _), x, y in zip(kinds, a, b, strict=True))

    # The compiler vectorises over the rows only once it has unrolled the components, and it unrolls few.
    size, rows = terms[0].shape
    if size <= GROUP:
        return lax.reduce(terms, starts, merge, (0,))
    group = math.gcd(size, GROUP)
    partial = lax.reduce(tuple(term.reshape(-1, group, rows) for term in terms), starts, merge, (1,))
    return lax.reduce(tuple(partial), starts, merge, (0,))


def fold(merge: Any, terms: Array) -> Array:
    """A reduction over the first axis. Written out, a short one fuses with its neighbours."""
    return functools.reduce(merge, jnp.unstack(terms)) if len(terms) <= 3 * GROUP else merge.reduce(terms, axis=0)


def smaller(a: Array, b: Array) -> Array:
    """The smaller of two. Unlike `minimum` it does not look for NaN, which makes it one instruction."""
    return lax.select(b < a, b, a)


def larger(a: Array, b: Array) -> Array:
    """The larger of two, as `smaller`."""
    return lax.select(b > a, b, a)
