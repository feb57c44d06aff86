"""Settled runs: against sums done by hand on one bus, and against the independent checker on the demo."""

import json

import numpy as np
import pandas as pd
import pytest
from judge import assert_holds
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from run_windows import wide
from scipy.stats import norm
from small_cases import edited, every_element
from test_manual import ROOT, commands

import jccopf
from jccopf.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::jccopf.JccopfWarning")

CHEAP = {"id": "cheap", "bus": "a", "p_max_mw": 100, "cost_1": 10, "participation": 0}
WELL_RANGE = ("flow_min_t_per_h", "flow_max_t_per_h")
DEAR = {"id": "dear", "bus": "a", "p_max_mw": 200, "cost_1": 50, "participation": 1, "reserve_up_cost": 2}


def spread(**sizes):
    """Errors whose margins at 5% are just these."""
    stds = np.array(list(sizes.values())) / norm.ppf(0.95)
    return jccopf.Mixture(tuple(sizes), np.ones((1, 1)), np.zeros((1, 1, len(stds))), np.diag(stds**2)[None, None])


def one_bus(units=(CHEAP, DEAR), periods=1, load=200, **more):
    tables = {"loads": [{"id": "d", "bus": "a", "p_mw": load}], "profiles": {"w": [50.0] * periods}} | more
    farms = [{"id": "w", "bus": "a", "capacity_mw": 100}]
    return jccopf.make_case(periods=periods, generators=list(units), wind_farms=farms, **tables)


def blowing(*actuals, **columns):
    times = pd.date_range("2021-01-01", periods=len(actuals), freq="h")
    return pd.DataFrame({"time": times, "w_forecast": 50.0, "w_actual": actuals} | columns)


def rolled(case, series, settle="reserves", **options):
    return jccopf.roll(case, series, **{"mixture": spread(w=20), "settle": settle} | options)


def went(run, table="generators", column="p_mw"):
    return wide(run.realised, table, column)


def test_reserves_bound_the_units_and_the_rest_is_shed_or_spilled():
    run = rolled(one_bus(), blowing(40, 0, 100, np.nan))
    assert_allclose(went(run)["dear"], [60, 70, 30, 50], atol=1e-4)
    assert_allclose(run.periods[["unserved_mwh", "spill_mwh"]].T, [[0, 30, 0, 0], [0, 0, 30, 0]], atol=1e-4)
    costs = {"dispatch": 4 * 1000 + 210 * 50 + 30 * 10_000, "reserve": 4 * 20 * 2, "starts": 0, "stocks": 0}
    assert run.summary["realised_costs"] == pytest.approx(costs, abs=0.1)
    assert run.summary["realised_cost"] == pytest.approx(sum(costs.values()))
    assert run.realised.cost == pytest.approx(run.summary["realised_costs"]["dispatch"], rel=1e-12)
    assert (run.summary["lost_load_hours"], run.summary["lost_load_cost"]) == (1, 10_000)
    assert_allclose(wide(run, "generators", "p_mw")["dear"], 50, atol=1e-4)
    assert_allclose(run.wind_farms["scheduled_mw"], 50, atol=1e-4)
    assert_holds(run.realised)


def test_ramps_let_any_unit_move_from_where_it_stands():
    units = [CHEAP | {"p_start_mw": 100}, DEAR | {"p_start_mw": 50, "ramp_up_mw_per_h": 45}]
    run = rolled(one_bus(units), blowing(0, 0, 100), "ramps", lost_load_cost=500)
    assert_allclose(went(run)["dear"], [95, 100, 0], atol=1e-4)
    assert run.summary["realised_costs"]["dispatch"] == pytest.approx(3000 + 195 * 50 + 5 * 500, abs=0.1)
    assert run.realised.case.loads["shed_cost"].tolist() == [500]
    assert_holds(run.realised)


