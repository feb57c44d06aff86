"""The check of a guarantee on fresh samples.

The exact check judges each chance constraint that is a quantile. Some limits remember earlier periods, as pressures
do, and a joint guarantee is about many limits at once. Only sampling can judge those. A rate passes if it is at most
ε + 4·√(ε·(1 − ε)/samples), on paths that nothing else has seen.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jccopf.chance.extremes import Quantiles
from jccopf.chance.sampling import Limits, interval, rates_of, sampled_limits
from jccopf.limits.refinement import Context, Dispatch, Refinement, Request, Verdict

MOST_CHECKS = 3
_FEWEST_SAMPLES = 20_000
_MOST_SAMPLES = 200_000
_VIOLATING_SAMPLES = 200  # expected at a rate of ε; fewer are faster, and judge a small ε less sharply
_STANDARD_ERRORS = 4


class SampledRate(NamedTuple):
    """Its fields are those of a summary's `sampled`."""

    kind: str
    epsilon: float
    samples: int
    rate: float
    interval: list[float]
    most_rate: float
    solves: int

    @property
    def passes(self) -> bool:
        return self.rate <= self.most_rate


class FreshSamples:
    """Each check draws other paths."""

    def __init__(self, asked: Quantiles, context: Context) -> None:
        self._asked = asked
        self._context = context
        self.checks = 0

    def limits(self, solved: Dispatch) -> Limits:
        return Limits(solved.request.case, solved.schedule, self._context.exposure, self._asked.mixture)

    def rates(self, solved: Dispatch, solves: int) -> list[SampledRate]:
        """The rates that the guarantee is about: one for a joint guarantee, or else one for each sampled kind."""
        options = self._context.options
        limits = self.limits(solved)
        kinds = [limit.kind for limit in limits.sampled] if options.guarantee == "each" else ["all"]
        epsilons = {kind: self._asked.by_kind.get(kind, self._asked.epsilon) for kind in kinds}
        samples = int(np.clip(_VIOLATING_SAMPLES / min(epsilons.values()), _FEWEST_SAMPLES, _MOST_SAMPLES))
        self.checks += 1
        with self._context.clock.stage("sampling"):
            rng = np.random.default_rng([options.seed, 1, self.checks])
            rates = rates_of(limits, limits.paths(self._asked.mixture, samples, rng, options.guarantee == "horizon"))
        judged = []
        for kind, epsilon in epsilons.items():
            if options.guarantee == "each":
                of_kind = [rate for side, rate in zip(limits.sides, rates.each, strict=True) if side.kind == kind]
                sampled = np.hstack(of_kind)
            else:
                sampled = np.array(getattr(rates, options.guarantee)[kind])
            worst = float(sampled.max())
            most_rate = epsilon + _STANDARD_ERRORS * (epsilon * (1 - epsilon) / samples) ** 0.5
            confidence = interval(worst, samples, int(np.count_nonzero(sampled)))
            judged.append(SampledRate(kind, epsilon, samples, worst, confidence, most_rate, solves))
        return judged

    def failure(self, solved: Dispatch, last: SampledRate) -> Dispatch:
        note = f"The guarantee failed its check on fresh samples {self.checks} times, the last with {last.rate:.2%}."
        return solved.rejected("not_converged", note)


class SampledRisk(Refinement):
    """With ε for each limit: a kind of sampled limit that fails its check is solved again at a smaller risk."""

    def __init__(self, context: Context) -> None:
        self._context = context

    @classmethod
    def of(cls, request: Request, context: Context) -> SampledRisk | None:
        return cls(context) if context.options.guarantee == "each" and request.has_random_errors else None

    def begin(self, request: Request) -> Request:
        assert isinstance(request.extremes, Quantiles)
        self._request = request
        self._extremes = request.extremes
        self._samples = FreshSamples(request.extremes, self._context)
        return request

    def update(self, solved: Dispatch) -> Verdict:
        if solved.uses_slack or not sampled_limits(solved.request.case, solved.schedule, self._context.exposure):
            return solved
        rates = self._samples.rates(solved, self._samples.checks + 1)
        worst = max(rates, key=lambda sampled: sampled.rate / sampled.most_rate)
        solved = solved.with_facts(sampled=worst._asdict())
        if worst.passes:
            return solved
        if self._samples.checks == MOST_CHECKS:
            return self._samples.failure(solved, worst)
        risks = dict(self._extremes.by_kind)
        for sampled in rates:
            if not sampled.passes:
                risks[sampled.kind] = risks.get(sampled.kind, self._extremes.epsilon) * sampled.epsilon / sampled.rate
        self._extremes = replace(self._extremes, by_kind=risks)
        return replace(self._request, extremes=self._extremes, start=solved.point)
