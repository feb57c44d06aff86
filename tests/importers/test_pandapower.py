"""pandapower nets, against pandapower's own DC power flow and optimum."""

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
    flows = jccopf.solve(imported(net)[0]).lines.set_index("id").flow_mw
    pandapower.rundcpp(net)
    for table, column in (("line", "p_from_mw"), ("trafo", "p_hv_mw")):
        theirs = net[f"res_{table}"][column]
        assert [flows.get(f"{table}{index}", 0) for index in theirs.index] == pytest.approx(theirs.tolist(), abs=1e-4)
