"""The chance that a standard normal z has normals·z ≤ distances in every row, by spherical-radial decomposition.

Write z = r u, where the direction u is uniform on the sphere and |r| has the chi distribution. The line along u meets
the polytope in an interval, whose ends are the nearest of the crossings distance_i / (normal_i·u) on each side. So

    P = mean over u of [G(high(u)) − G(low(u))],   G(r) = ½ sign(r) P(χ_D ≤ |r|).

The directions come from a fixed lattice, so the answer is a continuous function that needs no seed.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc

from ._device import on_cpu
from ._normal import LOG_SQRT_2PI
from ._rows import larger, reduce, smaller

if TYPE_CHECKING:
    from jaxtyping import Float

    Normals = Float[Array, "n D"]  # each of length 1 or 0; D is even
    Distances = Float[Array, "n"]
    Directions = Float[Array, "D lines"]
    Lines = Float[Array, "lines"]

FAR = 1e4  # stands for an infinite distance
BLOCK = 4096  # so many lines stay in a CPU's cache
# The size of each array that an accelerator works on at once. More would fill it better, and take more of its memory.
_ACCELERATOR_NUMBERS = 1 << 20
# Few lines meet a limit that passes this close to the origin, so its slopes are found within its own face.
_NEAR = 0.2
# Limits are written out in groups of this size, up to so many entries of the normals. More would run faster, and
# compile more slowly.
_GROUP = 6
_MOST_WRITTEN_OUT = 200
# Up to so many dimensions, the chi distribution's finite series is faster than the incomplete gamma function.
_MOST_IN_SERIES = 64


def spread_directions(dimensions: int, count: int) -> np.ndarray:
    """Unit vectors (D, count), spread evenly. Each pair of coordinates has an angle and a share of the length."""
    points = _lattice(dimensions - 1, 2 * count)[:, :count]
    pairs = dimensions // 2
    angles = 2 * np.pi * points[::2]
    kept = points[1::2] ** (1 / np.arange(pairs - 1, 0, -1))[:, None]
    left = np.cumprod(np.vstack([np.ones(count), kept, np.zeros(count)]), axis=0)
    radii = np.sqrt(left[:-1] - left[1:])
    return np.stack([radii * np.cos(angles), radii * np.sin(angles)], 1).reshape(dimensions, count)


def _lattice(dimensions: int, count: int) -> np.ndarray:
    """A rank-1 lattice of a power of two of points, each of whose steps is the best of a few given those before it.

    Angles take odd steps and shares even ones, so that the second half of the points is opposite to the first.
    """
    index = np.arange(count)
    roughness = 2 * np.pi**2 * ((index / count - 0.5) ** 2 - 1 / 12) * min(0.5, 3 / dimensions)
    product = 1 + roughness
    rows = [index + 0.5]
    tries = max(8, 512 // dimensions)
    for axis in range(1, dimensions):
        marks = (axis * tries + np.arange(tries)) * math.sqrt(2) % 1
        steps = (2 * (marks * count / 4).astype(int) + 1) << axis % 2
        best = min((step * index & count - 1 for step in steps), key=lambda row: (roughness[row] @ product).round(6))
        product = product * (1 + roughness[best])
        rows.append(best + (1 if axis % 2 else 0.5))
    return np.array(rows) / count


@jax.custom_jvp
def chances(normals: Array, distances: Array, directions: Directions) -> Array:
    """The chance of each of P polytopes, from their normals (P, n, D) and distances (P, n)."""
    # Made from both arguments, the zeros vary over the same mesh axes as the terms do under `shard_map`.
    zeros = jnp.zeros_like(normals[:, 0, 0] * distances[:, 0])
    return _mean_over_blocks(_chance, normals, distances, directions, zeros)


@chances.defjvp
def _chances_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    normals, distances, directions = primals
    zeros = jnp.zeros_like(normals * distances[..., None])
    by_normal, by_distance = _mean_over_blocks(_slopes, normals, distances, directions, (zeros, zeros[..., 0]))
    return chances(*primals), jnp.sum(by_normal * tangents[0], (1, 2)) + jnp.sum(by_distance * tangents[1], 1)


def _mean_over_blocks(
    estimate: Callable[[Normals, Distances, Directions], Any],
    normals: Array,
    distances: Array,
    directions: Directions,
    zeros: Any,
) -> Any:
    """Each polytope's estimate, averaged over blocks of directions. The work space is that of one block."""
    blocks = directions.shape[1] // BLOCK
    polytopes_at_once = None if on_cpu() else max(_ACCELERATOR_NUMBERS // (BLOCK * max(normals.shape[1:])), 1)

    def add_block(state: tuple[Array, Any]) -> tuple[Array, Any]:
        index, total = state
        block = lax.dynamic_slice_in_dim(directions, index * BLOCK, BLOCK, axis=1)
        terms = lax.map(
            lambda polytope: estimate(polytope[0], polytope[1], block),
            (normals, distances),
            batch_size=polytopes_at_once,
        )
        return index + 1, jax.tree.map(jnp.add, total, terms)

    # Out of a `scan`, JAX would hoist what no block changes, and store it for all the polytopes at once.
    _, total = lax.while_loop(lambda state: state[0] < blocks, add_block, (jnp.int32(0), zeros))
    return jax.tree.map(lambda term: term / blocks, total)


def _chance(normals: Normals, distances: Distances, directions: Directions) -> Array:
    """One polytope's chance. It is empty, has the origin outside or near a limit, or has it well inside."""

    def by(interval: Callable[..., tuple[Lines, Lines]]) -> Callable[[], Lines]:
        return lambda: _between(*interval(normals, distances, directions), len(directions))

    ways = (lambda: jnp.zeros_like(directions[0] * distances[0]), by(_interval), by(_interval_from_inside))
    return lax.switch(jnp.sum(distances.min() > jnp.array([-FAR, 1 / FAR], distances.dtype)), ways).mean()


def _approach_rates(normals: Normals, directions: Directions) -> Array:
    """(n, lines): how fast each line nears each limit. Never 0, so that it can divide."""
    if normals.shape[0] <= _GROUP and normals.shape[1] <= 16:
        return (
            functools.reduce(lax.add, (normals[:, axis, None] * row[None] for axis, row in enumerate(directions)))
            + 1e-14
        )
    return jnp.matmul(normals, directions, precision="highest") + 1e-14


def _interval(normals: Normals, distances: Distances, directions: Directions) -> tuple[Lines, Lines]:
    """Where each line enters the polytope, and where it leaves. One that misses it leaves first."""

    def ends(rows: slice) -> tuple[Array, Array]:
        rates = _approach_rates(normals[rows], directions)
        crossings = distances[rows, None] / rates
        return jnp.where(rates > 0, crossings, FAR), jnp.where(rates > 0, -FAR, crossings)

    return _extremes(ends, normals)[::-1]


def _interval_from_inside(normals: Normals, distances: Distances, directions: Directions) -> tuple[Lines, Lines]:
    """As `_interval`, with the origin inside. The crossings' reciprocals are linear, so no limit divides."""
    scaled = normals / distances[:, None]
    least, most = _extremes(lambda rows: (_approach_rates(scaled[rows], directions),) * 2, normals)
    return -1 / larger(-least, jnp.full_like(most, 1 / FAR)), 1 / larger(most, jnp.full_like(most, 1 / FAR))


def _extremes(terms: Callable[[slice], tuple[Array, ...]], normals: Normals) -> tuple[Lines, Lines]:
    """Over all the limits, the least of their first terms and the most of their second."""
    # Written out in small groups, the products, divisions and comparisons compile to one pass for each.
    size = _GROUP if normals.size <= _MOST_WRITTEN_OUT else len(normals)
    groups = (terms(slice(first, first + size)) for first in range(0, len(normals), size))
    least, most = zip(*(reduce(least=[first], most=[second]) for first, second in groups), strict=True)
    return functools.reduce(smaller, least), functools.reduce(larger, most)


def _between(low: Lines, high: Lines, dimensions: int) -> Lines:
    """The chance of an interval of a line."""
    ends = [jnp.where(end < 0, -1, 1).astype(end.dtype) * (1 - _beyond(end, dimensions)) for end in (low, high)]
    return jnp.where(high > low, 0.5 * (ends[1] - ends[0]), 0)


def _beyond(radius: Lines, dimensions: int) -> Lines:
    """P(|z| > |radius|). In few dimensions the incomplete gamma function is a short sum."""
    half = 0.5 * radius * radius
    odd = dimensions % 2
    if dimensions > _MOST_IN_SERIES:
        return gammaincc(dimensions / 2, smaller(half, jnp.full_like(half, FAR)))
    half = smaller(half, jnp.full_like(half, 85))
    series = jnp.ones_like(half)
    for k in range(dimensions // 2 - 1, 0, -1):
        series = 1 + series * half * (1 / (k + odd / 2))
    tail = series * _decay(half)
    if odd:
        tail = lax.erfc(jnp.sqrt(half)) + tail * jnp.sqrt(half * (4 / math.pi))
    return jnp.where(half < 85, tail, 0)


def _decay(x: Lines) -> Lines:
    """exp(−x). In float64, squaring a short series takes half the time, and errs by a relative 1e-14·x⁵."""
    if x.dtype != jnp.float64:
        return jnp.exp(-x)
    x = x * (-1 / 1024)
    return lax.integer_pow(1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24)))), 1024)


