"""The cost's gradient against central differences of whole solves, and against a closed form."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm
from small_cases import edited, every_element, no_wind, shedding_and_spill, short, two_islands, with_rows

import jccopf


def one_unit(spread=20.0, **tables):
    errors = np.ones((2, 1)), np.zeros((2, 1, 1)), np.full((2, 1, 1, 1), spread**2)
    unit = {"id": "g", "bus": "a", "p_max_mw": 300, "cost_1": 30, "reserve_up_cost": 5, "reserve_down_cost": 2}
    parts = {
        "generators": [unit],
        "loads": [{"id": "d", "bus": "a", "p_mw": 150}],
        "wind_farms": [{"id": "w", "bus": "a", "capacity_mw": 150}],
    }
    mixture = jccopf.Mixture(("w",), *errors)
    return jccopf.make_case(periods=2, profiles={"w": [70, 80]}, mixture=mixture, **parts | tables)


def tight_lines():
    lines = short().lines
    return short().replace(lines=lines.assign(limit_mw=0.85 * lines["limit_mw"]))


def emergency_limits():
    lines = short().lines
    return short().replace(lines=lines.assign(limit_emergency_mw=1.25 * lines["limit_mw"]))


def battery():
    cell = {"id": "cell", "bus": "b3", "energy_max_mwh": 300, "energy_start_mwh": 150, "participation": 200}
    return with_rows(short(), batteries=[cell | {"charge_max_mw": 40, "discharge_max_mw": 40, "reserve_up_cost": 4}])


def full_cable():
    cable = {"id": "c", "from_bus": "sea", "to_bus": "a", "flow_max_mw": 90, "efficiency": 0.97}
    farm = {"id": "w", "bus": "sea", "capacity_mw": 150}
    return one_unit(buses=[{"id": "a"}, {"id": "sea"}], links=[cable], wind_farms=[farm])


def uncertain_gas_load():
    """One storage covers a gas load and the units, so its margin is the quantile of a quadratic form."""
    case = short()
    load = case.gas_loads.index[0]
    mixture = case.mixture
    covariances = np.pad(mixture.covariances, ((0, 0), (0, 0), (0, 1), (0, 1)))
    covariances[..., -1, -1] = 9
    means = np.pad(mixture.means, ((0, 0), (0, 0), (0, 1)))
    case = edited(case, "gas_loads", load, storage=case.storages.index[0])
    case = case.replace(storages=case.storages.assign(charge_cost=80, discharge_cost=80))
    return case.replace(mixture=jccopf.Mixture((*mixture.variables, load), mixture.weights, means, covariances))


def second_fuel():
    case = short()
    burner = case.generators.query("storage != ''").index[0]
    case = case.replace(storages=case.storages.assign(charge_cost=80, discharge_cost=80))
    return with_rows(case, second_fuels=[{"id": "oil", "generator": burner, "cost": 900, "stock_start_t": 500}])


def directions(case):
    """A step of each input, with no part that cancels another by symmetry."""
    rng = np.random.default_rng(0)
    mixture = case.mixture
    by_weight = np.where(np.arange(mixture.weights.shape[1]) == 0, 0.02, 0) * mixture.weights
    scales = 0.01 * rng.uniform(0.2, 1, mixture.means.shape)
    forecast = case.profiles[case.wind_farms.index].to_numpy()
    room = np.minimum(forecast, case.wind_farms["capacity_mw"].to_numpy() - forecast)
    return {
        "epsilon": 0.001,
        "weights": by_weight,
        "means": 0.2 * rng.uniform(0.2, 1, mixture.means.shape),
        "covariances": mixture.covariances * (scales[..., None] + scales[..., None, :]),
        "forecast": np.minimum(0.3, room) * rng.uniform(0.2, 1, forecast.shape),
    }


def cost_after(case, part, step, **options):
    if part == "epsilon":
        return jccopf.solve(case, 0.05 + step, **options).cost
    if part == "forecast":
        profiles = case.profiles.copy()
        profiles[case.wind_farms.index] += step
        return jccopf.solve(case.replace(profiles=profiles), **options).cost
    mixture = replace(case.mixture, **{part: getattr(case.mixture, part) + step})
    mixture = replace(mixture, weights=mixture.weights / mixture.weights.sum(axis=1, keepdims=True))
    return jccopf.solve(case, mixture=mixture, **options).cost


@pytest.mark.parametrize("curtailment", ["proportional", "fixed"])
@pytest.mark.parametrize(
    ("build", "options", "priced"),
    [
        (short, {}, "storage"),
        (short, {"participation": "optimal"}, "reserve"),
        (short, {"epsilon_for": {"storage": 0.02}}, "storage"),
        (tight_lines, {}, "line"),
        (emergency_limits, {"line_outages": True}, "outage"),
        (battery, {}, "battery"),
        (full_cable, {}, "link"),
        (shedding_and_spill, {}, "reserve"),
        (two_islands, {}, "storage"),
        (uncertain_gas_load, {}, "storage"),
        (second_fuel, {}, "storage"),
    ],
    ids=lambda value: getattr(value, "__name__", None),
)
def test_it_agrees_with_central_differences(build, options, priced, curtailment):
    case = build().replace(curtailment=curtailment)
    result = jccopf.solve(case, **options)
    assert result.gradient.epsilon_for[priced] < -1
    foretold, measured = {}, {}
    for part, step in directions(case).items():
        foretold[part] = float(np.sum(getattr(result.gradient, part) * step))
        measured[part] = (cost_after(case, part, step, **options) - cost_after(case, part, -step, **options)) / 2
    assert foretold == pytest.approx(measured, rel=0.03, abs=1e-7 * result.cost)


@pytest.mark.parametrize("method", ["sqp", "ccp"])
def test_one_gaussian_has_a_closed_form(method):
    gradient = jccopf.solve(one_unit(), method=method).gradient
    score = norm.ppf(0.95)
    assert gradient.epsilon == pytest.approx(-2 * 7 * 20 / norm.pdf(score), rel=1e-4)
    assert gradient.means.ravel() == pytest.approx([2 - 5] * 2, rel=1e-4)
    assert gradient.covariances.ravel() == pytest.approx([7 * score / 40] * 2, rel=1e-4)
    assert gradient.weights == pytest.approx(0, abs=1e-6)
    assert gradient.forecast.ravel() == pytest.approx([-30] * 2, rel=1e-4)


def test_it_takes_no_further_solve_and_survives_pickling(monkeypatch):
    result = jccopf.solve(every_element())
    copy = pickle.loads(pickle.dumps(result))
    monkeypatch.setattr("jccopf.methods.sqp.Sqp.__call__", None)
    assert copy.gradient.means == pytest.approx(result.gradient.means)
    assert result.gradient.covariances.shape == result.mixture.covariances.shape


def test_with_no_errors_only_the_forecast_counts():
    assert jccopf.solve(no_wind()).gradient.epsilon == 0
    gradient = jccopf.solve(one_unit(), uncertainty="deterministic").gradient
    assert gradient.epsilon == 0 and not gradient.covariances.any()
    assert gradient.forecast.ravel() == pytest.approx([-30] * 2, rel=1e-4)


def test_a_result_with_no_gradient_says_why(tmp_path):
    jccopf.solve(one_unit()).write(tmp_path / "result")
    case = short(periods=2)
    unbuffered = {table: getattr(case, table).assign(storage="") for table in ("generators", "gas_loads")}
    buffered = case.replace(storages=None, linepack_buffer=True, **unbuffered)
    for result, why in (
        (jccopf.solve(buffered), "line pack as the buffer"),
        (jccopf.read_result(tmp_path / "result"), "Solve its case again"),
        (jccopf.solve(one_unit(), guarantee="period"), "joint guarantee"),
        (jccopf.solve(one_unit(), uncertainty="rule"), "no ε and no mixture"),
    ):
        with pytest.raises(jccopf.NoGradientError, match=why):
            _ = result.gradient
    with pytest.raises(jccopf.NotSolvedError):
        _ = jccopf.solve(one_unit(spread=200).replace(curtailment="fixed")).gradient


def test_jax_differentiates_through_the_cost():
    cost = jccopf.cost_function(one_unit())

    def of_spread(spread):
        return cost(covariances=jnp.full((2, 1, 1, 1), spread**2), forecast=jnp.array([[70], [80]]) + spread)

    slope = 2 * (7 * norm.ppf(0.95) - 30)
    assert cost() == pytest.approx(jccopf.solve(one_unit()).cost)
    assert jax.grad(of_spread)(20.0) == pytest.approx(slope, rel=1e-3)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(of_spread)))(jnp.array([10.0, 20.0]))
    assert np.asarray(slopes) == pytest.approx([slope] * 2, rel=1e-3)
    assert values[1] - values[0] == pytest.approx(10 * slope, rel=1e-3)


def test_the_cost_function_refuses_bad_inputs():
    cost = jccopf.cost_function(one_unit().replace(curtailment="fixed"))
    for inputs, cause in (({"mean": 0}, "no input 'mean'"), ({"means": [0]}, "shape"), ({"epsilon": 2}, "epsilon")):
        with pytest.raises(jccopf.InputError, match=cause):
            cost(**inputs)
    with pytest.raises(jccopf.NotSolvedError, match="infeasible"):
        jax.grad(lambda variance: cost(covariances=jnp.full((2, 1, 1, 1), variance)))(1e5)
