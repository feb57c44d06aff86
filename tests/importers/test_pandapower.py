"""pandapower nets, against pandapower's own DC power flow and optimum."""

import os

import numpy as np
import pandas as pd
import pytest

import jccopf

pandapower = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")


@pytest.mark.parametrize("name", ["case5", "case9", "case24_ieee_rts", "case39", "case118"])
def test_cost_is_pandapowers(imported, tmp_path, name):
    net = getattr(networks, name)()
    pandapower.to_json(net, str(tmp_path / "net.json"))
    costs = [jccopf.solve(imported(source)[0]).cost for source in (net, tmp_path / "net.json")]
    pandapower.rundcopp(net)
    assert costs == pytest.approx([net.res_cost] * 2, rel=1e-5)


@pytest.mark.parametrize("name", ["example_simple", "example_multivoltage"])
def test_flows_through_switches_and_transformers_are_pandapowers(imported, name):
    net = getattr(networks, name)()
    net.gen["controllable"] = False
    circuits = jccopf.solve(imported(net)[0]).lines
    flows = circuits.flow_mw.groupby(circuits.id.str.partition("_")[0]).sum()
    pandapower.rundcpp(net)
    for table, column in (("line", "p_from_mw"), ("trafo", "p_hv_mw")):
        theirs = net[f"res_{table}"][column]
        assert [flows.get(f"{table}{index}", 0) for index in theirs.index] == pytest.approx(theirs.tolist(), abs=1e-4)


def random_net(seed):
    """A meshed grid of two voltage levels, with a seeded choice of every element that bears on a DC dispatch."""
    random, pp = np.random.default_rng(seed), pandapower
    draw = random.uniform
    net = pp.create_empty_network()
    high, low = pp.create_buses(net, 4, 220), pp.create_buses(net, 2, 110)
    buses, piecewise = [*high, *low], random.random() < 0.3

    def maybe():
        return bool(random.random() < 0.5)

    def line(start, end, **more):
        rating = {"max_loading_percent": draw(60, 100), "parallel": random.integers(1, 3), "df": draw(0.8, 1)}
        return pp.create_line_from_parameters(
            net, start, end, draw(9, 60), 0.05, 0.4, 9, draw(0.1, 0.3), **rating, **more
        )

    def price(element, table, least, most):
        pp.create_poly_cost(net, element, table, draw(least, most))

    price(pp.create_ext_grid(net, high[0], min_p_mw=-50, max_p_mw=400), "ext_grid", 5, 15)
    for start, end in zip(high, np.roll(high, 1), strict=True):
        line(start, end)
    line(*low, in_service=maybe())
    pp.create_switch(net, high[0], line(high[0], high[2]), "l", closed=maybe())
    pp.create_switch(net, high[1], high[3], "b", closed=maybe(), z_ohm=draw(5, 30))
    pp.create_impedance(net, high[0], high[2], 0.001, draw(0.005, 0.02), draw(10, 40), in_service=maybe())
    for start, end in zip(high[1:3], low, strict=True):
        tap = {"tap_side": random.choice(["hv", "lv"]), "tap_neutral": 0, "tap_pos": random.integers(-2, 3)}
        tap |= (
            {"tap_changer_type": "Ideal", "tap_step_degree": 0.5}
            if maybe()
            else {"tap_changer_type": "Ratio", "tap_step_percent": 2}
        )
        pp.create_transformer_from_parameters(
            net, start, end, draw(40, 90), 220, 115, 0.3, 12, 30, 0.1, max_loading_percent=90, **tap
        )
    for bus in buses:
        pp.create_load(net, bus, draw(20, 60), scaling=draw(0.7, 1.2))
        unit = pp.create_gen(net, bus, 0, min_p_mw=0, max_p_mw=150, controllable=True)
        if piecewise:
            pp.create_pwl_cost(net, unit, "gen", [[0, 20, draw(15, 40)], [20, 150, draw(40, 90)]])
        else:
            pp.create_poly_cost(net, unit, "gen", draw(15, 80), cp0_eur=draw(0, 50), cp2_eur_per_mw2=draw(0, 0.2))

    def anywhere():
        return random.choice(buses)

    price(pp.create_gen(net, anywhere(), 8, min_p_mw=0, max_p_mw=20, scaling=0.5, controllable=False), "gen", 5, 50)
    price(
        pp.create_sgen(net, anywhere(), 12, min_p_mw=0, max_p_mw=draw(5, 20), scaling=0.8, controllable=maybe()),
        "sgen",
        0,
        50,
    )
    price(pp.create_load(net, anywhere(), 9, min_p_mw=2, max_p_mw=25, controllable=maybe()), "load", -60, -5)
    price(pp.create_storage(net, anywhere(), 3, 5, min_p_mw=-15, max_p_mw=10, controllable=maybe()), "storage", -50, -5)
    pp.create_shunt(net, anywhere(), 5, p_mw=draw(0, 2), step=2, max_step=2)
    pp.create_ward(net, anywhere(), draw(0, 5), 0, draw(0, 2), 0)
    pp.create_motor(net, anywhere(), draw(1, 4), 0.9, efficiency_percent=92, loading_percent=80)
    set_point = random.choice([-10, 0, 10])
    losses = (draw(0, 4), draw(0, 1)) if set_point > 0 else (0, 0)
    no_vars = dict.fromkeys(("min_q_from_mvar", "max_q_from_mvar", "min_q_to_mvar", "max_q_to_mvar"), 0)
    ends = random.permutation([high[0], low[0]])
    price(pp.create_dcline(net, *ends, set_point, *losses, 1, 1, max_p_mw=30, **no_vars), "dcline", 0, 3)
    spur = pp.create_bus(net, 110)
    pp.create_load(net, spur, 4)
    pp.create_switch(net, spur, line(low[1], spur), "l", closed=maybe())
    return net


