"""The commitment against brute force: every pattern of a tiny case, each dispatched by `solve`."""

import itertools

import numpy as np
import pandas as pd
import pytest
import small_cases
from hypothesis import given, settings
from hypothesis import strategies as st
from judge import assert_holds
from rts_gmlc import rts_day

import jccopf
from jccopf.chance.extremes import Quantiles
from jccopf.dispatch.commitment import approximation, lp, search
from jccopf.dispatch.commitment.fleet import Fleet
from jccopf.dispatch.commitment.lazy_cuts import TangentCutter
from jccopf.dispatch.commitment.milp import Milp
from jccopf.elements.generators import Generators
from jccopf.options import Options


def noise(periods, sd, mean=0.0):
    weights = np.tile([0.8, 0.2], (periods, 1))
    means = np.tile([[mean + sd / 4], [mean - sd]], (periods, 1, 1))
    return jccopf.Mixture(("wind",), weights, means, np.tile([[[sd**2]], [[3 * sd**2]]], (periods, 1, 1, 1)))


def plant(demand, units, sd=None, **more):
    """Units on one bus unless they say otherwise, a load on bus b, and with an `sd` a wind farm."""
    profiles, periods = {"day": demand} | more.pop("profiles", {}), len(demand)
    if sd is not None:
        profiles["wind"] = [20.0] * periods
        farm = {"id": "wind", "bus": more.pop("wind_bus", "b"), "capacity_mw": 60}
        more = {"wind_farms": [farm], "mixture": noise(periods, sd)} | more
    return jccopf.make_case(
        periods=periods,
        generators=[{"bus": "b"} | unit for unit in units],
        loads=[{"id": "town", "bus": "b", "p_mw": 1, "profile": "day", "shed_cost": more.pop("shed_cost", None)}],
        profiles=profiles,
        **more,
    )


def cost_of_starts(case, on):
    """None where the pattern breaks a minimum up or down time. A run that the horizon cuts may be short."""
    total = 0
    for name, unit in case.generators.iterrows():
        before = [] if np.isnan(unit.p_start_mw) else [int(unit.p_start_mw != 0)]
        runs = [(state, len(list(run))) for state, run in itertools.groupby([*before, *on[name]])]
        total += unit.start_cost * sum(state for state, _ in runs[1:])
        total += unit.stop_cost * sum(1 - state for state, _ in runs[1:])
        if any(n * case.period_hours < (unit.min_up_h if state else unit.min_down_h) for state, n in runs[1:-1]):
            return None
    return total


def brute_force(case, **options):
    demand, units = case.profiles["day"].to_numpy(), case.generators
    wind, stored = 20 * len(case.wind_farms), case.batteries.charge_max_mw.sum()
    least = units.p_min_mw * (units.availability_profile == "")
    costs = [np.inf]
    for bits in itertools.product((0, 1), repeat=case.periods * len(units)):
        on = pd.DataFrame(np.reshape(bits, (case.periods, -1)), columns=units.index)
        is_hopeless = (on @ units.p_max_mw + stored + wind < demand) | (on @ least - stored > 1.1 * demand)
        if is_hopeless.any() or (starts := cost_of_starts(case, on)) is None:
            continue
        try:
            result = jccopf.solve(case.replace(commitment=on), **options)
        except jccopf.InputError:  # no unit is on to balance the wind
            continue
        costs.append(np.inf if result.cost is None else result.cost + starts)
    return min(costs)


BASE = {"id": "base", "p_min_mw": 50, "p_max_mw": 150, "cost_0": 200, "cost_1": 20, "start_cost": 900}
PEAK = {"id": "peak", "p_min_mw": 10, "p_max_mw": 90, "cost_0": 150, "cost_1": 45, "start_cost": 120}
TRIANGLE = [
    {"id": "ab", "from_bus": "a", "to_bus": "b", "reactance": 0.1, "limit_mw": 72},
    {"id": "ac", "from_bus": "a", "to_bus": "c", "reactance": 0.1},
    {"id": "cb", "from_bus": "c", "to_bus": "b", "reactance": 0.1},
]


