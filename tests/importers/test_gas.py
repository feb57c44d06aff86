"""Gas networks and their links, against closed forms, and the public networks."""

import numpy as np
import pandas as pd
import pytest
from rts_gmlc import rts_folder
from scipy.integrate import solve_ivp

import jccopf


@pytest.fixture
def imported(imported):
    """With free gas, unless a test gives a price."""
    return lambda *sources, **options: imported(*sources, **{"gas_price": 0} | options)


def pipe_at_50_and_40_bar(case):
    """Its flow in kg/s, and the gas in it in kg."""
    pipe = case.pipes.iloc[0]
    return np.sqrt(pipe.weymouth * (50**2 - 40**2)) / 3.6, pipe.linepack * 90 * 1000


def test_a_pipe_carries_and_holds_what_its_size_says(file, imported):
    case, notes = imported(file("three.m"), file("pair.m"))
    assert pipe_at_50_and_40_bar(case) == pytest.approx((79.06, 460_546), rel=1e-4)
    assert case.gas_nodes.pressure_min_bar.tolist() == pytest.approx([30, 40])
    assert case.gas_loads.flow_t_per_h["delivery1"] == 72 and case.wells.flow_max_t_per_h["receipt1"] == 360
    assert "Join them with --links" in notes


def test_per_unit_and_us_files_give_the_same_pipe(file, imported):
    bases = "mgc.is_per_unit = 1; mgc.base_pressure = 1e6; mgc.base_length = 1000; mgc.base_flow = 10;\nmgc.units"
    case, _ = imported(file("three.m"), file("pair.m", ("e6", ""), ("50000", "50"), ("mgc.units", bases)))
    assert pipe_at_50_and_40_bar(case) == pytest.approx((79.06, 460_546), rel=1e-4)
    assert (
        case.gas_nodes.pressure_max_bar.tolist() == pytest.approx([50, 50])
        and case.gas_loads.flow_t_per_h["delivery1"] == 720
    )
    case, _ = imported(
        file("three.m"), file("pair.m", ("'si'", "'usc'"), ("0.6 50000", "23.622 31.0686"), ("e6", "e2"))
    )
    assert pipe_at_50_and_40_bar(case) == pytest.approx((79.06, 460_546), rel=1e-4)
    assert case.gas_nodes.pressure_max_bar["1"] == pytest.approx(34.474, rel=1e-4)


def test_a_json_link_and_a_table_give_the_same_fuel(file, imported):
    # 2.5 MJ of heat for each MJ made, at 2.5e-8 m³/J and 0.8 kg/m³, is 0.18 t/MWh.
    table = pd.DataFrame({"generator": ["gen1"], "gas_node": ["2"], "fuel_1": [0.18]})
    for links in (file("links.json"), table, file("links.csv", text="Generator;Gas node;fuel_1\n1;2;0,18\n")):
        case, notes = imported(file("three.m"), file("pair.m"), links, gas_price=50)
        assert case.generators.loc["gen1", ["gas_node", "fuel_1"]].tolist() == ["2", pytest.approx(0.18)]
        assert jccopf.solve(case).cost == pytest.approx(30 * 55 + 50 * (72 + 0.18 * 95))
        assert notes.index("--linepack-buffer") < notes.index("--buffer-hours") and "efficiency" not in notes


def test_a_per_unit_storage_and_price_follow_from_the_bases(file, imported):
    bases = "mgc.is_per_unit = 1; mgc.base_pressure = 1e6; mgc.base_length = 2000;\nmgc.units"
    storage = "mgc.storage = [1 2 0.3 1 0.01 5 1 4 0.5 0.5 2 1 0 0.01 0 0.01];\nmgc.pipe"
    swaps = ("e6", ""), ("50000", "25"), ("mgc.units", bases), ("mgc.pipe", storage), ("100 0 1 1", "100 0 1 1 500")
    case, _ = imported(file("three.m"), file("pair.m", *swaps))
    kg_per_s, seconds = 1e6 / 371.6643, 2000 / 371.6643
    assert case.storages.level_max_t.item() == pytest.approx(3 * kg_per_s * seconds / 1000)
    assert case.wells.cost.item() == pytest.approx(500 / kg_per_s * 1000)