@pytest.mark.parametrize("seed", range(int(os.environ.get("JCCOPF_FUZZ", "12"))))
def test_a_random_nets_cost_is_pandapowers(imported, tmp_path, seed):
    pytest.importorskip("pandapower", "3.4")  # older ones dispatch these nets otherwise
    net = random_net(seed)
    pandapower.to_json(net, str(tmp_path / "net.json"))
    case, notes = imported(tmp_path / "net.json")
    pandapower.rundcopp(net)
    assert jccopf.solve(case).cost == pytest.approx(net.res_cost, rel=1e-5)
    assert "may change the cost" not in notes


def test_a_table_of_taps_gives_pandapowers_flows(imported):
    net = random_net(0)
    net.gen["controllable"], net.gen["scaling"], net.gen["p_mw"] = False, 1.0, 30.0
    net.line["in_service"] = True
    net.trafo["tap_pos"], net.trafo["id_characteristic_table"] = 1.0, pd.array([0, None], dtype="Int64")
    net.trafo["tap_dependency_table"] = [True, False]
    steps = {"id_characteristic": 0, "step": [0, 1], "voltage_ratio": [1, 1.07], "angle_deg": [0, 2.0]}
    net["trafo_characteristic_table"] = pd.DataFrame(steps | {"vk_percent": [12, 15], "vkr_percent": 0.3})
    line = imported(net)[0].lines.loc["trafo0"]
    pandapower.rundcpp(net)
    angle = net.res_trafo.va_hv_degree[0] - net.res_trafo.va_lv_degree[0]
    assert 100 * np.radians(angle - line.shift_deg) / line.reactance == pytest.approx(net.res_trafo.p_hv_mw[0])


def test_an_unknown_column_or_table_is_named(imported):
    net = networks.case5()
    net.line["outage_rate"] = [0.1, 0, 0, 0, 0, 0]
    assert "outage_rate that are not read, and may change the cost: line0" in imported(net)[1]
    pandapower.create_asymmetric_load(net, 1, p_a_mw=3)
    with pytest.raises(jccopf.InputError, match="the table asymmetric_load: asymmetric_load0"):
        imported(net)


def corridor(kind, parallel):
    """A cheap and a dear generator, with a branch of 60 MW a circuit between the cheap one and the load."""
    net = pandapower.create_empty_network()
    near, far = pandapower.create_buses(net, 2, 110)
    rating = {"parallel": parallel, "max_loading_percent": 100}
    if kind == "line":
        pandapower.create_line_from_parameters(net, near, far, 20, 0, 0.4, 0, 60 / 110 / np.sqrt(3), **rating)
    else:
        pandapower.create_transformer_from_parameters(net, near, far, 60, 110, 110, 0, 12, 0, 0, **rating)
    pandapower.create_load(net, far, 170)
    pandapower.create_poly_cost(net, pandapower.create_ext_grid(net, near, min_p_mw=0, max_p_mw=300), "ext_grid", 10)
    dear = pandapower.create_gen(net, far, 0, min_p_mw=0, max_p_mw=300, controllable=True)
    pandapower.create_poly_cost(net, dear, "gen", 70)
    return net


@pytest.mark.parametrize("kind", ["line", "trafo"])
def test_the_loss_of_one_circuit_costs_what_pandapower_finds_with_one_fewer(imported, kind):
    case, _ = imported(corridor(kind, 3))
    assert case.lines.index.tolist() == [f"{kind}0_{number}" for number in (1, 2, 3)]
    pandapower.rundcopp(weakened := corridor(kind, 2))
    assert jccopf.solve(case, line_outages=True).cost == pytest.approx(weakened.res_cost, rel=1e-5)


def test_commitment_stops_nothing_that_is_not_controllable(imported):
    net = corridor("line", 3)
    fixed = pandapower.create_gen(net, 1, 30, min_p_mw=0, max_p_mw=50, controllable=False)
    pandapower.create_poly_cost(net, fixed, "gen", 200)
    pandapower.create_load(net, 1, 9, min_p_mw=8, max_p_mw=20, controllable=True)
    case, _ = imported(net)
    pandapower.rundcopp(net)
    assert jccopf.commit(case, gap=0).cost == pytest.approx(net.res_cost, rel=1e-5)
