from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from judge import assert_holds, replayed, solve_ready
from scipy.stats import norm
from small_cases import edited, short

import jccopf
from jccopf.chance import risk_allocation
from jccopf.cli.main import main
from jccopf.limits import sampled_risk


def tied(case):
    return case.replace(mixture=replace(case.mixture, autocorrelation=(0.88, 0.76)))


def rate_of(result, samples=30_000):
    found = replayed(result, samples)
    return found["horizon"] if result.summary["guarantee"] == "horizon" else max(found["period"]["all"])


def one_bus(up_cost, down_cost, periods=1):
    """A farm whose error has a spread of 10 MW, and one unit."""
    unit = {"id": ["g"], "bus": "b", "p_max_mw": 500, "reserve_up_cost": up_cost, "reserve_down_cost": down_cost}
    shape = (periods, 1, 1)
    return jccopf.make_case(
        name="one bus",
        periods=periods,
        period_hours=1,
        generators=unit | {"cost_1": 10},
        loads={"id": ["d"], "bus": "b", "p_mw": 300},
        wind_farms={"id": ["w"], "bus": "b", "capacity_mw": 200},
        profiles={"w": [100] * periods},
        mixture=jccopf.Mixture(("w",), np.ones(shape[:2]), np.zeros(shape), np.full((*shape, 1), 100.0)),
    )


def behind_a_line(limit):
    """The farm's whole error crosses one line."""
    case = one_bus(5, 5, periods=2)
    line = {"id": ["l"], "from_bus": "far", "to_bus": "b", "reactance": 0.1, "limit_mw": limit}
    return case.replace(buses=None, lines=line, wind_farms=case.wind_farms.assign(bus="far"), profiles={"w": [0, 0]})


def test_the_risk_goes_where_it_saves_the_most():
    result = solve_ready(one_bus(20, 1), guarantee="period")
    up, down = result.generators.loc[0, ["reserve_up_mw", "reserve_down_mw"]]
    total = norm.sf(up / 10) + norm.sf(down / 10)
    split = total * np.linspace(0.001, 0.999, 999)
    assert 0.045 < total < 0.05
    assert 20 * up + down == pytest.approx(10 * (20 * norm.isf(split) + norm.isf(total - split)).min(), rel=2e-3)


@pytest.mark.parametrize(
    ("name", "curtailment", "options"),
    [
        ("period", "fixed", {}),
        ("horizon", "fixed", {}),
        ("horizon", "proportional", {"participation": "optimal"}),
        ("period", "fixed", {"line_outages": True}),
    ],
)
def test_the_replay_finds_a_little_under_epsilon(name, curtailment, options):
    case = tied(short(4)).replace(curtailment=curtailment)
    case = case.replace(lines=case.lines.assign(limit_emergency_mw=1.5 * case.lines["limit_mw"]))
    result = solve_ready(case, guarantee=name, **options)
    assert_holds(result)
    assert 0.04 < rate_of(result) < 0.053
    test = result.summary["sampled"]
    assert test["samples"] >= 20_000
    assert test["interval"][0] < test["rate"] < test["interval"][1]
    assert f"{test['rate']:.2%} of 20,000 fresh samples" in str(result)


def test_an_allotment_that_flatters_itself_is_caught_by_fresh_samples(monkeypatch):
    honest = risk_allocation.TailEvents.rates
    monkeypatch.setattr(risk_allocation.TailEvents, "rates", lambda events, risks: honest(events, risks) / 1.5)
    case = one_bus(5, 5)
    assert rate_of(solve_ready(case, guarantee="period")) < 0.055
    monkeypatch.setattr(sampled_risk, "MOST_CHECKS", 1)
    result = solve_ready(case, guarantee="period")
    assert (result.status, result.cost) == ("not_converged", None)


def test_an_allotment_that_wastes_risk_is_loosened(monkeypatch):
    honest = risk_allocation.TailEvents.rates
    monkeypatch.setattr(risk_allocation.TailEvents, "rates", lambda events, risks: honest(events, risks) * 1.5)
    assert 0.04 < rate_of(solve_ready(one_bus(5, 5), guarantee="period")) < 0.053


