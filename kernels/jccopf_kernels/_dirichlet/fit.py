"""`fit_dirichlet_process`: variational inference in three stages, in memory that does not grow with the rows.

1. `moves` finds the components on a sample of the rows. The truncation grows with them.
2. `svi` refines them by NumPyro's stochastic variational inference, on minibatches of all the rows.
3. Closed-form updates pass over every row, a chunk at a time, until the ELBO stops rising.
"""

from __future__ import annotations

import warnings
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .._checks import check_weights, non_negative_number, whole_number
from .._chunks import ChunkedSamples, as_counts
from .._display import fit_html, fit_text
from .._edge import as_numpy, as_samples, bucket
from .._fit import MAX_COMPONENTS, check_dimensions
from .conjugate import Features, centred, elbo, heaviest_first, learn_prior, log_odds_forms
from .moves import find_components
from .passes import pass_over_rows
from .whitening import Whitening

# The rows that the components are first sought in. More find rarer components, and take longer.
_START_ROWS = 4096
# That sample grows fourfold while it has fewer rows than this for each component, and its features fit in 128 MiB.
_START_ROWS_PER_COMPONENT = 64
_MOST_START_FEATURES = 1 << 24
# Components are told apart on at most so many principal axes, since the work grows with their square.
_MOST_AXES = 64
_LEAST_ROWS_PER_AXIS = 4
# The least truncation. Most samples need no more, and so share one compilation.
_LEAST_TRUNCATION = 16
# The prior gives a spare component at most one member. One that ends SVI with more than these has found rows.
_LEAST_SPARE_MEMBERS = 5
# The rows of a minibatch. Large ones have less noise, which pays only where the rows are many.
_BATCH = 256
_LARGE_BATCH = 2048
_MANY_ROWS = 50_000
_CHUNK_ROWS = 2048  # of the one pass that takes all the axes
# The final covariances may lean on the pooled one far less than the search does, as components may differ in size.
_FINAL_STRENGTHS = 2.0 ** np.arange(-20, 15)


class DirichletProcessFit(NamedTuple):
    """A mixture whose number of components was learned, the heaviest first, and how the fit went."""

    weights: np.ndarray  # (K,)
    means: np.ndarray  # (K, D)
    covariances: np.ndarray  # (K, D, D)
    components: int  # K
    truncation: int  # the components that there was room for
    elbo: np.ndarray  # for a row, as estimated from the minibatch of each step
    pass_elbo: np.ndarray  # for a row, exactly, after each pass over all the rows
    converged: bool  # whether the last pass moved the ELBO by less than the tolerance
    start_rows: int  # the rows that the components were sought in
    axes: int  # the principal axes that they were told apart on

    def __repr__(self) -> str:
        return fit_text(self)

    def _repr_html_(self) -> str:
        return fit_html(self)


