"""--fine-gas: the dispatch, `evaluate` and the report, before the independent finer simulation."""

import functools
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from judge import assert_holds, assert_replay_holds, finer_excess, finer_pressures, solve_ready, varied
from reference.simulate_gas import TOLERANCE_BAR
from small_cases import no_gas, short, start_values
from test_manual import ROOT, blocks
from two_nodes import FORWARD, two_nodes

import jccopf
from jccopf.chance.extremes import Quantiles
from jccopf.cli.main import main
from jccopf.dispatch.dispatcher import Dispatcher
from jccopf.elements import gas_transients
from jccopf.limits.refinement import SoftPrices
from jccopf.options import Options
from jccopf.pipeline import Planner
from jccopf.result.result import margins_of


@functools.cache
def surge():
    """The demand for gas jumps, and the plain dispatch exceeds a limit just after it does."""
    case = short(3).replace(curtailment="fixed")
    mixture = replace(case.mixture, autocorrelation=(0.88, 0.76))
    return case.replace(mixture=mixture, profiles=case.profiles.assign(gas=[0.6, 1.8, 1]))


@functools.cache
def plain_surge():
    return solve_ready(surge())


def with_buffer(case):
    tables = {"generators": case.generators.assign(storage=""), "wells": case.wells.assign(participation=1)}
    return case.replace(linepack_buffer=True, storages=None, gas_loads=case.gas_loads.assign(storage=""), **tables)


def with_fixed_pressure():
    """The pressure at n0 has no range, and cannot stand still while the flow changes."""
    return two_nodes(
        (50, 50),
        (20, 60),
        periods=2,
        profiles={"swing": [0.2, 1]},
        wells=[{"id": "w", "node": "n0", "flow_max_t_per_h": 100, "cost": 1}],
        gas_loads=[{"id": "e", "node": "n1", "flow_t_per_h": 40, "profile": "swing"}],
        pipes=[FORWARD | {"weymouth": 2, "linepack": 0.5}],
    )


def assert_holds_within_periods(result):
    assert_holds(result)
    excess = finer_excess(result)
    figures = result.summary["fine_pressures"]
    assert excess <= TOLERANCE_BAR
    assert max(figures["above_bar"], figures["below_bar"]) == pytest.approx(excess, abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "ccp", "solver": "clarabel"}, {"participation": "optimal"}, {"guarantee": "period"}],
    ids=str,
)
def test_the_finer_pressures_keep_their_limits(options):
    result = solve_ready(surge(), fine_gas=True, **options)
    assert_holds_within_periods(result)
    assert result.summary["fine_pressures"]["solves"] > 1
    assert result.case.gas_nodes.equals(surge().gas_nodes)


def test_the_added_cost_is_that_over_the_plain_dispatch_and_the_bound_is_below_both():
    result = solve_ready(surge(), fine_gas=True, certify=True)
    assert finer_excess(plain_surge()) > 3 * TOLERANCE_BAR
    assert result.summary["fine_pressures"]["added_cost"] == pytest.approx(result.cost - plain_surge().cost, abs=0.1)
    assert result.summary["lower_bound"] <= min(result.cost, plain_surge().cost)


def test_from_given_pressures():
    assert_holds_within_periods(solve_ready(start_values(), fine_gas=True))


def test_a_commitment_keeps_them_too():
    assert_holds_within_periods(jccopf.commit(surge(), mixture=surge().mixture, fine_gas=True).result)


def test_with_the_ac_power_flow():
    pytest.importorskip("lightsim2grid")
    from ac_grids import windy

    gas = {table: getattr(surge(), table) for table in ("gas_nodes", "pipes", "compressors", "wells")}
    case = windy(3)
    case = case.replace(
        profiles=case.profiles.assign(gas=[0.6, 2.5, 1]), gas_loads=surge().gas_loads.assign(storage=""), **gas
    )
    result = solve_ready(case, fine_gas=True, ac=True)
    assert result.summary["fine_pressures"]["solves"] > 1 and result.summary["loss_mwh"] > 1
    assert jccopf.evaluate(case, result, samples=10, fine_gas=True).finer["fine_gas"].figures["holds"]


def test_the_buffer_s_margins_are_kept_from_the_finer_pressures():
    result = solve_ready(with_buffer(surge()), fine_gas=True)
    assert_holds_within_periods(result)
    assert_replay_holds(result, samples=4000)
    assert result.summary["fine_pressures"]["solves"] > 1
    rise, fall = (margins_of(result)["gas_nodes"][side] for side in ("up", "down"))
    at_ends, nodes = finer_pressures(result)[:, -1], result.case.gas_nodes
    assert fall.max() > 1
    assert (at_ends - fall >= nodes.pressure_min_bar.to_numpy() - TOLERANCE_BAR).all()
    assert (at_ends + rise <= nodes.pressure_max_bar.to_numpy() + TOLERANCE_BAR).all()


def test_what_cannot_be_kept_is_not_solved_and_is_named():
    assert jccopf.solve(with_fixed_pressure()).status == "solved"
    result = jccopf.solve(with_fixed_pressure(), fine_gas=True)
    assert (result.status, result.cost) == ("not_converged", None)
    assert "gas node n0 goes" in str(result) and "50 to 50 bar" in str(result)


def test_a_simulation_with_no_answer_is_not_solved(monkeypatch):
    monkeypatch.setattr(gas_transients, "_MOST_NEWTON_STEPS", 1)
    assert "found no answer" in str(solve_ready(surge(), fine_gas=True))
    with pytest.raises(jccopf.NotSolvedError, match="no answer in period 1"):
        jccopf.evaluate(surge(), plain_surge(), samples=10, fine_gas=True)


