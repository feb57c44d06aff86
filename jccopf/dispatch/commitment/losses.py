"""The losses and the AC ratings that a commitment must leave room for, before any AC dispatch is known.

A quick commitment under the DC power flow gives a dispatch, and the AC power flow is linearised around it. The MILP is
built on that model. Each commitment that it proposes is still dispatched and checked under the AC power flow itself.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jccopf.case.case import Case
from jccopf.chance.extremes import UncertaintySet
from jccopf.dispatch.commitment.search import committed_window
from jccopf.elements.ac_grid import require_ac_data
from jccopf.limits.ac import with_losses_near
from jccopf.limits.joint_risk import with_usual_risks
from jccopf.options import Options
from jccopf.program.program import Point

# Losses are convex, so their tangent is too low elsewhere. With less of an allowance, more commitments lack capacity
# and are excluded one by one. With more, units run that are not needed.
_ALLOWANCE = 0.05


def with_expected_losses(
    case: Case, extremes: UncertaintySet, options: Options, guess: Point | None = None, held: np.ndarray | None = None
) -> Case:
    """The case to search for a commitment of. Without the option `ac`, it is the case itself."""
    if not options.ac:
        return case
    require_ac_data(case)
    result = committed_window(case, extremes, replace(options, ac=False), guess, held).result
    if result.status != "solved":
        return case
    return with_losses_near(case, result, with_usual_risks(extremes, options), _ALLOWANCE)
