"""Each binding chance constraint breaks with probability ε. Nothing here uses jccopf's quantiles or its grid."""

import numpy as np
import pytest
from reference import casefile
from small_cases import edited, short

import jccopf

SAMPLES = 200_000


def skewed(variables, spreads, periods):
    """Two correlated components, far from one Gaussian."""
    spreads = np.array(spreads, float)
    covariance = np.outer(spreads, spreads) * (0.3 + 0.7 * np.eye(len(spreads)))
    parts = ([0.8, 0.2], [0.3 * spreads, -1.5 * spreads], [0.4 * covariance, 1.5 * covariance])
    return jccopf.Mixture(tuple(variables), *(np.repeat(np.array(part)[None], periods, 0) for part in parts))


def draw(mixture, period, rng):
    counts = rng.multinomial(SAMPLES, mixture.weights[period])
    parts = zip(mixture.means[period], mixture.covariances[period], counts, strict=True)
    return dict(zip(mixture.variables, np.vstack([rng.multivariate_normal(*part) for part in parts]).T, strict=True))


def replay(result, folder):
    """For each kind: the share of samples that break each constraint, and whether it has a shadow price."""
    case, rng, found = result.case, np.random.default_rng(0), {"reserve": [], "line": [], "storage": []}
    case.replace(mixture=None).write(folder)
    grid, units, binding = casefile.Case(folder), case.generators, result.binding
    priced = set(zip(binding.id, binding.limit, binding.period, strict=True))

    def count(kind, name, limit, period, excess):
        found[kind].append(((excess > 1e-6).mean(), (name, limit, period) in priced))

    for period in range(1, case.periods + 1):
        errors = draw(result.mixture, period - 1, rng)
        plan, lines, stores = (
            t[t.period == period].set_index("id") for t in (result.generators, result.lines, result.storages)
        )
        if case.curtailment == "proportional":
            for farm in result.wind_farms.query("period == @period").itertuples():
                errors[farm.id] = errors[farm.id] * (1 - farm.spill_mw / case.profiles[farm.id][period])
        injection = np.zeros((len(grid.buses), SAMPLES))
        for table, sign in ((case.wind_farms, 1), (case.loads, -1)):
            for name, bus in table.bus.items():
                injection[grid.buses.index(bus)] += sign * errors.get(name, 0)
        moves = -plan.participation.to_numpy()[:, None] * injection.sum(axis=0)
        withdrawn = dict.fromkeys(stores.index, 0)
        for (name, unit), move in zip(units.iterrows(), moves, strict=True):
            injection[grid.buses.index(unit.bus)] += move
            count("reserve", name, "reserve_up_mw", period, move - plan.reserve_up_mw[name])
            count("reserve", name, "reserve_down_mw", period, -move - plan.reserve_down_mw[name])
            if unit.storage:
                p = plan.p_mw[name] + move
                withdrawn[unit.storage] += unit.fuel_0 + unit.fuel_1 * p + unit.fuel_2 * p**2 - plan.fuel_t_per_h[name]
        for (name, line), change in zip(case.lines.iterrows(), grid.transfer(injection), strict=True):
            flow, rating = lines.flow_mw[name] + change, line.limit_mw + errors.get(name, 0)
            count("line", name, "limit_mw", period, flow - rating)
            count("line", name, "reverse_limit_mw", period, -flow - rating)
        for name, storage in case.gas_loads.storage.items():
            if name in errors:
                withdrawn[storage] += errors[name]
        for name, gas in withdrawn.items():
            gas = gas + np.zeros(SAMPLES)
            count("storage", name, "reserve_discharge_t_per_h", period, gas - stores.reserve_discharge_t_per_h[name])
            count("storage", name, "reserve_charge_t_per_h", period, -gas - stores.reserve_charge_t_per_h[name])
    return {kind: np.array(rows).T for kind, rows in found.items()}


def noise(epsilon):
    return 4.5 * np.sqrt(epsilon * (1 - epsilon) / SAMPLES)


def curved(case):
    """Fuel curves that bend enough for a linearised one to be caught."""
    return case.replace(generators=case.generators.assign(fuel_2=4 * case.generators.fuel_2))


def with_pv(case):
    farms = [*case.wind_farms.reset_index().to_dict("records"), {"id": "pv", "bus": "b3", "capacity_mw": 90}]
    return case.replace(wind_farms=farms, profiles=case.profiles.assign(pv=[60.0, 30.0]), mixture=None)


@pytest.mark.parametrize(
    ("more", "epsilon", "participation"),
    [
        ({}, 0.05, "fixed"),
        ({}, 0.01, "fixed"),
        ({}, 0.05, "optimal"),
        ({"d3": 15}, 0.05, "fixed"),
        ({"pv": 15}, 0.1, "fixed"),
        ({"l12": 8, "l45": 8}, 0.05, "fixed"),
        ({"e5": 3}, 0.05, "fixed"),
    ],
    ids=["wind", "wind at 1%", "optimal shares", "power load", "pv", "line ratings", "gas load"],
)
@pytest.mark.parametrize("curtailment", ["proportional", "fixed"])
def test_binding_constraints_break_with_probability_epsilon(tmp_path, more, epsilon, participation, curtailment):
    case = curved(short(periods=2, first=18)).replace(curtailment=curtailment)
    case = with_pv(case) if "pv" in more else case
    spreads = {"wind1": 20, "wind2": 14} | more
    result = jccopf.solve(case, epsilon, skewed(spreads, list(spreads.values()), 2), participation=participation)
    for kind, (rates, binds) in replay(result, tmp_path / "case").items():
        assert binds.any(), kind
        assert rates.max() < epsilon + noise(epsilon), kind
        assert rates[binds > 0].min() > epsilon - noise(epsilon), kind
    if "e5" in more:
        assert result.storages.query("id == 's5'").reserve_discharge_t_per_h.min() > 1


@pytest.mark.parametrize("participation", ["fixed", "optimal"])
def test_a_storage_shared_by_a_unit_and_a_gas_load_keeps_their_sum(tmp_path, participation):
    case = edited(curved(short(periods=2, first=18)), "gas_loads", "e4", storage="s4")
    spreads = {"wind1": 20, "wind2": 14, "e4": 2}
    result = jccopf.solve(case, 0.05, skewed(spreads, list(spreads.values()), 2), participation=participation)
    rates, binds = replay(result, tmp_path / "case")["storage"]
    assert rates.max() < 0.05 + noise(0.05)
    assert rates[binds > 0].min() > 0.05 - noise(0.05)
    assert {"reserve_discharge_t_per_h", "reserve_charge_t_per_h"} <= set(result.binding.query("id == 's4'").limit)
