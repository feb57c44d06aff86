"""The AC power flow of a case, which lightsim2grid solves, and its first-order sensitivities.

A line is a π circuit behind an ideal transformer at `from_bus`. At each of its ends, with the voltages V there and W
at the far end, it draws

    S = |V|²·conj(y_self) + V·conj(y_mutual·W),

where the y are that end's self and mutual admittances.

A bus with a `voltage_pu` holds it, with no limit on reactive power, whichever of its generators are on. One such bus
in each island is the reference, which gives whatever active power is lacking. With the Jacobian J of the buses'
powers by the angles and the logarithms of the free voltages, injections Δp move the state by J⁻¹·Δp.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from jccopf.elements.element import filled
from jccopf.elements.generators import Generators
from jccopf.elements.grid import BASE_MVA, grid_of, summed_by
from jccopf.elements.interfaces import CaseView
from jccopf.elements.lines import Buses, Lines
from jccopf.elements.loads import Loads
from jccopf.errors import Fault, InputError, NotSolvedError, listed, raise_faults

_TIE_REACTANCE = 1e-5  # per unit. A smaller one is nearer to a tie, and costs the power flow its digits
_MOST_ITERATIONS = 20
_TOLERANCE = 1e-8  # per unit
_TOLERANCE_OF_SAMPLES = 1e-4  # a hundredth of a MW: it saves an iteration of each
_LEAST_VOLTAGE = 0.3  # an answer below it is on the unstable side of the voltage collapse


class NoPowerFlowError(NotSolvedError):
    """Newton's method found no voltages for a period, which is counted from 0."""

    def __init__(self, period: int, when: str = "") -> None:
        super().__init__(
            f"The AC power flow has no answer in period {period + 1}{when}: the voltages collapse. Look at that "
            "period's reactive loads, at the lines that are out, and at the buses' voltage_pu."
        )


def _newton_solver() -> Any:
    try:
        from lightsim2grid import algorithm
    except ImportError:
        raise InputError("The AC power flow needs lightsim2grid: pip install 'jccopf[ac]'.") from None
    return getattr(algorithm, "NRSing_KLU", algorithm.NRSing_SparseLU)()


def require_ac_data(case: CaseView) -> None:
    """Refuse a case that lacks what the AC power flow needs, or a machine that lacks its library."""
    lines = Lines(case)
    faults = []
    advice = "Give it, or import the grid again."
    if not len(lines):
        faults.append(Fault("lines.csv", None, None, "the case has no lines, so it has no AC power flow."))
    elif (is_blank := np.isnan(lines.resistance)).any():
        which = "every line" if is_blank.all() else listed(lines.ids[is_blank])
        faults.append(Fault("lines.csv", None, "resistance", f"it is missing for {which}. {advice}"))
    if np.isnan(Buses(case).voltage_pu).all():
        faults.append(Fault("buses.csv", None, "voltage_pu", f"no bus has a voltage to hold. {advice}"))
    raise_faults(faults, f"For the AC power flow, {case.name}")
    _newton_solver()


