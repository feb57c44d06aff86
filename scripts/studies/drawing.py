"""The look of the figures, and the plots that several studies share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jccopf_kernels import mixture_pdf
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import jccopf

Outputs = dict[str, pd.DataFrame | Figure]

# Okabe and Ito's colours, and a dash of its own for each, so that lines that coincide can be told apart.
_STYLES = (("#0072B2", "-"), ("#D55E00", "--"), ("#009E73", "-."), ("#CC79A7", ":"), ("#000000", (0, (5, 3))))
_PANEL_INCHES = 3.7, 2.6


def style(place: int) -> dict[str, Any]:
    return dict(zip(("color", "linestyle"), _STYLES[place % len(_STYLES)], strict=True))


def panels(title: str, rows: int, columns: int, x: str, y: str = "", **sharing: Any) -> tuple[Figure, np.ndarray]:
    width, height = _PANEL_INCHES
    figure = Figure(figsize=(max(width * columns, 7.4), height * rows + 0.9), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **sharing)
    figure.suptitle(title)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 4, 5, 10]))
    for axes in grid[-1]:
        axes.set_xlabel(x)
    for axes in grid[:, 0]:
        axes.set_ylabel(y)
    return figure, grid


def with_legend(figure: Figure) -> Figure:
    """One for all the panels, below them."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), [*entries], loc="outside lower center", ncols=min(len(entries), 6), frameon=False)
    return figure


def plain(text: str) -> str:
    """An id, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def draw_densities(axes: Axes, errors: np.ndarray, mixtures: Mapping[str, jccopf.Mixture], farm: int) -> None:
    """One farm's marginal in the first period of each mixture, over a histogram of its errors."""
    low, high = np.quantile(errors, [0.002, 0.998])
    grid = np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), 500)
    counts, edges = np.histogram(errors, 50, (grid[0], grid[-1]))
    axes.stairs(counts / len(errors) / np.diff(edges), edges, fill=True, color="0.8", label="training errors")
    tallest = axes.get_ylim()[1]
    for place, (name, mixture) in enumerate(mixtures.items()):
        spreads = np.sqrt(mixture.covariances[0, :, farm, farm])
        density = mixture_pdf(grid, mixture.weights[0], mixture.means[0, :, farm], spreads)
        axes.plot(grid, density, label=name, **style(place))
        axes.set_title(plain(mixture.variables[farm]))
    # A component on a spike, such as the exact zeros of a calm, would flatten everything else.
    axes.set_ylim(0, min(axes.get_ylim()[1], 1.5 * tallest))
