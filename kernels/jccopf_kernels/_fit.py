"""The public face of the fits: checks, padding, and the choice among candidates."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ._checks import check_joint, check_weights, joint_shape, require
from ._device import outermost_jit
from ._edge import any_jax, as_numpy, bucket, for_numpy, in_jax
from ._em import Dataset, Fitted, Settings, fit_all, parameters_per_component
from ._gaussian import Gaussians
from ._shards import Split, find_split, on_each_device
from ._starts import TRIALS

MAX_DIMENSIONS = 1000
MAX_COMPONENTS = 1000
MAX_PARAMETERS = 100_000_000


class MixtureFit(NamedTuple):
    """Fitted mixtures. The batch `...` is the datasets' shape, then an axis of candidates if several were asked for.

    K is the largest candidate. A smaller one has weights of 0 in its last places.
    """

    weights: Any  # (..., K)
    means: Any  # (..., K, D)
    covariances: Any  # (..., K, D, D), also when they are diagonal
    components: Any
    log_likelihood: Any  # summed over the samples, each times its weight
    aic: Any
    bic: Any
    iterations: Any
    converged: Any

    def best(self, criterion: Literal["aic", "bic"] = "aic") -> MixtureFit:
        """The candidate with the lowest criterion, for each dataset. It keeps its padding."""
        if criterion not in ("aic", "bic"):
            raise ValueError(f"criterion must be 'aic' or 'bic', not {criterion!r}")
        scores = getattr(self, criterion)
        if scores.ndim == 0:
            return self
        index = (*np.indices(scores.shape[:-1]), scores.argmin(-1))
        return MixtureFit(*(field[index] for field in self))


class _Plan(NamedTuple):
    counts: tuple[int, ...]
    several: bool
    restarts: int
    slots: int
    diagonal: bool
    max_iterations: int
    tolerance: float
    seed: int
    start_axes: int


_traceable_fit = jax.jit(fit_all, static_argnums=2)


def fit_mixture(
    samples: Any,
    components: int | Sequence[int],
    *,
    restarts: int = 1,
    sample_weights: Any = None,
    start: MixtureFit | tuple[Any, Any, Any] | None = None,
    covariance: Literal["full", "diagonal"] = "full",
    max_iterations: int = 100,
    tolerance: float = 1e-3,
    ridge: Any = None,
    seed: int = 0,
    capacity: int | None = None,
) -> MixtureFit:
    """Fit Gaussian mixtures to `samples` (..., n, D) by EM: every candidate, restart and dataset in one compiled call.

    components: one count, or several candidates. Each keeps its likeliest restart.
    sample_weights: (..., n), as counts: a weight of 2 is the row twice. A row of weight 0 may hold anything.
    start: the first restart begins here. An earlier fit, whose nearest candidate is taken, or one mixture for each
        dataset as (weights, means, covariances). Its lightest components are dropped, or its heaviest split, to fit.
    tolerance: a fit stops once its mean log-likelihood moves by less.
    ridge: added to the variances, in the data's units; a number or (..., D). By default 1e-6 of each column's variance.
    capacity: compile for this many components, so that later calls with up to as many reuse the code.
    """
    counts = _counts(components)
    restarts, max_iterations = _integer("restarts", restarts, 1), _integer("max_iterations", max_iterations, 0)
    if covariance not in ("full", "diagonal"):
        raise ValueError(f"covariance must be 'full' or 'diagonal', not {covariance!r}")
    if not (isinstance(tolerance, int | float | np.number) and tolerance >= 0):
        raise ValueError(f"tolerance must be a number of at least 0, not {tolerance!r}")
    if start is not None and not isinstance(start, MixtureFit) and len(start) != 3:
        raise ValueError("start must be a MixtureFit, or (weights, means, covariances)")
    named = {"samples": samples, "sample_weights": 1 if sample_weights is None else sample_weights}
    named["ridge"] = -1 if ridge is None else ridge
    if start is not None:
        named |= dict(zip(("start weights", "start means", "start covariances"), start[:3], strict=True))
    plan = _Plan(
        tuple(counts.tolist()),
        bool(np.ndim(components)),
        restarts,
        max(bucket(int(counts.max()), 4), _integer("capacity", 0 if capacity is None else capacity, 0)),
        covariance == "diagonal",
        min(max_iterations, 2**31 - 1),
        float(tolerance),
        _integer("seed", seed, 0),
        np.ndim(start.components) if isinstance(start, MixtureFit) else 0,
    )
    if any_jax(*named.values()):
        return in_jax(partial(_with_jax, plan), *named.values())
    arrays = as_numpy(**named)
    if ridge is not None:
        require("ridge", arrays[2], (arrays[2] >= 0) & (arrays[2] < np.inf), "finite and at least 0")
    with for_numpy():
        fit = _fit(np, plan, *arrays)
    if not np.isfinite(fit.log_likelihood).all():
        cause = "" if start is None else "a covariance of start is singular, or "
        raise ValueError(f"the likelihood is not finite: {cause}the samples are too large to square")
    return fit


def _with_jax(plan: _Plan, *arrays: jax.Array) -> MixtureFit:
    by_candidate = plan.start_axes > arrays[0].ndim - 2
    own_axes = (2, 1, 1, 1 + by_candidate, 2 + by_candidate, 3 + by_candidate)[: len(arrays)]
    split = find_split(arrays, own_axes)
    return _fit(jnp, plan, *arrays) if split is None else _on_devices(plan, split, own_axes, *arrays)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _on_devices(plan: _Plan, split: Split, own_axes: tuple[int, ...], *arrays: jax.Array) -> MixtureFit:
    return on_each_device(partial(_fit, jnp, plan), split, arrays, own_axes, check=False)


def _fit(xp: Any, plan: _Plan, samples: Any, weights: Any, ridge: Any, *given: Any) -> MixtureFit:
    if samples.ndim < 2 or 0 in samples.shape:
        raise ValueError(f"samples must have the shape (..., n, D) and not be empty, but have {samples.shape}")
    *batch, rows, dimensions = samples.shape
    counts, real = np.array(plan.counts, np.int32), samples.dtype.type
    weights = _broadcast(xp, "sample_weights", weights, (*batch, rows))
    ridge = _broadcast(xp, "ridge", ridge, (*batch, dimensions))
    _check_size(math.prod(batch) * len(counts) * plan.restarts, plan.slots, dimensions)
    if given and joint_shape(*given)[2] != dimensions:
        raise ValueError(f"start has {given[1].shape[-1]} dimensions, but samples have {dimensions}")
    if xp is np:
        _check_values(samples, weights, given)
    shape = (*batch, len(counts), plan.slots, dimensions)
    start = _start(xp, list(given), plan.start_axes > len(batch), counts, shape, samples.dtype)

    # Padding costs no EM work, so a lone dataset gets room to grow.
    padding = (1 << (max(rows, 128 if batch else 8192) - 1).bit_length()) - rows
    data = Dataset(_pad(xp, samples, -2, padding), _pad(xp, weights, -1, padding), ridge, start)
    data = jax.tree.map(lambda a: a.reshape(-1, *a.shape[len(batch) :]), data)
    draws = np.random.default_rng(plan.seed).random((plan.slots, len(counts), plan.restarts, TRIALS)).astype(real)
    settings = Settings(counts, draws, np.int32(rows), np.int32(plan.max_iterations), real(plan.tolerance))
    fitted = (outermost_jit(fit_all, 2, quick_compile=True) if xp is np else _traceable_fit)(
        data, settings, plan.diagonal
    )
    fitted = jax.tree.map(lambda a: xp.array(a).reshape((*batch, *a.shape[1:])), fitted)
    fit = _scored(xp, fitted, counts, weights.sum(-1), parameters_per_component(dimensions, plan.diagonal))
    return fit if plan.several else MixtureFit(*(a.squeeze(len(batch))[()] for a in fit))


def _scored(xp: Any, fitted: Fitted, counts: np.ndarray, total: Any, per_component: int) -> MixtureFit:
    weights, means, covariances, log_likelihood, iterations, converged = fitted
    parameters, used = xp.asarray(counts * per_component - 1, log_likelihood.dtype), counts.max()
    return MixtureFit(
        weights[..., :used],
        means[..., :used, :],
        covariances[..., :used, :, :],
        xp.zeros_like(iterations) + counts,
        log_likelihood,
        2 * parameters - 2 * log_likelihood,
        xp.log(total)[..., None] * parameters - 2 * log_likelihood,
        iterations,
        converged,
    )


def _start(
    xp: Any, given: list[Any], by_candidate: bool, counts: np.ndarray, shape: tuple[int, ...], dtype: Any
) -> Gaussians:
    """A start for each dataset and candidate, of `shape` (..., C, K, D)."""
    *batch, _, slots, dimensions = shape
    if not given:
        return Gaussians(*(xp.zeros(s, dtype) for s in (shape[:-1], shape, (*shape, dimensions))))
    own, size, _ = joint_shape(*given)
    tails = [(size,), (size, dimensions), (size, dimensions, dimensions)]
    offered = own[-1] if by_candidate else 1
    given = [a if by_candidate else xp.expand_dims(a, -len(tail) - 1) for a, tail in zip(given, tails, strict=True)]
    given = [_broadcast(xp, "start", a, (*batch, offered, *tail)) for a, tail in zip(given, tails, strict=True)]
    nearest = xp.abs((given[0] > 0).sum(-1)[..., None, :] - counts[:, None]).argmin(-1)
    index = (*np.indices((*batch, 1))[:-1], nearest)
    padding = (slots if size <= slots else bucket(size, 4)) - size
    return Gaussians(*(_pad(xp, a[index], len(batch) + 1, padding) for a in given))


def _pad(xp: Any, array: Any, axis: int, count: int) -> Any:
    shape = list(array.shape)
    shape[axis] = count
    return xp.concatenate([array, xp.zeros(shape, array.dtype)], axis)


def _broadcast(xp: Any, name: str, array: Any, shape: tuple[int, ...]) -> Any:
    try:
        return xp.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} has the shape {array.shape}, which does not fit {shape}") from None


def _integer(name: str, value: Any, least: int) -> int:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return operator.index(value)


def _counts(components: Any) -> np.ndarray:
    counts = [_integer("components", count, 1) for count in (components if np.ndim(components) else [components])]
    if not counts or max(counts) > MAX_COMPONENTS:
        raise ValueError(f"components must hold one or more counts of at most {MAX_COMPONENTS}, not {components!r}")
    return np.array(counts, np.int32)


def _check_size(fits: int, slots: int, dimensions: int) -> None:
    if dimensions > MAX_DIMENSIONS:
        raise ValueError(f"samples have {dimensions} columns, and the limit is {MAX_DIMENSIONS}. Are they transposed?")
    if fits * slots * dimensions**2 > MAX_PARAMETERS:
        raise ValueError(
            f"{fits} fits of {slots} components in {dimensions} dimensions hold more than {MAX_PARAMETERS:,} "
            "covariance entries. Fit fewer datasets, candidates or restarts in one call."
        )


def _check_values(samples: np.ndarray, weights: np.ndarray, start: Sequence[Any]) -> None:
    check_weights(weights, "sample_weights")
    if not np.isfinite(samples).all():
        require("samples", samples, np.isfinite(samples) | (weights == 0)[..., None], "finite")
    if start:
        try:
            check_joint(*start)
        except ValueError as error:
            raise ValueError(f"start is not a mixture: {error}") from None
