"""Wind farms, their history and the load, added to an imported grid."""

import json

import numpy as np
import pandas as pd
import pytest
from rts_gmlc import rts_day, rts_folder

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


def test_a_horizon_that_no_case_can_hold_is_refused_before_any_file_is_read(tmp_path):
    with pytest.raises(jccopf.InputError, match=r"periods is 150000.*at most 110,000"):
        jccopf.import_case(tmp_path / "absent.m", periods=150_000)


@pytest.mark.parametrize("hours_before", [0, 30])
def test_no_row_from_the_horizon_on_is_learned_from(file, imported, history, hours_before):
    case, notes = imported(file("three.m"), wind=FARMS, history=history, start=TIMES[hours_before])
    assert case.holdout.time.tolist() == TIMES[hours_before:].tolist()
    if hours_before:
        assert case.history.time.tolist() == TIMES[:hours_before].tolist()
    else:
        assert case.history is None and "no actuals before the horizon" in notes


def test_a_forecast_that_comes_too_late_is_said_to(file, imported):
    load = pd.DataFrame({"time": TIMES[:4], "issued": TIMES[:4] - TIMES.freq, "bus30": 50})
    with pytest.raises(jccopf.InputError, match=r"period 3, .* that was issued by the start"):
        imported(file("three.m"), load=load)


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
        ({"start": "9999-12-31T23:00", "series_format": jccopf.SeriesFormat(zone="US/Pacific")}, "which is no date"),
        ({"start": "Monday"}, "ISO time"),
        ({"curtailment": "shared"}, "one of proportional, fixed"),
        ({"periods": 0}, "periods is 0"),
        ({"history": None}, "need forecasts"),
        ({"load": pd.DataFrame({"bus31": [1.0]})}, "Did you mean 'bus30'"),
    ],
)
def test_series_that_do_not_fit_are_refused(file, imported, history, options, cause):
    with pytest.raises(jccopf.InputError, match=cause):
        imported(file("three.m"), **{"wind": FARMS, "history": history} | options)


def test_a_day_of_rts_gmlc_has_its_files_numbers(data_dir, imported):
    folder = rts_folder(data_dir)
    sources = {
        "generators": folder / "SourceData/gen.csv",
        "wind_forecast": folder / "timeseries_data_files/WIND/DAY_AHEAD_wind.csv",
        "wind_actual": folder / "timeseries_data_files/WIND/REAL_TIME_wind.csv",
        "load": folder / "timeseries_data_files/Load/DAY_AHEAD_regional_Load.csv",
    }
    case, _ = imported(folder / "RTS_GMLC.m", **sources, start="2020-07-15")
    load, wind = (pd.read_csv(sources[name]).query("Month == 7 and Day == 15") for name in ("load", "wind_forecast"))
    demand = case.profiles[case.loads.profile].to_numpy() @ case.loads.p_mw
    assert demand == pytest.approx(load[["1", "2", "3"]].sum(axis=1).to_numpy())
    assert case.profiles[case.wind_farms.index].to_numpy() == pytest.approx(wind[case.wind_farms.index].to_numpy())
    units = pd.read_csv(sources["generators"], index_col="GEN UID").loc[case.generators.index]
    for ours, theirs in (("min_up_h", "Min Up Time Hr"), ("min_down_h", "Min Down Time Hr"), ("p_min_mw", "PMin MW")):
        assert case.generators[ours].tolist() == units[theirs].tolist()
    assert case.links[["flow_min_mw", "flow_max_mw"]].to_numpy().tolist() == [[-100, 100]]


def demand_of(run):
    return run.periods["demand_mw"].to_numpy() - 5  # less the grid's shunt