def gas_fired(shed_cost=None, gas_loads=None):
    """Each pipe could carry the base unit's fuel. The two in a row cannot."""
    nodes = [{"id": name, "pressure_min_bar": 40, "pressure_max_bar": 60} for name in ("n1", "n2", "n3")]
    pipes = [{"id": a + b, "from_node": a, "to_node": b, "weymouth": 0.5} for a, b in (("n1", "n2"), ("n2", "n3"))]
    unit = BASE | {"cost_1": 0, "gas_node": "n3", "fuel_0": 2, "fuel_1": 0.15, "fuel_2": 2e-4}
    wells = [{"id": "well", "node": "n1", "flow_max_t_per_h": 100, "cost": 120}]
    tables = {"gas_nodes": nodes, "pipes": pipes, "wells": wells, "gas_loads": gas_loads}
    return plant([90, 140, 80], [unit, PEAK], shed_cost=shed_cost, **tables)


def buffered():
    """Alone, the gas unit would need more of its storage than there is."""
    unit = BASE | {"cost_1": 0, "gas_node": "n", "storage": "tank", "fuel_1": 0.15, "fuel_2": 2e-4}
    tank = {"level_max_t": 12, "level_start_t": 6, "charge_max_t_per_h": 20, "discharge_max_t_per_h": 20}
    return plant(
        [110, 120, 100],
        [unit, PEAK],
        sd=5,
        gas_nodes=[{"id": "n", "pressure_min_bar": 40, "pressure_max_bar": 60}],
        wells=[{"id": "well", "node": "n", "flow_max_t_per_h": 100, "cost": 120}],
        storages=[{"id": "tank", "node": "n"} | tank],
    )


TINY = {
    "minimum output": lambda: plant([30, 120, 200], [BASE, PEAK]),
    "up time": lambda: plant([100, 180, 100, 100], [BASE, PEAK | {"min_up_h": 1.5}]),
    "down time": lambda: plant([180, 100, 180], [BASE, PEAK | {"min_down_h": 2, "start_cost": 0}]),
    "half hours": lambda: plant([100, 180, 100, 100], [BASE, PEAK | {"min_up_h": 1.5}], period_hours=0.5),
    "cold start": lambda: plant([60, 60, 40], [BASE | {"p_start_mw": 0, "start_cost": 4000}, PEAK]),
    "ramps": lambda: plant(
        [120, 150, 70], [BASE | {"p_start_mw": 60, "ramp_up_mw_per_h": 40, "ramp_down_mw_per_h": 30}, PEAK]
    ),
    "start and stop limits": lambda: plant(
        [20, 140, 150, 30], [BASE | {"p_start_mw": 0, "start_max_mw": 70, "stop_max_mw": 90}, PEAK]
    ),
    "one period on": lambda: plant([20, 140, 30], [BASE | {"start_max_mw": 120, "stop_max_mw": 100}, PEAK]),
    "no stop from the start": lambda: plant([100, 100], [BASE, PEAK | {"p_start_mw": 60, "stop_max_mw": 30}]),
    "stop cost": lambda: plant([180, 100, 100], [BASE, PEAK | {"stop_cost": 900}]),
    "quadratic costs": lambda: plant([80, 120, 148], [BASE | {"cost_2": 0.15}, PEAK | {"cost_2": 0.02}]),
    "piecewise costs": lambda: plant(
        [80, 120, 148],
        [BASE | {"cost_1": 0}, PEAK],
        cost_curves={"generator": ["base"] * 3, "p_mw": [50, 100, 150], "cost_per_h": [1000, 2000, 5500]},
    ),
    "availability": lambda: plant(
        [80, 80, 80], [BASE | {"availability_profile": "sun"}, PEAK], profiles={"sun": [1, 0.2, 0]}
    ),
    "reserves": lambda: plant([85, 155, 110], [BASE | {"reserve_up_cost": 9}, PEAK | {"reserve_down_cost": 2}], sd=9),
    "ramps with reserves": lambda: plant([100, 120, 110], [BASE | {"ramp_up_mw_per_h": 45}, PEAK], sd=9),
    "line margins": lambda: plant([115, 128, 100], [BASE | {"bus": "a"}, PEAK], sd=6, lines=TRIANGLE, wind_bus="c"),
    "margins against a line": lambda: plant(
        [100, 128, 135],
        [BASE | {"bus": "a"}, PEAK],
        sd=6,
        lines=[TRIANGLE[0] | {"from_bus": "b", "to_bus": "a"}, *TRIANGLE[1:]],
        wind_bus="a",
    ),
    "battery": lambda: plant(
        [30, 165, 100],
        [BASE, PEAK],
        batteries=[{"id": "cell", "bus": "b", "energy_max_mwh": 40, "charge_max_mw": 25, "discharge_max_mw": 25}],
    ),
    "two islands and a link": lambda: plant(
        [70, 110, 150],
        [BASE | {"bus": "a"}, PEAK],
        sd=4,
        buses=[{"id": "a"}, {"id": "b"}],
        links=[{"id": "dc", "from_bus": "a", "to_bus": "b", "flow_max_mw": 80, "efficiency": 0.95}],
    ),
    "pressures forbid": gas_fired,
    "pressures shed power": lambda: gas_fired(shed_cost=3000),
    "pressures shed gas": lambda: gas_fired(
        gas_loads=[{"id": "homes", "node": "n3", "flow_t_per_h": 6, "shed_cost": 9000}]
    ),
    "fuel buffer": buffered,
}


