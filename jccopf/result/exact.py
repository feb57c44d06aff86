"""Check a dispatch against the exact model. It shares no code with the optimisation model."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np

from jccopf.case.case import Case
from jccopf.margins.margins import Margins
from jccopf.result.exact_gas import gas_rules
from jccopf.result.exact_power import power_rules
from jccopf.result.schedule import Schedule

TOLERANCE = 1e-3  # MW, t/h, t or bar
TIGHT_TOLERANCES = dict.fromkeys(("weymouth", "participation", "negative shed"), 1e-6)


def worst_breaches(
    case: Case, schedule: Schedule, asked: Schedule, margins: Margins, free_shares: bool
) -> dict[str, float]:
    """By how much each rule is broken at worst; 0 where it holds. `asked` is the schedule's `chance_margins`."""
    rules: Iterator[tuple[str, list[np.ndarray]]] = chain(
        power_rules(case, schedule, asked, margins, free_shares), gas_rules(case, schedule, asked)
    )
    return {name: float(np.max([np.max(excess, initial=0) for excess in excesses])) for name, excesses in rules}


def broken_rules(breaches: dict[str, float]) -> list[str]:
    # Written so that a NaN counts as broken.
    return [name for name, size in breaches.items() if not size <= TIGHT_TOLERANCES.get(name, TOLERANCE)]
