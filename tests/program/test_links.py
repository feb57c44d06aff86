"""Links lose power both ways, and carry the errors of islands that cannot answer them."""

import numpy as np
import pytest
from scipy.stats import norm

import jccopf

Z = norm.ppf(0.95)


def two_areas(west_price, east_price, **link):
    """80 MW of load and a unit on each side of one cable."""
    return jccopf.make_case(
        periods=1,
        buses=[{"id": "west"}, {"id": "east"}],
        generators=[
            {"id": "gw", "bus": "west", "p_max_mw": 400, "cost_1": west_price},
            {"id": "ge", "bus": "east", "p_max_mw": 400, "cost_1": east_price},
        ],
        loads=[{"id": "dw", "bus": "west", "p_mw": 80}, {"id": "de", "bus": "east", "p_mw": 80}],
        links=[{"id": "c", "from_bus": "west", "to_bus": "east", "flow_max_mw": 300, "flow_min_mw": -300} | link],
    )


@pytest.mark.parametrize(("prices", "flow"), [((10, 50), 100), ((50, 10), -100)])
def test_a_cable_loses_the_same_either_way(prices, flow):
    result = jccopf.solve(two_areas(*prices, efficiency=0.8))
    assert result.links.flow_mw[0] == pytest.approx(flow, abs=1e-3)
    assert result.cost == pytest.approx(10 * (80 + 80 / 0.8), rel=1e-6)


def test_a_reverse_limit_holds_at_the_sending_end():
    result = jccopf.solve(two_areas(50, 10, efficiency=0.8, flow_min_mw=-50))
    assert result.cost == pytest.approx(10 * 130 + 50 * 40, rel=1e-6)


def test_a_cable_burns_no_power_by_running_both_ways():
    """Both units are paid to produce, so they would like to lose all that they can."""
    result = jccopf.solve(two_areas(-10, -10, efficiency=0.8))
    assert result.cost == pytest.approx(-10 * (80 + 80 / 0.8), rel=1e-6)


def offshore(links, forecast=(120,), buses=("sea", "shore"), spread=15.0, **tables):
    """A farm at sea, and a load and a unit ashore."""
    periods = len(forecast)
    unit = {"id": "g", "bus": "shore", "p_max_mw": 600, "cost_1": 30, "reserve_up_cost": 4, "reserve_down_cost": 1}
    defaults = {
        "buses": [{"id": bus} for bus in buses],
        "generators": [unit],
        "loads": [{"id": "d", "bus": "shore", "p_mw": 300}],
        "wind_farms": [{"id": "w", "bus": "sea", "capacity_mw": 200}],
        "profiles": {"w": list(forecast)},
        "mixture": jccopf.Mixture(
            ("w",), np.ones((periods, 1)), np.zeros((periods, 1, 1)), np.full((periods, 1, 1, 1), spread**2)
        ),
    }
    return jccopf.make_case(periods=periods, links=links, **defaults | tables)


def cable(name="c", start="sea", end="shore", **columns):
    return {"id": name, "from_bus": start, "to_bus": end, "flow_max_mw": 500} | columns


@pytest.mark.parametrize("curtailment", ["proportional", "fixed"])
@pytest.mark.parametrize(
    ("links", "arriving"),
    [
        ([cable(efficiency=0.9)], 0.9),
        ([cable(start="shore", end="sea", flow_min_mw=-500, efficiency=0.9)], 0.9),
        ([cable(efficiency=0.9), cable("back", "shore", "sea", efficiency=0.9)], 0.9),
        ([cable(flow_max_mw=100), cable("second", flow_max_mw=300)], 1.0),
        ([cable(end="hub", efficiency=0.9), cable("on", "hub", efficiency=0.8)], 0.72),
    ],
)
def test_a_farms_error_arrives_with_the_flow(links, arriving, curtailment):
    """In the second period the farm can fall by less than its margin, which is no reason to shut it."""
    case = offshore(links, forecast=(120, 10), buses=("sea", "hub", "shore"), curtailment=curtailment)
    result = jccopf.solve(case)
    assert result.generators.reserve_up_mw.tolist() == pytest.approx([arriving * Z * 15] * 2, abs=1e-3)
    assert result.generators.p_mw.tolist() == pytest.approx([300 - arriving * 120, 300 - arriving * 10], abs=1e-3)


@pytest.mark.parametrize(
    ("curtailment", "flow"), [("fixed", 100 - Z * 15), ("proportional", 100 * 120 / (120 + Z * 15))]
)
def test_a_full_cable_keeps_its_rating_with_the_promised_probability(curtailment, flow, tmp_path):
    result = jccopf.solve(offshore([cable(flow_max_mw=100)], curtailment=curtailment))
    assert result.links.flow_mw[0] == pytest.approx(flow, abs=1e-3)
    assert jccopf.evaluate(result.case, result).rates.binding["link"] == pytest.approx(0.05, abs=0.01)
    result.write(tmp_path / "result")
    margins = jccopf.read_result(tmp_path / "result").margins.set_index("id")
    assert margins.up["c"] == pytest.approx(100 - flow, abs=1e-3)


def test_the_error_loads_the_lines_beyond_the_cable():
    line = {"id": "l", "from_bus": "coast", "to_bus": "shore", "reactance": 0.1, "limit_mw": 100}
    result = jccopf.solve(offshore([cable(end="coast")], buses=("sea", "coast", "shore"), lines=[line]))
    assert result.lines.flow_mw[0] == pytest.approx(100 * 120 / (120 + Z * 15), abs=1e-3)


def test_a_farm_whose_cable_is_out_asks_for_no_reserve():
    outage = {"id": "c", "availability": 0, "first_period": 2, "last_period": 2}
    result = jccopf.solve(offshore([cable()], forecast=(120, 120), events=[outage], curtailment="fixed"))
    assert result.generators.reserve_up_mw.tolist() == pytest.approx([Z * 15, 0], abs=1e-3)


def test_an_uncertain_load_behind_a_cable_is_served_with_its_losses():
    errors = jccopf.Mixture(("d",), np.ones((1, 1)), np.zeros((1, 1, 1)), np.full((1, 1, 1, 1), 100.0))
    tables = {"loads": [{"id": "d", "bus": "sea", "p_mw": 90}], "wind_farms": None, "profiles": None}
    result = jccopf.solve(offshore([cable(start="shore", end="sea", efficiency=0.9)], mixture=errors, **tables))
    assert result.generators.reserve_up_mw[0] == pytest.approx(Z * 10 / 0.9, abs=1e-3)


def test_a_link_with_a_fixed_flow_carries_no_errors():
    with pytest.raises(jccopf.InputError, match="no unit can take part"):
        jccopf.solve(offshore([cable(flow_min_mw=50, flow_max_mw=50)]))


def test_a_commitment_counts_on_the_cable():
    result = jccopf.solve(jccopf.commit(offshore([cable(flow_max_mw=100)], forecast=(120, 60))).case)
    assert result.links.flow_mw.tolist() == pytest.approx([100 * 120 / (120 + Z * 15), 60], abs=1e-3)
