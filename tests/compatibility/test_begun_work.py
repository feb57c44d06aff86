"""Runs, a comparison and a sweep that earlier releases began. They are never written again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jccopf
from jccopf.case.digests import digest
from jccopf.elements import ELEMENTS
from jccopf.elements.columns import Number
from jccopf.sweep.runner import sweep

STORED, BEGUN = (Path(__file__).with_name(name) for name in ("format_1", "format_1_begun"))
SMALL = (STORED / "run/case", STORED / "series.csv")
RUNS = {
    "mixture": (*SMALL, {"mixture": SMALL[0] / "mixture.json", "epsilon": 0.1, "step": 2, "participation": "optimal"}),
    "fitted": (*SMALL, {"error_model": STORED / "model.json"}),
    "battery": (STORED / "result/case", BEGUN / "battery_series.csv", {}),
}
FORMAT_2 = Path(__file__).with_name("format_2_begun")


def begun(name, tmp_path):
    shutil.copytree(RUNS[name][0], tmp_path / "run/case")
    return shutil.copytree(BEGUN / name, tmp_path / "run", dirs_exist_ok=True)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


def assert_opens_whole(folder):
    run = jccopf.read_run(folder)
    assert json.loads((folder / "summary.json").read_text()).items() <= run.summary.items()
    for path in folder.glob("*.csv"):
        written = pd.read_csv(path).select_dtypes("number").dropna(axis=1, how="all")
        pd.testing.assert_frame_equal(getattr(run, path.stem)[written.columns], written, check_dtype=False)
    assert (
        run.case.curtailment == "fixed" and np.isinf(run.case.generators[["start_max_mw", "stop_max_mw"]]).all().all()
    )
    assert f"{run.summary['cost']:,.2f}" in str(run)
    return run


@pytest.mark.parametrize("name", RUNS)
def test_a_run_of_format_1_opens_whole_and_says_that_it_cannot_go_on(name, tmp_path):
    (case, series, options), folder = RUNS[name], begun(name, tmp_path)
    before = contents(folder)
    with pytest.raises(jccopf.InputError, match=r"an earlier release began this run.*cannot go on"):
        jccopf.roll(case, series, 3, folder, **options)
    assert contents(folder) == before
    run = assert_opens_whole(folder)
    assert "not settled" in str(run)
    with pytest.raises(jccopf.InputError, match="did not settle it"):
        run.realised  # noqa: B018


def test_an_unsettled_run_of_format_2_opens_whole(tmp_path):
    run = assert_opens_whole(FORMAT_2 / "unsettled")
    assert "nothing" in run.windows["action"].tolist()
    assert "Past the units" in jccopf.write_report(run, tmp_path / "page.html").read_text("utf-8")


def test_a_comparison_of_format_2_opens_whole_and_says_that_it_cannot_go_on(tmp_path):
    folder = shutil.copytree(FORMAT_2 / "comparison", tmp_path / "comparison")
    before = contents(folder)
    for policies in ("chance,rule", "deterministic"):
        with pytest.raises(jccopf.InputError, match=r"an earlier release began this.*cannot go on"):
            jccopf.compare(folder / "rule/case", FORMAT_2 / "series.csv", out=folder, policies=policies, workers=0)
    assert contents(folder) == before

    table = jccopf.read_comparison(folder).table.set_index("policy")
    written = pd.read_csv(folder / "comparison.csv", index_col="policy")
    for policy, cost in written["realised_cost"].items():
        run = assert_opens_whole(folder / policy)
        assert [table.loc[policy, "realised_cost"], run.summary["realised_cost"]] == pytest.approx([cost, cost])
        assert run.realised.cost == pytest.approx(written.loc[policy, "dispatch_cost"])
        assert run.realised.case.curtailment == "fixed"
    assert jccopf.write_report(folder).exists() and jccopf.write_report(folder / "rule").exists()


def test_a_sweep_does_only_what_is_new(tmp_path):
    out, cases = (
        shutil.copytree(BEGUN / "sweep", tmp_path / "out"),
        [str(STORED / f"{n}/case") for n in ("run", "result")],
    )
    plan = f'cases = {json.dumps(cases)}\nepsilon = [0.05, 0.1]\nerror_models = ["mixture", "scenario:5"]\n'
    (tmp_path / "plan.toml").write_text(plan + "time_limit = 100\ngas_network = [true, false]")
    summary = sweep(tmp_path / "plan.toml", out, workers=0)
    assert (summary["runs"], summary["done_now"]) == (16, 8)
    table = pd.read_csv(out / "runs.csv")
    assert ((table["worker"] == "host:1") == table["gas_network"]).all()


def test_a_digest_changes_only_with_what_is_set(monkeypatch):
    case = jccopf.read_case(SMALL[0])
    stored = json.loads((STORED / "run/summary.json").read_text())["digests"]["case"]
    monkeypatch.setattr(ELEMENTS["wells"], "columns", (*ELEMENTS["wells"].columns, Number("depth", 7)))
    assert digest(case.replace(wells=case.wells.assign(depth=np.nan))) == stored
    changes = [{"wells": case.wells.assign(depth=8)}, {"curtailment": "proportional"}, {"name": "other"}]
    assert len({stored, *(digest(case.replace(**change)) for change in changes)}) == 4


def cut(path, how):
    data = path.read_bytes()
    path.write_bytes(data[: data.rindex(b"\n", 0, -1) + 1] if how == "a row" else data[:-2])


@pytest.mark.parametrize("how", ["a row", "a digit"])
@pytest.mark.parametrize("table", ["windows", "periods", "generators", "variables"])
def test_a_run_with_a_table_cut_short_is_refused(tmp_path, table, how):
    cut((folder := begun("battery", tmp_path)) / f"{table}.csv", how)
    with pytest.raises(jccopf.InputError, match=f"{table}.csv: it is cut short"):
        jccopf.read_run(folder)


@pytest.mark.parametrize("rewritten", [False, True])
@pytest.mark.parametrize("how", ["a row", "a digit"])
@pytest.mark.parametrize("table", ["binding", "rounds", "margins", "pipes"])
def test_a_result_with_a_table_cut_short_is_refused(tmp_path, table, how, rewritten):
    folder = shutil.copytree(STORED / "result", tmp_path / "result")
    if rewritten:
        jccopf.read_result(folder).write(folder)
    path = folder / f"{table}.csv"
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert jccopf.read_result(folder).status == "solved"
    path.write_bytes(path.read_bytes().replace(b"\r\n", b"\n"))
    cut(path, how)
    with pytest.raises(jccopf.InputError, match=f"{table}.csv: it (is cut short|must have one row)"):
        jccopf.read_result(folder)
