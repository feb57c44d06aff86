"""Where arguments come in: as NumPy or as JAX arrays, and in which dtype."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def any_jax(*arguments: Any) -> bool:
    """Whether a JAX array is among the arguments, or in a list that is one."""
    others = (a for a in arguments if type(a) is not np.ndarray)  # the test for a JAX array is slow
    return any(isinstance(a, jax.Array) or (isinstance(a, list | tuple) and any_jax(*a)) for a in others)


def in_jax(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function` of the arguments as arrays, in the floating dtype of the JAX arrays among them."""
    jax_arrays = [a for a in jax.tree.leaves(arguments) if isinstance(a, jax.Array)]
    # A float64 array made in a scope that has ended would otherwise be narrowed.
    with jax.enable_x64(jax.enable_x64.value or any(a.dtype == np.float64 for a in jax_arrays)):
        if any(jnp.iscomplexobj(a) for a in jax.tree.leaves(arguments)):
            raise ValueError("the arguments must be real, but one is complex")
        floats = [a for a in jax_arrays if jnp.issubdtype(a.dtype, jnp.floating)]
        dtype = jnp.result_type(float, *floats)
        if dtype.itemsize >= 4:
            return function(*(jnp.asarray(a, dtype) for a in arguments))
        results = function(*(jnp.asarray(a, jnp.float32) for a in arguments))
        return jax.tree.map(lambda a: a.astype(dtype) if a.dtype == jnp.float32 else a, results)


def as_samples(samples: Any) -> np.ndarray:
    """An array of real numbers in its own dtype. One that is memory-mapped is neither read nor copied."""
    if not np.ma.is_masked(samples) and isinstance(samples, np.ndarray) and samples.dtype.kind in "biuf":
        return np.asarray(samples)
    return as_numpy(samples=samples)[0]


def as_numpy(**arguments: Any) -> list[np.ndarray]:
    """The arguments as float64 arrays, in order, or a ValueError that names the one that is not."""
    arrays = []
    for name, value in arguments.items():
        try:
            if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
                raise TypeError("it has masked entries")
            array = np.asarray(value)
            if array.dtype.kind not in "biufO" or value is None:
                raise TypeError("it is None" if value is None else f"it holds {array.dtype}")
            arrays.append(array.astype(np.float64, copy=False))
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    return arrays


@contextmanager
def for_numpy() -> Iterator[None]:
    """JAX in float64 and at once, whatever the caller's settings, and even inside the caller's trace."""
    with jax.enable_x64(True), jax.core.eval_context(), jax.numpy_rank_promotion("allow"), jax.debug_nans(False):
        yield


def bucket(size: int, least: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16, 24 … that holds `size`, and at least `least`."""
    size = max(size, least)
    power = 1 << (size - 1).bit_length()
    return power * 3 // 4 if size <= power * 3 // 4 else power
