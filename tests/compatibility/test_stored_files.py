"""Files that earlier releases stored. They are never written again: every later release must open them as they are."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jccopf
from jccopf.chance.extremes import Quantiles
from jccopf.result.exact import broken_rules, worst_breaches
from jccopf.result.result import schedule_of

STORED = Path(__file__).with_name("format_1")
TABLES = sorted({path.stem for path in (STORED / "result").glob("*.csv")} - {"margins", "binding", "rounds"})


def test_the_case_holds_every_cell_and_costs_what_it_did():
    case = jccopf.read_case(STORED / "result/case")
    for table in set(TABLES) - {"buses"}:
        written = pd.read_csv(STORED / f"result/case/{table}.csv", index_col="id")
        numbers = written.select_dtypes("number")
        assert getattr(case, table).index.tolist() == written.index.tolist()
        assert (numbers.isna() | np.isclose(getattr(case, table)[numbers.columns], numbers)).all().all()
    cost = json.loads((STORED / "result/summary.json").read_text())["cost"]
    assert jccopf.solve(case, mixture=STORED / "result/mixture.json").cost == pytest.approx(cost, rel=1e-4)


def test_the_result_opens_whole(tmp_path):
    result = jccopf.read_result(STORED / "result")
    assert json.loads((STORED / "result/summary.json").read_text()).items() <= result.summary.items()
    for table in (*TABLES, "margins", "binding", "rounds"):
        written = pd.read_csv(STORED / f"result/{table}.csv")
        pd.testing.assert_frame_equal(getattr(result, table)[written.columns], written, check_dtype=False)
    assert jccopf.evaluate(result.case, result).rates.binding["reserve"] == pytest.approx(0.05, abs=0.005)
    assert jccopf.write_report(result, tmp_path / "report.html").exists()


def test_the_error_model_predicts_what_it_did():
    then = jccopf.read_mixture(STORED / "predicted.json")
    now = jccopf.read_model(STORED / "model.json").predict(jccopf.read_history(STORED / "series.csv").select(slice(3)))
    for part in ("weights", "means", "covariances"):
        np.testing.assert_allclose(getattr(now, part), getattr(then, part), rtol=1e-6, atol=1e-9)


def test_the_rolling_run_opens():
    run = jccopf.read_run(STORED / "run")
    assert run.windows.status.tolist() == ["solved"] * 2
    assert run.case.curtailment == "fixed"


def test_a_record_keeps_the_old_defaults_and_an_input_gets_the_new(tmp_path):
    jccopf.read_result(STORED / "result").write(tmp_path / "again")
    for record in (STORED / "result", tmp_path / "again"):
        for case in (jccopf.read_result(record).case, jccopf.read_case(record / "case")):
            assert case.curtailment == "fixed"
            assert np.isposinf(case.generators[["start_max_mw", "stop_max_mw"]]).all().all()
    as_input = jccopf.read_case(shutil.copytree(STORED / "result/case", tmp_path / "case"))
    assert as_input.curtailment == "proportional"
    assert as_input.generators.start_max_mw.isna().all()


def test_a_result_that_breaks_todays_rules_opens_whole(tmp_path):
    """Its battery charges and discharges at once, and its cable makes power."""
    folder = STORED.with_name("format_2_result")
    result = jccopf.read_result(folder)
    assert (result.status, result.case.curtailment) == ("solved", "proportional")
    assert np.isposinf(result.case.generators.start_max_mw).all()
    for table in ("batteries", "links", "second_fuels", "storages", "generators"):
        written = pd.read_csv(folder / f"{table}.csv")
        pd.testing.assert_frame_equal(getattr(result, table)[written.columns], written, check_dtype=False)
    breaches = worst_breaches(result.case, schedule_of(result), Quantiles(result.mixture, 0.05))
    assert set(broken_rules(breaches)) == {"charge and discharge at once", "power balance"}
    result.write(tmp_path / "again")
    assert jccopf.read_result(tmp_path / "again").cost == result.cost
    assert jccopf.write_report(result, tmp_path / "report.html").exists()
