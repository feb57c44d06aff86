"""How often unseen errors exceeded a model's quantiles.

The intervals of the rates are from a block bootstrap, since exceedances come in runs.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jccopf_kernels import linear_quantile
from scipy.special import ndtri
from tabulate import tabulate

from jccopf.errors import InputError, JccopfWarning
from jccopf.uncertainty import kind_named
from jccopf.uncertainty.calibration import total_levels
from jccopf.uncertainty.cleaning import describe_dropped
from jccopf.uncertainty.inputs import DAY, HOUR, checked_epsilons, whole_number
from jccopf.uncertainty.model import ErrorModel, predictor_of, read_model
from jccopf.uncertainty.predictor import Predictor
from jccopf.uncertainty.runtime import enable_compile_cache
from jccopf.uncertainty.samples import Samples, autocorrelation_time
from jccopf.uncertainty.shrinkage import PINBALL_LEVELS, pinball_loss
from jccopf.uncertainty.situations import Situations, forecast_thirds

EPSILONS = (0.1, 0.05, 0.01)
FORECAST_LEVELS = ("all", "low", "middle", "high")
SIDES = ("shortfall", "surplus")
_RESAMPLES = 1000
_BLOCK_LENGTH = 6  # In autocorrelation times. Longer blocks are more nearly independent, and fewer.
_FEWEST_BLOCKS = 8
_MOST_BLOCKS = 1000
_Z = 1.959964  # Of a 95% interval.
_PROMISES = np.array([0.005, 0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.5])  # The points of the calibration curve.
_TOLERANCE = 1e-3  # MW by which an error may exceed a quantile; less where the errors are small numbers.
_COLUMNS_AT_ONCE = 12  # Of the printed rates by hour and by month.


@dataclass(frozen=True, eq=False)
class Backtest:
    """The first variable of each table is the total error.

    rates: for each variable, epsilon, side and third of its forecasts (or "all"): the `rate` at which errors
        exceeded the quantile, its 95% interval (`low`, `high`) and the mean `reserve`; then the same for one Gaussian.
    pinball: for each variable, the mean pinball `loss` at 1, 5, 10, 90, 95 and 99%, `gaussian_loss`, and their `ratio`.
    by_hour, by_month: the total's `rate` for each epsilon and side, by `hour` of the day and by `month`, on the
        holdout's own clock. Both are empty where it has no times.
    calibration: for each `promised` rate, how often the total's `shortfall` and `surplus` exceeded that quantile.
    """

    rates: pd.DataFrame
    pinball: pd.DataFrame
    rows: int
    dropped: dict[str, int]
    by_hour: pd.DataFrame = field(default_factory=pd.DataFrame)
    by_month: pd.DataFrame = field(default_factory=pd.DataFrame)
    calibration: pd.DataFrame = field(default_factory=pd.DataFrame)

    def over_time(self) -> tuple[float, dict[str, pd.DataFrame]]:
        """The epsilon nearest to 5%, and its rates by hour and by month, with a column for each side."""
        epsilon = min(self.rates["epsilon"], key=lambda level: abs(level - 0.05))
        tables = {"hour": self.by_hour, "month": self.by_month}
        return epsilon, {
            name: table[table["epsilon"] == epsilon].pivot(index=name, columns="side", values="rate")
            for name, table in tables.items()
            if len(table)
        }

    def __str__(self) -> str:
        is_total = self.rates["variable"] == self.pinball.index[0]
        loss, gaussian_loss, ratio = self.pinball.iloc[0]
        lines = [
            f"Total error over {self.rows:,} unseen periods (one Gaussian in brackets)",
            _total_as_text(self.rates[is_total]),
            f"Pinball loss {loss:.4g} ({gaussian_loss:.4g}): {ratio:.3f} of one Gaussian's",
        ]
        if len(self.pinball) > 2:
            lines += _variables_as_text(self.rates[~is_total & (self.rates["forecast_level"] == "all")])
        epsilon, tables = self.over_time()
        for name, table in tables.items():
            lines.append(f"Percent exceeded at {100 * epsilon:g}%, by {name}")
            for first in range(0, len(table), _COLUMNS_AT_ONCE):
                percents = 100 * table.iloc[first : first + _COLUMNS_AT_ONCE].T
                lines.append(tabulate(percents, list(map(str, percents.columns)), tablefmt="plain", floatfmt=".1f"))
        return "\n".join(lines)


def _total_as_text(rates: pd.DataFrame) -> str:
    headers = ["epsilon", "side", "exceeded", "95% interval", "by forecast: low", "middle", "high", "mean reserve"]
    rows = []
    for (epsilon, side), group in rates.groupby(["epsilon", "side"], sort=False):
        overall, *thirds = group.itertuples()
        rows.append(
            [
                f"{100 * epsilon:g}%",
                side,
                f"{overall.rate:.1%} ({overall.gaussian_rate:.1%})",
                f"{overall.low:.1%} to {overall.high:.1%}",
                *(f"{third.rate:.1%}" if third.rows else "-" for third in thirds),
                f"{overall.reserve:.4g} ({overall.gaussian_reserve:.4g})",
            ]
        )
    alignment = ["right", "left", "left", "left", "right", "right", "right", "left"]
    return tabulate(rows, headers, tablefmt="plain", disable_numparse=True, colalign=alignment)


def _variables_as_text(rates: pd.DataFrame) -> Iterator[str]:
    for epsilon, group in rates.groupby("epsilon", sort=False):
        worst = group.loc[group["rate"].idxmax()]
        means = group.groupby("side")["rate"].mean()
        yield (
            f"Single variables at {100 * epsilon:g}%: on average {means['shortfall']:.1%} short and "
            f"{means['surplus']:.1%} over; worst {worst['rate']:.1%} ({worst['variable']}, {worst['side']})"
        )


def backtest(
    model: ErrorModel | str | Path,
    holdout: Any,
    actuals: Any = None,
    *,
    epsilon: float | Sequence[float] = EPSILONS,
    ahead: int | None = None,
) -> Backtest:
    """Count how often the errors of `holdout` exceeded the quantiles of a fitted model, or of a model file.

    ahead: let the model see the error so many periods before each one. It needs a `horizon` at least as long.
    """
    enable_compile_cache()
    model = model if isinstance(model, ErrorModel) else read_model(model)
    predictor = predictor_of(model)
    fit = predictor.fit
    epsilons = checked_epsilons(epsilon)
    if ahead is not None and not (kind_named(fit.settings.kind).follows_errors and fit.settings.horizon):
        raise InputError("ahead needs a conditional model that was fitted with a horizon.")
    age = 0 if ahead is None else whole_number("ahead", ahead, 1, fit.settings.horizon)
    samples, dropped, timing = predictor.usable_rows(holdout, actuals)
    if dropped:
        warnings.warn(f"Rows of the holdout were dropped: {describe_dropped(dropped)}.", JccopfWarning, stacklevel=2)
    model.warn_if_short(epsilons[-1])
    situations, rows = predictor.past_situations(samples, timing, age)
    samples = samples.take(rows)

    # A column is the total or one variable. The first levels are each epsilon's shortfall and surplus.
    directions = np.r_[fit.injection[None], np.eye(len(fit.variables))]
    errors = samples.errors @ directions.T
    forecasts = samples.forecast @ directions.T
    limit_count = len(SIDES) * len(epsilons)
    levels = np.r_[np.c_[epsilons, 1 - epsilons].ravel(), PINBALL_LEVELS]
    # An error that is certain, as at night for PV, meets its quantile to within rounding.
    slack = np.minimum(_TOLERANCE, 1e-4 * errors.std(0)) + 1e-12 * (np.abs(forecasts) + np.abs(errors))
    quantiles, tail_levels = _predicted(predictor, situations, directions, levels, errors[:, 0], slack[:, 0])
    means, deviations = _one_gaussian(predictor, directions)
    gaussian_quantiles = np.broadcast_to((means + deviations * ndtri(levels)[:, None])[:, None], quantiles.shape)

    outward = np.tile([-1, 1], len(epsilons))[:, None, None]
    needed = outward * errors - slack
    reserves = outward * quantiles[:limit_count]
    gaussian_reserves = outward * gaussian_quantiles[:limit_count]
    names = _column_names(fit.variables)
    bootstrap = _BlockBootstrap.of(samples)
    rates = [
        _rates(epsilons, forecasts[:, at], needed[..., at], reserves[..., at], gaussian_reserves[..., at], bootstrap)
        for at in range(len(names))
    ]
    time = timing.clock_or_utc.shown(samples.time) if timing.has_clock else samples.time[:0]
    months = time.astype("datetime64[s]").astype("datetime64[M]").astype(str)
    total_exceeded = needed[..., 0] > reserves[..., 0]
    observed = dict(zip(SIDES, (tail_levels[:, None] < _PROMISES[:, None]).mean(2), strict=True))
    return Backtest(
        rates=pd.concat(rates, keys=names).reset_index(),
        pinball=_pinball_table(errors, quantiles[limit_count:], gaussian_quantiles[limit_count:], names),
        rows=len(samples),
        dropped=dropped,
        by_hour=_rates_by("hour", time % DAY // HOUR, epsilons, total_exceeded),
        by_month=_rates_by("month", months, epsilons, total_exceeded),
        calibration=pd.DataFrame({"promised": _PROMISES, **observed}),
    )


def _predicted(
    predictor: Predictor,
    situations: Situations,
    directions: np.ndarray,
    levels: np.ndarray,
    totals: np.ndarray,
    slack: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles (levels x rows x directions), and the chance of a total error beyond each row's (sides x rows)."""
    quantiles = np.zeros((len(levels), len(totals), len(directions)))
    tail_levels = np.zeros((len(SIDES), len(totals)))
    for chunk, mixture in predictor.in_chunks(situations):
        parameters = (mixture.weights, mixture.means, mixture.covariances)
        quantiles[:, chunk] = linear_quantile(levels[:, None, None], directions, *parameters)
        for side, sign in enumerate((1, -1)):
            ends = sign * totals[chunk] + slack[chunk]
            tail_levels[side, chunk] = total_levels(mixture, ends, sign * predictor.fit.injection)
    return quantiles, tail_levels


