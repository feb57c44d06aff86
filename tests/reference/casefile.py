"""A plain reader of clean format-1 case folders (see docs/formats.md), independent of jccopf."""

from __future__ import annotations

import copy
import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.special import ndtr, ndtri

NAME_COLUMNS = ["id", "bus", "from_bus", "to_bus", "node", "from_node", "to_node", "gas_node", "storage", "profile"]
COLUMNS = {
    "buses": "id",
    "lines": "id from_bus to_bus reactance limit_mw shift_deg limit_emergency_mw",
    "generators": "id bus p_max_mw p_min_mw cost_0 cost_1 cost_2 ramp_up_mw_per_h ramp_down_mw_per_h reserve_up_cost "
    "reserve_down_cost participation p_start_mw start_max_mw stop_max_mw gas_node storage fuel_0 fuel_1 fuel_2 on_start "
    "carrier must_run start_time_h start_cost stop_cost min_up_h min_down_h",  # these have no bearing on a dispatch
    "loads": "id bus p_mw profile shed_cost",
    "wind_farms": "id bus capacity_mw spill_cost",
    "gas_nodes": "id pressure_min_bar pressure_max_bar pressure_start_bar",
    "pipes": "id from_node to_node weymouth linepack",
    "compressors": "id from_node to_node ratio_max ratio_min fuel_fraction flow_max_t_per_h",
    "wells": "id node flow_max_t_per_h flow_min_t_per_h cost participation",
    "storages": "id node level_max_t level_start_t charge_max_t_per_h discharge_max_t_per_h level_min_t level_end_min_t "
    "charge_cost discharge_cost",
    "gas_loads": "id node flow_t_per_h profile shed_cost storage",
}
SERIES_FILES = {"profiles", "commitment", "history", "holdout"}


class NotCovered(Exception):
    """The case holds something that these scripts do not model."""


def read_table(path: Path) -> pd.DataFrame:
    if not path.exists():
        return pd.DataFrame()
    return pd.read_csv(path, dtype=dict.fromkeys(NAME_COLUMNS, str), keep_default_na=False, na_values=[""])


def incidence(places, members) -> sp.csr_matrix:
    """Places x members, 1 where the member sits at the place; a blank member sits nowhere."""
    members = pd.Series(members, dtype=object)
    rows = pd.Index(places, dtype=object).get_indexer(members)
    if len(unknown := members[(rows < 0) & members.notna()]):
        raise ValueError(f"unknown names: {list(unknown)}")
    cols = np.flatnonzero(rows >= 0)
    return sp.csr_matrix((np.ones(len(cols)), (rows[cols], cols)), shape=(len(places), len(rows)))


def column(table: pd.DataFrame, name: str, default: float | np.ndarray = 0.0) -> np.ndarray:
    """One column as (rows, 1), so that it broadcasts over periods."""
    values = table[name].to_numpy(float)[:, None]
    return np.where(np.isnan(values), default, values)


