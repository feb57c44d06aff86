"""A case without its gas network."""

from __future__ import annotations

import numpy as np

from jccopf.case.case import Case

_BRANCHES = ("pipes", "short_pipes", "valves", "compressors", "regulators")


def without_gas_network(case: Case) -> Case:
    """All the gas nodes become one, so that gas goes anywhere at once. Wells, storages and gas loads stay."""
    if not len(case.gas_nodes):
        return case
    node = case.gas_nodes.index[0]
    moved = {name: getattr(case, name).assign(node=node) for name in ("wells", "storages", "gas_loads", "power_to_gas")}
    return case.replace(
        gas_nodes=case.gas_nodes.iloc[:1].assign(pressure_start_bar=np.nan),
        generators=case.generators.assign(gas_node=[node if name else "" for name in case.generators["gas_node"]]),
        linepack_end_min_t=None,
        **dict.fromkeys(_BRANCHES),
        **moved,
    )
