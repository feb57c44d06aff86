import pytest
from judge import assert_holds, ipopt, solve_ready
from variations import variation


@pytest.mark.parametrize("seed", range(16))
def test_where_ipopt_finds_a_dispatch_so_do_we(seed):
    case, _ = variation(seed)
    result, baseline = solve_ready(case), ipopt(case)
    if baseline["passes"]:
        assert_holds(result)
        assert result.cost <= baseline["cost"] + 1e-3 * abs(baseline["cost"])
    elif result.status == "solved":
        assert_holds(result)
    else:
        assert result.status == "infeasible"
        assert len(result.relaxations)
