"""Wind farms, their history and the load, added to an imported grid."""

import numpy as np
import pandas as pd
import pytest
from rts_gmlc import rts_day, rts_sources

import jccopf
from jccopf.cli.main import main

TIMES = pd.date_range("2024-01-01", periods=30 * 24, freq="h")
FARMS = pd.DataFrame({"id": ["hill"], "bus": [30], "capacity_mw": [50]})


@pytest.fixture(scope="module")
def history():
    random = np.random.default_rng(0)
    forecast = random.uniform(10, 40, len(TIMES)).round(1)
    actual = (forecast + random.normal(0, 3, len(TIMES))).round(1)
    return pd.DataFrame({"time": TIMES, "hill_forecast": forecast, "hill_actual": actual})


def test_a_table_of_wind_gives_a_case_that_solves(file, history, tmp_path):
    history.to_csv(tmp_path / "history.csv", index=False)
    FARMS.to_csv(tmp_path / "farms.csv", index=False)
    sources = ["--power", file("three.m"), "--wind", tmp_path / "farms.csv", "--history", tmp_path / "history.csv"]
    assert main(["import", *sources, "--start", "2024-01-25", "--out", tmp_path / "case"]) == 0
    case = jccopf.read_case(tmp_path / "case")
    assert case.profiles["hill"].tolist() == history.hill_forecast[24 * 24 : 25 * 24].tolist()
    assert (len(case.history), len(case.holdout)) == (24 * 24, 6 * 24)
    result = jccopf.solve(case, error_model="gaussian")
    assert result.summary["mean_reserve_up_mw"] == pytest.approx(1.645 * 3, rel=0.2)


def test_rows_with_no_actuals_are_the_horizon(file, imported, history):
    tomorrow = history.assign(hill_actual=history.hill_actual.where(history.index < len(history) - 12))
    case, _ = imported(file("three.m"), wind=FARMS, history=tomorrow)
    assert (case.start, case.periods, case.holdout) == (TIMES[-12], 12, None)


def test_finer_actuals_are_averaged_and_a_generator_becomes_the_farm(file, imported):
    quarters = pd.date_range(TIMES[0], periods=4 * len(TIMES), freq="15min")
    forecast, actual = (
        pd.DataFrame({"gen3": 20.0}, TIMES),
        pd.DataFrame({"gen3": [10, 20, 30, 32] * len(TIMES)}, quarters),
    )
    case, _ = imported(file("three.m"), wind_forecast=forecast, wind_actual=actual)
    assert case.wind_farms.loc["gen3", ["bus", "capacity_mw"]].tolist() == ["30", 60]
    assert set(case.history.actual.ravel()) == {23}


@pytest.mark.parametrize("column", ["load30", "bus30", "area2", "Demand"])
def test_load_is_given_by_load_bus_area_or_in_all(file, imported, column):
    for options in ({"load": {column: [29, 58]}}, {"load_profile": {column: [0.2, 0.4]}}):
        case, _ = imported(file("three.m"), **{name: pd.DataFrame(table) for name, table in options.items()})
        made = jccopf.solve(case).generators.groupby("period").p_mw.sum()
        assert made.tolist() == pytest.approx([29 + 5, 58 + 5])


def test_remarks_and_buses_saved_as_floats_are_understood(file, imported, history):
    farms = file("farms.csv", text="id,bus,capacity_mw\nhill,30.0,50\n")
    load = pd.DataFrame({"time": TIMES[-2:], "bus30": [29, 58], "Remarks": ["checked", ""]})
    case, _ = imported(file("three.m"), wind=farms, history=history, load=load)
    assert case.wind_farms.bus["hill"] == "30" and case.profiles["bus30_profile"].tolist() == [0.2, 0.4]


def test_minimum_outputs_above_the_load_point_to_commit(file, imported):
    assert "jccopf commit" in imported(file("three.m"), load=pd.DataFrame({"load30": [1, 100]}))[1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"wind": None}, "needs a bus"),
        ({"wind": FARMS.assign(id="hil")}, "Did you mean 'hill'"),
        ({"wind": FARMS.assign(bus=40)}, "not a bus in service"),
        ({"start": "2025-01-01"}, "choose the horizon with --start"),
        ({"start": "Monday"}, "ISO time"),
        ({"periods": 0}, "periods is 0"),
        ({"history": None}, "need forecasts"),
        ({"load": pd.DataFrame({"bus31": [1.0]})}, "Did you mean 'bus30'"),
    ],
)
def test_series_that_do_not_fit_are_refused(file, imported, history, options, cause):
    with pytest.raises(jccopf.InputError, match=cause):
        imported(file("three.m"), **{"wind": FARMS, "history": history} | options)


def test_a_day_of_rts_gmlc_has_its_files_numbers(data_dir):
    case, sources = rts_day(data_dir), rts_sources(data_dir)
    load, wind = (pd.read_csv(sources[name]).query("Month == 7 and Day == 15") for name in ("load", "wind_forecast"))
    demand = case.profiles[case.loads.profile].to_numpy() @ case.loads.p_mw
    assert demand == pytest.approx(load[["1", "2", "3"]].sum(axis=1).to_numpy())
    assert case.profiles[case.wind_farms.index].to_numpy() == pytest.approx(wind[case.wind_farms.index].to_numpy())
    units = pd.read_csv(sources["generators"], index_col="GEN UID").loc[case.generators.index]
    for ours, theirs in (("min_up_h", "Min Up Time Hr"), ("min_down_h", "Min Down Time Hr"), ("p_min_mw", "PMin MW")):
        assert case.generators[ours].tolist() == units[theirs].tolist()
    assert case.links[["flow_min_mw", "flow_max_mw"]].to_numpy().tolist() == [[-100, 100]]
