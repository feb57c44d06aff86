"""Two gas nodes, whose optimum can be worked out by hand."""

import jccopf

FORWARD, BACKWARD = {"id": "x", "from_node": "n0", "to_node": "n1"}, {"id": "x", "from_node": "n1", "to_node": "n0"}
LOW, HIGH, ANY = (20, 30), (50, 60), (20, 60)


def two_nodes(*ranges, periods=1, **tables):
    """Gas at $1 at n0, and gas at $10 and a load of 40 t/h at n1."""
    given = {
        "gas_nodes": [{"id": f"n{i}", "pressure_min_bar": a, "pressure_max_bar": b} for i, (a, b) in enumerate(ranges)],
        "wells": [{"id": f"w{i}", "node": f"n{i}", "flow_max_t_per_h": 100, "cost": 10**i} for i in (0, 1)],
        "gas_loads": [{"id": "e", "node": "n1", "flow_t_per_h": 40}],
    }
    return jccopf.make_case(periods=periods, **given | tables)
