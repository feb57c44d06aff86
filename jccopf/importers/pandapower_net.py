"""A pandapower net, as its DC optimal power flow sees it."""

from __future__ import annotations

import math
from collections.abc import Iterator

from jccopf.case.grid import BASE_MVA
from jccopf.importers import pandapower_branches as branches
from jccopf.importers.costs import set_cost_curve
from jccopf.importers.draft import Draft, element_of
from jccopf.importers.pandapower_branches import Branch
from jccopf.importers.pandapower_tables import Row, Tables
from jccopf.importers.source import refuse

_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
# pandapower takes a switch's resistance to be twice its reactance.
_SWITCH_REACTANCE_SHARE = 1 / math.sqrt(5)


def add_pandapower(draft: Draft, tables: Tables, label: str) -> None:
    if not tables.get("bus"):
        refuse(label, "the net has no buses.")
    net = _Net(draft, tables)
    net.add_branches()
    net.add_sources()
    net.add_loads()
    net.add_storages()
    net.add_dc_lines()
    draft.notes.left_out("Resistances, reactive power and voltages, since the power flow is DC")
    draft.notes.left_out("Costs of elements whose power is fixed, or that are out of service", net.costs)
    for table, rows in net.unread.items():
        draft.notes.left_out(f"The table {table}, which the model has no use for", [row.name for row in rows])


