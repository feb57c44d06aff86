"""PyPSA networks, against PyPSA's own optimum."""

import os
import re

import numpy as np
import pandas as pd
import pytest

import jccopf

pypsa = pytest.importorskip("pypsa")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


@pytest.fixture(autouse=True)
def offline():
    with pypsa.option_context("general.allow_network_requests", False):
        yield


def network(hours=1):
    """A congested triangle with a transformer and a battery, and an island beyond a link."""
    net = pypsa.Network()
    net.set_snapshots(pd.date_range("2024-06-01", periods=6, freq=f"{hours}h"))
    net.snapshot_weightings.loc[:, :] = float(hours)
    net.add("Bus", ["a", "b", "c", "isle"], v_nom=220)
    net.add("Line", ["ab", "bc"], bus0=["a", "b"], bus1=["b", "c"], x=[20, 35], r=1, s_nom=[120, 300])
    net.add("Transformer", "ac", bus0="a", bus1="c", x=0.2, s_nom=250)
    net.add("Generator", "coal", bus="a", p_nom=400, p_min_pu=0.1, marginal_cost=20, ramp_limit_up=0.15)
    net.add("Generator", "gas", bus="b", p_nom=300, marginal_cost=[50, 50, 70, 90, 90, 60])
    net.add("Generator", "sun", bus="c", p_nom=120, p_max_pu=[0, 0.6, 1, 0.5, 0.1, 0])
    net.add("Generator", "diesel", bus="isle", p_nom=100, marginal_cost=150)
    net.add("Load", "town", bus="b", p_set=[90, 120, 200, 300, 320, 150])
    net.add("Load", "port", bus="isle", p_set=[30, 40, 60, 70, 50, 30])
    efficiencies = {"efficiency_store": 0.92, "efficiency_dispatch": 0.9, "standing_loss": 0.01}
    net.add("StorageUnit", "cell", bus="b", p_nom=40, max_hours=3, state_of_charge_initial=30, **efficiencies)
    net.add("Link", "cable", bus0="c", bus1="isle", p_nom=55, efficiency=0.96, marginal_cost=1.5)
    return net


def cyclic(net):
    net.storage_units["cyclic_state_of_charge"] = True


def store(net):
    net.add("Store", "tank", bus="isle", e_nom=50, e_initial=10, e_min_pu=0.1, marginal_cost=2)


def shifted(net):
    pytest.importorskip("pypsa", "1.4")  # 1.2 and older optimise without the shift
    net.transformers["phase_shift"] = -3.0


def quadratic(net):
    net.generators.loc["coal", "marginal_cost_quadratic"] = 0.05


def two_way(net):
    net.links["p_min_pu"], net.links["efficiency"] = -1.0, 1.0
    net.generators.loc["diesel", "marginal_cost"] = 30.0


def optimum(net):
    assert net.optimize(solver_name="highs", log_to_console=False, mip_rel_gap=0)[1] == "optimal"
    return net.objective


@pytest.mark.parametrize(("hours", "changes"), [(1, []), (2, [cyclic, store]), (1, [shifted, two_way, quadratic])])
def test_cost_is_pypsas(imported, hours, changes):
    net = network(hours)
    for change in changes:
        change(net)
    result = jccopf.solve(imported(net)[0])
    assert result.cost == pytest.approx(optimum(net), rel=1e-5)
    assert result.batteries.discharge_mw.max() > 1 and abs(result.links.flow_mw).max() > 1
    assert jccopf.solve(imported(net)[0]).cost == pytest.approx(result.cost), "a solved network imports the same"


