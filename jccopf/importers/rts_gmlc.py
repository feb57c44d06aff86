"""RTS-GMLC's SourceData folder: its grid, units, storage and reserve products. `rts_series` reads its series.

With outputs p[k] = Output_pct_k · PMax, and heat rates in BTU/kWh, a unit burns in MMBTU/h

    heat[0] = p[0] · HR_avg_0 / 1000,    heat[k] = heat[k−1] + (p[k] − p[k−1]) · HR_incr_k / 1000,

and costs fuel price · heat + VOM · p. A start is hot, until the unit has been off for its warm or its cold start time.
"""

from __future__ import annotations

import math
import os
from collections.abc import Collection
from pathlib import Path

from jccopf.errors import suggest
from jccopf.files.text import as_path
from jccopf.importers.draft import Draft, DraftRow
from jccopf.importers.grids import add_shunt, set_cost_curve
from jccopf.importers.rts_tables import SourceRow, source_rows

NAME = "RTS-GMLC"
# The data has no price for a shortfall of reserve. This one, in $/MWh, is that of RTS-GMLC's own PLEXOS model.
SHORTFALL_COST = 4000.0
_NEVER_HOURS = 9999  # the start time of a unit that is not to be stopped
_TONNES_IN_A_POUND = 0.45359237e-3
_MOST_POINTS = 10
_FUEL_PRICE = "Fuel Price $/MMBTU"
_CO2 = "Emissions CO2 Lbs/MMBTU"
_BUS_OPTIONS = ("MVAR Load", "MW Shunt G", "MVAR Shunt B")
_UNIT_TEXTS = ("GEN UID", "Bus ID", "Unit Type", "Category", "Fuel")
_UNIT_OPTIONS = (
    *("PMin MW", "Min Down Time Hr", "Min Up Time Hr", "Ramp Rate MW/Min", _FUEL_PRICE, "VOM", _CO2),
    *("Start Time Cold Hr", "Start Time Warm Hr", "Non Fuel Start Cost $", "Non Fuel Shutdown Cost $"),
    *(f"Start Heat {state} MBTU" for state in ("Cold", "Warm", "Hot")),
    *("MVAR Inj", "V Setpoint p.u.", "QMin MVAR", "QMax MVAR"),
    *("Pump Load MW", "Storage Roundtrip Efficiency", "HR_avg_0"),
    *(f"{name}_{point}" for name in ("Output_pct", "HR_incr") for point in range(_MOST_POINTS)),
)
_CARRIER_OF_FUEL = {"NG": "gas"}
_CARRIER_OF_TYPE = {"PV": "PV", "RTPV": "rooftop PV", "CSP": "CSP", "SYNC_COND": "condenser"}


def source_folder(power: object) -> Path | None:
    """The SourceData folder that the argument is the path of, or holds."""
    if not isinstance(power, str | os.PathLike):
        return None
    folders = (as_path(power), as_path(power) / "SourceData")
    return next((each for each in folders if (each / "gen.csv").is_file() and (each / "bus.csv").is_file()), None)


def add_rts_gmlc(draft: Draft, folder: Path) -> None:
    """Add the buses with their loads, the lines, the DC lines, the units and the batteries."""
    regulated = set()  # the buses whose generators hold their voltage
    for row in source_rows(folder / "bus.csv", ("Bus ID", "Area", "Bus Type"), ("MW Load",), _BUS_OPTIONS):
        _add_bus(draft, row)
        if row.text("Bus Type") in ("PV", "Ref"):
            regulated.add(row.text("Bus ID"))
    ends = ("UID", "From Bus", "To Bus")
    for row in source_rows(folder / "branch.csv", ends, ("X", "Cont Rating"), ("R", "B", "Tr Ratio", "STE Rating")):
        _add_line(draft, row)
    if (folder / "dc_branch.csv").exists():
        for row in source_rows(folder / "dc_branch.csv", ends, ("MW Load",)):
            buses = {"from_bus": _bus(draft, row, "From Bus"), "to_bus": _bus(draft, row, "To Bus")}
            rating = row.number("MW Load")
            draft.add("links", row.origin, row.text("UID"), **buses, flow_min_mw=-rating, flow_max_mw=rating)
            draft.notes.assumed("DC lines carry up to their MW Load either way, with no loss", row.text("UID"))
    for row in _unit_rows(folder):
        if row.text("Unit Type") == "STORAGE":
            _add_battery(draft, row, folder)
        else:
            _add_reactive_power(draft, _add_unit(draft, row), row, regulated)
    if (folder / "reserves.csv").exists():
        _add_reserve_products(draft, folder)
    draft.notes.left_out("The rates of forced outages and maintenance, and emissions other than CO2")


