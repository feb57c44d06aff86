"""Where EM starts: from k-means on a subsample, or from a given mixture brought to the right size."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._gaussian import GaussianStack, features, from_moments

# The candidates for each k-means++ centre, and Lloyd's steps. More give a better start, and take longer.
TRIALS = 4
_LLOYD_STEPS = 6


def k_means_rows(components: int) -> int:
    """The size of the subsample. More rows find smaller clusters, and take longer."""
    return max(1024, 32 * components)


def from_k_means(x: Array, weights: Array, draws: Array, live: Array, ridge: Array, diagonal: bool) -> GaussianStack:
    """Greedy k-means++ and a few Lloyd steps. x is (D, n), live (K, fits) and the uniform draws (K, fits, TRIALS)."""
    x = _subsample(x, weights, k_means_rows(len(live)))
    squares = jnp.sum(x * x, 0)

    def distances(centres: Array) -> Array:
        products = jnp.matmul(centres, x, precision="highest")
        return jnp.maximum(squares - 2 * products + jnp.sum(centres * centres, -1)[..., None], 0)

    def add_centre(nearest: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        draw, first = step
        odds = jnp.cumsum(jnp.where(first, 1, nearest), -1)
        picks = jnp.sum(odds[:, None, :-1] < (draw * odds[:, -1:])[..., None], -1)
        tried = x.T[picks]
        after = jnp.minimum(nearest[:, None], distances(tried))
        best = jnp.arange(len(picks)), jnp.where(first, 0, after.sum(-1).argmin(-1))
        return after[best], tried[best]

    far = jnp.full((live.shape[1], x.shape[1]), jnp.inf, x.dtype)
    _, centres = lax.scan(add_centre, far, (draws, jnp.arange(len(live)) == 0))

    def members(centres: Array) -> Array:
        gaps = jnp.where(live[..., None], distances(centres), jnp.inf)
        return (gaps == gaps.min(0)).astype(x.dtype)

    def lloyd(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        member = members(state[0])
        return jnp.matmul(member, x.T, precision="highest") / jnp.maximum(member.sum(-1), 1)[..., None], member

    _, member = lax.fori_loop(0, _LLOYD_STEPS, lloyd, (centres, jnp.zeros((*live.shape, x.shape[1]), x.dtype)))
    # Each cluster borrows one average sample, so that a small one does not start as a spike that EM cannot leave.
    member = member + 1 / x.shape[1]
    return from_moments(jnp.matmul(member, features(x, diagonal).T, precision="highest"), live, ridge, diagonal)


def _subsample(x: Array, weights: Array, size: int) -> Array:
    """Rows in proportion to their weights. Golden-ratio steps spread evenly and match no period in the data."""
    total = jnp.cumsum(weights)
    marks = (0.5 + jnp.arange(size, dtype=x.dtype) * 0.6180339887498949) % 1
    return x[:, jnp.searchsorted(total, marks * total[-1], side="right")]


def resized(start: GaussianStack, counts: Array, capacity: int) -> GaussianStack:
    """Each start (K, fits) with as many components as its count: the lightest are dropped, or the heaviest split."""
    return jax.vmap(lambda mixture, count: _resize(mixture, count, capacity), (1, 0), 1)(start, counts)


def _resize(mixture: GaussianStack, count: Array, capacity: int) -> GaussianStack:
    """One mixture with `count` components in `capacity` places."""
    before = mixture.weights
    slots = jnp.arange(len(before))
    earlier = slots < slots[:, None]
    keep = (before > 0) & (jnp.sum((before > before[:, None]) | ((before == before[:, None]) & earlier), 1) < count)
    order = jnp.sum(jnp.cumsum(keep) <= slots[:capacity, None], 1) % len(before)
    kept = keep.sum(dtype=count.dtype)
    weights = jnp.where(slots[:capacity] < kept, before[order], 0)
    mixture = GaussianStack(weights / weights.sum(), mixture.means[order], mixture.covariances[order])

    def split(slot: Array, mixture: GaussianStack) -> GaussianStack:
        weights, means, covariances = mixture
        parent = weights.argmax()
        spread = covariances[parent]
        variances = spread if mixture.diagonal else jnp.diagonal(spread)
        widest = variances.argmax()
        axis = jnp.where(jnp.arange(len(spread)) == widest, spread, 0) if mixture.diagonal else spread[widest]
        # The two halves keep their parent's mean and covariance.
        shift = 0.7 * axis * lax.rsqrt(variances[widest])
        spread = spread - (shift * shift if mixture.diagonal else jnp.outer(shift, shift))
        side = (slots[:capacity] == slot).astype(weights.dtype) - (slots[:capacity] == parent).astype(weights.dtype)
        halves = GaussianStack(weights[parent] / 2, means[parent] + side[:, None] * shift, spread)
        return jax.tree.map(
            lambda new, old: jnp.where(side != 0, jnp.broadcast_to(new, old.shape).T, old.T).T, halves, mixture
        )

    return lax.fori_loop(kept, count, split, mixture)
