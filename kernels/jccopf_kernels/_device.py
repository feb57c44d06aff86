"""Sizes that follow the device."""

from __future__ import annotations

import jax


def on_cpu() -> bool:
    """A CPU wants chunks that stay in its cache; an accelerator wants as much at once as it can hold."""
    return jax.default_backend() == "cpu"