@pytest.mark.parametrize("with_wind", [True, False])
def test_a_rolling_run_follows_the_load_and_the_sun_past_the_horizon(file, history, tmp_path, with_wind):
    load = pd.DataFrame({"time": TIMES, "bus30": 60 + np.arange(len(TIMES)) % 37})
    sun = pd.DataFrame({"time": TIMES, "gen3 [kW]": 1000 * (np.arange(len(TIMES)) % 7)})
    flags = ["--start", "2024-01-25", "--periods", 2, "--out", tmp_path / "case"]
    for flag, table in {
        "load": load,
        "availability": sun,
        **({"history": history, "wind": FARMS} if with_wind else {}),
    }.items():
        table.to_csv(tmp_path / f"{flag}.csv", index=False)
        flags += [f"--{flag}", tmp_path / f"{flag}.csv"]
    assert main(["import", "--power", file("three.m"), *flags]) == 0
    assert main(["check", tmp_path / "case"]) == 0
    run = jccopf.roll(
        tmp_path / "case", tmp_path / "case" / "holdout.csv", 3, step=2, error_model="gaussian" if with_wind else None
    )
    assert demand_of(run) == pytest.approx(load.bus30[576:582].to_numpy())
    assert (run.generators.query("id == 'gen3'").p_mw.to_numpy() <= np.arange(576, 582) % 7 + 1e-6).all()


def test_a_load_that_ends_before_the_holdout_is_repeated_and_said_so(file, imported, history):
    load = pd.DataFrame({"time": TIMES[600:606], "bus30": [29, 58, 87, 116, 145, np.nan]})
    case, notes = imported(file("three.m"), wind=FARMS, history=history, load=load, start=TIMES[600], periods=2)
    assert case.holdout.others["bus30_profile"][:9].tolist() == pytest.approx([0.2, 0.4, 0.6, 0.8, 1, 0.8, 1, 0.8, 1])
    assert "no value for 115 periods" in notes


def test_a_unit_out_of_service_runs_by_its_availability(file, imported):
    assert "stay off, unless --availability" in imported(file("three.m"), load=pd.DataFrame({"bus30": [90, 90]}))[1]
    costs = pd.DataFrame({"id": ["gen3"], "cost_1": [0.5]})
    case, notes = imported(file("three.m"), generators=costs, availability=pd.DataFrame({"gen3": [0, 12.5]}))
    made = jccopf.solve(case).generators.query("id == 'gen3'").p_mw
    assert made.tolist() == pytest.approx([0, 12.5], abs=1e-4) and case.generators.cost_1["gen3"] == 0.5
    assert "out of service run" in notes


def test_a_year_on_the_local_clock_imports_and_rolls(file, imported):
    local = pd.date_range("2023-10-01", "2023-11-01", freq="h", tz="Europe/Berlin").tz_localize(None)
    values = np.random.default_rng(2).uniform(10, 40, (3, len(local)))
    forecast, actual, load = (
        pd.DataFrame({"time": local, name: row}) for name, row in zip(("hill", "hill", "bus30"), values, strict=True)
    )
    tables = {
        "wind": FARMS,
        "wind_forecast": forecast,
        "wind_actual": actual,
        "load": load.assign(bus30=load.bus30 + 60),
    }
    case, _ = imported(file("three.m"), **tables, start="2023-10-28T23:00", periods=2)
    with pytest.warns(jccopf.JccopfWarning, match="the clocks seem to go back"):
        assert len(jccopf.roll(case, case.holdout, 3, step=2, error_model="gaussian").periods) == 6
    with pytest.raises(jccopf.InputError, match="clocks seem to go back there: give --zone"):
        imported(file("three.m"), **tables, start="2023-10-29")
    told = jccopf.SeriesFormat(zone="Europe/Berlin")
    case, _ = imported(file("three.m"), **tables, start="2023-10-29", periods=25, series_format=told)
    assert case.start == pd.Timestamp("2023-10-28T22:00")
    assert case.profiles["hill"].tolist() == forecast.hill[local.day == 29].tolist()


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ({"Hour Ending": ["01/30/2024 23:00", "01/30/2024 24:00"], "SYSTEM": [29, 58]}, {}),
        ({"MTU (UTC)": TIMES[-2:], "Area": "XX", "Actual Total Load [GW] - Zone 1": [0.029, 0.058]}, {}),
        ({"Interval End": TIMES[-2:] + TIMES.freq, "RRP": 3, "TOTALDEMAND": [29, 58]}, {"load_column": "totaldemand"}),
        ({"Time Stamp": TIMES[-2:], "Name": "bus30", "PTID": 7, "Load": [29, 58]}, {}),
        ({"Datum von": pd.date_range(TIMES[-2], periods=4, freq="30min"), "Last [MWh]": [14, 15, 28, 30]}, {}),
        (
            {"time": pd.date_range(TIMES[-2], periods=8, freq="15min"), "x": [28, None, 30, None, 58, None, 58, None]},
            {},
        ),
    ],
)
def test_an_operators_load_gives_the_same_two_hours(file, imported, table, options):
    told = jccopf.SeriesFormat(**options)
    case, notes = imported(file("three.m"), load=pd.DataFrame(table), period_hours=1, series_format=told)
    assert (case.start, case.profiles.to_numpy().ravel().tolist()) == (TIMES[-2], pytest.approx([0.2, 0.4]))
    assert "load is read as" in notes


