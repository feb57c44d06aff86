"""Joint guarantees: with probability 1 − ε, no limit is violated in a period, or over the whole horizon.

Each limit keeps a chance constraint of its own, at a risk that `chance.risk_allocation` allocates to it:

    1. Solve with ε for each limit.
    2. Allocate the risks anew at that dispatch's prices, and solve again, until the joint rate meets its aim and
       little is left to gain. Where the new margins leave no dispatch, go half way back.
    3. Check the best dispatch on fresh samples, since the estimate on those that chose the risks is biased. If
       it proves too low or too high, correct its bias, and go back to step 2.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import NamedTuple

from jccopf.case.uncertain import spans
from jccopf.chance.extremes import Quantiles, UncertaintySet
from jccopf.chance.risk_allocation import RiskAllocation, usual_risk
from jccopf.chance.sampling import require_autocorrelation
from jccopf.elements import ELEMENTS
from jccopf.limits import sampled_risk
from jccopf.limits.refinement import Context, Dispatch, Refinement, Request, RiskReached, Verdict
from jccopf.limits.sampled_risk import FreshSamples
from jccopf.options import Options

_log = logging.getLogger(__name__)

# Solves between two checks: the most, and so many that the first to meet the aim is kept. More are slower, and cheaper.
_MOST_SOLVES = 14
_ENOUGH_SOLVES = 4
_NEAR_AIM = 1.02  # a rate within this factor of the aim meets it
_LEAST_GAIN = 0.015  # see `RiskAllocation.gain`
_WASTEFUL = 0.9  # a sampled rate below this part of its estimate has paid for margins that nothing asked for
_MOST_LISTED = 8


class _Allocated(NamedTuple):
    dispatch: Dispatch
    extremes: Quantiles
    rate: float  # as the allocation estimates it


class JointRisk(Refinement):
    def __init__(self, context: Context) -> None:
        self._context = context

    @classmethod
    def of(cls, request: Request, context: Context) -> JointRisk | None:
        if context.options.guarantee == "each" or not request.has_random_errors:
            return None
        assert isinstance(request.extremes, Quantiles)
        if context.options.guarantee == "horizon":
            require_autocorrelation(request.extremes.mixture)
        return cls(context)

    def begin(self, request: Request) -> Request:
        assert isinstance(request.extremes, Quantiles)
        options = self._context.options
        self._request = request
        self._asked = self._proposed = request.extremes
        # With given exposures no dispatch makes room for margins that overfill a line, unless the margins are soft.
        are_exposures_given = not options.chooses_shares and request.case.curtailment == "fixed" and not request.soft
        self._allocation = RiskAllocation(self._asked, options.guarantee, options.seed, are_exposures_given)
        self._samples = FreshSamples(self._asked, self._context)
        self._solves = 1
        self._plain: Dispatch | None = None  # with ε for each limit
        self._verified: Dispatch | None = None  # it passed its check, and a cheaper one is sought
        self._last_failure: Dispatch | None = None
        self._begin_allocating()
        return request

    def update(self, solved: Dispatch) -> Verdict:
        if solved.uses_slack and self._plain is not None:
            return solved  # a relaxed plan has kept what it could of the allocated margins
        self._plain = self._plain or solved
        return self._allocate(solved, self._proposed)

    def retreat(self, failed: Dispatch) -> Verdict:
        if self._plain is None:
            return failed
        if self._has_met_aim():
            return self._check()
        self._proposed = self._allocation.retreat(self._proposed, failed.binding(), self._failures > 0)
        self._failures += 1
        self._last_failure = failed
        return self._next_request()

    def _begin_allocating(self) -> None:
        self._candidates: list[_Allocated] = []
        self._solves_before = self._solves

    def _allocate(self, solved: Dispatch, extremes: Quantiles) -> Verdict:
        """Step 2."""
        allocation = self._allocation
        epsilon = self._asked.epsilon
        with self._context.clock.stage("risks"):
            allocation.observe(self._samples.limits(solved), solved.binding(), extremes)
            self._proposed = allocation.next_risks()
        rate = allocation.rate
        _log.info("At $%s, some limit is violated with probability %.3g", f"{solved.cost:,.0f}", rate)
        self._candidates.append(_Allocated(solved, extremes, rate))
        self._failures = 0
        is_near_least_rate = self._aim < rate <= _NEAR_AIM * allocation.within_reach
        is_as_safe_as_can_be = is_near_least_rate and (rate <= epsilon or allocation.within_reach > epsilon)
        is_optimal = rate <= self._aim and allocation.gain < _LEAST_GAIN
        is_good_enough = self._has_met_aim() and self._solves >= self._solves_before + _ENOUGH_SOLVES
        is_done = is_as_safe_as_can_be or is_optimal or is_good_enough
        return self._check() if is_done and not solved.uses_slack else self._next_request()

    @property
    def _aim(self) -> float:
        return _NEAR_AIM * self._allocation.aim

    def _has_met_aim(self) -> bool:
        return any(candidate.rate <= self._aim for candidate in self._candidates)

    def _next_request(self) -> Verdict:
        if self._solves >= self._solves_before + _MOST_SOLVES or self._context.clock.has_run_out():
            return self._check()
        self._solves += 1
        return replace(self._request, extremes=self._proposed, start=self._candidates[-1].dispatch.point)

    def _check(self) -> Verdict:
        """Step 3, on the cheapest dispatch that meets the aim, or else on the safest."""
        assert self._plain is not None
        best, extremes, rate = min(
            self._candidates, key=lambda tried: (max(tried.rate, self._aim), tried.dispatch.cost)
        )
        if rate > self._asked.epsilon and self._context.clock.has_run_out():
            note = f"The time limit of {self._context.clock.limit:g} s passed before the guarantee was reached."
            return self._verified or best.rejected("time_limit", note)
        if best is self._verified:
            return best
        (sampled,) = self._samples.rates(best, self._solves)
        best = best.with_facts(sampled=sampled._asdict(), plain_cost=self._plain.cost)
        if rate > self._asked.epsilon:
            return self._verified or self._out_of_reach(best, max(rate, sampled.interval[0]))
        if sampled.passes:
            is_wasteful = 0 < sampled.rate < sampled.interval[1] < _WASTEFUL * rate
            if self._samples.checks > 1 or not is_wasteful:
                return min(best, self._verified or best, key=lambda dispatch: dispatch.cost)
            self._verified = best
        elif self._samples.checks == sampled_risk.MOST_CHECKS:
            return self._verified or self._samples.failure(best, sampled)
        self._allocation.bias *= sampled.rate / max(rate, self._allocation.aim / 2)
        self._begin_allocating()
        return self._allocate(best, extremes)

    def _out_of_reach(self, safest: Dispatch, rate: float) -> Dispatch:
        """The failure, with the limits that are in the way, the riskiest first."""
        obstacles = sorted(self._allocation.obstacles(), key=lambda limit: -limit[-1])
        lines = [
            f"{f'{kind} {name}' if name else f'every {kind}'}, {spans(periods)}: {risk:.2%} on a side, at worst"
            for kind, name, periods, risk in obstacles[:_MOST_LISTED]
        ]
        if len(obstacles) > _MOST_LISTED:
            lines.append(f"... and {len(obstacles) - _MOST_LISTED} more")
        notes = ["\n  ".join(["These limits leave no room for wider margins:", *lines])] if lines else []
        failure = self._last_failure
        is_infeasible = bool(obstacles) or (failure is not None and failure.status == "infeasible")
        rejected = safest.rejected("infeasible" if is_infeasible else "not_converged", *notes)
        if failure is not None:
            rejected = replace(rejected.noting(*failure.notes[:1]), relaxations=failure.relaxations)
        return replace(rejected, risk_reached=RiskReached(_NEAR_AIM * rate))


def with_usual_risks(extremes: UncertaintySet, options: Options) -> UncertaintySet:
    """The extremes with about the reserves that a joint guarantee will ask for. A commitment must leave that room."""
    if options.guarantee == "each" or not isinstance(extremes, Quantiles):
        return extremes
    risk = usual_risk(options.guarantee, extremes.epsilon, extremes.mixture.periods)
    return replace(extremes, by_kind={kind.chance_kind: risk for kind in ELEMENTS.values() if kind.reserves})
