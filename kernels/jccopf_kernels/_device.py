"""Sizes and compiler settings that follow the device."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cache
from typing import Any

import jax

_Option = tuple[str, Any]


def on_cpu() -> bool:
    """A CPU wants chunks that stay in its cache; an accelerator wants as much at once as it can hold."""
    return jax.default_backend() == "cpu"


def rows_within(cpu: int, accelerator: int, per_row: int, least: int = 16) -> int:
    """The power of two of rows that holds about that many numbers on this device."""
    return 1 << (max((cpu if on_cpu() else accelerator) // per_row, least).bit_length() - 1)


def cores() -> int:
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
    """Options come and go between releases, and an answer is right with or without them."""
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True