def random_network(seed):
    """A meshed grid and an island, with a seeded choice of the attributes that bear on a dispatch."""
    random, net = np.random.default_rng(seed), pypsa.Network()
    draw, hours = random.uniform, float(random.choice([0.5, 1, 3]))
    net.set_snapshots(pd.date_range("2024-06-01", periods=5, freq=f"{hours}h"))
    net.snapshot_weightings[list(net.snapshot_weightings)] = hours
    net.snapshot_weightings["objective"] *= random.choice([1, 1, 7])

    def varying(low, high):
        return draw(low, high, 5) if random.random() < 0.5 else draw(low, high)

    def with_gaps(low, high):
        return np.where(random.random(5) < 0.6, np.nan, draw(low, high, 5))

    def some(**attributes):
        return {name: value for name, value in attributes.items() if random.random() < 0.5}

    buses = ["a", "b", "c", "d", "isle"]
    net.add("Bus", buses, v_nom=220)
    for start, end in ("ab", "bc", "cd", "ac"):
        options = some(s_max_pu=draw(0.6, 1), v_ang_max=draw(1, 4), num_parallel=random.choice([2, 2.5]))
        net.add("Line", start + end, bus0=start, bus1=end, x=draw(15, 50), r=1, s_nom=draw(40, 120), **options)
    planned = {"type": "Al/St 240/40 2-bundle 220.0", "length": 50, "num_parallel": 0}
    net.add("Line", "planned", bus0="b", bus1="d", **planned)
    options = some(phase_shift=draw(-1, 1), v_ang_max=draw(2, 4), tap_ratio=draw(0.9, 1.1), active=False)
    net.add("Transformer", "da", bus0="d", bus1="a", x=0.08, s_nom=draw(60, 120), **options)
    for bus in buses:
        net.add("Load", f"town {bus}", bus=bus, p_set=varying(40, 110))
        net.add("Generator", f"peak {bus}", bus=bus, p_nom=300, marginal_cost=varying(90, 140))
        net.add("Generator", f"sink {bus}", bus=bus, p_nom=300, sign=-1, p_max_pu=varying(0.8, 1), marginal_cost=1)
    for name in ("coal", "gas", "wind"):
        options = some(p_min_pu=varying(0, 0.1), p_max_pu=varying(0.5, 1), p_init=random.choice([0, 30]))
        ramps = some(ramp_limit_up=with_gaps(0.25, 0.4), ramp_limit_down=varying(0.25, 0.4)) or {"ramp_limit_up": 0.3}
        options |= ramps | some(p_set=with_gaps(20, 30))
        net.add("Generator", name, bus=random.choice(buses), p_nom=200, marginal_cost=varying(5, 60), **options)
    wishes = some(ramp_limit_up=0.2, p_init=0)
    net.add("Generator", "smelter", bus="b", p_nom=50, sign=-1, marginal_cost=-draw(40, 120), **wishes)
    options = some(
        p_min_pu=varying(-1, 0), p_max_pu=varying(0.5, 1), p_set=with_gaps(0, 20), marginal_cost=varying(0, 9)
    )
    efficiency = 1 if "p_min_pu" in options else draw(0.9, 1)  # PyPSA's lossy links gain power backwards
    net.add("Link", "cable", bus0="c", bus1="isle", p_nom=random.choice([60, 90]), efficiency=efficiency, **options)
    options = some(inflow=varying(0, 40), spill_cost=draw(0, 5), p_max_pu=varying(0.3, 1), marginal_cost=varying(0, 9))
    options |= some(cyclic_state_of_charge=True, state_of_charge_initial=20, standing_loss=0.02)
    losses = {"efficiency_store": draw(0.8, 1), "efficiency_dispatch": draw(0.8, 1)}
    net.add("StorageUnit", "dam", bus=random.choice(buses), p_nom=30, max_hours=2, **losses, **options)
    options = some(e_cyclic=True, marginal_cost=varying(0, 9), e_max_pu=varying(0.3, 1))
    options |= some(e_min_pu=varying(0, 0.3), standing_loss=0.01) or {"e_min_pu": varying(-1, 0)}
    net.add("Store", "tank", bus=random.choice(buses), e_nom=60, e_initial=20, **options)
    prices = dict(zip((0.0, draw(0.2, 0.7), 1.0), np.sort(draw(10, 120, 3)), strict=True))
    net.add("Generator", "stepped", bus=random.choice(buses), p_nom=120, marginal_cost=prices)
    curves = some(efficiency={0.0: 0.95, 0.5: 0.95, 1.0: 0.8}, marginal_cost={0.0: 1, 0.3: 1, 1.0: draw(2, 30)})
    net.add("Generator", "far", bus=net.add("Bus", "shore", return_names=True)[0], p_nom=90, marginal_cost=3)
    net.add("Link", "export", bus0="shore", bus1="a", p_nom=80, **curves)
    return net


