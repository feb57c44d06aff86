"""The standard normal, in the forms that the searches need."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
ROUGH_SCORE_ERROR = 1e-3

# Φ(−a)·exp(a²/2) as a ratio of polynomials in a, fitted for the least relative error up to where exp underflows:
# 4e-7 in single precision and 6e-17 in double. No coefficient is negative, so nothing cancels.
# fmt: off
_SINGLE = (
    14.0,
    (0.5, 0.35898783904796705, 0.1177835943062184, 0.016619013713742976),
    (1.0, 1.5158485977529867, 0.9451520888628674, 0.2950136848627399, 0.04166350437741336),
)
_DOUBLE = (
    39.0,
    (0.5, 0.7745939261754949, 0.5936332906324787, 0.2890328597190271, 0.09756256860804294, 0.023579892276893496,
     0.004080100432071036, 0.0004890545595096646, 3.712697585554534e-05, 1.3798313290163729e-06),
    (1.0, 2.3470724131538487, 2.559959422806994, 1.7130431328648157, 0.7811870407189512, 0.2545942492353768,
     0.06032498566238846, 0.010320358622474032, 0.0012293367111294899, 9.306352742888906e-05, 3.4587242235445654e-06),
)
# For 0 ≤ a ≤ 10: the 32nd root of Φ(−a), and φ(a)/Φ(−a). Up to a = 7.5 both give 2 to 3 digits, and more near 0.
_TAIL_ROOT = (0.978572062, -0.0242800292, -0.00967177236, -0.000735365727, 0.000209049658, -9.48317029e-06)
_HAZARD = (0.7959265, 0.6601346, 0.07383619, -0.005705562)
# fmt: on
_PADE = tuple(math.comb(6, k) / math.perm(12, k) for k in range(7))
_LOG_2 = 0.693145751953125, 1.4286068203094173e-06  # the first part has few bits, so its multiples are exact


def normal_cdf(z: Array) -> Array:
    """Φ(z), to full relative precision in the lower tail."""
    return 0.5 * lax.erfc(-math.sqrt(0.5) * z)


def cdf_and_pdf(z: Array) -> tuple[Array, Array]:
    """Φ(z) and φ(z) from one exponential. For values only: its derivatives are not those of Φ."""
    reach, above, below = _DOUBLE if z.dtype == jnp.float64 else _SINGLE
    a = lax.abs(z)
    a = lax.select(a < reach, a, lax.full_like(a, reach))
    bell = _exp(-0.5 * a * a)
    tail = bell * _polynomial(above, a) / _polynomial(below, a)
    return lax.select(z < 0, tail, 1 - tail), bell * math.exp(-LOG_SQRT_2PI)


def rough_cdf_and_pdf(z: Array) -> tuple[Array, Array]:
    """Φ(z) and φ(z) to a few digits in float32. With no division and no call, it fuses into whatever uses it."""
    a = lax.abs(z)
    a = lax.select(a < 10, a, lax.full_like(a, 10))
    tail = lax.integer_pow(_polynomial(_TAIL_ROOT, a), 32)
    return lax.select(z < 0, tail, 1 - tail), tail * _polynomial(_HAZARD, a)


def _exp(x: Array) -> Array:
    """exp(x) for x ≤ 0. In float64, a Padé ratio with no case for overflow takes two thirds of the time."""
    if x.dtype != jnp.float64:
        return lax.exp(x)
    whole = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    power = lax.max(whole.astype(jnp.int32) + 1023, np.int32(0)).astype(jnp.int64) << 52
    rest = x - whole * _LOG_2[0] - whole * _LOG_2[1]
    even = _polynomial(_PADE[::2], rest * rest)
    odd = rest * _polynomial(_PADE[1::2], rest * rest)
    return lax.bitcast_convert_type(power, jnp.float64) * (even + odd) / (even - odd)


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value


def rough_score(tail: Array) -> Array:
    """Φ⁻¹(tail) for 0 < tail ≤ 0.5, within ROUGH_SCORE_ERROR (Abramowitz and Stegun, 26.2.23)."""
    t = jnp.sqrt(-2 * jnp.log(tail))
    return (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
