"""A pandapower net, as its DC optimal power flow (`rundcopp`) sees it, with the data of its AC power flow."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

import numpy as np

from jccopf.elements.grid import BASE_MVA
from jccopf.errors import InputError
from jccopf.importers.draft import UNREAD, Draft, DraftRow, refuse
from jccopf.importers.grids import add_shunt, circuit_shares, islands, set_cost_curve
from jccopf.importers.pandapower_branches import WINDINGS, Circuit, line_circuit, star_circuits, transformer_circuit
from jccopf.importers.pandapower_tables import NetElement, NetTables

_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
# pandapower's DC optimal power flow takes a switch's reactance to be twice its resistance.
_SWITCH_IMPEDANCE = (1 + 2j) / math.sqrt(5)
_OUT_OF_SERVICE = "Elements out of service, or behind an open switch"
# Elements that carry or draw active power.
_UNSUPPORTED_TABLES = re.compile(r"asymmetric_(load|sgen)|tcsc|.*vsc.*|(line|source|load)_dc")
_HARMLESS_TABLES = re.compile(
    r"svc|ssc|bus_dc|controller|measurement|group|substation|protection|.*characteristic.*|q_capability.*"
)
_HARMLESS_COLUMNS = re.compile(
    # Names and places; reactive power and voltage; resistance and charging; short circuits; heat; other studies.
    r"(.*_)?name|(std_)?type|geo|coords|origin_.*|description|terminal.*|cgmes.*|substation|.*_id|"
    r".*q_.*mvar|q[sz]_mvar|cq[012]_.*|.*vm_.*pu|va_degree|.*capability.*|curve_style|const_[zi]_.*|cos_phi.*|"
    r"[rg]_(ohm|us)_per_km|c_nf_per_km|r(ft|tf)_pu|[gb][ft]_pu|[rx]_ohm|vkr?0.*|mag0_.*|si0_.*|.*0_(pu|.*per_km)|"
    r"s_sc_.*|rx(_m..)?|[rx]0x[0_].*|xdss_pu|rdss_ohm|pg_percent|power_station_.*|k|lrc_pu|current_source|"
    r"generator_type|max_ik_ka|kappa|xn_ohm|pt_percent|oltc|vector_group|endtemp_degree|in_ka|efficiency_n_percent|"
    r"alpha|.*temperature.*|tdpf|slack_weight|redispatch_.*|id_characteristic_table|max_step|tap2?_.*|"
    # What pandapower itself passes over in some elements: a controllable one's set point, a fixed one's range.
    r"sn_mva|vn_kv|p_mw|scaling|controllable|m(in|ax)_(p_mw|e_mwh)|soc_percent"
)


def add_pandapower(draft: Draft, tables: NetTables, label: str) -> None:
    """Add a net to the draft. `label` names it in faults."""
    if not tables.get("bus"):
        refuse(label, "the net has no buses.")
    net = _NetReader(draft, tables)
    net.add_lines()
    net.add_transformers()
    net.add_impedances()
    net.add_bus_switches()
    net.drop_unsupplied(tables)
    net.add_sources()
    net.add_loads()
    net.add_storages()
    net.add_dc_lines()
    _note_what_is_unread(draft, net, label)


def _note_what_is_unread(draft: Draft, net: _NetReader, label: str) -> None:
    draft.notes.left_out("In the AC power flow, the voltage control of these", net.voltage_controllers)
    draft.notes.left_out("Costs of elements whose power is fixed, or that are out of service", net.costs)
    for table, rows in net.unread.items():
        if _UNSUPPORTED_TABLES.fullmatch(table):
            in_service = [row.name for row in rows if row.flag("in_service", True)]
            draft.notes.unsupported(label, table, f"the table {table}", in_service)
        else:
            reason = "that the model has no use for" if _HARMLESS_TABLES.fullmatch(table) else UNREAD
            draft.notes.left_out(f"Rows of the table {table} {reason}", [row.name for row in rows])
    for row in net.imported:
        for column in sorted(column for column in row.unread() if not _HARMLESS_COLUMNS.fullmatch(column)):
            draft.notes.left_out(f"Values of {column} {UNREAD}", row.name)


class _NetReader:
    """Adds the tables of one net to the draft. Each table leaves `unread` when its turn comes.

    imported: the elements that went into the draft, whose unread columns are noted at the end.
    costs: the cost of each element, until that element takes it.
    steps: the values of a transformer or a shunt at each position of its tap or step.
    opened: each element and bus that an open switch parts.
    """

    def __init__(self, draft: Draft, tables: NetTables) -> None:
        self.draft = draft
        self.notes = draft.notes
        self.unread = dict(tables)
        self.kv: dict[str, float] = {}
        self.dead_buses: set[str] = set()
        self.imported: list[NetElement] = []
        self.frequency_hz = self.unread.pop("f_hz")[0].number("f_hz", 50)
        self.voltage_controllers = [
            row.name for table in ("xward", "dcline", "svc", "ssc") for row in tables.get(table, [])
        ]
        self.steps = {
            (table.partition("_")[0], row.reference("id_characteristic"), row.reference("step")): row
            for table in ("trafo_characteristic_table", "shunt_characteristic_table")
            for row in self.unread.pop(table, [])
        }
        for row in self.unread.pop("bus"):
            if row.flag("in_service", True):
                voltages = {f"voltage_{end}_pu": row.number(f"{end}_vm_pu", 0) or None for end in ("min", "max")}
                draft.add("buses", row.origin, row.index, **voltages)
                self.imported.append(row)
                self.kv[row.index] = row.number("vn_kv")
                draft.area_of_bus[row.index] = row.text("zone").removesuffix(".0")
            else:
                self.dead_buses.add(row.index)
                self.notes.left_out(_OUT_OF_SERVICE, row.name)
        costs = [*self.unread.pop("poly_cost", []), *self.unread.pop("pwl_cost", [])]
        self.costs = {row.text("et") + row.reference("element"): row for row in costs if row.text("power_type") != "q"}
        self.has_costs = bool(self.costs)
        self.opened = {
            (_SWITCHED[row.text("et")] + row.reference("element"), row.reference("bus"))
            for row in tables.get("switch", [])
            if row.text("et") in _SWITCHED and not row.flag("closed", True)
        }

    def is_cut(self, row: NetElement, column: str) -> bool:
        """Whether the bus in this column is out of service, or an open switch parts the element from it."""
        bus = row.reference(column)
        if bus not in self.kv and bus not in self.dead_buses:
            row.origin.refuse(f"{row.name} is at bus {bus}, which is not in the net.", column)
        return bus in self.dead_buses or (row.name, bus) in self.opened

    def is_live(self, row: NetElement, *bus_columns: str) -> bool:
        return row.flag("in_service", True) and not any(self.is_cut(row, column) for column in bus_columns)

    def live(self, table: str, *bus_columns: str) -> Iterator[NetElement]:
        """The table's elements that are in service and connected. The others are noted."""
        for row in self.unread.pop(table, []):
            if self.is_live(row, *bus_columns):
                self.imported.append(row)
                yield row
            else:
                self.notes.left_out(_OUT_OF_SERVICE, row.name)

    def look_up_step(self, row: NetElement, kind: str, flag: str, position: str) -> bool:
        """Where a table gives the values at each tap or step, take those of the present one."""
        if not row.flag(flag):
            return False
        step = self.steps.get((kind, row.reference("id_characteristic_table"), row.reference(position)))
        if step is None:
            row.origin.refuse(f"{kind}_characteristic_table has no row for the {position} of {row.name}.")
        values = {column: cell for column, cell in step.cells.items() if column != "step" and step.has(column)}
        row.cells.update(values)
        row.read.update(values)
        return True

    def drop_unsupplied(self, tables: NetTables) -> None:
        """As pandapower does, leave out every island that has no slack, unless that is all of them."""
        island = islands(self.draft)
        lines = self.draft.tables["lines"]
        slacks = [*tables.get("ext_grid", []), *(row for row in tables.get("gen", []) if row.flag("slack"))]
        supplied = {island.get(row.reference("bus")) for row in slacks if row.flag("in_service", True)} - {None}
        dead = dict.fromkeys(bus for bus in island if supplied and island[bus] not in supplied)
        for bus in dead:
            del self.draft.tables["buses"][bus]
        for name in [name for name, line in lines.items() if line["from_bus"] in dead]:
            del lines[name]
            self.notes.forget(name)
            self.notes.left_out(_OUT_OF_SERVICE, name)
        self.dead_buses.update(dead)
        self.notes.left_out("Buses that no line joins to a slack, with all that is at them, as in pandapower", dead)

    def join(self, row: NetElement, start: str, end: str, circuit: Circuit, suffix: str = "") -> None:
        """Add a line for each of the branch's parallel circuits."""
        if start == end:
            self.notes.left_out("Branches from a bus to itself", row.name)
            return
        count = row.number("parallel", 1)
        shares = circuit_shares(row.name, count, row.origin)
        for number, share in shares.items():
            name = row.name + suffix + number
            size = share * count  # 1, unless the count is not whole
            self.draft.add("lines", row.origin, name, from_bus=start, to_bus=end, **circuit.columns(size))
            if circuit.limit_mw == math.inf and circuit.impedance.imag:
                self.notes.assumed("Branches with no max_loading_percent have no limit, as in pandapower", name)
            if len(shares) > 1:
                self.notes.assumed("Each parallel circuit of a branch is a line, which can be lost alone", name)

    def add_lines(self) -> None:
        for row in self.live("line", "from_bus", "to_bus"):
            start = row.reference("from_bus")
            end = row.reference("to_bus")
            self.join(row, start, end, line_circuit(row, self.kv[start], self.frequency_hz))

    def add_transformers(self) -> None:
        """A three-winding transformer gets a bus for its star point."""
        for row in self.live("trafo", "hv_bus", "lv_bus"):
            self.look_up_step(row, "trafo", "tap_dependency_table", "tap_pos")
            start = row.reference("hv_bus")
            end = row.reference("lv_bus")
            self.join(row, start, end, transformer_circuit(row, self.kv[start], self.kv[end]))
        for row in self.live("trafo3w"):
            self.look_up_step(row, "trafo", "tap_dependency_table", "tap_pos")
            buses = {side: row.reference(f"{side}_bus") for side in WINDINGS}
            kv = {side: self.kv.get(bus, row.number(f"vn_{side}_kv")) for side, bus in buses.items()}
            self.draft.add("buses", row.origin, f"{row.name}_star")
            for side, circuit in star_circuits(row, kv).items():
                if self.is_cut(row, f"{side}_bus"):
                    self.notes.left_out(_OUT_OF_SERVICE, f"{row.name}_{side}")
                else:
                    self.join(row, buses[side], f"{row.name}_star", circuit, f"_{side}")

    def add_impedances(self) -> None:
        for row in self.live("impedance", "from_bus", "to_bus"):
            size = row.number("sn_mva")
            impedance = np.complex128(row.number("rft_pu", 0), row.number("xft_pu")) * BASE_MVA / size
            shunts = sum(np.complex128(row.number(f"g{end}_pu", 0), row.number(f"b{end}_pu", 0)) for end in "ft")
            circuit = Circuit(impedance, size, admittance=shunts * size / BASE_MVA)
            self.join(row, row.reference("from_bus"), row.reference("to_bus"), circuit)
            if row.number("xtf_pu", row.number("xft_pu")) != row.number("xft_pu"):
                self.notes.assumed("Impedances have their xft_pu both ways, as in pandapower's DC flow", row.name)

    def add_bus_switches(self) -> None:
        """A closed switch between two buses is a line."""
        for row in self.unread.pop("switch", []):
            if row.text("et") != "b":
                continue
            if not row.flag("closed", True) or self.is_cut(row, "bus") or self.is_cut(row, "element"):
                self.notes.left_out(_OUT_OF_SERVICE, row.name)
                continue
            start = row.reference("bus")
            ohms = row.number("z_ohm", 0) * _SWITCH_IMPEDANCE
            self.join(row, start, row.reference("element"), Circuit(ohms * BASE_MVA / self.kv[start] ** 2))

    def add_sources(self) -> None:
        """Commitment may stop a controllable gen or sgen. An external grid and a fixed output always run."""
        for row in self.live("ext_grid", "bus"):
            self.set_cost(row, self.add_generator(row, *_range(row, 1), must_run=True), 1)
            self.hold_voltage(row, is_reference=True)
        for table in ("gen", "sgen"):
            for row in self.unread.pop(table, []):
                if self.is_live(row, "bus"):
                    self.imported.append(row)
                    self.add_live_generator(table, row)
                    if table == "gen":
                        self.hold_voltage(row, is_reference=row.flag("slack"))
                    else:
                        self.draft.tables["generators"][row.name]["q_mvar"] = _reactive_power(row)
                else:
                    self.add_idle_generator(row)

    def hold_voltage(self, row: NetElement, is_reference: bool) -> None:
        bus = self.draft.tables["buses"][row.reference("bus")]
        bus["voltage_pu"] = row.number("vm_pu", 1)
        if is_reference:
            bus["is_reference"] = 1.0

    def add_live_generator(self, table: str, row: NetElement) -> None:
        if row.flag("controllable", table == "gen"):
            self.set_cost(row, self.add_generator(row, *_range(row, 1), must_run=False), 1)
            return
        self.notes.assumed("Generators that are not controllable keep their p_mw", row.name)
        if table == "gen":  # its scaling counts only in a power flow
            self.set_cost(row, self.add_generator(row, row.number("p_mw"), row.number("p_mw"), must_run=True), 1)
        else:
            output = np.clip(row.number("p_mw"), *_range(row, 1)) * row.number("scaling", 1)
            self.add_generator(row, output, output, must_run=True)

    def add_idle_generator(self, row: NetElement) -> None:
        """It keeps its range and its cost, in case a series of its availability puts it in service."""
        most = row.number("max_p_mw", row.number("p_mw", 0))
        unit = self.add_generator(row, row.number("min_p_mw", 0), most, must_run=False)
        self.draft.take_out_of_service(row.name)
        try:
            self.set_cost(row, unit, 1)
        except InputError as error:
            self.draft.cost_faults[row.name] = error

    def add_generator(self, row: NetElement, low: float, high: float, *, must_run: bool) -> DraftRow:
        columns = {"bus": row.reference("bus"), "p_min_mw": low, "p_max_mw": high, "must_run": float(must_run)}
        if not row.name.startswith("load"):
            limits = {f"q_{end}_mvar": row.number(f"{end}_q_mvar", math.inf) for end in ("min", "max")}
            columns |= {column: limit for column, limit in limits.items() if math.isfinite(limit)}
        return self.draft.add("generators", row.origin, row.name, **columns)

    def set_cost(self, row: NetElement, unit: DraftRow, sign: int) -> None:
        """`sign` is -1 for a controllable load, whose power counts the other way."""
        cost = self.costs.pop(row.name, None)
        if not self.has_costs:
            unit["cost_1"] = 1.0
            self.notes.check("The net has no costs, so each MWh costs 1, as in pandapower", row.name)
        elif cost is None:
            self.notes.assumed("Generators with no cost in the net cost nothing", row.name)
        elif "points" in cost.cells:
            set_cost_curve(self.draft, row.name, unit, [(sign * p, value) for p, value in _points(cost)][::sign])
        else:
            unit.update(self.polynomial_cost(row, cost, sign))

    def polynomial_cost(self, row: NetElement, cost: NetElement, sign: int) -> dict[str, float]:
        """pandapower turns the sign of every term of a consumer's cost."""
        constant = sign * cost.number("cp0_eur", 0)
        price = sign * cost.number("cp1_eur_per_mw", 0)
        square = sign * cost.number("cp2_eur_per_mw2", 0)
        if sign < 0 and square < 0:
            self.notes.check("These have a convex cost, as written; pandapower would make it concave", row.name)
        return {"cost_0": constant, "cost_1": price, "cost_2": abs(square) if sign < 0 else square}

    def add_load(self, row: NetElement, power: float, mvar: float, steady: bool, is_shunt: bool = False) -> None:
        """A `steady` load follows no series of load. Nor does one that draws only reactive power."""
        if not (power or mvar):
            return
        columns = {"p_mw": power, "q_mvar": mvar, "is_shunt": float(is_shunt)}
        self.draft.add("loads", row.origin, row.name, bus=row.reference("bus"), **columns)
        if steady or not power:
            self.draft.steady_loads.add(row.name)
        if steady and power:
            self.notes.assumed("These are fixed loads, at a voltage of 1 per unit", row.name)

    def add_loads(self) -> None:
        for row in self.live("load", "bus"):
            if row.flag("controllable"):
                self.set_cost(row, self.add_generator(row, *_range(row, -1), must_run=True), -1)
                self.draft.tables["generators"][row.name]["q_mvar"] = -_reactive_power(row)
                self.notes.assumed("Controllable loads are generators with negative output", row.name)
            else:
                self.add_load(row, _power(row), _reactive_power(row), steady=False)
        for row in self.live("motor", "bus"):
            used = row.number("loading_percent", 100) / row.number("efficiency_percent", 100) * row.number("scaling", 1)
            power = row.number("pn_mech_mw") * used
            self.add_load(row, power, power * np.tan(np.arccos(row.number("cos_phi", 1))), steady=False)
        for row in self.live("shunt", "bus"):
            kv = self.kv[row.reference("bus")]
            steps = 1 if self.look_up_step(row, "shunt", "step_dependency_table", "step") else row.number("step", 1)
            size = steps * (kv / row.number("vn_kv", kv)) ** 2
            self.add_load(row, row.number("p_mw", 0) * size, 0.0, steady=True, is_shunt=True)
            add_shunt(self.draft, row.reference("bus"), -row.number("q_mvar", 0) * size)
        for table in ("ward", "xward"):
            for row in self.live(table, "bus"):
                self.add_load(
                    row, row.number("ps_mw", 0) + row.number("pz_mw", 0), row.number("qs_mvar", 0), steady=True
                )
                add_shunt(self.draft, row.reference("bus"), -row.number("qz_mvar", 0))

    def price(self, row: NetElement) -> float:
        """For each MWh that a storage or a DC line takes in."""
        cost = self.costs.pop(row.name, None)
        if cost is None:
            return 0.0
        if "points" in cost.cells:
            prices = [piece[2] for piece in _pieces(cost)] or [0.0]
            is_plain = len(set(prices)) == 1
            price = prices[0]
        else:
            is_plain = not (cost.number("cp0_eur", 0) or cost.number("cp2_eur_per_mw2", 0))
            price = cost.number("cp1_eur_per_mw", 0)
        if not is_plain:
            description = "a cost of a storage or a DC line that is not one price per MWh"
            self.notes.unsupported(row.origin.file, "cost_curves", description, row.name)
        return price

    def add_storages(self) -> None:
        for row in self.live("storage", "bus"):
            if row.flag("controllable"):
                self.add_battery(row)
            else:
                self.add_load(row, _power(row), _reactive_power(row), steady=True)

    def add_battery(self, row: NetElement) -> None:
        """Add a controllable storage, and the generator that takes its place if the horizon is one period."""
        bus = row.reference("bus")
        capacity = row.number("max_e_mwh")
        least_charge = row.number("min_p_mw")
        most_charge = row.number("max_p_mw")
        price = self.price(row) if self.has_costs else -1.0
        self.draft.one_period_generators[row.name] = DraftRow(
            "generators",
            row.origin,
            row.name,
            bus=bus,
            p_min_mw=-most_charge,
            p_max_mw=-least_charge,
            cost_1=-price,
            must_run=1.0,
        )
        self.draft.add(
            "batteries",
            row.origin,
            row.name,
            bus=bus,
            energy_min_mwh=row.number("min_e_mwh", 0),
            energy_max_mwh=capacity,
            energy_start_mwh=row.number("soc_percent") / 100 * capacity if row.has("soc_percent") else None,
            charge_max_mw=max(most_charge, 0),
            discharge_max_mw=max(-least_charge, 0),
            charge_cost=price,
            discharge_cost=-price,
        )
        self.notes.assumed(
            "Over several periods, controllable storages are lossless batteries that end no emptier than they start",
            row.name,
        )
        if least_charge > 0 or most_charge < 0:
            description = "storages that must charge, or must discharge, in each of several periods"
            self.notes.unsupported(row.origin.file, "storage_minimum", description, row.name)

    def add_dc_lines(self) -> None:
        for row in self.live("dcline", "from_bus", "to_bus"):
            start = row.reference("from_bus")
            end = row.reference("to_bus")
            price = self.price(row)
            # In pandapower's optimal power flow, the share that is lost is a share of what arrives.
            efficiency = 1 / (1 + row.number("loss_percent", 0) / 100)
            loss = row.number("loss_mw", 0)
            set_point = row.number("p_mw", 0)
            if row.has("max_p_mw"):
                low = loss
                high = row.number("max_p_mw")
            else:
                low = high = abs(set_point)
                self.notes.assumed("DC lines with no max_p_mw keep their p_mw", row.name)
            if set_point <= 0:
                start, end = end, start
                price *= -efficiency
                self.notes.assumed("DC lines whose p_mw is not above 0 run from to_bus, as in pandapower", row.name)
                if loss or efficiency != 1:
                    self.notes.assumed(
                        "These DC lines lose power running backwards; in pandapower they gain it", row.name
                    )
            flows = {"flow_min_mw": low, "flow_max_mw": high, "efficiency": efficiency, "loss_mw": loss * efficiency}
            self.draft.add("links", row.origin, row.name, from_bus=start, to_bus=end, **flows, cost=price)


