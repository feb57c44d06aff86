"""Where there is no dispatch, find the least ε that has one.

A refinement that failed may already know it. Otherwise it is found by bisection on log ε. A probe that does not
converge counts as infeasible, so the answer may be too high, but never too low.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace

from jccopf.chance.extremes import Quantiles
from jccopf.limits.refinement import Context, Dispatch, Refinement, Request, RiskReached, Verdict

_log = logging.getLogger(__name__)

_MOST_EPSILON = 0.5
_CLOSE_ENOUGH = 1.1  # the ratio of the bisection's two ends at which it stops


class LeastEpsilon(Refinement):
    def __init__(self, epsilon: float, context: Context) -> None:
        self._bisects = context.seeks_least_epsilon and context.options.time_limit is None
        self._highest_infeasible = epsilon
        self._least_feasible = math.inf
        self._probed = math.nan
        self._failure: Dispatch | None = None  # at the ε that was asked for

    @classmethod
    def of(cls, request: Request, context: Context) -> LeastEpsilon | None:
        if not isinstance(request.extremes, Quantiles) or not request.has_random_errors:
            return None
        return cls(request.extremes.epsilon, context)

    def begin(self, request: Request) -> Request:
        self._request = request
        return request

    def update(self, solved: Dispatch) -> Verdict:
        if self._failure is None:
            return solved
        self._least_feasible = self._probed
        return self._next_probe(self._failure)

    def retreat(self, failed: Dispatch) -> Verdict:
        if self._failure is not None:
            self._highest_infeasible = self._probed
            return self._next_probe(self._failure)
        if failed.risk_reached is not None:
            return _reporting(failed, failed.risk_reached)
        if failed.status != "infeasible" or not self._bisects:
            return failed
        _log.info("Looking for the least ε that leaves a dispatch")
        self._failure = failed
        return self._next_probe(failed)

    def _next_probe(self, failure: Dispatch) -> Verdict:
        low = self._highest_infeasible
        high = self._least_feasible
        self._probed = _MOST_EPSILON if high == math.inf else _rounded_up(math.sqrt(low * high))
        if low < self._probed < high and high > _CLOSE_ENOUGH * low:
            assert isinstance(self._request.extremes, Quantiles)
            extremes = replace(self._request.extremes, epsilon=self._probed)
            return replace(self._request, extremes=extremes, is_probe=True)
        return failure if high == math.inf else _reporting(failure, RiskReached(high))


def _reporting(failure: Dispatch, reached: RiskReached) -> Dispatch:
    least = _rounded_up(reached.epsilon)
    if reached.kind:
        return failure.noting(
            f"The least ε found for each {reached.kind} is {least:g}: --epsilon-for {reached.kind}={least:g}."
        )
    ending = "." if least <= _MOST_EPSILON else ", which is more than may be asked for."
    return failure.noting(f"The least ε found is {least:g}{ending}").with_facts(least_epsilon=least)


def _rounded_up(epsilon: float) -> float:
    """To two significant digits."""
    unit = 10 ** (math.floor(math.log10(epsilon)) - 1)
    return float(f"{math.ceil(epsilon / unit - 1e-9) * unit:.2g}")
