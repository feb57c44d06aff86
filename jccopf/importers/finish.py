"""From a draft to a checked case. A fault is reported in terms of the user's own files."""

from __future__ import annotations

import math
from collections.abc import Collection

import pandas as pd

from jccopf.case.case import Case, make_case
from jccopf.elements import ELEMENTS, uncertain_tables
from jccopf.elements.generators import Generators
from jccopf.elements.loads import Loads
from jccopf.elements.wind_farms import WindFarms
from jccopf.errors import Fault, InputError
from jccopf.importers.draft import Draft
from jccopf.importers.grids import islands

# Other tools write a huge number, or none, for a source with no limit.
_UNLIMITED_MW = 1e8


def bound_generators(draft: Draft) -> None:
    """Give an unlimited generator a limit that everything else together cannot reach."""
    tables = draft.tables
    sizes = [farm["capacity_mw"] for farm in tables["wind_farms"].values()]
    for load in tables["loads"].values():
        sizes.append(load["p_mw"] * (abs(draft.profiles[load["profile"]]).max() if "profile" in load else 1))
    for unit in tables["generators"].values():
        sizes += [unit.get("p_min_mw", 0), unit["p_max_mw"]]
    for battery in tables["batteries"].values():
        sizes += [battery["charge_max_mw"], battery["discharge_max_mw"]]
    bound = float(max(math.ceil(2 * sum(abs(size) for size in sizes if abs(size) < _UNLIMITED_MW)), 1))
    for name, unit in tables["generators"].items():
        for limit, sign in (("p_min_mw", -1), ("p_max_mw", 1)):
            if sign * unit.get(limit, 0) >= _UNLIMITED_MW:
                unit[limit] = sign * bound
                draft.notes.assumed(
                    f"Generators with no limit get one of {bound:g} MW, twice all else in the grid", name
                )


def finish(draft: Draft, curtailment: str, leave_out: Collection[str]) -> Case:
    """Make the case. What it cannot hold is refused, unless its key is in `leave_out`."""
    _make_ids_unique(draft)
    if draft.periods == 1:
        _replace_batteries_by_generators(draft)
    _settle_generators(draft)
    try:
        case = make_case(
            name=draft.name,
            periods=draft.periods,
            period_hours=draft.period_hours,
            start=draft.start,
            curtailment=curtailment,
            linepack_buffer=draft.linepack_buffer,
            history=draft.history,
            holdout=draft.holdout,
            **_frames(draft),
        )
    except InputError as error:
        raise InputError([_at_source(draft, fault) for fault in error.faults], "The import") from None
    draft.notes.refuse_unsupported(leave_out)
    _review_islands(draft)
    _review_balance(draft, case)
    return case


def _make_ids_unique(draft: Draft) -> None:
    """Farms, loads, lines and gas loads share one set of names, with the profiles."""
    taken = {"period", *draft.profiles, *draft.tables["wind_farms"]}
    for table in uncertain_tables()[1:]:
        rows = draft.tables[table]
        for name in [name for name in rows if name in taken]:
            new_name = name
            while new_name in taken or new_name in rows:
                new_name = f"{ELEMENTS[table].element} {new_name}"
            rows[new_name] = rows.pop(name)
            draft.notes.assumed("These ids have their kind put in front, to tell them from another's", new_name)
        taken.update(rows)


def _replace_batteries_by_generators(draft: Draft) -> None:
    """pandapower dispatches one moment, and never looks at a storage's energy."""
    for name, unit in draft.one_period_generators.items():
        del draft.tables["batteries"][name]
        draft.tables["generators"][name] = unit
        draft.notes.assumed("In a single period, storages are generators with no limit on their energy", name)
    draft.notes.withdraw("storage_minimum")