@pytest.mark.parametrize(
    ("name", "participation"),
    [*((name, "fixed") for name in TINY), ("reserves", "optimal"), ("line margins", "optimal")],
)
@pytest.mark.slow
def test_cost_is_that_of_brute_force(name, participation):
    case = TINY[name]()
    commitment = jccopf.commit(case, gap=0, participation=participation)
    assert commitment.status == "solved", str(commitment)
    assert commitment.cost == pytest.approx(brute_force(case, participation=participation), rel=2e-6)
    assert commitment.summary["start_cost"] == cost_of_starts(case, commitment.on)
    assert commitment.summary["milp_bound"] == pytest.approx(commitment.cost, rel=1e-3 if len(case.pipes) else 2e-6)


@settings(max_examples=5)
@given(st.integers(0, 10_000))
@pytest.mark.slow
def test_random_fleets_agree_with_brute_force(seed):
    random = np.random.default_rng(seed)

    def unit(name):
        least = random.uniform(5, 40)
        return {"id": name, "p_min_mw": least, "p_max_mw": least + random.uniform(20, 80)} | {
            "cost_0": random.uniform(0, 300),
            "cost_1": random.uniform(10, 50),
            "cost_2": random.choice([0, 0.05]),
            "start_cost": random.uniform(0, 400),
            "stop_cost": random.uniform(0, 200),
            "start_max_mw": random.choice([np.nan, least + 15]),
            "stop_max_mw": random.choice([np.nan, least + 5]),
            "reserve_up_cost": random.uniform(0, 10),
            "participation": random.uniform(0.1, 1),
            "min_up_h": random.integers(0, 3),
            "min_down_h": random.integers(0, 3),
            "ramp_up_mw_per_h": random.uniform(30, 90),
            "ramp_down_mw_per_h": random.uniform(30, 90),
            "p_start_mw": random.choice([np.nan, 0, least + 10]),
        }

    case = plant(list(random.uniform(60, 170, 2)), [unit(name) for name in "xyz"], sd=random.uniform(1, 9))
    commitment, best = jccopf.commit(case, gap=0), brute_force(case)
    assert (commitment.status, commitment.cost) == (
        ("infeasible", None) if best == np.inf else ("solved", pytest.approx(best))
    )


@given(st.lists(st.sampled_from([0, 0, 0.3, 1]), min_size=8, max_size=8), st.integers(0, 4), st.integers(0, 4))
def test_rounding_up_keeps_the_minimum_times(part_on, up, down):
    case = plant(
        [80] * 8, [BASE | {"min_up_h": up, "min_down_h": down, "p_start_mw": [np.nan, 0, 60][(up + down) % 3]}]
    )
    on = Fleet(case, ()).rounded_up(np.array(part_on)[:, None])[:, 0]
    assert (on >= part_on).all() and cost_of_starts(case, {"base": on}) is not None


