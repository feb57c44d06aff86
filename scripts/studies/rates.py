"""Violation rates on test trajectories, with 95% sampling intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd
from jccopf_kernels import linear_quantile
from scipy import stats

import jccopf
from studies.setting import EPSILON

BATCHES = 20
KINDS = ("line", "reserve", "storage")
RATE = ["rate_pct", "low_pct", "high_pct"]
_TAIL = 0.025


def batches(trajectories: int) -> list[np.ndarray]:
    """Runs of neighbouring trajectories, long enough to be independent of each other where the weather lasts."""
    return np.array_split(np.arange(trajectories), min(BATCHES, trajectories))


def with_interval(rates: np.ndarray, trajectories: int) -> dict[str, float]:
    """The mean of the batches' rates, in percent.

    The constraints of a trajectory break together, so they are not so many trials. The interval is Clopper and
    Pearson's for as many trials as would give the batches' scatter; with no scatter, one for each trajectory.
    """
    rate = float(np.average(rates, weights=[len(batch) for batch in batches(trajectories)]))
    trials = float(trajectories)
    if np.ptp(rates) > 0:
        widening = stats.t.isf(_TAIL, len(rates) - 1) / stats.norm.isf(_TAIL)
        trials = rate * (1 - rate) / (widening * stats.sem(rates)) ** 2
    broken, held = rate * trials, (1 - rate) * trials
    low = stats.beta.ppf(_TAIL, broken, held + 1) if broken else 0.0
    high = stats.beta.isf(_TAIL, broken + 1, held) if held else 1.0
    # However small the scatter, a kind of trajectory that breaks everything may be too rare to be in the test set.
    high = max(high, 1 - _TAIL ** (1 / trajectories))
    return dict(zip(RATE, (100 * rate, 100 * low, 100 * high), strict=True))


def violation_rates(result: jccopf.Result, test: np.ndarray) -> pd.DataFrame:
    """The mean rate of the constraints that bind: of "all", of each kind, and of each side of the reserves."""
    tables = [jccopf.evaluate(result.case, result, test[batch]).constraints for batch in batches(len(test))]
    rates = np.array([table["rate"] for table in tables])
    binds = np.any([table["binding"] for table in tables], axis=0)
    kind = tables[0]["kind"]
    side = tables[0]["side"]
    groups = {"all": binds} | {name: binds & (kind == name) for name in KINDS}
    groups |= {f"reserve {way}": groups["reserve"] & (side == way) for way in ("up", "down")}
    rows = [
        {"constraints": name, "binding": int(members.sum())}
        | (with_interval(rates[:, members].mean(axis=1), len(test)) if members.any() else dict.fromkeys(RATE, np.nan))
        for name, members in groups.items()
    ]
    return pd.DataFrame(rows)


def reserve_rates(mixture: jccopf.Mixture, test: np.ndarray) -> np.ndarray:
    """How often the total error exceeds the upward and the downward reserve that a mixture asks for: 2 x batches."""
    total = np.ones((mixture.periods, 2, len(mixture.variables)))
    levels = np.array([EPSILON, 1 - EPSILON])
    low, high = linear_quantile(levels, total, mixture.weights, mixture.means, mixture.covariances).T
    errors = test.sum(axis=2)
    is_exceeded = np.array([errors < np.minimum(low, 0), errors > np.maximum(high, 0)])
    return np.column_stack([is_exceeded[:, batch].mean(axis=(1, 2)) for batch in batches(len(test))])


def by_side(rates: np.ndarray, trajectories: int) -> pd.DataFrame:
    """What `reserve_rates` gives, as rows of `violation_rates`."""
    sides = {"reserve": rates.mean(axis=0), "reserve up": rates[0], "reserve down": rates[1]}
    return pd.DataFrame({"constraints": side} | with_interval(rate, trajectories) for side, rate in sides.items())


def stacked(tables: dict, *names: str) -> pd.DataFrame:
    """One table, with the keys as its first columns."""
    return pd.concat(tables, names=list(names)).reset_index(list(names)).reset_index(drop=True)


def overall(rates: pd.DataFrame) -> dict[str, float]:
    return rates.set_index("constraints").loc["all", RATE].to_dict()
