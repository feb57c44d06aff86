"""A PyPSA network, as `Network.optimize` dispatches it: reading it, its horizon, and its branches, loads and links."""

from __future__ import annotations

import copy
import logging
import re
import warnings
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jccopf.elements.grid import BASE_MVA
from jccopf.importers.draft import MOST_BYTES, Draft, Origin, refuse
from jccopf.importers.grids import add_shunt, angle_limits_mw, circuit_shares, islands, limit_columns, rating_columns
from jccopf.importers.pypsa_components import PiecewiseCurve, PowerRange, PypsaComponent, PypsaImport
from jccopf.importers.pypsa_generators import add_generator
from jccopf.importers.pypsa_storage import add_storage_unit, add_store

# The other types of global constraint limit what is built, and nothing is.
_CONSTRAINTS_ON_DISPATCH = ("primary_energy", "operational_limit")


def load_network(path: Path) -> Any:
    """A network from a netCDF file or a folder of CSV files."""
    try:
        import pypsa
    except ImportError:
        refuse(path.name, "reading a PyPSA network needs PyPSA: pip install pypsa.")
    if sum(file.stat().st_size for file in (path.glob("*.csv") if path.is_dir() else [path])) > 8 * MOST_BYTES:
        refuse(path.name, f"the network is larger than {8 * MOST_BYTES >> 20} MB, the most that is imported.")
    logger = logging.getLogger("pypsa")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        # Left alone, PyPSA asks the internet for its latest version at each read.
        with pypsa.option_context("general.allow_network_requests", False), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            network = pypsa.Network()
            (network.import_from_csv_folder if path.is_dir() else network.import_from_netcdf)(path.resolve())
    except Exception as error:  # PyPSA passes on whatever its readers raise
        refuse(path.name, f"PyPSA cannot read it: {error}")
    finally:
        logger.setLevel(level)
    return network


def add_pypsa(draft: Draft, network: Any, label: str) -> None:
    """Add a network to the draft, and make its snapshots the horizon. `label` names it in faults."""
    import pypsa

    origin = Origin(label)
    if network.has_scenarios or network.has_periods:
        origin.refuse("the network has scenarios or investment periods. Select one, and import that.")
    if network.components["buses"].static.empty:
        origin.refuse("the network has no buses.")
    _set_horizon(draft, network, origin)
    # The solver's model of a solved network cannot be copied, and is not needed.
    network = copy.deepcopy(network, {id(network._model): None})
    try:
        network.calculate_dependent_values()
    except (ValueError, KeyError) as error:
        origin.refuse(f"PyPSA cannot work out the branches' impedances: {error}")

    job = PypsaImport(draft, network, origin, pypsa.__version__)
    for name, bus in network.components["buses"].static.to_dict("index").items():
        most = bus["v_mag_pu_max"] if np.isfinite(bus["v_mag_pu_max"]) else None
        draft.add("buses", origin, str(name), voltage_min_pu=bus["v_mag_pu_min"] or None, voltage_max_pu=most)
    for kind, add in (
        ("lines", _add_branch),
        ("transformers", _add_branch),
        ("generators", add_generator),
        ("loads", _add_load),
        ("links", _add_link),
        ("storage_units", add_storage_unit),
        ("stores", add_store),
    ):
        for component in job.components(kind):
            add(component)

    _hold_voltages(draft, network)
    constraints = network.global_constraints
    limits_dispatch = constraints["type"].isin(_CONSTRAINTS_ON_DISPATCH)
    draft.notes.unsupported(label, "global_constraints", "global constraints", constraints.index[limits_dispatch])
    draft.notes.left_out("Global constraints on what is built", constraints.index[~limits_dispatch])
    if hasattr(network, "processes"):
        draft.notes.unsupported(label, "processes", "processes", network.processes.index[network.processes["active"]])
    shunts = network.shunt_impedances.query("active")
    for bus, susceptance in zip(shunts["bus"], -shunts["sign"] * shunts["b_pu"], strict=True):
        if str(bus) in draft.tables["buses"]:
            add_shunt(draft, str(bus), susceptance)
    draft.notes.left_out("The conductances of shunts, as in PyPSA's optimisation", shunts.index[shunts["g"] != 0])


