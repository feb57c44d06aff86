"""The standard normal, in the forms that the searches need."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, lax

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
ROUGH_SCORE_ERROR = 1e-3


def normal_cdf(z: Array) -> Array:
    """Φ(z), to full relative precision in the lower tail."""
    return 0.5 * lax.erfc(-math.sqrt(0.5) * z)


def normal_pdf(z: Array) -> Array:
    return jnp.exp(-0.5 * z * z - LOG_SQRT_2PI)


def rough_score(tail: Array) -> Array:
    """Φ⁻¹(tail) for 0 < tail ≤ 0.5, within ROUGH_SCORE_ERROR (Abramowitz and Stegun, 26.2.23)."""
    t = jnp.sqrt(-2 * jnp.log(tail))
    return (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
