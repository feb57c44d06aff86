"""A run that is cut into stretches, against the same run uncut."""

import shutil

import numpy as np
import pandas as pd
import pytest
from dask_cluster import loopback_cluster
from hypothesis import given
from hypothesis import strategies as st

import jccopf
from jccopf.cli.main import main
from jccopf.result.run_layout import run_tables
from jccopf.rolling.stretch import cut

WINDOWS = 9
CUTS = {"stretches": 3, "warm_up_hours": 2, "workers": 0}


@pytest.fixture(scope="module")
def case():
    """An outage in the run's periods 7 and 8 shows whether a stretch counts from the run's start."""
    demo = jccopf.demo_case()
    outage = {"table": "generators", "id": "ocgt", "first_period": 7, "last_period": 8, "availability": 0.5}
    return demo.replace(periods=3, history=None, holdout=demo.holdout.select(slice(14)), events=[outage])


@pytest.fixture(scope="module")
def uncut(case):
    return jccopf.roll(case, case.holdout, WINDOWS)


@pytest.fixture(scope="module")
def folder(case, tmp_path_factory):
    jccopf.roll(case, case.holdout, WINDOWS, out := tmp_path_factory.mktemp("cut"), **CUTS)
    return out


@given(st.lists(st.integers(1, 4), min_size=1, max_size=40), st.integers(1, 50), st.floats(0, 30))
def test_stretches_cover_the_windows_and_warm_up_for_long_enough(case, periods, count, hours):
    stretches = cut(np.column_stack([periods, periods]), count, hours, case)
    assert [place for _, first, end in stretches for place in range(first, end)] == list(range(len(periods)))
    assert np.ptp([end - first for _, first, end in stretches]) <= 1
    for warm_up, first, _ in stretches:
        assert warm_up == 0 or sum(periods[warm_up:first]) >= hours - 1e-6
        assert warm_up == first or sum(periods[warm_up + 1 : first]) < hours


def test_with_a_warm_up_from_the_start_it_is_the_uncut_run(case, uncut):
    run = jccopf.roll(case, case.holdout, WINDOWS, **CUTS | {"warm_up_hours": 24})
    for table in run_tables():
        columns = [name for name in run_tables()[table] if not name.endswith("seconds")]
        # A stretch prices its own stocks, and the last period makes up the difference.
        columns = [name for name in columns if name not in ("realised_cost", "realised_stocks_cost")]
        pd.testing.assert_frame_equal(
            getattr(run, table)[columns], getattr(uncut, table)[columns], check_dtype=False, atol=1e-5
        )
    assert run.summary["realised_costs"] == pytest.approx(uncut.summary["realised_costs"])
    assert run.summary["stock_prices"] == pytest.approx(uncut.summary["stock_prices"])
    assert run.windows["realised_cost"].sum() == pytest.approx(uncut.summary["realised_cost"])
    assert [result.status for result in run.realised_stretches] == ["solved"] * 3


def test_it_opens_and_reports_as_one_run(folder, uncut):
    run = jccopf.read_run(folder)
    assert run.summary["finished"] and run.summary["stretches"] == [1, 4, 7]
    assert run.periods["demand_mw"].tolist() == pytest.approx(uncut.periods["demand_mw"].tolist())
    assert run.summary["end_targets"] == pytest.approx(uncut.summary["end_targets"])
    assert run.summary["realised_cost"] == pytest.approx(uncut.summary["realised_cost"], rel=0.01)
    assert "cut into 3 stretches" in jccopf.write_report(folder).read_text(encoding="utf-8")
    with pytest.raises(jccopf.InputError, match="realised_stretches"):
        _ = run.realised


def test_it_goes_on_from_the_stretches_that_are_there(case, folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "run")
    shutil.rmtree(copy / "stretches/2")
    (copy / "summary.json").unlink()
    first, again = jccopf.read_run(folder), jccopf.roll(case, case.holdout, WINDOWS, copy, **CUTS)
    assert again.summary["realised_cost"] == pytest.approx(first.summary["realised_cost"])
    assert (again.windows["seconds"] == first.windows["seconds"]).tolist() == [True] * 3 + [False] * 3 + [True] * 3


def test_what_is_refused(case, folder, tmp_path):
    jccopf.roll(case, case.holdout, 1, tmp_path / "uncut")
    for out, keywords, cause in (
        (folder, {}, "holds a run in stretches"),
        (folder, CUTS | {"stretches": 2}, "it was run with stretch ="),
        (tmp_path / "uncut", CUTS, "not cut"),
        (None, {"stretches": 0}, "stretches is 0"),
        (None, {"stretches": 2, "warm_up_hours": -1}, "warm_up_hours is -1"),
        (None, {"workers": 2}, "give stretches too"),
    ):
        with pytest.raises(jccopf.InputError, match=cause):
            jccopf.roll(case, case.holdout, WINDOWS, out, **keywords)
    assert jccopf.read_run(folder).summary["finished"]


def test_a_stretch_that_stops_ends_the_run(case):
    outage = {"table": "generators", "id": "coal", "first_period": 8, "last_period": 8, "availability": 0}
    firm = case.replace(events=[outage | {"id": unit} for unit in case.generators.index])
    runs = [jccopf.roll(firm, case.holdout, WINDOWS, on_failure="stop", **cuts) for cuts in ({}, CUTS)]
    assert [(run.summary["status"], run.summary["windows"]) for run in runs] == [("infeasible", 5)] * 2


@pytest.mark.filterwarnings("ignore:.*The history is too short")
def test_each_stretch_learns_from_all_that_came_before_it():
    demo = jccopf.demo_case()
    case = demo.replace(periods=2, history=demo.history.select(slice(-300, None)), mixture=None)
    run = jccopf.roll(case, demo.holdout, 6, error_model="gaussian", stretches=2, warm_up_hours=1, workers=0)
    assert run.windows["history_rows"].tolist() == list(range(300, 306))


def test_a_comparison_cuts_each_run(case, folder, tmp_path):
    case.write(tmp_path / "case")
    words = ["compare", tmp_path / "case", "--series", tmp_path / "case/holdout.csv", "--out", tmp_path / "out"]
    words += f"--windows {WINDOWS} --policies chance,perfect --stretches 3 --warm-up-hours 2 --workers 0".split()
    assert main(words) == 0
    costs = jccopf.read_comparison(tmp_path / "out").table.set_index("policy")["realised_cost"]
    assert costs["perfect"] < costs["chance"] == pytest.approx(jccopf.read_run(folder).summary["realised_cost"])


@pytest.mark.slow
def test_on_the_cores_and_on_dask_it_is_the_same(case, folder, tmp_path):
    expected = pytest.approx(jccopf.read_run(folder).summary["realised_cost"])
    assert jccopf.roll(case, case.holdout, WINDOWS, **CUTS | {"workers": 2}).summary["realised_cost"] == expected
    with loopback_cluster(1) as cluster:
        where = {"workers": None, "scheduler": cluster.scheduler_address}
        assert jccopf.roll(case, case.holdout, WINDOWS, tmp_path, **CUTS | where).summary["realised_cost"] == expected
