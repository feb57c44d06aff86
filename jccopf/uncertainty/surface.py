"""The surface: a Gaussian mixture whose weights, means and log scales are linear in features, and its training.

For standardised errors y of D variables with features x[d], component k has

    weight     softmax_k(logit[k] + gate[k] . mean_d x[d])
    mean       level[d, 0, k] + slope[d, 0, k] . x[d]
    scale      exp(level[d, 1, k] + slope[d, 1, k] . x[d]) + a small floor

and a correlation matrix that does not depend on x. The features are mostly hat functions, so this is a mixture of
experts that is piecewise linear in the forecasts. Adam maximises a composite likelihood (of the total, of each
variable alone, and of all together) under a Gaussian prior on the coefficients and on their second differences.

Inside the loss the sample is the last axis of every array, which is what a CPU vectorises.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jccopf_kernels import outermost_jit

VARIABLE_KNOTS = 6
TOTAL_KNOTS = 5
_PLAIN_FEATURES = VARIABLE_KNOTS + TOTAL_KNOTS + 2
_CONTEXT_FEATURES = 4
STEPS_PER_CALL = 10  # One compiled call of a fixed size serves a full fit and a window's update alike.
BATCH_ROWS = 256
_LEAST_SCALE = 0.01  # Lower lets a component collapse on repeated values, such as a farm at standstill.
_MOST_LOG_SCALE = 8.0
_MOST_GRADIENT_NORM = 5.0  # So that one wild sample does not throw the coefficients far.
_UNUSED_LOGIT = -1e4  # Of a component that only pads the layout.
_JOINT_WEIGHT = 0.5  # Beside 1 for the total and 1 for single variables. More serves lines, at the total's expense.
_PRIOR_STRENGTH = 4.0  # More smooths a short history's surface, and flattens what is real in it.
# Prior precisions of each kind of coefficient, and of its second differences over the knots. What is shared moves most.
_PRECISIONS = {
    "gates": (0.3, 1.0),
    "levels": (0.1, 0.0),
    "slopes": (0.1, 1.0),
    "component_slopes": (2.0, 2.0),
    "variable_slopes": (5.0, 5.0),
    "individual_slopes": (20.0, 20.0),
    "factor": (0.1, 0.0),
    "component_factors": (2.0, 0.0),
}


class SurfaceLayout(NamedTuple):
    """The sizes of a surface, and where each kind of coefficient lies in the flat vector."""

    components: int
    variables: int
    by_nearness: bool  # whether each feature comes a second time, scaled by the nearness
    has_context: bool

    @property
    def far_features(self) -> int:
        return _PLAIN_FEATURES + _CONTEXT_FEATURES * self.has_context

    @property
    def features(self) -> int:
        return 2 * self.far_features + 2 if self.by_nearness else self.far_features

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """An axis of 2 is the mean, then the log scale. A slope is the sum of four, so that farms learn together."""
        components = self.components
        variables = self.variables
        return {
            "logits": (components,),
            "gates": (components, self.features),
            "levels": (variables, 2, components),
            "slopes": (1, 2, 1, self.features),
            "component_slopes": (1, 2, components, self.features),
            "variable_slopes": (variables, 2, 1, self.features),
            "individual_slopes": (variables, 2, components, self.features),
            "factor": (1, variables, variables),
            "component_factors": (components, variables, variables),
        }

    def unpack(self, flat: Any) -> dict[str, Any]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        pieces = zip(self.shapes.items(), ends, strict=True)
        return {name: flat[end - math.prod(shape) : end].reshape(shape) for (name, shape), end in pieces}

    def pack(self, **parts: Any) -> np.ndarray:
        """The flat vector. What is not given is 0."""
        pieces = [np.broadcast_to(parts.get(name, 0.0), shape).ravel() for name, shape in self.shapes.items()]
        return np.concatenate(pieces)


class TrainingRows(NamedTuple):
    """Standardised rows. The sample is the first axis outside the loss, and the last inside it."""

    features: Any  # variables x features
    errors: Any  # variables
    total: Any  # variables: the direction of the total error, of length 1


class SurfaceParameters(NamedTuple):
    """The coefficients, and Adam's mean squared gradient, from which later steps go on."""

    coefficients: np.ndarray
    squares: np.ndarray


