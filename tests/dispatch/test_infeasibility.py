import numpy as np
import pytest
from judge import assert_holds, solve_ready
from small_cases import edited, short

import jccopf
from jccopf.methods import sqp


def with_whole_errors():
    """Under proportional curtailment, stopping the farms would make these cases feasible."""
    return short().replace(curtailment="fixed")


def two_buses(demand, **unit):
    return jccopf.make_case(
        periods=3,
        lines=[{"id": "l7", "from_bus": "a", "to_bus": "b", "reactance": 0.1, "limit_mw": 100}],
        generators=[{"id": "g", "bus": "a", "p_max_mw": 500, "cost_1": 10} | unit],
        loads=[{"id": "d", "bus": "b", "p_mw": 1, "profile": "demand"}],
        profiles={"demand": demand},
    )


def test_a_line_is_named_with_its_periods_and_amount():
    result = jccopf.solve(two_buses([90, 112, 112]))
    assert result.status == "infeasible"
    assert "line l7, periods 2-3: 12 MW short" in str(result)
    assert result.relaxations[["id", "period"]].to_numpy().tolist() == [["l7", 2], ["l7", 3]]
    assert np.allclose(result.relaxations.amount, 12, atol=1e-3)


def test_too_little_capacity_is_a_lack_of_supply():
    assert "period 3: 30 MW short of supply" in str(jccopf.solve(two_buses([40, 50, 80], p_max_mw=50)))


def test_minimum_outputs_above_the_load_point_to_commitment():
    said = str(jccopf.solve(two_buses([20, 60, 60], p_min_mw=50)))
    assert "period 1: 30 MW more supply" in said
    assert "jccopf commit" in said


def test_the_relaxation_is_just_enough():
    case = edited(with_whole_errors(), "lines", "l23", limit_mw=5)
    result = solve_ready(case, epsilon=0.01)
    assert set(result.relaxations.id) == {"l23"}
    assert "at ε = 0.01" in str(result)
    needed = 5 + result.relaxations.amount.max()
    assert_holds(solve_ready(edited(case, "lines", "l23", limit_mw=needed + 0.01), epsilon=0.01))
    assert solve_ready(edited(case, "lines", "l23", limit_mw=needed - 0.01), epsilon=0.01).status == "infeasible"


def test_a_pressure_that_cannot_be_held_is_named():
    case = edited(short(), "gas_nodes", "n5", pressure_min_bar=64.5)
    result = solve_ready(case.replace(gas_loads=case.gas_loads.assign(shed_cost=np.nan)))
    assert result.status == "infeasible"
    assert "gas_nodes" in set(result.relaxations.table)
    assert " bar " in str(result)


def test_short_periods_break_the_ramps_and_it_says_why():
    result = solve_ready(with_whole_errors().replace(period_hours=1 / 60))
    assert result.status == "infeasible"
    assert "share × (shortfall + surplus)" in str(result)


def test_storage_reserves_add_up_and_it_says_so():
    result = solve_ready(edited(with_whole_errors(), "storages", "s4", level_max_t=10, level_start_t=5))
    assert result.status == "infeasible"
    assert "Storage reserves add up over the horizon: by its end, s4" in str(result)


def test_running_out_of_rounds_is_not_infeasible(monkeypatch):
    monkeypatch.setattr(sqp, "MOST_ROUNDS", 1)
    assert solve_ready(short()).status == "not_converged"


def test_an_unsolved_result_has_no_tables():
    result = jccopf.solve(two_buses([90, 112, 112]))
    assert result.cost is None
    with pytest.raises(jccopf.NotSolvedError, match="line l7"):
        _ = result.generators


def test_with_no_load_the_surplus_comes_first_and_no_noise_follows():
    case = short()
    result = solve_ready(case.replace(loads=case.loads.assign(p_mw=0.0)))
    assert "more supply than can be used" in result.summary["notes"][0].splitlines()[1]
    assert set(result.relaxations["table"]) == {"islands"}
    assert "storage" not in str(result).lower()


def test_short_wells_are_warned_of_and_named(tmp_path):
    case = short()
    firm = case.gas_loads.assign(shed_cost=np.nan, profile="")
    wells = case.wells.assign(flow_min_t_per_h=0.0, flow_max_t_per_h=(firm.flow_t_per_h.sum() + 1) / len(case.wells))
    with pytest.warns(jccopf.JccopfWarning, match="the wells give at most"):
        case.replace(gas_loads=firm, wells=wells).write(tmp_path)
        case = jccopf.read_case(tmp_path)
    assert solve_ready(case).summary["notes"][0].startswith(f"The wells are short: {', '.join(wells.index)} give")


@pytest.mark.parametrize("price", [1e6, 1e9])
def test_a_prohibitive_shed_cost_changes_nothing(price):
    case = short()
    dear = case.replace(loads=case.loads.assign(shed_cost=price), gas_loads=case.gas_loads.assign(shed_cost=price))
    assert solve_ready(dear).cost == pytest.approx(solve_ready(case).cost, rel=1e-5)


def test_a_lack_of_gas_is_not_blamed_on_the_lines():
    """A wider line would let the far unit stand in for the one that has no fuel."""
    case = jccopf.make_case(
        periods=1,
        lines=[{"id": "l", "from_bus": "far", "to_bus": "town", "reactance": 0.1, "limit_mw": 20}],
        generators=[
            {"id": "coal", "bus": "far", "p_max_mw": 200},
            {"id": "ccgt", "bus": "town", "p_max_mw": 200, "gas_node": "n", "fuel_1": 0.2},
        ],
        loads=[{"id": "d", "bus": "town", "p_mw": 120}],
        gas_nodes=[{"id": "n", "pressure_min_bar": 30, "pressure_max_bar": 60}],
        wells=[{"id": "w", "node": "n", "flow_max_t_per_h": 12, "cost": 100}],
    )
    relaxations = jccopf.solve(case).relaxations
    assert relaxations[["table", "id"]].to_numpy().tolist() == [["wells", "w"]]
    assert relaxations.amount[0] == pytest.approx(0.2 * 100 - 12, abs=1e-3)