class _Net:
    def __init__(self, draft: Draft, tables: Tables) -> None:
        self.draft, self.notes, self.unread = draft, draft.notes, dict(tables)
        self.kv: dict[str, float] = {}
        self.dead_buses: set[str] = set()
        for row in self.unread.pop("bus"):
            if row.flag("in_service", True):
                draft.add("buses", row.origin, row.index)
                self.kv[row.index] = row.number("vn_kv")
                draft.area_of_bus[row.index] = row.text("zone").removesuffix(".0")
            else:
                self.dead_buses.add(row.index)
                self.notes.left_out("Elements out of service, or behind an open switch", row.name)
        costs = [*self.unread.pop("poly_cost", []), *self.unread.pop("pwl_cost", [])]
        self.costs = {row.text("et") + row.reference("element"): row for row in costs if row.text("power_type") != "q"}
        self.has_costs = bool(self.costs)
        self.opened = {
            (_SWITCHED[row.text("et")] + row.reference("element"), row.reference("bus"))
            for row in tables.get("switch", [])
            if row.text("et") in _SWITCHED and not row.flag("closed", True)
        }

    def is_cut(self, row: Row, column: str) -> bool:
        bus = row.reference(column)
        if bus not in self.kv and bus not in self.dead_buses:
            row.origin.refuse(f"{row.name} is at bus {bus}, which is not in the net.", column)
        return bus in self.dead_buses or (row.name, bus) in self.opened

    def live(self, table: str, *bus_columns: str) -> Iterator[Row]:
        for row in self.unread.pop(table, []):
            if row.flag("in_service", True) and not any(self.is_cut(row, column) for column in bus_columns):
                yield row
            elif table in ("gen", "sgen"):
                given = {"bus": row.reference("bus"), "p_max_mw": row.number("max_p_mw", row.number("p_mw", 0))}
                self.draft.idle_generators[row.name] = element_of("generators", row.origin, row.name, given)
            else:
                self.notes.left_out("Elements out of service, or behind an open switch", row.name)

    def join(self, row: Row, start: str, end: str, branch: Branch, suffix: str = "") -> None:
        if start == end:
            self.notes.left_out("Branches from a bus to itself", row.name)
        else:
            self.draft.add("lines", row.origin, row.name + suffix, from_bus=start, to_bus=end, **branch._asdict())
            if branch.limit_mw == math.inf and branch.reactance:
                self.notes.assumed("Branches with no max_loading_percent have no limit, as in pandapower", row.name)

    def add_branches(self) -> None:
        for row in self.live("line", "from_bus", "to_bus"):
            start, end = row.reference("from_bus"), row.reference("to_bus")
            self.join(row, start, end, branches.line(row, self.kv[start]))
        for row in self.live("trafo", "hv_bus", "lv_bus"):
            start, end = row.reference("hv_bus"), row.reference("lv_bus")
            self.join(row, start, end, branches.transformer(row, self.kv[start], self.kv[end]))
        for row in self.live("trafo3w"):
            buses = {side: row.reference(f"{side}_bus") for side in ("hv", "mv", "lv")}
            kv = {side: self.kv.get(bus, row.number(f"vn_{side}_kv")) for side, bus in buses.items()}
            self.draft.add("buses", row.origin, f"{row.name}_star")
            for side, branch in branches.star(row, kv).items():
                if self.is_cut(row, f"{side}_bus"):
                    self.notes.left_out("Elements out of service, or behind an open switch", f"{row.name}_{side}")
                else:
                    self.join(row, buses[side], f"{row.name}_star", branch, f"_{side}")
        for row in self.live("impedance", "from_bus", "to_bus"):
            reactance = row.number("xft_pu") * BASE_MVA / row.number("sn_mva")
            self.join(row, row.reference("from_bus"), row.reference("to_bus"), Branch(reactance))
        for row in self.unread.pop("switch", []):
            if row.text("et") != "b":
                continue
            if not row.flag("closed", True) or self.is_cut(row, "bus") or self.is_cut(row, "element"):
                self.notes.left_out("Elements out of service, or behind an open switch", row.name)
                continue
            start, ohms = row.reference("bus"), row.number("z_ohm", 0) * _SWITCH_REACTANCE_SHARE
            self.join(row, start, row.reference("element"), Branch(ohms * BASE_MVA / self.kv[start] ** 2))

    def add_sources(self) -> None:
        for table in ("ext_grid", "gen", "sgen"):
            for row in self.live(table, "bus"):
                if table == "ext_grid" or row.flag("controllable", table == "gen"):
                    self.add_generator(row, 1)
                else:
                    fixed = dict.fromkeys(("p_min_mw", "p_max_mw"), _power(row))
                    self.draft.add("generators", row.origin, row.name, bus=row.reference("bus"), **fixed)
                    self.notes.assumed("Generators that are not controllable keep their p_mw", row.name)

    def add_generator(self, row: Row, sign: int) -> None:
        """`sign` is -1 for a controllable load, whose power counts the other way."""
        low, high = sign * row.number("min_p_mw", -math.inf), sign * row.number("max_p_mw", math.inf)
        limits = {"p_min_mw": low, "p_max_mw": high} if sign > 0 else {"p_min_mw": high, "p_max_mw": low}
        unit = self.draft.add("generators", row.origin, row.name, bus=row.reference("bus"), **limits)
        cost = self.costs.pop(row.name, None)
        if not self.has_costs:
            unit["cost_1"] = 1.0
            self.notes.check("The net has no costs, so each MWh costs 1, as in pandapower", row.name)
        elif cost is None:
            self.notes.assumed("Generators with no cost in the net cost nothing", row.name)
        elif "points" in cost.cells:
            set_cost_curve(self.draft, row.name, [(sign * p, value) for p, value in _points(cost)][::sign])
        else:
            unit["cost_0"], unit["cost_2"] = cost.number("cp0_eur", 0), cost.number("cp2_eur_per_mw2", 0)
            unit["cost_1"] = sign * cost.number("cp1_eur_per_mw", 0)

    def add_load(self, row: Row, power: float, steady: bool) -> None:
        if power:
            self.draft.add("loads", row.origin, row.name, bus=row.reference("bus"), p_mw=power)
            if steady:
                self.draft.steady_loads.add(row.name)
                self.notes.assumed("These are fixed loads, at a voltage of 1 per unit", row.name)

    def add_loads(self) -> None:
        for row in self.live("load", "bus"):
            if row.flag("controllable"):
                self.add_generator(row, -1)
                self.notes.assumed("Controllable loads are generators with negative output", row.name)
            else:
                self.add_load(row, _power(row), steady=False)
        for row in self.live("motor", "bus"):
            used = row.number("loading_percent", 100) / row.number("efficiency_percent", 100) * row.number("scaling", 1)
            self.add_load(row, row.number("pn_mech_mw") * used, steady=False)
        for row in self.live("shunt", "bus"):
            kv = self.kv[row.reference("bus")]
            self.add_load(
                row, row.number("p_mw", 0) * row.number("step", 1) * (kv / row.number("vn_kv", kv)) ** 2, True
            )
        for table in ("ward", "xward"):
            for row in self.live(table, "bus"):
                self.add_load(row, row.number("ps_mw", 0) + row.number("pz_mw", 0), steady=True)

    def price(self, row: Row) -> float:
        cost = self.costs.pop(row.name, None)
        if cost and ("points" in cost.cells or cost.number("cp0_eur", 0) or cost.number("cp2_eur_per_mw2", 0)):
            self.notes.left_out("Costs of storages and DC lines other than a price per MWh", row.name)
        return cost.number("cp1_eur_per_mw", 0) if cost else 0

    def add_storages(self) -> None:
        for row in self.live("storage", "bus"):
            if not row.flag("controllable"):
                self.add_load(row, _power(row), steady=True)
                continue
            least, most, price = row.number("min_e_mwh", 0), row.number("max_e_mwh"), self.price(row)
            self.draft.add(
                "batteries",
                row.origin,
                row.name,
                bus=row.reference("bus"),
                energy_min_mwh=least,
                energy_max_mwh=most,
                energy_start_mwh=row.number("soc_percent") / 100 * most if row.has("soc_percent") else None,
                charge_max_mw=max(row.number("max_p_mw"), 0),
                discharge_max_mw=max(-row.number("min_p_mw"), 0),
                charge_cost=price,
                discharge_cost=-price,
            )
            self.notes.assumed(
                "Controllable storages are lossless batteries that end no emptier than they start", row.name
            )

    def add_dc_lines(self) -> None:
        for row in self.live("dcline", "from_bus", "to_bus"):
            self.draft.add(
                "links",
                row.origin,
                row.name,
                from_bus=row.reference("from_bus"),
                to_bus=row.reference("to_bus"),
                flow_min_mw=0.0 if row.has("max_p_mw") else row.number("p_mw"),
                flow_max_mw=row.number("max_p_mw", row.number("p_mw", 0)),
                efficiency=1 - row.number("loss_percent", 0) / 100,
                loss_mw=row.number("loss_mw", 0),
                cost=self.price(row),
            )
            if not row.has("max_p_mw"):
                self.notes.assumed("DC lines with no max_p_mw keep their p_mw", row.name)


def _power(row: Row) -> float:
    return row.number("p_mw") * row.number("scaling", 1)


def _points(cost: Row) -> list[tuple[float, float]]:
    """From pieces of (from MW, to MW, price) to points of (MW, $/h)."""
    pieces = cost.cells["points"]
    if not isinstance(pieces, list | tuple) or not all(isinstance(p, list | tuple) and len(p) == 3 for p in pieces):
        cost.origin.refuse(f"{cost.name} must list pieces of [from MW, to MW, price].", "points")
    points: list[tuple[float, float]] = []
    for piece in pieces:
        cells = Row(cost.origin.file, cost.name, "", dict(zip(("from", "to", "price"), piece, strict=True)))
        low, high, price = (cells.number(column) for column in cells.cells)
        points = points or [(low, low * price)]
        if low != points[-1][0]:
            cost.origin.refuse(f"the pieces of {cost.name} do not follow one another.", "points")
        points.append((high, points[-1][1] + (high - low) * price))
    return points
