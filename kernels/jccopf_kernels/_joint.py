"""Mixtures in several dimensions: density and conditioning. Each is written once, for NumPy and for JAX (`xp`).

Given the variables a at x_a, component k of the others, b, has

    weight ∝ w_k N(x_a; μ_a, Σ_aa),   mean μ_b + Σ_ba Σ_aa⁻¹ (x_a − μ_a),   covariance Σ_bb − Σ_ba Σ_aa⁻¹ Σ_ab.

These come from Cholesky's elimination, which passes over a variable with no variance left, so Σ may be singular.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ._checks import check_finite, check_joint, check_rows, joint_shape
from ._edge import any_jax, as_numpy, in_jax
from ._normal import LOG_SQRT_2PI
from ._objects import joint_parameters


def joint_logpdf(x: Any, weights: Any, means: Any = None, covariances: Any = None) -> Any:
    """The log density at x (..., n, D), as (..., n). A direction with no variance counts as a very narrow one."""
    weights, means, covariances = joint_parameters(weights, means, covariances)
    return _run(_logpdf, (), weights, means, covariances, x=x)


def condition_mixture(
    given: Sequence[int], values: Any, weights: Any, means: Any = None, covariances: Any = None
) -> tuple[Any, Any, Any]:
    """The weights, means and covariances of the other variables, once those numbered `given` have `values` (..., G)."""
    weights, means, covariances = joint_parameters(weights, means, covariances)
    try:
        known = tuple(operator.index(i) for i in given)
    except TypeError:
        raise ValueError(f"given must be a list of variables' numbers, not {given!r}") from None
    return _run(_condition, (known,), weights, means, covariances, values=values)


def _run(function: Callable[..., Any], static: tuple, weights: Any, means: Any, covariances: Any, **point: Any) -> Any:
    """`function` of a point and a mixture: compiled for JAX arrays, and after checks for NumPy ones."""
    if any_jax(weights, means, covariances, *point.values()):
        return in_jax(compiled(function, *static), *point.values(), weights, means, covariances)
    x, *parts = as_numpy(**point, weights=weights, means=means, covariances=covariances)
    joint_shape(*parts)
    check_finite(next(iter(point)), x)
    check_joint(*parts)
    return function(np, *static, x, *parts)


@cache
def compiled(function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """`function(jnp, *static, ...)`, jitted once, with matrix products in full precision."""

    def precise(*arguments: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(jnp, *static, *arguments)

    return jax.jit(precise)


class Eliminated(NamedTuple):
    """What Cholesky's steps on the first variables leave."""

    residuals: Any  # (..., D, D): turns deviations into what the earlier variables leave unexplained
    variances: Any  # (..., steps), of those residuals
    root: Any  # (..., D, steps), of the part of the covariance that is explained
    rest: Any  # (..., D, D), the part that is not


def eliminate(xp: Any, covariances: Any, steps: int) -> Eliminated:
    """Cholesky's steps on the first variables. One that the earlier ones determine is passed over."""
    eps = xp.finfo(covariances.dtype).eps
    size = covariances.shape[-1]
    noise = 8 * size * eps * xp.abs(xp.diagonal(covariances, axis1=-2, axis2=-1))
    # The same stand-in variance for all components, so that a duplicated variable leaves their odds alone.
    stand_in = xp.maximum(noise.max(-2, keepdims=True), eps * eps)
    residuals = xp.broadcast_to(xp.eye(size, dtype=covariances.dtype), covariances.shape)
    rest = covariances
    variances = [rest[..., 0, :0]]
    root = [rest[..., :0]]
    for j in range(steps):
        has_variance = rest[..., j, j : j + 1] > noise[..., j : j + 1]
        variance = xp.where(has_variance, rest[..., j, j : j + 1], stand_in[..., j : j + 1])
        column = xp.where(has_variance & (xp.arange(size) >= j), rest[..., j], 0) / xp.sqrt(variance)
        gain = xp.where(xp.arange(size) > j, column, 0) / xp.sqrt(variance)
        residuals = residuals - gain[..., None] * residuals[..., j : j + 1, :]
        rest = rest - column[..., None] * column[..., None, :]
        variances.append(variance)
        root.append(column[..., None])
    return Eliminated(residuals, xp.concatenate(variances, -1), xp.concatenate(root, -1), rest)


