import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from test_manual import ROOT, blocks, commands

import jccopf
from jccopf.cli.main import main
from jccopf.report.comparison import worst_day
from jccopf.result.comparison import MEASURES, PolicyOutcome, block_length, compared, total_intervals
from jccopf.rolling.policies import DEFAULT_POLICIES, policy_runs

TOTALS = ["realised_cost", "unserved_mwh", "spill_mwh"]


@pytest.fixture(scope="module")
def case():
    """Four windows of two periods. In the second, the wind falls far short."""
    demo = jccopf.demo_case()
    series = demo.holdout.select(slice(5))
    actual = series.forecast * np.array([1.05, 0.2, 0.9, 1, 1])[:, None]
    holdout = jccopf.History(series.variables, series.time, series.forecast, actual)
    return demo.replace(periods=2, history=None, holdout=holdout, name="<b>odd</b>")


@pytest.fixture(scope="module")
def folder(case, tmp_path_factory):
    jccopf.compare(case, case.holdout, out=(out := tmp_path_factory.mktemp("compared")), workers=0)
    return out


def test_each_row_is_what_a_settled_run_gives(case, folder):
    table = pd.read_csv(folder / "comparison.csv", index_col="policy")
    assert table.index.tolist() == list(DEFAULT_POLICIES) and (table["periods"] == 4).all()
    alone = jccopf.roll(case, case.holdout, uncertainty="rule").summary
    assert table.loc["rule", TOTALS].tolist() == pytest.approx([alone[name] for name in TOTALS])
    parts = table[["dispatch_cost", "reserve_cost", "starts_cost", "stocks_cost"]].sum(axis=1)
    np.testing.assert_allclose(parts, table["realised_cost"])
    # Units with room cover any error here, so foresight saves just what the others pay for their margins.
    costs = table["realised_cost"]
    assert costs["perfect"] == pytest.approx(costs["deterministic"], rel=1e-4)
    assert costs["perfect"] < costs.drop(["perfect", "deterministic"]).min()
    assert table.loc["perfect", ["unserved_mwh", "violation_rate"]].tolist() == pytest.approx([0, 0], abs=1e-2)
    # Units that have room cover the wind that does not come, although none was booked.
    assert table.loc["deterministic", ["unserved_mwh", "violation_rate"]].tolist() == pytest.approx([0, 0.75], abs=0.05)
    prices = [jccopf.read_run(folder / policy).summary["stock_prices"] for policy in DEFAULT_POLICIES]
    assert prices == [prices[0]] * len(DEFAULT_POLICIES) and prices[0]["gas"] > 0

    gaps = pd.read_csv(folder / "differences.csv").set_index(["policy", "against", "measure"]).sort_index()
    assert gaps.loc["rule", "chance"]["difference"][TOTALS].tolist() == pytest.approx(
        (table.loc["rule", TOTALS] - table.loc["chance", TOTALS]).tolist(), abs=1e-6
    )
    assert gaps["low"].isna().all() and "may be luck" in str(jccopf.read_comparison(folder))


def test_within_no_reserves_all_the_wind_that_does_not_come_is_lost_load(case):
    table = jccopf.compare(case, case.holdout, policies="deterministic", settle="reserves", workers=0).table
    lacking = np.maximum(-case.holdout.errors.sum(axis=1), 0)[:4]
    assert table.loc[0, ["unserved_mwh", "lost_load_hours"]].tolist() == pytest.approx([lacking.sum(), 2], abs=0.05)


def test_it_goes_on_and_refuses_other_settings(case, folder, tmp_path):
    given = {"out": tmp_path, "policies": "rule,perfect", "workers": 0}
    jccopf.compare(case, case.holdout, 2, **given)
    begun = (tmp_path / "rule/windows.csv").read_bytes()
    resumed, whole = jccopf.compare(case, case.holdout, **given).table, jccopf.read_comparison(folder).table
    assert (tmp_path / "rule/windows.csv").read_bytes().startswith(begun)
    np.testing.assert_allclose(resumed[TOTALS], whole.set_index("policy").loc[["rule", "perfect"], TOTALS], 1e-4, 1e-2)
    with pytest.raises(jccopf.InputError, match="run with reserve_rule"):
        jccopf.compare(case, case.holdout, reserve_rule="9MW", **given)
    with pytest.raises(jccopf.InputError, match="holds 4 windows already"):
        jccopf.compare(case, case.holdout, 3, **given)


