"""Small cases, each with one feature that the demo lacks. Every method solves all of them."""

import functools

import numpy as np
import pandas as pd

import jccopf

GAS_TABLES = ("gas_nodes", "pipes", "compressors", "wells", "storages", "gas_loads")


@functools.cache
def _demo():
    return jccopf.demo_case().replace(history=None, holdout=None)


def short(periods=6, first=15):
    """Some hours of the demo, by default those around its evening peak, with its ready mixture."""
    case, chosen = _demo(), slice(first, first + periods)
    profiles = case.profiles.iloc[chosen].reset_index(drop=True)
    return case.replace(periods=periods, profiles=profiles, commitment=None, mixture=case.mixture.select(chosen))


def edited(case, table, name, **values):
    frame = getattr(case, table).copy()
    for column, value in values.items():
        frame.loc[name, column] = value
    return case.replace(**{table: frame})


def with_rows(case, **tables):
    """The case with more rows, each a dict with an id, in some of its tables."""
    joined = {}
    for table, rows in tables.items():
        old, new = getattr(case, table), pd.DataFrame(rows)
        joined[table] = pd.concat([old.reset_index(), new], ignore_index=True) if len(old) else new
    return case.replace(**joined)


def unit_off():
    return short(first=2).replace(commitment={"ocgt": [0, 0, 0, 1, 1, 1]})


def reversing_pipe():
    """A load at the dear well's node grows past what the well gives, so that the pipe beside it turns round."""
    case = short().replace(profiles=short().profiles.assign(swing=[0, 0, 0, 1, 1, 0.1]))
    case = edited(case, "wells", "w6", flow_min_t_per_h=130, flow_max_t_per_h=140)
    load = {"id": "e6", "node": "n6", "flow_t_per_h": 150, "profile": "swing", "shed_cost": 5000}
    return with_rows(case, gas_loads=[load])


def two_islands():
    case = with_rows(
        short(),
        buses=[{"id": "x1"}, {"id": "x2"}],
        lines=[{"id": "lx", "from_bus": "x1", "to_bus": "x2", "reactance": 0.1, "limit_mw": 400}],
        generators=[
            {"id": "x_base", "bus": "x1", "p_max_mw": 300, "cost_1": 20, "cost_2": 0.01, "reserve_up_cost": 2},
            {"id": "x_peak", "bus": "x2", "p_max_mw": 200, "cost_1": 60, "reserve_down_cost": 1},
        ],
        loads=[{"id": "dx", "bus": "x2", "p_mw": 330, "profile": "power"}],
    )
    return edited(case, "wind_farms", "wind2", bus="x1")


def phase_shifter():
    return edited(short(), "lines", "l14", shift_deg=-2.5)


def quarter_hours():
    units = short().generators
    quick = units.assign(ramp_up_mw_per_h=2 * units.ramp_up_mw_per_h, ramp_down_mw_per_h=2 * units.ramp_down_mw_per_h)
    return short().replace(period_hours=0.25, generators=quick)


def one_period():
    return short(periods=1, first=18)


def start_values():
    case = short()
    return case.replace(
        generators=case.generators.assign(p_start_mw=[120, 0, 480], ramp_down_mw_per_h=[300, 320, 130]),
        gas_nodes=case.gas_nodes.assign(pressure_start_bar=[62, 56, 66, 58, 52, 54, 52]),
    )


def no_gas():
    case = short()
    units = case.generators.assign(gas_node="", storage="", fuel_0=0, fuel_1=0, fuel_2=0, cost_1=[25, 45, 36])
    return case.replace(generators=units, **dict.fromkeys(GAS_TABLES))


def no_wind():
    case = short()
    return case.replace(wind_farms=None, mixture=None, profiles=case.profiles[["power", "gas"]])


def one_bus():
    case = short()
    moved = {name: getattr(case, name).assign(bus="b1") for name in ("generators", "loads", "wind_farms")}
    return case.replace(buses=None, lines=None, **moved)


def must_run_well():
    """More gas must flow than is wanted, so that it pays to burn it; the fuel curve must still hold exactly."""
    case = edited(short(first=0), "wells", "w1", flow_min_t_per_h=150, cost=-20)
    return case.replace(storages=case.storages.assign(charge_cost=60))


def shedding_and_spill():
    case = short()
    profiles = case.profiles.assign(power=[0.3, 0.3, 1, 1.5, 1.5, 1], gas=[1, 1, 3.5, 3.5, 3.5, 1], wind1=175.0)
    return case.replace(profiles=profiles, wind_farms=case.wind_farms.assign(spill_cost=5))


def biased_errors():
    """The wind is nearly sure to pass its forecast, so that the shortfall is negative."""
    case = short()
    mixture = case.mixture
    means, covariances = np.full_like(mixture.means, 25), mixture.covariances / 50
    return case.replace(mixture=jccopf.Mixture(mixture.variables, mixture.weights, means, covariances))


SMALL_CASES = {
    build.__name__: build
    for build in (
        *(short, unit_off, reversing_pipe, two_islands, phase_shifter, quarter_hours, one_period, start_values),
        *(no_gas, no_wind, one_bus, must_run_well, shedding_and_spill, biased_errors),
    )
}


def every_element():
    """The reference checker does not cover this one."""
    node = {"pressure_min_bar": 20, "pressure_max_bar": 70}
    points, burner = [(80, 0), (300, 500), (520, 2000)], short().generators.query("gas_node != ''").index[0]
    return with_rows(
        short(),
        gas_nodes=[node | {"id": name} for name in ("n8", "n9", "n10")],
        short_pipes=[{"id": "sp", "from_node": "n5", "to_node": "n8"}],
        valves=[{"id": "v", "from_node": "n8", "to_node": "n9"}],
        regulators=[{"id": "r", "from_node": "n9", "to_node": "n10", "ratio_max": 0.8}],
        gas_loads=[{"id": "e10", "node": "n10", "flow_t_per_h": 5}],
        batteries=[{"id": "cell", "bus": "b3", "energy_max_mwh": 20, "charge_max_mw": 10, "discharge_max_mw": 10}],
        links=[{"id": "dc", "from_bus": "b1", "to_bus": "b3", "flow_max_mw": 10, "efficiency": 0.97}],
        power_to_gas=[{"id": "p2g", "bus": "b1", "node": "n2", "p_max_mw": 20, "gas_t_per_mwh": 0.05}],
        second_fuels=[{"id": "oil", "generator": burner, "cost": 100, "stock_start_t": 10}],
        start_costs=[{"generator": "coal", "off_h": 3, "extra_cost": 400}],
        reserve_products=[{"id": "spin", "direction": "up", "requirement_mw": 10, "shortfall_cost": 500}],
        reserve_providers=[{"id": "coal spin", "product": "spin", "generator": "coal", "cost": 1}],
        cost_curves=[{"generator": "coal", "p_mw": p, "cost_per_h": cost} for p, cost in points],
    )
