"""Line outages, and lines that are out, against cases that really lack the line."""

import numpy as np
import pandas as pd
import pytest
from judge import assert_holds, assert_replay_holds, ipopt, solve_ready, varied
from numpy.testing import assert_allclose
from run_windows import wide
from small_cases import SMALL_CASES, edited, no_gas, short, with_rows

import jccopf
from jccopf.chance.extremes import Quantiles
from jccopf.cli.main import main
from jccopf.elements.grid import Grid
from jccopf.result.exact import broken_rules, worst_breaches
from jccopf.result.result import schedule_of


def rated(case, times=1.25):
    return case.replace(lines=case.lines.assign(limit_emergency_mw=times * case.lines["limit_mw"]))


def with_spur(case):
    spur = {"id": "spur", "from_bus": "b2", "to_bus": "end", "reactance": 0.1, "limit_mw": 50}
    return with_rows(case, buses=[{"id": "end"}], lines=[spur], loads=[{"id": "far", "bus": "end", "p_mw": 10}])


def without(case, line):
    return case.replace(lines=case.lines.drop(line))


@pytest.fixture(scope="module")
def secure():
    return solve_ready(rated(with_spur(short())), line_outages=True)


@pytest.mark.parametrize("seed", range(12))
def test_outage_factors_give_the_flows_of_the_grid_without_the_line(seed):
    rng, buses = np.random.default_rng(seed), pd.Index(list("abcdefg"))
    ends = [rng.choice(buses, 2, replace=False) for _ in range(9)]
    reactance = rng.uniform(0.05, 0.3, 9) * (rng.random(9) > 0.25)
    lines = pd.DataFrame(ends, columns=["from_bus", "to_bus"]).assign(reactance=reactance, shift_deg=9 * reactance)
    grid, injection = Grid(buses, lines), rng.normal(size=(1, 7))
    injection -= (np.bincount(grid.island_of_bus, injection[0]) / np.bincount(grid.island_of_bus))[grid.island_of_bus]
    (flow,), (factors, splits) = grid.flows(100 * injection), grid.outage_factors(np.arange(9))
    for lost in range(9):
        rest = Grid(buses, lines.drop(lost))
        assert splits[lost] == (rest.islands > grid.islands)
        if not splits[lost]:
            expected = np.insert(rest.flows(100 * injection)[0], lost, 0)
            assert_allclose(flow + factors[:, lost] * flow[lost], expected, atol=1e-8)
            assert_allclose(grid.without(np.arange(9) == lost).flows(100 * injection)[0], expected, atol=1e-8)


def test_it_costs_what_ipopt_finds_and_both_judges_pass(secure):
    assert_holds(secure)
    assert assert_replay_holds(secure) > 0.04
    assert secure.cost == pytest.approx(ipopt(secure.case, outages=True)["cost"], rel=1e-5)
    assert secure.cost > solve_ready(secure.case).cost + 100


@pytest.mark.parametrize("name", ["two_islands", "phase_shifter", "no_wind", "one_bus", "biased_errors"])
def test_small_cases_hold(name):
    assert_holds(solve_ready(rated(SMALL_CASES[name]()), line_outages=True))


@pytest.mark.parametrize("curtailment", ["fixed", "proportional"])
def test_with_optimal_shares(secure, curtailment):
    result = solve_ready(secure.case.replace(curtailment=curtailment), line_outages=True, participation="optimal")
    assert_holds(result)
    assert result.cost < secure.cost - 100


def test_with_a_joint_guarantee():
    case = rated(short(periods=2)).replace(curtailment="proportional")
    result = solve_ready(case, line_outages=True, guarantee="period")
    assert_holds(result)
    assert assert_replay_holds(result, "period") > 0.035


def test_the_result_names_the_pairs_and_what_is_left_out(secure, tmp_path):
    secure.write(tmp_path / "out")
    result = jccopf.read_result(tmp_path / "out")
    outages, pair = result.summary["outages"], result.summary["outages"]["binding"][0]
    assert (outages["held"], outages["left_out"]) == (short().lines.index.tolist(), ["spur"])
    assert (name := f"{pair['line']} after {pair['lost']}") in set(result.binding["id"])
    assert main(["report", str(tmp_path / "out")]) == 0
    for text in (str(result), (tmp_path / "out" / "report.html").read_text()):
        assert name in text and "splits an island: spur" in text
    assert jccopf.evaluate(result.case, result).rates["binding"]["outage"] == pytest.approx(0.05, abs=0.006)