def test_a_unit_that_the_plan_ramps_up_early_is_not_turned_down_again():
    slow = DEAR | {"ramp_up_mw_per_h": 40, "p_start_mw": 0, "reserve_up_cost": 0}
    loads = [{"id": "d", "bus": "a", "p_mw": 1, "profile": "use"}]
    case = one_bus([CHEAP, slow], 3, loads=loads, profiles={"w": [50] * 3, "use": [140, 140, 260]})
    run = rolled(case, blowing(50, 50, 50), "ramps", step=3, uncertainty="deterministic")
    assert_allclose(went(run)["dear"], [30, 70, 110], atol=1e-2)
    assert run.summary["unserved_mwh"] < 1e-2


def test_starts_are_paid_and_gaps_skipped():
    peaker = {"id": "peaker", "bus": "a", "p_max_mw": 10, "cost_1": 1, "start_cost": 70, "p_start_mw": 0}
    run = rolled(one_bus([CHEAP, DEAR, peaker]), blowing(*[50] * 5, peaker=[1, 0, 0, 1, 1]).drop(2))
    assert run.periods["realised_starts_cost"].tolist() == [70, 0, 70, 0]
    assert run.realised.case.commitment["peaker"].tolist() == [1, 0, 1, 1]
    assert run.realised.status == "solved"


def test_loads_and_ratings_take_their_actuals_and_a_blank_one_its_plan():
    lines = [{"id": "l", "from_bus": "a", "to_bus": "b", "reactance": 0.1, "limit_mw": 140}]
    case = one_bus([CHEAP, DEAR | {"bus": "b"}], lines=lines, loads=[{"id": "d", "bus": "b", "p_mw": 200}])
    series = blowing(50, 50, np.nan, d_forecast=200, d_actual=[230, 200, 210], l_forecast=140, l_actual=[140, 90, 160])
    run = rolled(case, series, "ramps", mixture=spread(w=5, d=5, l=5))
    assert_allclose(went(run, "lines", "flow_mw")["l"], [140, 90, 150], atol=1e-4)
    assert_allclose(went(run)["dear"], [90, 110, 60], atol=1e-4)
    assert run.realised.status == "solved"


def test_a_surprise_outage_is_met_only_in_settling_and_recorded():
    events = [{"id": "cheap", "first_period": 2, "last_period": 2, "availability": 0.4, "surprise": 1}]
    run = rolled(one_bus([CHEAP | {"ramp_down_mw_per_h": 5}, DEAR], events=events), blowing(50, 50, 50))
    assert_allclose(wide(run, "generators", "p_mw")["cheap"], 100, atol=1e-4)
    assert_allclose(went(run).T, [[100, 40, 100], [50, 70, 50]], atol=1e-4)
    assert_allclose(wide(run, "generators", "fell_mw").T, [[0, 60, 0], [0, 0, 0]], atol=1e-4)
    assert run.summary["unserved_mwh"] == pytest.approx(40, abs=1e-4) and run.realised.status == "solved"


def gas_fired(supply, **more):
    """The cheap unit burns 0.1 t/MWh, and the well is down to `supply` t/h in the second period."""
    burner = CHEAP | {"gas_node": "n", "fuel_1": 0.1, "p_min_mw": 30, "ramp_down_mw_per_h": 5}
    event = {"id": "well", "first_period": 2, "last_period": 2, "availability": supply / 20, "surprise": 1}
    gas = {
        "gas_nodes": [{"id": "n", "pressure_min_bar": 30, "pressure_max_bar": 60}],
        "wells": [{"id": "well", "node": "n", "flow_max_t_per_h": 20, "cost": 100}],
        "gas_loads": [{"id": "e", "node": "n", "flow_t_per_h": 2}],
    }
    return one_bus([burner, DEAR], **{"events": [event]} | gas | more)


