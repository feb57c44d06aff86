import os

import numpy as np
import pytest
import small_cases
from dask_cluster import loopback_cluster

import jccopf
from jccopf.chance import learning


@pytest.fixture(scope="module")
def case():
    return small_cases.short().replace(curtailment="fixed")


def costs(results):
    return [result.cost for result in results]


def test_a_batch_gives_the_answers_of_single_solves_in_order_and_in_fewer_rounds(case):
    rng = np.random.default_rng(0)
    factors = rng.uniform(0.93, 1.02, (6, 3))
    cases = [jccopf.scale_case(case, load=load, wind=wind, gas_price=price) for load, wind, price in factors]
    epsilons = rng.uniform(0.05, 0.2, len(cases))
    singles = [jccopf.solve(one, epsilon) for one, epsilon in zip(cases, epsilons, strict=True)]
    batch = jccopf.solve_many(cases, epsilons)
    assert costs(batch) == pytest.approx(costs(singles), rel=1e-4)
    assert [result.summary["epsilon"] for result in batch] == list(epsilons)
    assert sum(result.summary["iterations"] for result in batch) < sum(one.summary["iterations"] for one in singles)


def test_other_networks_and_local_optima_get_the_answers_of_single_solves(case):
    glut = small_cases.must_run_well()
    cases = [case, glut, small_cases.no_gas(), jccopf.scale_case(glut, load=0.99), small_cases.one_period()]
    assert costs(jccopf.solve_many(cases)) == pytest.approx(costs(map(jccopf.solve, cases)), rel=1e-4)


def test_a_failure_stops_no_other_case(case, tmp_path):
    firm = jccopf.scale_case(case.replace(loads=case.loads.assign(shed_cost=np.nan)), load=5)
    with pytest.warns(jccopf.JccopfWarning, match=r"1 of 4 cases ended in an error\. Case 3"):
        results = jccopf.solve_many([case, firm, tmp_path / "none", case])
    assert [result.status for result in results] == ["solved", "infeasible", "error", "solved"]
    assert "none" in str(results[2])
    for use in (lambda: results[2].generators, lambda: results[2].binding, lambda: results[2].write(tmp_path / "out")):
        with pytest.raises(jccopf.NotSolvedError):
            use()


def test_bad_lists_are_refused_before_any_work(case):
    assert jccopf.solve_many([]) == []
    with pytest.raises(jccopf.InputError, match="cases has 2, epsilon has 3"):
        jccopf.solve_many([case, case], [0.1, 0.2, 0.3])
    with pytest.raises(jccopf.InputError, match=r"Case 2: .*epsilon"):
        jccopf.solve_many(case, [0.1, 5])
    with pytest.raises(jccopf.InputError, match="factor for wind is -1"):
        jccopf.scale_case(case, wind=-1)


def test_a_list_of_outages_is_one_value_and_a_list_of_lists_is_many(case):
    lines = case.lines.index[:2].tolist()
    assert len(jccopf.solve_many(case, outages=lines)) == 1
    results = jccopf.solve_many(case, outages=[lines[:1], lines[1:]])
    assert [result.summary["outages"]["held"] for result in results] == [lines[:1], lines[1:]]


def test_cases_with_one_history_share_a_fit(case, monkeypatch):
    fits = []
    fitted = learning.fitted
    monkeypatch.setattr(learning, "fitted", lambda *arguments: fits.append(1) or fitted(*arguments))
    learner = case.replace(history=jccopf.demo_case().history.select(slice(600)))
    cases = [learner, jccopf.scale_case(learner, load=0.95), jccopf.scale_case(learner, wind=0.5)]
    whole, _, half = jccopf.solve_many(cases, error_model="gaussian")
    assert len(fits) == 2
    assert half.mixture.covariances == pytest.approx(whole.mixture.covariances / 4, rel=1e-3)


def test_halving_the_wind_halves_its_forecasts_and_the_reserves(case):
    half = jccopf.scale_case(case, wind=0.5)
    farms = case.wind_farms.index
    assert half.profiles[farms].to_numpy() == pytest.approx(case.profiles[farms].to_numpy() / 2)
    whole, halved = (result.margins.query("table == 'generators'")["up"] for result in jccopf.solve_many([case, half]))
    assert halved.to_numpy() == pytest.approx(whole.to_numpy() / 2, abs=1e-6)


@pytest.mark.slow
def test_workers_give_the_same_answers_although_one_case_kills_them(case):
    epsilons = [0.2, 0.05, 0.1, 0.15]
    with pytest.warns(jccopf.JccopfWarning, match="died"):
        results = jccopf.solve_many(case, epsilons, extend=[None, None, lambda model: os._exit(1), None], workers=2)
    assert results.pop(2).status == "error"
    assert costs(results) == pytest.approx(
        [jccopf.solve(case, epsilon).cost for epsilon in (0.2, 0.05, 0.15)], rel=1e-4
    )
    assert len(results[0].binding)


@pytest.mark.slow
def test_a_cluster_gives_the_same_answers(case):
    with loopback_cluster(1) as cluster:
        results = jccopf.solve_many(case, [0.2, 0.05, 0.1], scheduler=cluster.scheduler_address)
    assert costs(results) == pytest.approx(costs(jccopf.solve_many(case, [0.2, 0.05, 0.1])), rel=1e-4)
