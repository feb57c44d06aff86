"""The limits that no element's rows can state. A new kind is one module, and an entry in one of two lists.

A limit with too many rows to list is `LazyRows`, and its entry is in `LAZY_LIMITS`. A limit that can be judged only on
a solved dispatch is a `Refinement`, and its entry is in `REFINEMENTS`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from jccopf.limits.ac import AcFlows
from jccopf.limits.fine_gas import FineGas
from jccopf.limits.free_shares import FreeShares
from jccopf.limits.joint_risk import JointRisk
from jccopf.limits.least_epsilon import LeastEpsilon
from jccopf.limits.lines import LineLimits
from jccopf.limits.pressure_margins import PressureRefinement
from jccopf.limits.refinement import Context, Refinement, Request
from jccopf.limits.sampled_risk import SampledRisk
from jccopf.program.builder import Builder, Window
from jccopf.program.program import LazyRows, Program

# Each gives None where the window or the request has no use for it.
LAZY_LIMITS: list[Callable[[Window], LazyRows | None]] = [LineLimits.of]
# The outermost comes first: it moves only when all those after it are satisfied.
REFINEMENTS: list[Callable[[Request, Context], Refinement | None]] = [
    LeastEpsilon.of,
    JointRisk.of,
    SampledRisk.of,
    FineGas.of,
    FreeShares.of,
    PressureRefinement.of,
    AcFlows.of,
]


def formulate(builder: Builder) -> Program:
    """The whole program: the elements' rows and curves, and the lazy rows of the limits."""
    lazy = (limits_of(builder.window) for limits_of in LAZY_LIMITS)
    return replace(builder.program(), lazy=tuple(rows for rows in lazy if rows is not None))