@pytest.mark.parametrize(("supply", "output", "on", "shed_gas"), [(6, 40, 1, 0), (4, 0, 0, 0), (1.5, 0, 0, 0.5)])
@pytest.mark.parametrize(("settle", "floor"), [("reserves", 100), ("ramps", 95)])
def test_a_unit_short_of_fuel_falls_and_then_goes_off_before_firm_gas_is_cut(
    supply, output, on, shed_gas, settle, floor
):
    run = rolled(gas_fired(supply), blowing(50, 50, 50), settle)
    assert_allclose(went(run)["cheap"][:2], [100, output], atol=1e-3)
    assert wide(run, "generators", "actual_on")["cheap"].tolist() == [1, on, 1]
    assert run.summary["fell_mwh"] == pytest.approx(floor - output, abs=1e-3)
    assert run.summary["shed_gas_t"] == pytest.approx(shed_gas, abs=1e-3)
    assert run.realised.status == "solved" and "cheap had to exceed" in run.realised.summary["notes"][0]


def test_a_known_lack_of_fuel_still_leaves_a_plan_to_settle_by():
    run = rolled(
        gas_fired(0, events=[{"id": "well", "first_period": 2, "last_period": 2}]), blowing(50, 50, 50), "ramps"
    )
    assert run.windows["action"].tolist() == ["own plan", "broken limits", "own plan"]
    assert_allclose(went(run).T, [[100, 0, 100], [50, 150, 50]], atol=1e-3)
    assert run.summary["status"] == run.realised.status == "solved"


def test_firm_gas_is_cut_after_power_unless_the_user_prices_it_lower():
    """With the other unit at its most, each tonne for the homes costs 10 MWh of load."""
    case = gas_fired(7, load=330)
    case = edited(case, "generators", "cheap", ramp_down_mw_per_h=np.inf)
    by_default = rolled(case, blowing(50, 50), "ramps").summary
    assert [by_default["shed_gas_t"], by_default["unserved_mwh"]] == pytest.approx([0, 30], abs=1e-3)
    for cheaper in (
        rolled(case, blowing(50, 50), "ramps", lost_gas_cost=40_000),
        rolled(edited(case, "gas_loads", "e", shed_cost=40_000), blowing(50, 50), "ramps"),
    ):
        assert [cheaper.summary["shed_gas_t"], cheaper.summary["unserved_mwh"]] == pytest.approx([2, 10], abs=1e-3)


@pytest.mark.parametrize("case", [one_bus(), gas_fired(20, events=None)], ids=["plain", "gas-fired"])
def test_power_that_cannot_be_avoided_is_priced_and_reported(case, tmp_path, capsys):
    """The reserves hold the units at 130 MW or more, and the load falls to 60."""
    case.write(tmp_path / "case")
    spread(w=20, d=1e-3).write(tmp_path / "errors.json")
    blowing(50, 50, 50, d_forecast=200, d_actual=[200, 60, 200]).to_csv(tmp_path / "series.csv", index=False)
    files = {"--series": "series.csv", "--mixture": "errors.json", "--out": "run"}
    flags = [word for flag, name in files.items() for word in (flag, str(tmp_path / name))]
    assert main(["roll", str(tmp_path / "case"), *flags, "--settle", "reserves"]) == 0
    assert "70.0 MWh and 0.0 t of gas could be neither used nor avoided" in capsys.readouterr().out
    run = jccopf.read_run(tmp_path / "run")
    (breach,) = run.breaches.itertuples()
    assert (breach.period, breach.id, breach.limit) == (2, "a", "balance_mw")
    assert [breach.amount, breach.cost] == pytest.approx([-70, 700_000], rel=1e-4)
    assert run.realised.cost == pytest.approx(run.summary["realised_costs"]["dispatch"], rel=1e-9)
    assert_holds(run.realised)


def test_gas_that_a_well_must_deliver_is_vented_and_not_burnt_for_nothing():
    case = edited(gas_fired(20, events=None), "wells", "well", flow_min_t_per_h=15)
    run = rolled(case, blowing(50), "ramps")
    assert [run.summary["vented_gas_t"], run.summary["surplus_mwh"]] == pytest.approx([15 - 2 - 10, 0], abs=1e-3)
    assert run.realised.cost == pytest.approx(run.summary["realised_costs"]["dispatch"], rel=1e-9)
    assert_holds(run.realised)


