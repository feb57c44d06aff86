"""What depends on the device: the sizes of chunks, the compiler's settings, and batches split over devices."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec

_Option = tuple[str, Any]


def on_cpu() -> bool:
    """A CPU wants chunks that stay in its cache; an accelerator wants as much at once as it can hold."""
    return jax.default_backend() == "cpu"


def rows_within(cpu: int, accelerator: int, per_row: int, least: int = 16) -> int:
    """The power of two of rows that holds about that many numbers on this device."""
    return 1 << (max((cpu if on_cpu() else accelerator) // per_row, least).bit_length() - 1)


def cores() -> int:
    """The processor cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def outermost_jit(function: Callable[..., Any], *static: int, quick_compile: bool = False) -> Callable[..., Any]:
    """`jit` with the widest vectors that the CPU has. JAX takes such options only outside any other trace.

    `quick_compile` halves the compile time, but vectorises less.
    """
    options: list[_Option] = [("xla_cpu_prefer_vector_width", 512)]
    # Handing half of a pass over a chunk to another thread takes longer than the pass.
    options.append(("xla_disable_hlo_passes", "cpu-parallel-task-assigner"))
    if quick_compile:
        options.append(("xla_cpu_use_fusion_emitters", False))
    if not (on_cpu() and _accepts(*options)):
        options = [option for option in options if on_cpu() and _accepts(option)]
    return jax.jit(function, static_argnums=static, compiler_options=dict(options))


@cache
def _accepts(*options: _Option) -> bool:
    """Whether this release of XLA knows the options. An answer is right with or without them."""
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


class MeshSplit(NamedTuple):
    """A mesh, and which of its axes each axis of the batch is split over."""

    mesh: Any
    axes: tuple[Any, ...]


def find_split(arrays: Sequence[Array], core_axes: Sequence[int]) -> MeshSplit | None:
    """How the first array that is split over devices is split. Under `jit`, only explicit mesh axes show.

    `core_axes` counts the last axes of each array that are not part of the batch.
    """
    batches = _batches(arrays, core_axes)
    for array, batch in zip(arrays, batches, strict=True):
        sharding = jax.typeof(array).sharding if isinstance(array, jax.core.Tracer) else array.sharding
        if isinstance(sharding, NamedSharding) and any(sharding.spec):
            missing = (None,) * (max(map(len, batches)) - len(batch))
            return MeshSplit(sharding.mesh, missing + (*sharding.spec, *[None] * len(batch))[: len(batch)])
    return None


def on_each_device(
    function: Callable[..., Any],
    split: MeshSplit,
    arrays: Sequence[Array],
    core_axes: Sequence[int],
    check: bool = True,
) -> Any:
    """Run `function` on each device's part of the batch. Left to the compiler, its loops would gather all rows."""

    def spec(batch: Sequence[int]) -> PartitionSpec:
        axes = split.axes[len(split.axes) - len(batch) :]
        return PartitionSpec(*(axis if size > 1 else None for axis, size in zip(axes, batch, strict=True)))

    specs = tuple(map(spec, _batches(arrays, core_axes)))
    whole = PartitionSpec(*split.axes)
    if all(kind == AxisType.Explicit for kind in split.mesh.axis_types):
        arrays = [jax.sharding.reshard(a, NamedSharding(split.mesh, s)) for a, s in zip(arrays, specs, strict=True)]
    return jax.shard_map(function, mesh=split.mesh, in_specs=specs, out_specs=whole, check_vma=check)(*arrays)


def _batches(arrays: Sequence[Array], core_axes: Sequence[int]) -> list[tuple[int, ...]]:
    """The batch shape of each array."""
    return [array.shape[: max(array.ndim - core, 0)] for array, core in zip(arrays, core_axes, strict=True)]