def starting_parameters(
    layout: SurfaceLayout, weights: np.ndarray, means: np.ndarray, covariances: np.ndarray
) -> SurfaceParameters:
    """The surface that gives this mixture whatever the features, standardised and a little blurred."""
    unused = layout.components - len(weights)
    offsets = means - weights @ means
    deviations = np.sqrt(weights @ (covariances.diagonal(0, 1, 2) + offsets**2))
    covariances = covariances / np.outer(deviations, deviations) + 0.05 * np.eye(layout.variables)
    factors = np.linalg.cholesky(covariances)
    factors = np.tril(factors / factors.diagonal(0, 1, 2)[..., None], -1)
    shared_factor = np.tensordot(weights, factors, 1)
    levels = np.array([offsets / deviations, np.log(covariances.diagonal(0, 1, 2)) / 2]).transpose(2, 0, 1)
    coefficients = layout.pack(
        logits=np.pad(np.log(weights + 0.01), (0, unused), constant_values=_UNUSED_LOGIT),
        levels=np.pad(levels, ((0, 0), (0, 0), (0, unused))),
        factor=shared_factor,
        component_factors=np.pad(factors - shared_factor, ((0, unused), (0, 0), (0, 0))),
    )
    return SurfaceParameters(coefficients, np.full_like(coefficients, 1e-4))


def evaluate(xp: Any, layout: SurfaceLayout, coefficients: Any, features: Any) -> tuple[Any, Any, Any, Any]:
    """Log weights (K, n), means and scales (D, K, n), and the Cholesky factors of the correlations (K, D, D).

    `xp` is `numpy` to predict, and `jax.numpy` to train. `features` is (D, features, n).
    """
    part = layout.unpack(coefficients)
    logits = part["logits"][:, None] + part["gates"] @ features.mean(0)
    logits = logits - logits.max(0)
    slopes = part["slopes"] + part["component_slopes"] + part["variable_slopes"] + part["individual_slopes"]
    means = part["levels"][:, 0, :, None] + slopes[:, 0] @ features
    log_scales = part["levels"][:, 1, :, None] + slopes[:, 1] @ features
    scales = _LEAST_SCALE + xp.exp(xp.minimum(log_scales, _MOST_LOG_SCALE))
    factors = xp.tril(part["factor"] + part["component_factors"], -1) + xp.eye(layout.variables, dtype=means.dtype)
    factors = factors / xp.sqrt(xp.sum(factors * factors, -1, keepdims=True))
    return logits - xp.log(xp.exp(logits).sum(0)), means, scales, factors


def train(
    layout: SurfaceLayout,
    start: SurfaceParameters,
    pool: TrainingRows,
    order: np.ndarray,
    learning_rates: np.ndarray,
    effective_size: float,
) -> SurfaceParameters:
    """Take a step for each learning rate, on the pool's next rows in `order`."""
    state: Any = np.array([start.coefficients, np.zeros_like(start.squares), start.squares], np.float32)
    penalties = _penalties(layout, effective_size).astype(np.float32)
    take_steps = outermost_jit(_adam_steps, 0, quick_compile=True)
    rows_by_call = order.reshape(-1, STEPS_PER_CALL, BATCH_ROWS)
    rates_by_call = learning_rates.astype(np.float32).reshape(-1, STEPS_PER_CALL)
    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        for rows, rates in zip(rows_by_call, rates_by_call, strict=True):
            state = take_steps(layout, state, TrainingRows(*(array.take(rows, 0) for array in pool)), rates, penalties)
    coefficients, _, squares = np.asarray(state).astype(float)
    return SurfaceParameters(coefficients, squares)


@functools.cache
def compile_ahead(layout: SurfaceLayout) -> None:
    """Train on one dummy row, so that the compiling can be done beside other work."""
    ones = np.ones((1, layout.variables), np.float32)
    pool = TrainingRows(np.ones((1, layout.variables, layout.features), np.float32), ones, ones)
    start = SurfaceParameters(layout.pack(), layout.pack())
    train(layout, start, pool, np.zeros(STEPS_PER_CALL * BATCH_ROWS, int), np.zeros(STEPS_PER_CALL), 1)


