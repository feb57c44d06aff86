"""A battery never charges and discharges at once, and stores before anything is spilled."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog
from small_cases import with_rows

import jccopf

LOSSY = {"charge_efficiency": 0.85, "discharge_efficiency": 0.9}


def one_bus(demand, unit, profiles=None, **battery):
    cell = {"id": "cell", "bus": "b", "energy_max_mwh": 50, "charge_max_mw": 40, "discharge_max_mw": 40}
    return jccopf.make_case(
        periods=len(demand),
        generators=[{"id": "g", "bus": "b", "p_max_mw": 200} | unit],
        loads=[{"id": "d", "bus": "b", "p_mw": 1, "profile": "demand"}],
        batteries=[cell | battery],
        profiles={"demand": demand} | (profiles or {}),
    )


def test_a_full_battery_cannot_burn_what_a_unit_must_make():
    case = one_bus([60, 60], {"p_min_mw": 64}, energy_start_mwh=50, **LOSSY)
    assert jccopf.solve(case).status == "infeasible"


@pytest.mark.parametrize("losses", [{}, LOSSY])
def test_free_power_is_stored_at_once_and_kept(losses):
    case = one_bus([70, 70, 70], {"p_max_mw": 100}, energy_start_mwh=10, energy_end_min_mwh=0, **losses)
    result = jccopf.solve(case)
    first = 10 + 30 * losses.get("charge_efficiency", 1)
    assert result.batteries.energy_mwh.tolist() == pytest.approx([first, 50, 50], abs=0.05)
    assert result.batteries.discharge_mw.max() < 1e-3
    assert result.cost == 0


@pytest.mark.parametrize("seed", range(4))
def test_under_negative_prices_the_cost_is_that_of_the_best_directions(seed):
    """Every choice of charging or discharging in each period is an LP of its own."""
    price = np.random.default_rng(seed).uniform(-40, 20, 4).round()
    case = one_bus([60] * 4, {"cost_1": 1, "cost_profile": "price"}, {"price": price}, energy_start_mwh=30, **LOSSY)
    costs = []
    for charges in map(np.array, itertools.product([True, False], repeat=4)):
        stored = np.tri(4) * np.where(charges, 0.85, -1 / 0.9)
        rows = np.vstack([stored, -stored, -stored[-1:]])
        best = linprog(price * np.where(charges, 1, -1), rows, [20] * 4 + [30] * 4 + [0], bounds=(0, 40))
        costs.append(best.fun + 60 * price.sum())
    result = jccopf.solve(case)
    assert np.minimum(result.batteries.charge_mw, result.batteries.discharge_mw).max() < 1e-3
    assert result.cost == pytest.approx(min(costs), rel=1e-5)


def test_profiles_move_the_range_of_the_energy():
    profiles = {"price": [10, 60, 10, 50], "low": [1, 1, 1, 3], "high": [0.5, 1, 1, 1]}
    columns = {"energy_min_mwh": 5, "energy_min_profile": "low", "energy_max_profile": "high", "energy_start_mwh": 5}
    result = jccopf.solve(one_bus([60] * 4, {"cost_1": 1, "cost_profile": "price"}, profiles, **columns))
    assert result.batteries.energy_mwh.tolist()[:2] == pytest.approx([25, 5], abs=1e-3)
    assert result.batteries.energy_mwh.tolist()[2:] == pytest.approx([45, 15], abs=1e-3)


def test_a_small_store_is_filled_beside_a_costly_system():
    """The tie is worth a few cents, and the rest of the system costs ten million dollars."""
    case = one_bus([90] * 24, {"p_max_mw": 100}, energy_start_mwh=0, energy_max_mwh=1000, **LOSSY)
    plant = {"id": "plant", "bus": "mainland", "p_max_mw": 20_000, "cost_1": 40, "cost_2": 1e-3}
    city = {"id": "city", "bus": "mainland", "p_mw": 9000}
    result = jccopf.solve(with_rows(case, buses=[{"id": "mainland"}], generators=[plant], loads=[city]))
    assert result.batteries.energy_mwh.iloc[-1] == pytest.approx(24 * 10 * 0.85, rel=0.02)
