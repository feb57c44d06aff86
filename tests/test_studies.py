"""The studies of the paper at their quick sizes, as in a bare clone with no extra installed."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy import stats

import jccopf

SCRIPTS = Path(__file__).parents[1] / "scripts"
sys.path.insert(0, str(SCRIPTS))
import run_studies  # noqa: E402
from studies import STUDIES, WINDS, gas_loads, gas_network, rates, rivals  # noqa: E402
from studies.law import draw_trajectories  # noqa: E402
from studies.setting import Setting  # noqa: E402
from studies.short_periods import short_system  # noqa: E402

EXTRAS = ("sklearn", "casadi", "dask", "distributed", "gurobipy", "pypsa", "pandapower", "psutil")
WITHOUT_EXTRAS = (
    f"import sys; sys.modules.update(dict.fromkeys({EXTRAS})); sys.path.insert(0, sys.argv.pop(1)); "
    "import run_studies; sys.exit(run_studies.main())"
)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("studies")
    command = [sys.executable, "-c", WITHOUT_EXTRAS, str(SCRIPTS), "--quick", "--out", str(folder)]
    done = subprocess.run(command, env=os.environ | {"JCCOPF_DATA": ""}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


def test_every_study_runs_and_its_tables_make_sense(out):
    """One test, so that a parallel run of the suite runs the studies once."""
    for wind in WINDS:
        assert sorted(path.name for path in (out / wind).iterdir()) == sorted(STUDIES)
        tables = {path.stem: pd.read_csv(path) for path in (out / wind).glob("*/*.csv")}
        figures = {path.stem: imread(path) for path in (out / wind).glob("*/*.png")}
        assert set(figures) == {f"fig{number}" for number in (*range(4, 13), "13_14", 15, 16)}
        assert all((picture[..., 0] != picture[..., 2]).any() for picture in figures.values()), "no coloured line"
        for name, table in tables.items():
            if "rate_pct" in table:
                rated = table.dropna(subset="rate_pct")
                assert len(rated) and rated["rate_pct"].between(rated["low_pct"], rated["high_pct"]).all(), name
        for check in (check_rivals, check_fits, check_methods, check_gas, check_sensitivities, check_windows):
            check(tables, wind)


def check_rivals(tables, wind):
    methods = tables["table1"].groupby("method").first()
    assert (methods["status"] == "solved").all() and len(methods) == 3
    assert methods["cost"].idxmax() == methods["rate_pct"].idxmin() == "robust"
    assert methods.loc["chance", "rate_pct"] == pytest.approx(5, abs=1.5)


def check_fits(tables, wind):
    fits = tables["table2"].set_index("fit")
    assert fits["components"][["Gaussian", "GMM-2", "GMM-3"]].tolist() == [1, 2, 3]
    assert fits["aic"][["Gaussian", "GMM-2", "GMM-3", "DPGMM"]].is_monotonic_decreasing
    assert fits.loc["DPGMM", "test_log_density"] > fits.loc["Gaussian", "test_log_density"]
    assert fits.loc["DPGMM", "cost"] == pytest.approx(tables["table1"]["cost"].iloc[-1])
    assert set(tables["backtest" if wind == "history" else "other_laws"]["fit"]) == set(fits.index)


def check_methods(tables, wind):
    points = tables["table3"].set_index("solution")
    assert points.loc["relaxation", "gap_pct"] > 1 > 1e-3 > points["gap_pct"][["ccp", "sqp"]].max()
    assert tables["table1"]["cost"].iloc[-1] == pytest.approx(points.loc["ccp", "cost"], rel=1e-9)
    assert points.loc["relaxation", "cost"] <= points.loc["ccp", "cost"] * (1 + 1e-4)
    assert points.loc["ccp", "cost"] == pytest.approx(points.loc["sqp", "cost"], rel=5e-3)
    large = tables["table7"]
    assert set(large["method"]) == {"ccp", "sqp"} and np.ptp(large["cost"]) < 5e-3 * large["cost"].min()
    assert (large["rounds"] > 0).all() and (large["solver_seconds"] <= large["seconds"]).all()


def check_gas(tables, wind):
    costs = tables["totals"].groupby("gas_network")["cost"].first()
    assert costs["without"] < costs["with"]
    nodes = tables["fig9_pressures"]
    assert nodes["pressure_bar"].between(nodes["pressure_min_bar"] - 1e-3, nodes["pressure_max_bar"] + 1e-3).all()
    # This storage buffers one gas load of 65 t/h and no unit.
    alone = tables["fig12_means"].query("id == 's5'")
    assert alone["mean_reserve"].tolist() == pytest.approx(list(stats.norm.isf(0.05) * 65 * alone["spread"]), abs=1e-3)


def check_sensitivities(tables, wind):
    costs = tables["table4"]
    assert costs["epsilon"].tolist() == [0.1, 0.05, 0.01] and (np.diff(costs["cost"]) > 0).all()
    assert np.allclose(costs["power_cost"] + costs["gas_cost"], costs["cost"]) and (costs > 0).all(axis=None)
    kinds = tables["table5"].query("constraints in ['line', 'reserve', 'storage']")
    assert (kinds["binding"] > 0).all()
    assert np.allclose(kinds["rate_pct"], 100 * kinds["epsilon"], rtol=0.25, atol=1)
    sizes = tables["table6"].query("constraints == 'reserve'")
    assert len(sizes) == 3 and sizes["trajectories"].is_monotonic_increasing
    assert sizes["mean_pct"].between(sizes["min_pct"], sizes["max_pct"]).all()
    assert np.allclose(sizes["mean_pct"], 5, atol=2.5)


def check_windows(tables, wind):
    for path, figure, most, minutes in (("fig10", "fig11", "GMM-3", 5), ("fig15", "fig16", "GMM-10", 15)):
        windows, means = tables[f"{path}_windows"], tables[f"{figure}_means"].query("constraints == 'reserve'")
        assert (windows["status"] == "solved").all()
        assert (pd.to_datetime(windows["time"]).diff().dropna() == pd.Timedelta(minutes=minutes)).all()
        assert ((windows["components"] - windows["dirichlet_components"]).abs() <= 2).all()
        assert means["fit"].tolist() == ["DPGMM", "Gaussian", "GMM-2", most]
        assert means["rate_pct"].iloc[0] == pytest.approx(5, abs=2)
        by_fit = tables[f"{figure}_rates"].groupby("fit", sort=False)["rate_pct"]
        assert np.allclose(by_fit.mean(), means["rate_pct"]) and (by_fit.size() == len(windows)).all()


@pytest.mark.parametrize("real", [False, True])
def test_the_storages_can_carry_the_uncertain_gas_loads_for_a_whole_day(real, request):
    """The quick horizon is too short to show this, as storage reserves add up."""
    case = Setting("law", request.getfixturevalue("data_dir") if real else None, quick=False, seed=0).small_case
    wind = jccopf.Mixture.certain(case.periods, case.wind_farms.index.tolist())
    mixture = gas_loads.joined(wind, max(gas_loads.SPREADS) * case.gas_loads["flow_t_per_h"])
    assert jccopf.solve(gas_loads.with_storages(case), mixture=mixture).status == "solved"


def test_intervals_cover_the_true_rate_where_periods_break_together():
    rng, covered = np.random.default_rng(0), []
    for _ in range(400):
        errors = np.sqrt(0.8) * rng.standard_normal((500, 1)) + np.sqrt(0.2) * rng.standard_normal((500, 24))
        broken = errors > stats.norm.isf(0.05)
        found = rates.with_interval(np.array([broken[batch].mean() for batch in rates.batches(500)]), 500)
        covered.append(found["low_pct"] <= 5 <= found["high_pct"])
    assert 0.92 <= np.mean(covered) <= 0.99
    exact = stats.binomtest(0, 1000).proportion_ci()
    assert list(rates.with_interval(np.zeros(20), 1000).values()) == pytest.approx([0, 0, 100 * exact.high])
    assert rates.with_interval(np.r_[1e-4, np.zeros(19)], 1000)["high_pct"] == pytest.approx(100 * exact.high)


def test_reserve_rates_without_a_dispatch_are_those_of_the_dispatch():
    case = jccopf.demo_case()
    test = draw_trajectories(case.wind_farms["capacity_mw"].to_numpy(), case.periods, 200, seed=3)
    replayed = rates.violation_rates(jccopf.solve(case, mixture=case.mixture), test).set_index("constraints")
    direct = rates.by_side(rates.reserve_rates(case.mixture, test), len(test)).set_index("constraints")
    assert (direct["rate_pct"] > 0).all()
    assert np.allclose(direct, replayed.loc[direct.index, direct.columns], atol=0.05)


@pytest.mark.parametrize("real", [False, True])
def test_windows_are_planned_by_persistence_after_their_training(real, request):
    setting = Setting("history", request.getfixturevalue("data_dir") if real else None, quick=True, seed=0)
    system, series = short_system(setting, setting.small_case, 15, "unconditional")
    assert system.case.history.time.max() < series.time.min()
    rows = series.to_frame().merge(jccopf.persistence_forecasts(series, 4).to_frame(), on=["time", "issued"])
    assert len(rows) == 12 and rows["wind1_forecast_x"].equals(rows["wind1_forecast_y"])
    ramps = (case.generators["ramp_up_mw_per_h"] for case in (system.case, setting.small_case))
    assert (np.divide(*ramps) == 4).all()


@pytest.fixture
def run(monkeypatch, tmp_path):
    """The runner, with two studies that take no time."""
    monkeypatch.delenv("JCCOPF_DATA", raising=False)
    for study in (rivals, gas_network):
        monkeypatch.setattr(study, "run", lambda setting: {"table": pd.DataFrame({"seed": [setting.seed]})})
    return lambda *more: run_studies.main(["rivals", "gas_network", "--wind", "law", "--out", str(tmp_path), *more])


def test_a_failing_study_loses_neither_the_others_nor_its_last_output(run, monkeypatch, tmp_path, capsys):
    assert run() == 0
    monkeypatch.setattr(rivals, "run", lambda setting: 1 / 0)
    assert run("--seed", "7") == 3
    assert "law/rivals failed" in capsys.readouterr().err
    for name, seed in (("rivals", 0), ("gas_network", 7)):
        assert pd.read_csv(tmp_path / "law" / name / "table.csv")["seed"].item() == seed
        assert json.loads((tmp_path / "law" / name / "study.json").read_text())["seed"] == seed
    assert len(list((tmp_path / "law").iterdir())) == 2


@pytest.mark.parametrize("name", ["table.csv", "notes.txt", "study.json"])
def test_a_users_file_is_never_replaced(run, tmp_path, capsys, name):
    assert run() == 0
    (tmp_path / "law" / "gas_network" / name).write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert run("--seed", "7") == 2
    assert name in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_bad_arguments_are_named(run, tmp_path, capsys):
    (tmp_path / "law").write_text("mine")
    assert run() == 2 and "is a file" in capsys.readouterr().err
    for arguments, cause in ((["table9"], "no study 'table9'"), (["--data", str(tmp_path)], "pjm5-gas7 is missing")):
        with pytest.raises(SystemExit, match="2"):
            run_studies.main([*arguments, "--out", str(tmp_path)])
        assert cause in capsys.readouterr().err
