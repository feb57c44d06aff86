"""`fit_mixture`: its checks, its padding, and the choice among candidates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ._checks import check_joint, check_weights, joint_shape, non_negative_number, require, whole_number
from ._chunks import ChunkedSamples, as_counts
from ._device import MeshSplit, find_split, on_cpu, on_each_device, outermost_jit
from ._display import fit_html, fit_text
from ._edge import any_jax, as_numpy, as_samples, bucket, for_numpy, in_jax
from ._em import Dataset, EmControls, EmResult, fit_all, fit_in_chunks, parameters_per_component
from ._gaussian import GaussianStack
from ._objects import mixture_parameters
from ._starts import TRIALS

MAX_DIMENSIONS = 1000
MAX_COMPONENTS = 1000
MAX_PARAMETERS = 100_000_000
# A dataset of more numbers is read in chunks. Held whole, it is fitted sooner, but takes several times its own size.
_MOST_HELD_ON_CPU = 1 << 21
_MOST_HELD_ON_ACCELERATOR = 1 << 27
# Rows are padded to a power of two, and to at least these. Padding costs no EM work, so a lone dataset gets room to
# grow without compiling again.
_LEAST_ROWS_ALONE = 8192
_LEAST_ROWS_IN_BATCH = 128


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

    def __repr__(self) -> str:
        return fit_text(self)

    def _repr_html_(self) -> str:
        return fit_html(self)

    def best(self, criterion: Literal["aic", "bic"] = "aic") -> MixtureFit:
        """The candidate with the lowest criterion, for each dataset. It keeps its padding."""
        if criterion not in ("aic", "bic"):
            raise ValueError(f"criterion must be 'aic' or 'bic', not {criterion!r}")
        scores = getattr(self, criterion)
        if scores.ndim == 0:
            return self
        index = (*np.indices(scores.shape[:-1]), scores.argmin(-1))
        return MixtureFit(*(field[index] for field in self))


class _FitPlan(NamedTuple):
    """The checked options of a fit."""

    counts: tuple[int, ...]  # the components of each candidate
    has_candidate_axis: bool
    restarts: int
    slots: int  # the components that are compiled for
    diagonal: bool
    max_iterations: int
    tolerance: float
    seed: int
    start_axes: int  # the batch axes of a start that is an earlier fit


_traceable_fit = jax.jit(fit_all, static_argnums=2)


def fit_mixture(
    samples: Any,
    components: int | Sequence[int],
    *,
    restarts: int = 1,
    sample_weights: Any = None,
    start: Any = None,
    covariance: Literal["full", "diagonal"] = "full",
    max_iterations: int = 100,
    tolerance: float = 1e-3,
    ridge: Any = None,
    seed: int = 0,
    capacity: int | None = None,
) -> MixtureFit:
    """Fit Gaussian mixtures to `samples` (..., n, D) by EM: every candidate, restart and dataset in one compiled call.

    samples: a large NumPy array, memory-mapped or not, is read in chunks for each iteration, and never copied whole.
    components: one count, or several candidates. Each keeps its likeliest restart.
    sample_weights: (..., n). Whole numbers are counts: a weight of 2 is the row twice. Any others are relative, and
        count for their effective sample size, whatever their sum. A row of weight 0 may hold anything.
    start: the first restart begins here. An earlier fit, whose nearest candidate is taken, or one mixture for each
        dataset, as (weights, means, covariances) or as an object that `mixture_parameters` takes. Its lightest
        components are dropped, or its heaviest split, to fit.
    tolerance: a fit stops once its mean log-likelihood moves by less.
    ridge: added to the variances, in the data's units; a number or (..., D). By default 1e-6 of each column's variance.
    capacity: compile for this many components, so that later calls with up to as many reuse the code.

    >>> import numpy as np
    >>> from jccopf_kernels import fit_mixture
    >>> samples = np.random.default_rng(0).normal([-5, 5], 1, (500, 2)).reshape(-1, 1)
    >>> sorted(fit_mixture(samples, 2).means[:2, 0].round().tolist())
    [-5.0, 5.0]
    """
    counts = _checked_counts(components)
    if covariance not in ("full", "diagonal"):
        raise ValueError(f"covariance must be 'full' or 'diagonal', not {covariance!r}")
    plan = _FitPlan(
        counts=counts,
        has_candidate_axis=bool(np.ndim(components)),
        restarts=whole_number("restarts", restarts, 1),
        slots=max(bucket(max(counts), 4), whole_number("capacity", 0 if capacity is None else capacity, 0)),
        diagonal=covariance == "diagonal",
        max_iterations=min(whole_number("max_iterations", max_iterations, 0), 2**31 - 1),
        tolerance=non_negative_number("tolerance", tolerance),
        seed=whole_number("seed", seed, 0),
        start_axes=np.ndim(start.components) if isinstance(start, MixtureFit) else 0,
    )
    arguments = {
        "sample_weights": 1 if sample_weights is None else sample_weights,
        "ridge": -1 if ridge is None else ridge,
        **_start_arguments(start),
    }
    if any_jax(samples, *arguments.values()):
        return in_jax(partial(_with_jax, plan), samples, *arguments.values())
    weights, ridges, *start_arrays = as_numpy(**arguments)
    if ridge is not None:
        require("ridge", ridges, (ridges >= 0) & (ridges < np.inf), "finite and at least 0")
    with for_numpy():
        fit = _fit(np, plan, as_samples(samples), weights, ridges, *start_arrays)
    if not np.isfinite(fit.log_likelihood).all():
        cause = "" if start is None else "a covariance of start is singular, or "
        raise ValueError(f"the likelihood is not finite: {cause}the samples are too large to square")
    return fit


def _start_arguments(start: Any) -> dict[str, Any]:
    if start is None:
        return {}
    is_plain_sequence = isinstance(start, Sequence) and not hasattr(start, "covariances")
    arrays = start if is_plain_sequence else mixture_parameters(start)
    if len(arrays) != 3:
        raise ValueError("start must be a MixtureFit, or (weights, means, covariances)")
    return dict(zip(("start weights", "start means", "start covariances"), arrays, strict=True))


def _with_jax(plan: _FitPlan, *arrays: jax.Array) -> MixtureFit:
    candidate_axes = int(plan.start_axes > arrays[0].ndim - 2)
    core_axes = (2, 1, 1, 1 + candidate_axes, 2 + candidate_axes, 3 + candidate_axes)[: len(arrays)]
    split = find_split(arrays, core_axes)
    return _fit(jnp, plan, *arrays) if split is None else _on_devices(plan, split, core_axes, *arrays)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _on_devices(plan: _FitPlan, split: MeshSplit, core_axes: tuple[int, ...], *arrays: jax.Array) -> MixtureFit:
    return on_each_device(partial(_fit, jnp, plan), split, arrays, core_axes, check=False)


def _fit(xp: Any, plan: _FitPlan, samples: Any, weights: Any, ridge: Any, *start_arrays: Any) -> MixtureFit:
    """The fit of NumPy or of JAX arrays, as `xp` says."""
    if samples.ndim < 2 or 0 in samples.shape:
        raise ValueError(f"samples must have the shape (..., n, D) and not be empty, but have {samples.shape}")
    *batch, rows, dimensions = samples.shape
    _check_size(math.prod(batch) * len(plan.counts) * plan.restarts, plan.slots, dimensions)
    if start_arrays and joint_shape(*start_arrays)[2] != dimensions:
        raise ValueError(f"start has {start_arrays[1].shape[-1]} dimensions, but samples have {dimensions}")
    weights_are_alike = weights.ndim == 0
    weights = _broadcast(xp, "sample_weights", weights, (*batch, rows))
    if xp is np:
        _check_values(weights, start_arrays)
    # The usual weight of 1 stays one number in memory, however many the rows are.
    if not (xp is np and weights_are_alike and weights.flat[0] == 1):
        weights = as_counts(xp, weights)

    dtype = ridge.dtype
    counts = np.array(plan.counts, np.int32)
    shape = (*batch, len(counts), plan.slots, dimensions)
    start = _start_of_each_candidate(xp, list(start_arrays), plan.start_axes > len(batch), counts, shape, dtype)
    data = Dataset(samples, weights, _broadcast(xp, "ridge", ridge, (*batch, dimensions)), start)
    draws = np.random.default_rng(plan.seed).random((plan.slots, len(counts), plan.restarts, TRIALS)).astype(dtype)
    controls = EmControls(counts, draws, np.int32(rows), np.int32(plan.max_iterations), dtype.type(plan.tolerance))
    is_large = xp is np and rows * dimensions > (_MOST_HELD_ON_CPU if on_cpu() else _MOST_HELD_ON_ACCELERATOR)
    fitted = _fit_large(plan, data, controls) if is_large else _fit_whole(xp, plan, data, controls)
    fitted = jax.tree.map(lambda array: xp.array(array).reshape((*batch, *array.shape[1:])), fitted)
    fit = _scored(xp, fitted, counts, weights.sum(-1), parameters_per_component(dimensions, plan.diagonal))
    return fit if plan.has_candidate_axis else MixtureFit(*(field.squeeze(len(batch))[()] for field in fit))


def _fit_whole(xp: Any, plan: _FitPlan, data: Dataset, controls: EmControls) -> EmResult:
    """All the datasets in one compiled call. The result's first axis is the flattened batch."""
    *batch, rows, _ = data.samples.shape
    samples: Any = data.samples.astype(data.ridge.dtype, copy=False)
    if xp is np and not np.isfinite(samples).all():
        require("samples", samples, np.isfinite(samples) | (data.weights == 0)[..., None], "finite")
    least_rows = _LEAST_ROWS_IN_BATCH if batch else _LEAST_ROWS_ALONE
    padding = (1 << (max(rows, least_rows) - 1).bit_length()) - rows
    data = data._replace(samples=_pad(xp, samples, -2, padding), weights=_pad(xp, data.weights, -1, padding))
    data = jax.tree.map(lambda array: array.reshape(-1, *array.shape[len(batch) :]), data)
    compiled = outermost_jit(fit_all, 2, quick_compile=True) if xp is np else _traceable_fit
    return compiled(data, controls, plan.diagonal)