class Case:
    """Every time series is (members, periods)."""

    def __init__(self, folder: str | Path) -> None:
        folder = Path(folder)
        settings = tomllib.loads((folder / "case.toml").read_text())
        self.periods, self.dt = settings["periods"], settings["period_hours"]
        if extra := {path.stem for path in folder.glob("*.csv")} - set(COLUMNS) - SERIES_FILES:
            raise NotCovered(f"tables {sorted(extra)}")
        given = {name: read_table(folder / f"{name}.csv") for name in COLUMNS}
        for name, table in given.items():
            if extra := set(table.dropna(axis=1, how="all")) - set(COLUMNS[name].split()):
                raise NotCovered(f"columns {sorted(extra)} of {name}.csv")
            setattr(self, name, table.reindex(columns=COLUMNS[name].split()))
        self._read_series(folder)
        self._factor_grid()

        g, s = self.generators, self.storages
        self.gas_fired = g.gas_node.notna().to_numpy()
        self.unbuffered = self.gas_fired & g.storage.isna().to_numpy()
        self.may_respond = self.on * (~self.unbuffered | settings.get("linepack_buffer", False))[:, None]
        self.curtails_in_proportion = settings.get("curtailment", "proportional") == "proportional"
        self.renomination_periods = int(np.ceil(settings.get("renomination_h", 2.0) / self.dt - 1e-9))
        share = column(g, "participation" if "participation" in given["generators"] else "p_max_mw") * self.may_respond
        total = self.in_island(g).T @ (self.in_island(g) @ share)
        self.participation = share / np.where(total > 0, total, 1)
        self.level_end_min = column(s, "level_end_min_t", column(s, "level_start_t"))
        self.pack_start = None  # a cyclic horizon
        if self.gas_nodes.pressure_start_bar.notna().any():
            ends = self.at_node(self.pipes.from_node) + self.at_node(self.pipes.to_node)
            self.pack_start = column(self.pipes, "linepack") * (ends.T @ column(self.gas_nodes, "pressure_start_bar"))
            self.pack_end_min = settings.get("linepack_end_min_t", self.pack_start.sum())

    def _read_series(self, folder: Path) -> None:
        profiles, commitment = (
            read_table(folder / f"{name}.csv")[: self.periods] for name in ("profiles", "commitment")
        )

        def series(table: pd.DataFrame, names) -> np.ndarray:
            rows = [table[name] if isinstance(name, str) else np.ones(self.periods) for name in names]
            return np.array(rows, float).reshape(len(rows), self.periods)

        self.demand = column(self.loads, "p_mw") * series(profiles, self.loads.profile)
        self.gas_demand = column(self.gas_loads, "flow_t_per_h") * series(profiles, self.gas_loads.profile)
        self.shed_max = np.maximum(self.demand, 0) * self.loads.shed_cost.notna().to_numpy()[:, None]
        self.gas_shed_max = np.maximum(self.gas_demand, 0) * self.gas_loads.shed_cost.notna().to_numpy()[:, None]
        self.forecast = series(profiles, self.wind_farms.id)
        self.on = series(commitment, [name if name in commitment else None for name in self.generators.id])

    def _factor_grid(self) -> None:
        lines = self.lines
        if (lines.reactance == 0).any():
            raise NotCovered("lines with no reactance")
        self.buses = list(dict.fromkeys([*lines.from_bus, *lines.to_bus, *self.buses.id])) or [self.generators.bus[0]]
        self.line_ends = (incidence(self.buses, lines.from_bus) - incidence(self.buses, lines.to_bus)).T
        count, label = connected_components(self.line_ends.T @ self.line_ends)
        self.islands = incidence(range(count), label)
        self.free_angles = np.setdiff1d(np.arange(len(label)), np.unique(label, return_index=True)[1])
        susceptance = 1 / column(lines, "reactance")
        self.flow_of_angle = sp.csc_matrix(self.line_ends.multiply(susceptance))[:, self.free_angles]
        self.shift_flow = -100 * np.radians(column(lines, "shift_deg")) * susceptance
        self._laplacian = splu(sp.csc_matrix(self.line_ends.T @ self.flow_of_angle)[self.free_angles])

    def at_bus(self, table: pd.DataFrame) -> sp.csr_matrix:
        return incidence(self.buses, table.bus)

    def at_node(self, names) -> sp.csr_matrix:
        return incidence(self.gas_nodes.id, names)

    def in_island(self, table: pd.DataFrame) -> sp.csr_matrix:
        return self.islands @ self.at_bus(table)

    def transfer(self, injection: np.ndarray) -> np.ndarray:
        """The change in line flows from bus injections; each island's first bus takes up its imbalance."""
        return self.flow_of_angle @ self._laplacian.solve(np.asarray(injection)[self.free_angles])

    def flows(self, injection: np.ndarray) -> np.ndarray:
        return self.shift_flow + self.transfer(injection - self.line_ends.T @ self.shift_flow)

    def line_exposure(self, participation: np.ndarray) -> np.ndarray:
        """(periods, lines, farms): flow change per MW of a farm's error, after its island's generators respond."""
        farms = self.transfer(self.at_bus(self.wind_farms).toarray())
        response = self.transfer(self.at_bus(self.generators) @ participation)
        same_island = (abs(self.line_ends) @ self.islands.T @ self.in_island(self.wind_farms)).toarray() > 0
        return farms[None] - response.T[:, :, None] * same_island

    def delivered(self, mixture: Mixture, spill: np.ndarray) -> Mixture:
        """The errors that reach the grid. A farm that is curtailed in proportion passes on only its part of them."""
        if not self.curtails_in_proportion:
            return mixture
        part, scaled = (1 - spill / np.where(self.forecast > 0, self.forecast, np.inf)).T, copy.copy(mixture)
        scaled.means = mixture.means * part[:, None]
        scaled.covariances = mixture.covariances * part[:, None, :, None] * part[:, None, None, :]
        return scaled

    def outage_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The lines whose loss splits no island, and (lines, those): the part of a lost line's flow that each takes on."""
        moved = self.transfer(self.line_ends.T.toarray())
        lost = np.flatnonzero(abs(1 - moved.diagonal()) > 1e-8)
        factors = moved[:, lost] / (1 - moved.diagonal()[lost])
        factors[lost, np.arange(len(lost))] = -1
        return lost, factors

    def emergency_limits(self) -> np.ndarray:
        return column(self.lines, "limit_emergency_mw", column(self.lines, "limit_mw", np.inf))

    def swings(self, mixture: Mixture, epsilon: float) -> tuple[np.ndarray, np.ndarray]:
        """The shortfall and the surplus of each generator's island."""
        farms = self.in_island(self.wind_farms).toarray()
        b, spread = np.broadcast_to(farms, (self.periods, *farms.shape)), self.in_island(self.generators).T
        return -(spread @ mixture.quantile(b, epsilon).T), spread @ mixture.quantile(b, 1 - epsilon).T

    def ramp_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The most that output may rise and fall into each period."""
        g = self.generators
        start = column(g, "p_start_mw", np.nan)
        was_on, known = (
            np.c_[column(g, "on_start", start != 0) > 0, self.on[:, :-1] > 0],
            np.c_[~np.isnan(start), np.ones_like(self.on[:, 1:], bool)],
        )
        up, down = (self.dt * column(g, f"ramp_{way}_mw_per_h", np.inf) for way in ("up", "down"))
        least = np.maximum(column(g, "p_min_mw"), 0)
        rise = np.where(was_on, up, column(g, "start_max_mw", least + up))
        fall = np.where(self.on > 0, down, column(g, "stop_max_mw", least + down))
        return np.where(known, rise, np.inf), np.where(known, fall, np.inf)

    def fuel(self, p: np.ndarray) -> np.ndarray:
        g = self.generators
        return column(g, "fuel_0") * self.on + column(g, "fuel_1") * p + column(g, "fuel_2") * p**2


class Mixture:
    """One Gaussian mixture of the farms' errors per period."""

    def __init__(self, path: str | Path, farms, periods: int) -> None:
        certain = {"variables": [], "periods": [{"weights": [1.0], "means": [[]], "covariances": [[]]}] * periods}
        data = json.loads(Path(path).read_text()) if len(farms) else certain
        if extra := set(data["variables"]) - set(farms):
            raise NotCovered(f"uncertain variables {sorted(extra)} that are no wind farms")
        if len(data["periods"]) != periods:
            raise ValueError(f"{path} has {len(data['periods'])} periods, not {periods}")
        self.autocorrelation = data.get("autocorrelation")
        order = [data["variables"].index(name) for name in farms]
        size, dim = max(len(p["weights"]) for p in data["periods"]), len(order)
        self.weights, self.means = np.zeros((periods, size)), np.zeros((periods, size, dim))
        self.covariances = np.zeros((periods, size, dim, dim))
        for t, p in enumerate(data["periods"]):
            k = len(p["weights"])
            self.weights[t, :k] = p["weights"]
            self.means[t, :k] = np.reshape(p["means"], (k, dim))[:, order]
            self.covariances[t, :k] = np.reshape(p["covariances"], (k, dim, dim))[:, order][:, :, order]
        spectrum = np.linalg.eigvalsh(self.covariances)
        valid = (self.weights >= 0).all() and np.allclose(self.weights.sum(1), 1)
        if not (valid and spectrum.min(initial=0) >= -1e-9 * spectrum.max(initial=0)):
            raise ValueError(f"{path} is no mixture: check its weights and covariances")

    def _project(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = np.einsum("tnr,tkr->tnk", b, self.means)
        variance = np.einsum("tnr,tkrs,tns->tnk", b, self.covariances, b, optimize=True)
        return mean, np.sqrt(np.maximum(variance, 1e-24))

    def cdf(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Pr(b . error <= x) for b (periods, n, farms) and x (periods, n)."""
        mean, sd = self._project(b)
        return (self.weights[:, None] * ndtr((x[..., None] - mean) / sd)).sum(-1)

    def period(self, t: int) -> Mixture:
        one = copy.copy(self)
        one.weights, one.means, one.covariances = (
            self.weights[t : t + 1],
            self.means[t : t + 1],
            self.covariances[t : t + 1],
        )
        return one

    def quantile(self, b: np.ndarray, level: float) -> np.ndarray:
        mean, sd = self._project(b)
        low, high = (mean - 10 * sd).min(-1), (mean + 10 * sd).max(-1)
        for _ in range(40):
            middle = (low + high) / 2
            below = (self.weights[:, None] * ndtr((middle[..., None] - mean) / sd)).sum(-1) < level
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return (low + high) / 2


def read_column(case: Case, result: Path, table: str, name: str) -> np.ndarray:
    """One column of a result's table, as (members, periods)."""
    ids = getattr(case, table).id
    if ids.empty:
        return np.zeros((0, case.periods))
    values = read_table(result / f"{table}.csv").set_index(["id", "period"])[name]
    rows = pd.MultiIndex.from_product([ids, range(1, case.periods + 1)])
    if len(values) != len(rows) or not rows.isin(values.index).all():
        raise ValueError(f"{table}.csv needs one row for each id and period")
    return values.reindex(rows).to_numpy(float).reshape(len(ids), case.periods)


def outage_overloads(
    case: Case, mixture: Mixture, flow: np.ndarray, exposure: np.ndarray, epsilon: float
) -> pd.DataFrame:
    """Each side of a line that passes its emergency limit with more than ε after another's loss: by how much, and its margin."""
    (lost, factors), limit, found = case.outage_factors(), case.emergency_limits(), []
    for t in range(case.periods):
        one, b = mixture.period(t), exposure[t]
        after = flow[:, t, None] + factors * flow[lost, t]
        # No quantile lies further out than this, so only the pairs that come so near need one.
        mean, sd = one._project(b[None])
        reach = (abs(mean) - ndtri(epsilon) * sd).max(-1)[0]
        line, k = np.nonzero(abs(after) + reach[:, None] + abs(factors) * reach[lost] > limit)
        for side in (1, -1):
            pair = side * (b[line] + factors[line, k, None] * b[lost[k]])[None]
            room = limit[line, 0] - side * after[line, k]
            over = np.flatnonzero(one.cdf(pair, room[None])[0] < 1 - epsilon)
            margin = one.quantile(pair[:, over], 1 - epsilon)[0]
            found.append(pd.DataFrame({"t": t, "line": line[over], "lost": lost[k[over]], "factor": factors[line, k][over],
                                       "side": side, "margin": margin, "excess": margin - room[over]}))  # fmt: skip
    return pd.concat(found, ignore_index=True)
