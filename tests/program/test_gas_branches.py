"""Climbing pipes, bounds and costs of flows, and valves that the dispatch may shut. All are worked out by hand."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from two_nodes import ANY, BACKWARD, FORWARD, HIGH, LOW, two_nodes

import jccopf


def cheap_flow(case, **options):
    """What reaches the load from the cheap well."""
    return jccopf.solve(case, **options).wells.flow_t_per_h[0]


@pytest.mark.parametrize("climb", [700, -700])
@pytest.mark.parametrize("is_drawn_backward", [False, True])
def test_a_climbing_pipe_follows_the_momentum_equation(climb, is_drawn_backward):
    ends = BACKWARD | {"climb_m": -climb} if is_drawn_backward else FORWARD | {"climb_m": climb}
    flow = cheap_flow(two_nodes((20, 55), (48, 60), pipes=[ends | {"weymouth": 1, "sound_speed_m_per_s": 360}]))

    def slope(_, pressure):
        return -(flow**2) / (2 * pressure) - 9.80665 * climb * pressure / 360**2

    assert solve_ivp(slope, (0, 1), [55.0], rtol=1e-10).y[0, -1] == pytest.approx(48, abs=1e-3)


def test_a_climb_needs_a_sound_speed():
    with pytest.raises(jccopf.InputError, match="sound_speed_m_per_s"):
        two_nodes(ANY, ANY, pipes=[FORWARD | {"weymouth": 1, "climb_m": 10}])


BRANCHES = {
    "pipes": {"weymouth": 5},
    "short_pipes": {},
    "valves": {},
    "compressors": {"ratio_max": 1.5, "reverse": "compress"},
    "regulators": {"reverse": "regulate"},
}


@pytest.mark.parametrize("table", BRANCHES)
def test_a_signed_least_flow_holds(table):
    def flow(ends, least):
        return cheap_flow(two_nodes(ANY, ANY, **{table: [ends | BRANCHES[table] | {"flow_min_t_per_h": least}]}))

    assert flow(BACKWARD, -12) == pytest.approx(12, abs=1e-3)
    assert (
        jccopf.solve(two_nodes(ANY, ANY, **{table: [FORWARD | BRANCHES[table] | {"flow_min_t_per_h": 45}]})).cost
        is None
    )


@pytest.mark.parametrize("table", ["pipes", "compressors"])
@pytest.mark.parametrize("ends", [FORWARD, BACKWARD])
def test_transport_is_paid_for_either_way(table, ends):
    def cost(price):
        return jccopf.solve(two_nodes(ANY, ANY, **{table: [ends | BRANCHES[table] | {"cost": price}]})).cost

    assert [cost(2), cost(20)] == pytest.approx([40 * (1 + 2), 40 * 10], rel=1e-5)


@pytest.mark.parametrize("table", ["valves", "regulators"])
def test_the_dispatch_shuts_a_bypass_that_is_in_the_compressors_way(table):
    bypass = {table: [FORWARD | {"id": "bypass", "switchable": 1}]}
    case = two_nodes(LOW, HIGH, compressors=[FORWARD | {"ratio_max": 2}], **bypass)
    result = jccopf.solve(case)
    assert result.cost == pytest.approx(40, rel=1e-5)
    assert np.abs(getattr(result, table).iloc[:, 2]).max() < 1e-3
    assert cheap_flow(two_nodes(ANY, ANY, **bypass)) == pytest.approx(40, abs=1e-3)
