"""What a mixture on the line gives in closed form: density, tails and tail expectation.

A masked branch is given harmless operands too. Its NaN would otherwise reach the gradient.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from ._checks import check_components, mixture_shape, require
from ._device import outermost_jit, rows_within
from ._edge import any_jax, as_numpy, in_jax
from ._normal import LOG_SQRT_2PI, normal_cdf
from ._objects import line_parameters
from ._quantile import mixture_quantile
from ._stream import BroadcastRows, stream

if TYPE_CHECKING:
    from jaxtyping import Float

    Batch = Float[Array, "*batch"]
    Column = Float[Array, "*batch 1"]
    Components = Float[Array, "*batch K"]


def mixture_cdf(x: Any, weights: Any, means: Any = None, stds: Any = None) -> Any:
    """P(X ≤ x). Shapes, dtypes and errors are those of `mixture_quantile`."""
    weights, means, stds = line_parameters(weights, means, stds)
    return _evaluate(_cdf, x, weights, means, stds)


def mixture_sf(x: Any, weights: Any, means: Any = None, stds: Any = None) -> Any:
    """P(X > x), with all its digits far into the upper tail."""
    weights, means, stds = line_parameters(weights, means, stds)
    return _evaluate(_sf, x, weights, means, stds)


def mixture_logcdf(x: Any, weights: Any, means: Any = None, stds: Any = None) -> Any:
    """log P(X ≤ x), also where the probability itself underflows or rounds to 1."""
    weights, means, stds = line_parameters(weights, means, stds)
    return _evaluate(_logcdf, x, weights, means, stds)


def mixture_pdf(x: Any, weights: Any, means: Any = None, stds: Any = None) -> Any:
    """The density. It is infinite on a point mass."""
    weights, means, stds = line_parameters(weights, means, stds)
    return _evaluate(_pdf, x, weights, means, stds)


def mixture_logpdf(x: Any, weights: Any, means: Any = None, stds: Any = None) -> Any:
    """The log of the density, also where the density itself underflows."""
    weights, means, stds = line_parameters(weights, means, stds)
    return _evaluate(_logpdf, x, weights, means, stds)


def mixture_cvar(level: Any, weights: Any, means: Any = None, stds: Any = None) -> Any:
    """The mean of the highest 1 − level of outcomes. For the lowest, negate the means and the answer."""
    weights, means, stds = line_parameters(weights, means, stds)
    return _evaluate(_cvar, mixture_quantile(level, weights, means, stds), weights, means, stds, level)


def _evaluate(kernel: Callable[..., Array], x: Any, weights: Any, means: Any, stds: Any, *more: Any) -> Any:
    """A closed form `kernel` at x: on the device for JAX arrays, and streamed with checks for NumPy ones."""
    if any_jax(x, weights, means, stds):
        return in_jax(partial(_on_device, kernel), weights, means, stds, x, *more)
    x, *parts = as_numpy(x=x, weights=weights, means=means, stds=stds)
    batch = mixture_shape("x", x, *parts)[:-1]
    vectors = [np.broadcast_to(a, batch).reshape(-1) for a in (x, *more)]
    values = np.empty(math.prod(batch))
    compiled = outermost_jit(_first_rows, 0)
    stream(lambda *rows: [compiled(kernel, *rows)], vectors, [BroadcastRows(part, batch) for part in parts], [values])
    if values.size == 0 or np.isnan(values).any():
        require("x", x, ~np.isnan(x), "a number")
        check_components(*parts)
    return values.reshape(batch)[()]


def _first_rows(kernel: Callable[..., Array], count: Array, *rows: Array) -> Array:
    """The kernel in the first `count` rows of a block, a chunk at a time."""
    size = min(len(rows[0]), rows_within(4096, 1 << 24, rows[-1].shape[1]))

    def chunk(i: Array, values: Array) -> Array:
        part = [lax.dynamic_slice_in_dim(a, i * size, size) for a in rows]
        return lax.dynamic_update_slice_in_dim(values, _on_device(kernel, *part[-3:], *part[:-3]), i * size, 0)

    return lax.fori_loop(0, (count + size - 1) // size, chunk, jnp.zeros_like(rows[0]))


@partial(jax.jit, static_argnums=0)
def _on_device(
    kernel: Callable[..., Array], weights: Array, means: Array, stds: Array, x: Array, *more: Array
) -> Array:
    """The kernel of the normalised mixtures, and NaN in the rows that are invalid."""
    mixture_shape("x", x, weights, means, stds)
    weights, means, stds = jnp.broadcast_arrays(*jnp.atleast_1d(weights, means, stds))
    sound = (weights >= 0) & (stds >= 0) & (stds < jnp.inf) & jnp.isfinite(means)
    total = jnp.where(sound, weights, jnp.nan).sum(-1)
    valid = (total > 0) & (total < jnp.inf) & ~jnp.isnan(x)
    weights, means, stds = (jnp.where(valid[..., None], a, 1) for a in (weights, means, stds))
    columns = (jnp.where(valid, a, 0)[..., None] for a in (x, *more))
    return jnp.where(valid, kernel(weights / weights.sum(-1, keepdims=True), means, stds, *columns), jnp.nan)


def _scores(means: Components, stds: Components, x: Column) -> tuple[Components, Components, Array]:
    """z, the stds, and where a component is a step as seen from x. There the first two are stand-ins."""
    is_step = ~(jnp.abs(x - means) < stds * float(jnp.finfo(x.dtype).max) ** 0.45)
    scales = jnp.where(is_step, 1, stds)
    return jnp.where(is_step, 0, x - means) / scales, scales, is_step


def _probability(weights: Components, masses: Components) -> Batch:
    """Σ weight·mass, which rounding may not take above 1."""
    total = jnp.sum(weights * masses, -1) / weights.sum(-1)
    return jnp.where(total > 1, 1, total)


def _cdf(weights: Components, means: Components, stds: Components, x: Column) -> Batch:
    z, _, is_step = _scores(means, stds, x)
    return _probability(weights, jnp.where(is_step, (x >= means).astype(z.dtype), normal_cdf(z)))


def _sf(weights: Components, means: Components, stds: Components, x: Column) -> Batch:
    z, _, is_step = _scores(means, stds, x)
    return _probability(weights, jnp.where(is_step, (x < means).astype(z.dtype), normal_cdf(-z)))


def _log_sum(weights: Components, logs: Components, absent: Array) -> Batch:
    """log Σ weight·exp(log), with no log of a weight: its slope at 0 would be NaN."""
    peak = lax.stop_gradient(jnp.where((weights > 0) & ~absent, logs, -jnp.inf).max(-1))
    empty = peak == -jnp.inf
    peak = jnp.where(empty, 0, peak)
    odds = jnp.exp(jnp.minimum(logs - peak[..., None], math.log(jnp.finfo(logs.dtype).max) / 3))
    total = jnp.where(absent, 0, weights * odds).sum(-1)
    return jnp.where(empty, -jnp.inf, peak + jnp.log(jnp.where(empty, 1, total)))


def _logcdf(weights: Components, means: Components, stds: Components, x: Column) -> Batch:
    z, _, is_step = _scores(means, stds, x)
    low = _log_sum(weights, jnp.where(is_step, 0, log_ndtr(z, series_order=7)), is_step & (x < means))
    rest = _sf(weights, means, stds, x)
    return jnp.where(rest < 0.5, jnp.log1p(-jnp.where(rest < 0.5, rest, 0)), low)


def _logpdf(weights: Components, means: Components, stds: Components, x: Column) -> Batch:
    z, scales, is_step = _scores(means, stds, x)
    on_atom = jnp.any((weights > 0) & (stds == 0) & (x == means), -1)
    return jnp.where(on_atom, jnp.inf, _log_sum(weights, -0.5 * z * z - jnp.log(scales) - LOG_SQRT_2PI, is_step))


def _pdf(weights: Components, means: Components, stds: Components, x: Column) -> Batch:
    z, scales, is_step = _scores(means, stds, x)
    on_atom = jnp.any((weights > 0) & (stds == 0) & (x == means), -1)
    densities = jnp.where(is_step, 0, jnp.exp(-0.5 * z * z - LOG_SQRT_2PI) / scales)
    return jnp.where(on_atom, jnp.inf, jnp.sum(weights * densities, -1))


def _cvar(weights: Components, means: Components, stds: Components, quantile: Column, level: Column) -> Batch:
    """q + E[max(X − q, 0)] / (1 − level), which also splits a point mass at the quantile q rightly."""
    x = jnp.where(jnp.isfinite(quantile), quantile, 0)
    z, scales, is_step = _scores(means, stds, x)
    smooth = scales * (jnp.exp(-0.5 * z * z - LOG_SQRT_2PI) - z * normal_cdf(-z))
    excess = jnp.sum(weights * jnp.where(is_step, jnp.where(means > x, means - x, 0), smooth), -1, keepdims=True)
    inner = x + excess / jnp.where(level < 1, 1 - level, 1)
    mean = jnp.sum(weights * means, -1, keepdims=True)
    return jnp.where(quantile == -jnp.inf, mean, jnp.where(level < 1, inner, quantile))[..., 0]