def test_prices_are_the_slopes_of_the_cost(secure):
    def slope(change):
        return (
            solve_ready(change(0.5), line_outages=True).cost - solve_ready(change(-0.5), line_outages=True).cost
        ) / 1

    case, line = secure.case, secure.summary["outages"]["binding"][0]["line"]
    limit, rows = (
        case.lines["limit_emergency_mw"][line],
        secure.binding[secure.binding["id"].str.startswith(f"{line} after")],
    )
    saved = -slope(lambda mw: edited(case, "lines", line, limit_emergency_mw=limit + mw))
    assert rows["shadow_price"].sum() == pytest.approx(saved, rel=0.02)
    paid = slope(lambda mw: edited(case, "loads", "far", p_mw=10 + mw))
    assert secure.buses.query("id == 'end'")["price"].sum() == pytest.approx(paid, rel=0.01)


def test_only_the_listed_outages_are_held(secure, tmp_path):
    lost = sorted({pair["lost"] for pair in secure.summary["outages"]["binding"]})
    others = [line for line in secure.summary["outages"]["held"] if line not in lost]
    assert solve_ready(secure.case, outages=lost).cost == pytest.approx(secure.cost, rel=1e-5)
    secure.case.write(tmp_path / "case")
    assert main(["solve", str(tmp_path / "case"), "--out", str(tmp_path / "out"), "--outages", *others]) == 0
    result = jccopf.read_result(tmp_path / "out")
    assert result.summary["outages"]["held"] == others and result.cost < secure.cost - 100
    breaches = worst_breaches(result.case, schedule_of(result), Quantiles(result.mixture, 0.05), outages=())
    assert "outage chance" in broken_rules(breaches)


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"outages": ["l144"]}, "not a line. Did you mean 'l14'"),
        ({"line_outages": ["l14"]}, "goes in outages"),
    ],
)
def test_what_is_refused(options, told):
    with pytest.raises(jccopf.InputError, match=told):
        solve_ready(short(), **options)


def test_the_exact_check_sees_a_limit_that_is_a_little_too_low(secure):
    def broken(times):
        case, errors = rated(secure.case, times), Quantiles(secure.mixture, 0.05)
        return broken_rules(worst_breaches(case, schedule_of(secure), errors, outages=()))

    assert (broken(1.25), broken(1.2499), broken(1)) == ([], ["outage chance"], ["outage flow", "outage chance"])


def test_an_uncertain_rating_counts_after_an_outage_too(secure):
    line, known = secure.summary["outages"]["binding"][0]["line"], secure.mixture
    means = np.pad(known.means, [(0, 0), (0, 0), (0, 1)], constant_values=-7)
    mixture = jccopf.Mixture(
        (*known.variables, line), known.weights, means, np.pad(known.covariances, [(0, 0)] * 2 + [(0, 1)] * 2)
    )
    limits = secure.case.lines.loc[line, ["limit_mw", "limit_emergency_mw"]] - 7
    lowered = solve_ready(edited(secure.case, "lines", line, **limits), line_outages=True)
    assert jccopf.solve(secure.case, mixture=mixture, line_outages=True).cost == pytest.approx(lowered.cost, rel=1e-5)


def test_infeasible_outages_are_named():
    result = solve_ready(edited(rated(short(periods=2)), "lines", "l23", limit_emergency_mw=1), line_outages=True)
    assert result.status == "infeasible" and result.relaxations["id"].str.startswith("l23 after").all()
    assert f"line {result.relaxations['id'][0]}, period" in str(result) and "higher limit_emergency_mw" in str(result)


