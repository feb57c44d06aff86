"""Figs 8 and 9: the fuel of the gas-fired units with and without the gas network, and the pressures that feed them."""

from __future__ import annotations

import pandas as pd
from matplotlib.figure import Figure

import jccopf
from studies.drawing import Outputs, panels, plain, style, with_legend
from studies.rates import stacked
from studies.setting import Setting, by_period


def run(setting: Setting) -> Outputs:
    system = setting.small
    case = setting.small.case
    results = {"with": system.solve(), "without": system.solve(gas_network=False)}
    nodes = case.generators["gas_node"][case.generators["gas_node"] != ""]
    fuels = {name: by_period(result.generators, "fuel_t_per_h")[nodes.index] for name, result in results.items()}
    totals = pd.DataFrame(
        {"gas_network": name, "cost": results[name].cost, "unit": unit, "fuel_t": case.period_hours * total}
        for name, fuel in fuels.items()
        for unit, total in fuel.sum().items()
    )

    figure, grid = panels("Fuel of the gas-fired units", 1, len(nodes), "period", "t/h", sharey=True)
    for unit, axes in zip(nodes.index, grid.flat, strict=True):
        for place, (name, fuel) in enumerate(fuels.items()):
            axes.plot(fuel[unit], label=f"{name} the gas network", **style(place))
        axes.set(title=plain(unit), ylim=(0, 1.1 * max(table.max(axis=None) for table in fuels.values())))
    return {
        "totals": totals,
        "fig8": with_legend(figure),
        "fig8_fuel": stacked({name: fuel.reset_index() for name, fuel in fuels.items()}, "gas_network"),
        "fig9": _pressures(results["with"], nodes),
        "fig9_pressures": results["with"].gas_nodes.join(
            case.gas_nodes[["pressure_min_bar", "pressure_max_bar"]], on="id"
        ),
    }


def _pressures(result: jccopf.Result, nodes: pd.Series) -> Figure:
    pipes = result.case.pipes
    limits = result.case.gas_nodes
    pressure = by_period(result.gas_nodes, "pressure_bar")
    figure, grid = panels("Pressures on the pipe to each unit", 1, len(nodes), "period", "bar", sharey=True)
    for (unit, node), axes in zip(nodes.items(), grid.flat, strict=True):
        feeders = [*pipes["from_node"][pipes["to_node"] == node], *pipes["to_node"][pipes["from_node"] == node]]
        ends = [(inlet, "inlet", "max") for inlet in feeders[:1]] + [(node, "outlet", "min")]
        for place, (end, role, limit) in enumerate(ends):
            colour = style(place)["color"]
            axes.plot(pressure[end], color=colour, label=role)
            axes.axhline(limits.loc[end, f"pressure_{limit}_bar"], color=colour, ls=":", label=f"{role}'s {limit}imum")
        axes.set_title(plain(f"{unit}: {' to '.join(end for end, _, _ in ends)}"))
    return with_legend(figure)