def test_every_command_takes_the_flags(file, history, tmp_path, capsys):
    own, theirs, case, model = (tmp_path / name for name in ("own.csv", "theirs.csv", "case", "model.json"))
    history.to_csv(own, index=False)
    kilowatts = {"a": 1000 * history.hill_forecast, "b": 1000 * history.hill_actual}
    pd.DataFrame({"time": TIMES + TIMES.freq} | kilowatts).to_csv(theirs, index=False)
    FARMS.to_csv(tmp_path / "farms.csv", index=False)
    flags = ["--forecast-column", "hill=a", "--actual-column", "b", "--unit", "kW", "--stamp", "end"]

    def summaries(*words, key):
        found = []
        for source, more in ((own, []), (theirs, flags)):
            assert main([*(source if word is None else word for word in words), *more, "--json"]) == 0
            found.append(json.loads(capsys.readouterr().out)[key])
        return found

    grid = ["--power", file("three.m"), "--wind", tmp_path / "farms.csv", "--periods", 2, "--start", "2024-01-25"]
    assert summaries("import", *grid, "--history", None, "--out", case, key="periods") == [2, 2]
    assert jccopf.read_case(case).holdout.errors[:, 0] == pytest.approx(
        (history.hill_actual - history.hill_forecast)[576:]
    )
    assert "end from 'time'" in summaries("fit", None, "--kind", "gaussian", "--out", model, key="reading")[1]
    assert summaries("predict", model, None, "--out", tmp_path / "mixture.json", key="periods") == [720, 720]
    assert summaries("backtest", model, None, key="rows") == [720, 720]
    costs = []
    for source, more in ((own, []), (theirs, flags)):
        out = ["--out", tmp_path / source.stem, "--error-model", model, "--windows", 2, "--start", "2024-01-26"]
        assert main(["roll", case, "--series", source, *out, *more]) == 0
        costs.append(jccopf.read_run(tmp_path / source.stem).windows.cost.tolist())
    assert costs[0] == pytest.approx(costs[1])
    theirs.replace(case / "history.csv")
    (case / "holdout.csv").unlink()
    assert (
        main(["check", case, *flags]) == 0
        and "read as 720 rows of 1 h from 2024-01-01T00:00" in capsys.readouterr().out
    )


def test_rts_gmlc_keeps_each_days_load(data_dir):
    case = rts_day(data_dir, curtailment="proportional")
    assert case.curtailment == "proportional"
    demand = case.holdout.others[case.loads.profile].to_numpy() @ case.loads.p_mw.to_numpy()
    assert demand[:72].reshape(3, 24).max(axis=1).round().tolist() == [7272, 7587, 7811]
