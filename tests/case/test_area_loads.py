"""One forecast and actual for a whole area's load, which its loads share."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jccopf

LOADS = [
    {"id": "town", "bus": "b", "p_mw": 90, "area": "east"},
    {"id": "village", "bus": "a", "p_mw": 30, "area": "east"},
    {"id": "works", "bus": "b", "p_mw": 20},
]


def two_buses(loads=LOADS, periods=1):
    return jccopf.make_case(
        periods=periods,
        lines=[{"id": "ab", "from_bus": "a", "to_bus": "b", "reactance": 0.1, "limit_mw": 500}],
        generators=[{"id": "unit", "bus": "a", "p_max_mw": 400, "cost_1": 10, "reserve_up_cost": 1}],
        loads=loads,
    )


def gaussian(variables, std=8.0):
    count = len(variables)
    return jccopf.Mixture(variables, np.ones((1, 1)), np.zeros((1, 1, count)), std**2 * np.eye(count)[None, None])


def test_a_line_carries_the_part_of_an_areas_error_that_lies_behind_it():
    margins = jccopf.solve(two_buses(), mixture=gaussian(("east",))).margins.set_index("id")["up"]
    assert margins["unit"] == pytest.approx(8 * norm.ppf(0.95))
    assert margins["ab"] == pytest.approx(0.75 * 8 * norm.ppf(0.95))


def test_a_run_shares_an_areas_actual_among_its_loads():
    time = pd.date_range("2024-01-01", periods=2, freq="h")
    series = pd.DataFrame({"time": time, "east_forecast": [100, 200], "east_actual": [108, 192]})
    run = jccopf.roll(two_buses(), series, windows=2, mixture=gaussian(("east",)))
    assert run.generators["p_mw"].tolist() == pytest.approx([120, 220])
    assert run.lines["actual_flow_mw"].tolist() == pytest.approx([0.75 * 108 + 20, 0.75 * 192 + 20])


def test_scaling_the_load_scales_an_areas_errors():
    history = pd.DataFrame({"time": ["2024-01-01"], "east_forecast": [100], "east_actual": [108]})
    doubled = jccopf.scale_case(two_buses().replace(history=history, mixture=gaussian(("east",))), load=2)
    assert (doubled.history.forecast.item(), doubled.history.actual.item()) == (200, 216)
    assert doubled.mixture.covariances.item() == 16**2


def test_a_load_is_not_uncertain_both_alone_and_in_its_area():
    with pytest.raises(jccopf.InputError, match="both 'town' and that load's area 'east'"):
        jccopf.solve(two_buses(), mixture=gaussian(("east", "town")))


def test_an_area_needs_a_name_of_its_own_and_some_load():
    with pytest.raises(jccopf.InputError, match=r"area.*'ab' is also an id"):
        two_buses([LOADS[0] | {"area": "ab"}])
    with pytest.raises(jccopf.InputError, match="add up to 0"):
        jccopf.solve(two_buses([LOADS[0] | {"p_mw": 0}, LOADS[2]]), mixture=gaussian(("east",)))
