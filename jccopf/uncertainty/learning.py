"""The stages of a fit, and of a window's update, in order."""

from __future__ import annotations

import importlib
import logging
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jccopf.uncertainty import surface
from jccopf.uncertainty.calibration import Mixtures
from jccopf.uncertainty.candidates import Candidates, compile_ahead, counts_around, fit_candidates
from jccopf.uncertainty.conditional import MOST_COMPONENTS, Conditional, fit_conditional
from jccopf.uncertainty.dirichlet import MOST_AXES, TRUNCATION, Gaussians, dirichlet_process, moments
from jccopf.uncertainty.recency import Situations
from jccopf.uncertainty.samples import Samples
from jccopf.uncertainty.trajectories import Cut, cut_trajectories

REFIT_SHARE = 0.2
_log = logging.getLogger(__name__)


class Settings(NamedTuple):
    """The checked options of an estimator."""

    kind: str
    components: int | None
    spread: int
    horizon: int
    seed: int


class Fit(NamedTuple):
    """All that was learned. The mixtures are over the variables that vary; the others have a constant error."""

    settings: Settings
    variables: tuple[str, ...]
    capacity: np.ndarray
    injection: np.ndarray
    varies: np.ndarray
    last_time: int
    last_forecast: np.ndarray
    last_error: np.ndarray
    step: int
    samples: int
    effective_samples: float
    refit_time: int  # the last period of the history at the last full fit
    updates: int
    dirichlet_components: int | None
    table: np.ndarray  # a row for each candidate: components, log-likelihood, AIC
    chosen: Gaussians | None
    candidates: Candidates | None
    cut: Cut | None
    conditional: Conditional | None

    def mixtures(self, known: Situations, positions: np.ndarray) -> Mixtures:
        rows, varies = len(positions), np.flatnonzero(self.varies)
        if self.chosen is None:
            inner = Mixtures(np.ones((rows, 1)), np.zeros((rows, 1, 0)), np.zeros((rows, 1, 0, 0)))
        elif self.conditional is not None:
            inner = self.conditional.predict(Situations(*(a[:, varies] if a.ndim == 2 else a for a in known)))
        elif self.cut is not None:
            inner = self.cut.marginals(self.chosen, positions)
        else:
            inner = Mixtures(*(np.repeat(array[None], rows, 0) for array in self.chosen))
        if self.varies.all():
            return inner
        means = np.tile(self.last_error, (*inner.weights.shape, 1))
        covariances = np.zeros((*means.shape, len(self.variables)))
        means[..., varies], covariances[..., varies[:, None], varies] = inner.means, inner.covariances
        return Mixtures(inner.weights, means, covariances)


@contextmanager
def stage(seconds: dict[str, float], name: str, message: str | None = None) -> Iterator[None]:
    if message:
        _log.info(message)
    start = time.perf_counter()
    yield
    seconds[name] = time.perf_counter() - start


def varying(samples: Samples) -> tuple[Samples, np.ndarray]:
    """The variables whose error is not the same throughout, to within rounding."""
    varies = np.array(
        [np.ptp(e) > 1e-12 * np.abs(a).max() for e, a in zip(samples.errors.T, samples.actual.T, strict=True)]
    )
    if varies.all():
        return samples, varies
    names = tuple(name for name, kept in zip(samples.variables, varies, strict=True) if kept)
    forecast, actual = samples.forecast[:, varies], samples.actual[:, varies]
    return replace(samples, variables=names, forecast=forecast, actual=actual), varies


def points(samples: Samples, settings: Settings) -> tuple[Cut | None, np.ndarray, np.ndarray]:
    """What the two tracks take as samples, and their weights."""
    if settings.kind == "trajectory":
        return cut_trajectories(samples, settings.horizon)
    samples = samples.one_for_each_period()
    return None, samples.errors, samples.weights


