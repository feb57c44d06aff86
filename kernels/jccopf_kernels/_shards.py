"""Runs a search or a fit on each device's own rows. Left to the compiler, its loops would gather all rows."""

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


def find_split(arrays: Sequence[Array], own_axes: Sequence[int]) -> Split | None:
    """How the first array that is split over devices is split. Under `jit`, only explicit mesh axes show.

    `own_axes` counts the last axes of each array that are not part of the batch.
    """
    batches = _batches(arrays, own_axes)
    for array, batch in zip(arrays, batches, strict=True):
        sharding = jax.typeof(array).sharding if isinstance(array, jax.core.Tracer) else array.sharding
        if isinstance(sharding, NamedSharding) and any(sharding.spec):
            missing = (None,) * (max(map(len, batches)) - len(batch))
            return Split(sharding.mesh, missing + (*sharding.spec, *[None] * len(batch))[: len(batch)])
    return None


def on_each_device(
    function: Callable[..., Any], split: Split, arrays: Sequence[Array], own_axes: Sequence[int], check: bool = True
) -> Any:
    def spec(batch: Sequence[int]) -> PartitionSpec:
        axes = split.axes[len(split.axes) - len(batch) :]
        return PartitionSpec(*(axis if size > 1 else None for axis, size in zip(axes, batch, strict=True)))

    specs = tuple(map(spec, _batches(arrays, own_axes)))
    whole = PartitionSpec(*split.axes)
    if all(kind == AxisType.Explicit for kind in split.mesh.axis_types):
        arrays = [jax.sharding.reshard(a, NamedSharding(split.mesh, s)) for a, s in zip(arrays, specs, strict=True)]
    return jax.shard_map(function, mesh=split.mesh, in_specs=specs, out_specs=whole, check_vma=check)(*arrays)


def _batches(arrays: Sequence[Array], own_axes: Sequence[int]) -> list[tuple[int, ...]]:
    return [array.shape[: max(array.ndim - own, 0)] for array, own in zip(arrays, own_axes, strict=True)]