def _unit_rows(folder: Path) -> list[SourceRow]:
    return list(source_rows(folder / "gen.csv", _UNIT_TEXTS, ("PMax MW",), _UNIT_OPTIONS))


def _bus(draft: Draft, row: SourceRow, column: str) -> str:
    if (bus := row.text(column)) not in draft.tables["buses"]:
        row.origin.refuse(f"{bus!r} is not a bus of bus.csv.{suggest(bus, draft.tables['buses'])}", column)
    return bus


def _add_bus(draft: Draft, row: SourceRow) -> None:
    bus = row.text("Bus ID")
    draft.add("buses", row.origin, bus, is_reference=1.0 if row.text("Bus Type") == "Ref" else None)
    add_shunt(draft, bus, row.number("MVAR Shunt B", 0))
    draft.area_of_bus[bus] = row.text("Area")
    if demand := row.number("MW Load"):
        draft.add("loads", row.origin, f"load{bus}", bus=bus, p_mw=demand, q_mvar=row.number("MVAR Load", 0))
    if shunt := row.number("MW Shunt G", 0):
        draft.add("loads", row.origin, f"shunt{bus}", bus=bus, p_mw=shunt, is_shunt=1.0)
        draft.steady_loads.add(f"shunt{bus}")


def _add_line(draft: Draft, row: SourceRow) -> None:
    tap_ratio = row.number("Tr Ratio", 0) or 1.0
    draft.add(
        "lines",
        row.origin,
        row.text("UID"),
        from_bus=_bus(draft, row, "From Bus"),
        to_bus=_bus(draft, row, "To Bus"),
        reactance=row.number("X") * tap_ratio,
        limit_mw=row.number("Cont Rating") or None,
        limit_emergency_mw=row.number("STE Rating", 0) or None,
        resistance=row.number("R", 0),
        charging=row.number("B", 0),
        tap_ratio=tap_ratio,
    )


def _add_reactive_power(draft: Draft, unit: DraftRow, row: SourceRow, regulated: Collection[str]) -> None:
    for column, header in (("q_min_mvar", "QMin MVAR"), ("q_max_mvar", "QMax MVAR")):
        if row.has(header):
            unit[column] = row.number(header)
    if unit["bus"] not in regulated:
        unit["q_mvar"] = row.number("MVAR Inj", 0)
    elif row.number("V Setpoint p.u.", 0) and row.number("QMax MVAR", 0) > row.number("QMin MVAR", 0):
        draft.tables["buses"][unit["bus"]]["voltage_pu"] = row.number("V Setpoint p.u.")


def _add_unit(draft: Draft, row: SourceRow) -> DraftRow:
    name = row.text("GEN UID")
    fuel = row.text("Fuel")
    carrier = _CARRIER_OF_TYPE.get(row.text("Unit Type")) or _CARRIER_OF_FUEL.get(fuel, fuel.lower())
    bus = _bus(draft, row, "Bus ID")
    unit = draft.add("generators", row.origin, name, bus=bus, p_max_mw=row.number("PMax MW"), carrier=carrier)
    if not row.number(_FUEL_PRICE, 0):
        unit["start_time_h"] = 0.0  # so a solar plant that a plan has left off still helps when the wind falls short
    if row.text("Unit Type") == "CSP":
        draft.notes.left_out(
            "The heat storage, minimum and costs of concentrating solar plants, which give their inflow as it comes",
            name,
        )
        return unit
    ramp = 60 * row.number("Ramp Rate MW/Min", 0) or math.inf
    unit.update(
        p_min_mw=row.number("PMin MW", 0),
        ramp_up_mw_per_h=ramp,
        ramp_down_mw_per_h=ramp,
        min_up_h=row.number("Min Up Time Hr", 0),
        min_down_h=row.number("Min Down Time Hr", 0),
        stop_cost=row.number("Non Fuel Shutdown Cost $", 0),
        start_cost=row.number("Non Fuel Start Cost $", 0),
    )
    if row.number(_FUEL_PRICE, 0):
        _add_running_costs(draft, name, unit, row)
        _add_starts(draft, name, unit, row)
    else:
        unit["cost_1"] = row.number("VOM", 0)
    return unit