def _adam_steps(layout: SurfaceLayout, state: Array, batches: TrainingRows, rates: Array, penalties: Array) -> Array:
    """`state` stacks the coefficients and Adam's two moments."""
    import optax  # Predicting from a saved model can spare its import.

    def step(state: Array, batch_and_rate: tuple[TrainingRows, Array]) -> tuple[Array, None]:
        batch, rate = batch_and_rate
        batch = TrainingRows(*(jnp.moveaxis(array, 0, -1) for array in batch))
        gradient = jax.grad(_loss)(state[0], layout, batch) + _prior_gradient(state[0], layout, *penalties)
        gradient, _ = optax.clip_by_global_norm(_MOST_GRADIENT_NORM).update(
            jnp.nan_to_num(gradient), optax.EmptyState()
        )
        # The moments start from a guess and not from 0, so a high count turns their bias correction off.
        moments = optax.ScaleByAdamState(jnp.array(10**6), state[1], state[2])
        move, moments = optax.scale_by_adam(b2=0.99, eps=1e-4).update(gradient, moments)
        return jnp.stack([state[0] - rate * move, moments.mu, moments.nu]), None

    return lax.scan(step, state, (batches, rates))[0]


def _loss(coefficients: Array, layout: SurfaceLayout, batch: TrainingRows) -> Array:
    """The negative composite log-likelihood.

    Only sums of errors enter a constraint, so the total and the single variables count most. The joint likelihood
    alone is ruled by farms at standstill, and gives the total's tails little care.
    """
    log_weights, means, scales, factors = evaluate(jnp, layout, coefficients, batch.features)
    gaps = batch.errors[:, None] - means
    z = gaps / scales
    log_scales = jnp.log(scales)
    single = jax.nn.logsumexp(log_weights - log_scales - z * z / 2, 1).mean()
    if layout.variables == 1:
        return -(2 + _JOINT_WEIGHT) * single

    loadings = jnp.einsum("kde,dkn->ken", factors, batch.total[:, None] * scales)
    variance = jnp.sum(loadings * loadings, 1)
    total = log_weights - (jnp.log(variance) + jnp.sum(batch.total[:, None] * gaps, 0) ** 2 / variance) / 2

    whitened = jnp.einsum("ked,dkn->ken", _inverse(factors), z)
    log_volumes = jnp.log(jnp.diagonal(factors, axis1=1, axis2=2)).sum(1)[:, None] + log_scales.sum(0)
    joint = jax.nn.logsumexp(log_weights - log_volumes - jnp.sum(whitened * whitened, 1) / 2, 0).mean()
    return -(jax.nn.logsumexp(total, 0).mean() + single + _JOINT_WEIGHT * (joint / layout.variables))


@jax.custom_jvp
def _inverse(factors: Array) -> Array:
    """Forward substitution. LAPACK's batched solves wait on XLA's own threads, and several at once can deadlock."""
    identity = jnp.eye(factors.shape[1], dtype=factors.dtype)

    def solve_row(row: Array, inverse: Array) -> Array:
        rest = identity[row] - jnp.sum(factors[:, row, :, None] * inverse, 1)
        return inverse.at[:, row].set(rest / factors[:, row, row, None])

    return lax.fori_loop(0, len(identity), solve_row, jnp.zeros_like(factors))


@_inverse.defjvp
def _inverse_and_tangent(factors: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(*factors)
    return inverse, -inverse @ tangents[0] @ inverse


def _prior_gradient(coefficients: Array, layout: SurfaceLayout, on_size: Array, on_curvature: Array) -> Array:
    """The gradient of the penalties on each coefficient's size, and on its second differences over the knots."""
    form = _curvature_form(layout)
    parts = layout.unpack(coefficients)
    curvatures = [part @ form if name.endswith(("slopes", "gates")) else part for name, part in parts.items()]
    return on_size * coefficients + on_curvature * jnp.concatenate([part.ravel() for part in curvatures])


def _curvature_form(layout: SurfaceLayout) -> np.ndarray:
    """The quadratic form over the features that sums the squared second differences within each set of knots."""
    form = np.zeros((layout.features, layout.features), np.float32)
    for offset in range(0, layout.features - 2, layout.far_features):
        for first, knots in ((offset, VARIABLE_KNOTS), (offset + VARIABLE_KNOTS, TOTAL_KNOTS)):
            differences = np.diff(np.eye(knots), 2, axis=0)
            form[first : first + knots, first : first + knots] = differences.T @ differences
    return form


def _penalties(layout: SurfaceLayout, effective_size: float) -> np.ndarray:
    """The two prior precisions of each coefficient, over the independent samples: a long history is smoothed less."""
    precisions = [layout.pack(**{name: pair[which] for name, pair in _PRECISIONS.items()}) for which in range(2)]
    return _PRIOR_STRENGTH * np.array(precisions) / effective_size