def _slopes(normals: Normals, distances: Distances, directions: Directions) -> tuple[Normals, Distances]:
    """The chance's derivatives. Each end of a line's interval moves with the limit that sets it."""
    rates = _approach_rates(normals, directions)
    size = len(directions)
    crossings = distances[:, None] / rates
    rows = jnp.arange(len(normals))[:, None]
    ahead = jnp.where(rates > 0, crossings, FAR)
    behind = jnp.where(rates > 0, -FAR, crossings)
    low = behind.max(0)
    high = ahead.min(0)

    def pull(end: Lines, row: Array) -> Array:
        end = jnp.clip(jnp.abs(end), 1e-30, FAR)
        logs = (size - 1) * jnp.log(end) - 0.5 * end * end - size / 2 * math.log(2) - math.lgamma(size / 2)
        return jnp.where((rows == row) & (high > low), jnp.exp(logs), 0)

    pulls = (pull(high, ahead.argmin(0)) - pull(low, behind.argmax(0))) / rates / rates.shape[1]
    along_lines = -jnp.matmul(pulls * crossings, directions.T, precision="highest"), pulls.sum(1)
    in_face = functools.partial(_face_slopes, normals, distances, directions)

    def choose(row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        return lax.cond(jnp.abs(distances[row[0]]) < _NEAR, in_face, lambda _: row[1:], row[0])

    return lax.map(choose, (rows[:, 0], *along_lines))


def _face_slopes(normals: Normals, distances: Distances, directions: Directions, row: Array) -> tuple[Array, Array]:
    """One limit's derivatives: the density on it, times the mean of z and the chance that the others hold there."""
    normal = normals[row]
    distance = distances[row]
    size = len(directions)
    cosines = jnp.sum(normals * normal[None], 1)
    others = normals - cosines[:, None] * normal[None]
    room = distances - cosines * distance
    noise = float(jnp.finfo(normal.dtype).eps) ** 0.5
    # Of limits that coincide, the first takes the whole slope.
    holds = room > jnp.where(jnp.arange(len(normals)) < row, noise, -noise).astype(room.dtype)
    parallel = jnp.sum(others * others, 1) < noise * noise
    low, high = _interval(others, jnp.where(parallel, jnp.where(holds, FAR, -FAR), room), directions)
    mean_radius = math.sqrt(2) * math.exp(math.lgamma((size + 1) / 2) - math.lgamma(size / 2))
    moments = jnp.where(high > low, 0.5 * mean_radius * (_beyond(low, size + 1) - _beyond(high, size + 1)), 0)
    density = jnp.exp(-0.5 * distance * distance - LOG_SQRT_2PI)
    return -density * jnp.mean(directions * moments[None], 1), density * _between(low, high, size).mean()