@pytest.mark.parametrize("seed", range(int(os.environ.get("JCCOPF_FUZZ", "6"))))
@pytest.mark.slow
def test_a_random_networks_cost_is_pypsas(imported, seed):
    pytest.importorskip("pypsa", "1.4")
    net = random_network(seed)
    case, notes = imported(net)
    assert jccopf.solve(case).cost == pytest.approx(optimum(net), rel=1e-5)
    assert "To check" not in notes


@pytest.mark.slow
def test_a_series_of_start_costs_is_paid(imported):
    pytest.importorskip("pypsa", "1.4")
    net = network()
    starts = {"committable": True, "up_time_before": 0, "start_up_cost": [700.0] * 6}
    net.add("Generator", "cold", bus="b", p_nom=90, marginal_cost=5, **starts)
    commitment = jccopf.commit(imported(net)[0], gap=0)
    assert commitment.cost == pytest.approx(optimum(net), rel=1e-5)


@pytest.mark.slow
def test_its_files_give_the_same_case(imported, tmp_path):
    net = network()
    net.export_to_netcdf(tmp_path / "net.nc")
    net.export_to_csv_folder(tmp_path / "net")
    costs = [jccopf.solve(imported(source)[0]).cost for source in (net, tmp_path / "net.nc", tmp_path / "net")]
    assert costs == pytest.approx([costs[0]] * 3)


@pytest.mark.slow
def test_commitment_cost_is_pypsas(imported):
    net = network()
    units = {"committable": True, "p_min_pu": 0.3, "start_up_cost": 400, "stand_by_cost": 90, "min_up_time": 2}
    net.add("Generator", "warm", bus="b", p_nom=150, marginal_cost=45, up_time_before=9, p_init=60, **units)
    net.add("Generator", "cold", bus="a", p_nom=90, marginal_cost=5, up_time_before=0, down_time_before=9, **units)
    case, _ = imported(net)
    commitment = jccopf.commit(case, gap=0)
    assert commitment.cost == pytest.approx(optimum(net), rel=1e-5)


def constrained(net):
    net.add("GlobalConstraint", "co2", constant=5)


def planned(net):
    net.add("Generator", "planned", bus="a", p_nom_extendable=True)


def rationed(net):
    net.generators.loc["coal", "e_sum_max"] = 900.0


def slow_link(net):
    net.links["ramp_limit_up"] = 0.1


def modular(net):
    net.add("Generator", "engines", bus="a", p_nom=40, p_nom_mod=20, committable=True)


@pytest.mark.parametrize(
    ("change", "key", "name"),
    [
        (constrained, "global_constraints", "co2"),
        (planned, "extendable", "planned"),
        (rationed, "e_sum_max", "coal"),
        (slow_link, "ramp_limit_up", "cable"),
        (modular, "p_nom_mod", "engines"),
    ],
)
def test_what_would_change_the_optimum_is_refused_unless_it_is_left_out_by_name(imported, change, key, name):
    net = network()
    change(net)
    with pytest.raises(jccopf.InputError, match=f": {name}. To do without, pass --leave-out {key}"):
        imported(net)
    assert re.search(f"As asked, .*: {name}", imported(net, leave_out=key)[1])


def test_a_column_that_pypsa_ignores_and_a_series_of_defaults_are_not_refused(imported):
    net = network()
    net.add("StorageUnit", "dam", bus="a", p_nom=10, marginal_cost_storage=np.zeros(6), licence="old")
    assert "does not use either: licence" in imported(net)[1]


@pytest.mark.parametrize(
    ("kind", "attribute", "more"),
    [
        ("Link", "efficiency", {"bus0": "a", "bus1": "b", "p_nom": 9}),
        ("Generator", "marginal_cost_quadratic", {"bus": "a", "p_nom": 9}),
        ("Generator", "stand_by_cost", {"bus": "a", "p_nom": 9, "committable": True}),
        ("StorageUnit", "efficiency_store", {"bus": "a", "p_nom": 9}),
        ("Store", "standing_loss", {"bus": "a", "e_nom": 9}),
    ],
)
def test_a_series_that_no_profile_follows_is_refused(imported, kind, attribute, more):
    net = network()
    net.add(kind, "odd", **more, **{attribute: np.linspace(0.1, 0.6, 6)})
    with pytest.raises(jccopf.InputError, match=f"'odd': its {attribute} varies in time"):
        imported(net)