class AcGrid:
    """A case's AC data over its periods. Arrays over the ends of lines have all the starts first.

    ratings: in MVA, periods x lines.
    holds_voltage, is_reference: over the buses.
    references: the position of each island's.
    """

    def __init__(self, case: CaseView) -> None:
        require_ac_data(case)
        self.case = case
        # These are the kinds as the case states them, whatever a refinement has put in their place.
        self.lines = lines = Lines(case)
        self.buses = Buses(case)
        self.island_of_bus = grid_of(case).island_of_bus
        self.near = np.concatenate([lines.at("from_bus"), lines.at("to_bus")])
        self.far = np.roll(self.near, len(lines))

        impedance = lines.resistance + 1j * lines.reactance / lines.tap_ratio
        series = 1 / np.where(impedance == 0, 1j * _TIE_REACTANCE, impedance)
        whole = series + (lines.conductance + 1j * lines.charging) / 2
        tap = lines.tap_ratio * np.exp(1j * np.radians(lines.shift_deg))
        self.y_self = np.concatenate([whole / lines.tap_ratio**2, whole])
        self.y_mutual = np.concatenate([-series / tap.conj(), -series / tap])

        larger_limit = np.fmax(abs(lines.limit_mw), abs(lines.limit_reverse_mw))
        self.ratings = lines.rated(filled(lines.rating_mva, larger_limit)[None])[0]

        units = Generators.of(case)
        has_set_point = ~np.isnan(self.buses.voltage_pu)
        capacity = summed_by(np.maximum(units.p_max_mw, 0), units.at("bus"), len(self.buses))
        # The stated reference comes first, then a bus with a set point, and among equals the most capacity.
        ranking = np.lexsort([-capacity, -has_set_point.astype(int), -self.buses.is_reference * has_set_point])
        self.references = ranking[np.unique(self.island_of_bus[ranking], return_index=True)[1]]
        self.is_reference = np.isin(np.arange(len(self.buses)), self.references)
        self.holds_voltage = has_set_point | self.is_reference

    def of_running_units(self, values: np.ndarray | float) -> np.ndarray:
        """A column of the generators, added up at each bus over those that are on."""
        units = Generators.of(self.case)
        return summed_by(np.where(units.on > 0, values, 0), units.at("bus"), len(self.buses))

    def solve(self, power: np.ndarray, shed: np.ndarray) -> list[PowerFlow]:
        """Each period's power flow, for the elements' injections (periods x buses) and the loads' shed, in MW."""
        loads = Loads.of(self.case)
        lines = self.lines
        count = len(self.buses)
        served = 1 - np.divide(shed, loads.demand, out=np.zeros(shed.shape), where=loads.demand != 0)
        reactive = self.of_running_units(Generators.of(self.case).q_mvar) * ~self.holds_voltage
        reactive -= summed_by(served * loads.q_mvar * loads.multipliers("profile"), loads.at("bus"), count)
        conductance = summed_by(served * loads.demand * loads.is_shunt, loads.at("bus"), count)
        # Newton's method starts from the DC angles. The transposed PTDF leads to them from their differences.
        differences = lines.topology.flows(self._balanced(power)) * lines.reactance / BASE_MVA
        angles = lines.topology.priced(differences + np.radians(lines.shift_deg))
        return [
            PowerFlow(self, period, power[period] + 1j * reactive[period], conductance[period], angles[period])
            for period in range(len(power))
        ]

    def _balanced(self, power: np.ndarray) -> np.ndarray:
        """The injections, less each island's surplus spread evenly over its buses."""
        sizes = np.bincount(self.island_of_bus)
        return power - (summed_by(power, self.island_of_bus, len(sizes)) / sizes)[:, self.island_of_bus]


class Sensitivities(NamedTuple):
    """The state is the angles of the buses that are `free`, and then the logarithms of the voltages that are."""

    jacobian: SuperLU
    free: np.ndarray
    of_ends: sp.csr_array  # the complex power into each end of a line, in MVA, by the state
    marginal_losses: np.ndarray  # the MW lost for one more MW at each bus, which the reference takes


