"""A MATPOWER case, as its DC optimal power flow sees it, with the data of its AC power flow.

PowerModels' switches and storages are read too.
"""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from jccopf.elements.grid import BASE_MVA
from jccopf.errors import InputError
from jccopf.importers.draft import Draft, DraftRow, refuse
from jccopf.importers.grids import add_shunt, angle_limits_mw, islands, limit_columns, rating_columns, set_cost_curve
from jccopf.importers.records import MatlabFile, MatrixRow

_PV_BUS = 2
_REFERENCE_BUS = 3
_ISOLATED_BUS = 4
_PIECEWISE = 1
_POLYNOMIAL = 2
_READ = "version baseMVA bus gen branch gencost dcline dclinecost gen_name switch storage time_elapsed"
_HARMLESS = "name bus_name branch_name gentype genfuel areas ne_branch f et success iterations z0"
_BUS_DEFAULTS = {"Qd": 0, "Gs": 0, "Bs": 0, "area": 1, "Vmax": 0, "Vmin": 0}
_GEN_DEFAULTS = {"Qg": 0, "Qmax": math.inf, "Qmin": -math.inf, "Vg": 1}
# Widths that only format 2 gives a table.
_GEN_COLUMNS_OF_FORMAT_2 = 21
_BRANCH_COLUMNS_OF_FORMAT_2 = (13, 21)


def add_matpower(draft: Draft, source: MatlabFile) -> None:
    """Add the grid of a MATPOWER file to the draft."""
    if not source.matrix("bus").rows:
        is_gas = source.values.keys() & {"junction", "node.info"}
        hint = "It is a gas network: give it as the gas file." if is_gas else "A MATPOWER case sets mpc.bus."
        refuse(source.file, f"there is no table of buses. {hint}")
    buses = source.rows("bus", "bus_i type Pd Qd Gs Bs area - - - - Vmax Vmin", _BUS_DEFAULTS)
    isolated = _add_buses(draft, buses)
    _add_branches(draft, source, isolated)
    _add_switches(draft, source, isolated)
    _review_references(draft, [row.name("bus_i") for row in buses if row["type"] == _REFERENCE_BUS])
    _add_storages(draft, source, isolated)
    regulated = {row.name("bus_i") for row in buses if row["type"] in (_PV_BUS, _REFERENCE_BUS)}
    _add_generators(draft, source, isolated, regulated)
    _add_dc_lines(draft, source, isolated)
    source.note_unread(_READ.split(), _HARMLESS.split(), draft.notes)


def _add_buses(draft: Draft, rows: list[MatrixRow]) -> set[str]:
    """Add the buses with their loads, and return the ids of the isolated ones."""
    isolated = set()
    for row in rows:
        bus = row.name("bus_i")
        if row["type"] == _ISOLATED_BUS:
            isolated.add(bus)
            draft.notes.left_out("Isolated buses (type 4), with their loads", bus)
            continue
        draft.add(
            "buses",
            row.origin,
            bus,
            is_reference=1.0 if row["type"] == _REFERENCE_BUS else None,
            voltage_min_pu=row["Vmin"] if row["Vmin"] > 0 else None,
            voltage_max_pu=row["Vmax"] if row["Vmax"] > 0 else None,
        )
        add_shunt(draft, bus, row["Bs"])
        draft.area_of_bus[bus] = row.name("area")
        if row["Pd"]:
            draft.add("loads", row.origin, f"load{bus}", bus=bus, p_mw=row["Pd"], q_mvar=row["Qd"])
        elif row["Qd"]:
            draft.add("loads", row.origin, f"reactive{bus}", bus=bus, p_mw=0.0, q_mvar=row["Qd"])
            draft.steady_loads.add(f"reactive{bus}")
        if row["Gs"]:
            draft.add("loads", row.origin, f"shunt{bus}", bus=bus, p_mw=row["Gs"], is_shunt=1.0)
            draft.steady_loads.add(f"shunt{bus}")
            draft.notes.assumed("Shunt conductances are loads, at a voltage of 1 per unit", f"shunt{bus}")
    return isolated