def test_what_cannot_be_held_is_refused(imported, tmp_path):
    net = network()
    net.add("Link", "chp", bus0="a", bus1="b", bus2="c", p_nom=5)
    with pytest.raises(jccopf.InputError, match="'chp' has more than two buses"):
        imported(net)
    (tmp_path / "net.nc").write_bytes(b"not netCDF")
    with pytest.raises(jccopf.InputError, match="PyPSA cannot read it"):
        imported(tmp_path / "net.nc")


@pytest.mark.slow
def test_a_minimum_time_that_began_before_the_horizon_is_kept(imported):
    net = network()
    unit = {"committable": True, "p_min_pu": 0.5, "min_up_time": 4, "up_time_before": 1}
    net.add("Generator", "dear", bus="b", p_nom=40, marginal_cost=500, **unit)
    commitment = jccopf.commit(imported(net)[0], gap=0)
    assert commitment.cost == pytest.approx(optimum(net), rel=1e-5)


def islands(*fleets):
    """Five hours of a bus for each fleet of components, with a load and a dear generator that can always serve it."""
    net = pypsa.Network()
    net.set_snapshots(pd.date_range("2024-06-01", periods=5, freq="h"))
    for island, fleet in enumerate(fleets):
        bus = f"bus{island}"
        net.add("Bus", bus)
        net.add("Load", f"town{island}", bus=bus, p_set=[70, 130, 55, 170, 90])
        net.add("Generator", f"peaker{island}", bus=bus, p_nom=400, marginal_cost=[60, 95, 40, 120, 70])
        for number, (kind, attributes) in enumerate(fleet):
            net.add(kind, f"x{island}-{number}", bus=bus, **attributes)
    return net


GAP = np.nan
COAL = {"p_nom": 120, "marginal_cost": 15, "committable": True, "p_min_pu": 0.4}


FEATURES = [
    ("Generator", {"p_nom": 120, "marginal_cost": [300, 9, 9, 9, 9], "ramp_limit_up": 0.15}),
    ("Generator", {"p_nom": 25, "marginal_cost": 200, "p_min_pu": 1}),
    ("Generator", COAL | {"marginal_cost": 150, "p_set": [GAP, 60, GAP, 80, GAP]}),
    ("Generator", COAL | {"p_set": [GAP, 0, GAP, GAP, GAP], "start_up_cost": 300}),
    ("Generator", COAL | {"p_max_pu": [1, 0.2, 1, 1, 0], "min_up_time": 3, "up_time_before": 5}),
    ("Generator", COAL | {"p_max_pu": 0.3}),
    ("Generator", COAL | {"p_max_pu": [1, 1, 0, 1, 1], "ramp_limit_start_up": 0.5, "ramp_limit_shut_down": 0.6}),
    ("Generator", COAL | {"marginal_cost": 80, "shut_down_cost": 700}),
    ("Generator", COAL | {"marginal_cost": {0.0: 0.0, 1.0: 12.0}, "stand_by_cost": 250}),
    ("StorageUnit", {"p_nom": 30, "inflow": [90, 0, 70, 5, 80], "spill_cost": [4, 4, 9, 1, 2], "p_min_pu": 0}),
    ("StorageUnit", {"p_nom": 30, "max_hours": 3, "state_of_charge_set": [GAP, 50, GAP, GAP, 20]}),
    ("StorageUnit", {"p_nom": 30, "max_hours": 3, "efficiency_store": 0.8, "p_set": [GAP, -12, 7, GAP, GAP]}),
    ("StorageUnit", {"p_nom": 30, "state_of_charge_initial": 30, "standing_loss": 0.1}),
    ("Store", {"e_nom": 80, "e_min_pu": [0, 0.9, 0, 0.5, 0.2], "e_max_pu": [1, 1, 0.6, 1, 1]}),
    ("Store", {"e_nom": 80, "e_max_pu": 0.25, "e_initial": 75}),
    ("Store", {"e_nom": 40, "e_min_pu": -1, "e_initial": -10, "e_set": [GAP, GAP, GAP, GAP, 0]}),
]


