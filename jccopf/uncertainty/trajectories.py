"""The paper's samples: whole trajectories of variables by periods, of which each period's marginal is used."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jccopf.errors import InputError
from jccopf.uncertainty.calibration import Mixtures
from jccopf.uncertainty.dirichlet import Gaussians
from jccopf.uncertainty.samples import HOUR, Samples

MOST_DIMENSIONS = 500
LEAST_TRAJECTORIES = 10


class Cut(NamedTuple):
    """A trajectory is one issue's first periods. Without issues, it is a stretch of the clock, such as a day."""

    periods: int
    step: int
    first_lead_hours: float | None

    def positions(self, time: np.ndarray, lead_hours: np.ndarray | None) -> np.ndarray:
        if self.first_lead_hours is None:
            return time // self.step % self.periods
        if lead_hours is None:
            return np.arange(len(time)) % self.periods
        return np.round((lead_hours - self.first_lead_hours) * HOUR / self.step).astype(int)

    def marginals(self, mixture: Gaussians, positions: np.ndarray) -> Mixtures:
        weights, means, covariances = mixture
        positions, shape = np.clip(positions, 0, self.periods - 1), (self.periods, means.shape[1] // self.periods)
        blocks = np.einsum("ktdte->tkde", covariances.reshape(len(weights), *shape, *shape))
        by_period = means.reshape(len(weights), *shape).swapaxes(0, 1)
        return Mixtures(np.tile(weights, (len(positions), 1)), by_period[positions], blocks[positions])


def cut_trajectories(samples: Samples, periods: int) -> tuple[Cut, np.ndarray, np.ndarray]:
    """The complete trajectories, a row for each, and their weights."""
    if (dimensions := periods * len(samples.variables)) > MOST_DIMENSIONS:
        raise InputError(
            f"Trajectories of {periods} periods have {dimensions:,} dimensions, and the limit is {MOST_DIMENSIONS}. "
            "Use another kind of model, or a shorter horizon."
        )
    leads = samples.lead_hours
    cut = Cut(periods, samples.step, None if leads is None else float(leads.min()))
    positions = cut.positions(samples.time, leads)
    owners = samples.time // cut.step // periods if samples.issued is None else samples.issued
    inside = np.flatnonzero(positions < periods)
    _, owners = np.unique(owners[inside], return_inverse=True)
    full = np.bincount(owners) >= periods
    rows = np.full((full.sum(), periods), -1)
    kept = full[owners]
    rows[np.cumsum(full)[owners[kept]] - 1, positions[inside[kept]]] = inside[kept]
    rows = rows[(rows >= 0).all(1)]
    if len(rows) < LEAST_TRAJECTORIES:
        raise InputError(
            f"The history holds {len(rows)} complete trajectories of {periods} periods, and the least is "
            f"{LEAST_TRAJECTORIES}. Use another kind of model, or a shorter horizon."
        )
    return cut, samples.errors[rows].reshape(len(rows), -1), samples.weights[rows].mean(1)
