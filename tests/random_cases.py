"""Tiny cases with no sense of proportion: any table may be empty, any range may be a point, and units vary widely."""

import numpy as np

import jccopf


def random_case(seed):
    rng = np.random.default_rng(seed)
    periods = int(rng.choice([1, 2, 4]))
    mw, tonnes, dollars = (
        float(rng.choice(sizes)) for sizes in ([0.1, 1, 1, 100], [0.05, 1, 1, 30], [0.01, 1, 1, 1000])
    )
    buses, nodes = [f"b{i}" for i in range(rng.integers(1, 5))], [f"n{i}" for i in range(rng.choice([0, 1, 2, 4, 6]))]

    def pick(*values):
        return values[rng.integers(len(values))]

    def some(name, most, row, least=0):
        return [{"id": f"{name}{i}"} | row() for i in range(rng.integers(least, most + 1))] or None

    def ends(places, kind):
        return dict(zip((f"from_{kind}", f"to_{kind}"), rng.choice(places, 2, replace=False).tolist(), strict=True))

    def size(unit):
        return rng.uniform(0.2, 1) * unit

    gas = {}
    if nodes:
        lows = [pick(0, 20, 30, 40) for _ in nodes]
        gas["gas_nodes"] = [
            {"id": node, "pressure_min_bar": low, "pressure_max_bar": pick(45, 60, 60, 80, 80, max(low, 40))}
            for node, low in zip(nodes, lows, strict=True)
        ]
        gas["wells"] = some(
            "w",
            3,
            lambda: {
                "node": pick(*nodes),
                "flow_max_t_per_h": size(200 * tonnes),
                "flow_min_t_per_h": pick(0, 0, 0, 5 * tonnes),
                "cost": pick(0, -1, 1, 1, 1) * size(200 * dollars * mw / tonnes),
            },
            1,
        )
        gas["gas_loads"] = some(
            "e",
            3,
            lambda: {
                "node": pick(*nodes),
                "flow_t_per_h": size(50 * tonnes),
                "profile": "shape",
                "shed_cost": pick(None, 1, 1, 1) and 5000 * dollars * mw / tonnes,
            },
        )
        rate = 40 * tonnes
        gas["storages"] = some(
            "s",
            2,
            lambda: {
                "node": pick(*nodes),
                "level_max_t": 10 * rate,
                "level_start_t": pick(0, 5, 5, 10) * rate,
                "charge_max_t_per_h": size(rate),
                "discharge_max_t_per_h": size(rate),
                "charge_cost": pick(0, 5 * dollars),
                "discharge_cost": pick(0, 9 * dollars),
            },
        )
    if len(nodes) > 1:
        gas["pipes"] = some(
            "p",
            len(nodes) + 2,
            lambda: (
                ends(nodes, "node")
                | {"weymouth": pick(0.1, 2, 10, 500) * tonnes**2, "linepack": pick(0, 0.5, 5) * tonnes}
            ),
            len(nodes) - 1,
        )
        gas["compressors"] = some(
            "c", 1, lambda: ends(nodes, "node") | {"ratio_max": pick(1, 1.3, 2), "fuel_fraction": pick(0, 0.02)}
        )

    def generator():
        most, ramp = size(300 * mw), pick(None, None, 150 * mw)
        unit = {
            "bus": pick(*buses),
            "p_max_mw": most,
            "p_min_mw": pick(0, 0, 0.1) * most,
            "ramp_up_mw_per_h": ramp,
            "ramp_down_mw_per_h": ramp,
        }
        unit |= {
            "cost_1": pick(0, -1, 1, 1, 1) * size(50 * dollars),
            "cost_2": pick(0, 0.02 * dollars / mw),
            "reserve_up_cost": pick(0, 3 * dollars),
        }
        if nodes and rng.random() < 0.6:
            unit |= {"gas_node": pick(*nodes), "fuel_1": 0.15 * tonnes / mw, "fuel_2": pick(0, 2e-4 * tonnes / mw**2)}
            unit["storage"] = pick(None, *(store["id"] for store in gas["storages"] or ()))
        return unit

    farms = some("f", 2, lambda: {"bus": pick(*buses), "capacity_mw": 100 * mw, "spill_cost": pick(0, 10 * dollars)})
    names = [farm["id"] for farm in farms or ()]
    spread = rng.normal(size=(periods, 2, len(names), len(names))) * pick(0, 3, 3) * mw
    means = rng.normal(size=(periods, 2, len(names))) * 3 * mw
    return jccopf.make_case(
        periods=periods,
        period_hours=pick(0.25, 1, 1, 3),
        buses=buses,
        lines=(
            len(buses) > 1
            and some(
                "l",
                5,
                lambda: ends(buses, "bus") | {"reactance": size(0.1), "limit_mw": pick(None, size(150 * mw))},
                len(buses) - 1,
            )
        )
        or None,
        generators=some("g", 5, generator, 1),
        loads=some(
            "d",
            3,
            lambda: {
                "bus": pick(*buses),
                "p_mw": size(150 * mw),
                "profile": "shape",
                "shed_cost": pick(None, 1, 1, 1) and 1000 * dollars,
            },
            1,
        ),
        wind_farms=farms,
        profiles={"shape": rng.uniform(0.5, 1, periods)} | {name: rng.uniform(0, 100 * mw, periods) for name in names},
        mixture=jccopf.Mixture(tuple(names), np.tile([0.7, 0.3], (periods, 1)), means, spread @ spread.mT)
        if farms
        else None,
        **gas,
    )
