"""A pass over all the rows: one closed-form update of `conjugate`, a chunk at a time, as one compiled function.

With φ(x) the upper triangle of (1, x)(1, x)ᵀ, the log odds of component k are l_k = a_k · φ(x), and a chunk gives

    r_k = exp(l_k) / Σ_j exp(l_j),    the moments Σ_x r_k φ(x),    the entropy Σ_x (log Σ_j exp(l_j) − Σ_k r_k l_k).

Chunks and components are padded, so the compiled code depends only on the dimensions and the truncation.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._chunks import ChunkedSamples
from .._device import on_cpu, outermost_jit, rows_within
from .._edge import for_numpy
from .conjugate import LEAST_LOG_ODDS, feature_coefficients, moments_of_sums
from .whitening import Whitening

# The numbers in a chunk's features and log odds. Fewer stay in the cache better, and cost more calls.
_CPU_NUMBERS = 1 << 20
_ACCELERATOR_NUMBERS = 1 << 24
_LEAST_ROWS = 512
_MOST_CPU_ROWS = 8192  # More would pad a year of hours to several times its size.
_NO_ODDS = -1e300  # the log odds of a component that only pads


def pass_over_rows(
    data: ChunkedSamples, whitening: Whitening, blur: np.ndarray, forms: np.ndarray, room: int
) -> tuple[np.ndarray, float]:
    """The moments over all the rows of the components that `forms` tells apart, and the entropy of their labels."""
    components = len(forms)
    coefficients = np.pad(feature_coefficients(forms, blur), ((0, room - components), (0, 0)))
    coefficients[components:, 0] = _NO_ODDS
    rows = rows_within(_CPU_NUMBERS, _ACCELERATOR_NUMBERS, sum(coefficients.shape), _LEAST_ROWS)
    if on_cpu():
        rows = min(rows, _MOST_CPU_ROWS)
    add_chunk = outermost_jit(_add_chunk, quick_compile=True)
    totals = (np.zeros_like(coefficients), np.zeros(()))
    with for_numpy():
        coefficients_on_device = jnp.asarray(coefficients)
        for values, counts in data.chunks(rows):
            extended = np.zeros((whitening.rank + 1, rows))
            extended[0] = 1
            extended[1:, : len(values)] = whitening.apply(values).T
            padded_counts = np.zeros(rows)
            padded_counts[: len(counts)] = counts
            # Waiting for the last chunk keeps those that are read ahead from filling the memory.
            totals = (np.asarray(totals[0]), np.asarray(totals[1]))
            totals = add_chunk(*totals, coefficients_on_device, extended, padded_counts)
    return moments_of_sums(np.asarray(totals[0])[:components], blur), float(totals[1])


def _add_chunk(sums: Array, entropy: Array, coefficients: Array, extended: Array, counts: Array) -> tuple[Array, Array]:
    """`extended` is (1, x), with a column for each row."""
    first, second = np.triu_indices(len(extended))
    features = extended[first] * extended[second]
    logs = coefficients @ features
    logs = jnp.maximum(logs - logs.max(0), LEAST_LOG_ODDS)
    odds = jnp.exp(logs)
    total_odds = odds.sum(0)
    members = odds * (counts / total_odds)
    return sums + members @ features.T, entropy + counts @ jnp.log(total_odds) - jnp.vdot(members, logs)
