import numpy as np
import pandas as pd
import pytest
from judge import assert_holds, ipopt
from numpy.testing import assert_allclose
from run_windows import wide, window_case
from small_cases import edited, no_gas, no_wind, with_rows

import jccopf

pytestmark = pytest.mark.filterwarnings("ignore::jccopf.JccopfWarning")


def gas_unaccounted(run, demand_errors=0.0):
    """In each period after the first: what came in, less what went out, less what the stocks gained."""
    case = run.case
    profile = case.profiles["gas"].to_numpy()[np.arange(len(run.periods)) % 24]
    demand = profile * case.gas_loads["flow_t_per_h"].sum() + demand_errors
    output, units = wide(run, "generators", "actual_p_mw"), case.generators
    fuel = (units["fuel_0"] + units["fuel_1"] * output + units["fuel_2"] * output**2).sum(axis=1)
    burnt = wide(run, "compressors", "actual_inflow_t_per_h") @ case.compressors["fuel_fraction"]
    net = wide(run, "wells", "actual_flow_t_per_h").sum(axis=1)
    net += wide(run, "gas_loads", "actual_shed_t_per_h").sum(axis=1)
    pressure, pipes = wide(run, "gas_nodes", "actual_pressure_bar"), case.pipes
    pack = (pressure[pipes["from_node"]].to_numpy() + pressure[pipes["to_node"]].to_numpy()) @ pipes["linepack"].values
    stock = pack + wide(run, "storages", "actual_level_t").sum(axis=1)
    flow = case.period_hours * (net - demand - fuel - burnt)
    return (flow - stock.diff()).to_numpy()[1:]


@pytest.fixture(scope="module")
def two_days(ready, demo):
    return jccopf.roll(ready, demo.holdout, 48, step=1)


def test_gas_is_conserved_over_the_whole_run(two_days):
    assert two_days.summary["status"] == "solved"
    assert abs(gas_unaccounted(two_days)).max() < 2e-3
    assert abs(gas_unaccounted(two_days).sum()) < 1e-2


def test_power_balances_with_the_actual_wind(two_days):
    supply = wide(two_days, "generators", "actual_p_mw").sum(axis=1) + wide(two_days, "variables", "actual").sum(axis=1)
    supply += wide(two_days, "loads", "actual_shed_mw").sum(axis=1)
    supply -= wide(two_days, "wind_farms", "actual_spill_mw").sum(axis=1)
    demand = 960 * np.tile(two_days.case.profiles["power"], 2)
    assert_allclose(supply, demand, atol=2e-3)


def test_a_reserve_breaks_when_the_error_passes_it(two_days):
    error = (wide(two_days, "variables", "actual") - wide(two_days, "variables", "planned")).sum(axis=1).to_numpy()
    periods, broken = two_days.periods, two_days.violations.query("kind == 'reserve'")
    short, long = -error > periods["reserve_up_mw"], error > periods["reserve_down_mw"]
    assert (short | long).any()
    for side, expected in (("up", short), ("down", long)):
        assert set(broken["period"][broken["side"] == side]) == set(periods["period"][expected])
        assert two_days.rates["any"]["reserve", side] == pytest.approx(expected.mean())


@pytest.mark.parametrize("window", [1, 20])
def test_a_window_costs_what_ipopt_finds_from_the_carried_state(two_days, demo, window):
    mixture = demo.mixture.select(np.arange(window - 1, window + 3) % 24)
    theirs = ipopt(window_case(two_days, demo.holdout, window).replace(mixture=mixture))
    assert theirs["passes"]
    assert two_days.windows["cost"][window - 1] == pytest.approx(theirs["cost"], rel=1e-4)


def test_each_plan_passes_the_checker_and_ends_on_the_first_targets(ready, series):
    targets = ready.storages["level_start_t"].to_numpy()
    case = ready.replace(storages=ready.storages.assign(level_start_t=targets - 10, level_end_min_t=targets))
    with jccopf.Roller(case) as roller:
        plans, levels = [], [targets - 10]
        for _ in range(5):
            plans.append(roller.plan(series))
            levels.append(roller.carry_out(series)["storages"]["actual_level_t"].to_numpy())
    for plan, level in zip(plans, levels, strict=False):
        assert_holds(plan)
        assert_allclose(plan.case.storages["level_start_t"], level)
        assert_allclose(plan.case.storages["level_end_min_t"], targets)
    first_pack = plans[0].pipes.query("period == 4")["linepack_t"].sum()
    assert [plan.case.linepack_end_min_t for plan in plans[1:]] == pytest.approx([first_pack] * 4)
    assert not np.allclose(levels[-1], levels[0])


