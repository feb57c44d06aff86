"""The finer simulation of a gas schedule, against the independent one and against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from judge import finer_pressures, solve_ready
from small_cases import edited, every_element, reversing_pipe, short, start_values, with_rows
from two_nodes import ANY, BACKWARD, FORWARD, two_nodes

import jccopf
from jccopf.elements import gas_transients
from jccopf.elements.gas_transients import fine_pressures
from jccopf.result.result import schedule_of


def simulated(result, *fineness):
    return fine_pressures(result.case, schedule_of(result), *fineness)


def scheduled(result):
    return schedule_of(result)["gas_nodes"]["pressure_bar"]


def compressors_side_by_side():
    case = reversing_pipe()
    return with_rows(case, compressors=[case.compressors.iloc[0].to_dict() | {"id": "twin"}])


@pytest.mark.parametrize("build", [reversing_pipe, start_values, compressors_side_by_side])
def test_it_agrees_with_the_independent_simulation(build):
    result = solve_ready(build())
    assert abs(simulated(result)[:, -1] - scheduled(result)).max() > 0.1
    np.testing.assert_allclose(simulated(result), finer_pressures(result), atol=1e-3)


@settings(max_examples=4)
@given(st.lists(st.floats(0.5, 1.5), min_size=3, max_size=3), st.floats(0.1, 3), st.sampled_from([0.5, 1, 2]))
def test_it_agrees_whatever_the_demand_the_line_pack_and_the_period(demand, linepack, hours):
    case = short(3)
    pipes = case.pipes.assign(linepack=linepack * case.pipes.linepack)
    result = solve_ready(case.replace(period_hours=hours, pipes=pipes, profiles=case.profiles.assign(gas=demand)))
    np.testing.assert_allclose(simulated(result), finer_pressures(result), atol=1e-3)


def test_the_sparse_factorisation_agrees_with_the_banded_one(monkeypatch):
    result = solve_ready(start_values())
    banded = simulated(result)
    monkeypatch.setattr(gas_transients, "_WIDEST_BAND", 0)
    np.testing.assert_allclose(simulated(result), banded, atol=1e-4)


def test_one_segment_and_one_step_give_the_schedule_with_every_kind_of_element():
    case = every_element()
    first, second = case.pipes.index[:2]
    case = edited(case, "pipes", first, climb_m=300, sound_speed_m_per_s=360)
    case = case.replace(events=[{"id": second, "availability": 0, "first_period": 3, "last_period": 3}])
    result = solve_ready(case)
    np.testing.assert_allclose(simulated(result, 1, 1)[:, 0], scheduled(result), atol=1e-3)


@pytest.mark.parametrize(
    ("table", "columns"),
    [
        ("short_pipes", {}),
        ("valves", {}),
        ("regulators", {"ratio_min": 0.8, "ratio_max": 0.8}),
        ("compressors", {"ratio_min": 0.8, "ratio_max": 0.8}),
    ],
)
def test_a_branch_in_the_middle_of_the_network_holds_its_ratio(table, columns):
    pipe = {"weymouth": 5, "linepack": 2}
    case = two_nodes(
        *[ANY] * 4,
        periods=3,
        profiles={"swing": [0.2, 1, 0.5]},
        gas_loads=[{"id": "e", "node": "n1", "flow_t_per_h": 40, "profile": "swing"}],
        pipes=[
            pipe | {"id": "a", "from_node": "n0", "to_node": "n2"},
            pipe | {"id": "b", "from_node": "n3", "to_node": "n1"},
        ],
        **{table: [{"id": "x", "from_node": "n2", "to_node": "n3"} | columns]},
    )
    pressures = simulated(jccopf.solve(case))
    assert np.ptp(pressures[..., 2]) > 0.1
    np.testing.assert_allclose(pressures[..., 3], columns.get("ratio_max", 1) * pressures[..., 2], atol=3e-3)


@pytest.mark.parametrize("ends", [FORWARD, BACKWARD])
@pytest.mark.parametrize("climb", [700, -700])
def test_steady_flow_in_a_climbing_pipe_stays_steady(ends, climb):
    pipe = ends | {"weymouth": 1, "linepack": 1, "climb_m": climb, "sound_speed_m_per_s": 360}
    result = jccopf.solve(two_nodes((20, 55), (48, 60), pipes=[pipe]))
    np.testing.assert_allclose(simulated(result)[0], np.tile([55, 48], (6, 1)), atol=1e-3)


def test_each_half_of_a_shut_pipe_holds_its_own_gas():
    """With next to no friction, a load of 4 t/h lowers the half that holds 2 t/bar by 2 bar in each hour."""
    nodes = [{"id": f"n{i}", "pressure_min_bar": 20, "pressure_max_bar": 60, "pressure_start_bar": 50} for i in (0, 1)]
    case = two_nodes(
        periods=2,
        gas_nodes=nodes,
        wells=[{"id": "w", "node": "n0", "flow_max_t_per_h": 100, "cost": 1}],
        gas_loads=[{"id": "e", "node": "n1", "flow_t_per_h": 4}],
        pipes=[FORWARD | {"weymouth": 1e3, "linepack": 2}],
        events=[{"id": "x", "availability": 0, "first_period": 1, "last_period": 2}],
        linepack_end_min_t=0,
    )
    pressures = simulated(jccopf.solve(case)).reshape(-1, 2)
    np.testing.assert_allclose(pressures[:, 0], 50, atol=1e-3)
    np.testing.assert_allclose(pressures[:, 1], 50 - 2 * np.arange(1, 13) / 6, atol=1e-3)


def test_a_part_of_the_network_with_no_line_pack_keeps_its_schedule():
    case = with_rows(
        reversing_pipe(),
        gas_nodes=[{"id": name, "pressure_min_bar": 20, "pressure_max_bar": 60} for name in ("x0", "x1")],
        valves=[{"id": "shut", "from_node": "n1", "to_node": "x0", "open": 0}],
        pipes=[{"id": "bare", "from_node": "x0", "to_node": "x1", "weymouth": 2}],
        wells=[{"id": "wx", "node": "x0", "flow_max_t_per_h": 100}],
        gas_loads=[{"id": "ex", "node": "x1", "flow_t_per_h": 30, "profile": "swing"}],
    )
    result = solve_ready(case)
    assert abs(simulated(result) - scheduled(result)[:, None])[..., -2:].max() < 1e-3
