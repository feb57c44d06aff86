"""A storage that covers several sources of error keeps their sum with 1 − ε."""

import numpy as np
import pytest
from scipy.stats import norm

import jccopf
from jccopf.chance.quadratic import quadratic_quantile


def shared_store(mixture, fuel_2=0.0, islands=1, **settings):
    """In each island a farm, a gas-fired unit and a load. One storage covers the units and the gas load `homes`."""
    places = [f"b{island}" for island in range(islands)]
    unit = {"p_max_mw": 400, "gas_node": "n", "storage": "s", "fuel_1": 0.15, "fuel_2": fuel_2}
    store = {"id": "s", "node": "n", "level_max_t": 900, "level_start_t": 400, "charge_cost": 1, "discharge_cost": 1}
    return jccopf.make_case(
        periods=1,
        buses=[{"id": bus} for bus in places],
        generators=[unit | {"id": f"g{bus}", "bus": bus} for bus in places],
        loads=[{"id": f"d{bus}", "bus": bus, "p_mw": 280} for bus in places],
        wind_farms=[{"id": f"w{bus}", "bus": bus, "capacity_mw": 200} for bus in places],
        profiles={f"w{bus}": [100] for bus in places},
        gas_nodes=[{"id": "n", "pressure_min_bar": 30, "pressure_max_bar": 60}],
        wells=[{"id": "well", "node": "n", "flow_max_t_per_h": 500, "cost": 200}],
        gas_loads=[{"id": "homes", "node": "n", "flow_t_per_h": 60, "storage": "s"}],
        storages=[store | {"charge_max_t_per_h": 90, "discharge_max_t_per_h": 90}],
        mixture=mixture,
        **settings,
    )


def rare_events(variables, sizes):
    """Either variable jumps with a chance of 4%, and never both."""
    means = np.array([[[0, 0], [sizes[0], 0], [0, sizes[1]]]], float)
    covariances = np.broadcast_to(np.diag((np.array(sizes) / 12) ** 2), (1, 3, 2, 2))
    return jccopf.Mixture(variables, np.array([[0.92, 0.04, 0.04]]), means, covariances)


def sampled(mixture, count=400_000):
    rng = np.random.default_rng(0)
    counts = np.round(count * mixture.weights[0]).astype(int)
    parts = zip(mixture.means[0], mixture.covariances[0], counts, strict=True)
    return np.vstack([rng.multivariate_normal(*part) for part in parts])


def rates(result):
    """How often the storage is asked for more than its reserve, out and in, from the fuel curves themselves."""
    errors = dict(zip(result.mixture.variables, sampled(result.mixture).T, strict=True))
    drawn = errors.get("homes", 0)
    for unit, farm in zip(result.generators.itertuples(), result.wind_farms.itertuples(), strict=True):
        output = unit.p_mw - errors[farm.id] * (1 - farm.spill_mw / 100)
        drawn = drawn + 0.15 * output + result.case.generators.fuel_2[unit.id] * output**2 - unit.fuel_t_per_h
    held = result.storages.iloc[0]
    return np.mean(drawn > held.reserve_discharge_t_per_h), np.mean(-drawn > held.reserve_charge_t_per_h)


@pytest.mark.parametrize("curtailment", ["proportional", "fixed"])
def test_normal_errors_add_up_by_their_covariance(curtailment):
    covariance = np.array([[400.0, -30], [-30, 16]])
    mixture = jccopf.Mixture(("wb0", "homes"), np.ones((1, 1)), np.zeros((1, 1, 2)), covariance[None, None])
    held = jccopf.solve(shared_store(mixture, curtailment=curtailment)).storages.iloc[0]
    quantile = norm.ppf(0.95) * np.sqrt([-0.15, 1] @ covariance @ [-0.15, 1])
    assert [held.reserve_discharge_t_per_h, held.reserve_charge_t_per_h] == pytest.approx([quantile] * 2, abs=1e-3)


@pytest.mark.parametrize("participation", ["fixed", "optimal"])
@pytest.mark.parametrize(("second", "size", "islands"), [("homes", 14, 1), ("wb1", -70, 2)])
def test_two_rare_events_do_not_each_get_the_whole_risk(second, size, islands, participation):
    case = shared_store(rare_events(("wb0", second), (-70, size)), fuel_2=2e-4, islands=islands)
    assert rates(jccopf.solve(case, participation=participation)) == pytest.approx((0.05, 0.05), abs=0.001)


def test_wind_is_spilled_where_the_storage_is_too_slow():
    mixture = jccopf.Mixture(("wb0", "homes"), np.ones((1, 1)), np.zeros((1, 1, 2)), np.diag([1600.0, 9])[None, None])
    case = shared_store(mixture, fuel_2=1e-4)
    case = case.replace(storages=case.storages.assign(discharge_max_t_per_h=9, level_end_min_t=400))
    result = jccopf.solve(case)
    assert result.wind_farms.spill_mw[0] > 10
    assert rates(result) == pytest.approx((0.05, 0.05), abs=0.0015)
    assert jccopf.commit(case).status == "solved"


@pytest.mark.parametrize("seed", range(5))
def test_the_quantile_of_a_quadratic_form_against_sampling(seed):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(1, 3, 3, 3))
    mixture = jccopf.Mixture(("a", "b", "c"), rng.dirichlet([2] * 3, 1), rng.normal(size=(1, 3, 3)), roots @ roots.mT)
    linear, squared = rng.normal(size=(2, 3))
    squares = rng.choice([-0.005, 0.005]) * np.outer(squared, squared)
    level = quadratic_quantile(mixture, linear[None, None], squares[None, None], 0.05)[0].item()
    errors = sampled(mixture)
    assert np.mean(errors @ linear + (errors @ squares * errors).sum(axis=1) > level) == pytest.approx(0.05, abs=0.0012)
