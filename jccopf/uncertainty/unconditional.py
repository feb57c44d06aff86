"""The paper's mixture of one period's errors, whatever the forecast. The other kinds of error model build on it."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from jccopf.errors import InputError
from jccopf.uncertainty import dirichlet
from jccopf.uncertainty.dirichlet import Candidates, Gaussians
from jccopf.uncertainty.runtime import stage
from jccopf.uncertainty.samples import Samples
from jccopf.uncertainty.situations import Mixtures, Situations, Timing


class ModelSettings(NamedTuple):
    """The checked options of an estimator."""

    kind: str
    components: int | None
    spread: int
    horizon: int
    seed: int


class Training(NamedTuple):
    """What a kind learns from: the variables that vary. It reports in `seconds` and `misses`."""

    samples: Samples
    timing: Timing
    settings: ModelSettings
    capacity: np.ndarray
    injection: np.ndarray
    seconds: dict[str, float]
    misses: list[str]  # where stretches of the history that the model did not see broke its promise
    dirichlet_components: int | None = None  # N, where the offline track has given it
    effective_size: float = 0
    updates: int = 0  # since the first fit
    last_time: int = 0  # of the history at the last fit or update
    in_full: bool = True  # whether so much is new that all must be learned again


class ComponentChoice(NamedTuple):
    """The outcome of the two tracks: the Dirichlet process's N, and the candidates around it that EM has fitted."""

    dirichlet_components: int | None
    table: np.ndarray  # a row for each candidate: components, log-likelihood, AIC
    chosen: Gaussians
    candidates: Candidates | None


@dataclass(frozen=True)
class Unconditional:
    """An instance holds what was learned of the variables that vary."""

    choice: ComponentChoice

    takes_horizon: ClassVar[bool] = False  # whether a run tells it the length of a window
    learns_horizons: ClassVar[bool] = False  # whether a sample is a whole horizon, so that it needs that length
    follows_errors: ClassVar[bool] = False  # whether a mean is news about its period, and not just the usual bias

    @classmethod
    def check(cls, settings: ModelSettings) -> None:
        """Refuse settings that this kind cannot follow."""

    @classmethod
    def points(cls, samples: Samples, settings: ModelSettings) -> tuple[np.ndarray, np.ndarray]:
        """What the two tracks take as samples, and their weights."""
        samples = samples.one_for_each_period()
        return samples.errors, samples.weights

    @classmethod
    def effective_size(cls, samples: Samples, settings: ModelSettings) -> float:
        return samples.effective_size()

    @classmethod
    def learn(cls, training: Training, before: Self | None) -> Self:
        """A first fit; or with `before`, a window's update."""
        errors, weights = cls.points(training.samples, training.settings)
        return cls(choose_components(errors, weights, training, before.choice if before else None))

    @property
    def mixture_size(self) -> int:
        """The components of each period's mixture."""
        return len(self.choice.chosen.weights)

    def marginal_mixtures(self) -> Mixtures:
        """The chosen mixture of the errors alone, whatever the forecast."""
        return Mixtures(*(array[None] for array in self.choice.chosen))

    def prepared(self, situations: Situations, issued: np.ndarray | None, names: tuple[str, ...]) -> Situations:
        """Add what only all the rows together tell, such as a fleet's size. `mixtures` then takes any of the rows."""
        return situations

    def mixtures(self, situations: Situations) -> Mixtures:
        """The mixture of each row."""
        return Mixtures(*(np.repeat(array, len(situations.time), 0) for array in self.marginal_mixtures()))


class Gaussian(Unconditional):
    """One Gaussian, with the mean and the covariance of the errors."""

    @classmethod
    def check(cls, settings: ModelSettings) -> None:
        if settings.components not in (None, 1):
            cause = f"One Gaussian cannot have {settings.components} components: use the kind 'unconditional'."
            raise InputError(cause)

    @classmethod
    def learn(cls, training: Training, before: Self | None) -> Self:
        errors, weights = cls.points(training.samples, training.settings)
        with stage(training.seconds, "candidates"):
            return cls(ComponentChoice(None, np.zeros((0, 3)), dirichlet.moments(errors, weights[None]), None))


def choose_components(
    errors: np.ndarray,
    weights: np.ndarray,
    training: Training,
    before: ComponentChoice | None,
    compile_next: Callable[[], None] | None = None,
) -> ComponentChoice:
    """The Dirichlet process, unless N is known, and then the candidates around N."""
    settings = training.settings
    start = None if before is None else before.candidates or before.chosen
    if settings.components is not None:
        message = None if before else f"Fitting a mixture of {settings.components} components by EM"
        with stage(training.seconds, "candidates", message):
            counts = np.array([settings.components])
            return _choice_among(dirichlet.fit_candidates(errors, weights, counts, start, settings.seed), None)

    count = training.dirichlet_components
    if count is None:
        message = f"Fitting the Dirichlet process to {len(errors):,} samples"
        with stage(training.seconds, "dirichlet", message), ThreadPoolExecutor(1) as beside:
            # The later stages compile meanwhile, on another core.
            dirichlet.import_numpyro()
            beside.submit(dirichlet.compile_ahead, *errors.shape, settings.spread)
            if compile_next is not None:
                beside.submit(compile_next)
            start = dirichlet.dirichlet_process(errors, weights, settings.seed)
        count = len(start.weights)
    counts = dirichlet.counts_around(count, settings.spread)
    if isinstance(start, Candidates) and before is not None and before.dirichlet_components == count:
        counts = start.components  # The search may have moved them away from N.
    sizes = " to ".join(map(str, sorted({counts[0], counts[-1]})))
    with stage(training.seconds, "candidates", None if before else f"Fitting mixtures of {sizes} components by EM"):
        candidates = dirichlet.search_candidates(errors, weights, counts, start, settings.seed, training.effective_size)
    return _choice_among(candidates, count)


def _choice_among(candidates: Candidates, dirichlet_components: int | None) -> ComponentChoice:
    distinct = np.unique(candidates.components, return_index=True)[1]
    table = np.c_[candidates.components, candidates.log_likelihood, candidates.aic][distinct]
    return ComponentChoice(dirichlet_components, table, candidates.best, candidates)