def _range(row: NetElement, sign: int) -> tuple[float, float]:
    """The least and the most output. `sign` is -1 for an element whose power counts as drawn."""
    low = row.number("min_p_mw", -math.inf)
    high = row.number("max_p_mw", math.inf)
    return (low, high) if sign > 0 else (-high, -low)


def _power(row: NetElement) -> float:
    return row.number("p_mw") * row.number("scaling", 1)


def _reactive_power(row: NetElement) -> float:
    return row.number("q_mvar", 0) * row.number("scaling", 1)


def _pieces(cost: NetElement) -> list[list[float]]:
    """Each is from MW, to MW, and a price."""
    pieces = cost.cells["points"]
    if not isinstance(pieces, list | tuple) or not all(isinstance(p, list | tuple) and len(p) == 3 for p in pieces):
        cost.origin.refuse(f"{cost.name} must list pieces of [from MW, to MW, price].", "points")
    rows = (
        NetElement(cost.origin.file, cost.name, "", dict(zip(("from", "to", "price"), p, strict=True))) for p in pieces
    )
    return [[row.number(column) for column in row.cells] for row in rows]


def _points(cost: NetElement) -> list[tuple[float, float]]:
    """Points of (MW, $/h)."""
    points: list[tuple[float, float]] = []
    for low, high, price in _pieces(cost):
        points = points or [(low, low * price)]
        if low != points[-1][0]:
            cost.origin.refuse(f"the pieces of {cost.name} do not follow one another.", "points")
        points.append((high, points[-1][1] + (high - low) * price))
    return points