def test_a_demand_that_cannot_be_shed_counts_as_lost():
    pump = {"id": "pump", "bus": "a", "p_min_mw": -400, "p_max_mw": -400}
    run = rolled(one_bus([CHEAP, DEAR, pump]), blowing(50), "ramps")
    assert run.summary["unserved_mwh"] == pytest.approx(200 + 400 - 350, abs=1e-3)
    assert run.breaches["amount"].tolist() == pytest.approx([50], abs=1e-3)
    assert_holds(run.realised)


def test_a_store_that_cannot_keep_its_least_energy_is_reported():
    store = {"id": "s", "bus": "a", "energy_max_mwh": 100, "charge_max_mw": 0, "discharge_max_mw": 0}
    store |= {"energy_start_mwh": 50, "energy_min_mwh": 45, "standing_loss_per_h": 0.2}
    run = rolled(one_bus(batteries=[store]), blowing(50, 50), "ramps")
    assert run.breaches["amount"].tolist() == pytest.approx([45 - 40, 45 - 32], abs=1e-3)
    assert run.realised.status == "solved"
    assert run.realised.cost == pytest.approx(run.summary["realised_costs"]["dispatch"], rel=1e-9)


def test_a_unit_is_not_raised_so_high_that_it_cannot_make_its_planned_stop():
    slow = CHEAP | {"id": "slow", "cost_1": 60, "p_min_mw": 10, "ramp_down_mw_per_h": 20, "stop_cost": 33}
    case = one_bus([slow, DEAR], 3, load=250, commitment={"slow": [1, 1, 0]})
    run = rolled(case, blowing(0, 0, 50), "ramps", step=3, uncertainty="deterministic")
    assert_allclose(went(run)["slow"], [50, 30, 0], atol=1e-3)
    assert run.summary["realised_costs"]["starts"] == 33 and not run.realised.summary["notes"]
    assert_holds(run.realised)


@pytest.mark.parametrize("given_by", ["case", "series"])
def test_a_unit_comes_down_for_a_stop_that_lies_just_beyond_the_window(given_by):
    on = [1, 1, 1, 0]
    case = one_bus([CHEAP | {"p_min_mw": 10, "ramp_down_mw_per_h": 20}, DEAR], 2)
    case = case.replace(commitment={"cheap": on}) if given_by == "case" else case
    series = blowing(*[50] * 4, **({"cheap": on} if given_by == "series" else {}))
    run = rolled(case, series, "ramps", step=2, uncertainty="deterministic")
    assert_allclose(went(run)["cheap"], [70, 50, 30, 0], atol=1e-3)
    assert run.summary["fell_mwh"] == 0 and not run.realised.summary["notes"]


def test_a_given_stop_that_a_unit_cannot_reach_is_priced():
    """It may stop from 30 MW, and stands at 90."""
    slow = CHEAP | {"p_min_mw": 10, "ramp_down_mw_per_h": 20, "p_start_mw": 90}
    run = rolled(one_bus([slow, DEAR], commitment={"cheap": [0]}), blowing(50), "ramps", uncertainty="deterministic")
    (breach,) = run.breaches.itertuples()
    assert (breach.table, breach.id, breach.limit) == ("generators", "cheap", "stop_max_mw")
    assert [breach.amount, run.summary["fell_mwh"]] == pytest.approx([60, 60])
    assert run.summary["realised_cost"] == pytest.approx(150 * 50 + 60 * 10_000, abs=0.1)
    assert run.realised.status == "solved"
    assert run.realised.cost == pytest.approx(run.summary["realised_costs"]["dispatch"], rel=1e-9)


def test_a_price_is_marginal_also_where_another_island_dumps_power():
    fixed = {"id": "fixed", "bus": "b", "p_min_mw": 30, "p_max_mw": 30}
    case = one_bus([CHEAP, DEAR, fixed], load=150, buses=[{"id": "a"}, {"id": "b"}])
    run = rolled(case, blowing(50), "ramps", uncertainty="deterministic")
    assert run.summary["surplus_mwh"] == pytest.approx(30, abs=1e-3)
    assert run.buses["actual_price"][0] == pytest.approx(50, rel=1e-3)