@pytest.mark.filterwarnings("ignore::jccopf.JccopfWarning")
def test_a_run_resumes_and_records_what_an_outage_would_have_broken(tmp_path):
    demo = jccopf.demo_case()
    case = rated(demo.replace(periods=2, history=None, holdout=None, events=[{"id": "l23", "first_period": 5}]), 0.7)
    series = demo.holdout.select(slice(8)).to_frame()
    series = series.assign(wind1_actual=0.7 * series["wind1_forecast"], wind2_actual=0.7 * series["wind2_forecast"])
    for windows in (2, 5):
        run = jccopf.roll(case, series, windows, out=tmp_path / "run", line_outages=True, epsilon=0.5)
    assert run.summary["status"] == "solved"
    assert (wide(run, "lines", "flow_mw")["l23"] == 0).tolist() == [False] * 4 + [True]
    broken = run.violations.query("kind == 'outage'")
    assert len(broken) and run.rates["any"]["outage"].max() > 0
    period, _, _, name, excess = broken.iloc[0]
    (line, lost), grid = name.split(" after "), run.case.lines.drop(["l23"] * int(period > 4))
    passed = 1 - wide(run, "wind_farms", "spill_mw") / wide(run, "variables", "planned")
    wind = passed * wide(run, "variables", "actual")
    surplus = (wind - passed * wide(run, "variables", "planned")).sum(axis=1)
    output = wide(run, "generators", "p_mw") - wide(run, "generators", "participation").mul(surplus, axis=0)
    parts = [
        output.loc[period].groupby(case.generators["bus"]).sum(),
        wind.loc[period].groupby(case.wind_farms["bus"]).sum(),
        (wide(run, "loads", "shed_mw").loc[period] - case.loads["p_mw"] * case.profiles["power"].iloc[period - 1])
        .groupby(case.loads["bus"])
        .sum(),
    ]
    injection = pd.concat(parts).groupby(level=0).sum().reindex(case.buses.index, fill_value=0).to_numpy()
    flow = pd.Series(Grid(case.buses.index, grid.drop(lost)).flows(injection[None])[0], grid.index.drop(lost))
    assert abs(flow[line]) - grid["limit_emergency_mw"][line] == pytest.approx(excess, abs=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"line_outages": True}, {"participation": "optimal"}, {"method": "ccp", "solver": "clarabel"}]
)
def test_a_line_that_is_out_is_as_if_it_were_not_there(options):
    """With no gas and no ramps, each period stands alone."""
    case = rated(no_gas(), 1.6)
    case = case.replace(generators=case.generators.assign(ramp_up_mw_per_h=np.inf, ramp_down_mw_per_h=np.inf))
    found = solve_ready(case.replace(events=[{"id": "l14", "first_period": 3, "last_period": 4}]), **options)
    whole, lacking = (solve_ready(own, **options) for own in (case, without(case, "l14")))
    assert abs(whole.cost - lacking.cost) > 100
    assert not wide(found, "lines", "flow_mw")["l14"].loc[3:4].any()
    for table, column in (("generators", "p_mw"), ("buses", "price")):
        expected = wide(whole, table, column)
        expected.loc[3:4] = wide(lacking, table, column).loc[3:4]
        assert_allclose(wide(found, table, column), expected, atol=0.3)
    assert "line flow" in broken_rules(worst_breaches(case, schedule_of(found), Quantiles(found.mixture, 0.05), True))


def test_added_constraints_see_the_flows_with_the_line_out():
    def limited(model):
        model.constrain(model.column("lines", "flow_mw", "l12") <= 200)

    case = short().replace(events=[{"id": "l14", "first_period": 3, "last_period": 4}])
    flow = wide(solve_ready(case, extend=limited), "lines", "flow_mw")["l12"]
    assert flow.max() < 200.001 and flow[3] > 199.99


@pytest.mark.parametrize(
    ("events", "told"),
    [
        ([{"id": "spur", "first_period": 90, "surprise": 1}], "spur"),
        ([{"id": "l23", "last_period": 2}, {"id": "l34", "first_period": 2}], "l23 and l34"),
    ],
)
def test_events_that_split_an_island_are_refused_when_the_case_is_read(events, told):
    with pytest.raises(jccopf.InputError, match=f"events.csv.*with {told} out, an island falls apart"):
        with_spur(short()).replace(events=events)


def test_lines_that_are_out_in_turn_split_nothing():
    case = short().replace(events=[{"id": "l23", "last_period": 2}, {"id": "l34", "first_period": 3}])
    assert solve_ready(case).status == "solved"


def test_the_known_cost(data_dir):
    result = solve_ready(varied(data_dir / "cases" / "ieee118-gas48", "emergency_limits"), line_outages=True)
    assert_holds(result)
    assert result.cost == pytest.approx(8_444_055.95, rel=1e-4)


def test_an_emergency_limit_may_be_the_lower_or_the_only_one():
    line = {"from_bus": "a", "to_bus": "b", "reactance": 0.1, "limit_emergency_mw": 70}
    units = [{"id": bus, "bus": bus, "p_max_mw": 300, "cost_1": price} for bus, price in (("a", 10), ("b", 50))]
    backward = line | {"from_bus": "b", "to_bus": "a", "limit_emergency_reverse_mw": 60}
    for second, imported in ((line | {"limit_mw": 90}, 70), (backward, 60)):
        lines = [line | {"id": "x"}, second | {"id": "y"}]
        case = jccopf.make_case(periods=1, lines=lines, generators=units, loads=[{"id": "d", "bus": "b", "p_mw": 150}])
        assert jccopf.solve(case, line_outages=True).cost == pytest.approx(10 * imported + 50 * (150 - imported))
