"""Proportional curtailment against closed forms, central differences, the checker and the replay."""

import copy

import numpy as np
import pytest
from judge import assert_holds, assert_replay_holds, solve_ready, varied
from numpy.testing import assert_allclose
from run_windows import wide
from scipy.optimize import minimize
from scipy.special import ndtri
from small_cases import SMALL_CASES, short

import jccopf
from jccopf.chance.curtailment import extremes_near
from jccopf.chance.extremes import Box, Quantiles, Scenarios
from jccopf.result.exact import broken_rules, worst_breaches
from jccopf.result.result import schedule_of

FARMS, SPREAD = ("w1", "w2"), np.array([[900.0, 300], [300, 2500]])


def dear(case, times=10):
    """With reserves so dear that it pays to spill some of the wind."""
    costs = times * case.generators[["reserve_up_cost", "reserve_down_cost"]]
    return case.replace(curtailment="proportional", generators=case.generators.assign(**costs))


def one_unit(forecast, reserve_cost):
    return jccopf.make_case(
        periods=1,
        curtailment="proportional",
        generators=[{"id": "g", "bus": "b", "p_max_mw": 900, "cost_1": 20, "reserve_up_cost": reserve_cost}],
        loads=[{"id": "d", "bus": "b", "p_mw": 500}],
        wind_farms=[{"id": farm, "bus": "b", "capacity_mw": 200} for farm in FARMS],
        profiles={farm: [mw] for farm, mw in zip(FARMS, forecast, strict=True)},
        mixture=jccopf.Mixture(FARMS, np.ones((1, 1)), np.zeros((1, 1, 2)), SPREAD[None, None]),
    )


@pytest.mark.parametrize(
    ("forecast", "reserve_cost"), [((100, 60), 2), ((100, 60), 22), ((100, 60), 90), ((0, 60), 22), ((1e-3, 60), 9)]
)
def test_one_unit_matches_the_closed_form(forecast, reserve_cost):
    def cost(passed):
        return 20 * (500 - passed @ forecast) + reserve_cost * ndtri(0.95) * np.sqrt(passed @ SPREAD @ passed + 1e-12)

    best = minimize(cost, np.ones(2), bounds=[(mw == 0, 1) for mw in forecast], method="SLSQP", tol=1e-10)
    result = solve_ready(one_unit(forecast, reserve_cost))
    assert_holds(result)
    assert result.cost == pytest.approx(best.fun, rel=2e-5)
    # A reserve down is free here, and is still only what the errors ask for.
    assert result.generators["reserve_down_mw"][0] == pytest.approx(result.generators["reserve_up_mw"][0], abs=0.01)


def test_many_farms_reach_the_optimum_of_the_cone_program():
    import cvxpy as cp

    rng, farms = np.random.default_rng(0), [f"w{number}" for number in range(9)]
    roots = rng.normal(2, 7, (6, 9, 9))
    forecast = rng.uniform(0, 60, (6, 9)) * np.linspace(0.1, 1, 6)[:, None]
    case = one_unit((0, 0), 15).replace(
        periods=6,
        wind_farms=[{"id": farm, "bus": "b", "capacity_mw": 200} for farm in farms],
        profiles=dict(zip(farms, forecast.T, strict=True)),
        commitment=None,
        mixture=jccopf.Mixture(farms, np.ones((6, 1)), np.zeros((6, 1, 9)), (roots @ roots.swapaxes(1, 2))[:, None]),
    )
    passed = cp.Variable((6, 9), bounds=[0, 1])
    reserve = ndtri(0.95) * sum(cp.norm(passed[period] @ roots[period]) for period in range(6))
    best = cp.Problem(cp.Minimize(20 * (3000 - cp.vdot(passed, forecast)) + 15 * reserve)).solve(solver="CLARABEL")
    assert passed.value.max(axis=1).min() < 1e-4 and passed.value.max() > 0.999
    assert solve_ready(case).cost == pytest.approx(best, rel=1e-5)


def test_slopes_and_curvature_are_those_of_the_quantile():
    rng, mixture = np.random.default_rng(0), short(periods=3).mixture
    errors, sums, passed = Quantiles(mixture, 0.05), rng.normal(size=(3, 4, 2)), rng.uniform(0.2, 1, (3, 2))
    near = extremes_near(errors, sums, 0.05, np.arange(2), passed)
    assert_allclose(near.value, errors(sums * passed[:, None], 0.05), rtol=1e-7)
    ups, downs = (
        [extremes_near(errors, sums, 0.05, np.arange(2), passed + d) for d in h * np.eye(2)] for h in (1e-4, -1e-4)
    )
    slopes, bends = (
        np.stack([up[i] - down[i] for up, down in zip(ups, downs, strict=True)], -1) / 2e-4 for i in (0, 1)
    )
    assert_allclose(near.slopes, slopes, atol=1e-3)
    is_convex = np.trace(bends, axis1=2, axis2=3) > 0
    assert is_convex.any()
    assert_allclose(near.curvature[is_convex], bends[is_convex], atol=1e-2)


