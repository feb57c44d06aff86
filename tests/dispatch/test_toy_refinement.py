"""A new kind of limit is one class, and an entry in a list."""

from dataclasses import replace

import pytest
from judge import assert_holds, solve_ready
from small_cases import short

from jccopf import limits
from jccopf.limits.refinement import Refinement


class MostReserve(Refinement):
    """Raise ε until the mean up reserve is at most 20 MW."""

    def begin(self, request):
        self.request = request
        return request

    def update(self, solved):
        extremes = self.request.extremes
        if solved.facts["mean_reserve_up_mw"] <= 20:
            return solved.noting(f"The reserve fits at ε = {extremes.epsilon:g}.")
        self.request = replace(
            self.request, extremes=replace(extremes, epsilon=2 * extremes.epsilon), start=solved.point
        )
        return self.request


@pytest.mark.parametrize("options", [{}, {"method": "ccp"}, {"participation": "optimal"}])
def test_it_works_with_every_method_and_with_the_other_refinements(monkeypatch, options):
    case = short(2).replace(curtailment="fixed")
    epsilon = next(e for e in (0.05, 0.1, 0.2, 0.4) if solve_ready(case, epsilon=e).summary["mean_reserve_up_mw"] <= 20)
    expected = solve_ready(case, epsilon=epsilon, **options)
    monkeypatch.setattr(limits, "REFINEMENTS", [lambda request, context: MostReserve(), *limits.REFINEMENTS])
    result = solve_ready(case, **options)
    assert epsilon > 0.05
    assert f"The reserve fits at ε = {epsilon:g}." in result.summary["notes"]
    assert result.cost == pytest.approx(expected.cost, rel=1e-4)
    result.summary["epsilon"] = epsilon
    assert_holds(result)