def fit_dirichlet_process(
    samples: Any,
    seed: int = 0,
    *,
    sample_weights: Any = None,
    truncation: int | None = None,
    concentration: float = 1.0,
    steps: int = 50,
    max_passes: int = 20,
    tolerance: float = 1e-3,
    start_rows: int = _START_ROWS,
) -> DirichletProcessFit:
    """Fit a Dirichlet-process mixture of Gaussians with full covariances to `samples` (n, D). It needs NumPyro.

    samples: read in chunks, so a memory-mapped array is never copied whole. The result is NumPy float64.
    sample_weights: (n,), as in `fit_mixture`.
    truncation: the most components. By default it grows until it does not bind. One that binds gives a warning.
    concentration: of the process. A larger one favours more components.
    steps: of stochastic variational inference on minibatches.
    max_passes, tolerance: the passes over all the rows stop once the ELBO for a row moves by less than the tolerance.
    start_rows: the components are sought in a sample of at least so many rows. One with no row there is missed.
    """
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    most = MAX_COMPONENTS if truncation is None else whole_number("truncation", truncation, 1, MAX_COMPONENTS)
    if not 0 < non_negative_number("concentration", concentration) < np.inf:
        raise ValueError(f"concentration must be finite and above 0, not {concentration!r}")
    steps = whole_number("steps", steps, 0)
    max_passes = whole_number("max_passes", max_passes, 1)
    tolerance = non_negative_number("tolerance", tolerance)
    start_rows = whole_number("start_rows", start_rows, 1)
    data = _checked_samples(samples, sample_weights)
    svi = _svi_module() if steps else None

    whitening = Whitening.of(data)
    leading = whitening.leading(min(_MOST_AXES, max(int(data.total) // _LEAST_ROWS_PER_AXIS, 1)))
    if not leading.rank:
        means, covariances = whitening.restore(np.zeros((1, 0)), np.zeros((1, 0, 0)))
        return DirichletProcessFit(np.ones(1), means, covariances, 1, 1, np.zeros(0), np.zeros(0), True, data.rows, 0)

    moments, blur, start_rows = _start(data, leading, concentration, most, start_rows, rng)
    room = min(bucket(len(moments) + 1, _LEAST_TRUNCATION), most)
    step_elbo = np.zeros(0)
    if svi is not None:
        batch = _LARGE_BATCH if data.rows > _MANY_ROWS else _BATCH

        def minibatches(count: int) -> np.ndarray:
            return rng.permutation(leading.apply(data.take(data.draw(count * batch, rng)))).reshape(count, batch, -1)

        prior = learn_prior(moments, concentration)
        refined, step_elbo = svi.infer(minibatches, data.total, moments, prior, room, steps, rng)
        spares = refined[len(moments) :]
        moments = np.r_[refined[: len(moments)], spares[spares[:, 0, 0] > _LEAST_SPARE_MEMBERS]]

    pass_elbo: list[float] = []
    converged = False
    while len(pass_elbo) < max_passes and not converged:
        forms = log_odds_forms(heaviest_first(moments), learn_prior(moments, concentration))
        moments, label_entropy = pass_over_rows(data, leading, blur, forms, room)
        pass_elbo.append(elbo(moments, label_entropy, learn_prior(moments, concentration)) / data.total)
        converged = len(pass_elbo) > 1 and abs(pass_elbo[-1] - pass_elbo[-2]) < tolerance
    if leading.rank < whitening.rank:
        moments = _moments_on_all_axes(data, whitening, blur, forms)
    else:
        moments[:, 1:, 1:] -= moments[:, :1, :1] * blur

    weights, means, covariances = _mixture(heaviest_first(moments), whitening, concentration)
    if len(weights) == most > 1:
        message = f"All {most} components are in use, so the truncation binds: the samples may have more."
        warnings.warn(message, stacklevel=2)
    return DirichletProcessFit(
        weights=weights,
        means=means,
        covariances=covariances,
        components=len(weights),
        truncation=room if truncation is None else most,
        elbo=step_elbo - leading.log_volume,
        pass_elbo=np.array(pass_elbo) - leading.log_volume,
        converged=converged,
        start_rows=start_rows,
        axes=leading.rank,
    )


def _checked_samples(samples: Any, sample_weights: Any) -> ChunkedSamples:
    samples = as_samples(samples)
    if samples.ndim != 2 or 0 in samples.shape:
        raise ValueError(f"samples must have the shape (n, D) and not be empty, but have {samples.shape}")
    rows, dimensions = samples.shape
    check_dimensions(dimensions)
    if sample_weights is None:
        return ChunkedSamples(samples)
    (weights,) = as_numpy(sample_weights=sample_weights)
    if weights.shape != (rows,):
        raise ValueError(f"sample_weights has the shape {weights.shape}, which does not fit {(rows,)}")
    check_weights(weights, "sample_weights")
    return ChunkedSamples(samples, as_counts(np, weights))


def _svi_module() -> ModuleType:
    try:
        from . import svi
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != "numpyro":
            raise
        raise ModuleNotFoundError(
            "fit_dirichlet_process needs NumPyro: install the kernels with their extra `numpyro`", name="numpyro"
        ) from None
    return svi


def _start(
    data: ChunkedSamples, whitening: Whitening, concentration: float, most: int, rows: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, int]:
    """The moments of the components of a sample, the covariance of its rounding, and its size."""
    available = max(round(data.total), 1)
    while True:
        rows = min(rows, available)
        # A row that was drawn twice would look like a tight cluster.
        values = data.take(np.unique(data.draw(rows, rng)))
        blur = whitening.blur(values)
        moments = find_components(whitening.apply(values), blur, whitening.metric(values), concentration, most, rng)
        may_grow = rows < available and 4 * rows * _feature_count(whitening) <= _MOST_START_FEATURES
        if rows >= _START_ROWS_PER_COMPONENT * len(moments) or not may_grow:
            return moments, blur, len(values)
        rows *= 4


def _feature_count(whitening: Whitening) -> int:
    return (whitening.rank + 1) * (whitening.rank + 2) // 2


def _moments_on_all_axes(data: ChunkedSamples, whitening: Whitening, blur: np.ndarray, forms: np.ndarray) -> np.ndarray:
    """The moments in every dimension, of components that `forms` tells apart on the leading axes."""
    moments = np.zeros((len(forms), whitening.rank + 1, whitening.rank + 1))
    for values, counts in data.chunks(_CHUNK_ROWS):
        x = whitening.apply(values)
        extended = np.c_[np.ones(len(x)), x]
        responsibilities = Features(x[:, : len(blur)], blur).responsibilities(forms)
        for component, members in enumerate(responsibilities * counts):
            moments[component] += (extended.T * members) @ extended
    return moments


def _mixture(moments: np.ndarray, whitening: Whitening, concentration: float) -> tuple[np.ndarray, ...]:
    """Each component's share of the rows, the mean of its members, and the posterior mean of its covariance."""
    prior = learn_prior(moments, concentration, _FINAL_STRENGTHS)
    members, means, scatters = centred(moments)
    covariances = (scatters + prior.strength * prior.pooled) / (members + prior.strength)[:, None, None]
    return members / members.sum(), *whitening.restore(means, covariances)
