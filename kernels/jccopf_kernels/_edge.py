"""Where arguments come in: NumPy or JAX, their dtype, and the buckets that keep compiled shapes few."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def any_jax(*arguments: Any) -> bool:
    """Whether a JAX array is among the arguments, or in a list that is one."""
    return any(isinstance(a, jax.Array) or (isinstance(a, list | tuple) and any_jax(*a)) for a in arguments)


def as_jax(*arguments: Any) -> list[jax.Array]:
    """The arguments in the floating dtype of the JAX arrays among them."""
    dtype = jnp.result_type(float, *(a for a in jax.tree.leaves(arguments) if isinstance(a, jax.Array)))
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise ValueError("the arguments must be real, but one is complex")
    return [jnp.asarray(a, dtype) for a in arguments]


def as_numpy(**arguments: Any) -> list[np.ndarray]:
    arrays = []
    for name, value in arguments.items():
        try:
            if np.ma.is_masked(value):
                raise TypeError("it has masked entries")
            array = np.asarray(value)
            if array.dtype.kind not in "biufO" or value is None:
                raise TypeError(f"it holds {array.dtype}")
            arrays.append(array.astype(np.float64, copy=False))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    return arrays


def bucket(size: int, least: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16, 24 … that holds `size`, and at least `least`."""
    power = 1 << (max(size, least) - 1).bit_length()
    return power * 3 // 4 if max(size, least) <= power * 3 // 4 else power
