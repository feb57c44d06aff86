"""Outages, deratings and second fuels, on cases whose optimum can be worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from judge import assert_holds
from scipy.stats import norm
from small_cases import edited, every_element, short, start_values
from two_nodes import ANY, FORWARD, HIGH, LOW, two_nodes

import jccopf
from jccopf.case.digests import digest
from jccopf.case.events import in_periods, with_surprises
from jccopf.chance.extremes import Quantiles
from jccopf.elements import ELEMENTS
from jccopf.elements.generators import Generators
from jccopf.result.exact import TOLERANCE, broken_rules, worst_breaches
from jccopf.result.result import schedule_of

UNITS = [{"id": name, "bus": "a", "p_max_mw": 100, "cost_1": cost} for name, cost in (("cheap", 10), ("dear", 50))]
LOAD = [{"id": "d", "bus": "a", "p_mw": 80}]
SECOND = {"first_period": 2, "last_period": 2}


def solved(case, **options):
    result = jccopf.solve(case, **options)
    assert result.status == "solved", str(result)
    return result


def two_units(*events, units=UNITS, periods=4, **more):
    return jccopf.make_case(periods=periods, generators=units, loads=LOAD, events=list(events), **more)


def of(frame, name, column):
    return frame[frame.id == name][column].to_numpy()


def test_a_unit_drops_at_once_whatever_its_ramp_and_the_worst_event_holds():
    units = [UNITS[0] | {"ramp_down_mw_per_h": 1, "p_min_mw": 40, "cost_0": 7}, UNITS[1]]
    events = {"id": "cheap", "availability": 0.3, "first_period": 2}, {"id": "cheap", "first_period": 4}
    result = solved(two_units(*events, units=units))
    assert of(result.generators, "cheap", "p_mw") == pytest.approx([80, 30, 30, 0], abs=1e-4)
    assert result.cost == pytest.approx(3 * 7 + 140 * 10 + 180 * 50)


@pytest.mark.parametrize("method", ["sqp", "ccp"])
@pytest.mark.parametrize(
    ("table", "row", "ranges", "left", "passed"),
    [
        ("compressors", {"ratio_max": 3, "flow_max_t_per_h": 60}, (LOW, HIGH), 0.25, [40, 15]),
        ("compressors", {"ratio_max": 3, "flow_max_t_per_h": 60, "reverse": "bypass"}, (LOW, HIGH), 0, [40, 0]),
        ("regulators", {}, (HIGH, LOW), 0, [40, 0]),
        ("valves", {}, (ANY, ANY), 0, [40, 0]),
        ("pipes", {"weymouth": 0.4}, (HIGH, LOW), 0.5, np.sqrt(0.4 * (60**2 - 20**2)) * np.array([1, 0.5])),
        ("pipes", {"weymouth": 0.6}, (HIGH, LOW), 0, [40, 0]),
    ],
)
def test_a_gas_branch_passes_only_what_is_left_of_it(table, row, ranges, left, passed, method):
    events = [{"id": "x", "availability": left} | SECOND]
    result = solved(two_nodes(*ranges, periods=2, events=events, **{table: [FORWARD | row]}), method=method)
    assert of(result.wells, "w0", "flow_t_per_h") == pytest.approx(passed, abs=2e-3)


@pytest.mark.parametrize(("table", "row"), [("valves", {}), ("compressors", {"ratio_max": 1.1})])
def test_a_branch_that_is_out_ties_no_pressures(table, row):
    case = two_nodes(LOW, HIGH, **{table: [FORWARD | row]})
    assert jccopf.solve(case).status == "infeasible"
    assert solved(case.replace(events=[{"id": "x"}])).cost == pytest.approx(400)


def test_each_half_of_a_shut_pipe_serves_its_own_end():
    case = two_nodes(ANY, ANY, pipes=[FORWARD | {"weymouth": 5, "linepack": 0.5}], events=[{"id": "x"}])
    result = solved(case.replace(gas_nodes=case.gas_nodes.assign(pressure_start_bar=[30, 50]), linepack_end_min_t=40))
    # The cheap end is packed by as much as the dear end is drawn down.
    assert result.gas_nodes.pressure_bar.tolist() == pytest.approx([60, 20], abs=1e-3)
    assert result.wells.flow_t_per_h.tolist() == pytest.approx([15, 25], abs=1e-3)


def test_a_derated_case_passes_the_checker_of_the_case_with_those_capacities():
    events = [{"id": name, "availability": 0.75} for name in ("w1", "p34", "c23", "l12", "s4")]
    result, plain = solved(short().replace(events=events)), short()
    plain = edited(edited(plain, "wells", "w1", flow_max_t_per_h=120), "pipes", "p34", weymouth=2.2 * 0.75**2)
    plain = edited(edited(plain, "compressors", "c23", flow_max_t_per_h=105), "lines", "l12", limit_mw=202.5)
    result.case = edited(plain, "storages", "s4", charge_max_t_per_h=22.5, discharge_max_t_per_h=22.5)
    assert_holds(result)
    assert result.cost == pytest.approx(solved(result.case).cost, rel=1e-6)
    assert result.cost > 1.001 * solved(short()).cost


def test_the_exact_check_refuses_a_dispatch_that_ignores_any_outage():
    case = edited(every_element(), "power_to_gas", "p2g", p_min_mw=2)
    case = edited(edited(case, "links", "dc", flow_min_mw=2), "batteries", "cell", standing_loss_per_h=0.1)
    case = edited(case, "batteries", "cell", energy_min_mwh=5)
    case = case.replace(second_fuels=[{"id": "oil", "generator": "ccgt", "cost": 1, "stock_start_t": 9}])
    schedule, errors = schedule_of(solved(case)), Quantiles(case.mixture, 0.05)
    for table in (table for table, kind in ELEMENTS.items() if kind.capacities):
        name = getattr(case, table).index[0]
        struck = case.replace(events=[{"id": name, "table": table, "availability": 0.01 * (table == "lines")}])
        assert broken_rules(worst_breaches(struck, schedule, errors)), table


def test_a_unit_whose_storage_is_out_takes_no_share():
    result = solved(short().replace(events=[{"id": "s7"} | SECOND]))
    assert (of(result.generators, "ocgt", "participation") > 0).tolist() == [True, False, True, True, True, True]


def test_times_take_every_period_that_they_touch_and_survive_writing(tmp_path):
    event = {"id": "CHEAP", "start": "2024-01-15 02:30+01:00", "end": "15 Jan 2024 03:00"}
    case = two_units(event, start="2024-01-15T00:00")
    case.write(tmp_path / "case")
    again = jccopf.read_case(tmp_path / "case")
    assert again.events.equals(case.events)
    assert Generators.of(again).on[:, 0].tolist() == [1, 0, 0, 1]
    assert digest(again) == digest(case) != digest(case.replace(events=None))
    hours = np.datetime64("2024-01-15T00", "s").astype(int) + 3600 * np.array([0, 2, 3])
    assert in_periods(case, hours)[["first_period", "last_period"]].to_numpy().tolist() == [[2, 2]]


def test_a_plan_does_not_see_a_surprise():
    case = two_units({"id": "cheap", "surprise": "yes"} | SECOND)
    assert solved(case).cost == pytest.approx(3200)
    assert solved(with_surprises(case)).cost == pytest.approx(6400)


@pytest.mark.parametrize(("surprise", "wanted"), [(0, [80, 80, 80, 0, 0, 80]), (1, [80, 80, 80, 80, 0, 80])])
def test_a_run_meets_an_event_once_and_knows_a_surprise_after_it_began(surprise, wanted, tmp_path):
    case = two_units({"id": "cheap", "first_period": 4, "last_period": 5, "surprise": surprise}, periods=2)
    case = case.replace(loads=[LOAD[0] | {"profile": "day"}], profiles={"day": [1, 1]})
    series = {"time": np.datetime64("2024-01-15T00") + np.arange(8), "day": 1.0}
    jccopf.roll(case, pd.DataFrame(series), 2, tmp_path / "run", step=2)
    run = jccopf.roll(case, pd.DataFrame(series), 3, tmp_path / "run", step=2)
    assert of(run.generators, "cheap", "p_mw") == pytest.approx(wanted, abs=1e-4)


def test_commit_starts_a_unit_for_an_outage():
    units = [UNITS[0] | {"p_min_mw": 10}, UNITS[1] | {"p_min_mw": 10, "min_up_h": 2, "p_start_mw": 0}]
    commitment = jccopf.commit(two_units({"id": "cheap", "first_period": 1, "last_period": 1}, units=units))
    assert commitment.on.to_numpy().T.tolist() == [[0, 1, 1, 1], [1, 1, 0, 0]]


def test_without_the_gas_network_its_events_go_too():
    case = start_values().replace(events=[{"id": "c23"}, {"id": "w6"}])
    assert solved(case, gas_network=False).case.events.id.tolist() == ["w6"]


@pytest.mark.parametrize(
    ("event", "column", "cause"),
    [
        ({"id": "c32"}, "id", "Did you mean 'c23'"),
        ({"id": "wind1"}, "id", "is a wind farm"),
        ({"id": "c23", "table": "pump"}, "table", "is not one of lines, generators"),
        ({"id": "c23", "table": "Pipe"}, "id", "is not an id in pipes"),
        ({"id": "v", "availability": 0.5}, "availability", "has no flow_max_t_per_h"),
        ({"id": "c23", "availability": 50}, "availability", "is above 1"),
        ({"id": "c23", "first_period": 1.5}, "first_period", "whole number"),
        ({"id": "c23", "first_period": 3, "last_period": 2}, "first_period", "is above last_period"),
        ({"id": "c23", "first_period": 1, "end": "2025-01-02"}, "first_period", "not both"),
        ({"id": "c23", "start": "2025-01-02", "end": "2025-01-02"}, "end", "after the start"),
        ({"id": "c23", "start": "soon"}, "start", "is not a time"),
    ],
)
def test_a_faulty_event_is_named(event, column, cause):
    with pytest.raises(jccopf.InputError) as error:
        every_element().replace(events=[{"id": "coal"}, event])
    (fault,) = error.value.faults
    assert (fault.row, fault.column) == (2, column)
    assert cause in fault.cause


def test_faults_that_span_tables():
    with pytest.raises(jccopf.InputError, match="is an id in generators and in wells"):
        short().replace(wells=short().wells.rename(index={"w1": "coal"}), events=[{"id": "coal"}])
    with pytest.raises(jccopf.InputError, match="a time needs a start"):
        two_units({"id": "cheap", "start": "2025-01-02"})
    with pytest.raises(jccopf.InputError, match="this generator has no gas_node"):
        short().replace(second_fuels=[{"id": "oil", "generator": "coal", "cost": 1, "stock_start_t": 1}])


def dual_fuel(periods, cost):
    """The unit burns 16 t/h, and its gas is cut from period 2 on."""
    return jccopf.make_case(
        periods=periods,
        generators=[UNITS[0] | {"gas_node": "n", "fuel_1": 0.2, "cost_1": 0}, UNITS[1]],
        loads=[LOAD[0] | {"profile": "day"}],
        profiles={"day": [1] * periods},
        gas_nodes=[{"id": "n", "pressure_min_bar": 20, "pressure_max_bar": 60}],
        wells=[{"id": "w", "node": "n", "flow_max_t_per_h": 100, "cost": 50}],
        second_fuels=[{"id": "oil", "generator": "cheap", "cost": cost, "stock_start_t": 24}],
        events=[{"id": "w", "first_period": 2}],
    )


def test_a_second_fuel_takes_over_until_its_stock_is_gone():
    result = solved(dual_fuel(3, 100))
    assert result.second_fuels.stock_t.iloc[[0, 2]].tolist() == pytest.approx([24, 0], abs=1e-4)
    assert result.summary["costs"]["second_fuel"] == pytest.approx(2400)
    assert result.cost == pytest.approx(16 * 50 + 2400 + 40 * 50)


def test_a_cheap_second_fuel_never_feeds_the_gas_network():
    case = dual_fuel(1, 1).replace(gas_loads=[{"id": "e", "node": "n", "flow_t_per_h": 5}])
    assert solved(case).cost == pytest.approx(16 + 5 * 50)


def test_a_run_carries_the_stock_of_a_second_fuel():
    series = pd.DataFrame({"time": np.datetime64("2024-01-15T00") + np.arange(4), "day": 1.0})
    run = jccopf.roll(dual_fuel(1, 100), series)
    assert run.second_fuels.stock_t.tolist() == pytest.approx([24, 8, 0, 0], abs=1e-4)
    burnt = run.periods.second_fuel_cost / 100
    assert burnt.tolist() == pytest.approx([0, 16, 8, 0], abs=TOLERANCE)


def dual_fuel_under_wind(stock, units=1, fuel_2=0.0, **more):
    """There is no gas at all. The units give 80 MW in all, and answer errors with a standard deviation of 10 MW."""
    unit = UNITS[0] | {"gas_node": "n", "storage": "s", "fuel_1": 0.2, "fuel_2": fuel_2}
    rates = {"charge_max_t_per_h": 30, "discharge_max_t_per_h": 30}
    return jccopf.make_case(
        periods=2,
        generators=[unit | {"id": f"g{k}"} for k in range(units)],
        loads=[LOAD[0] | {"p_mw": 100}],
        wind_farms=[{"id": "wind", "bus": "a", "capacity_mw": 60, "spill_cost": 1e4}],
        profiles={"wind": [20, 20]},
        mixture=jccopf.Mixture(("wind",), np.ones((2, 1)), np.zeros((2, 1, 1)), np.full((2, 1, 1, 1), 100.0)),
        gas_nodes=[{"id": "n", "pressure_min_bar": 20, "pressure_max_bar": 60}],
        storages=[{"id": "s", "node": "n", "level_max_t": 50, "level_start_t": 0} | rates],
        second_fuels=[
            {"id": f"oil{k}", "generator": f"g{k}", "cost": 100, "stock_start_t": stock / units} for k in range(units)
        ],
        **more,
    )


@pytest.mark.parametrize("curtailment", ["fixed", "proportional"])
@pytest.mark.parametrize(("units", "fuel_2"), [(1, 0), (2, 1e-3)])
def test_a_second_fuel_covers_the_swings_as_far_as_its_stock_goes(curtailment, units, fuel_2):
    highest = (80 + 10 * norm.ppf(0.95)) / units
    needed = 2 * units * (0.2 * highest + fuel_2 * highest**2)
    result = solved(dual_fuel_under_wind(1.001 * needed, units, fuel_2, curtailment=curtailment))
    assert result.cost == pytest.approx(2 * (80 * 10 + 100 * (0.2 * 80 + fuel_2 * 80**2 / units)), rel=1e-5)
    too_little = dual_fuel_under_wind(0.99 * needed, units, fuel_2, curtailment=curtailment)
    assert jccopf.solve(too_little).status == "infeasible"