def test_each_feature_gives_pypsas_optimum_under_commitment(imported):
    """PyPSA is slow to start, so each feature is an island of one network."""
    pytest.importorskip("pypsa", "1.4")
    net = islands(*([feature] for feature in FEATURES))
    assert jccopf.commit(imported(net)[0], gap=0).cost == pytest.approx(optimum(net), abs=0.5)


def random_fleet(seed):
    """Committable and other generators with a seeded mix of deratings, set points, ramps, times and costs."""
    random = np.random.default_rng(seed)

    def some(**attributes):
        return {name: value for name, value in attributes.items() if random.random() < 0.5}

    components = [("Generator", {"p_nom": 400, "sign": -1, "marginal_cost": 30})]
    for _ in range(3):
        unit = {"p_nom": 90, "committable": True, "p_min_pu": 0.4, "marginal_cost": random.uniform(5, 110, 5)}
        unit |= some(p_max_pu=np.r_[1, 1, random.choice([0, 0.3, 0.7, 1], 3)], stand_by_cost=150)
        unit |= some(start_up_cost=500, shut_down_cost=350, min_up_time=2, min_down_time=2)
        unit |= some(up_time_before=0) or some(p_init=40)
        # With these ramps, the least outputs that PyPSA implies at a start and a stop are below the minimum.
        switching = {"ramp_limit_start_up": 0.5, "ramp_limit_shut_down": 0.55}
        unit |= random.choice([{}, switching, switching | {"ramp_limit_up": 0.2, "ramp_limit_down": 0.3}])
        unit |= {} if "p_max_pu" in unit else some(p_set=[GAP, GAP, GAP, random.choice([0, 42]), GAP])
        components.append(("Generator", unit))
    slow = some(ramp_limit_up=0.2, ramp_limit_down=0.25, p_min_pu=0.1, p_max_pu=random.uniform(0.15, 1, 5))
    components.append(("Generator", {"p_nom": 60, "marginal_cost": random.uniform(5, 110, 5), **slow}))
    dam = some(inflow=random.uniform(0, 60, 5), spill_cost=6, cyclic_state_of_charge=True)
    components.append(("StorageUnit", {"p_nom": 20, "p_min_pu": 0, **dam}))
    return islands(components)


@pytest.mark.parametrize("seed", range(int(os.environ.get("JCCOPF_FUZZ", "4"))))
def test_a_random_fleets_commitment_costs_what_pypsas_does(imported, seed):
    pytest.importorskip("pypsa", "1.4")
    net = random_fleet(seed)
    assert jccopf.commit(imported(net)[0], gap=0).cost == pytest.approx(optimum(net), rel=1e-5)


@pytest.mark.parametrize(("circuits", "secure_mw"), [(2, 100), (4, 150), (2.5, 120)])
def test_parallel_circuits_are_lost_one_at_a_time(imported, circuits, secure_mw):
    net = pypsa.Network()
    net.add("Bus", ["a", "b"], v_nom=220)
    net.add("Line", "ab", bus0="a", bus1="b", x=10, s_nom=200, num_parallel=circuits)
    net.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=300, marginal_cost=[10, 70])
    net.add("Load", "town", bus="b", p_set=190)
    case, _ = imported(net)
    assert jccopf.solve(case).cost == pytest.approx(1900)
    assert jccopf.solve(case, line_outages=True).cost == pytest.approx(10 * secure_mw + 70 * (190 - secure_mw))


def test_an_older_release_is_followed_where_it_ignores_a_value(imported, monkeypatch):
    net = network()
    cost = jccopf.solve(imported(net)[0]).cost
    net.generators.loc["gas", "p_set"] = 80.0
    net.lines["v_ang_max"] = 0.5
    monkeypatch.setattr(pypsa, "__version__", "1.2.0")
    case, notes = imported(net)
    assert jccopf.solve(case).cost == pytest.approx(cost)
    assert "PyPSA 1.2.0 optimises without the p_set of these generators" in notes
