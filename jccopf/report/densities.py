"""A mixture in pictures: the density of each variable's error, in a few of its periods."""

from __future__ import annotations

import numpy as np

from jccopf.errors import InputError
from jccopf.mixture import Mixture, checked_mixture
from jccopf.report.canvas import COLOURS, Chart, own_look

_MOST_PERIODS = 4  # more curves would hide one another
_MOST_VARIABLES = 12
_REACH = 4  # of each component, in its standard deviations
_POINTS = 600


def density_plot(mixture: Mixture) -> Chart:
    """A panel for each of the first variables. `Mixture.marginal` and `Mixture.select` choose others."""
    mixture = checked_mixture(mixture)
    if not mixture.variables:
        raise InputError("The mixture has no variables, so there is nothing to plot.")
    periods = np.unique(np.linspace(0, mixture.periods - 1, _MOST_PERIODS).round().astype(int))
    weights = mixture.weights[periods]
    variables = mixture.variables[:_MOST_VARIABLES]
    with own_look():
        chart = Chart("The density of each error, actual minus forecast.")
        marks = {}
        for place, axes in enumerate(chart.panels(variables, "density")):
            means = mixture.means[periods, :, place]
            stds = np.sqrt(abs(mixture.covariances[periods, :, place, place]))
            ends = np.array([means - _REACH * stds, means + _REACH * stds])[:, weights > 0]
            padding = 0.02 * np.ptp(ends) or 1.0
            errors = np.linspace(ends.min() - padding, ends.max() + padding, _POINTS)
            # A point mass is drawn as a spike that the grid can just resolve.
            stds = np.maximum(stds, 2 * (errors[1] - errors[0]))
            scores = (errors[:, None, None] - means) / stds
            densities = (weights * np.exp(-(scores**2) / 2) / stds).sum(axis=2) / np.sqrt(2 * np.pi)
            for period, density, colour in zip(periods, densities.T, COLOURS, strict=False):
                marks[f"period {period + 1}"] = axes.plot(errors, density, color=colour)[0]
            axes.set(xlabel="error", ylim=(0, None))
        return chart.key(marks)
