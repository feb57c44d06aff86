"""A gas network of MPNG (MATPOWER-Natural Gas), which is in psia, MMSCFD and MMSCF, and its connect file."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import constants

from jccopf.importers.draft import Draft, Origin, refuse
from jccopf.importers.matgas_units import M3_PER_MMSCF
from jccopf.importers.records import MatlabFile, MatrixRow

_KG_PER_M3 = 0.72
_T_PER_MMSCF = M3_PER_MMSCF * _KG_PER_M3 / 1000
_T_PER_H_OF_MMSCFD = _T_PER_MMSCF / 24
_BAR_PER_PSI = constants.psi / constants.bar
_GAS_DRIVEN = 2
_MOST_HOURS = 168  # that the periods of a connect file may add up to; MPNG's own make one day
_READ = ("version", "pbase", "fbase", "wbase", "node.info", "node.dem", "node.demcost", "well", "pipe", "comp", "sto")
# Fields of a connect file that change MPNG's optimum.
_UNSUPPORTED_FIELDS = {
    "power.sr": "spinning reserves by area",
    "power.energy": "limits on generators' energy over the day",
    "interc.comp": "the power that electric compressors draw",
}


class FuelLink(NamedTuple):
    """A row of a connect file that makes a generator burn gas."""

    origin: Origin
    generator: str
    node: str
    t_per_mwh: float


def add_mpng(draft: Draft, source: MatlabFile) -> None:
    """Add the gas network of an MPNG file to the draft."""
    draft.gas_t_per_mmscf = _T_PER_MMSCF
    draft.notes.assumed(
        f"A standard cubic metre of gas weighs {_KG_PER_M3} kg, so 1 MMSCFD is {_T_PER_H_OF_MMSCFD:.4f} t/h"
    )
    _add_nodes(draft, source)
    _add_wells(draft, source)
    _add_pipes(draft, source)
    for row in source.rows("comp", "fnode tnode type - - - ratio B Z alpha beta gamma fmax cost"):
        if row["ratio"] < 1:
            _add_expander(draft, row)
        else:
            _add_compressor(draft, row)
    _add_storages(draft, source)
    source.note_unread(_READ, ("nodenames", "wellnames"), draft.notes)


def _numbered_columns(source: MatlabFile, table: str) -> list[MatrixRow]:
    """A table whose columns are called "1", "2" and so on."""
    width = max(map(len, source.matrix(table).rows), default=0)
    return source.rows(table, " ".join(str(column) for column in range(1, width + 1)))


def _by_sector(source: MatlabFile, table: str, node_count: int) -> list[MatrixRow]:
    """A table with a row for each node, and a column for each sector of demand."""
    rows = _numbered_columns(source, table)
    if rows and len(rows) != node_count:
        rows[0].origin.refuse(f"{table} has {len(rows)} rows for {node_count} nodes.")
    return rows


def _add_nodes(draft: Draft, source: MatlabFile) -> None:
    nodes = source.rows("node.info", "id - - Pmax Pmin - - - - gd", {"gd": 0})
    demands = _by_sector(source, "node.dem", len(nodes))
    shed_costs = _by_sector(source, "node.demcost", len(nodes))
    for at, row in enumerate(nodes):
        node = row.name("id")
        pressures = {"pressure_min_bar": row["Pmin"] * _BAR_PER_PSI, "pressure_max_bar": row["Pmax"] * _BAR_PER_PSI}
        draft.add("gas_nodes", row.origin, node, **pressures)
        for sector, flow in (demands[at] if demands else {"1": row["gd"]}).items():
            if not flow:
                continue
            has_cost = bool(shed_costs) and sector in shed_costs[at]
            draft.add(
                "gas_loads",
                row.origin,
                f"demand{node}_{sector}",
                node=node,
                flow_t_per_h=flow * _T_PER_H_OF_MMSCFD,
                shed_cost=shed_costs[at][sector] / _T_PER_MMSCF if has_cost else None,
            )
    draft.notes.assumed("Pressure limits are hard; MPNG lets them be violated at a price")


def _add_wells(draft: Draft, source: MatlabFile) -> None:
    for row in source.rows("well", "node - - Imax Imin status Cg"):
        name = f"well{row.number}"
        if not row["status"]:
            draft.notes.left_out("Gas elements out of service", name)
            continue
        draft.add(
            "wells",
            row.origin,
            name,
            node=row.name("node"),
            flow_min_t_per_h=row["Imin"] * _T_PER_H_OF_MMSCFD,
            flow_max_t_per_h=row["Imax"] * _T_PER_H_OF_MMSCFD,
            cost=row["Cg"] / _T_PER_MMSCF,
        )


def _ends(row: MatrixRow) -> dict[str, str]:
    return {"from_node": row.name("fnode"), "to_node": row.name("tnode")}


def _add_pipes(draft: Draft, source: MatlabFile) -> None:
    defaults = {"Fmax": np.inf, "Fmin": -np.inf, "cost": 0.0}
    for row in source.rows("pipe", "fnode tnode - Kij - - Fmax Fmin cost", defaults):
        name = f"pipe{row.number}"
        draft.add(
            "pipes",
            row.origin,
            name,
            **_ends(row),
            weymouth=(row["Kij"] * _T_PER_H_OF_MMSCFD / _BAR_PER_PSI) ** 2,
            flow_min_t_per_h=row["Fmin"] * _T_PER_H_OF_MMSCFD if row["Fmin"] > -np.inf else None,
            flow_max_t_per_h=row["Fmax"] * _T_PER_H_OF_MMSCFD,
            cost=row["cost"] / _T_PER_MMSCF,
        )
        draft.notes.assumed("Pipes hold no line pack, since MPNG does not use their sizes", name)


def _add_expander(draft: Draft, row: MatrixRow) -> None:
    """MPNG takes a compressor whose ratio is below 1 as one that lowers the pressure, to that ratio at most."""
    name = f"compressor{row.number}"
    most = row["fmax"] * _T_PER_H_OF_MMSCFD
    draft.notes.assumed("Compressors with a ratio below 1 only lower the pressure, and burn no gas", name)
    if row["cost"]:  # a regulator has no cost
        columns = {"ratio_min": row["ratio"], "ratio_max": 1.0, "cost": row["cost"] / _T_PER_MMSCF}
        draft.add("compressors", row.origin, name, **_ends(row), flow_max_t_per_h=most, **columns)
    else:
        draft.add("regulators", row.origin, name, **_ends(row), flow_max_t_per_h=most, ratio_min=row["ratio"])


def _add_compressor(draft: Draft, row: MatrixRow) -> None:
    """Its power is B·flow·(ratio^Z − 1). A gas-driven one burns alpha + beta·power + gamma·power²."""
    name = f"compressor{row.number}"
    fuel_fraction = 0.0
    if row["type"] == _GAS_DRIVEN:
        fuel_fraction = row["beta"] * row["B"] * (row["ratio"] ** row["Z"] - 1)
        draft.notes.assumed("Gas-driven compressors burn what they would at their full ratio", name)
        if row["alpha"] or row["gamma"]:
            description = "the constant and the square term of a compressor's fuel curve"
            draft.notes.unsupported(row.origin.file, "compressor_fuel", description, name)
    draft.add(
        "compressors",
        row.origin,
        name,
        **_ends(row),
        ratio_max=row["ratio"],
        flow_max_t_per_h=row["fmax"] * _T_PER_H_OF_MMSCFD,
        fuel_fraction=fuel_fraction,
        cost=row["cost"] / _T_PER_MMSCF,
    )


def _add_storages(draft: Draft, source: MatlabFile) -> None:
    """MPNG pays C_S for the gas that is left, and C_out for what is taken out. It earns C_in on what is put in."""
    for row in source.rows("sto", "node - S0 Smax Smin - - - fsmax fsmin status C_S C_out C_in"):
        name = f"storage{row.number}"
        if not row["status"]:
            draft.notes.left_out("Gas elements out of service", name)
            continue
        charge_cost = (row["C_S"] - row["C_in"]) / _T_PER_MMSCF
        discharge_cost = (row["C_out"] - row["C_S"]) / _T_PER_MMSCF
        if min(charge_cost, discharge_cost) < 0:
            description = "prices that pay a storage to take gas in, or to give it out"
            draft.notes.unsupported(source.file, "storage_credit", description, name)
        if row["C_S"] and row["S0"]:
            draft.notes.left_out("What storages pay for holding the gas that they start with, a constant", name)
        draft.add(
            "storages",
            row.origin,
            name,
            node=row.name("node"),
            level_min_t=row["Smin"] * _T_PER_MMSCF,
            level_end_min_t=row["Smin"] * _T_PER_MMSCF,
            level_start_t=row["S0"] * _T_PER_MMSCF,
            level_max_t=row["Smax"] * _T_PER_MMSCF,
            charge_max_t_per_h=max(-row["fsmin"], 0) * _T_PER_H_OF_MMSCFD,
            discharge_max_t_per_h=max(row["fsmax"], 0) * _T_PER_H_OF_MMSCFD,
            charge_cost=max(charge_cost, 0),
            discharge_cost=max(discharge_cost, 0),
        )


def read_connect(draft: Draft, source: MatlabFile) -> list[FuelLink]:
    """Set the day's loads and the price of shedding them from a connect file, and return its links."""
    if "interc.term" not in source.values:
        refuse(source.file, "it does not set connect.interc.term, as a link file of MPNG does.")
    if draft.gas_t_per_mmscf is None:
        refuse(source.file, "MPNG's links need a gas network in MPNG's format.")
    if source.matrix("power.demands.pd").rows and not _set_demands(draft, source):
        description = "loads that are not one row for each bus of a MATPOWER grid, in periods of whole hours"
        draft.notes.unsupported(source.file, "power.demands.pd", description, "power.demands.pd")
    if source.matrix("power.cost").rows:
        for name in draft.tables["loads"].keys() - draft.steady_loads:
            draft.tables["loads"][name]["shed_cost"] = source.positive("power.cost")
        draft.notes.assumed(f"Loads may be shed at the power.cost of {source.file}")
    for field, description in _UNSUPPORTED_FIELDS.items():
        if any(cell for row in source.matrix(field).rows for cell in row):
            draft.notes.unsupported(source.file, field, description, field)
    read = ["version", "interc.term", "power.cost", "power.time", "power.demands.pd", *_UNSUPPORTED_FIELDS]
    source.note_unread(read, ("power.demands.qd",), draft.notes)
    return [
        FuelLink(row.origin, row.name("gen"), row.name("node"), row["eff"] * draft.gas_t_per_mmscf)
        for row in source.rows("interc.term", "gen node eff")
    ]