def test_a_period_that_follows_its_plan_pays_nothing_for_its_stocks(demo, monkeypatch):
    """The search over switches judges a gain by its part of the program's cost."""
    from jccopf.dispatch.settling import PeriodDispatcher

    costs = []
    optimum = PeriodDispatcher._optimum

    def recording(self, program, *arguments):
        point = optimum(self, program, *arguments)
        costs.append(program.cost(point.vector(program)))
        return point

    monkeypatch.setattr(PeriodDispatcher, "_optimum", recording)
    case = demo.replace(periods=4, history=None, holdout=None)
    series = demo.holdout.select(slice(4)).to_frame()
    run = jccopf.roll(case, series, step=4, uncertainty="deterministic", foresight=True)
    assert costs == pytest.approx(run.periods.realised_dispatch_cost.tolist(), rel=1e-2)


def test_a_valve_stays_as_planned_where_switching_it_would_shed_gas(monkeypatch):
    """A search that is misled by the prices of line pack is stood in for by one that always shuts the valve."""
    from jccopf.dispatch.settling import PeriodDispatcher

    optimum, shed = PeriodDispatcher._optimum, []

    def with_the_valve_shut(self, program, *arguments):
        point = optimum(self, program.with_pins(np.where(program.layout.is_switch, 0, np.nan)), *arguments)
        point.values["valves", "open"][:] = 0  # with equal pressures and no flow, it could be read as either
        shed.append(point.values["gas_loads", "shed_t_per_h"].sum())
        return point

    monkeypatch.setattr(PeriodDispatcher, "_optimum", with_the_valve_shut)
    case = one_bus().replace(
        gas_nodes=[{"id": node, "pressure_min_bar": 40, "pressure_max_bar": 70} for node in "mn"],
        valves=[{"id": "valve", "from_node": "m", "to_node": "n", "switchable": 1}],
        wells=[{"id": "well", "node": "m", "flow_max_t_per_h": 50, "cost": 1}],
        gas_loads=[{"id": "town", "node": "n", "flow_t_per_h": 40, "shed_cost": 500}],
    )
    run = rolled(case, blowing(50), "ramps")
    assert shed == pytest.approx([40], abs=1e-3)
    assert run.summary["shed_gas_t"] == pytest.approx(0, abs=1e-3)


def test_prices_that_are_only_the_solver_s_noise_do_not_stop_the_settling(monkeypatch):
    """Most units are free, so that such noise is the typical cost."""
    from jccopf.dispatch.period_model import stock_values

    def with_noise(*arguments):
        values = stock_values(*arguments)
        values["generators"]["p_mw"][:2] += np.array([1e-10, 1e-12])[:, None, None]
        return values

    monkeypatch.setattr("jccopf.rolling.stepper.stock_values", with_noise)
    rivers = [{"id": f"river{n}", "bus": "a", "p_max_mw": 1, "participation": 0} for n in range(70)]
    run = rolled(one_bus([*rivers, CHEAP, DEAR], load=260), blowing(30, 70), "ramps")
    assert run.summary["realised_costs"]["dispatch"] == pytest.approx(2 * 1000 + (60 + 20) * 50, abs=0.1)


def test_a_settled_price_is_what_one_more_unit_would_cost():
    """The cheap unit is just full and the dear one idle, so that any price between theirs is a multiplier."""
    run = rolled(one_bus(load=150), blowing(50), "ramps", uncertainty="deterministic")
    assert run.buses[["price", "actual_price"]].to_numpy().tolist() == [pytest.approx([50, 50], abs=1e-2)]


