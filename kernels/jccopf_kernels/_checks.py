"""Checks of NumPy input. Each names the argument, the first bad entry and what would do."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

# A covariance may be this far from positive semi-definite, relative to its trace: files round their numbers.
COVARIANCE_TOLERANCE = 1e-6
# NumPy makes an array of each shape, which is a tenth of the time of a small call.
_broadcast_shapes = lru_cache(maxsize=256)(np.broadcast_shapes)


def require(name: str, array: np.ndarray, good: Any, rule: str) -> None:
    """Raise "`name` must be `rule`" for the first entry of `array` that is not `good`."""
    if not np.asarray(good).all():
        index = tuple(int(i) for i in np.unravel_index(np.argmin(good), np.shape(good)))
        where = f"{name}[{', '.join(map(str, index))}]" if index else name
        actual = f"is {array[index]}" if np.ndim(array[index]) == 0 else "is not"
        raise ValueError(f"{name} must be {rule}, but {where} {actual}")


def whole_number(name: str, value: Any, least: int, most: float = np.inf) -> int:
    """The value as an int, if it is a whole number within the bounds."""
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        span = f"of at least {least}" if most == np.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}")
    return int(value)


def non_negative_number(name: str, value: Any) -> float:
    """The value as a float, if it is a number of at least 0."""
    if not (isinstance(value, int | float | np.integer | np.floating) and value >= 0):
        raise ValueError(f"{name} must be a number of at least 0, not {value!r}")
    return float(value)


def check_level(level: np.ndarray) -> None:
    require("level", level, (level >= 0) & (level <= 1), "between 0 and 1")


def check_weights(weights: np.ndarray, name: str = "weights") -> None:
    require(name, weights, (weights >= 0) & (weights < np.inf), "finite and at least 0")
    with np.errstate(over="ignore"):
        total = np.atleast_1d(weights).sum(-1)
    require(f"the sum of {name}", total, (total >= np.finfo(float).tiny) & (total < np.inf), "positive and finite")


def check_finite(name: str, array: np.ndarray) -> None:
    require(name, array, np.isfinite(array), "finite")


def check_components(weights: np.ndarray, means: np.ndarray, stds: np.ndarray) -> None:
    """Check a mixture on the line."""
    check_weights(weights)
    check_finite("means", means)
    require("stds", stds, (stds >= 0) & (stds < np.inf), "finite and at least 0")


def check_joint(weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> None:
    """Check a mixture in several dimensions. Its covariances may be singular."""
    check_weights(weights)
    check_finite("means", means)
    check_finite("covariances", covariances)
    slack = COVARIANCE_TOLERANCE * np.abs(np.einsum("...ii->...", covariances))[..., None, None] + 1e-300
    lifted = covariances - covariances.swapaxes(-1, -2)
    # The difference is antisymmetric, so it needs no absolute value.
    if (lifted > slack).any():
        require("covariances", covariances, (lifted <= slack).all((-2, -1)), "symmetric")
    np.copyto(lifted, covariances)
    np.einsum("...ii->...i", lifted)[...] += slack[..., 0]
    try:
        np.linalg.cholesky(lifted)
    except np.linalg.LinAlgError:
        require("covariances", covariances, np.linalg.eigvalsh(lifted)[..., 0] > 0, "positive semi-definite")


def mixture_shape(name: str, first: Any, weights: Any, means: Any, stds: Any) -> tuple[int, ...]:
    """The broadcast shape (..., K) of a call on mixtures on the line."""
    try:
        shape = _broadcast_shapes((*first.shape, 1), weights.shape, means.shape, stds.shape)
    except ValueError:
        raise ValueError(
            f"the shapes do not broadcast: {name} {first.shape} must fit (...), and weights {weights.shape}, "
            f"means {means.shape} and stds {stds.shape} must fit (..., K)"
        ) from None
    if shape[-1] == 0:
        raise ValueError("a mixture needs at least one component, but the last axis is empty")
    return shape


def joint_shape(weights: Any, means: Any, covariances: Any) -> tuple[tuple[int, ...], int, int]:
    """The batch shape, K and D of mixtures in D dimensions."""
    message = (
        f"weights {weights.shape}, means {means.shape} and covariances {covariances.shape} "
        "must fit (..., K), (..., K, D) and (..., K, D, D)"
    )
    if weights.ndim < 1 or means.ndim < 2 or covariances.ndim < 3 or covariances.shape[-2:] != means.shape[-1:] * 2:
        raise ValueError(message)
    try:
        *batch, components = _broadcast_shapes(weights.shape, means.shape[:-1], covariances.shape[:-2])
    except ValueError:
        raise ValueError(message) from None
    if components == 0:
        raise ValueError("a mixture needs at least one component, but K is 0")
    return tuple(batch), components, means.shape[-1]


def check_rows(name: str, rows: Any, batch: tuple[int, ...], dimensions: int) -> None:
    """Check that `rows` are (..., n, D), and broadcast against the mixtures' batch."""
    message = (
        f"{name} {rows.shape} must fit (..., n, D), where the mixtures have D = {dimensions} and the batch {batch}"
    )
    if rows.ndim < 2 or rows.shape[-1] != dimensions:
        raise ValueError(message)
    try:
        _broadcast_shapes(rows.shape[:-2], batch)
    except ValueError:
        raise ValueError(message) from None
