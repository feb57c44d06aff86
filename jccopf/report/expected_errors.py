"""The plot that holds a result's mixture against the errors in its case's history and holdout."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtr

from jccopf.case.case import Case
from jccopf.case.history import History
from jccopf.case.uncertain import named_as_in
from jccopf.chance import learning
from jccopf.errors import InputError
from jccopf.mixture import Mixture
from jccopf.report.canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    Chart,
    Numbers,
    label,
    number,
    percent,
)
from jccopf.result.carriers import farms_called
from jccopf.result.result import Result

# The plot of the errors looks at so many periods at most, in so many groups by their forecast.
_MOST_PERIODS = 96
_GROUPS = 3
_BINS = 32
_CURVE_POINTS = 200


class TotalError(NamedTuple):
    """A weighted sum of the variables, under each period's mixture. Arrays are periods x components."""

    weights: np.ndarray
    means: np.ndarray
    stds: np.ndarray

    @classmethod
    def of(cls, mixture: Mixture, signs: np.ndarray) -> TotalError:
        variances = mixture.covariances @ signs @ signs
        return cls(mixture.weights, mixture.means @ signs, np.sqrt(np.maximum(variances, 1e-24)))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """The distribution function at x, which is periods x points or just points."""
        weights, means, stds = (part[:, None] for part in self)
        return (weights * ndtr((x[..., None] - means) / stds)).sum(axis=-1)

    def select(self, periods: np.ndarray) -> TotalError:
        return TotalError(*(part[periods] for part in self))


def _like_errors(history: History, case: Case, signs: np.ndarray, forecasts: np.ndarray | None) -> np.ndarray | None:
    """For each total forecast, the total errors of the usable rows nearest to it; with none, one row of them all."""
    try:
        if forecasts is None:
            return (learning.usable_errors(case, history) @ signs)[None]
        return learning.like_errors(case, history, signs, forecasts) @ signs
    except InputError:  # no row is usable
        return None


def expected_errors(result: Result) -> Chart | None:
    """The density of the total error under the mixture, over histograms of the history and the holdout.

    A mixture may depend on each period's forecast, so a period is held against the rows with a like forecast.
    """
    case = result.case
    mixture = result.mixture
    if mixture is not None and not mixture.covariances.any():
        mixture = None
    source = mixture or case.history
    if source is None or not (variables := source.variables):
        return None
    signs, what = _summed(case, variables)
    expected = learning.forecasts(case, variables) @ signs
    evenly_spaced = np.unique(np.linspace(0, case.periods - 1, _MOST_PERIODS).astype(int))
    periods = np.argsort(expected, kind="stable")[evenly_spaced]
    total = None if mixture is None else TotalError.of(mixture, signs).select(periods)
    varies = total is not None and any(np.ptp(part, axis=0).any() for part in total)
    if total is not None and not varies:
        total = total.select(np.array([0]))
    observed = {
        name: rows
        for name, history in _histories(case, variables).items()
        if (rows := _like_errors(history, case, signs, expected[periods] if varies else None)) is not None
    }
    if total is None and not observed:
        return None

    chart = Chart(_caption(what, total, observed, varies, result.summary.get("epsilon")))
    groups = [np.array([0])]
    if varies:
        groups = np.array_split(np.arange(len(periods)), min(_GROUPS, len(np.unique(expected[periods]))))
    unit = "t/h" if what in case.gas_loads.index else "MW"
    titles = [f"{_forecast_range(expected[periods[group]])} {unit}" if varies else "" for group in groups]
    panels = chart.panels(titles, "", columns=1)
    edges = _edges(total, observed)
    for axes, group in zip(panels, groups, strict=True):
        entries = _draw(
            axes, edges, total and total.select(group), {name: rows[group] for name, rows in observed.items()}
        )
        axes.tick_params(labelbottom=axes is panels[-1])
    panels[-1].set_xlabel(f"actual less forecast, {unit}")
    return chart.key(entries)