def test_units_and_storages_stop_at_their_limits(ready, series):
    case = edited(ready, "generators", "ccgt", p_max_mw=250)
    case = edited(case, "storages", "s7", level_max_t=40, level_start_t=20, discharge_max_t_per_h=9)
    mixture = jccopf.Mixture(("wind1", "wind2"), np.ones((4, 1)), np.zeros((4, 1, 2)), np.tile(np.eye(2), (4, 1, 1, 1)))
    lulls = series.assign(wind1_forecast=170.0, wind2_forecast=130.0, wind1_actual=0.0, wind2_actual=0.0)
    run = jccopf.roll(case, lulls, 8, mixture=mixture)
    assert run.summary["status"] == "solved"
    assert wide(run, "generators", "actual_p_mw")["ccgt"].max() == pytest.approx(250)
    assert wide(run, "storages", "actual_level_t")["s7"].min() >= 0
    assert_holds(run.realised)
    assert abs(gas_unaccounted(run)).max() < 2e-3


def test_several_periods_of_each_window_are_carried_out(ready, series):
    run = jccopf.roll(ready, series, 3, step=3)
    assert run.periods["window"].tolist() == [1, 1, 1, 2, 2, 2, 3, 3, 3]
    assert_allclose(wide(run, "variables", "actual")["wind1"], series["wind1_actual"][:9])
    assert_allclose(run.windows["carried_cost"], run.periods.groupby("window")["carried_cost"].sum())
    assert abs(gas_unaccounted(run)).max() < 2e-3


def test_a_window_that_is_carried_out_whole_costs_its_plan(ready, series):
    windows = jccopf.roll(ready, series, 2, step=4).windows
    assert_allclose(windows["carried_cost"], windows["cost"])


def test_a_battery_carries_its_energy_over(ready, series):
    battery = {"id": "bat", "bus": "b2", "energy_max_mwh": 200, "charge_max_mw": 50, "discharge_max_mw": 50}
    run = jccopf.roll(with_rows(ready, batteries=[battery | {"charge_efficiency": 0.99}]), series, 9)
    rows = run.batteries
    gain = 0.99 * rows["actual_charge_mw"] - rows["actual_discharge_mw"]
    assert np.ptp(rows["actual_energy_mwh"]) > 10
    assert_allclose(rows["actual_energy_mwh"].diff()[1:], gain[1:], atol=2e-3)


def test_profiles_and_commitment_come_from_the_series(ready, series):
    run = jccopf.roll(ready, series.assign(Power=0.5, ocgt=np.arange(72) >= 2), 4)
    assert_allclose(run.periods["demand_mw"], 480)
    assert (wide(run, "generators", "actual_p_mw")["ocgt"] > 1).tolist() == [False, False, True, True]


def test_the_profiles_of_the_case_follow_the_time_of_day(ready, series):
    run = jccopf.roll(ready, series, 3, start=series["time"][46])
    assert_allclose(run.periods["demand_mw"], 960 * ready.profiles["power"][[23, 24, 1]])


def test_uncertain_loads_and_ratings_follow_their_forecasts(ready, series):
    names = ("wind1", "wind2", "d2", "e5", "l12")
    mixture = jccopf.Mixture(names, np.ones((1, 1)), np.zeros((1, 1, 5)), 4 * np.eye(5)[None, None])
    columns = {"d2_forecast": 400, "d2_actual": 410, "e5_forecast": 50, "e5_actual": 53}
    run = jccopf.roll(ready, series.assign(**columns, l12_forecast=60, l12_actual=20), 3, mixture=mixture)
    power, gas = (ready.profiles[name].to_numpy()[:3] for name in ("power", "gas"))
    assert_allclose(run.periods["demand_mw"], 400 + 640 * power)
    assert abs(gas_unaccounted(run, 53 - 65 * gas)).max() < 2e-3
    assert wide(run, "lines", "flow_mw")["l12"].abs().max() == pytest.approx(60 - 1.645 * 2, abs=1)
    assert set(run.violations.query("kind == 'line'")["id"]) == {"l12"}


def test_cases_with_no_wind_or_no_gas(series):
    calm = jccopf.roll(no_wind(), pd.DataFrame({"time": series["time"][:8], "power": 0.75}))
    assert len(calm.windows) == calm.summary["solved"] == 3 and calm.variables.empty
    assert_allclose(calm.periods["demand_mw"], 720)
    dry = jccopf.roll(no_gas(), series, 2)
    assert dry.summary["solved"] == 2 and dry.storages.empty


def test_a_period_with_no_actual_goes_as_planned_and_is_not_counted(ready, series):
    series.loc[1, ["wind1_actual", "wind2_actual"]] = np.nan
    run = jccopf.roll(ready, series, 3)
    assert run.summary["measured_periods"] == 2 and "lacks an actual in 1 of" in run.summary["notes"][0]
    assert_allclose(run.realised.case.profiles.loc[2, ["wind1", "wind2"]], wide(run, "variables", "planned").loc[2])
