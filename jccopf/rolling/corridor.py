"""The outputs from which a unit's ramps can still reach its later stops and limits. Going back in time,

lowest[t−1] = max(on·p_min, lowest[t] − rise[t]),    highest[t−1] = min(on·p_max, highest[t] + fall[t])
"""

from __future__ import annotations

import numpy as np

from jccopf.elements.generators import Generators


def corridor_of(
    units: Generators, binds: np.ndarray | bool = True, most_at_end: np.ndarray | float = np.inf
) -> np.ndarray:
    """The lowest and the highest outputs (2 x periods x units), infinite where only a unit's output range binds.

    binds: where a period's state and range bind the period before it (periods x units).
    most_at_end: a further bound on the last period's output.
    """
    output_range = units.on * np.array(units.output_range)
    lowest, highest = output_range.copy()
    rise, fall = (np.where(binds, limit, np.inf) for limit in units.ramp_limits)
    highest[-1] = np.minimum(highest[-1], most_at_end)
    for period in reversed(range(1, units.periods)):
        lowest[period - 1] = np.maximum(lowest[period - 1], lowest[period] - rise[period])
        highest[period - 1] = np.minimum(highest[period - 1], highest[period] + fall[period])
    return np.stack(
        [np.where(lowest > output_range[0], lowest, -np.inf), np.where(highest < output_range[1], highest, np.inf)]
    )