def test_a_line_too_narrow_is_named_with_the_least_epsilon():
    case = behind_a_line(10 * norm.isf(0.04))
    result = solve_ready(case, guarantee="period")
    assert result.status == "infeasible"
    assert "line l, periods 1-2" in str(result)
    assert 0.08 <= result.summary["least_epsilon"] < 0.095
    assert_holds(solve_ready(case, guarantee="period", epsilon=result.summary["least_epsilon"]))


def test_a_line_that_takes_nearly_all_the_risk_leaves_the_rest_to_the_others():
    case = behind_a_line(10 * norm.isf(0.0232))
    assert_holds(solve_ready(case, guarantee="period"))


def test_a_unit_too_small_is_found_by_trial():
    case = edited(one_bus(5, 5), "generators", "g", p_max_mw=200 + 10 * norm.isf(0.035))
    result = solve_ready(case, guarantee="period")
    assert_holds(result)
    assert rate_of(result) < 0.053


def test_under_each_the_least_epsilon_is_bisected():
    result = solve_ready(behind_a_line(10 * norm.isf(0.12)))
    assert result.status == "infeasible"
    assert 0.12 <= result.summary["least_epsilon"] <= 0.135


def test_a_commitment_leaves_room_for_the_guarantee():
    case = one_bus(5, 5)
    small = case.generators.assign(p_max_mw=218.0, cost_0=100.0)
    case = case.replace(generators=small.loc[["g", "g"]].assign(id=["g", "h"]).reset_index(drop=True))
    assert jccopf.commit(case, epsilon=0.04).on.sum(axis=None) == 1
    found = jccopf.commit(case, epsilon=0.03, guarantee="period")
    assert found.on.sum(axis=None) == 2
    assert found.result.summary["sampled"]["rate"] < 0.035


@pytest.mark.parametrize(
    "options",
    [{"epsilon": 1e-4}, {"uncertainty": "robust"}, {"epsilon_for": "line=0.01"}],
)
def test_what_does_not_go_with_a_joint_guarantee_is_refused(options):
    with pytest.raises(jccopf.InputError, match="The guarantee for a period"):
        jccopf.solve(short(), guarantee="period", **options)


def test_each_window_of_a_run_is_checked_and_the_run_resumes(tmp_path):
    demo = jccopf.demo_case()
    case, series = tied(demo).replace(periods=3, history=None, holdout=None), demo.holdout.select(slice(8)).to_frame()
    plain = jccopf.roll(case, series, windows=1)
    jccopf.roll(case, series, windows=1, guarantee="horizon", out=tmp_path / "run")
    run = jccopf.roll(case, series, windows=2, guarantee="horizon", out=tmp_path / "run")
    assert run.windows["status"].tolist() == ["solved"] * 2
    assert run.windows["reserve_up_mw"][0] > 1.2 * plain.windows["reserve_up_mw"][0]
    assert "for all limits over the horizon" in str(run)


def test_a_sweep_crosses_the_guarantees(tmp_path):
    one_bus(5, 5).write(tmp_path / "case")
    for name, axis in (
        ("joint", 'guarantee = ["each", "period"]'),
        ("kind", 'epsilon_for = ["line=0.1", "reserve=0.01"]'),
    ):
        (tmp_path / "plan.toml").write_text(f'case = "case"\n{axis}')
        assert main(["sweep", tmp_path / "plan.toml", "--out", tmp_path / name, "--workers", "0"]) == 0
        up = pd.read_csv(tmp_path / name / "runs.csv")["mean_reserve_up_mw"]
        assert norm.sf(up / 10) == pytest.approx([0.05, 0.023 if name == "joint" else 0.01], abs=0.004)


def test_a_battery_s_share_breaks_with_the_units():
    cell = {"id": ["c"], "bus": "b", "energy_max_mwh": 200, "energy_start_mwh": 100, "participation": 100}
    case = one_bus(5, 5).replace(batteries=cell | {"charge_max_mw": 50, "discharge_max_mw": 50})
    rates = jccopf.evaluate(case, solve_ready(case, guarantee="period"), samples=40_000).rates["any"]
    assert rates[["battery", "reserve", "all"]].tolist() == pytest.approx([0.046] * 3, abs=0.004)
