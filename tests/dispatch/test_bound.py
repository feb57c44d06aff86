"""No bound is ever above a feasible cost. The bounds here are as proved, before a summary caps them at its cost."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from judge import ipopt, solve_ready
from programs import optimum_of
from scipy.optimize import brentq
from scipy.stats import norm
from small_cases import SMALL_CASES, short
from two_nodes import FORWARD, two_nodes
from variations import variation

import jccopf
from jccopf.backends.problem import ConvexProblem
from jccopf.chance.extremes import Quantiles
from jccopf.chance.underestimate import underestimate
from jccopf.clock import Clock
from jccopf.dispatch import dispatcher
from jccopf.methods.bound import lower_bound


@pytest.fixture(autouse=True)
def uncapped(monkeypatch):
    monkeypatch.setattr(dispatcher, "proved_bound", lambda cost, bound: {"lower_bound": bound})


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_is_below_sqp_on_varied_cases(seed):
    result = solve_ready(variation(seed)[0], certify=True)
    if result.status == "solved":
        assert result.summary["lower_bound"] < result.cost
    else:
        assert "lower_bound" not in result.summary


@pytest.mark.parametrize("name", ["short", "reversing_pipe", "must_run_well", "start_values"])
def test_the_bound_is_below_ipopt(name):
    case = SMALL_CASES[name]().replace(curtailment="fixed")
    baseline = ipopt(case)
    assert baseline["passes"]
    assert 0.97 * baseline["cost"] < solve_ready(case, certify=True).summary["lower_bound"] <= baseline["cost"]


@given(st.floats(0.01, 10), st.floats(20, 50), st.floats(1, 20), st.floats(5, 19), st.floats(1, 60))
def test_one_pipe_against_its_closed_form(weymouth, highest, width, lowest, other_width):
    """The cheap well sends what the largest drop carries, or the whole load."""
    ranges = (min(highest - width, lowest), highest), (lowest, lowest + other_width)
    result = jccopf.solve(two_nodes(*ranges, pipes=[FORWARD | {"weymouth": weymouth}]), certify=True)
    cheap = min(np.sqrt(weymouth * (highest**2 - lowest**2)), 40)
    optimum = cheap + 10 * (40 - cheap)
    assert optimum * (1 - 1e-5) <= result.summary["lower_bound"] <= optimum


@pytest.mark.parametrize("noise", [1e-6, 1e-3, 0.3])
def test_rough_multipliers_still_prove_a_bound(monkeypatch, noise):
    rng, dual_bound = np.random.default_rng(1), ConvexProblem.dual_bound

    def rough(array):
        return array * (1 + noise * rng.normal(size=array.shape))

    def roughened(problem, solution, within):
        multipliers, of_cones = list(map(rough, solution.multipliers)), rough(solution.cone_multipliers)
        return dual_bound(problem, replace(solution, multipliers=multipliers, cone_multipliers=of_cones), within)

    program, point = optimum_of(short().replace(curtailment="fixed"))
    exact = lower_bound(program, point, Clock())
    monkeypatch.setattr(ConvexProblem, "dual_bound", roughened)
    assert -np.inf < lower_bound(program, point, Clock()) < exact


def test_a_poor_point_does_not_raise_the_bound():
    loads = [{"id": f"e{i}", "node": f"n{i}", "flow_t_per_h": 40} for i in (0, 1)]
    case = two_nodes((30, 50), (40, 60), gas_loads=loads, pipes=[FORWARD | {"weymouth": 1}])
    program, point = optimum_of(case.replace(mixture=jccopf.Mixture.certain(1)))
    backward = replace(point, values=point.values | {("pipes", "flow_t_per_h"): -np.ones((1, 1))})
    assert 169 < lower_bound(program, backward, Clock()) <= 170


def test_no_time_for_a_bound_is_said(monkeypatch):
    def out_of_time(program, near, clock):
        clock.limit = 0
        return lower_bound(program, near, clock)

    monkeypatch.setattr("jccopf.methods.bound.lower_bound", out_of_time)
    result = solve_ready(short(2), certify=True, time_limit=100)
    assert result.status == "solved"
    assert "No lower bound was proved: the time ran out." in result.summary["notes"]
    assert "lower_bound" not in result.summary


@pytest.mark.parametrize("seed", range(10))
def test_the_plane_lies_below_a_curtailed_quantile_and_touches_it(seed):
    rng = np.random.default_rng(seed)
    weights, means, roots = rng.dirichlet(np.ones(4) / 2), 30 * rng.normal(size=(4, 3)), rng.normal(size=(4, 3, 3))
    covariances = roots @ roots.mT * rng.choice([0.01, 1, 100], size=(4, 1, 1))
    mixture = jccopf.Mixture(("a", "b", "c"), weights[None], means[None], covariances[None])
    sums, risk = rng.normal(size=3), rng.choice([0.01, 0.05, 0.4])

    def quantile(b):
        spreads = np.sqrt(b @ covariances @ b)
        return brentq(lambda x: weights @ norm.sf(x, means @ b, spreads) - risk, -1e4, 1e4)

    value, slopes = (part[0, 0] for part in underestimate(Quantiles(mixture, risk), sums[None, None], risk))
    assert value == pytest.approx(quantile(sums), abs=1e-5)
    for parts in rng.uniform(0.01, 1, size=(30, 3)) ** rng.choice([0.05, 1], size=(30, 1)):
        assert value - slopes @ (1 - parts) <= quantile(sums * parts) + 1e-5


def test_spilling_to_shrink_the_errors_stays_above_the_bound():
    """Reserves are so expensive here that the optimum spills most of the wind."""
    case = short(3)
    case = case.replace(generators=case.generators.assign(reserve_up_cost=150, reserve_down_cost=150))
    result = solve_ready(case, certify=True)
    assert result.cost < 0.99 * solve_ready(case.replace(curtailment="fixed")).cost
    assert 0.85 * result.cost < result.summary["lower_bound"] <= result.cost


@pytest.mark.parametrize(("name", "known"), [("pjm5-gas7", 913_590.80), ("ieee118-gas48", 8_416_783.21)])
def test_reference_cases(data_dir, name, known):
    result = solve_ready(jccopf.read_case(data_dir / "cases" / name), certify=True)
    assert 0.99 * known <= result.summary["lower_bound"] <= known