@pytest.mark.parametrize(("gas", "links"), [([], [('"status": 1', '"status": 0')]), ([("50  0 1 1", "50  0 1 0")], [])])
def test_a_generator_whose_link_or_delivery_is_off_is_off(file, imported, gas, links):
    case, notes = imported(file("three.m"), file("pair.m", *gas), file("links.json", *links))
    assert case.generators.index.tolist() == ["gen2"] and "out of service: generator gen1" in notes


def test_a_deliverys_limit_holds_its_generator_back(file, imported):
    case, _ = imported(file("three.m"), file("pair.m", ("2 2 0 50", "2 2 0 3")), file("links.json"))
    assert jccopf.solve(case).generators.p_mw.tolist() == pytest.approx([3 * 3.6 / 0.18, 90], rel=1e-5)


def test_a_price_given_for_a_linked_unit_replaces_its_curve_and_every_table_counts(file, imported):
    links = pd.DataFrame({"generator": ["gen2"], "gas_node": ["2"], "fuel_1": [0.18]})
    tables = [pd.DataFrame({"id": ["gen1"], "min_up_h": [3]}), pd.DataFrame({"id": ["gen2"], "cost_1": [0]})]
    case, notes = imported(file("three.m"), file("pair.m"), links, generators=tables, gas_price=50)
    assert case.generators.min_up_h["gen1"] == 3 and "is dropped" not in notes
    assert jccopf.solve(case).cost == pytest.approx(100 + 20 * 30 + 50 * (72 + 0.18 * 120))


def test_mpngs_connect_file_brings_its_loads_and_the_rest_is_refused(file, imported):
    connect = """function c = links
    c.power.time = [2 1]; c.power.demands.pd = [0 0; 0 0; 100 400; 0 0]; c.power.cost = 900;
    c.power.energy = ...
        [1 24*50];
    c.interc.term = [2 2 1e-3];"""
    grid = file("three.m", ("40 4", "40 1"))
    sources = grid, file("mpng.m"), file("connect.m", text=connect)
    with pytest.raises(jccopf.InputError, match=r"energy over the day.*--leave-out power\.energy"):
        imported(*sources)
    case, notes = imported(*sources, leave_out=["power.energy"])
    assert (case.profiles[case.loads.profile["load30"]] * case.loads.p_mw["load30"]).tolist() == [100, 100, 400]
    assert case.loads.shed_cost["load30"] == 900 and case.generators.gas_node["gen2"] == "2"
    assert "over the day: power.energy" in notes and jccopf.solve(case).status == "solved"


def test_an_unknown_column_is_named_and_a_valves_limit_held(file, imported):
    more = (
        "mgc.valve = [1 1 2 1];\n%column_names% flow_min flow_max leak name\nmgc.valve_data = [-5 5 1 'v'];\nmgc.pipe"
    )
    case, notes = imported(file("three.m"), file("pair.m", ("mgc.pipe", more)))
    assert case.valves.flow_max_t_per_h.item() == 18 and "may change the cost: valve.leak\n" in notes


@pytest.mark.parametrize("name", ["west.net", "west.txt"])
def test_gaslibs_xml_is_sent_to_a_converter(file, imported, name):
    with pytest.raises(jccopf.InputError, match=r"GasLib's XML is not read. GasModels.jl"):
        imported(file("three.m"), file(name, text='<network xmlns="http://gaslib.zib.de/Gas"/>'))


def test_a_buffer_has_the_stated_size(file, imported):
    case, notes = imported(file("three.m"), file("pair.m"), file("links.json"), buffer_hours=4)
    assert case.storages.level_max_t[case.generators.storage["gen1"]] == pytest.approx(4 * 0.18 * 200)
    assert "buffer2 (144 t)" in notes and "cannot balance" not in notes


def test_the_line_pack_may_be_the_buffer(file, imported):
    case, notes = imported(file("three.m"), file("pair.m"), file("links.json"), linepack_buffer=True)
    assert case.linepack_buffer and case.storages.empty and case.wells.participation["receipt1"] == 360
    assert "after 2 h" in notes and "cannot balance" not in notes
    with pytest.raises(jccopf.InputError, match="no pipe has any"):
        imported(file("three.m"), linepack_buffer=True)