def learn(
    samples: Samples,
    settings: Settings,
    capacity: np.ndarray,
    injection: np.ndarray,
    seconds: dict[str, float],
    before: Fit | None = None,
    count: int | None = None,
) -> Fit:
    """A full fit; or with `before`, a window's update. `count` is N, where the offline track has given it."""
    now = int(samples.time[-1]), samples.forecast[-1].copy(), samples.errors[-1].copy(), samples.step, len(samples)
    variables, (samples, varies) = samples.variables, varying(samples)
    updates = 0 if before is None else before.updates + 1
    if before is not None:
        count = count or before.dirichlet_components
        before = before if np.array_equal(before.varies, varies) and before.step == samples.step else None
    # Once a good part of the history is new, what a window's update leaves alone is learned again.
    kept = before if before is not None and not _is_stale(before, samples) else None
    size, refit_time = (samples.effective_size(), now[0]) if kept is None else (kept.effective_samples, kept.refit_time)
    fit = Fit(
        settings,
        variables,
        capacity,
        injection,
        varies,
        *now,
        size,
        refit_time,
        updates,
        None,
        np.zeros((0, 3)),
        *[None] * 4,
    )
    if not varies.any():
        return fit
    fit = _with_mixture(fit, samples, before, count, seconds)
    if settings.kind != "conditional" or fit.chosen is None:
        return fit
    rng = np.random.default_rng([settings.seed, updates])
    with stage(seconds, "conditioning", None if kept else "Conditioning on the forecasts, and calibrating"):
        if kept is not None and kept.conditional is not None:
            conditional = kept.conditional.updated(samples, settings.horizon, size, rng)
        else:
            total = injection[varies] if injection[varies].any() else np.ones(varies.sum())
            slots = max(MOST_COMPONENTS, settings.components or 0)
            conditional = fit_conditional(samples, fit.chosen, slots, total, settings.horizon, rng)
        if before is not None and before.conditional is not None:
            conditional = conditional._replace(widths=before.conditional.widths_after(samples, before.last_time))
    return fit._replace(conditional=conditional)


def _is_stale(before: Fit, samples: Samples) -> bool:
    new = samples.weights[np.searchsorted(samples.time, before.refit_time, side="right") :]
    return bool(new.sum() > REFIT_SHARE * len(samples)) or samples.time[-1] < before.refit_time


def _with_mixture(fit: Fit, samples: Samples, before: Fit | None, count: int | None, seconds: dict[str, float]) -> Fit:
    settings = fit.settings
    cut, errors, weights = points(samples, settings)
    if cut is not None:
        fit = fit._replace(effective_samples=min(fit.effective_samples, len(errors)))
    if settings.kind == "gaussian":
        with stage(seconds, "candidates"):
            return fit._replace(chosen=moments(errors, weights[None]))
    start = None if before is None else before.candidates or before.chosen
    if settings.components is not None:
        counts, room, count = np.array([settings.components]), None, None
    else:
        # Room for any N, so that a new one compiles nothing. In many dimensions that would cost too much.
        room = TRUNCATION + settings.spread if errors.shape[1] <= MOST_AXES else None
        if count is None:
            message = f"Fitting the Dirichlet process to {len(errors):,} samples"
            with stage(seconds, "dirichlet", message), ThreadPoolExecutor(1) as beside:
                # The later stages compile meanwhile, on another core. Imports in several threads at once can deadlock.
                importlib.import_module("jccopf.uncertainty.variational")
                if room is not None:
                    beside.submit(compile_ahead, *errors.shape, settings.spread, room)
                if settings.kind == "conditional":
                    near = settings.horizon > 0 or samples.issued is not None
                    beside.submit(surface.compile_ahead, surface.Layout(MOST_COMPONENTS, errors.shape[1], near))
                start = dirichlet_process(errors, weights, settings.seed)
            count = len(start.weights)
        counts = counts_around(count, settings.spread)
    sizes = " to ".join(map(str, sorted({counts[0], counts[-1]})))
    with stage(seconds, "candidates", None if before else f"Fitting mixtures of {sizes} components by EM"):
        candidates = fit_candidates(errors, weights, counts, start, settings.seed, room)
    table = np.c_[counts, candidates.log_likelihood, candidates.aic][np.unique(counts, return_index=True)[1]]
    # Trajectories' candidates would take hundreds of megabytes to store: a window starts from the chosen one.
    stored = candidates if cut is None else None
    return fit._replace(dirichlet_components=count, table=table, chosen=candidates.best, candidates=stored, cut=cut)
