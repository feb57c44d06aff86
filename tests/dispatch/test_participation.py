import numpy as np
import pytest
from judge import assert_holds, solve_ready
from small_cases import SMALL_CASES, edited, short

import jccopf


@pytest.mark.parametrize("name", SMALL_CASES)
def test_optimal_shares_hold_and_are_never_dearer(name):
    case = SMALL_CASES[name]()
    result = solve_ready(case, participation="optimal")
    assert_holds(result)
    assert result.cost <= solve_ready(case).cost


def test_no_fixed_shares_beat_the_optimal_ones():
    case, rng = short(periods=2), np.random.default_rng(0)
    best = solve_ready(case, participation="optimal").cost
    for shares in [*np.eye(3), *rng.dirichlet(np.ones(3), 5)]:
        fixed = solve_ready(case.replace(generators=case.generators.assign(participation=shares)))
        assert fixed.cost is None or best <= fixed.cost * (1 + 3e-5)


def test_optimal_shares_solve_what_fixed_ones_cannot():
    case = edited(
        short().replace(curtailment="fixed"), "generators", "coal", ramp_up_mw_per_h=10, ramp_down_mw_per_h=10
    )
    assert solve_ready(case).status == "infeasible"
    assert_holds(solve_ready(case, participation="optimal"))


def test_optimal_shares_need_no_given_ones():
    case = short().replace(generators=short().generators.assign(participation=0))
    with pytest.raises(jccopf.InputError, match="no unit can take part"):
        solve_ready(case)
    assert_holds(solve_ready(case, participation="optimal"))