def _fit_large(plan: _FitPlan, data: Any, controls: EmControls) -> EmResult:
    """As `_fit_whole`, for NumPy datasets that are taken in turn and read in chunks."""
    fits = []
    for index in np.ndindex(data.samples.shape[:-2]):
        counts = data.weights[index]
        samples = ChunkedSamples(data.samples[index], None if (counts == 1).all() else counts)
        start = GaussianStack(*(array[index] for array in data.start))
        fits.append(fit_in_chunks(samples, data.ridge[index], start, controls, plan.diagonal, plan.seed))
    return jax.tree.map(lambda *arrays: np.stack(arrays), *fits)


def _scored(xp: Any, fitted: EmResult, counts: np.ndarray, rows: Any, per_component: int) -> MixtureFit:
    """The fits with their information criteria, and without the padding past the largest candidate."""
    parameters = xp.asarray(counts * per_component - 1, fitted.log_likelihood.dtype)
    largest = counts.max()
    return MixtureFit(
        weights=fitted.weights[..., :largest],
        means=fitted.means[..., :largest, :],
        covariances=fitted.covariances[..., :largest, :, :],
        components=xp.zeros_like(fitted.iterations) + counts,
        log_likelihood=fitted.log_likelihood,
        aic=2 * parameters - 2 * fitted.log_likelihood,
        bic=xp.log(rows)[..., None] * parameters - 2 * fitted.log_likelihood,
        iterations=fitted.iterations,
        converged=fitted.converged,
    )


