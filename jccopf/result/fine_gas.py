"""The judge of a dispatch's pressures within its periods."""

from __future__ import annotations

import numpy as np

from jccopf.case.case import Case
from jccopf.elements.element import Schedule
from jccopf.elements.gas_nodes import GasNodes
from jccopf.elements.gas_transients import SEGMENTS, STEPS, TOLERANCE_BAR, excess_over_limits, fine_pressures
from jccopf.errors import NotSolvedError, counted
from jccopf.result.finer import Judgement, SampledErrors
from jccopf.result.schedule import long_table, marked_rows

_LIMITS = ("pressure_max_bar", "pressure_min_bar")
_WORDS = (("highest", "above its maximum"), ("lowest", "below its minimum"))


def judge(case: Case, schedule: Schedule, errors: SampledErrors | None = None) -> Judgement:
    """The schedule is simulated at its forecasts, so the errors play no part.

    Its table `gas_nodes` has each period's `lowest_bar` and `highest_bar`, and `pressures` has every `step`.
    """
    nodes = GasNodes.of(case)
    pressures = fine_pressures(case, schedule)
    if (is_unanswered := np.isnan(pressures).any(axis=(1, 2))).any():
        period = is_unanswered.argmax() + 1
        raise NotSolvedError(f"The finer simulation of the gas network has no answer in period {period}.")

    excess = excess_over_limits(case, pressures).max(axis=2)
    is_violated = excess > TOLERANCE_BAR
    above, below = excess.max(axis=(1, 2), initial=0).tolist()
    periods = int(is_violated.any(axis=(0, 2)).sum())
    figures = {"holds": not periods, "above_bar": above, "below_bar": below, "violated_periods": periods}

    findings = [("simulated", f"{SEGMENTS} segments to a pipe, and steps of {60 * case.period_hours / STEPS:.3g} min")]
    for (label, words), of_side in zip(_WORDS, excess, strict=True):
        findings.append((label, _worst(nodes, of_side, words)))
    verdict = f"exceeded by more than {TOLERANCE_BAR:g} bar in {periods} of {counted(case.periods, 'period')}"
    findings.append(("limits", verdict if periods else f"all kept, to {TOLERANCE_BAR:g} bar"))

    marked = [
        (nodes.table, limit, nodes.ids, marks, {"amount": amount})
        for limit, marks, amount in zip(_LIMITS, is_violated, excess, strict=True)
    ]
    extremes = long_table(nodes.ids, {"lowest_bar": pressures.min(axis=1), "highest_bar": pressures.max(axis=1)})
    by_step = long_table(nodes.ids, {"pressure_bar": np.vstack(list(pressures))})
    earlier_periods, earlier_steps = divmod(by_step["period"] - 1, STEPS)
    by_step["period"] = earlier_periods + 1
    by_step.insert(1, "step", earlier_steps + 1)
    violations = marked_rows(case.periods, marked, ["amount"])
    tables = {nodes.table: extremes, "pressures": by_step}
    return Judgement("Gas within the period", figures, findings, violations, tables)


def _worst(nodes: GasNodes, excess: np.ndarray, words: str) -> str:
    if excess.max(initial=0) < 0.005:
        return f"no pressure goes {words}"
    period, node = np.unravel_index(excess.argmax(), excess.shape)
    return f"gas node {nodes.ids[node]} goes {excess.max():.2f} bar {words}, in period {period + 1}"
