"""RTS-GMLC's SourceData folder: a small made-up one, and the real one."""

import numpy as np
import pandas as pd
import pytest
from rts_gmlc import rts_day, rts_folder

import jccopf

DAYS = 8
HOURS = np.arange(24 * DAYS)
SUN = np.maximum(30 * np.sin((HOURS % 24 - 6) * np.pi / 12), 0).round(1)
WIND = (20 + 10 * np.sin(HOURS / 5)).round(1)
LOAD = 100 + HOURS % 24 + HOURS // 24
STEAM = {
    "GEN UID": "steam",
    "Bus ID": 1,
    "Unit Type": "STEAM",
    "Category": "Coal",
    "Fuel": "Coal",
    "PMax MW": 200,
    "PMin MW": 50,
    "Min Down Time Hr": 4,
    "Ramp Rate MW/Min": 2,
    "Start Time Cold Hr": 12,
    "Start Time Warm Hr": 8,
    "Start Heat Cold MBTU": 500,
    "Start Heat Warm MBTU": 400,
    "Start Heat Hot MBTU": 300,
    "Non Fuel Start Cost $": 10,
    "Fuel Price $/MMBTU": 2,
    "Output_pct_0": 0.25,
    "Output_pct_1": 0.5,
    "Output_pct_2": 1,
    "HR_avg_0": 12000,
    "HR_incr_1": 8000,
    "HR_incr_2": 10000,
    "VOM": 1,
    "Emissions CO2 Lbs/MMBTU": 200,
}


def plant(name, kind, category, size, **cells):
    return {"GEN UID": name, "Bus ID": 2, "Unit Type": kind, "Category": category, "Fuel": category} | {
        "PMax MW": size,
        **cells,
    }


def dated(per_hour=1, **columns):
    time = pd.date_range("2020-01-01", periods=len(HOURS) * per_hour, freq=f"{60 // per_hour}min")
    period = np.arange(len(time)) % (24 * per_hour) + 1
    values = {name: np.repeat(column, per_hour) for name, column in columns.items()}
    return pd.DataFrame({"Year": time.year, "Month": time.month, "Day": time.day, "Period": period, **values})


def pointers(name, parameter, file):
    return [
        {"Simulation": run, "Object": name, "Parameter": parameter, "Data File": f"../SERIES/{run}_{file}.csv"}
        for run in ("DAY_AHEAD", "REAL_TIME")
    ]


@pytest.fixture
def folder(tmp_path):
    battery = plant("cell", "STORAGE", "Storage", 10, **{"Pump Load MW": 8, "Storage Roundtrip Efficiency": 85})
    plants = [
        plant("sun", "PV", "Solar PV", 40),
        plant("roof", "RTPV", "Solar RTPV", 40),
        plant("mill", "WIND", "Wind", 50),
    ]
    tables = {
        "bus": {"Bus ID": [1, 2, 3], "Bus Type": ["Ref", "PQ", "PV"], "MW Load": [30, 90, 0], "Area": [1, 1, 2]},
        "branch": [
            {"UID": "A1", "From Bus": 1, "To Bus": 2, "X": 0.1, "Cont Rating": 300, "Tr Ratio": 0},
            {"UID": "A2", "From Bus": 2, "To Bus": 3, "X": 0.2, "Cont Rating": 300, "Tr Ratio": 1.05},
        ],
        "dc_branch": [{"UID": "DC1", "From Bus": 1, "To Bus": 3, "MW Load": 25}],
        "gen": [STEAM, STEAM | {"GEN UID": "far", "Bus ID": 3}, *plants, battery],
        "storage": [
            {
                "GEN UID": "cell",
                "Storage": "top",
                "Max Volume GWh": 0.04,
                "Initial Volume GWh": 0.02,
                "position": "head",
            }
        ],
        "reserves": [
            {"Reserve Product": "Spin", "Timeframe (sec)": 600, "Requirement (MW)": 4, "Direction": "Up"}
            | {"Eligible Regions": "(1)", "Eligible Device SubCategories": "(Coal,Solar PV,Wind)"}
        ],
        "timeseries_pointers": [
            *pointers("sun", "PMax MW", "pv"),
            *pointers("roof", "PMax MW", "rtpv"),
            *pointers("roof", "PMin MW", "rtpv"),
            *pointers("mill", "PMax MW", "wind"),
            *pointers("1", "MW Load", "load"),
            *pointers("Spin", "Requirement", "spin"),
        ],
    }
    days = {"Year": 2020, "Month": 1, "Day": range(1, DAYS + 1)}
    series = {
        "DAY_AHEAD_pv": dated(sun=SUN),
        "DAY_AHEAD_rtpv": dated(roof=SUN / 2),
        "DAY_AHEAD_wind": dated(mill=WIND),
        "REAL_TIME_wind": dated(12, mill=WIND + 2),
        "DAY_AHEAD_load": dated(**{"1": LOAD}),
        "DAY_AHEAD_spin": pd.DataFrame(days | {str(hour): hour / 2 for hour in range(1, 25)}),
    }
    for name, files in (("SourceData", tables), ("series", series)):
        (tmp_path / name).mkdir()
        for file, rows in files.items():
            pd.DataFrame(rows).to_csv(tmp_path / name / f"{file}.csv", index=False, na_rep="NA")
    return tmp_path / "SourceData"


@pytest.fixture
def whole(imported):
    return lambda folder: imported(folder, start="2020-01-07")


