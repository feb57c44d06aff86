"""A gas network in matgas, the .m format of GasModels.jl, as that package's steady-state problems read it."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any

from jccopf.importers.draft import UNREAD, Delivery, Draft
from jccopf.importers.matgas_units import read_units
from jccopf.importers.records import MatlabFile, MatrixRow

_ENDS = "id fr_junction to_junction"
_TRADE = "id junction_id {0}_min {0}_max {0}_nominal is_dispatchable status"
# The columns of each table, in the order that holds where no %column_names% line gives another.
_COLUMNS = {
    "junction": "id p_min p_max p_nominal junction_type status",
    "pipe": f"{_ENDS} diameter length friction_factor p_min p_max status is_bidirectional",
    "compressor": f"{_ENDS} c_ratio_min c_ratio_max power_max flow_min flow_max inlet_p_min inlet_p_max outlet_p_min "
    "outlet_p_max status operating_cost directionality",
    "short_pipe": f"{_ENDS} status is_bidirectional",
    "resistor": f"{_ENDS} drag diameter status is_bidirectional",
    "loss_resistor": f"{_ENDS} - status",
    "regulator": f"{_ENDS} reduction_factor_min reduction_factor_max flow_min flow_max status directionality",
    "valve": f"{_ENDS} status",
    "receipt": _TRADE.format("injection") + " offer_price",
    "delivery": _TRADE.format("withdrawal") + " bid_price",
    "transfer": _TRADE.format("withdrawal") + " bid_price offer_price",
    "storage": "id junction_id - - - - base_gas_capacity total_field_capacity initial_field_capacity_percent "
    "- - status - flow_injection_rate_max - flow_withdrawal_rate_max",
}
_DEFAULTS = {
    **dict.fromkeys(("status", "is_bidirectional"), 1.0),
    **dict.fromkeys(("junction_type", "flow_direction", "directionality", "operating_cost", "elevation"), 0.0),
    **dict.fromkeys(("bid_price", "inlet_p_min", "outlet_p_min"), 0.0),
    **dict.fromkeys(("power_max", "flow_max", "inlet_p_max", "outlet_p_max"), math.inf),
    "flow_min": -math.inf,
    # Only some elements need these.
    **dict.fromkeys(("p_nominal", "offer_price"), math.nan),
    **{f"{flow}_{part}": math.nan for flow in ("injection", "withdrawal") for part in ("min", "max", "nominal")},
}
_PIPE_DEFAULTS = _DEFAULTS | {"p_min": 0.0, "p_max": math.inf}
_JUNCTION_COLUMNS_BY_POSITION = 10
_SETTINGS = (
    "version name units is_per_unit per_unit sound_speed temperature R compressibility_factor gas_molar_mass "
    "gas_specific_gravity base_pressure base_length base_flow energy_factor standard_density "
    "specific_heat_capacity_ratio base_diameter base_time"
)
_HARMLESS = (
    "sources ne_pipe ne_pipe_data ne_compressor ne_compressor_data base_density base_flux base_velocity year "
    "economic_weighting price_zone"
)
# Columns in GasModels' data dictionary that describe an element, or belong to a storage's well, which is noted.
_DESCRIPTIVE = re.compile(
    r"(.*_)?(name|comment)|edi_id|lat(itude)?|lon(gitude)?|design_.*|num_.*|.*_coefficient|(compressor|storage)_type|"
    r"total_installed_power|max_compressed_volume|peak_year|(meter|operating)_capacity|daily_.*|seasonal_.*|is_firm|"
    r"well_.*|reservoir_p_max|reduction_factor_max|c_ratio_max|flow_.*_rate_min|price_zone"
)
# A compressor's directionality. With 2, gas that flows back passes uncompressed.
_COMPRESSES_BOTH_WAYS = 0
_ONE_WAY = 1
_SLACK_JUNCTION = 1
# Files write a huge number for "no limit".
_UNLIMITED = 1e9
_OUT_OF_SERVICE = "Gas elements out of service"


def add_matgas(draft: Draft, source: MatlabFile) -> None:
    """Add the gas network of a matgas file to the draft."""
    reader = _MatgasReader(draft, source)
    reader.add_junctions()
    reader.add_pipes()
    reader.add_connections()
    reader.add_compressors()
    reader.add_regulators()
    reader.add_receipts()
    reader.add_deliveries()
    reader.add_transfers()
    reader.add_storages()
    draft.fuel_t_per_h_of_watt = reader.units.fuel_t_per_h_of_watt
    read = [*_SETTINGS.split(), *_COLUMNS, *(f"{table}_data" for table in _COLUMNS)]
    source.note_unread(read, _HARMLESS.split(), draft.notes)


def _finite(limit: float) -> float | None:
    return limit if math.isfinite(limit) else None


class _MatgasReader:
    """Adds the tables of one file to the draft. The junctions must come first."""

    def __init__(self, draft: Draft, source: MatlabFile) -> None:
        self.draft = draft
        self.notes = draft.notes
        self.source = source
        self.units = read_units(source, draft.notes)
        self.closed_junctions: set[str] = set()
        self.elevation_m: dict[str, float] = {}

    def rows(self, table: str) -> list[MatrixRow]:
        """The table, with the columns that `<table>_data` adds to it."""
        defaults = _PIPE_DEFAULTS if table == "pipe" else _DEFAULTS
        rows = self.source.rows(table, _COLUMNS[table], defaults, ragged=True)
        extension = self.source.matrix(f"{table}_data")
        readable = {*defaults, *_COLUMNS[table].split()}

        named = list(self.source.matrix(table).columns or ())
        if extension.rows:
            named += extension.columns or ["*"]
        unknown = [f"{table}.{name}" for name in named if name not in readable and not _DESCRIPTIVE.fullmatch(name)]
        self.notes.left_out(f"Columns {UNREAD}", unknown if rows else [])

        added_columns = [name for name in extension.columns or () if name in readable]
        if added_columns and extension.rows:
            added_rows = self.source.rows(f"{table}_data", " ".join(added_columns), ragged=True)
            if len(added_rows) != len(rows):
                added_rows[0].origin.refuse(f"{table}_data has {len(added_rows)} rows, and {table} has {len(rows)}.")
            for row, added in zip(rows, added_rows, strict=True):
                row.update(added)
        return rows

    def in_service(self, table: str, *, even_if_off: bool = False) -> Iterator[tuple[str, MatrixRow]]:
        """The name and the row of each element that is in service, as its junctions are."""
        for row in self.rows(table):
            name = table + row.name("id")
            junctions = {row.name(column) for column in ("fr_junction", "to_junction", "junction_id") if column in row}
            if junctions & self.closed_junctions or not (row["status"] or even_if_off):
                self.notes.left_out(_OUT_OF_SERVICE, name)
                if table == "delivery":
                    self.draft.deliveries[name] = None
            else:
                yield name, row

    def add_branch(self, table: str, name: str, row: MatrixRow, **columns: Any) -> None:
        ends = {"from_node": row.name("fr_junction"), "to_node": row.name("to_junction")}
        self.draft.add(table, row.origin, name, **ends, **columns)

    def narrow_pressure(self, junction: str, low: float, high: float) -> None:
        """Apply the pressure limits of a pipe or a compressor to a junction at its end."""
        node = self.draft.tables["gas_nodes"].get(junction)
        low_bar = low * self.units.bar
        high_bar = high * self.units.bar
        if node and (low_bar > node["pressure_min_bar"] or high_bar < node["pressure_max_bar"]):
            self.notes.assumed("Pressure limits of pipes and compressors narrow those of these junctions", junction)
            node["pressure_min_bar"] = max(low_bar, node["pressure_min_bar"])
            node["pressure_max_bar"] = min(high_bar, node["pressure_max_bar"])

    def flow_range(self, name: str, row: MatrixRow) -> tuple[float, float]:
        """The least and the most flow in t/h, positive from `fr_junction`."""
        low = row["flow_min"] * self.units.t_per_h if row["flow_min"] > -_UNLIMITED else -math.inf
        high = row["flow_max"] * self.units.t_per_h if row["flow_max"] < _UNLIMITED else math.inf
        if row["flow_direction"] > 0 or not row["is_bidirectional"] or row["directionality"] == _ONE_WAY:
            low = max(low, 0.0)
        if row["flow_direction"] < 0:
            high = min(high, 0.0)
        if low > high:
            row.origin.refuse(f"no flow keeps all the limits of {name} on its size and its direction.")
        return low, high

    def flow_columns(self, name: str, row: MatrixRow) -> dict[str, float | None]:
        """The limits of a branch that is no pipe. Its blank least flow is minus its most, or 0 if it runs one way."""
        low, high = self.flow_range(name, row)
        if high < 0:
            row.origin.refuse(f"{name} must carry gas backwards. Swap its junctions, and the signs of its flows.")
        return {"flow_min_t_per_h": None if low == -high else low, "flow_max_t_per_h": _finite(high)}

    def add_junctions(self) -> None:
        rows = self.rows("junction")
        if self.source.matrix("junction").columns is None:
            self.refuse_unnamed_columns(rows)
        for row in rows:
            node = row.name("id")
            if not row["status"]:
                self.closed_junctions.add(node)
                self.notes.left_out(_OUT_OF_SERVICE, f"junction{node}")
                continue
            low = row["p_min"]
            high = row["p_max"]
            if row["junction_type"] == _SLACK_JUNCTION:
                low = high = row.required("p_nominal", f"the slack junction {node}")
                self.notes.assumed("Slack junctions are held at their nominal pressure", node)
            self.elevation_m[node] = row["elevation"]
            bar = self.units.bar
            self.draft.add("gas_nodes", row.origin, node, pressure_min_bar=low * bar, pressure_max_bar=high * bar)

    def refuse_unnamed_columns(self, junctions: list[MatrixRow]) -> None:
        """Numbers after a junction's longitude may be its elevation, which must not be lost without a word."""
        if len({tuple(row.cells[_JUNCTION_COLUMNS_BY_POSITION:]) for row in junctions}) > 1:
            description = "columns of junction after lon, unless a %column_names% line names them (such as elevation)"
            self.notes.unsupported(self.source.file, "junction_columns", description, "junction")

    def add_pipes(self) -> None:
        for name, row in self.in_service("pipe"):
            diameter = row["diameter"]
            length = row["length"]
            if diameter <= 0 or min(length, row["friction_factor"]) < 0:
                row.origin.refuse(f"{name} needs a diameter above 0, and a length and friction of at least 0.")
            resistance = row["friction_factor"] * length * self.units.length_m / (diameter * self.units.diameter_m)
            climb_m = self.climb_m(name, row) if resistance else 0.0
            self.add_resistance(name, row, resistance, self.units.linepack(diameter, length), climb_m)
            for end in ("fr_junction", "to_junction"):
                self.narrow_pressure(row.name(end), row["p_min"], row["p_max"])
        for name, row in self.in_service("resistor"):
            self.add_resistance(name, row, row["drag"], linepack=0.0, climb_m=0.0)
            self.notes.assumed(
                "Resistors are pipes with the same drag, at the gas's density in them, and no line pack", name
            )
        for name, row in self.in_service("loss_resistor"):
            row.origin.refuse(
                f"{name} takes a fixed drop in pressure, which the model cannot hold. Make it a resistor."
            )

    def climb_m(self, name: str, row: MatrixRow) -> float:
        """How far a pipe's `to_junction` lies above its `fr_junction`."""
        start, end = (self.elevation_m.get(row.name(column), 0.0) for column in ("fr_junction", "to_junction"))
        if start != end:
            self.notes.assumed("Elevations are in metres, whatever the file's units, and these pipes climb", name)
        return end - start

    def add_resistance(self, name: str, row: MatrixRow, resistance: float, linepack: float, climb_m: float) -> None:
        if resistance == 0:
            self.add_branch("short_pipes", name, row, **self.flow_columns(name, row))
            self.notes.assumed("Pipes with no resistance are short pipes, and hold no gas", name)
            return
        low, high = self.flow_range(name, row)
        self.add_branch(
            "pipes",
            name,
            row,
            weymouth=self.units.weymouth(row["diameter"], resistance),
            linepack=linepack,
            climb_m=climb_m or None,
            sound_speed_m_per_s=self.units.sound_m_per_s if climb_m else None,
            flow_min_t_per_h=_finite(low),
            flow_max_t_per_h=_finite(high),
        )

    def add_connections(self) -> None:
        for name, row in self.in_service("short_pipe"):
            self.add_branch("short_pipes", name, row, **self.flow_columns(name, row))
        for name, row in self.in_service("valve", even_if_off=True):
            is_in_service = float(row["status"] != 0)
            self.add_branch(
                "valves", name, row, open=is_in_service, switchable=is_in_service, **self.flow_columns(name, row)
            )
            if is_in_service:
                self.notes.assumed("The dispatch opens or shuts the valves that are in service, as in GasModels", name)

    def add_station(self, table: str, name: str, row: MatrixRow, reverse: str, **columns: Any) -> None:
        """Add a compressor or a regulator. `reverse` says how gas flows back through it, if its limits allow that."""
        flows = self.flow_columns(name, row)
        low, _ = self.flow_range(name, row)
        if low == 0:
            flows["flow_min_t_per_h"] = None
        self.add_branch(table, name, row, reverse=reverse if low < 0 else None, **flows, **columns)

    def add_compressors(self) -> None:
        for name, row in self.in_service("compressor"):
            reverse = "compress" if row["directionality"] == _COMPRESSES_BOTH_WAYS else "bypass"
            ratios = {"ratio_min": row["c_ratio_min"], "ratio_max": row["c_ratio_max"]}
            self.add_station("compressors", name, row, reverse, **ratios)
            self.narrow_pressure(row.name("fr_junction"), row["inlet_p_min"], row["inlet_p_max"])
            self.narrow_pressure(row.name("to_junction"), row["outlet_p_min"], row["outlet_p_max"])
            self.notes.assumed("Compressors burn no gas (fuel_fraction is 0)", name)
            if row["power_max"] < _UNLIMITED:
                self.notes.check("These compressors keep their limits on ratio and flow, but not on power", name)
            if row["operating_cost"]:
                self.notes.left_out("Compressors' operating costs", name)

    def add_regulators(self) -> None:
        for name, row in self.in_service("regulator"):
            ratios = {"ratio_min": row["reduction_factor_min"], "ratio_max": row["reduction_factor_max"]}
            self.add_station("regulators", name, row, "bypass", switchable=1.0, **ratios)
            self.notes.assumed("Regulators may shut, and gas that flows back passes at equal pressures", name)

    def traded_range(self, name: str, row: MatrixRow, flow: str) -> tuple[float, float]:
        """The least and the most "injection" or "withdrawal", in t/h. Both are nominal if it is not dispatchable."""
        parts = ("min", "max") if row["is_dispatchable"] else ("nominal", "nominal")
        low, high = (row.required(f"{flow}_{part}", name) * self.units.t_per_h for part in parts)
        return low, high

    def price_per_t(self, name: str, price: float) -> float:
        if price:
            self.notes.assumed(f"A price of 1 in the file is {self.units.dollars_per_t:.6g} $/t", name)
        return price * self.units.dollars_per_t

    def add_well(self, name: str, row: MatrixRow, low: float, high: float) -> None:
        cost = None if math.isnan(row["offer_price"]) else self.price_per_t(name, row["offer_price"])
        flows = {"flow_min_t_per_h": low, "flow_max_t_per_h": high}
        self.draft.add("wells", row.origin, name, node=row.name("junction_id"), cost=cost, **flows)

    def add_receipts(self) -> None:
        for name, row in self.in_service("receipt"):
            self.add_well(name, row, *self.traded_range(name, row, "injection"))

    def add_deliveries(self) -> None:
        for name, row in self.in_service("delivery"):
            low, high = self.traded_range(name, row, "withdrawal")
            self.draft.deliveries[name] = Delivery(row.name("junction_id"), low, high, bool(row["is_dispatchable"]))
            self.add_withdrawal(name, row, low, high)

    def add_transfers(self) -> None:
        """A transfer is one net flow. If it may inject, all of that flow is at its offer price, either way."""
        for name, row in self.in_service("transfer"):
            low, high = self.traded_range(name, row, "withdrawal")
            if row["is_dispatchable"] and low < 0:
                self.add_well(name, row, -high, -low)
                self.notes.assumed("Transfers that may inject are wells, whose flow is negative if they withdraw", name)
            else:
                self.add_withdrawal(name, row, low, high)

    def add_withdrawal(self, name: str, row: MatrixRow, low: float, high: float) -> None:
        """A firm load, and for a bid a second load on top that may be shed at the bid's price."""
        node = row.name("junction_id")
        firm = low
        if row["is_dispatchable"] and row["bid_price"] > 0:
            bid = f"{name}_bid"
            price = self.price_per_t(bid, row["bid_price"])
            self.draft.add("gas_loads", row.origin, bid, node=node, flow_t_per_h=high - low, shed_cost=price)
            self.notes.assumed("Bids for gas are loads that may be shed at the bid's price", bid)
            if not firm:
                return
        elif row["is_dispatchable"]:
            nominal = row["withdrawal_nominal"] * self.units.t_per_h
            firm = low if math.isnan(nominal) else min(max(nominal, low), high)
            self.notes.assumed(
                "Dispatchable deliveries with no bid and no link take their nominal flow, within their limits", name
            )
        self.draft.add("gas_loads", row.origin, name, node=node, flow_t_per_h=firm)

    def add_storages(self) -> None:
        for name, row in self.in_service("storage"):
            capacity = row["total_field_capacity"]
            base_gas = row["base_gas_capacity"]
            fill = row["initial_field_capacity_percent"]  # in spite of its name, most files give a fraction
            self.draft.add(
                "storages",
                row.origin,
                name,
                node=row.name("junction_id"),
                level_max_t=(capacity - base_gas) * self.units.t,
                level_start_t=(capacity * (fill / 100 if fill > 1 else fill) - base_gas) * self.units.t,
                charge_max_t_per_h=row["flow_injection_rate_max"] * self.units.t_per_h,
                discharge_max_t_per_h=row["flow_withdrawal_rate_max"] * self.units.t_per_h,
            )
            self.notes.assumed("A storage's level counts from its base gas, and ends no lower than it starts", name)
            self.notes.left_out("Storages' wells, reservoir pressures and least rates", name)
