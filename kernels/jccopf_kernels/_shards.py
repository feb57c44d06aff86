"""Runs a search on each device's own rows. Left to the compiler, its loops would gather all rows on every device."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec


class Split(NamedTuple):
    """A mesh, and which of its axes each axis of the batch is split over."""

    mesh: Any
    axes: tuple[Any, ...]


def find_split(level: Array, *parts: Array) -> Split | None:
    """How the first argument that is split over devices is split. Under `jit`, only explicit mesh axes show."""
    rank = max(level.ndim, *(part.ndim - 1 for part in parts))
    for array, own in ((level, level.ndim), *((part, part.ndim - 1) for part in parts)):
        sharding = jax.typeof(array).sharding if isinstance(array, jax.core.Tracer) else array.sharding
        if isinstance(sharding, NamedSharding) and any(sharding.spec):
            return Split(sharding.mesh, (None,) * (rank - own) + (*sharding.spec, *[None] * own)[:own])
    return None


def on_each_device(function: Callable[..., Array], split: Split, level: Array, *parts: Array) -> Array:
    def spec(batch: Sequence[int]) -> PartitionSpec:
        axes = split.axes[len(split.axes) - len(batch) :]
        return PartitionSpec(*(axis if size > 1 else None for axis, size in zip(axes, batch, strict=True)))

    arguments, specs = [level, *parts], (spec(level.shape), *(spec(part.shape[:-1]) for part in parts))
    if all(kind == AxisType.Explicit for kind in split.mesh.axis_types):
        arguments = [
            jax.sharding.reshard(a, NamedSharding(split.mesh, s)) for a, s in zip(arguments, specs, strict=True)
        ]
    return jax.shard_map(function, mesh=split.mesh, in_specs=specs, out_specs=PartitionSpec(*split.axes))(*arguments)
