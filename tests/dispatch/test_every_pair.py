"""Every wider feature under every way of solving, before the independent checker and the replay."""

import functools
from dataclasses import replace

import pytest
from judge import assert_holds, assert_replay_holds, solve_ready, varied
from small_cases import short

import jccopf
from jccopf.chance.extremes import Quantiles
from jccopf.dispatch.dispatcher import Dispatcher
from jccopf.limits.refinement import SoftPrices
from jccopf.options import Options

OPTIONS = {
    "joint guarantee": {"guarantee": "period"},
    "outages": {"line_outages": True},
    "line-pack buffer": {},
    "proportional curtailment": {},
    "optimal shares": {"participation": "optimal"},
}


def case_with(feature):
    case = short(3).replace(curtailment="fixed")
    case = case.replace(mixture=replace(case.mixture, autocorrelation=(0.88, 0.76)))
    if feature == "outages":
        return case.replace(lines=case.lines.assign(limit_emergency_mw=1.5 * case.lines.limit_mw))
    if feature == "line-pack buffer":
        tables = {"generators": case.generators.assign(storage=""), "wells": case.wells.assign(participation=1)}
        return case.replace(linepack_buffer=True, storages=None, gas_loads=case.gas_loads.assign(storage=""), **tables)
    if feature == "proportional curtailment":  # reserves are so expensive that it pays to spill
        units = case.generators.assign(reserve_up_cost=40, reserve_down_cost=40)
        return case.replace(curtailment="proportional", generators=units)
    return case


def relaxed_window(case, **options):
    options = Options(**options)
    dispatcher = Dispatcher(case, case.mixture.variables, options)
    plan = dispatcher.solve_relaxed(case, Quantiles(case.mixture, options.epsilon), SoftPrices(10_000, 40_000))
    plan.result.mixture = case.mixture
    plan.result.summary |= options.for_summary()
    assert plan.totals["given_up_share"] == 0
    return plan.result


WAYS = {
    "sqp": solve_ready,
    "ccp": functools.partial(solve_ready, method="ccp", solver="clarabel"),
    "certify": functools.partial(solve_ready, certify=True),
    "commit": lambda case, **options: jccopf.commit(case, mixture=case.mixture, **options).result,
    "relaxed window": relaxed_window,
}


def assert_judges_pass(result, feature):
    assert_holds(result)
    assert_replay_holds(result, OPTIONS[feature].get("guarantee", "each"), samples=4000)


@functools.cache
def cost_by_sqp(feature):
    return solve_ready(case_with(feature), **OPTIONS[feature]).cost


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("feature", OPTIONS)
def test_on_a_small_case(feature, way):
    result = WAYS[way](case_with(feature), **OPTIONS[feature])
    assert_judges_pass(result, feature)
    assert result.cost <= 1.005 * cost_by_sqp(feature)
    if way in ("ccp", "certify"):
        assert 0.9 * result.cost <= result.summary["lower_bound"] < min(result.cost, cost_by_sqp(feature))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("feature", "variations"),
    [
        ("joint guarantee", ["copied"]),
        ("outages", ["emergency_limits"]),
        ("line-pack buffer", ["without_storage"]),
        ("proportional curtailment", ["proportional"]),
        ("optimal shares", []),
    ],
)
def test_ccp_and_the_bound_on_the_paper_s_first_system(data_dir, feature, variations):
    case = varied(data_dir / "cases" / "pjm5-gas7", *variations)
    by_sqp, by_ccp = (WAYS[way](case, **OPTIONS[feature]) for way in ("sqp", "ccp"))
    assert_judges_pass(by_ccp, feature)
    assert by_ccp.cost == pytest.approx(by_sqp.cost, rel=0.005)
    assert 0.9 * by_sqp.cost <= by_ccp.summary["lower_bound"] < min(by_sqp.cost, by_ccp.cost)


def test_a_relaxed_window_counts_the_pressure_margins_that_it_gives_up():
    case = case_with("line-pack buffer")
    case = case.replace(pipes=case.pipes.assign(linepack=case.pipes.linepack / 100))
    assert solve_ready(case).status != "solved"
    dispatcher = Dispatcher(case, case.mixture.variables, Options())
    plan = dispatcher.solve_relaxed(case, Quantiles(case.mixture, 0.05), SoftPrices(10_000, 40_000))
    assert plan.totals["given_up_gas_t"] > 0
    assert set(plan.amounts.table) == {"gas_nodes"}
    assert plan.result.summary["shed_gas_t"] < 1e-3
