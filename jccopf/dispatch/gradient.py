"""The gradient of the optimal cost, by the envelope theorem.

At the optimum x, with its multipliers, the cost J moves with an input θ as the Lagrangian does with x held:

    dJ/dθ = Σ λ·∂margin(x, θ)/∂θ,

where λ is the shadow price of each chance constraint's margin. A margin is a function of quantiles of the errors, so
this module turns the prices of the margins into prices of those quantiles, and `chance.sensitivity` does the rest.

A forecast enters no margin, since a margin depends on the part s of its wind that a farm passes on. With the price π at
the farm's bus, and h hours in a period:

    dJ/dforecast = h·((1 − s)·spill_cost − s·π)     under proportional curtailment,
    dJ/dforecast = h·min(spill_cost, −π)            under fixed curtailment, where the further MW may be spilled.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jccopf.case.case import Case, uncorrected
from jccopf.chance.exposure import Exposure, chance_constraints
from jccopf.chance.extremes import Quantiles, UncertaintySet
from jccopf.dispatch.readout import power_prices
from jccopf.elements.chance import SIDES, SIGNS, ChanceConstraint
from jccopf.elements.element import Schedule
from jccopf.elements.generators import Generators
from jccopf.elements.lines import Lines
from jccopf.elements.outages import KIND as OUTAGE
from jccopf.elements.second_fuels import SecondFuels
from jccopf.elements.storages import Storages
from jccopf.elements.wind_farms import WindFarms
from jccopf.limits.lines import binding_pairs
from jccopf.limits.refinement import Dispatch
from jccopf.options import Options
from jccopf.program.layout import Key
from jccopf.program.program import Point
from jccopf.result.gradient import Gradient, NoGradientError

# An interior-point solver leaves every row a small multiplier. One below this, in $ for a unit, counts as none.
_LEAST_PRICE = 1e-7
# In MW or t/h. A margin is at most quadratic in its quantile, so a central difference has no error but rounding.
_STEP = 1e-4
_FINER_PHYSICS = ("ac", "fine_gas")  # options
_BY_DIFFERENCES = "Solve twice and take the difference, with a step that is large enough to stand out."

Priced = tuple[str, np.ndarray, np.ndarray]  # a kind of limit, its sums of the errors, and their quantiles' prices


@dataclass(frozen=True)
class Envelope:
    """What the gradient of a solved dispatch follows from. Calling it works the gradient out."""

    case: Case
    extremes: UncertaintySet
    schedule: Schedule
    point: Point
    lost_lines: tuple[str, ...] | None
    obstacle: str | None  # why there is no gradient

    @classmethod
    def of(cls, solved: Dispatch, options: Options) -> Envelope:
        request = solved.request
        assert solved.point is not None
        obstacle = _obstacle(solved, options)
        return cls(
            uncorrected(request.case), request.extremes, solved.schedule, solved.point, options.lost_lines, obstacle
        )

    def __call__(self) -> Gradient:
        if self.obstacle is not None:
            raise NoGradientError(f"This result has no gradient: {self.obstacle}")
        from jccopf.chance.sensitivity import PricedSums, margin_slopes

        extremes = self._quantiles
        exposure = Exposure(self.case, extremes.variables, self.lost_lines)
        priced = []
        for kind, sums, prices in self._priced_sums(exposure) if extremes.variables else ():
            risk = extremes.by_kind.get(kind, extremes.epsilon)
            priced.append(PricedSums(kind, sums, np.where(abs(prices) > _LEAST_PRICE, prices, 0), risk))
        slopes = margin_slopes(extremes.mixture, priced)
        return Gradient(
            epsilon=float(sum(slope for kind, slope in slopes.by_risk.items() if kind not in extremes.by_kind)),
            epsilon_for=slopes.by_risk,
            weights=slopes.weights,
            means=slopes.means,
            covariances=slopes.covariances,
            forecast=self._by_forecast(exposure),
        )

    @property
    def _quantiles(self) -> Quantiles:
        assert isinstance(self.extremes, Quantiles)
        return self.extremes

    def _by_forecast(self, exposure: Exposure) -> np.ndarray:
        farms = WindFarms.of(self.case)
        price = power_prices(self.case, exposure, self.point)[:, farms.at("bus")]
        passed = self.point.values.get((farms.table, "passed"))
        if passed is None:
            return self.case.period_hours * np.minimum(farms.spill_cost, -price)
        return self.case.period_hours * ((1 - passed) * farms.spill_cost - passed * price)

    def _priced_sums(self, exposure: Exposure) -> Iterator[Priced]:
        for constraint in chance_constraints(self.case, self.schedule, exposure):
            yield from self._of_constraint(constraint)
        exposure = exposure.under(self.case, self.schedule)
        yield from self._of_outages(exposure)
        yield from self._of_second_fuels(exposure)

    def _multipliers(self, key: Key) -> np.ndarray | None:
        return self.point.multipliers.get(key, self.point.curve_multipliers.get(key))

    def _margin_prices(self, constraint: ChanceConstraint) -> np.ndarray:
        """What one more unit of each margin would cost (periods x limits)."""
        prices = self._multipliers((constraint.table, constraint.limit))
        if constraint.table == Storages.table:
            # The reserve of a storage that covers no unit is a plain bound.
            covers_units = np.isin(np.arange(len(constraint.ids)), Generators.of(self.case).at("storage"))
            of_bound = self.point.multipliers[constraint.table, f"least_{constraint.limit}"]
            prices = of_bound * ~covers_units + (0 if prices is None else prices)
        if prices is None:
            raise NoGradientError(f"This result has no gradient: no row states the margins of {constraint.table}.")
        return prices

    def _of_constraint(self, constraint: ChanceConstraint) -> Iterator[Priced]:
        if not len(constraint.ids):
            return
        kind = constraint.kind
        extremes = self._quantiles
        risk = extremes.risk(kind, constraint.side)
        prices = self._margin_prices(constraint).copy()
        if constraint.joint is not None:
            # The quantile of a quadratic form moves as that of its tangent at the design point does.
            among, sums, squares = constraint.joint
            quantile, design_point = extremes.of_quadratic(sums, squares, risk)
            yield kind, sums + 2 * (squares @ design_point[..., None])[..., 0], prices[:, among] * (quantile > 0)
            prices[:, among] = 0
        need = constraint.need or constraint.use
        if need is None:
            yield kind, constraint.exposure, prices
            return
        quantiles = extremes(constraint.exposure, risk)
        of_sums = np.zeros(quantiles.shape)
        for column, step in enumerate(_STEP * np.eye(quantiles.shape[1])):
            rise = need(quantiles + step, slice(None)) - need(quantiles - step, slice(None))
            of_sums[:, column] = (prices * rise).sum(axis=1) / (2 * _STEP)
        yield kind, constraint.exposure, of_sums

    def _of_outages(self, exposure: Exposure) -> Iterator[Priced]:
        if exposure.outages is None:
            return
        lines = Lines.of(self.case)
        pairs, prices = binding_pairs(exposure.outages, self.point)
        of_flows = exposure.flows(exposure.response(exposure.shares_at_buses(self.schedule)), np.arange(len(lines)))
        for side, of_side in zip(SIDES, prices, strict=True):
            yield OUTAGE, SIGNS[side] * pairs.after(of_flows) - exposure.element_errors(lines)[pairs.line], of_side

    def _of_second_fuels(self, exposure: Exposure) -> Iterator[Priced]:
        """A second fuel may stand by for no more than its unit's swing, so a larger shortfall relaxes that row."""
        fuels = SecondFuels.of(self.case)
        prices = self._multipliers((fuels.table, "usable_reserve_t_per_h"))
        if prices is None:
            return
        units = Generators.of(self.case)
        unit = fuels.at("generator")
        members = exposure.members(units)[unit]
        shortfall = self._quantiles(-exposure.totals, self._quantiles.risk(Storages.chance_kind, "down"))
        shares = self.schedule[units.table]["participation"][:, unit]
        raised = self.schedule[units.table]["p_mw"][:, unit] + shares * (shortfall @ members.T)
        heat_rate = units.fuel_1[unit] + 2 * units.fuel_2[unit] * raised
        yield Storages.chance_kind, -exposure.totals, -(prices * heat_rate * shares) @ members


def _obstacle(solved: Dispatch, options: Options) -> str | None:
    """Why the multipliers of the last solve do not give the cost's derivatives, if they do not."""
    request = solved.request
    if not isinstance(request.extremes, Quantiles):
        return f"the uncertainty {options.uncertainty!r} has no ε and no mixture to differentiate by."
    if options.guarantee != "each":
        return (
            "a joint guarantee shares ε out among the limits by a search on samples, and how those shares move with "
            f"the inputs is in no multiplier. {_BY_DIFFERENCES}"
        )
    if request.case.compiled.corrections:
        return f"finer physics corrects the model by simulating it, which is in no multiplier. {_BY_DIFFERENCES}"
    if request.pressures is not None:
        return (
            "with line pack as the buffer, the margins on pressures are found by replaying sampled errors, and how "
            f"they move with the inputs is in no multiplier. {_BY_DIFFERENCES}"
        )
    if finer := next((name for name in _FINER_PHYSICS if getattr(options, name, False)), None):
        return (
            f"with {finer}, the limits are corrected by simulating the dispatch, and how those corrections move with "
            f"the inputs is in no multiplier. {_BY_DIFFERENCES}"
        )
    return None
