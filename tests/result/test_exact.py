"""The exact check must catch a small change to any column, and margins that the program got wrong."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from judge import solve_ready
from scipy.stats import norm
from small_cases import every_element, short

import jccopf
from jccopf.chance.extremes import Box, Quantiles, Scenarios
from jccopf.chance.margins import Margins
from jccopf.elements import result_columns
from jccopf.result.exact import broken_rules, worst_breaches
from jccopf.result.result import schedule_of


@pytest.fixture(scope="module")
def result():
    return solve_ready(every_element())


def broken(result, schedule, epsilon=0.05):
    return broken_rules(worst_breaches(result.case, schedule, Quantiles(result.mixture, epsilon)))


@pytest.mark.parametrize("change", [-0.01, float("nan")])
@pytest.mark.parametrize(
    ("table", "column"), [(t, c) for t, columns in result_columns().items() for c in columns if c != "price"]
)
def test_a_changed_column_breaks_a_rule(result, table, column, change):
    schedule = copy.deepcopy(schedule_of(result))
    schedule[table][column][1, 0] += change
    assert broken(result, schedule)


def test_the_chance_rules_are_checked_at_epsilon(result):
    assert broken(result, schedule_of(result)) == []
    assert set(broken(result, schedule_of(result), 0.04)) == {"reserve chance", "line chance", "storage chance"}


@pytest.mark.parametrize("kind", ["reserve", "line", "storage"])
def test_a_halved_margin_is_never_called_solved(monkeypatch, kind):
    honest = Margins.extreme
    monkeypatch.setattr(Margins, "extreme", lambda *given: honest(*given) * (0.5 if given[2] == kind else 1))
    result = solve_ready(short().replace(curtailment="fixed"))  # else the margins are curves, not these numbers
    assert result.status == "not_converged"
    assert f"{kind} chance" in str(result)


@pytest.mark.parametrize(("kind", "uncertainty"), [(Quantiles, "chance"), (Box, "robust"), (Scenarios, "scenario")])
def test_each_way_to_treat_the_errors_is_checked_on_its_own_terms(monkeypatch, kind, uncertainty):
    case, honest = short(), kind.__call__
    mixture = case.mixture
    calm = jccopf.Mixture(mixture.variables, mixture.weights, mixture.means / 5, mixture.covariances / 25)
    assert jccopf.solve(case, mixture=calm, uncertainty=uncertainty).status == "solved"
    monkeypatch.setattr(kind, "__call__", lambda *given: 0.99 * honest(*given))
    assert jccopf.solve(case, mixture=calm, uncertainty=uncertainty).status == "not_converged"


@given(st.integers(0, 10**6), st.sampled_from([0.5, 0.05, 1e-3, 1e-9]), st.booleans())
def test_both_ways_to_a_quantile_agree_with_scipy(seed, epsilon, has_point_mass):
    rng = np.random.default_rng(seed)
    weights, means = rng.dirichlet(np.full(4, 0.5), 2), rng.normal(0, 100, (2, 4, 1))
    stds = 10 ** rng.uniform(-2, 2, (2, 4)) * (np.arange(4) >= has_point_mass)
    quantiles = Quantiles(jccopf.Mixture(("wind",), weights, means, stds[..., None, None] ** 2), epsilon)
    sums = np.ones((2, 1, 1))
    for found in (quantiles(sums, epsilon), quantiles.checked(sums, epsilon, np.full((2, 1), -np.inf))):
        below, above = ((weights * norm.sf(found + step, means[..., 0], stds + 1e-12)).sum(1) for step in (-1e-4, 1e-4))
        assert (above <= epsilon).all() and (epsilon <= below).all()


def test_the_kernel_and_the_exact_check_find_the_same_quantiles():
    quantiles, sums = Quantiles(short().mixture, 0.05), np.random.default_rng(0).normal(size=(6, 9, 2))
    searched = quantiles.checked(sums, 0.05, np.full((6, 9), -np.inf))
    np.testing.assert_allclose(quantiles(sums, 0.05), searched, atol=2e-5, rtol=0)