def _summed(case: Case, variables: tuple[str, ...]) -> tuple[np.ndarray, str]:
    """The weights and the name of the total that the generators answer, or failing that of the first variable."""
    signs = np.array(list(learning.injections(case, variables).values()))
    if not signs.any():
        return np.eye(len(variables))[0], variables[0]
    farms = f"the {farms_called(case)}"
    if signs.min() < 0:
        return (signs, f"{farms} less the uncertain loads") if signs.max() > 0 else (-signs, "the uncertain loads")
    return signs, f"all {farms}"


def _histories(case: Case, variables: tuple[str, ...]) -> dict[str, History]:
    """The case's history and holdout of these variables, where it has them all."""
    histories = {name: named_as_in(case, rows) for name in ("history", "holdout") if (rows := getattr(case, name))}
    return {name: rows.marginal(variables) for name, rows in histories.items() if set(variables) <= set(rows.variables)}


def _forecast_range(forecasts: np.ndarray) -> str:
    ends = dict.fromkeys(number(end) for end in (forecasts.min(), forecasts.max()))
    return f"periods with a forecast of {' to '.join(ends)}"


def _edges(total: TotalError | None, observed: dict[str, np.ndarray]) -> np.ndarray:
    """The edges of bins that hold all but 0.2% at each end, of the mixture and of the observed errors."""
    ends = [np.quantile(rows, [0.002, 0.998]) for rows in observed.values()]
    if total is not None:
        used = total.weights > 0
        x = np.linspace((total.means - 4 * total.stds)[used].min(), (total.means + 4 * total.stds)[used].max(), 400)
        ends.append(np.interp([0.002, 0.998], total.cdf(x).mean(axis=0), x))
    low = np.min(ends)
    high = np.max(ends)
    pad = max(0.03 * (high - low), 1e-2)
    return np.linspace(low - pad, high + pad, _BINS + 1)


def _draw(
    axes: Axes, edges: np.ndarray, total: TotalError | None, observed: dict[str, np.ndarray]
) -> dict[str, Artist]:
    """Draw the histograms and the density in one panel, and return their legend entries."""
    entries: dict[str, Artist] = {}
    width = edges[1] - edges[0]
    tallest = 0.0
    for name, rows in observed.items():
        heights = np.histogram(rows, edges)[0] / rows.size / width
        look: dict[str, Any] = (
            {"fill": True, "color": BLUE, "alpha": 0.35} if name == "history" else {"color": INK, "linewidth": 0.8}
        )
        entries[name] = axes.stairs(heights, edges, **look)
        tallest = max(tallest, heights.max())
    if total is not None:
        # Differences of the distribution function show a component that is narrower than the grid.
        x = np.linspace(edges[0], edges[-1], _CURVE_POINTS + 1)
        density = np.diff(total.cdf(x).mean(axis=0)) / np.diff(x)
        entries["mixture"] = axes.plot((x[1:] + x[:-1]) / 2, density, color=ORANGE, linewidth=1.8)[0]
        tallest = max(tallest, min(density.max(), 2 * tallest or np.inf))
    axes.axvline(0, color=GREY, linewidth=0.6)
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, 1.08 * tallest or 1), yticks=[], ylabel="density")
    axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(Numbers())
    return entries


def _caption(
    what: str, total: TotalError | None, observed: dict[str, np.ndarray], varies: bool, epsilon: float | None
) -> str:
    """What the plot of the errors shows, and how often the observed errors exceed the mixture's quantiles."""
    sentences = [f"The error of {label(what, 60)}."]
    if total is None:
        return f"{sentences[0]} This dispatch used no mixture."
    if not observed:
        sentences.append("The case has no history of these errors to hold the mixture against.")
    elif varies:
        sentences.append("Each period's mixture is held against the real errors of like forecasts.")
    rates = []
    for name, rows in observed.items() if epsilon else ():
        levels = total.cdf(rows[:, :: rows.shape[1] // 20_000 + 1])
        below = (levels < epsilon).mean()
        above = (1 - levels < epsilon).mean()
        rates.append(f"{below:.1%} and {above:.1%} of the {name}")
    if rates and epsilon:
        sentences.append(f"Below and above the mixture's {percent(epsilon)} quantiles lie {'; '.join(rates)}.")
    return " ".join(sentences)
