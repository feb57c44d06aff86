"""Gas-fired generators: their buffers, the price of their gas, and what in them looks wrong."""

from __future__ import annotations

from collections import defaultdict

from jccopf.importers.draft import Draft, Element

_MWH_PER_T = 50 / 3.6  # the heat in natural gas
_PLAUSIBLE_EFFICIENCY = (0.15, 0.70)


def fuel_at_full_output(unit: Element) -> float:
    most = unit["p_max_mw"]
    return unit.get("fuel_0", 0) + (unit.get("fuel_1", 0) + unit.get("fuel_2", 0) * most) * most


def _gas_units(draft: Draft) -> dict[str, Element]:
    return {name: unit for name, unit in draft.tables["generators"].items() if unit.get("gas_node")}


def add_buffers(draft: Draft, hours: float) -> None:
    """One storage at each gas node, for the units there that have none."""
    at_node = defaultdict(list)
    for unit in _gas_units(draft).values():
        if not unit.get("storage"):
            at_node[unit["gas_node"]].append(unit)
    if not at_node:
        draft.notes.check("No buffer was added, since no gas-fired generator lacks a storage")
    for node, units in at_node.items():
        name, rate = f"buffer{node}", sum(fuel_at_full_output(unit) for unit in units)
        levels = {"level_max_t": hours * rate, "level_start_t": hours * rate / 2}
        draft.add(
            "storages", units[0].origin, name, node=node, **levels, charge_max_t_per_h=rate, discharge_max_t_per_h=rate
        )
        for unit in units:
            unit["storage"] = name
        draft.notes.assumed(
            f"Buffers hold {hours:g} h of their generators' fuel at full output, start half full, fill and empty at "
            "that rate, and cost nothing",
            f"{name} ({hours * rate:.4g} t)",
        )


def price_gas(draft: Draft, price: float | None) -> None:
    unpriced = {name: well for name, well in draft.tables["wells"].items() if "cost" not in well}
    if price is None:
        draft.notes.check("These wells have no price, so their gas is free. Set one with --gas-price", unpriced)
        return
    for well in unpriced.values():
        well["cost"] = price
    draft.notes.assumed(f"Gas costs {price:g} $/t at the wells that had no price", unpriced)
    if not unpriced:
        draft.notes.check("The gas price is not used, since no well lacks one")


def review_gas_units(draft: Draft) -> None:
    units, notes, (low, high) = _gas_units(draft), draft.notes, _PLAUSIBLE_EFFICIENCY
    if draft.tables["gas_nodes"] and not units:
        notes.check("No generator burns gas, so the two networks are solved side by side. Join them with --links")
    for name, unit in units.items():
        if not unit.get("storage"):
            notes.check(
                "These gas-fired generators have no storage, so they cannot balance wind. --buffer-hours H adds one "
                "that holds H hours of their fuel",
                name,
            )
        if name in draft.cost_points or any(unit.get(term) for term in ("cost_0", "cost_1", "cost_2")):
            notes.check("These gas-fired generators keep their own cost, on top of the gas that they buy", name)
        heat = fuel_at_full_output(unit) * _MWH_PER_T
        if unit["p_max_mw"] > 0 and not low * heat <= unit["p_max_mw"] <= high * heat:
            notes.check(
                f"At full output, these fuel curves mean an efficiency outside {low:.0%} to {high:.0%}",
                f"{name} ({unit['p_max_mw'] / heat:.0%})" if heat else f"{name} (no fuel)",
            )
