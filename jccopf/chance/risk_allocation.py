"""Risk allocation: share one ε out among all the limits, so that the risk goes to those whose margins cost the most.

An *event* e is a sum of the errors exceeding its margin in one period; limits that break together are one event. With
r[e] its risk, the problem in each *group* (a period, or the whole horizon) is

    minimise Σ C[e](r[e])    subject to    P(any event) = aim,    least[e] ≤ r[e] ≤ most[e].

**The cost.** A dispatch at the risks r₀ shows c[e], the cost of dividing r[e] by Euler's number (see `tails`). That
cost grows as the risk falls, with an elasticity η[e] that two rounds reveal:

    −dC[e]/d(log r[e]) = c[e]·(r₀[e]/r[e])^η[e].

**The union.** Boole's sum would overpay for events that overlap. So N sampled paths are ranked by each event's sum, and
event e takes its r[e]·N highest. Each event's own probability stays exact, and the paths only show the overlap. For a
gradient, the step is smoothed. With τ[e, n] the tail probability of path n's rank in event e, and a sharpness k:

    W[n] = Σ (r[e]/τ[e, n])^k,    P ≈ mean of W/(1 + W),    m[e] = ∂P/∂r[e].

m[e] is near 1 for an event that happens alone, and near 0 for one that others cover.

**The optimum.** With the group's multiplier λ, every event buys the same $ with the risk that it adds to the union:

    c[e]·(r₀[e]/r[e])^η[e] = λ·m[e]·r[e],    so    log r[e] = (log(c[e]/(λ·m[e])) + η[e]·log r₀[e])/(1 + η[e]).

A damped fixed-point iteration solves this, and moves λ by log(P/aim) at each step. The dispatch is then solved again
at the new risks, as in iterative risk allocation.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import pandas as pd
import scipy.sparse as sp

from jccopf.chance.extremes import Quantiles
from jccopf.chance.sampling import Limits, require_autocorrelation
from jccopf.chance.tails import Tails, TrainingPaths, least_risks, slots_of, tails_of
from jccopf.elements.chance import SIDES

# The part of ε that is aimed at. More is cheaper, and fails the check on fresh paths more often. The worst of many
# sampled periods lies further above its mean than one horizon does.
_AIM = {"period": 0.92, "horizon": 0.96}
# How many training paths should violate some limit. More estimate the overlap better, and take longer.
_VIOLATING_PATHS = {"period": 400, "horizon": 1000}
_MOST_PATHS = 200_000
# The least risk of a limit, as a part of the usual one. Less frees risk for others, and widens margins that are slack.
_FLOOR = 0.02
_MOST_LOG_STEP = 2.0  # a trust region for the logarithm of a risk, in any round but the first
# The elasticity η until two rounds have shown it, for an event that binds and for one that does not, and its cap.
# A larger η moves a risk more cautiously.
_ELASTICITY = 0.3
_ELASTICITY_IF_SLACK = 1.0
_MOST_ELASTICITY = 4.0
_LEAST_LOG_MOVE = 0.1  # of a risk between two rounds, for η to be read from it rather than from noise
_SHARPNESS = 3  # the k above: larger is nearer to the true step, and noisier
_LEAST_MARGINAL = 0.02  # of m, so that an event which others cover is not given unlimited risk
_FIXED_POINT_STEPS = 24
_DAMPING = 0.35  # the part of each step that is taken: more oscillates, and less needs more steps
_RESCALING_STEPS = 3  # of all risks together, to land on the aim
_LEAST_RATE = 0.1  # as a part of the aim; a group with less is raised by at most ten times in a step
# Where bounds keep the union above the aim, aim this far above its least: the last of it needs margins without end.
_ABOVE_LEAST_RATE = 1.08
_SAME_EVENT = 8  # sums that agree on so many of their highest paths are one event
_NEAR_LEAST = 1.5  # a limit within this factor of its least risk stands in the way


def usual_risk(guarantee: str, epsilon: float, periods: int) -> float:
    """About what a limit that binds is allocated: some three events overlap in a period, and periods overlap too."""
    return epsilon / (3 if guarantee == "period" else 3 * periods**0.75)


class TailEvents:
    """Tails that rank the paths alike, taken together. `bias` multiplies every estimate of the union."""

    def __init__(self, tails: Tails, samples: int, periods: int, by_period: bool, bias: float) -> None:
        signatures = np.column_stack([tails.period, tails.paths[:, :_SAME_EVENT]])
        _, first_tails, self.of_tail = np.unique(signatures, axis=0, return_index=True, return_inverse=True)
        self.group = tails.period[first_tails] * by_period
        self._group_count = periods if by_period else 1
        self._samples = samples
        self._bias = bias
        self._paths = tails.paths[first_tails] + samples * self.group[:, None]  # each group numbers its paths apart

    def summed(self, of_tails: np.ndarray) -> np.ndarray:
        """The sum over each event's tails."""
        return np.bincount(self.of_tail, of_tails)

    def highest(self, of_tails: np.ndarray) -> np.ndarray:
        """The maximum over each event's tails."""
        maxima = np.zeros(len(self.group))
        np.maximum.at(maxima, self.of_tail, of_tails)
        return maxima

    def rates(self, risks: np.ndarray) -> np.ndarray:
        """The chance of any event, by group. A risk that ends within a rank takes that part of its path."""
        ranks = min(int(self._samples * risks.max()) + 1, self._paths.shape[1])
        parts = self._samples * risks[:, None] - np.arange(ranks)
        violated = np.zeros((self._group_count, self._samples))
        np.maximum.at(violated.ravel(), self._paths[:, :ranks][parts > 0], np.minimum(parts[parts > 0], 1))
        return self._bias * violated.mean(axis=1)

    def cheapest_risks(
        self,
        risks: np.ndarray,
        costs: np.ndarray,
        elasticities: np.ndarray,
        most_used: np.ndarray,
        bounds: np.ndarray,
        aim: float,
    ) -> np.ndarray:
        """Solve the module's problem, from the present `risks`. An event uses at most `most_used` of its allocation."""
        count, ranks = self._paths.shape
        tail_probabilities = (np.arange(ranks) + 0.5) / self._samples
        # Events x paths: τ^−k.
        weights = sp.csr_array(
            (np.tile(tail_probabilities**-_SHARPNESS, count), self._paths.ravel(), ranks * np.arange(count + 1))
        )
        by_path = weights.T
        log_present = np.log(risks)
        least, most = np.log(bounds)

        def log_excess(log_risks: np.ndarray) -> np.ndarray:
            """log(P/aim) of each group."""
            return np.log(np.maximum(self.rates(np.minimum(np.exp(log_risks), most_used)) / aim, _LEAST_RATE))

        def marginal_union(log_risks: np.ndarray) -> np.ndarray:
            """m of each event. A risk of less than two paths is judged by those two."""
            resolved = np.maximum(np.exp(log_risks), 2 / self._samples)
            uncovered = (1 + by_path @ resolved**_SHARPNESS) ** -2.0
            marginal = _SHARPNESS * resolved ** (_SHARPNESS - 1) * (weights @ uncovered) / self._samples
            return np.clip(marginal, _LEAST_MARGINAL, 1)

        log_risks = np.clip(log_present - log_excess(log_present)[self.group], least, most)
        first_costs = costs * np.exp(elasticities * (log_present - log_risks))
        log_multiplier = np.log(np.bincount(self.group, first_costs, self._group_count) / aim + 1e-30)
        for _ in range(_FIXED_POINT_STEPS):
            log_worth = np.log(costs / marginal_union(log_risks)) - log_multiplier[self.group]
            stationary = (log_worth + elasticities * log_present) / (1 + elasticities)
            log_risks = np.clip(log_risks + _DAMPING * (stationary - log_risks), least, most)
            excess = log_excess(log_risks)
            log_multiplier += excess
            log_risks = np.clip(log_risks - excess[self.group] / (1 + elasticities), least, most)
        for _ in range(_RESCALING_STEPS):
            log_risks = np.clip(log_risks - log_excess(log_risks)[self.group], least, most)
        return np.exp(log_risks)