def _set_demands(draft: Draft, source: MatlabFile) -> bool:
    """Spread each bus's load in MPNG's uneven periods over hours. Return False if that cannot be done."""
    hours = np.array([list(row.values()) for row in _numbered_columns(source, "power.time")]).ravel()
    demands = _numbered_columns(source, "power.demands.pd")
    is_matpower = bool(draft.generator_numbers)
    fits_grid = is_matpower and len(demands) == len(draft.tables["buses"]) and len(demands[0]) == len(hours)
    if not (fits_grid and (hours % 1 == 0).all() and hours.min() > 0 and hours.sum() <= _MOST_HOURS):
        return False
    draft.periods = int(hours.sum())
    draft.period_hours = 1.0
    for bus, row in zip(list(draft.tables["buses"]), demands, strict=True):
        name = f"load{bus}"
        demand = np.repeat(list(row.values()), hours.astype(int))
        stated = draft.tables["loads"].pop(name, None)
        mvar_per_mw = stated["q_mvar"] / stated["p_mw"] if stated else 0.0
        if peak := abs(demand).max():
            profile = draft.add_profile(f"{name}_profile", demand / peak)
            draft.add("loads", row.origin, name, bus=bus, p_mw=peak, q_mvar=mvar_per_mw * peak, profile=profile)
    draft.notes.assumed(f"The loads are those of {source.file}, hour by hour, and the gas balances in each hour")
    return True