def _start_of_each_candidate(
    xp: Any, arrays: list[Any], by_candidate: bool, counts: np.ndarray, shape: tuple[int, ...], dtype: Any
) -> GaussianStack:
    """Starts whose means have the `shape` (..., C, K, D). Of an earlier fit's candidates, the nearest is taken."""
    *batch, _, slots, dimensions = shape
    if not arrays:
        return GaussianStack(xp.zeros(shape[:-1], dtype), xp.zeros(shape, dtype), xp.zeros((*shape, dimensions), dtype))
    start_batch, size, _ = joint_shape(*arrays)
    offered = start_batch[-1] if by_candidate else 1
    core_shapes = [(size,), (size, dimensions), (size, dimensions, dimensions)]
    broadcast = []
    for array, core in zip(arrays, core_shapes, strict=True):
        with_candidates = array if by_candidate else xp.expand_dims(array, -len(core) - 1)
        broadcast.append(_broadcast(xp, "start", with_candidates, (*batch, offered, *core)))
    nearest = xp.abs((broadcast[0] > 0).sum(-1)[..., None, :] - counts[:, None]).argmin(-1)
    index = (*np.indices((*batch, 1))[:-1], nearest)
    padding = (slots if size <= slots else bucket(size, 4)) - size
    return GaussianStack(*(_pad(xp, array[index], len(batch) + 1, padding) for array in broadcast))


def _pad(xp: Any, array: Any, axis: int, count: int) -> Any:
    shape = list(array.shape)
    shape[axis] = count
    return xp.concatenate([array, xp.zeros(shape, array.dtype)], axis)


def _broadcast(xp: Any, name: str, array: Any, shape: tuple[int, ...]) -> Any:
    try:
        return xp.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} has the shape {array.shape}, which does not fit {shape}") from None


def _checked_counts(components: Any) -> tuple[int, ...]:
    listed = components if np.ndim(components) else [components]
    counts = tuple(whole_number("components", count, 1) for count in listed)
    if not counts or max(counts) > MAX_COMPONENTS:
        raise ValueError(f"components must hold one or more counts of at most {MAX_COMPONENTS}, not {components!r}")
    return counts


def check_dimensions(dimensions: int) -> None:
    if dimensions > MAX_DIMENSIONS:
        raise ValueError(f"samples have {dimensions} columns, and the limit is {MAX_DIMENSIONS}. Are they transposed?")


def _check_size(fits: int, slots: int, dimensions: int) -> None:
    check_dimensions(dimensions)
    if fits * slots * dimensions**2 > MAX_PARAMETERS:
        raise ValueError(
            f"{fits} fits of {slots} components in {dimensions} dimensions hold more than {MAX_PARAMETERS:,} "
            "covariance entries. Fit fewer datasets, candidates or restarts in one call."
        )


def _check_values(weights: np.ndarray, start: Sequence[Any]) -> None:
    check_weights(weights, "sample_weights")
    if start:
        try:
            check_joint(*start)
        except ValueError as error:
            raise ValueError(f"start is not a mixture: {error}") from None
