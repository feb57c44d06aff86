import numpy as np
import pytest
import small_cases
from judge import assert_holds, ipopt, solve_ready
from small_cases import SMALL_CASES

import jccopf


def wide(table, column):
    return table.pivot(index="period", columns="id", values=column)


@pytest.mark.parametrize("name", SMALL_CASES)
def test_the_checker_passes_at_the_cost_of_ipopt(name):
    case = SMALL_CASES[name]()
    result, baseline = solve_ready(case), ipopt(case)
    assert_holds(result)
    assert baseline["passes"]
    assert result.cost <= baseline["cost"] + 1e-4 * abs(baseline["cost"])


def test_a_unit_that_is_off_does_nothing():
    units = solve_ready(small_cases.unit_off()).generators.query("id == 'ocgt'").set_index("period").drop(columns="id")
    assert (units.loc[:3] == 0).all().all()
    assert (units.loc[4:] > 0).all().all()


def test_a_pipe_reverses():
    flow = wide(solve_ready(small_cases.reversing_pipe()).pipes, "inflow_t_per_h")["p26"]
    assert flow.min() < -5
    assert flow.max() > 5


def test_each_island_answers_its_own_wind():
    shares = wide(solve_ready(small_cases.two_islands()).generators, "participation")
    assert np.allclose(shares[["x_base", "x_peak"]], [0.6, 0.4])
    assert np.allclose(shares[["ccgt", "ocgt", "coal"]].sum(axis=1), 1)


def test_shedding_and_spill_are_summed_up():
    result = solve_ready(small_cases.shedding_and_spill())
    summary = result.summary
    assert summary["shed_mwh"] == pytest.approx(result.loads.shed_mw.sum())
    assert min(summary["shed_mwh"], summary["shed_gas_t"], summary["spill_mwh"]) > 1
    assert summary["costs"]["shed_power"] == pytest.approx(2000 * summary["shed_mwh"])


def test_a_smaller_epsilon_costs_more():
    results = [solve_ready(small_cases.short(), epsilon=epsilon) for epsilon in (0.5, 0.1, 0.01)]
    for result in results:
        assert_holds(result)
    assert results[0].cost < results[1].cost < results[2].cost


def test_a_gas_network_alone_is_solved():
    case = small_cases.no_wind().replace(generators=None, loads=None, lines=None, buses=None)
    result = jccopf.solve(case)
    assert result.status == "solved"
    burnt = 0.02 * result.compressors.inflow_t_per_h.sum() + result.storages.net_charge_t_per_h.sum()
    assert result.wells.flow_t_per_h.sum() == pytest.approx(105 * case.profiles["gas"].sum() + burnt, abs=1e-2)


def test_without_the_gas_network_it_is_cheaper_and_still_checked():
    case = small_cases.short()
    free = solve_ready(case, gas_network=False)
    assert_holds(free)
    assert free.pipes.empty
    assert free.cost < solve_ready(case).cost - 100


def test_solving_leaves_the_case_as_it_was():
    case = small_cases.short()
    before = case.generators.copy()
    first, second = solve_ready(case), solve_ready(case)
    assert case.generators.equals(before)
    assert first.generators.equals(second.generators)
