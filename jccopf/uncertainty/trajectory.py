"""The paper's mixture of whole trajectories, of variables by periods. Each period takes its marginal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from jccopf.errors import InputError
from jccopf.uncertainty.inputs import HOUR
from jccopf.uncertainty.samples import Samples
from jccopf.uncertainty.situations import Mixtures, Situations
from jccopf.uncertainty.unconditional import ModelSettings, Training, Unconditional, choose_components

MOST_DIMENSIONS = 500
LEAST_TRAJECTORIES = 10


class TrajectoryCut(NamedTuple):
    """A trajectory is one issue's first periods. Without issues, it is a stretch of the clock, such as a day."""

    periods: int
    step: int
    first_lead_hours: float | None

    def positions(self, time: np.ndarray, lead_hours: np.ndarray | None) -> np.ndarray:
        """Each row's position in its trajectory, from 0."""
        if self.first_lead_hours is None:
            return time // self.step % self.periods
        if lead_hours is None or np.isnan(lead_hours).any():
            return np.arange(len(time)) % self.periods
        return np.round((lead_hours - self.first_lead_hours) * HOUR / self.step).astype(int)


@dataclass(frozen=True)
class Trajectory(Unconditional):
    cut: TrajectoryCut

    takes_horizon = True
    learns_horizons = True

    @classmethod
    def points(cls, samples: Samples, settings: ModelSettings) -> tuple[np.ndarray, np.ndarray]:
        return _trajectories(samples, settings.horizon)[1:]

    @classmethod
    def learn(cls, training: Training, before: Self | None) -> Self:
        cut, errors, weights = _trajectories(training.samples, training.settings.horizon)
        choice = choose_components(errors, weights, training, before.choice if before else None)
        # The candidates would take hundreds of megabytes to store: a window starts from the chosen one.
        return cls(choice._replace(candidates=None), cut)

    @classmethod
    def effective_size(cls, samples: Samples, settings: ModelSettings) -> float:
        return min(samples.effective_size(), len(cls.points(samples, settings)[0]))

    def marginal_mixtures(self) -> Mixtures:
        weights, means, covariances = self.choice.chosen
        periods = self.cut.periods
        shape = (periods, means.shape[1] // periods)
        blocks = np.einsum("ktdte->tkde", covariances.reshape(len(weights), *shape, *shape))
        return Mixtures(np.tile(weights, (periods, 1)), means.reshape(len(weights), *shape).swapaxes(0, 1), blocks)

    def prepared(self, situations: Situations, issued: np.ndarray | None, names: tuple[str, ...]) -> Situations:
        """With each period's position in the trajectory as its age."""
        positions = self.cut.positions(situations.time, situations.lead_hours)
        return situations._replace(age=np.clip(positions, 0, self.cut.periods - 1))

    def mixtures(self, situations: Situations) -> Mixtures:
        return Mixtures(*(array[situations.age] for array in self.marginal_mixtures()))


def _trajectories(samples: Samples, periods: int) -> tuple[TrajectoryCut, np.ndarray, np.ndarray]:
    """The complete trajectories, a row for each, and their weights."""
    if (dimensions := periods * len(samples.variables)) > MOST_DIMENSIONS:
        raise InputError(
            f"Trajectories of {periods} periods have {dimensions:,} dimensions, and the limit is {MOST_DIMENSIONS}. "
            "Use another kind of model, or a shorter horizon."
        )
    leads = samples.lead_hours
    cut = TrajectoryCut(periods, samples.step, None if leads is None else float(leads.min()))
    positions = cut.positions(samples.time, leads)
    trajectory_of = samples.time // cut.step // periods if samples.issued is None else samples.issued
    inside = np.flatnonzero(positions < periods)
    _, trajectory_of = np.unique(trajectory_of[inside], return_inverse=True)
    is_complete = np.bincount(trajectory_of) >= periods
    rows = np.full((is_complete.sum(), periods), -1)
    kept = is_complete[trajectory_of]
    rows[np.cumsum(is_complete)[trajectory_of[kept]] - 1, positions[inside[kept]]] = inside[kept]
    rows = rows[(rows >= 0).all(1)]
    if len(rows) < LEAST_TRAJECTORIES:
        raise InputError(
            f"The history holds {len(rows)} complete trajectories of {periods} periods, and the least is "
            f"{LEAST_TRAJECTORIES}. Use another kind of model, or a shorter horizon."
        )
    return cut, samples.errors[rows].reshape(len(rows), -1), samples.weights[rows].mean(1)
