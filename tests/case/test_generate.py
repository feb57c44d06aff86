import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jccopf import InputError, demo_case, generate_case, read_case, solve
from jccopf.case.wind import simulate_wind, wind_mixture
from jccopf.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::jccopf.errors.JccopfWarning")


def solved_without_shedding(case, epsilon):
    result = solve(case, epsilon, case.mixture)
    assert result.status == "solved"
    assert result.loads["shed_mw"].sum() + result.gas_loads["shed_t_per_h"].sum() < 0.01
    return result


@pytest.mark.parametrize("epsilon", [0.05, 0.01])
@pytest.mark.parametrize("make", [demo_case, generate_case])
def test_both_networks_matter(make, epsilon):
    result = solved_without_shedding(case := make(), epsilon)
    assert {"lines", "gas_nodes", "storages"} <= set(result.binding["table"])
    assert result.cost > 1.003 * solve(case, epsilon, case.mixture, gas_network=False).cost


@settings(max_examples=12)
@given(
    seed=st.integers(0, 10_000),
    buses=st.integers(1, 25),
    gas_nodes=st.sampled_from([7, 0, 2, 3, 4, 14]),
    farms=st.integers(0, 5),
    periods=st.integers(1, 24),
    period_hours=st.sampled_from([1, 1 / 12, 4]),
)
def test_any_generated_case_is_feasible(**sizes):
    case = generate_case(history_rows=0, **sizes)
    assert (len(case.buses), len(case.gas_nodes)) == (sizes["buses"], sizes["gas_nodes"])
    solved_without_shedding(case, 0.01)


def test_storages_last_for_ten_days():
    solved_without_shedding(generate_case(buses=8, gas_nodes=5, periods=240, history_rows=0), 0.01)


def test_the_command_writes_the_case_of_its_seed(tmp_path, capsys, assert_same_case):
    assert main(["generate", "--out", tmp_path, "--buses", 9, "--seed", 4, "--history-rows", 300, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["holdout"]["rows"] == 150
    case = read_case(tmp_path)
    assert_same_case(case, generate_case(buses=9, seed=4, history_rows=300))
    assert not case.lines.equals(generate_case(buses=9, seed=5, history_rows=0).lines)


def test_bad_sizes_are_all_named():
    with pytest.raises(InputError, match=r"(?s)buses is 0.*farms is 2\.5.*period_hours is 0"):
        generate_case(buses=0, farms=2.5, period_hours=0)
    with pytest.raises(InputError, match="periods times buses"):
        generate_case(buses=50_000, periods=10_000)


def test_the_demos_errors_are_bounded_lasting_and_not_gaussian():
    case = demo_case()
    history, total = case.history, case.history.errors.sum(1)
    assert (len(case.buses), len(case.gas_nodes)) == (5, 7)
    assert history.actual.min() >= 0 and (history.actual <= case.wind_farms["capacity_mw"].to_numpy()).all()
    assert stats.kurtosis(total) > 1.5 and np.corrcoef(total[1:], total[:-1])[0, 1] > 0.6
    assert total[history.forecast.sum(1) < 30].std() < 0.7 * total.std()


@pytest.mark.parametrize("forecast", [15, 50, 85])
def test_the_ready_mixture_describes_the_simulated_wind(forecast):
    history = simulate_wind({"farm": 100}, 200_000, period_hours=24)
    errors = history.errors[abs(history.forecast - forecast) < 2]
    mixture = wind_mixture({"farm": 100}, np.array([[forecast]]))
    components = stats.norm(mixture.means.ravel(), np.sqrt(mixture.covariances.ravel()))
    for level in (0.05, 0.95):
        assert mixture.weights[0] @ components.cdf(np.quantile(errors, level)) == pytest.approx(level, abs=0.025)