def _column_names(variables: tuple[str, ...]) -> pd.Index:
    """The total's name, which differs from every variable's, and then the variables."""
    total = "total"
    while total in variables:
        total += "*"
    return pd.Index([total, *variables], name="variable")


def _one_gaussian(predictor: Predictor, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The training errors' mean and deviation along each direction. EM keeps both, so the mixture holds them."""
    mixture = predictor.marginal_mixture()
    weights = mixture.weights / mixture.periods
    means = mixture.means @ directions.T
    variances = np.einsum("tknd,nd->tkn", directions @ mixture.covariances, directions)
    mean = np.tensordot(weights, means, 2)
    return mean, np.sqrt(np.maximum(np.tensordot(weights, variances + (means - mean) ** 2, 2), 0))


def _pinball_table(
    errors: np.ndarray, quantiles: np.ndarray, gaussian_quantiles: np.ndarray, names: pd.Index
) -> pd.DataFrame:
    levels = PINBALL_LEVELS[:, None, None]
    loss = pinball_loss(errors - quantiles, levels).mean((0, 1))
    gaussian_loss = pinball_loss(errors - gaussian_quantiles, levels).mean((0, 1))
    ratio = np.divide(loss, gaussian_loss, out=np.ones_like(loss), where=gaussian_loss > 0)
    return pd.DataFrame({"loss": loss, "gaussian_loss": gaussian_loss, "ratio": ratio}, names)


def _rates_by(name: str, keys: np.ndarray, epsilons: np.ndarray, exceeded: np.ndarray) -> pd.DataFrame:
    """The rate among the rows of each key, for each epsilon and side. With no keys, it is empty."""
    labels, groups, rows = np.unique(keys, return_inverse=True, return_counts=True)
    rates = np.array([np.bincount(groups, flags[: len(keys)], len(labels)) / rows for flags in exceeded])
    index = pd.MultiIndex.from_product([epsilons, SIDES, labels.tolist()], names=["epsilon", "side", name])
    return pd.DataFrame({"rows": np.tile(rows, len(rates)), "rate": rates.ravel()}, index).reset_index()


class _BlockBootstrap(NamedTuple):
    starts: np.ndarray  # the first row of each block of time
    draws: np.ndarray  # resamples x blocks: how often each is taken

    @classmethod
    def of(cls, samples: Samples) -> _BlockBootstrap:
        periods = samples.first_rows
        block_periods = _BLOCK_LENGTH * autocorrelation_time(samples.errors[periods])
        blocks = int(np.clip(len(periods) / block_periods, _FEWEST_BLOCKS, _MOST_BLOCKS))
        starts = np.unique(periods[np.arange(blocks) * len(periods) // blocks])
        chances = np.full(len(starts), 1 / len(starts))
        return cls(starts, np.random.default_rng(0).multinomial(len(starts), chances, _RESAMPLES))

    def counts(self, flags: np.ndarray) -> np.ndarray:
        """How many of the flags are set in each resample, which takes the place of the last axis."""
        return np.add.reduceat(flags, self.starts, -1, dtype=float) @ self.draws.T


def _rates(
    epsilons: np.ndarray,
    forecasts: np.ndarray,
    needed: np.ndarray,
    reserves: np.ndarray,
    gaussian_reserves: np.ndarray,
    bootstrap: _BlockBootstrap,
) -> pd.DataFrame:
    """The table of one variable. The reserves, and what was `needed` of them, are (epsilon, side) x rows."""
    thirds = forecast_thirds(forecasts)
    at_level = np.array([thirds >= 0, thirds == 0, thirds == 1, thirds == 2])
    rows = at_level.sum(1)
    exceeded = needed > reserves

    def mean_by_level(values: np.ndarray) -> np.ndarray:
        return values @ at_level.T.astype(float) / rows

    with np.errstate(invalid="ignore", divide="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A third is empty where all forecasts are the same.
        rate = mean_by_level(exceeded)
        resampled = bootstrap.counts(exceeded[:, None] & at_level) / bootstrap.counts(at_level)
        low, high = np.nanquantile(resampled, [0.025, 0.975], -1)
        # With few exceedances the bootstrap is too sure, so the interval also holds Wilson's, of independent rows.
        middle = (rate * rows + _Z**2 / 2) / (rows + _Z**2)
        half_width = _Z * np.sqrt(rate * (1 - rate) * rows + _Z**2 / 4) / (rows + _Z**2)
        columns = {
            "rows": np.broadcast_to(rows, rate.shape),
            "rate": rate,
            "low": np.clip(np.minimum(low, middle - half_width), 0, 1),
            "high": np.clip(np.maximum(high, middle + half_width), 0, 1),
            "reserve": mean_by_level(np.maximum(reserves, 0)),
            "gaussian_rate": mean_by_level(needed > gaussian_reserves),
            "gaussian_reserve": mean_by_level(np.maximum(gaussian_reserves, 0)),
        }
    index = pd.MultiIndex.from_product([epsilons, SIDES, FORECAST_LEVELS], names=["epsilon", "side", "forecast_level"])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