def _hold_voltages(draft: Draft, network: Any) -> None:
    """As in PyPSA's power flow, an island with no slack generator takes its first generator for that."""
    buses = draft.tables["buses"]
    island = islands(draft)
    set_points = network.get_switchable_as_dense("Bus", "v_mag_pu_set")
    units = network.generators.query("active")
    units = units[units["bus"].astype(str).isin(buses)]
    slacks_first = units.sort_values("control", key=lambda control: control != "Slack", kind="stable")
    has_reference = set()
    for bus, control in zip(slacks_first["bus"], slacks_first["control"], strict=True):
        is_reference = island[str(bus)] not in has_reference
        has_reference.add(island[str(bus)])
        if is_reference:
            buses[str(bus)]["is_reference"] = 1.0
        if is_reference or control != "PQ":
            buses[str(bus)]["voltage_pu"] = set_points[bus].mean()
            if set_points[bus].nunique() > 1:
                draft.notes.assumed("In the AC power flow, these buses hold the mean of their v_mag_pu_set", str(bus))


def _set_horizon(draft: Draft, network: Any, origin: Origin) -> None:
    weights = network.snapshot_weightings["stores"].to_numpy(dtype=float)
    if not weights.size or not np.allclose(weights, weights[0]):
        origin.refuse("the snapshots' weightings differ, and a case's periods are all of one length. Resample them.")
    draft.periods = len(weights)
    draft.period_hours = float(weights[0])
    times = network.snapshots
    if isinstance(times, pd.DatetimeIndex):
        if (np.diff(times.to_numpy()) / np.timedelta64(1, "s") == round(3600 * draft.period_hours)).all():
            draft.start = times[0].to_pydatetime()
        else:
            draft.notes.assumed(f"The snapshots follow one another, and each lasts its weighting, {weights[0]:g} h")


def _add_branch(branch: PypsaComponent) -> None:
    """Add a line or a transformer, as one line for each of its circuits. PyPSA's values are those of them all."""
    job = branch.job
    start = str(branch.value("bus0"))
    end = str(branch.value("bus1"))
    for bus in (start, end):
        if bus not in job.draft.tables["buses"]:
            job.origin.refuse(f"{branch.name!r} ends at {bus!r}, which is not a bus of the network.")
    # Between other buses, resistance shares out the flows as reactance does between AC ones.
    is_ac = job.network.components["buses"].static["carrier"][branch.value("bus0")] in ("AC", "")
    reactance = BASE_MVA * branch.value("x_pu_eff" if is_ac else "r_pu_eff")
    size = branch.size("s_nom")
    rating = size * branch.series("s_max_pu")
    circuits = branch.value("num_parallel", 1)
    shift, most_angle = _angles_deg(branch)
    if np.isinf(reactance) or (np.isnan(reactance) and not size) or start == end:
        job.notes.left_out("Branches that carry nothing: with no circuits, or from a bus to itself", branch.name)
        return

    angle_limits = angle_limits_mw(reactance, shift, -most_angle, most_angle) if is_ac else (np.inf, np.inf)
    if angle_limits[0] == angle_limits[1]:
        peak, profile = job.split(np.minimum(rating, angle_limits[0]), f"{branch.name} limit")
        limits = {"limit_mw": peak}
        if (rating > angle_limits[0]).any() and profile is None:
            limits["rating_mva"] = rating.min()
    else:  # the two limits differ, and one profile cannot scale both
        profile = None
        limits = limit_columns(branch.constant("s_max_pu, beside a phase_shift and a v_ang_max,", rating), angle_limits)
        limits |= rating_columns(rating[0], limits)

    # A branch with no type keeps its impedance even if it has no circuits.
    shares = circuit_shares(branch.name, circuits or 1, job.origin)
    for suffix, share in shares.items():
        columns = {"from_bus": start, "to_bus": end, "shift_deg": shift, "limit_profile": profile}
        columns |= {column: limit * share for column, limit in limits.items()}
        columns |= _ac_columns(branch, share) if is_ac else {}
        job.add("lines", branch, suffix, reactance=reactance / share, **columns)
    if len(shares) > 1:
        job.notes.assumed("Each parallel circuit of these branches is a line, which can be lost alone", branch.name)


def _ac_columns(branch: PypsaComponent, share: float) -> dict[str, float]:
    """Those of a circuit that is this share of the branch. A tap on the far side is moved to the near one."""
    tap = branch.value("tap_ratio", 1) or 1.0
    far_tap = tap if branch.value("tap_side", 0) else 1.0
    of_shunts = share / BASE_MVA / far_tap**2
    return {
        "resistance": BASE_MVA * branch.value("r_pu") * far_tap**2 / share,
        "charging": branch.value("b_pu") * of_shunts,
        "conductance": branch.value("g_pu") * of_shunts,
        "tap_ratio": tap / far_tap**2,
    }