def test_reserve_brings_on_a_unit_that_the_forecast_does_not_need():
    assert jccopf.commit(plant([165], [BASE, PEAK], sd=0.1)).on.loc[1].tolist() == [1, 0]
    assert jccopf.commit(plant([165], [BASE, PEAK], sd=5)).on.loc[1].tolist() == [1, 1]


def test_kept_units_follow_the_given_commitment():
    case = plant([80, 80, 80], [BASE, PEAK], commitment={"base": [1, 0, 1]})
    assert jccopf.commit(case).on.to_dict("list") == {"base": [1, 1, 1], "peak": [0, 0, 0]}
    assert jccopf.commit(case, keep="base").on.to_dict("list") == {"base": [1, 0, 1], "peak": [0, 1, 0]}
    assert jccopf.commit(case, keep=["peak"]).on.to_dict("list") == {"base": [1, 1, 1], "peak": [1, 1, 1]}
    both = jccopf.commit(case, keep=["base", "peak"])
    assert both.cost == pytest.approx(jccopf.solve(case).cost + BASE["start_cost"])


def test_loads_and_units_that_idle_for_free_stay_on():
    pump = {"id": "pump", "p_min_mw": -10, "p_max_mw": -10}
    spare = {"id": "spare", "p_max_mw": 50, "cost_1": 99}
    assert list(jccopf.commit(plant([80, 90], [BASE, PEAK, pump, spare])).case.commitment) == ["peak"]


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        (lambda: plant([100, 260], [BASE, PEAK]), "period 2: 20 MW short of supply"),
        (lambda: plant([200, 30, 200], [BASE | {"min_down_h": 2}, PEAK]), "period 2: 20 MW more supply than"),
        (lambda: plant([220], [BASE | {"bus": "a"}, PEAK], lines=TRIANGLE), "line ab, period 1: 14.7 MW short"),
    ],
)
def test_an_impossible_case_says_why(case, cause):
    commitment = jccopf.commit(case())
    assert (commitment.status, commitment.cost) == ("infeasible", None)
    assert cause in str(commitment) and "jccopf commit" not in str(commitment)
    with pytest.raises(jccopf.NotSolvedError, match="No commitment"):
        _ = commitment.on


@pytest.mark.slow
@pytest.mark.parametrize("curtailment", ["fixed", "proportional"])
def test_a_storage_that_also_covers_a_gas_load_gives_the_cost_of_brute_force(curtailment):
    case = buffered()
    covariances = np.tile(np.diag([25.0, 0.04]), (2, 1, 1, 1))
    case = case.replace(
        periods=2,
        profiles=case.profiles[:2],
        gas_loads=[{"id": "homes", "node": "n", "flow_t_per_h": 5, "storage": "tank"}],
        mixture=jccopf.Mixture(("wind", "homes"), np.ones((2, 1)), np.zeros((2, 1, 2)), covariances),
        storages=case.storages.assign(level_max_t=4.6, level_start_t=2.3),
        curtailment=curtailment,
    )
    commitment = jccopf.commit(case, gap=0)
    assert commitment.cost == pytest.approx(brute_force(case), rel=2e-6)
    assert (commitment.summary["milp_bound"] or 0) <= 1.001 * commitment.cost


@pytest.mark.slow
def test_line_outages_bring_on_the_unit_that_brute_force_does():
    lines = [line | {"limit_mw": 100} for line in TRIANGLE]
    case = plant([80, 128], [BASE | {"bus": "a"}, PEAK], sd=3, lines=lines)
    commitment = jccopf.commit(case, gap=0, line_outages=True)
    assert commitment.cost == pytest.approx(brute_force(case, line_outages=True), rel=2e-6)
    assert commitment.on.peak.sum() > jccopf.commit(case, gap=0).on.peak.sum()


@pytest.mark.parametrize("few_binaries", [500, 0])
def test_a_window_with_no_commitment_runs_the_unit_that_relieves_its_line(few_binaries, monkeypatch):
    """Period 2 is short whatever runs. In period 1 the base unit alone has the power, but would overload line ab."""
    monkeypatch.setattr(search, "_FEW_BINARIES", few_binaries)
    case = plant([140, 260], [BASE | {"bus": "a"}, PEAK], lines=TRIANGLE)
    no_errors = Quantiles(jccopf.Mixture.certain(2), 0.05)
    result = search.committed_window(case, no_errors, Options(), None).result
    assert result.status == "infeasible"
    assert Generators.of(result.case).on.all()


