"""Forecasts and actuals over time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class History:
    """Rows of forecasts and actuals, as the file has them: not yet sorted or cleaned. NaN is a blank cell."""

    variables: tuple[str, ...]
    time: np.ndarray  # datetime64[s]; UTC where the file gives a zone
    forecast: np.ndarray  # rows x variables
    actual: np.ndarray  # rows x variables
    issued: np.ndarray | None = None  # datetime64[s]
    others: pd.DataFrame | None = None  # further columns of numbers, such as a rolling run's profiles
    source: str = "the history"
    rows: np.ndarray | None = None  # each row's number in the user's file

    def __len__(self) -> int:
        return len(self.time)

    @property
    def errors(self) -> np.ndarray:
        return self.actual - self.forecast