def _odds(xp: Any, weights: Any, logs: Any) -> tuple[Any, Any]:
    """weights·exp(logs − peak), and the peak. Invalid weights give NaN."""
    peak = xp.where(weights > 0, logs, -xp.inf).max(-1, keepdims=True)
    return xp.where(weights >= 0, weights, xp.nan) * xp.exp(xp.minimum(logs - peak, 25)), peak[..., 0]


def _logpdf(xp: Any, x: Any, weights: Any, means: Any, covariances: Any) -> Any:
    batch, components, size = joint_shape(weights, means, covariances)
    check_rows("x", x, batch, size)
    means = xp.broadcast_to(means, (*means.shape[:-2], components, size))
    residuals, variances, *_ = eliminate(xp, xp.broadcast_to(covariances, (*batch, components, size, size)), size)
    whiten = residuals / xp.sqrt(variances)[..., None]
    squares = [(((x - means[..., k, None, :]) @ whiten[..., k, :, :].mT) ** 2).sum(-1) for k in range(components)]
    logs = -0.5 * (xp.stack(squares, -1) + xp.log(variances).sum(-1)[..., None, :]) - size * LOG_SQRT_2PI
    odds, peak = _odds(xp, shares_of(xp, weights, components)[..., None, :], logs)
    return peak + xp.log(odds.sum(-1))


def _condition(
    xp: Any, known_variables: tuple[int, ...], values: Any, weights: Any, means: Any, covariances: Any
) -> Any:
    batch, components, size = joint_shape(weights, means, covariances)
    known = [i % size for i in known_variables if -size <= i < size]
    if len(set(known)) != len(known_variables):
        raise ValueError(f"given must be different variables among 0 to {size - 1}, but is {list(known_variables)}")
    count = len(known)
    if values.shape[-1:] != (count,):
        raise ValueError(f"values must have the shape (..., {count}), one for each given variable, not {values.shape}")
    batch = np.broadcast_shapes(batch, values.shape[:-1])
    order = np.array(known + [i for i in range(size) if i not in known])
    means = means[..., order]
    residuals, variances, _, rest = eliminate(xp, covariances[..., order[:, None], order], count)
    residual_gaps = xp.einsum("...ij,...j->...i", residuals[..., :count], values[..., None, :] - means[..., :count])
    logs = -0.5 * (residual_gaps[..., :count] ** 2 / variances + xp.log(variances))
    # A term that all components share, however large, must not drown the others.
    logs = logs - xp.where(weights[..., None] > 0, logs, -xp.inf).max(-2, keepdims=True)
    odds = xp.broadcast_to(_odds(xp, weights, logs.sum(-1))[0], (*batch, components))
    shape = (*batch, components, size - count)
    rest = rest[..., count:, count:]
    spread = xp.diagonal(rest, axis1=-2, axis2=-1)
    before = xp.diagonal(covariances, axis1=-2, axis2=-1)[..., order[count:]]
    has_variance = spread > 8 * size * xp.finfo(rest.dtype).eps * before
    return (
        odds / odds.sum(-1, keepdims=True),
        xp.array(xp.broadcast_to(means[..., count:] - residual_gaps[..., count:], shape)),
        xp.broadcast_to(
            xp.where(has_variance[..., None] & has_variance[..., None, :] | xp.isnan(rest), rest, 0),
            (*shape, shape[-1]),
        ),
    )


def shares_of(xp: Any, weights: Any, components: int) -> Any:
    """The weights (..., K) divided by their sum. A negative weight makes them all NaN."""
    weights = xp.broadcast_to(xp.where(weights >= 0, weights, xp.nan), (*weights.shape[:-1], components))
    return weights / weights.sum(-1, keepdims=True)