class RiskAllocation:
    """The risks of one dispatch after another, beginning with the `plain` one that gives ε to each limit.

    Where the exposures are given, no dispatch can make room for two margins that overfill a line, so none is asked to.

    aim: the chance of any violation that is aimed at.
    bias: what fresh paths have shown a rate to be, over its estimate. The caller sets it.
    rate: the estimated chance of any violation, for the dispatch last observed.
    within_reach: the rate of the risks last proposed: the aim, unless some limits stand in the way.
    gain: what those risks may save, as a part of what it costs to make every risk e times smaller.
    """

    def __init__(self, plain: Quantiles, guarantee: str, seed: int, are_exposures_given: bool) -> None:
        if guarantee == "horizon":
            require_autocorrelation(plain.mixture)
        self.aim = _AIM[guarantee] * plain.epsilon
        self.bias = 1.0
        self.rate = 0.0
        self.within_reach = self.aim
        self.gain = 0.0

        self._plain = plain
        self._by_period = guarantee == "period"
        self._are_exposures_given = are_exposures_given
        self._floor = _FLOOR * usual_risk(guarantee, plain.epsilon, plain.mixture.periods)
        samples = min(round(_VIOLATING_PATHS[guarantee] / plain.epsilon), _MOST_PATHS)
        ranks = round(samples * plain.epsilon)
        self._training = TrainingPaths(plain.mixture, samples, ranks, seed, are_tied=not self._by_period)
        # By slot: the last round's risks, costs and elasticities; and the highest risk that has left no dispatch.
        self._last_round = np.zeros(0)
        self._infeasible_risks = np.zeros(0)

    def observe(self, limits: Limits, binding: pd.DataFrame, extremes: Quantiles) -> None:
        """Take in a dispatch that was solved under these extremes, and estimate its `rate`."""
        self._limits = limits
        self._slots = slots_of(limits)
        self._risks = self._by_slot(extremes)
        self._tails = tails_of(limits, binding, extremes, self._training, self._floor / 10)
        self.rate = 0.0
        if self._tails is not None:
            self._events = TailEvents(self._tails, self._training.samples, limits.periods, self._by_period, self.bias)
            self.rate = self._events.rates(self._events.highest(self._tails.risk)).max()

    def next_risks(self) -> Quantiles:
        """Better risks than those of the dispatch last observed."""
        tails = self._tails
        if tails is None:
            self.gain = 0.0
            return self._as_quantiles(self._risks)
        is_first_round = not self._last_round.size
        if is_first_round:
            self._last_round = np.zeros((3, len(self._risks)))
            self._infeasible_risks = np.zeros(len(self._risks))

        events = self._events
        risks = events.highest(tails.risk)
        is_slack = events.summed(~tails.is_slack) == 0
        # An event that binds costs what its binding tails pay. A slack one has only guesses.
        costs = events.summed(tails.cost * (tails.is_slack == is_slack[events.of_tail]))
        elasticities = self._elasticities(tails.slot, risks, costs, is_slack)
        most_used = np.where(is_slack, risks, 1)

        epsilon = self._plain.epsilon
        least_by_slot = self._least_risks()
        least = events.highest(least_by_slot[tails.slot])
        log_step = np.log(epsilon / self._floor) if is_first_round else _MOST_LOG_STEP
        bounds = np.minimum(np.maximum(risks * np.exp([[-log_step], [log_step]]), least), epsilon)
        self.within_reach = self._reachable_rate(events.rates(np.minimum(least, most_used)).max())

        proposed = events.cheapest_risks(risks, costs, elasticities, most_used, bounds, self.within_reach)
        savings = costs * (1 - (risks / proposed) ** elasticities) / elasticities
        self.gain = np.sum(~is_slack * savings) / costs.sum()
        # A slot that has no tail cannot break, and gets its least risk.
        np.maximum.at(least_by_slot, tails.slot, proposed[events.of_tail])
        return self._as_quantiles(least_by_slot)

    def retreat(self, failed: Quantiles, pressing: pd.DataFrame | None, everywhere: bool) -> Quantiles:
        """Back off from risks that left no dispatch, half way in the logarithm to the last that had one.

        Only the limits that are `pressing` on the infeasibility back off, unless there are none or it is `everywhere`.
        """
        risks = self._by_slot(failed)
        is_to_blame = np.zeros(len(self._risks), bool)
        if pressing is not None:
            for slots in self._slots_behind(pressing):
                is_to_blame[slots] = True
        is_to_blame &= risks < self._risks
        self._infeasible_risks = np.maximum(self._infeasible_risks, is_to_blame * risks)
        backs_off = is_to_blame | everywhere | ~is_to_blame.any()
        return self._as_quantiles(np.where(backs_off, np.maximum(np.sqrt(risks * self._risks), risks), risks))

    def obstacles(self) -> Iterator[tuple[str, str, np.ndarray, float]]:
        """What kept the last dispatch from being safer: a kind, an id, the periods, and the highest risk in them.

        The id is blank for a kind whose limits ride on common sums.
        """
        risks = np.zeros(len(self._risks))
        if self._tails is not None:
            np.maximum.at(risks, self._tails.slot, self._tails.risk)
        least = self._least_risks()
        risks *= (least > self._floor) & (risks < _NEAR_LEAST * least)
        riding_on_sums = {limit.kind for limit in self._limits.linear if limit.use}
        for kind, table in {side.kind: side.table for side in self._limits.sides}.items():
            stuck = np.maximum(*(risks[self._slots[kind, side]] for side in SIDES))
            if kind in riding_on_sums:
                stuck = stuck.max(axis=1, keepdims=True, initial=0)
            for element in np.flatnonzero(stuck.any(axis=0)):
                name = "" if kind in riding_on_sums else getattr(self._limits.case, table).index[element]
                yield kind, name, np.flatnonzero(stuck[:, element]) + 1, stuck[:, element].max()

    def _reachable_rate(self, least_rate: float) -> float:
        """The rate to aim at, given the union with every risk at its least. It stays below ε where that can be had."""
        rate = max(self.aim, _ABOVE_LEAST_RATE * least_rate)
        if least_rate < self._plain.epsilon:
            return min(rate, (max(self.aim, least_rate) + self._plain.epsilon) / 2)
        return rate

    def _elasticities(
        self, slots: np.ndarray, risks: np.ndarray, costs: np.ndarray, is_slack: np.ndarray
    ) -> np.ndarray:
        """Each event's η, as the secant of log cost against log risk since the last round. It records this round."""
        events = self._events
        last_risks, last_costs, last_elasticities = map(events.highest, self._last_round[:, slots])
        with np.errstate(all="ignore"):
            log_move = np.log(last_risks / risks)
            has_moved = (last_risks > 0) & (abs(log_move) > _LEAST_LOG_MOVE)
            measured = np.where(has_moved, np.log(costs / last_costs) / log_move, last_elasticities)
        least = np.where(is_slack, _ELASTICITY_IF_SLACK, _ELASTICITY)
        elasticities = np.clip(np.maximum(measured, last_elasticities / 2), least, _MOST_ELASTICITY)
        self._last_round[:] = 0
        self._last_round[:, slots] = np.stack([risks, costs, elasticities])[:, events.of_tail]
        return elasticities

    def _least_risks(self) -> np.ndarray:
        """The lower bound of each slot. A risk that once left no dispatch is approached by bisection."""
        least = np.maximum(np.sqrt(self._infeasible_risks * self._risks), self._floor)
        if self._are_exposures_given:
            for slots, risks in least_risks(self._limits, self._plain, self._floor):
                np.maximum.at(least, slots, risks)
        return np.minimum(least, self._plain.epsilon)

    def _slots_behind(self, pressing: pd.DataFrame) -> Iterator[np.ndarray]:
        """The slots whose margins are in the limits of this table."""
        limits = self._limits
        for prices, limit, slots in zip_longest(limits.prices(pressing), limits.linear, self._slots.values()):
            is_pressing = prices > 0
            if limit is not None and limit.use:
                yield slots[is_pressing.any(axis=1)]
            elif limit is not None and limit.owners is not None:
                yield slots[:, limit.owners][is_pressing]
            else:
                yield slots[is_pressing]

    def _by_slot(self, extremes: Quantiles) -> np.ndarray:
        risks = [np.broadcast_to(extremes.risk(*key), slots.shape).ravel() for key, slots in self._slots.items()]
        return np.concatenate(risks)

    def _as_quantiles(self, risks: np.ndarray) -> Quantiles:
        return replace(self._plain, allotted={key: risks[slots] for key, slots in self._slots.items()})