def _settle_generators(draft: Draft) -> None:
    """Now that it is known which generators are in service, drop what is recorded of the others."""
    for name in draft.idle_generators:
        draft.notes.forget(name)
        draft.cost_points.pop(name, None)
    draft.notes.left_out("Generators out of service", draft.idle_generators)
    units = draft.tables["generators"]
    providers = draft.tables["reserve_providers"]
    draft.start_costs = {name: steps for name, steps in draft.start_costs.items() if name in units}
    draft.tables["reserve_providers"] = {name: row for name, row in providers.items() if row["generator"] in units}
    for name, unit in draft.tables["generators"].items():
        if name in draft.cost_faults:
            raise draft.cost_faults[name]
        if name in draft.unpriced_generators and not unit.keys() & {"cost_1", "cost_2", "gas_node"}:
            draft.notes.check(
                f"{unit.origin.file} has no costs, so these generators are free. Give their cost_1 with --generators",
                name,
            )
        if name in draft.nonconvex_units:
            description = "a cost curve that is not convex, only its convex envelope"
            draft.notes.unsupported(unit.origin.file, "nonconvex_costs", description, name)


def _frames(draft: Draft) -> dict[str, pd.DataFrame]:
    """The case's tables."""
    frames = {
        table: pd.DataFrame([{"id": name, **row} for name, row in rows.items()])
        for table, rows in draft.tables.items()
        if rows
    }
    if draft.cost_points:
        points = [(unit, *point) for unit, curve in draft.cost_points.items() for point in curve]
        frames["cost_curves"] = pd.DataFrame(points, columns=["generator", "p_mw", "cost_per_h"])
    if steps := [(unit, *step) for unit, steps in draft.start_costs.items() for step in steps]:
        frames["start_costs"] = pd.DataFrame(steps, columns=["generator", "off_h", "extra_cost"])
    if draft.profiles:
        frames["profiles"] = pd.DataFrame(draft.profiles)
    return frames


def _at_source(draft: Draft, fault: Fault) -> Fault:
    """Move a fault in a table of the case to the place that its row came from."""
    table = (fault.file or "").removesuffix(".csv")
    rows = draft.tables.get(table, {})
    if fault.row is None or not 0 < fault.row <= len(rows):
        return fault
    name = list(rows)[fault.row - 1]
    origin = rows[name].origin
    column = f", as its {fault.column}" if fault.column else ""
    return Fault(origin.file, origin.row, None, f"{ELEMENTS[table].element} {name!r}{column}: {fault.cause}")


def _review_balance(draft: Draft, case: Case) -> None:
    """Say so now, where plain sums show that no dispatch exists."""
    generators = Generators.of(case)
    least, most = ((limit * generators.on).sum(axis=1) for limit in generators.output_range)
    demand = Loads.of(case).demand.sum(axis=1)
    if (least > demand + case.batteries["charge_max_mw"].sum()).any():
        worst = (least - demand).argmax()
        draft.notes.check(
            f"In period {worst + 1} the minimum outputs add up to {least[worst]:,.0f} MW and the load to "
            f"{demand[worst]:,.0f} MW. Run `jccopf commit` on the case before solving it"
        )
    supply = most + WindFarms.of(case).forecast.sum(axis=1) + case.batteries["discharge_max_mw"].sum()
    if (supply < demand).any():
        worst = (demand - supply).argmax()
        draft.notes.check(
            f"In period {worst + 1} the load is {demand[worst]:,.0f} MW, and the capacity {supply[worst]:,.0f} MW"
        )


def _review_islands(draft: Draft) -> None:
    island = islands(draft)
    tables = draft.tables
    source_buses = [row["bus"] for table in ("generators", "batteries", "wind_farms") for row in tables[table].values()]
    source_buses += [link[end] for link in tables["links"].values() for end in ("from_bus", "to_bus")]
    source_buses += [load["bus"] for load in tables["loads"].values() if load["p_mw"] < 0]
    supplied = {island.get(bus) for bus in source_buses}
    cut_off = [
        name for name, load in tables["loads"].items() if load["p_mw"] and island.get(load["bus"]) not in supplied
    ]
    draft.notes.check("These loads are in an island with no source, so they cannot be served", cut_off)