def test_units_have_their_heat_rates_starts_and_emissions(folder, whole):
    case, _ = whole(folder)
    steam = case.generators.loc["steam"]
    curve = case.cost_curves.query("generator == 'steam'")[["p_mw", "cost_per_h"]]
    assert curve.to_numpy().tolist() == [[50, 2 * 600 + 50], [100, 2 * 1000 + 100], [200, 2 * 2000 + 200]]
    assert (steam.start_cost, steam.start_time_h, steam.ramp_up_mw_per_h, steam.carrier) == (610, 12, 120, "coal")
    later_starts = case.start_costs.query("generator == 'steam'")[["off_h", "extra_cost"]]
    assert later_starts.to_numpy().tolist() == [[8, 200], [12, 400]]
    assert steam.co2_t_per_mwh == pytest.approx(0.907, abs=1e-3)


def test_the_grid_storage_and_products_are_read(folder, whole):
    case, _ = whole(folder)
    assert case.lines.reactance.tolist() == pytest.approx([0.1, 0.21])
    assert case.links.loc["DC1", ["flow_min_mw", "flow_max_mw"]].tolist() == [-25, 25]
    columns = ["energy_max_mwh", "energy_start_mwh", "charge_max_mw", "discharge_max_mw", "charge_efficiency"]
    assert case.batteries.loc["cell", columns].tolist() == [40, 20, 8, 10, 0.85]
    spin = case.reserve_products.loc["Spin"]
    assert (spin.direction, spin.response_minutes) == ("up", 10)
    assert (spin.requirement_mw * case.profiles[spin.profile]).tolist() == pytest.approx(np.arange(1, 25) / 2)
    assert case.reserve_providers.generator.tolist() == ["steam", "sun"]


def test_a_plant_with_no_real_time_file_is_certain(folder, whole):
    case, notes = whole(folder)
    assert "no real-time file, so they are certain: sun, roof" in notes
    assert case.history.variables == ("mill",) and case.history.errors == pytest.approx(2)
    assert case.generators.must_take[["sun", "roof"]].tolist() == [0, 1]
    run = jccopf.roll(case, case.holdout, step=24, windows=2, uncertainty="deterministic")
    assert run.periods.demand_mw.to_numpy() == pytest.approx(LOAD[-48:])
    assert run.generators.query("id == 'roof'").actual_p_mw.to_numpy() == pytest.approx(SUN[-48:] / 2, abs=1e-4)


def test_real_time_files_make_pv_and_an_areas_load_uncertain(folder, whole):
    dated(12, sun=0.9 * SUN).to_csv(folder.parent / "series" / "REAL_TIME_pv.csv", index=False)
    dated(12, **{"1": LOAD + 3}).to_csv(folder.parent / "series" / "REAL_TIME_Load.csv", index=False)
    case, _ = whole(folder)
    assert case.wind_farms.carrier.to_dict() == {"sun": "PV", "mill": "wind"}
    assert case.loads.area.tolist() == ["area1", "area1"]
    assert case.history.marginal(["area1"]).errors == pytest.approx(3)


@pytest.mark.parametrize(
    ("file", "old", "new", "fault"),
    [
        ("gen", "12000", "high", r"gen.csv, row 2, column HR_avg_0"),
        ("gen", "far,3", "far,4", r"gen.csv, row 3, column Bus ID: '4' is not a bus"),
        ("branch", "Cont Rating", "Rating", r"branch.csv.*no column Cont Rating"),
        ("storage", "head", "tail", r"no head storage for 'cell'"),
        ("timeseries_pointers", "DAY_AHEAD_pv", "DAY_AHEAD_sun", r"row 2, column Data File: there is no file"),
        ("timeseries_pointers", "DAY_AHEAD_pv", "DAY_AHEAD_wind", r"DAY_AHEAD_wind.csv has no column 'sun'"),
    ],
)
def test_a_fault_names_its_place(folder, whole, file, old, new, fault):
    path = folder / f"{file}.csv"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(jccopf.InputError, match=fault):
        whole(folder)


def test_the_real_folder_agrees_with_its_matpower_file_and_its_series(data_dir):
    case = rts_day(data_dir)
    folder = rts_folder(data_dir)
    with pytest.warns(jccopf.JccopfWarning):
        matpower = jccopf.import_case(folder / "RTS_GMLC.m")
    line_data = ["reactance", "resistance", "charging", "tap_ratio", "limit_mw"]
    assert case.lines[line_data].to_numpy() == pytest.approx(matpower.lines[line_data].to_numpy())
    bus_data = ["voltage_pu", "shunt_mvar", "is_reference"]
    assert case.buses[bus_data].to_numpy() == pytest.approx(matpower.buses[bus_data].to_numpy(), nan_ok=True)
    ours, theirs = (each.cost_curves.groupby("generator").cost_per_h.agg(["min", "max"]) for each in (case, matpower))
    assert len(ours) > 70 and ours.to_numpy() == pytest.approx(theirs.loc[ours.index].to_numpy(), rel=1e-4)
    assert [len(case.tables[name]) for name in ("wind_farms", "batteries", "links", "reserve_products")] == [4, 1, 1, 7]
    units = case.generators
    assert (units.must_take > 0).tolist() == units.index.str.contains("RTPV|HYDRO").tolist()
    assert not units.participation[units.must_take > 0].any()
    for path in ("PV/DAY_AHEAD_pv.csv", "RTPV/DAY_AHEAD_rtpv.csv", "Hydro/DAY_AHEAD_hydro.csv"):
        published = pd.read_csv(folder / "timeseries_data_files" / path).query("Month == 7 and Day == 15").iloc[:, 4:]
        plants = units.loc[published.columns]
        available = case.profiles[plants.availability_profile].to_numpy() * plants.p_max_mw.to_numpy()
        assert available == pytest.approx(published.to_numpy(), abs=0.1)
