"""From what is known of a period to the features of the surface."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jccopf.uncertainty.inputs import LARGEST_VALUE
from jccopf.uncertainty.recency import Recency, Situations, hats
from jccopf.uncertainty.surface import OWN_KNOTS, TOTAL_KNOTS

_LEAST_OFF_ROWS, _LEAST_OFF_SCALE = 200, 0.01


class Design(NamedTuple):
    """An error is `shift + scale * y`, where the surface gives the law of y from `features`."""

    features: np.ndarray  # rows x variables x features
    shift: np.ndarray
    scale: np.ndarray
    nearness: np.ndarray


class Knots(NamedTuple):
    """Where the pieces meet. Past the range of the history the nearest end holds, and errors grow with the forecast."""

    own: np.ndarray  # variables x knots
    total: np.ndarray
    neighbours: np.ndarray  # variables x variables: how far each forecast stands from those that move with it
    bias: np.ndarray
    largest: np.ndarray  # the size of each variable's largest forecast or actual
    off_scale: np.ndarray  # what is left of each variable's errors when its forecast is nothing

    def growth(self, forecast: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(forecast) / self.largest, 1)

    def design(self, recency: Recency, injection: np.ndarray, known: Situations) -> Design:
        shift, scale, nearness = recency.apply(known)
        expected = known.forecast + shift
        own = np.stack([hats(column, knots) for column, knots in zip(expected.T, self.own, strict=True)], 1)
        total = hats(expected @ injection, self.total)[:, None].repeat(len(injection), 1)
        low, span = self.own[:, 0], self.own[:, -1] - self.own[:, 0]
        apart = np.clip((expected - low) / span, 0, 1) @ self.neighbours
        # A forecast of nothing, as at night for PV, is unlike a small one.
        off = _is_off(known.forecast, self.largest)
        features = np.concatenate([own, total, 2 * apart[..., None], off[..., None]], -1)
        if recency.matters:
            # Large errors come in spells.
            surprise = np.tanh(shift / scale / 3)[..., None]
            features = np.concatenate([features, nearness[:, None, None] * features, surprise, np.abs(surprise)], -1)
        left = np.where(off, self.off_scale, 1)
        shift, scale = shift * left, scale * left * self.growth(known.forecast)
        return Design(features, shift + self.bias * scale, scale, nearness)


def place_knots(recency: Recency, injection: np.ndarray, known: Situations, errors: np.ndarray) -> Knots:
    shift, scale, _ = recency.apply(known)
    expected = known.forecast + shift
    own = np.array([_knots(column, OWN_KNOTS) for column in expected.T])
    spreads = expected.std(0)
    standard = (expected - expected.mean(0)) / np.where(spreads > 0, spreads, 1)
    kinship = np.maximum(standard.T @ standard / len(standard), 0) ** 4 * (1 - np.eye(len(own)))
    kinship /= kinship.sum(0) + 0.05
    neighbours = kinship - np.diag(kinship.sum(0))
    bias = np.mean((errors - shift) / scale, 0)
    # Errors given without forecasts have no size to outgrow.
    largest = np.where(
        known.forecast.any(0), np.abs([known.forecast, known.forecast + errors]).max((0, 1)), LARGEST_VALUE
    )
    off = _is_off(known.forecast, largest)
    worst = np.abs(errors * off).max(0) / (errors.std(0) + 1e-300)
    off_scale = np.where(off.sum(0) >= _LEAST_OFF_ROWS, np.clip(worst, _LEAST_OFF_SCALE, 1), 1)
    return Knots(own, _knots(expected @ injection, TOTAL_KNOTS), neighbours, bias, largest, off_scale)


def _is_off(forecast: np.ndarray, largest: np.ndarray) -> np.ndarray:
    return np.abs(forecast) <= 1e-4 * largest


def _knots(values: np.ndarray, count: int) -> np.ndarray:
    """Halfway between even steps and quantiles: close where forecasts are common, but never on top of each other."""
    quantiles = np.quantile(values, np.linspace(0.005, 0.995, count))
    low, high = quantiles[0], quantiles[-1]
    if high - low <= 1e-9 * abs(high):
        return low + np.arange(count) * max(abs(low), 1) * 1e9
    return (quantiles + np.linspace(low, high, count)) / 2