def _ends(draft: Draft, row: MatrixRow, name: str, isolated: set[str], kind: str) -> dict[str, str]:
    """The buses of a branch, switch or DC line; none if it carries nothing."""
    start = row.name("f_bus")
    end = row.name("t_bus")
    if row["status"] <= 0 or isolated & {start, end}:
        draft.notes.left_out(f"{kind} out of service", name)
        return {}
    if start == end:
        draft.notes.left_out("Branches from a bus to itself", name)
        return {}
    for bus, column in ((start, "f_bus"), (end, "t_bus")):
        # In a case, a line's end makes a bus. Here it would be a slip, and leave the line hanging.
        if bus not in draft.tables["buses"]:
            row.origin.refuse(f"{name} ends at {bus!r}, which is not in the table of buses.", column)
    return {"from_bus": start, "to_bus": end}


def _is_format_1(source: MatlabFile) -> bool:
    """Format 1 has no angle limits: a solved case has its flows in those columns. Few files of it state a version."""
    version = source.scalar("version")
    if version is not None:
        return version in ("1", 1)
    has_wide_gen = any(len(row) >= _GEN_COLUMNS_OF_FORMAT_2 for row in source.matrix("gen").rows)
    has_wide_branch = any(len(row) in _BRANCH_COLUMNS_OF_FORMAT_2 for row in source.matrix("branch").rows)
    return not (has_wide_gen or has_wide_branch)


def _angle_range_deg(row: MatrixRow) -> tuple[float, float]:
    """MATPOWER takes two zeros, and anything from 360 degrees on, as no limit."""
    low = row["angmin"]
    high = row["angmax"]
    if not (low or high):
        return -math.inf, math.inf
    return low if low > -360 else -math.inf, high if high < 360 else math.inf


def _add_branches(draft: Draft, source: MatlabFile, isolated: set[str]) -> None:
    rebase = BASE_MVA / source.positive("baseMVA")
    columns = "f_bus t_bus r x b rateA - rateC ratio angle status"
    if not _is_format_1(source):
        columns += " angmin angmax"
    for row in source.rows("branch", columns, dict.fromkeys(("r", "b", "angmin", "angmax"), 0)):
        name = f"line{row.number}"
        ends = _ends(draft, row, name, isolated, "Branches")
        if not ends:
            continue
        reactance = row["x"] * (row["ratio"] or 1) * rebase
        angle_limits = angle_limits_mw(reactance, row["angle"], *_angle_range_deg(row))
        limits = limit_columns(row["rateA"] or math.inf, angle_limits)
        line = draft.add("lines", row.origin, name, **ends, reactance=reactance, shift_deg=row["angle"], **limits)
        line.update(resistance=row["r"] * rebase, charging=row["b"] / rebase, tap_ratio=abs(row["ratio"]) or 1.0)
        line.update(rating_columns(row["rateA"] or math.inf, limits))
        # After an outage the angles keep their limits, and the rating is rateC. A rateC of 0 is not given.
        emergency = limit_columns(row["rateC"], angle_limits)
        if row["rateC"] > 0 and emergency != limits:
            line["limit_emergency_mw"] = emergency["limit_mw"]
            if "limit_reverse_mw" in emergency:
                line["limit_emergency_reverse_mw"] = emergency["limit_reverse_mw"]


def _add_switches(draft: Draft, source: MatlabFile, isolated: set[str]) -> None:
    for row in source.rows("switch", "f_bus t_bus - - state thermal_rating status"):
        name = f"switch{row.number}"
        if not row["state"]:
            draft.notes.left_out("Open switches", name)
        elif ends := _ends(draft, row, name, isolated, "Switches"):
            limit = row["thermal_rating"] or math.inf
            draft.add("lines", row.origin, name, **ends, reactance=0.0, resistance=0.0, limit_mw=limit)
            draft.notes.assumed("Closed switches stay closed, as lines with no reactance", name)


def _review_references(draft: Draft, references: list[str]) -> None:
    island = islands(draft)
    count = Counter(island[bus] for bus in references)
    shared = [bus for bus in references if count[island[bus]] > 1]
    draft.notes.left_out("The angles that MATPOWER holds between reference buses of one island", shared)