def _add_running_costs(draft: Draft, name: str, unit: DraftRow, row: SourceRow) -> None:
    output = row.number("Output_pct_0") * unit["p_max_mw"]
    heat = output * row.number("HR_avg_0") / 1000
    curve = [(output, heat)]
    for point in range(1, _MOST_POINTS):
        if not row.number(f"Output_pct_{point}", 0):
            break
        step = row.number(f"Output_pct_{point}") * unit["p_max_mw"] - output
        output += step
        heat += step * row.number(f"HR_incr_{point}") / 1000
        curve.append((output, heat))
    price = row.number(_FUEL_PRICE)
    set_cost_curve(draft, name, unit, [(mw, price * mmbtu + row.number("VOM", 0) * mw) for mw, mmbtu in curve])
    if row.number(_CO2, 0) and output > 0:
        unit["co2_t_per_mwh"] = _TONNES_IN_A_POUND * row.number(_CO2) * heat / output
        draft.notes.assumed("A unit's CO2 for each MWh is that at its full output; starts emit none")


def _add_starts(draft: Draft, name: str, unit: DraftRow, row: SourceRow) -> None:
    price = row.number(_FUEL_PRICE)
    cold_cost = price * row.number("Start Heat Cold MBTU", 0)
    cold_hours = row.number("Start Time Cold Hr", 0)
    if cold_hours >= _NEVER_HOURS:
        unit["must_run"] = 1.0
        unit["start_cost"] += cold_cost
        draft.notes.assumed(f"Units that take {_NEVER_HOURS} hours to start must run", name)
        return
    if row.has("Start Time Cold Hr"):
        unit["start_time_h"] = cold_hours
    warm_cost = price * row.number("Start Heat Warm MBTU") if row.has("Start Heat Warm MBTU") else cold_cost
    hot_cost = price * row.number("Start Heat Hot MBTU") if row.has("Start Heat Hot MBTU") else warm_cost
    # By the hours off from which each holds. No unit is off for less than its minimum down time.
    costs: dict[float, float] = {}
    warm_hours = min(row.number("Start Time Warm Hr", 0), cold_hours)
    for hours, cost in ((0, hot_cost), (warm_hours, warm_cost), (cold_hours, cold_cost)):
        costs[max(hours, unit["min_down_h"])] = cost
    (_, first_cost), *later = costs.items()
    unit["start_cost"] += first_cost
    if extra_costs := [(hours, cost - first_cost) for hours, cost in later if cost != first_cost]:
        draft.start_costs[name] = extra_costs
    draft.notes.assumed(
        "A start is warm or cold once a unit has been off for that start time, and takes the cold start time"
    )


def _add_battery(draft: Draft, row: SourceRow, folder: Path) -> None:
    name = row.text("GEN UID")
    stores = source_rows(folder / "storage.csv", ("GEN UID", "position"), ("Max Volume GWh", "Initial Volume GWh"))
    head = next((each for each in stores if (each.text("GEN UID"), each.text("position")) == (name, "head")), None)
    if head is None:
        row.origin.refuse(f"storage.csv has no head storage for {name!r}.", "GEN UID")
    draft.add(
        "batteries",
        row.origin,
        name,
        bus=_bus(draft, row, "Bus ID"),
        energy_max_mwh=1000 * head.number("Max Volume GWh"),
        energy_start_mwh=1000 * head.number("Initial Volume GWh"),
        charge_max_mw=row.number("Pump Load MW"),
        discharge_max_mw=row.number("PMax MW"),
        charge_efficiency=row.number("Storage Roundtrip Efficiency") / 100,
    )
    draft.notes.assumed("A battery's loss over a round trip falls on its charging", name)


def _add_reserve_products(draft: Draft, folder: Path) -> None:
    """Add the products at their steady requirements, each with its eligible generators."""
    texts = ("Reserve Product", "Eligible Regions", "Eligible Device SubCategories", "Direction")
    units = _unit_rows(folder)
    for row in source_rows(folder / "reserves.csv", texts, ("Timeframe (sec)", "Requirement (MW)")):
        product = row.text("Reserve Product")
        draft.add(
            "reserve_products",
            row.origin,
            product,
            direction=row.text("Direction").lower(),
            requirement_mw=row.number("Requirement (MW)"),
            response_minutes=row.number("Timeframe (sec)") / 60,
            shortfall_cost=SHORTFALL_COST,
        )
        areas = row.names("Eligible Regions")
        categories = row.names("Eligible Device SubCategories")
        for unit in units:
            name = unit.text("GEN UID")
            if unit.text("Category") not in categories or draft.area_of_bus.get(unit.text("Bus ID")) not in areas:
                continue
            if name in draft.tables["generators"]:
                draft.add("reserve_providers", row.origin, f"{product} {name}", product=product, generator=name)
        draft.notes.assumed("Only generators hold reserve products; uncertain plants and batteries do not")
        draft.notes.assumed(f"A shortfall of a reserve product costs ${SHORTFALL_COST:,.0f}/MWh")
