"""What the studies run on: two systems, each with training and test errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jccopf
from studies.law import draw_trajectories

EPSILON = 0.05
SMALL = "pjm5-gas7"
LARGE = "ieee118-gas48"
DPGMM = "DPGMM"
# Clarabel needs no licence, and is the quickest of the back ends on the small system.
PAPERS_METHOD: dict[str, Any] = {"method": "ccp", "solver": "clarabel"}
_BY_PERIOD = ("profiles", "commitment")
_CONGESTION = 0.9  # of the fullest line's peak flow: low enough to bind, and high enough to leave a dispatch


class Sizes(NamedTuple):
    periods: int
    training: int  # trajectories
    test: int
    windows: int
    refit_every: int  # windows between two fits of the Dirichlet process
    repeats: int
    other_laws: int
    generated: tuple[int, int, int]  # the buses, gas nodes and farms that stand in for the large system


FULL = Sizes(
    periods=24, training=2000, test=1000, windows=100, refit_every=5, repeats=5, other_laws=20, generated=(118, 48, 9)
)
QUICK = Sizes(
    periods=4, training=600, test=1000, windows=4, refit_every=3, repeats=1, other_laws=1, generated=(10, 6, 2)
)


@dataclass(frozen=True, eq=False)
class System:
    """A case whose history is the training set."""

    case: jccopf.Case
    test: np.ndarray  # trajectories x periods x farms
    kind: str  # of the paper's fits: of whole trajectories, or of single periods
    seed: int

    def fit(self, components: int | None = None, history: jccopf.History | None = None) -> jccopf.ErrorModel:
        """With no number of components, the Dirichlet process chooses it."""
        return self.unfitted(components).fit(history or self.case.history, capacity=capacities(self.case))

    def unfitted(self, components: int | None = None) -> jccopf.ErrorModel:
        horizon = self.case.periods if self.kind == "trajectory" else None
        return jccopf.ErrorModel(self.kind, components, random_state=self.seed, horizon=horizon)

    @cached_property
    def dpgmm(self) -> jccopf.ErrorModel:
        return self.fit()

    def solve(self, epsilon: float = EPSILON, **options: Any) -> jccopf.Result:
        """A dispatch that a study cannot do without. By default it is under the DPGMM, by the paper's method."""
        options["error_model"] = options.get("error_model") or self.dpgmm
        if "method" not in options:
            options |= PAPERS_METHOD
        return solved(jccopf.solve(self.case, epsilon, **options))


@dataclass(frozen=True, eq=False)
class Setting:
    wind: str  # "law", or each case's own "history"
    data: Path | None
    quick: bool
    seed: int

    @property
    def sizes(self) -> Sizes:
        return QUICK if self.quick else FULL

    @cached_property
    def small_case(self) -> jccopf.Case:
        return _as_in_the_paper(jccopf.read_case(self.data / "cases" / SMALL) if self.data else jccopf.demo_case())

    @cached_property
    def large_case(self) -> jccopf.Case:
        if self.data and not self.quick:
            return _as_in_the_paper(jccopf.read_case(self.data / "cases" / LARGE))
        buses, gas_nodes, farms = self.sizes.generated
        return _as_in_the_paper(jccopf.generate_case(buses=buses, gas_nodes=gas_nodes, farms=farms))

    @cached_property
    def small(self) -> System:
        # Half a year of history has too few days for the covariances of whole trajectories.
        return self._system(self.small_case, "trajectory" if self.wind == "law" else "unconditional")

    @cached_property
    def congested(self) -> System:
        """The small system with a line that binds: the fullest one's limit is cut to nine tenths of its peak flow."""
        lines = self.small.case.lines.copy()
        peaks = by_period(self.small.solve(method="sqp").lines, "flow_mw").abs().max()
        fullest = (peaks / lines["limit_mw"]).idxmax()
        lines.loc[fullest, "limit_mw"] = round(_CONGESTION * peaks[fullest])
        return replace(self.small, case=self.small.case.replace(lines=lines))

    @cached_property
    def large(self) -> System:
        return self._system(self.large_case, "unconditional")

    def _system(self, case: jccopf.Case, kind: str) -> System:
        sizes = self.sizes
        farms = tuple(case.wind_farms.index)
        periods = min(sizes.periods, case.periods)
        if self.wind == "law":
            errors = draw_trajectories(capacities(case).to_numpy(), periods, sizes.training + sizes.test, self.seed)
            history, holdout = (_as_history(case, part) for part in np.split(errors, [sizes.training]))
        elif case.history is None or case.holdout is None:
            raise jccopf.InputError(f"{case.name} needs a history.csv and a holdout.csv for these studies.")
        else:
            history, holdout = case.history.marginal(farms), case.holdout.marginal(farms)
        # A short horizon is the case's last stretch, which holds the evening's demand.
        kept = {name: getattr(case, name).iloc[case.periods - periods : case.periods] for name in _BY_PERIOD}
        tables = {name: table.reset_index(drop=True) for name, table in kept.items()}
        case = case.replace(periods=periods, history=history, holdout=holdout, mixture=None, **tables)
        return System(case, holdout.errors[trajectory_rows(case, holdout)], kind, self.seed)


def _as_in_the_paper(case: jccopf.Case) -> jccopf.Case:
    """In the paper's model, a farm that spills keeps its whole error."""
    return case.replace(curtailment="fixed")


def capacities(case: jccopf.Case) -> pd.Series:
    return case.wind_farms["capacity_mw"]


def solved(result: jccopf.Result) -> jccopf.Result:
    if result.status != "solved":
        raise jccopf.NotSolvedError(str(result))
    return result


def by_period(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """One column of a result's table, as periods x ids."""
    return table.pivot(index="period", columns="id", values=column)


def trajectory_rows(case: jccopf.Case, history: jccopf.History) -> np.ndarray:
    """The rows of each whole stretch of the clock that is one horizon long, such as a day: stretches x periods."""
    known = np.flatnonzero(np.isfinite(history.errors).all(axis=1))
    ticks, first = np.unique(history.time[known].astype(np.int64) // round(3600 * case.period_hours), return_index=True)
    _, stretch, counts = np.unique(ticks // case.periods, return_inverse=True, return_counts=True)
    return known[first][counts[stretch] == case.periods].reshape(-1, case.periods)


def _as_history(case: jccopf.Case, trajectories: np.ndarray) -> jccopf.History:
    """One after another, about a forecast of half the capacity, so that no output is impossible."""
    errors = trajectories.reshape(-1, trajectories.shape[-1])
    time = (np.arange(len(errors)) * round(3600 * case.period_hours)).astype("datetime64[s]")
    forecast = np.tile(capacities(case).to_numpy() / 2, (len(errors), 1))
    return jccopf.History(tuple(case.wind_farms.index), time, forecast, forecast + errors, source="the law")