def test_a_heat_rate_that_no_plant_has_is_named(file, imported):
    assert "gen1 (400%)" in imported(file("three.m"), file("pair.m"), file("links.json", ("e6", "e5")))[1]


@pytest.mark.parametrize(("directionality", "reverse"), [(0, "compress"), (1, ""), (2, "bypass")])
def test_a_compressors_directionality(file, imported, directionality, reverse):
    row = f"mgc.compressor = [1 1 2 1 1.4 1e9 -50 50 3e6 5e6 3e6 5e6 1 0 {directionality}];\nmgc.pipe"
    assert imported(file("three.m"), file("pair.m", ("mgc.pipe", row)))[0].compressors.reverse.tolist() == [reverse]


def test_mpng_is_in_psia_and_mmscfd(file, imported):
    case, _ = imported(file("three.m"), file("mpng.m"))
    result = jccopf.solve(case)
    assert result.cost == pytest.approx(3650 + 5000)  # 24 MMSCFD for an hour
    psia = result.gas_nodes.pressure_bar.to_numpy() * 14.50377
    assert 0.1 * np.sqrt(psia[0] ** 2 - psia[1] ** 2) == pytest.approx(24, rel=1e-4)


@pytest.mark.parametrize(
    ("gas", "links", "cause"),
    [
        ([("mgc.pipe", "mgc.loss_resistor = [7 1 2 1e5 1];\nmgc.pipe")], [], "loss_resistor7"),
        ([("1 1 2 0.6", "1 1 9 0.6")], [], "row 11: pipe 'pipe1'.*'9'"),
        ([("'si'", "'imperial'")], [], "'si' or 'usc'"),
        ([], [('"id": "1"', '"id": "9"')], "'9' is not a generator"),
        ([], [('"id": "2"', '"id": "9"')], "delivery9"),
    ],
)
def test_what_cannot_be_held_is_refused_by_name(file, imported, gas, links, cause):
    with pytest.raises(jccopf.InputError, match=cause):
        imported(file("three.m"), file("pair.m", *gas), file("links.json", *links))


def test_swapped_files_are_told_apart(file, imported):
    with pytest.raises(jccopf.InputError, match="give it as the power file"):
        imported(file("three.m"), file("three.m"))
    with pytest.raises(jccopf.InputError, match="gas file"):
        imported(file("pair.m"))


def test_every_public_network_imports(data_dir, file, imported):
    networks = sorted((data_dir / "data").rglob("*.m"))
    assert len(networks) >= 14
    for path in networks:
        is_grid = "mpc.bus" in path.read_text(encoding="latin-1")
        case, _ = imported(path) if is_grid else imported(rts_folder(data_dir) / "RTS_GMLC.m", path)
        assert len(case.lines if is_grid else case.pipes), path.name


@pytest.mark.parametrize(
    "files",
    [("case5-GPF.m", "GasLib-11-GPF.m", "GasLib-11-case5.json"), ("case36.m", "northeast.m", "northeast-case36.json")],
)
def test_gaspowermodels_examples_solve(data_dir, imported, files):
    result = jccopf.solve(imported(*(data_dir / "data" / "gaspowermodels" / name for name in files), gas_price=200)[0])
    assert result.status == "solved" and result.generators.fuel_t_per_h.sum() > 0


def before_pipes(text):
    """The swap that adds this text to a gas file."""
    return "mgc.pipe", f"{text}\nmgc.pipe"


def link(generator="gen1", **columns):
    return pd.DataFrame({"generator": [generator], "gas_node": ["2"], "fuel_1": [0.18], **columns})


@pytest.mark.parametrize(
    ("name", "swaps", "wells"),
    [
        ("pair.m", [], "receipt1"),
        ("pair.m", [("100 0 1 1", "100 0 1 1 0")], "receipt1"),
        ("pair.m", [before_pipes("mgc.transfer = [4 2 -5 0 0 1 1 0 0.2];")], "receipt1"),
        ("mpng.m", [("5000", "0")], "well1"),
    ],
)
def test_gas_with_no_price_is_refused(file, imported, name, swaps, wells):
    with pytest.raises(jccopf.InputError, match=f"would be free: {wells}. .*--gas-price"):
        imported(file("three.m"), file(name, *swaps), gas_price=None)