class PowerFlow:
    """One period's solved power flow. Powers are complex, in MVA.

    voltages: at the buses, per unit.
    at_ends: into each line at its start and at its end (2 x lines).
    lacking: what each bus gives beyond its injections: active power at a reference, reactive where it holds a voltage.
    """

    def __init__(
        self, grid: AcGrid, period: int, injections: np.ndarray, conductance_mw: np.ndarray, angles: np.ndarray
    ) -> None:
        self._grid = grid
        self.period = period
        is_in = np.tile(~grid.lines.topology.is_out[period], 2)
        self._y_self = grid.y_self * is_in
        self._y_mutual = grid.y_mutual * is_in
        self._shunts = (conductance_mw + 1j * grid.buses.shunt_mvar) / BASE_MVA
        self._injections = injections + conductance_mw  # a shunt's load is in the admittances instead
        buses = np.arange(len(injections))
        places = np.concatenate([grid.near, grid.near, buses]), np.concatenate([grid.near, grid.far, buses])
        self._admittances = sp.csc_matrix((np.concatenate([self._y_self, self._y_mutual, self._shunts]), places))
        self._holds_voltage = grid.holds_voltage
        self._is_reference = grid.is_reference
        kinds = self._is_reference, self._holds_voltage & ~self._is_reference, ~self._holds_voltage
        self._references, self._pv, self._pq = (np.flatnonzero(kind).astype(np.int32) for kind in kinds)
        self._solver = _newton_solver()

        magnitudes = np.where(self._holds_voltage, filled(grid.buses.voltage_pu, 1.0), 1.0)
        voltages = self._voltages_for(self._injections, magnitudes * np.exp(1j * angles), _TOLERANCE)
        if voltages is None:
            raise NoPowerFlowError(period)
        self.voltages = voltages
        self.at_ends = self._at_ends(voltages)
        self.lacking = BASE_MVA * voltages * (self._admittances @ voltages).conj() - self._injections

    def _voltages_for(self, injections: np.ndarray, start: np.ndarray, tolerance: float) -> np.ndarray | None:
        weights = self._is_reference / len(self._references)
        kinds = self._references, weights, self._pv, self._pq
        if not self._solver.solve(self._admittances, start, injections / BASE_MVA, *kinds, _MOST_ITERATIONS, tolerance):
            return None
        voltages = np.array(self._solver.get_V())
        return voltages if abs(voltages).min() > _LEAST_VOLTAGE else None

    def _at_ends(self, voltages: np.ndarray) -> np.ndarray:
        near = voltages[self._grid.near]
        far = voltages[self._grid.far]
        return (BASE_MVA * near * (self._y_self * near + self._y_mutual * far).conj()).reshape(2, -1)

    def at_ends_after(self, change: np.ndarray) -> np.ndarray | None:
        """`at_ends` with further injections at the buses; None if that power flow has no answer."""
        voltages = self._voltages_for(self._injections + change, self.voltages.copy(), _TOLERANCE_OF_SAMPLES)
        return None if voltages is None else self._at_ends(voltages)

    @property
    def losses(self) -> np.ndarray:
        """In MW at each bus: half of each line's, and what a shunt draws beyond its load at 1 per unit."""
        halves = np.tile(self.at_ends.real.sum(axis=0) / 2, 2)
        of_shunts = BASE_MVA * self._shunts.real * (abs(self.voltages) ** 2 - 1)
        return np.bincount(self._grid.near, halves, len(of_shunts)) + of_shunts

    @cached_property
    def sensitivities(self) -> Sensitivities:
        grid = self._grid
        count = len(self.voltages)
        near = self.voltages[grid.near]
        far = self.voltages[grid.far]
        crossing = near * (self._y_mutual * far).conj()
        squares = 2 * abs(near) ** 2 * self._y_self.conj()
        slopes = BASE_MVA * np.concatenate([1j * crossing, -1j * crossing, squares + crossing, crossing])
        ends = np.tile(np.arange(len(near)), 4)
        states = np.concatenate([grid.near, grid.far, count + grid.near, count + grid.far])

        # Active power goes with an angle and reactive power with a voltage, so one numbering serves rows and columns.
        is_free = np.concatenate([~self._is_reference, ~self._holds_voltage])
        number = np.where(is_free, np.cumsum(is_free) - 1, -1)
        size = is_free.sum()
        of_ends = _matrix(slopes, ends, number[states], (len(near), size)).tocsr()

        buses = np.concatenate([grid.near[ends], np.arange(count)])
        columns = number[np.concatenate([states, count + np.arange(count)])]
        of_buses = np.concatenate([slopes, 2 * BASE_MVA * abs(self.voltages) ** 2 * self._shunts.conj()])
        rows = number[np.concatenate([buses, count + buses])]
        entries = np.concatenate([of_buses.real, of_buses.imag])
        try:
            jacobian = splu(_matrix(entries, rows, np.tile(columns, 2), (size, size)).tocsc())
        except RuntimeError:
            raise NoPowerFlowError(self.period) from None

        at_references = self._is_reference[buses] & (columns >= 0)
        of_references = np.bincount(columns[at_references], of_buses.real[at_references], size)
        free = np.flatnonzero(~self._is_reference)
        marginal_losses = np.zeros(count)
        marginal_losses[free] = 1 + jacobian.solve(of_references, "T")[: len(free)]
        return Sensitivities(jacobian, free, of_ends, marginal_losses)


def _matrix(entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sp.coo_array:
    """An entry in a row or column of -1 is left out."""
    is_kept = (rows >= 0) & (columns >= 0)
    return sp.coo_array((entries[is_kept], (rows[is_kept], columns[is_kept])), shape=shape)