def _add_storages(draft: Draft, source: MatlabFile, isolated: set[str]) -> None:
    ratings = (
        "energy energy_rating charge_rating discharge_rating charge_efficiency discharge_efficiency thermal_rating"
    )
    columns = f"storage_bus - - {ratings} - - - - p_loss - status"
    if {len(row) for row in source.matrix("storage").rows} == {14}:  # PowerModels' older layout
        columns = f"storage_bus {ratings} - - - - p_loss status"
    rows = source.rows("storage", columns)
    if rows:
        draft.period_hours = float(source.positive("time_elapsed", 1))
    for row in rows:
        name = f"storage{row.number}"
        bus = row.name("storage_bus")
        if row["status"] <= 0 or bus in isolated:
            draft.notes.left_out("Storages out of service", name)
            continue
        rating = row["thermal_rating"] or math.inf
        draft.add(
            "batteries",
            row.origin,
            name,
            bus=bus,
            energy_max_mwh=row["energy_rating"],
            energy_start_mwh=row["energy"],
            energy_end_min_mwh=0.0,
            charge_max_mw=min(row["charge_rating"], rating - row["p_loss"]),
            charge_efficiency=row["charge_efficiency"],
            discharge_max_mw=min(row["discharge_rating"], rating + row["p_loss"]),
            discharge_efficiency=row["discharge_efficiency"],
        )
        draft.notes.assumed("Storages may end empty, as in PowerModels", name)
        if row["p_loss"]:
            draft.add("loads", row.origin, f"{name}_loss", bus=bus, p_mw=row["p_loss"])
            draft.steady_loads.add(f"{name}_loss")


def _generator_ids(source: MatlabFile, count: int) -> list[str]:
    """The names in gen_name, if each generator has a word of its own; otherwise gen1, gen2 and so on."""
    names = [row[0] for row in source.matrix("gen_name").rows]
    # A name that is a number would be mistaken for a row of the table.
    words = [name.strip() for name in names if isinstance(name, str) and name.strip() and not name.strip().isdigit()]
    return words if len(set(words)) == len(names) == count else [f"gen{number}" for number in range(1, count + 1)]


def _ramp_mw_per_h(row: MatrixRow) -> float | None:
    """From the longest interval that is given. Some files repeat the rate per minute in every column."""
    per_minute = row["ramp_agc"]
    for column, intervals_per_hour in (("ramp_30", 2), ("ramp_10", 6)):
        if row[column] > max(per_minute, 0):
            return row[column] * intervals_per_hour
    return per_minute * 60 if per_minute > 0 else None


def _add_generators(draft: Draft, source: MatlabFile, isolated: set[str], regulated: set[str]) -> None:
    """Of several generators at one of the `regulated` buses, the last in service sets the voltage, as in MATPOWER."""
    columns = "bus - Qg Qmax Qmin Vg - status Pmax Pmin - - - - - - ramp_agc ramp_10 ramp_30 - apf"
    rows = source.rows("gen", columns, _GEN_DEFAULTS | dict.fromkeys(("ramp_agc", "ramp_10", "ramp_30", "apf"), 0))
    costs = _cost_rows(source, "gencost", len(rows))
    if len(costs) > len(rows):
        draft.notes.left_out("The costs of reactive power, in the second half of gencost")
    for row, name in zip(rows, _generator_ids(source, len(rows)), strict=True):
        draft.generator_numbers[str(row.number)] = name
        generator = _add_generator(draft, name, row)
        is_in_service = row["status"] > 0 and row.name("bus") not in isolated
        if not is_in_service:
            draft.take_out_of_service(name)
        if row.name("bus") not in regulated:
            generator["q_mvar"] = row["Qg"]
        elif is_in_service and row["Vg"] > 0:
            draft.tables["buses"][row.name("bus")]["voltage_pu"] = row["Vg"]
        if not costs:
            draft.unpriced_generators.add(name)
            continue
        try:
            _set_cost(draft, name, generator, costs[row.number - 1])
        except InputError as error:
            if is_in_service:
                raise
            draft.cost_faults[name] = error


def _add_generator(draft: Draft, name: str, row: MatrixRow) -> DraftRow:
    ramp = _ramp_mw_per_h(row)
    if ramp is not None:
        draft.notes.assumed("Ramps are the rate of ramp_30, ramp_10 or ramp_agc, held for an hour", name)
    if row["apf"]:
        draft.notes.left_out("Area participation factors (apf)", name)
    # MATPOWER's own commitment never stops a dispatchable load.
    is_load = row["Pmin"] < 0 and row["Pmax"] <= 0
    return draft.add(
        "generators",
        row.origin,
        name,
        bus=row.name("bus"),
        p_max_mw=row["Pmax"],
        p_min_mw=row["Pmin"],
        ramp_up_mw_per_h=ramp,
        ramp_down_mw_per_h=ramp,
        must_run=1.0 if is_load else None,
        q_min_mvar=row["Qmin"] if math.isfinite(row["Qmin"]) else None,
        q_max_mvar=row["Qmax"] if math.isfinite(row["Qmax"]) else None,
    )


