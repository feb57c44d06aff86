import pytest
from judge import assert_holds, ipopt, solve_ready
from random_cases import random_case
from variations import variation

import jccopf


# Waste pays in the later seeds. The first slides away from a saddle, and the others need another start.
@pytest.mark.parametrize("seed", [*range(16), 175, 343, 611, 1086])
@pytest.mark.slow
def test_where_ipopt_finds_a_dispatch_so_do_we(seed):
    case = variation(seed)[0].replace(curtailment="fixed")  # as the baseline models it
    result, baseline = solve_ready(case), ipopt(case)
    if baseline["passes"]:
        assert_holds(result)
        assert result.cost <= baseline["cost"] + 1e-3 * abs(baseline["cost"])
    elif result.status == "solved":
        assert_holds(result)
    else:
        assert result.status == "infeasible"
        assert len(result.relaxations)


def test_other_starts_are_tried_only_where_waste_pays_and_give_the_same_answer_each_time():
    plain = solve_ready(jccopf.demo_case())
    first, second = (solve_ready(variation(343)[0]) for _ in range(2))
    assert plain.summary["notes"] == []
    assert any("local optima" in note for note in first.summary["notes"])
    assert first.cost == pytest.approx(second.cost, rel=1e-9)
    assert first.rounds["cost"].iloc[-1] == pytest.approx(first.cost, rel=1e-5)


# The later seeds force a pipe's ends to one pressure, where Weymouth's equation has no finite multiplier.
@pytest.mark.filterwarnings("ignore::jccopf.JccopfWarning")
@pytest.mark.parametrize("seed", [*range(40), 135, 222, 261])
def test_a_case_with_no_sense_of_proportion_is_solved_or_explained(seed):
    try:
        result = jccopf.solve(random_case(seed))
    except jccopf.InputError as error:
        assert "no unit can take part" in str(error)
        return
    if result.status == "infeasible" and seed < 40:
        assert len(result.relaxations)
    else:
        assert_holds(result)
