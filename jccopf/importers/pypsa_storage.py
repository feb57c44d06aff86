"""PyPSA's storage units and stores.

A battery of a case has fixed ratings and prices, and no inflow. A storage that has more stands at a bus of its own, its
reservoir, behind links that follow its series. Inflow is a negative load there, and spill a generator that consumes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from jccopf.importers.pypsa_components import PowerRange, PypsaComponent


def add_storage_unit(storage: PypsaComponent) -> None:
    """Add a storage unit, which charges and discharges at a loss, and may have an inflow."""
    job = storage.job
    size = storage.size("p_nom")
    bus = str(storage.value("bus"))
    zeros = np.zeros(job.draft.periods)
    levels = PowerRange(zeros, zeros + size * storage.value("max_hours"))
    levels = storage.pinned(levels, storage.set_points("state_of_charge_set"), "state_of_charge_set")
    initial = storage.value("state_of_charge_initial")
    energy = _energy_columns(storage, None if storage.value("cyclic_state_of_charge") else initial, levels)

    charge_efficiency = storage.constant("efficiency_store")
    discharge_efficiency = storage.constant("efficiency_dispatch")
    # A reservoir that cannot pump has an efficiency of 0.
    charge, discharge = _power_ranges(storage, size, can_charge=charge_efficiency > 0)
    prices = storage.cost("marginal_cost")
    inflow = storage.series("inflow")
    spill_prices = storage.cost("spill_cost")

    if inflow.any():
        # The inflow suffers no loss on its way in, so the losses are those of the links.
        reservoir = _add_reservoir(storage, energy | _unlimited_rates(storage, energy))
        released = PowerRange(discharge.low / discharge_efficiency, discharge.high / discharge_efficiency)
        release_prices = prices * discharge_efficiency
        job.add_link(
            storage, " dispatch", (reservoir, bus), released, prices=release_prices, efficiency=discharge_efficiency
        )
        if charge.high.any():
            job.add_link(storage, " store", (bus, reservoir), charge, prices=zeros, efficiency=charge_efficiency)
        _add_inflow(storage, reservoir, inflow, spill_prices)
        return

    battery: dict[str, Any] = energy | {
        "charge_max_mw": charge.high.max(),
        "discharge_max_mw": discharge.high.max(),
        "charge_efficiency": charge_efficiency or 1.0,
        "discharge_efficiency": discharge_efficiency,
    }
    has_series = any(np.ptp(values) for values in (charge.high, discharge.high, prices))
    if not (has_series or charge.low.any() or discharge.low.any()):
        job.add("batteries", storage, bus=bus, discharge_cost=prices[0], **battery)
        return
    reservoir = _add_reservoir(storage, battery)
    job.add_link(storage, " dispatch", (reservoir, bus), discharge, prices=prices)
    if charge.high.any():
        job.add_link(storage, " store", (bus, reservoir), charge, prices=zeros)


def _power_ranges(storage: PypsaComponent, size: float, *, can_charge: bool) -> tuple[PowerRange, PowerRange]:
    """The ranges of charge and of discharge, closed on the set points. A storage never does both at once."""
    low, high = storage.power_limits(size)
    zeros = np.zeros_like(low)
    net = storage.set_points("p_set")
    charge = storage.pinned(PowerRange(zeros, np.maximum(-low, 0) * can_charge), np.maximum(-net, 0), "p_set")
    discharge = storage.pinned(PowerRange(zeros, high), np.maximum(net, 0), "p_set")
    charge = storage.pinned(charge, storage.set_points("p_store_set"), "p_store_set")
    discharge = storage.pinned(discharge, storage.set_points("p_dispatch_set"), "p_dispatch_set")
    does_both = (charge.low > 0) & (discharge.low > 0)
    if does_both.any():
        storage.refuse(f"it is set to charge and to discharge at once, in snapshot {does_both.argmax() + 1}.")
    return (
        PowerRange(charge.low, np.where(discharge.low > 0, 0, charge.high)),
        PowerRange(discharge.low, np.where(charge.low > 0, 0, discharge.high)),
    )


def _add_inflow(storage: PypsaComponent, reservoir: str, inflow: np.ndarray, spill_prices: np.ndarray) -> None:
    job = storage.job
    peak, profile = job.split(-inflow, f"{storage.name} inflow profile")
    job.draft.steady_loads.add(job.add("loads", storage, " inflow", bus=reservoir, p_mw=peak, profile=profile))
    if inflow.max() > 0:
        columns: dict[str, Any] = {"bus": reservoir, "p_max_mw": 0.0, "must_run": 1.0}
        columns["p_min_mw"], columns["minimum_profile"] = job.split(-np.maximum(inflow, 0), f"{storage.name} spill")
        columns["cost_1"], columns["cost_profile"] = job.split(-spill_prices, f"{storage.name} spill cost")
        job.add("generators", storage, " spill", **columns)


def add_store(store: PypsaComponent) -> None:
    """Add a store, which has no limit on its power and no loss but a standing one. Its price is on its net output."""
    job = store.job
    size = store.size("e_nom")
    bus = str(store.value("bus"))
    levels = PowerRange(size * store.series("e_min_pu"), size * store.series("e_max_pu"))
    levels = store.pinned(levels, store.set_points("e_set"), "e_set")
    initial = store.value("e_initial")
    energy = _energy_columns(store, None if store.value("e_cyclic") else initial, levels)
    battery = energy | _unlimited_rates(store, energy)
    prices = store.cost("marginal_cost")
    set_points = store.set_points("p_set")
    if np.ptp(prices) or not np.isnan(set_points).all():
        most = np.full_like(prices, battery["discharge_max_mw"])
        flows = store.pinned(PowerRange(-most, most), set_points, "p_set")
        job.add_link(store, " dispatch", (_add_reservoir(store, battery), bus), flows, prices=prices)
    else:
        job.add("batteries", store, bus=bus, charge_cost=-prices[0], discharge_cost=prices[0], **battery)


def _energy_columns(storage: PypsaComponent, initial: float | None, levels: PowerRange) -> dict[str, Any]:
    """A battery's columns for its energy. `initial` is None on a cyclic horizon."""
    job = storage.job
    loss = storage.constant("standing_loss")
    # A battery's energy is never negative, so a store that may go below 0 counts from its lowest level.
    offset = -min(levels.low.min(), initial or 0, 0)
    if offset:
        if loss:
            storage.refuse("it has a standing_loss and may hold negative energy; a case cannot hold the two together.")
        job.notes.assumed("Stores that may go below 0 count their energy from their lowest level", storage.name)
    least = levels.low + offset
    most = levels.high + offset

    columns: dict[str, Any] = {"standing_loss_per_h": loss}
    start = 0.0
    if initial is not None:
        # PyPSA spares the first snapshot its standing loss, so here the battery starts with that much more.
        kept = np.float64(1 - loss) ** job.draft.period_hours
        start = initial / kept + offset if initial else offset
        columns.update(energy_start_mwh=start, energy_end_min_mwh=least[-1])
    # A start above the limits must fit in the battery, whose profile then gives the limits.
    columns["energy_max_mwh"] = max(most.max(), start)
    columns["energy_max_profile"] = job.profile(most, columns["energy_max_mwh"], f"{storage.name} energy_max")
    columns["energy_min_mwh"], columns["energy_min_profile"] = job.split(least, f"{storage.name} energy_min")
    return columns


def _unlimited_rates(storage: PypsaComponent, energy: dict[str, Any]) -> dict[str, Any]:
    """Ratings that fill or empty a lossless battery in one period."""
    rate = energy["energy_max_mwh"] / storage.job.draft.period_hours
    return {"charge_max_mw": rate, "discharge_max_mw": rate}


def _add_reservoir(storage: PypsaComponent, battery: dict[str, Any]) -> str:
    """Add the battery at a bus of its own, and return that bus."""
    job = storage.job
    bus = job.add("buses", storage, " reservoir")
    job.add("batteries", storage, bus=bus, **battery)
    job.notes.assumed("Storages with inflow or series stand at a bus of their own, behind links", storage.name)
    return bus
