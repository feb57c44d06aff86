"""The fuel of gas-fired generators: who pays for it, at what price, and what buffers its swings."""

from __future__ import annotations

from collections import defaultdict

from jccopf.case.settings import RENOMINATION_H
from jccopf.errors import InputError, listed
from jccopf.importers.draft import Draft, DraftRow
from jccopf.importers.grids import remove_cost_curve

_HEAT_MWH_PER_T = 50 / 3.6  # of natural gas
_LEAST_EFFICIENCY = 0.15
_MOST_EFFICIENCY = 0.70
_RUNNING_COSTS = ("cost_0", "cost_1", "cost_2", "cost_profile")


def fuel_at(unit: DraftRow, output_mw: float) -> float:
    """What a generator burns, in t/h."""
    return unit.get("fuel_0", 0) + (unit.get("fuel_1", 0) + unit.get("fuel_2", 0) * output_mw) * output_mw


def _gas_units(draft: Draft) -> dict[str, DraftRow]:
    return {name: unit for name, unit in draft.tables["generators"].items() if unit.get("gas_node")}


def _has_line_pack(draft: Draft) -> bool:
    return any(pipe.get("linepack") for pipe in draft.tables["pipes"].values())


def remove_grid_fuel_costs(draft: Draft) -> None:
    """A gas-fired unit pays for its fuel at the wells, so it drops the running cost that its grid file gave it.

    The costs in the user's own tables stay, and so do those of starts and stops, which draw no gas here.
    """
    for name, unit in _gas_units(draft).items():
        had_cost = name in draft.cost_points
        from_grid = [column for column in _RUNNING_COSTS if column not in unit.user_columns]
        had_cost |= any(unit.get(column) for column in from_grid)
        if name in draft.piecewise_units:
            remove_cost_curve(draft, name)
        for column in from_grid:
            unit.pop(column, None)
        draft.cost_faults.pop(name, None)
        if had_cost:
            draft.notes.assumed(
                "The running cost that the grid's file gives these gas-fired generators is taken to be their fuel, and "
                "is dropped, since they pay at the wells. A cost_1 in --links or --generators adds their other costs",
                name,
            )


def price_gas(draft: Draft, price: float | None) -> None:
    """Give `price` to the wells that have none, or a price of 0. Without it, refuse gas that is free by omission."""
    wells = draft.tables["wells"]
    free = {name: well for name, well in wells.items() if not well.get("cost")}
    if price is not None:
        for well in free.values():
            well["cost"] = price
        draft.notes.assumed(f"Gas costs {price:g} $/t at the wells that had no price", free)
        if not free:
            draft.notes.check("The gas price is not used, since no well lacks one")
        return
    # A price of 0 beside others is meant. Where the flow is fixed, a missing price changes no decision.
    unpriced = [
        name
        for name, well in free.items()
        if len(free) == len(wells) or ("cost" not in well and well["flow_min_t_per_h"] < well["flow_max_t_per_h"])
    ]
    if unpriced:
        wells[unpriced[0]].origin.refuse(
            f"these wells have no price, so their gas would be free: {listed(unpriced)}. Give one in $/t with "
            "--gas-price (gas_price= in Python). For free gas, give 0."
        )
    draft.notes.check("The gas of these wells is free, as in the file. --gas-price gives them a price", free)


def use_line_pack(draft: Draft) -> None:
    """Let gas-fired generators draw on the pipes, and the wells make that good."""
    if not _has_line_pack(draft):
        raise InputError(
            "Line pack cannot be the buffer, since no pipe has any: that takes a gas network with the pipes' sizes. "
            "--buffer-hours H gives the gas-fired generators storages instead."
        )
    draft.linepack_buffer = True
    for well in draft.tables["wells"].values():
        well["participation"] = max(well["flow_max_t_per_h"] - well.get("flow_min_t_per_h", 0), 0)
    draft.notes.assumed(
        f"The wells make good what gas-fired generators draw from the line pack after {RENOMINATION_H:g} h "
        "(renomination_h in case.toml), in proportion to their range (participation in wells.csv)"
    )


def add_buffers(draft: Draft, hours: float) -> None:
    """Add one storage at each gas node, with `hours` of fuel for the generators there that have none."""
    units_at_node = defaultdict(list)
    for unit in _gas_units(draft).values():
        if not unit.get("storage"):
            units_at_node[unit["gas_node"]].append(unit)
    if not units_at_node:
        draft.notes.check("No buffer was added, since no gas-fired generator lacks a storage")
    for node, units in units_at_node.items():
        name = f"buffer{node}"
        rate = sum(fuel_at(unit, unit["p_max_mw"]) for unit in units)
        draft.add(
            "storages",
            units[0].origin,
            name,
            node=node,
            level_max_t=hours * rate,
            level_start_t=hours * rate / 2,
            charge_max_t_per_h=rate,
            discharge_max_t_per_h=rate,
        )
        for unit in units:
            unit["storage"] = name
        draft.notes.assumed(
            f"Buffers hold {hours:g} h of their generators' fuel at full output, start half full, fill and empty at "
            "that rate, and cost nothing",
            f"{name} ({hours * rate:.4g} t)",
        )


def review_gas_units(draft: Draft) -> None:
    """Note a gas network that fuels nothing, generators that cannot balance wind, and implausible fuel curves."""
    units = _gas_units(draft)
    if draft.tables["gas_nodes"] and not units:
        draft.notes.check("No generator burns gas, so the two networks are solved side by side. Join them with --links")
    advice = "--buffer-hours H adds a storage that holds H hours of their fuel"
    if _has_line_pack(draft):
        advice = f"--linepack-buffer lets them draw on the gas in the pipes; or else {advice}"
    for name, unit in units.items():
        if not unit.get("storage") and not draft.linepack_buffer:
            draft.notes.check(
                f"These gas-fired generators have no storage, so they cannot balance wind. {advice}", name
            )
        output = unit["p_max_mw"]
        heat = fuel_at(unit, output) * _HEAT_MWH_PER_T
        if output > 0 and not _LEAST_EFFICIENCY * heat <= output <= _MOST_EFFICIENCY * heat:
            draft.notes.check(
                "At full output, these fuel curves mean an efficiency outside "
                f"{_LEAST_EFFICIENCY:.0%} to {_MOST_EFFICIENCY:.0%}",
                f"{name} ({output / heat:.0%})" if heat else f"{name} (no fuel)",
            )