def test_a_price_of_0_beside_another_is_meant(file, imported):
    gas = file("pair.m", ("1 1 0 100 0 1 1", "1 1 0 5 0 1 1 0\n2 1 0 100 0 1 1 0.2"))
    case, notes = imported(file("three.m"), gas, gas_price=None)
    assert jccopf.solve(case).cost == pytest.approx(3650 + 200 * (72 - 18)) and "is free" in notes


@pytest.mark.parametrize(
    ("options", "others"),
    [
        ({"links": link("gen1")}, 30 * 55),
        ({"links": link("gen1", cost_1=[4])}, 30 * 55 + 4 * 95),
        ({"links": link("gen1"), "generators": pd.DataFrame({"id": ["gen1"], "cost_0": [70]})}, 30 * 55 + 70),
        ({"generators": link("gen1")}, 30 * 55),
    ],
)
def test_fuel_is_paid_once_and_the_users_own_costs_stay(file, imported, options, others):
    case, notes = imported(file("three.m"), file("pair.m"), gas_price=50, **options)
    assert jccopf.solve(case).cost == pytest.approx(others + 50 * (72 + 0.18 * 95))
    assert case.generators.start_cost["gen1"] == 300 and "is dropped" in notes


def test_a_linked_units_piecewise_cost_is_its_fuel_too(file, imported):
    case, _ = imported(file("three.m"), file("pair.m"), link("gen2"), gas_price=50)
    assert jccopf.solve(case).cost == pytest.approx(100 + 20 * 30 + 50 * (72 + 0.18 * 120))


def test_a_firm_delivery_keeps_its_load_and_fuels_no_generator(file, imported):
    grid = file("three.m", ("1 120  0", "1 200  0"))
    case, notes = imported(grid, file("pair.m", ("2 2 0 50  0 1 1", "2 2 0 50  5 0 1")), file("links.json"))
    assert case.gas_loads.flow_t_per_h.to_dict() == {"delivery1": 72, "delivery2": 18}
    assert case.generators.index.tolist() == ["gen2"] and "not dispatchable" in notes


def test_generators_burn_their_deliverys_least_withdrawal(file, imported):
    # At $900/t gen1 would make only the 30 MW that gen2 cannot.
    case, _ = imported(file("three.m"), file("pair.m", ("2 2 0 50", "2 2 4 50")), file("links.json"), gas_price=900)
    assert jccopf.solve(case).generators.p_mw.iloc[0] == pytest.approx(4 * 3.6 / 0.18, rel=1e-5)
    with pytest.raises(jccopf.InputError, match="withdrawal_min of delivery2"):
        imported(file("three.m"), file("pair.m", ("2 2 0 50", "2 2 40 50")), file("links.json"))


def test_a_missing_density_is_that_of_an_ideal_gas(file, imported):
    gas = file("pair.m", ("mgc.standard_density = 0.8;", "mgc.gas_specific_gravity = 0.7; mgc.temperature = 273.15;"))
    fuel = imported(file("three.m"), gas, file("links.json"))[0].generators.fuel_1["gen1"]
    assert fuel == pytest.approx(0.18 / 0.8 * 0.7 * 1.2922, rel=1e-3)  # air weighs 1.2922 kg/m³ at 0 °C


@pytest.mark.parametrize(("offer", "cost"), [(0.05, 50 * 36 + 100 * 36), (0.3, 100 * (72 + 18) - 300 * 18)])
def test_a_two_way_transfer_is_one_flow_at_its_offer_price(file, imported, offer, cost):
    gas = file("pair.m", before_pipes(f"mgc.transfer = [1 2 -10 5 0 1 1 0.9 {offer}];"))
    assert jccopf.solve(imported(file("three.m"), gas, gas_price=100)[0]).cost == pytest.approx(3650 + cost)


