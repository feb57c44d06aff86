"""What the importers keep for the AC power flow, against each tool's own power flow."""

import numpy as np
import pytest

import jccopf

pytest.importorskip("lightsim2grid")


def power_flow(case):
    """The dispatch, and its voltages and losses."""
    result = jccopf.solve(case)
    judged = jccopf.evaluate(case, result, ac=True).finer["ac"]
    return result, judged.buses.set_index("id")["voltage_pu"], judged.figures["loss_mwh"]


@pytest.mark.parametrize("star_tap", [False, True])
def test_voltages_and_losses_are_pandapowers(imported, tmp_path, star_tap):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network(f_hz=60)
    a, b, c, d, e = (pp.create_bus(net, kv) for kv in (110, 110, 20, 20, 10))
    pp.create_ext_grid(net, a, vm_pu=1.02)
    pp.create_line_from_parameters(net, a, b, 40, 0.1, 0.4, 11, 0.6, g_us_per_km=0.5, parallel=2)
    pp.create_line_from_parameters(net, c, d, 3, 0.2, 0.3, 200, 0.6)
    pp.create_transformer(net, b, c, "40 MVA 110/20 kV", tap_pos=-3)
    pp.create_transformer3w(net, b, d, e, "63/25/38 MVA 110/20/10 kV", tap_pos=2, tap_at_star_point=star_tap)
    net.trafo["shift_degree"] = 0.0
    net.trafo3w["tap_step_degree"] = 0.0  # with none, pandapower passes over a tap at the star point
    pp.create_gen(net, e, p_mw=9, vm_pu=1.0, controllable=False)
    pp.create_sgen(net, c, p_mw=3, q_mvar=1)
    pp.create_load(net, c, p_mw=25, q_mvar=8, scaling=0.9)
    pp.create_load(net, d, p_mw=0, q_mvar=2)
    pp.create_shunt(net, d, q_mvar=-4)
    pp.to_json(net, str(tmp_path / "net.json"))
    _, voltages, losses = power_flow(imported(tmp_path / "net.json")[0])
    pp.runpp(net, numba=False)
    assert voltages[net.bus.index.astype(str)].tolist() == pytest.approx(net.res_bus.vm_pu.tolist(), abs=2e-5)
    assert losses == pytest.approx(-net.res_bus.p_mw.sum(), rel=2e-3)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("tap_side", [0, 1])
def test_voltages_and_losses_are_pypsas(imported, tap_side):
    pypsa = pytest.importorskip("pypsa")
    with pypsa.option_context("general.allow_network_requests", False):
        net = pypsa.Network()
        net.add("Bus", ["a", "b", "c"], v_nom=220, v_mag_pu_set=[1.03, 1.01, 1])
        net.add("Line", ["ab", "bc"], bus0=["a", "b"], bus1=["b", "c"], x=[20, 35], r=3, b=2e-4, s_nom=300)
        transformer = {"x": 0.2, "r": 0.01, "b": -0.01, "g": 0.002, "tap_ratio": 1.04, "tap_side": tap_side}
        net.add("Transformer", "ac", bus0="a", bus1="c", s_nom=250, model="pi", **transformer)
        net.add("Generator", ["far", "near"], bus=["a", "b"], p_nom=[400, 50], marginal_cost=[20, 10])
        net.generators["control"] = ["PQ", "PV"]
        net.add("Load", "town", bus="c", p_set=200, q_set=60)
        net.add("ShuntImpedance", "bank", bus="c", b=4e-4)
        result, voltages, losses = power_flow(imported(net)[0])
        net.generators["p_set"] = result.generators["p_mw"].to_numpy()
        net.pf()
    assert voltages.tolist() == pytest.approx(net.buses_t.v_mag_pu.iloc[0].tolist(), abs=1e-5)
    assert losses == pytest.approx(np.sum(net.generators_t.p.to_numpy()) - 200, rel=1e-4)