def _angles_deg(branch: PypsaComponent) -> tuple[float, float]:
    """The phase shift, and the limit on the difference of the ends' angles."""
    shift = branch.constant("phase_shift", branch.series("phase_shift", 0))
    most_angle = branch.value("v_ang_max", np.inf)
    if not branch.job.is_old_release:
        return shift, most_angle
    if shift:
        branch.ignored_by_release("phase_shift")
    if most_angle < np.inf:
        branch.ignored_by_release("v_ang_max")
    return 0.0, np.inf


def _add_load(load: PypsaComponent) -> None:
    """Its reactive power follows the profile of its active power, as closely as one factor lets it."""
    demand = -load.value("sign") * load.series("p_set")
    reactive = -load.value("sign") * load.series("q_set", 0)
    peak, profile = load.job.split(demand, f"{load.name} demand")
    multipliers = demand / peak if profile else np.ones(len(demand))
    mvar = reactive @ multipliers / (multipliers @ multipliers)
    if not np.allclose(mvar * multipliers, reactive):
        load.job.notes.assumed("In the AC power flow, these loads keep one power factor", load.name)
    load.job.add("loads", load, bus=str(load.value("bus")), p_mw=peak, q_mvar=mvar, profile=profile)


def _add_link(link: PypsaComponent) -> None:
    ports = [column.removeprefix("bus") for column in link.static if re.fullmatch(r"bus([2-9]|\d\d+)", column)]
    if any(link.value(f"bus{port}") for port in ports):
        link.job.origin.refuse(f"link {link.name!r} has more than two buses, and a case's link has two.")
    link.read.update(f"{name}{port}" for name in ("bus", "efficiency", "delay") for port in ports)
    size = link.size("p_nom")
    ends = str(link.value("bus0")), str(link.value("bus1"))
    flows = link.pinned(link.power_limits(size), link.set_points("p_set"), "p_set")
    prices = link.cost("marginal_cost")
    efficiency = link.constant("efficiency", link.series("efficiency", 1))
    output_curve = link.curve("efficiency", size)
    cost_curve = link.curve("marginal_cost", size)
    if output_curve or cost_curve:
        straight = PiecewiseCurve(np.array([0, size]), np.array([0, efficiency * size]))
        _add_link_pieces(link, ends, flows, output_curve or straight, cost_curve or prices)
        return
    link.job.add_link(link, "", ends, flows, efficiency=efficiency, prices=prices)
    if flows.low.min() < 0 and efficiency < 1:
        link.job.notes.assumed("These links lose power running backwards; in PyPSA they gain it", link.name)


def _add_link_pieces(
    link: PypsaComponent,
    ends: tuple[str, str],
    flows: PowerRange,
    output: PiecewiseCurve,
    cost: PiecewiseCurve | np.ndarray,
) -> None:
    """Add each piece of the curves as a link. They fill in order, provided that each is no better than the last.

    `cost` is a curve, or the price in each snapshot.
    """
    has_cost_curve = isinstance(cost, PiecewiseCurve)
    breakpoints = [output.power, cost.power] if isinstance(cost, PiecewiseCurve) else [output.power]
    power = np.unique(np.clip(np.concatenate(breakpoints), 0, min(points[-1] for points in breakpoints)))
    efficiencies = np.diff(np.interp(power, *output)) / np.diff(power)
    slopes = np.diff(np.interp(power, *cost) if has_cost_curve else 0 * power) / np.diff(power)
    if any(points[0] for points in breakpoints) or (np.diff([-efficiencies, slopes]) < -1e-9).any():
        link.job.origin.refuse(f"the piecewise curves of link {link.name!r} are not convex, or do not start at 0.")
    for at, (first, last) in enumerate(pairwise(power)):
        piece = PowerRange(np.clip(flows.low - first, 0, last - first), np.clip(flows.high - first, 0, last - first))
        suffix = f" piece {at + 1}" if len(power) > 2 else ""
        prices = slopes[at : at + 1] if isinstance(cost, PiecewiseCurve) else cost
        link.job.add_link(link, suffix, ends, piece, efficiency=efficiencies[at], prices=prices)
    link.job.notes.assumed("Each piece of these links' curves is a link of its own", link.name)