NAMED_JUNCTIONS = (
    "%column_names% id p_min p_max junction_type elevation\nmgc.junction = [1 3e6 5e6 {} 40; 2 4e6 5e6 0 640];"
)


def test_a_nominal_pressure_is_needed_only_at_a_slack_junction(file, imported, texts):
    assert len(imported(file("three.m"), file("pair.m", text=texts["pair.m"] + NAMED_JUNCTIONS.format(0)))[0].gas_nodes)
    with pytest.raises(jccopf.InputError, match="column p_nominal: the slack junction 1 needs"):
        imported(file("three.m"), file("pair.m", text=texts["pair.m"] + NAMED_JUNCTIONS.format(1)))


@pytest.mark.parametrize(
    "more", [NAMED_JUNCTIONS.format(0), "%column_names% elevation\nmgc.junction_data = [40; 640];"]
)
def test_a_pipe_that_climbs_loses_the_weight_of_its_gas(file, imported, texts, more):
    case, _ = imported(file("three.m"), file("pair.m", text=texts["pair.m"] + more))
    inlet, outlet = 1e5 * jccopf.solve(case).gas_nodes.pressure_bar
    sound, area = 371.6643, np.pi * 0.3**2

    def slope(_, pressure):
        return -0.01 * (20 * sound / area) ** 2 / (2 * 0.6 * pressure) - pressure * 9.80665 * 600 / 50e3 / sound**2

    assert solve_ivp(slope, (0, 50e3), [inlet], rtol=1e-9).y[0, -1] == pytest.approx(outlet, rel=1e-4)


@pytest.mark.parametrize(
    ("limits", "piped"),
    [("flow_min flow_max\nmgc.pipe_data = [-90 15];", 54), ("flow_direction\nmgc.pipe_data = [-1];", 0)],
)
def test_a_pipes_limits_on_its_flow_hold(file, imported, texts, limits, piped):
    text = texts["pair.m"] + f"mgc.receipt = [1 1 0 99 0 1 1 0.1; 2 2 0 99 0 1 1 0.3];\n%column_names% {limits}"
    result = jccopf.solve(imported(file("three.m"), file("pair.m", text=text))[0])
    assert result.cost == pytest.approx(3650 + 100 * piped + 300 * (72 - piped), rel=1e-5)


@pytest.mark.parametrize("bypass", ["mgc.valve = [1 1 2 1];", "mgc.regulator = [1 1 2 0 1 0 99 1];"])
def test_a_bypass_in_service_shuts_for_its_compressor(file, imported, texts, bypass):
    compressor = "mgc.compressor = [1 1 2 1 1.5 1e9 0 99 0 9e6 0 9e6 1 0 1];"
    text = texts["pair.m"] + f"mgc.pipe = []; mgc.junction(1, 3) = 3.5e6; {compressor} {bypass}"
    result = jccopf.solve(imported(file("three.m"), file("pair.m", text=text), gas_price=10)[0])
    assert result.status == "solved" and result.compressors.inflow_t_per_h.item() == pytest.approx(72)


@pytest.mark.parametrize("cost", [0, 40])
def test_mpngs_expander_lowers_the_pressure(file, imported, texts, cost):
    expander = f"mgc.pipe = []; mgc.node.info(1, 5) = 950; mgc.comp = [1 2 1 0 0 0 0.5 4 0.2 0 0 0 50 {cost}];"
    result = jccopf.solve(imported(file("three.m"), file("mpng.m", text=texts["mpng.m"] + expander))[0])
    inlet, outlet = result.gas_nodes.pressure_bar
    assert result.cost == pytest.approx(3650 + 5000 + cost) and 0.5 * inlet <= outlet < inlet


def test_mpngs_pipes_have_limits_and_transport_costs(file, imported, texts):
    network = "mgc.pipe = [1 2 0 0.1 0 0 18 -18 200]; mgc.well = [1 0 0 80 0 1 5000; 2 0 0 80 0 1 9000];"
    result = jccopf.solve(imported(file("three.m"), file("mpng.m", text=texts["mpng.m"] + network))[0])
    assert result.cost == pytest.approx(3650 + (18 * 5200 + 6 * 9000) / 24, rel=1e-5)