@pytest.mark.slow
def test_the_guide_runs_on_two_cores(case, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case.write("my-case")
    (words,) = commands(page := ROOT / "docs/compare.md")
    assert main([*words, "--workers", "2"]) == 0
    exec(blocks(page, "python")[0], scope := {"jccopf": jccopf})
    table = scope["comparison"].table.set_index("policy")
    assert table.index.tolist() == ["chance-0.05", "chance-0.01", "rule", "perfect"]
    assert table["realised_cost"].iloc[0] == pytest.approx(jccopf.read_comparison(folder).table["realised_cost"][0])
    assert table["mean_reserve_up_mw"].iloc[1] > table["mean_reserve_up_mw"].iloc[0]
    html = Path("compared/report.html").read_text(encoding="utf-8")
    assert html.count("<svg") == 3 and "<b>" not in html and f"${table['realised_cost']['rule']:,.0f}" in html


def test_a_scheduler_gives_the_same(case, folder, tmp_path):
    distributed = pytest.importorskip("distributed")
    here = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **here) as cluster:
        found = jccopf.compare(case, case.holdout, out=tmp_path, policies="chance", scheduler=cluster.scheduler_address)
    assert found.table["realised_cost"][0] == pytest.approx(jccopf.read_comparison(folder).table["realised_cost"][0])


def test_a_policy_that_stops_gets_no_figures(case, tmp_path, capsys):
    case.replace(generators=case.generators.assign(p_min_mw=case.generators["p_max_mw"])).write(tmp_path / "case")
    flags = ["--series", tmp_path / "case/holdout.csv", "--policies", "deterministic", "--out", tmp_path / "out"]
    assert main(["compare", tmp_path / "case", *flags, "--on-failure", "stop", "--json"]) == 3
    assert json.loads(capsys.readouterr().out)["policies"][0]["status"] == "stopped"
    assert pd.read_csv(tmp_path / "out/comparison.csv")["realised_cost"].isna().all()
    assert "has no figures" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_options_reach_only_their_policy():
    runs = policy_runs(["rule", "chance"], {"reserve_rule": "1mw, 5%wind,1.0MW", "error_model": "gaussian", "seed": 3})
    assert list(runs) == ["rule-1MW", "rule-5%wind", "chance"]
    assert runs["chance"] == {"error_model": "gaussian", "seed": 3} and "error_model" not in runs["rule-1MW"]


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"policies": "chance,prefect"}, "Did you mean 'perfect'"),
        ({"policies": []}, "empty list"),
        ({"policies": "rule", "epsilon": 0.1}, "epsilon is for the policy chance"),
        ({"epsilon": [0.05, 5]}, "For 5%, give 0.05"),
        ({"uncertainty": "robust"}, "Each policy sets uncertainty itself"),
        ({"windows": 9}, "too short"),
        ({"workers": -1}, "must be from 0"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(case, tmp_path, given, said):
    with pytest.raises(jccopf.InputError, match=said):
        jccopf.compare(case, case.holdout, out=tmp_path / "out", **given)
    assert not any(tmp_path.iterdir())


def test_a_table_cut_short_is_refused(folder, tmp_path):
    path = shutil.copytree(folder, tmp_path / "copy") / "comparison.csv"
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    with pytest.raises(jccopf.InputError, match="cut short"):
        jccopf.write_report(path.parent)


@pytest.mark.parametrize("days", [4, 28])
def test_intervals_cover_the_truth_although_hours_depend_on_each_other(days):
    noise = lfilter([1], [1, -0.85], np.random.default_rng(days).normal(size=(24 * days + 50, 600)), axis=0)[50:]
    daily = 1 + 5 * np.sin(np.arange(24 * days) * np.pi / 12)[:, None]
    low, high = total_intervals(daily + noise, block_length(24 * days, 1.0), 0)
    assert 0.9 < np.mean((low < 24 * days) & (24 * days < high)) < 0.98


def test_the_worst_day_has_the_most_lost_load_or_else_the_widest_costs():
    def worst(lost):
        blank = pd.DataFrame(0.0, range(6), MEASURES).assign(time=pd.date_range("2024-01-01", periods=6, freq="12h"))
        frames = {"a": blank, "b": blank.assign(unserved_mwh=lost, realised_cost=[0, 0, 0, 0, 1, 0])}
        found = compared({name: PolicyOutcome({}, frame) for name, frame in frames.items()}, {"period_hours": 12}, 0)
        return worst_day(found)["time"].dt.day.tolist()

    assert worst([3, 0, 2, 2, 0, 0]) == [2] * 4 and worst(0.0) == [3] * 4


@pytest.mark.slow
def test_the_study_runs_on_generated_cases(tmp_path, capsys):
    study = runpy.run_path(str(ROOT / "scripts/compare_policies.py"))["main"]
    assert study(["--quick", "--workers", "0", "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().out.count("\n| `") == 2 * 6
    flows = jccopf.read_run(tmp_path / "cold_snap/chance").realised.compressors
    before, tripped = flows.pivot(index="period", columns="id", values="inflow_t_per_h").abs().to_numpy()
    assert before.max() > 1 > tripped[before.argmax()]