def _cost_rows(source: MatlabFile, table: str, count: int) -> list[MatrixRow]:
    rows = source.rows(table, "model startup shutdown ncost", ragged=True)
    if rows and len(rows) not in (count, 2 * count):
        rows[0].origin.refuse(f"{table} has {len(rows)} rows for {count} elements.")
    return rows


def _cost_values(draft: Draft, name: str, row: MatrixRow) -> list[float]:
    """The coefficients of a polynomial, the highest first; or the MW and $/h of each point in turn."""
    if row["model"] not in (_PIECEWISE, _POLYNOMIAL):
        row.origin.refuse(f"the cost model of {name!r} is {row['model']:g}; it must be 1 or 2.", "model")
    count = row["ncost"] * (2 if row["model"] == _PIECEWISE else 1)
    cells = row.cells[4:]
    values: list[float] = [np.float64(cell) for cell in cells if not isinstance(cell, str)]
    if not 0 <= count <= len(cells) or row["ncost"] % 1 or len(values) < len(cells) or not np.isfinite(values).all():
        row.origin.refuse(f"the cost of {name!r} needs {count:g} finite numbers after its fourth column.", "ncost")
    if any(values[int(count) :]):
        draft.notes.left_out("Cost coefficients past the number that the row declares, as in MATPOWER", name)
    return values[: int(count)]


def _set_cost(draft: Draft, name: str, generator: DraftRow, row: MatrixRow) -> None:
    values = _cost_values(draft, name, row)
    if row["startup"]:
        generator["start_cost"] = row["startup"]
    if row["shutdown"]:
        generator["stop_cost"] = row["shutdown"]
    if row["model"] == _PIECEWISE:
        set_cost_curve(draft, name, generator, list(zip(values[::2], values[1::2], strict=True)))
        return
    if any(values[:-3]):
        row.origin.refuse(f"the cost of {name!r} has a term above the square. Give it as a piecewise-linear curve.")
    if len(values) >= 3 and values[-3] < 0:
        row.origin.refuse(f"the cost of {name!r} has a negative square term, so it is not convex.")
    generator.update(zip(("cost_0", "cost_1", "cost_2"), reversed(values), strict=False))


def _add_dc_lines(draft: Draft, source: MatlabFile, isolated: set[str]) -> None:
    rows = source.rows("dcline", "f_bus t_bus status - - - - - - Pmin Pmax - - - - loss0 loss1")
    costs = _cost_rows(source, "dclinecost", len(rows))
    for row in rows:
        name = f"dcline{row.number}"
        ends = _ends(draft, row, name, isolated, "DC lines")
        if not ends:
            continue
        draft.add(
            "links",
            row.origin,
            name,
            **ends,
            flow_min_mw=row["Pmin"],
            flow_max_mw=row["Pmax"],
            efficiency=1 - row["loss1"],
            loss_mw=row["loss0"],
            cost=_dc_line_price(draft, name, costs[row.number - 1]) if costs else None,
        )
        if row["Pmin"] < 0 and row["loss1"]:
            draft.notes.assumed("These DC lines lose power running backwards; in MATPOWER they gain it", name)


def _dc_line_price(draft: Draft, name: str, row: MatrixRow) -> float:
    """In $ per MWh of flow."""
    values = _cost_values(draft, name, row)
    if row["model"] == _PIECEWISE:
        points = list(dict.fromkeys(zip(values[::2], values[1::2], strict=True)))
        flows, costs = np.transpose(points or [(0, 0)])
        slopes = np.diff(costs) / np.diff(flows) if len(flows) > 1 else np.zeros(1)
        is_straight = np.allclose(slopes, slopes[0])
        price = slopes[0]
        constant = costs[0] - price * flows[0]
    else:
        is_straight = not any(values[:-2])
        price, constant = [0.0, 0.0, *values][-2:]
    if not is_straight:
        row.origin.refuse(f"the cost of {name!r} is not a price per MWh, which is all that a link can have.")
    if abs(constant) > 1e-9 * max(abs(price), 1):
        draft.notes.unsupported(row.origin.file, "dclinecost", "the constant cost of a DC line", name)
    return price
