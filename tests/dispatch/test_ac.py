"""--ac, against PYPOWER's power flow and its optimum."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from ac_grids import grid_file, imported, pypower_flows, windy
from reference import check_ac
from scipy.stats import norm, qmc

import jccopf
from jccopf.cli.main import main
from jccopf.errors import NotSolvedError
from jccopf.limits import ac

pytest.importorskip("lightsim2grid")

# PYPOWER's optimum, with the voltages held at the file's and the reactive power free.
OPTIMA = {"case5_pjm": 17_704.25, "case30_ieee": 8_571.63, "case73_ieee_rts": 190_448.85, "case118_ieee": 97_871.33}


def assert_holds(result):
    assert result.status == "solved", result
    for period in range(1, result.case.periods + 1):
        lacking, apparent = pypower_flows("case5_pjm", result, period)
        assert abs(lacking[0]) < 0.1
        assert (apparent[0] <= 1.002 * result.case.lines["limit_mw"]).all()


@pytest.mark.parametrize("name", OPTIMA)
def test_the_cost_is_the_ac_optimum_and_the_judge_passes_it(name, tmp_path, monkeypatch):
    result = jccopf.solve(imported(name), ac=True)
    assert result.cost == pytest.approx(OPTIMA[name], rel=1e-4)
    result.write(tmp_path / "result")
    monkeypatch.setattr(sys, "argv", ["check_ac", str(grid_file(name)), str(tmp_path / "result")])
    assert check_ac.main() == 0


@pytest.mark.parametrize("name", ["case14_ieee", "case89_pegase", "case118_ieee"])
def test_evaluate_finds_pypowers_flows_in_a_dc_result(name):
    """These grids have taps, phase shifters and shunts of both kinds."""
    case = imported(name)
    result = jccopf.solve(case)
    judged = jccopf.evaluate(case, result, ac=True).finer["ac"]
    lacking, apparent = pypower_flows(name, result)
    assert judged.figures["unsupplied_mwh"] == pytest.approx(lacking[0], abs=1e-3)
    assert judged.lines["flow_mva"].to_numpy() == pytest.approx(apparent[0], abs=1e-3)
    assert judged.figures["overloads"] == (apparent[0] > 1.001 * case.lines["limit_mw"]).sum()


def test_voltages_and_reactive_outputs_past_their_limits_are_listed():
    case = imported("case5_pjm")
    case = case.replace(
        buses=case.buses.assign(voltage_min_pu=0.995), generators=case.generators.assign(q_max_mvar=1, q_min_mvar=-1)
    )
    judged = jccopf.evaluate(case, jccopf.solve(case, ac=True), ac=True).finer["ac"]
    listed = judged.violations.set_index(["limit", "id"])["amount"]
    buses = judged.buses.set_index("id")
    assert listed["voltage_min_pu"].to_dict() == pytest.approx({"2": 0.995 - buses["voltage_pu"]["2"]})
    assert listed["q_max_mvar", "3"] == pytest.approx(buses["q_mvar"]["3"] - 1)


def test_a_price_is_what_one_more_mw_costs_with_its_losses():
    case = imported("case30_ieee")
    prices = jccopf.solve(case, ac=True).buses.set_index("id")["price"]
    for load in ("load2", "load8", "load30"):
        more, less = (
            jccopf.solve(
                case.replace(loads=case.loads.assign(p_mw=case.loads["p_mw"] + step * (case.loads.index == load))),
                ac=True,
            ).cost
            for step in (1, -1)
        )
        assert prices[case.loads["bus"][load]] == pytest.approx((more - less) / 2, rel=3e-3)


def test_under_wind_a_line_keeps_its_rating_as_often_as_promised():
    """The errors are a Sobol sequence, so that few power flows give the rate to about half a point."""
    case = windy()
    mixture = case.mixture
    uniform = qmc.Sobol(3, seed=1).random(512)
    component = (uniform[:, 0] > mixture.weights[0, 0]).astype(int)
    roots = np.linalg.cholesky(mixture.covariances[0])[component]
    errors = mixture.means[0, component] + (roots @ norm.ppf(uniform[:, 1:, None]))[..., 0]
    result = jccopf.solve(case, epsilon=0.1, ac=True)
    _, apparent = pypower_flows("case5_pjm", result, errors=errors)
    rates = (apparent > case.lines["limit_mw"].to_numpy()).mean(axis=0)
    assert rates.max() == pytest.approx(0.1, abs=0.015)
    judged = jccopf.evaluate(case, result, errors[:, None], ac=True).finer["ac"]
    assert judged.lines["rate"].to_numpy() == pytest.approx(rates, abs=0.01)


def test_a_stored_result_opens_with_its_losses_and_the_report_shows_them(tmp_path):
    result = jccopf.solve(windy(2), ac=True)
    result.write(tmp_path / "result")
    stored = jccopf.read_result(tmp_path / "result")
    pd.testing.assert_frame_equal(stored.buses, result.buses)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).buses, result.buses)
    wind = stored.case.profiles.sum().sum() - stored.wind_farms["spill_mw"].sum()
    supplied = stored.generators["p_mw"].sum() + wind - 2 * stored.case.loads["p_mw"].sum()
    assert stored.buses["loss_mw"].sum() == pytest.approx(supplied)
    assert stored.summary["loss_mwh"] == pytest.approx(supplied)
    assert_holds(stored)
    assert "Under the AC power flow" in jccopf.write_report(tmp_path / "result").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "options",
    [
        {"participation": "optimal"},
        {"guarantee": "period"},
        {"method": "ccp", "solver": "clarabel"},
        {"outages": ["line4"]},
        {"uncertainty": "deterministic"},
        {"certify": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("curtailment", ["fixed", "proportional"])
def test_it_holds_with_other_options(options, curtailment):
    result = jccopf.solve(windy(2, curtailment=curtailment), ac=True, **options)
    assert_holds(result)
    assert "lower_bound" not in result.summary


def test_islands_and_lines_that_are_out_have_their_own_losses():
    """With no reactance or reactive load, a line from a held 1 per unit loses r·P²/100 of what is sent."""
    lines = [("a", "1", "2"), ("b", "1", "2"), ("c", "3", "4")]
    case = jccopf.make_case(
        periods=2,
        buses=[{"id": bus, "voltage_pu": 1.0} for bus in "13"],
        lines=[{"id": id, "from_bus": a, "to_bus": b, "reactance": 1e-4, "resistance": 0.02} for id, a, b in lines],
        generators=[{"id": f"g{bus}", "bus": bus, "p_max_mw": 500, "cost_1": 10} for bus in "13"],
        loads=[{"id": f"d{bus}", "bus": bus, "p_mw": 100} for bus in "24"],
        events=[{"table": "lines", "id": "b", "first_period": 2, "last_period": 2, "availability": 0}],
    )
    resistance = np.array([0.01, 0.02, 0.02, 0.02]) / 100
    sent = (1 - np.sqrt(1 - 4 * resistance * 100)) / (2 * resistance)
    assert jccopf.solve(case, ac=True).generators["p_mw"].to_numpy() == pytest.approx(sent, abs=0.01)


def test_a_dispatch_that_never_passes_is_not_solved(monkeypatch):
    monkeypatch.setattr(ac, "_MOST_SOLVES", 2)
    result = jccopf.solve(imported("case118_ieee"), ac=True)
    assert result.status == "not_converged"
    assert "the balance is off" in str(result)


def test_a_case_without_the_data_is_refused(tmp_path, capsys):
    jccopf.demo_case().write(tmp_path / "case")
    assert main(["solve", str(tmp_path / "case"), "--ac", "--out", str(tmp_path / "result")]) == 2
    message = capsys.readouterr().err
    assert "lines.csv, column resistance" in message
    assert "buses.csv, column voltage_pu" in message


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightsim2grid", None)
    with pytest.raises(jccopf.InputError, match=r"jccopf\[ac\]"):
        jccopf.solve(imported("case5_pjm"), ac=True)


def test_a_power_flow_with_no_answer_names_its_period():
    case = imported("case5_pjm")
    reactor = pd.DataFrame({"bus": "2", "p_mw": 0.0, "q_mvar": 1e5, "profile": "surge"}, index=["reactor"])
    loads = pd.concat([case.loads, reactor]).rename_axis("id")
    case = case.replace(periods=3, profiles={"surge": [0, 1, 0]}, loads=loads)
    result = jccopf.solve(case, ac=True)
    assert result.status == "not_converged"
    assert "no answer in period 2" in str(result)
    with pytest.raises(NotSolvedError, match="no answer in period 2"):
        jccopf.evaluate(case, jccopf.solve(case), ac=True)


def test_a_commitment_has_the_capacity_for_the_losses():
    """Without the dear fourth unit, the others can give just a little more than the load."""
    case = imported("case5_pjm")
    units = case.generators.assign(p_max_mw=[40, 170, 520, 200, 272], cost_0=[0, 0, 0, 5000, 0])
    case = case.replace(generators=units)
    assert jccopf.commit(case).on["gen4"].tolist() == [0]
    committed = jccopf.commit(case, ac=True)
    assert committed.on["gen4"].tolist() == [1]
    assert_holds(committed.result)


@pytest.mark.parametrize("commit", [False, True])
def test_settling_pays_for_the_losses(commit, tmp_path):
    case = windy(2, start="2020-01-01T00:00")
    series = pd.DataFrame({"time": pd.date_range("2020-01-01", periods=4, freq="h")})
    series = series.assign(east_forecast=150, east_actual=[170, 120, 150, 140], west_forecast=90, west_actual=75)
    options = {"windows": 2, "mixture": case.mixture, "commit": commit}
    jccopf.roll(case, series, out=tmp_path / "run", ac=True, **options)
    run = jccopf.read_run(tmp_path / "run")
    assert_holds(run.realised)
    assert run.realised.buses["loss_mw"].sum() == pytest.approx(run.buses["actual_loss_mw"].sum())
    assert run.summary["realised_cost"] > jccopf.roll(case, series, **options).summary["realised_cost"] + 100
    assert "Under the AC power flow" in jccopf.write_report(tmp_path / "run").read_text(encoding="utf-8")


def test_a_grid_with_too_little_for_its_losses_is_infeasible():
    case = imported("case5_pjm")
    case = case.replace(generators=case.generators.assign(p_max_mw=[40, 170, 520, 0, 272]))
    assert jccopf.solve(case).status == "solved"
    result = jccopf.solve(case, ac=True)
    assert result.status == "infeasible"
    assert "balance_mw" in result.relaxations["limit"].tolist() or "p_max_mw" in result.relaxations["limit"].tolist()
    assert "AC power flow" in str(result)