def test_an_actual_a_little_above_the_capacity_is_settled_and_stored(tmp_path):
    rolled(one_bus(), blowing(104, -3), "ramps", out=tmp_path)
    assert_allclose(went(jccopf.read_run(tmp_path))["dear"], [0, 100], atol=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_any_actuals_are_settled_and_the_books_add_up(seed):
    rng = np.random.default_rng(seed)
    ramps = {f"ramp_{side}_mw_per_h": rng.uniform(5, 60) for side in ("up", "down")}
    lines = [{"id": "l", "from_bus": "a", "to_bus": "b", "reactance": 0.1, "limit_mw": rng.uniform(30, 300)}]
    case = gas_fired(20, events=None, periods=2, lines=lines, loads=[{"id": "d", "bus": "b", "p_mw": 200}])
    case = edited(case, "generators", "dear", p_min_mw=rng.uniform(0, 90), **ramps)
    case = edited(case, "wells", "well", **dict(zip(WELL_RANGE, np.sort(rng.uniform(0, 15, 2)), strict=True)))
    series = blowing(*rng.uniform(0, 100, 6), d_forecast=rng.uniform(50, 300, 6), d_actual=rng.uniform(0, 500, 6))
    run = rolled(case, series, ("ramps", "reserves")[seed % 2], step=1 + seed // 4, mixture=spread(w=10, d=5))
    assert run.summary["finished"] and run.summary["status"] == "solved"
    assert run.realised.cost == pytest.approx(run.summary["realised_costs"]["dispatch"], rel=1e-9)
    assert run.periods["realised_cost"].sum() == pytest.approx(run.summary["realised_cost"], rel=1e-9)
    assert_holds(run.realised)


def test_only_the_margins_that_cannot_be_kept_are_given_up():
    loads = [{"id": "d", "bus": "a", "p_mw": 1, "profile": "use"}]
    case = one_bus(periods=2, loads=loads, profiles={"w": [50, 50], "use": [200, 342]})
    run = rolled(case, blowing(50, 50), step=2)
    assert_allclose(wide(run, "generators", "reserve_up_mw")["dear"], [20, 8], atol=1e-3)
    assert (wide(run, "generators", "reserve_down_mw")["dear"] > 20 - 1e-3).all()
    row = run.windows.iloc[0]
    assert (row["status"], row["action"]) == ("infeasible", "fewer margins")
    assert [row["given_up_mwh"], row["given_up_share"]] == pytest.approx([12, 12 / 80], abs=1e-3)
    assert run.relaxations.query("limit == 'reserve_margin_up'")[["id", "period"]].to_numpy().tolist() == [["dear", 2]]
    assert run.summary["given_up_windows"] == 1 and run.summary["status"] == "solved"


def test_a_line_gives_up_its_margin_but_never_its_limit():
    lines = [{"id": "l", "from_bus": "a", "to_bus": "b", "reactance": 0.1, "limit_mw": 100}]
    units = [CHEAP | {"p_min_mw": 95}, DEAR | {"bus": "b"}]
    case = one_bus(units, lines=lines, loads=[{"id": "d", "bus": "b", "p_mw": 200}], curtailment="fixed")
    run = rolled(case, blowing(50))
    assert run.lines["flow_mw"].tolist() == pytest.approx([95], abs=1e-3)
    assert run.relaxations.query("limit == 'line_margin_up'")["amount"].tolist() == pytest.approx([15], abs=1e-3)


def test_a_run_is_settled_within_the_ramps_by_default():
    case = one_bus([DEAR | {"ramp_up_mw_per_h": 30, "ramp_down_mw_per_h": 30, "p_start_mw": 150}])
    run = jccopf.roll(case, blowing(10, 100, 50), mixture=spread(w=1))
    assert_allclose(went(run)["dear"], [180, 150, 150], atol=1e-3)
    assert [run.summary["unserved_mwh"], run.summary["spill_mwh"]] == pytest.approx([10, 50], abs=1e-3)
    assert run.summary["realised_costs"]["dispatch"] == pytest.approx(480 * 50 + 10 * 10_000, abs=1)
    assert f" ${run.summary['realised_cost']:,.2f} (dispatch" in str(run).splitlines()[1]


def battery_before_a_shortage():
    """The last plan sees 60 MWh lacking after the run has ended, so that stored energy is worth lost load to it."""
    store = {"id": "s", "bus": "a", "energy_max_mwh": 90, "charge_max_mw": 30, "discharge_max_mw": 30}
    loads = [{"id": "d", "bus": "a", "p_mw": 1, "profile": "use", "shed_cost": 10_000}]
    tables = {
        "loads": loads,
        "batteries": [store | {"energy_start_mwh": 0}],
        "profiles": {"w": [50] * 3, "use": [1] * 3},
    }
    return one_bus([DEAR], 3, **tables)


def test_stocks_are_valued_at_what_energy_usually_cost_under_every_policy():
    series = blowing(50, 50, 50, 50, use=[200, 230, 280, 280])
    runs = [rolled(battery_before_a_shortage(), series, "ramps", mixture=spread(w=size)) for size in (1, 5)]
    for run in runs:
        assert run.summary["stock_prices"]["power"] == 50
        stored = went(run, "batteries", "energy_mwh")["s"][2]
        assert stored > 20 and run.summary["realised_costs"]["stocks"] == pytest.approx(-50 * stored)
        assert run.summary["realised_cost"] == pytest.approx(50 * 330 + run.summary["realised_costs"]["reserve"], abs=1)


def test_no_load_is_shed_to_keep_energy_for_a_shortage_that_is_only_forecast():
    series = blowing(50, 0, 50, 50, use=[200, 215, 280, 280])
    run = rolled(battery_before_a_shortage(), series, "ramps", mixture=spread(w=1))
    assert run.summary["unserved_mwh"] < 1e-3


@pytest.mark.parametrize(("settle", "step"), [("reserves", 1), ("ramps", 3)])
def test_the_realised_run_holds_resumes_and_sees_no_later_actual(ready, series, tmp_path, monkeypatch, settle, step):
    monkeypatch.setattr("jccopf.rolling.live._WINDOWS_PER_BATCH", 4)
    options, windows = {"settle": settle, "step": step}, 6 // step
    whole = jccopf.roll(ready, series, windows, **options)
    assert_holds(whole.realised)
    assert_allclose(whole.realised.case.profiles["wind1"], series["wind1_actual"][:6])

    jccopf.roll(ready, series, windows // 2, tmp_path, **options)
    resumed = jccopf.roll(ready, series, windows, tmp_path, **options)
    for table in ("generators", "storages", "gas_nodes"):
        assert_frame_equal(getattr(resumed.realised, table), getattr(whole.realised, table), atol=1e-9)
    stored = json.loads((tmp_path / "summary.json").read_text())
    assert stored["realised_costs"] == pytest.approx(whole.summary["realised_costs"], rel=1e-9)

    other = series.assign(wind1_actual=series["wind1_actual"].where(series.index < 4, 170))
    with jccopf.Roller(ready, **options) as roller:
        for _ in range(windows):
            roller.plan(other)
            roller.carry_out(other)
        first, second = went(whole), wide(roller.realised, "generators", "p_mw")
    assert first[:4].equals(second[:4]) and not np.allclose(first[4:], second[4:], atol=1)


def test_with_no_error_every_kind_of_stock_follows_the_plan(demo):
    """So the prices that a plan puts on its stocks are right: a wrong one would fill or drain them."""
    case = edited(every_element(), "batteries", "cell", charge_efficiency=0.9)
    farms = {
        f"{farm}_{side}": case.profiles[farm].to_numpy()
        for farm in case.wind_farms.index
        for side in ("forecast", "actual")
    }
    series = pd.DataFrame({"time": pd.date_range("2021-01-01", periods=6, freq="h")} | farms)
    run = jccopf.roll(case, series, step=6, settle="ramps", uncertainty="deterministic")
    assert run.realised.status == "solved", run.realised.summary["notes"]
    for table, column in (("storages", "level_t"), ("pipes", "linepack_t"), ("batteries", "energy_mwh")):
        assert_allclose(went(run, table, column), wide(run, table, column), atol=0.2)
    assert run.summary["realised_cost"] == pytest.approx(run.windows["cost"][0], rel=2e-5)


def test_gas_that_is_taken_from_a_storage_is_paid_for():
    """The well falls 4 t/h short; gas usually costs the well's 100 $/t."""
    store = {"id": "s", "node": "n", "level_max_t": 80, "level_start_t": 40}
    case = gas_fired(8, storages=[store | {"charge_max_t_per_h": 9, "discharge_max_t_per_h": 9}])
    run = rolled(case, blowing(50, 50))
    assert_allclose(went(run, "storages", "level_t")["s"], [40, 36], atol=1e-2)
    assert run.summary["realised_costs"]["stocks"] == pytest.approx(400, abs=1)


def test_a_pipe_that_is_cut_off_is_not_left_so_full_that_it_must_burst():
    """The plan fills the pipe for a later peak. Behind the tripped compressor, its pressures then even out."""
    ranges = {"field": (30, 90), "inlet": (30, 60), "n": (30, 60)}
    gas = {
        "gas_nodes": [
            {"id": n, "pressure_min_bar": low, "pressure_max_bar": high, "pressure_start_bar": 45}
            for n, (low, high) in ranges.items()
        ],
        "pipes": [{"id": "p", "from_node": "field", "to_node": "inlet", "weymouth": 0.05, "linepack": 0.3}],
        "compressors": [{"id": "c", "from_node": "inlet", "to_node": "n", "ratio_max": 2, "ratio_min": 0.5}],
        "wells": [
            {"id": "far", "node": "field", "flow_max_t_per_h": 40, "cost": 100, "cost_profile": "price"},
            {"id": "near", "node": "n", "flow_max_t_per_h": 40, "cost": 900},
        ],
        "profiles": {"w": [50] * 4, "price": [1, 8, 8, 8]},
    }
    run = rolled(gas_fired(0, periods=4, events=[{"id": "c", "surprise": 1}], **gas), blowing(*[50] * 4), step=4)
    pressures = went(run, "gas_nodes", "pressure_bar")
    assert run.realised.status == "solved" and 58 < pressures["inlet"][4] <= 60


@pytest.mark.slow
def test_the_manual_settles_a_run_whose_report_shows_what_it_cost(ready, series, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ready.replace(holdout=series).write("my-case")
    for words in commands(ROOT / "docs/settling.md"):
        assert main(words) == 0, words
    summary, page = jccopf.read_run("settled").summary, (tmp_path / "settled/report.html").read_text(encoding="utf-8")
    assert "Realised cost" in page and f"{summary['realised_cost']:,.0f}" in page and "Lost load" in page


def test_the_dense_steps_find_what_the_sqp_method_does(ready, series, monkeypatch):
    dense = jccopf.roll(ready, series, 1, step=4, settle="reserves")
    monkeypatch.setattr("jccopf.methods.dense.MOST_UNKNOWNS", 0)
    sparse = jccopf.roll(ready, series, 1, step=4, settle="reserves")
    assert dense.summary["realised_cost"] == pytest.approx(sparse.summary["realised_cost"], rel=2e-5)
    for table in ("buses", "gas_nodes"):
        assert_allclose(went(dense, table, "price"), went(sparse, table, "price"), rtol=1e-2, atol=1e-2)


def test_pipes_may_be_shut_and_opened_within_a_run(ready, series):
    events = [{"id": "p26", "last_period": 2}, {"id": "p65", "first_period": 2, "last_period": 3, "surprise": 1}]
    run = jccopf.roll(ready.replace(events=events), series, 4, settle="ramps")
    assert run.summary["status"] == run.realised.status == "solved"


@pytest.mark.parametrize(("name", "settle"), [("rts73-gaslib40", "reserves"), ("ieee118-gas48", "ramps")])
def test_the_checker_passes_a_settled_reference_case(data_dir, name, settle):
    case = jccopf.read_case(data_dir / "cases" / name)
    assert_holds(jccopf.roll(case, case.holdout, 1, mixture=case.mixture, step=6, settle=settle).realised)
