"""The one way from a case to a result: prepare the case, take its errors, dispatch it, and fill in the summary.

`solve`, and each case of a batch or a sweep, go through it once. A rolling run keeps one `Planner`, and calls it for
each window.
"""

from __future__ import annotations

import logging
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from jccopf.case.case import Case, evolve, without_gas_network
from jccopf.case.read import as_case
from jccopf.chance.request import Errors, errors_of
from jccopf.dispatch.commitment.fleet import require_committable
from jccopf.dispatch.dispatcher import Dispatched, Dispatcher
from jccopf.elements.ac_grid import require_ac_data
from jccopf.errors import InputError
from jccopf.files.text import StrPath
from jccopf.options import Options
from jccopf.program.program import Point
from jccopf.program.structure import Structure
from jccopf.result.result import Result

_log = logging.getLogger(__name__)


@Options.as_keywords("solve")
def solve(case: Case | StrPath, epsilon: float = Options.epsilon, mixture: Any = None, **options: Any) -> Result:
    """Dispatch a case so that each limit holds with probability 1 − ε. Look at the result's `status`.

    >>> import jccopf
    >>> case = jccopf.demo_case()
    >>> result = jccopf.solve(case, epsilon=0.05, mixture=case.mixture)
    >>> result.status, list(result.generators.columns[:3])
    ('solved', ['period', 'id', 'p_mw'])
    """
    return solve_with(case, Options.given_to("solve", epsilon=epsilon, mixture=mixture, **options))


def solve_with(case: Case | StrPath, options: Options, seeks_epsilon: bool = True) -> Result:
    """`solve`, for options that are checked already. With `seeks_epsilon`, an infeasible result has the least ε."""
    case = case_for(case, options)
    errors = errors_of(case, options)
    _log.info("Dispatching %s by %s", case.name, options.method)
    return Planner(case, errors.extremes.variables, options).plan(case, errors, seeks_epsilon=seeks_epsilon).result


def case_for(case: Case | StrPath, options: Options) -> Case:
    """The case as it is to be dispatched."""
    case = as_case(case)
    if options.ac:
        require_ac_data(case)
    if options.uncertainty == "rule":  # A rule's reserve does not shrink when wind is spilled.
        case = evolve(case, curtailment="fixed")
    return case if options.gas_network else without_gas_network(case)


class Planner:
    """Plans horizons with the first case's elements and periods. With the option `commit`, it chooses the units."""

    def __init__(
        self, case: Case, variables: Sequence[str], options: Options, structure: Structure | None = None
    ) -> None:
        if options.commit:
            require_committable(case, options.keep)
        elif tuple(options.keep):
            raise InputError("keep names the units that commit leaves alone, so it is of no use without commit.")
        self._options = options
        self.dispatcher = Dispatcher(case, variables, options, may_commit=not options.commit, structure=structure)

    def plan(
        self,
        case: Case,
        errors: Errors,
        start: Point | None = None,
        held: np.ndarray | None = None,
        seeks_epsilon: bool = False,
        neighbour: Point | None = None,
    ) -> Dispatched:
        """The result, and the point for a later plan to `start` from. `held` is as `committed_window` takes it."""
        if self._options.commit:
            from jccopf.dispatch.commitment.losses import with_expected_losses
            from jccopf.dispatch.commitment.search import committed_window

            case = with_expected_losses(case, errors.extremes, self._options, start, held)
            dispatched = committed_window(case, errors.extremes, self._options, start, held)
        else:
            dispatched = self.dispatcher.solve(
                case,
                errors.extremes,
                start,
                neighbour=neighbour,
                seeks_least_epsilon=seeks_epsilon,
                verifies_prices=True,
            )
        result = dispatched.result
        result.mixture = errors.mixture
        result.summary |= {
            **self._options.for_summary(),
            "device": _device(),
            **errors.details,
            "seconds": errors.seconds | result.summary["seconds"],
        }
        return dispatched


def _device() -> str | None:
    """Where JAX ran; None if nothing needed it."""
    runtime = sys.modules.get("jccopf.uncertainty.runtime")
    return None if runtime is None else runtime.device_name()