def test_a_relaxed_plan_keeps_them_where_it_can():
    def relaxed(case):
        mixture = case.mixture or jccopf.Mixture.certain(case.periods)
        dispatcher = Dispatcher(case, mixture.variables, Options(fine_gas=True))
        return dispatcher.solve_relaxed(case, Quantiles(mixture, 0.05), SoftPrices(10_000, 40_000)).result

    assert relaxed(surge()).summary["fine_pressures"]["solves"] > 1
    assert "fine_pressures" not in relaxed(with_fixed_pressure()).summary


def test_it_asks_nothing_of_a_case_with_no_gas_and_needs_the_network():
    assert solve_ready(no_gas(), fine_gas=True).cost == solve_ready(no_gas()).cost
    assert (
        jccopf.evaluate(no_gas(), solve_ready(no_gas()), samples=10, fine_gas=True).finer["fine_gas"].figures["holds"]
    )
    with pytest.raises(jccopf.InputError, match="fine_gas"):
        solve_ready(surge(), fine_gas=True, gas_network=False)


def test_every_plan_of_a_run_and_of_a_comparison_keeps_them(monkeypatch):
    plans = []
    plan = Planner.plan

    def recording(*arguments, **keywords):
        plans.append(plan(*arguments, **keywords))
        return plans[-1]

    monkeypatch.setattr(Planner, "plan", recording)
    series = jccopf.demo_case().holdout.select(slice(4))
    jccopf.roll(surge(), series, 2, fine_gas=True, commit=True)
    jccopf.compare(surge(), series, policies=["chance", "deterministic"], fine_gas=True, workers=0)
    assert len(plans) == 6
    assert max(result.summary["fine_pressures"]["solves"] for result, _ in plans) > 1
    assert max(finer_excess(result) for result, _ in plans) <= TOLERANCE_BAR


def test_a_settled_period_keeps_them():
    case = start_values()
    series = jccopf.demo_case().holdout.select(slice(case.periods))
    plain, fine = (jccopf.roll(case, series, 1, fine_gas=is_fine).realised for is_fine in (False, True))
    assert finer_excess(plain) > 2 * TOLERANCE_BAR
    assert finer_excess(fine) <= TOLERANCE_BAR


def with_too_little_gas():
    """The load must be shed in part to keep its node at 40 bar, and further to keep the finer pressure there."""
    case = with_fixed_pressure()
    return case.replace(
        gas_nodes=case.gas_nodes.assign(pressure_min_bar=[20, 40], pressure_max_bar=60, pressure_start_bar=46),
        wells=case.wells.assign(flow_max_t_per_h=20),
        profiles={"swing": [1, 1]},
    )


@pytest.mark.parametrize("build", [with_fixed_pressure, with_too_little_gas])
def test_settling_goes_without_a_tightening_that_it_cannot_keep_or_that_sheds_load(build):
    series = pd.DataFrame({"time": pd.date_range("2030-01-01", periods=2, freq="h")})
    plain, fine = (jccopf.roll(build(), series, 1, fine_gas=is_fine) for is_fine in (False, True))
    assert fine.periods.shed_gas_t.sum() == pytest.approx(plain.periods.shed_gas_t.sum(), abs=1e-2)
    judgement = jccopf.evaluate(fine.realised.case, fine.realised, samples=10, fine_gas=True).finer["fine_gas"]
    assert not judgement.figures["holds"]


def test_evaluate_judges_any_result():
    judgement = jccopf.evaluate(surge(), plain_surge(), samples=10, fine_gas=True).finer["fine_gas"]
    pressures = finer_pressures(plain_surge())
    assert not judgement.figures["holds"]
    assert judgement.violations.amount.max() == pytest.approx(finer_excess(plain_surge()), abs=1e-3)
    np.testing.assert_allclose(judgement.gas_nodes.lowest_bar, pressures.min(axis=1).ravel(), atol=1e-3)
    at_a_step = judgement.pressures.query("period == 2 and step == 3")
    np.testing.assert_allclose(at_a_step.pressure_bar, pressures[1, 2], atol=1e-3)


def test_the_commands_and_the_report(tmp_path, capsys):
    case, plain, fine = (str(tmp_path / name) for name in ("case", "plain", "fine"))
    surge().write(case)
    plain_surge().write(plain)
    assert main(["solve", case, "--fine-gas", "--out", fine]) == 0
    files = {path: path.read_bytes() for path in (tmp_path / "plain").rglob("*.*")}
    for result, holds in ((plain, False), (fine, True)):
        capsys.readouterr()
        assert main(["evaluate", case, result, "--fine-gas", "--samples", "10", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["fine_gas"]["holds"] is holds
    assert files == {path: path.read_bytes() for path in (tmp_path / "plain").rglob("*.*")}
    assert main(["report", fine]) == 0
    assert "all kept, to 0.1 bar" in (tmp_path / "fine/report.html").read_text(encoding="utf-8")


def test_the_guide_s_example_runs():
    scope = {}
    exec(blocks(ROOT / "docs/fine-gas.md", "python")[0], scope)
    assert not scope["before"].figures["holds"]
    assert scope["after"].figures["holds"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "known_cost"),
    [("pjm5-gas7", 913_789.69), ("rts73-gaslib40", 10_492_127.39), ("ieee118-gas48", 8_417_025.68)],
)
def test_it_is_no_dearer_than_one_bound_for_the_whole_day(data_dir, name, known_cost):
    result = solve_ready(varied(data_dir / "cases" / name).replace(curtailment="fixed"), fine_gas=True)
    assert_holds_within_periods(result)
    assert result.cost <= known_cost