@pytest.mark.parametrize("risk", [0.5, 0.05, 1e-6])
def test_reach_bounds_every_extreme_and_adds_up(risk):
    rng = np.random.default_rng(1)
    roots, weights = rng.normal(size=(3, 5, 2, 2)) * rng.lognormal(size=(3, 5, 1, 1)), rng.dirichlet([0.3] * 5, 3)
    mixture = jccopf.Mixture(FARMS, weights, 3 * rng.normal(size=(3, 5, 2)), roots @ roots.swapaxes(2, 3))
    rivals = Box(FARMS, np.array([-1, 2]), np.array([4, 3])), Scenarios(FARMS, rng.normal(size=(9, 3, 2)))
    one, other = rng.normal(size=(2, 3, 200, 2))
    for errors in (Quantiles(mixture, risk), *rivals):
        assert (errors(one, risk) <= errors.reach(-one, risk) + 1e-9).all()
        assert (errors.reach(one + other, risk) <= errors.reach(one, risk) + errors.reach(other, risk) + 1e-9).all()


@pytest.mark.parametrize(
    ("name", "participation"),
    [*((name, "fixed") for name in ("short", "no_gas", "no_wind", "biased_errors")), ("two_islands", "optimal")],
)
def test_it_holds_and_is_no_dearer_than_keeping_the_errors_whole(name, participation):
    case = dear(SMALL_CASES[name]())
    result = solve_ready(case, participation=participation)
    assert_holds(result)
    assert result.cost <= solve_ready(case.replace(curtailment="fixed"), participation=participation).cost * (1 + 3e-5)


@pytest.fixture(scope="module")
def spilled():
    result = solve_ready(dear(short(), 11))
    assert 20 < result.summary["spill_mwh"] < 480
    return result


def test_the_replay_and_evaluate_scale_the_errors(spilled):
    assert assert_replay_holds(spilled) > 0.04
    assert jccopf.evaluate(spilled.case, spilled).rates["binding"]["reserve"] == pytest.approx(0.05, abs=0.006)


def test_the_exact_check_scales_the_errors_by_the_spill_it_finds(spilled):
    schedule, errors = copy.deepcopy(schedule_of(spilled)), Quantiles(spilled.mixture, 0.05)
    assert "reserve chance" in broken_rules(worst_breaches(spilled.case.replace(curtailment="fixed"), schedule, errors))
    schedule["wind_farms"]["spill_mw"] *= 0.99
    assert "reserve chance" in broken_rules(worst_breaches(spilled.case, schedule, errors))


@pytest.mark.filterwarnings("ignore::jccopf.JccopfWarning")
def test_a_run_judges_its_reserves_by_the_part_that_was_not_spilled():
    demo = jccopf.demo_case()
    run = jccopf.roll(dear(demo.replace(periods=3, history=None, holdout=None)), demo.holdout, 5)
    passed = 1 - wide(run, "wind_farms", "spill_mw") / wide(run, "variables", "planned")
    assert passed.min(axis=None) < 0.5
    errors = wide(run, "variables", "actual") - wide(run, "variables", "planned")
    up, down = (wide(run, "generators", f"reserve_{side}_mw").sum(axis=1) + 1e-2 for side in ("up", "down"))

    def breaks(total):
        return ((total > down) | (-total > up)).tolist()

    assert (run.periods["reserve_violations"] > 0).tolist() == breaks((passed * errors).sum(axis=1))
    assert breaks((passed * errors).sum(axis=1)) != breaks(errors.sum(axis=1))


@pytest.mark.filterwarnings("ignore::jccopf.JccopfWarning")
@pytest.mark.parametrize("uncertainty", ["robust", "scenario"])
def test_the_rivals_spill_too(uncertainty):
    case = dear(short())
    fixed, found = (solve_ready(own, uncertainty=uncertainty) for own in (case.replace(curtailment="fixed"), case))
    assert found.status == "solved" and found.cost < (fixed.cost or np.inf) - 100


def test_a_reserve_rule_stays_whole():
    case = dear(SMALL_CASES["shedding_and_spill"]())
    result = jccopf.solve(case, uncertainty="rule", reserve_rule="20MW")
    assert result.summary["spill_mwh"] > 100
    assert result.summary["mean_reserve_up_mw"] == pytest.approx(20)


def test_the_known_cost(data_dir):
    result = solve_ready(varied(data_dir / "cases" / "rts73-gaslib40", "proportional"))
    assert_holds(result)
    assert result.cost < 10_298_680.41