def test_any_lazy_rows_of_the_program_enter_as_cuts(monkeypatch):
    case = TINY["margins against a line"]().replace(wind_farms=None, mixture=None, profiles={"day": [100, 128, 135]})
    wanted = jccopf.commit(case, gap=0)
    monkeypatch.setattr(approximation, "cutter_for", TangentCutter)
    monkeypatch.delattr(approximation.OuterApproximation, "exclude")
    commitment = jccopf.commit(case, gap=0)
    assert commitment.cost == pytest.approx(wanted.cost) and commitment.on.peak.tolist() == [0, 1, 1]


def test_it_is_never_dearer_than_switching_nothing_off(monkeypatch):
    case = TINY["reserves"]()
    monkeypatch.setattr(search.Search, "_search", lambda _: "not_converged")
    assert jccopf.commit(case).cost == pytest.approx(jccopf.solve(case).cost)


def test_a_long_horizon_has_the_relaxation_that_highs_finds(monkeypatch):
    by_piqp, pairs = Milp._relaxation_by_piqp, []

    def by_both(milp, clock):
        pairs.append((answer := by_piqp(milp, clock), lp.solve(milp._model, clock)))
        return answer

    monkeypatch.setattr(Milp, "_relaxation_by_piqp", by_both)
    units = [
        {"id": f"unit{k}", "p_min_mw": 15, "p_max_mw": 50, "cost_1": 20 + 5 * k, "start_cost": 200, "min_up_h": 3}
        for k in range(4)
    ]
    assert jccopf.commit(plant(100 + 60 * np.sin(np.arange(60) / 4), units), gap=0.05).status == "solved"
    assert pairs
    for ours, highs in pairs:
        assert ours.cost == pytest.approx(highs.cost, rel=1e-5)


def test_a_generator_that_the_file_could_not_name_is_refused():
    with pytest.raises(jccopf.InputError, match="called 'period'"):
        jccopf.commit(plant([80], [BASE | {"id": "period"}]))


def test_time_limit_is_not_taken_for_infeasible():
    commitment = jccopf.commit(TINY["minimum output"](), time_limit=1e-9)
    assert commitment.status == "time_limit" and "Allow more time" in str(commitment)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"gap": 1}, "For 1%, give 0.01"),
        ({"gap": float("nan")}, "gap is nan"),
        ({"keep": ["peek"]}, "Did you mean 'peak'"),
        ({"epsilon": 5}, "For 5%, give 0.05"),
        ({"time_limit": 0}, "time limit"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(jccopf.InputError, match=cause):
        jccopf.commit(TINY["minimum output"](), **options)


@pytest.mark.parametrize("name", ["short", "two_islands", "start_values", "biased_errors"])
def test_gas_power_cases_pass_the_checker_and_beat_all_on(name):
    case = small_cases.SMALL_CASES[name]()
    commitment = jccopf.commit(case, gap=1e-4)
    assert_holds(commitment.result)
    assert commitment.cost <= jccopf.solve(case).cost * (1 + 1e-4)


@pytest.mark.slow
def test_a_day_of_rts_gmlc_is_committed_and_dispatched(data_dir):
    case = rts_day(data_dir)
    all_on = jccopf.solve(case, error_model="gaussian")
    commitment = jccopf.commit(case, error_model="gaussian", gap=0.02)
    result = jccopf.solve(commitment.case, error_model="gaussian")
    assert result.status == "solved" and commitment.summary["gap"] <= 0.02
    assert commitment.cost == pytest.approx(result.cost + cost_of_starts(case, commitment.on))
    assert all_on.cost is None or commitment.cost < 0.9 * all_on.cost
    output = result.generators.pivot(index="period", columns="id", values="p_mw")[commitment.on.columns]
    assert (output >= commitment.on * case.generators.p_min_mw - 1e-3).all(axis=None)
    assert abs(result.links.flow_mw).max() > 1
