"""The attributes of a PyPSA network's components, as `Network.optimize` reads them, and their way into a draft.

Every attribute that is read is counted. One that is set and never read would change PyPSA's optimum, and is refused.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from jccopf.importers.draft import Draft, Origin

_HARMLESS = re.compile(
    # They describe; PyPSA has worked them into a branch's reactance; they are about building, which is not done.
    r"name|type|carrier|control|q_set|weight|length|terrain_factor|v_ang_min|v_nom|"
    r"model|[xrgb]|tap_(ratio|side|position)|"
    r"build_year|lifetime|(capital|overnight|fom)_cost|discount_rate|._nom_(min|max|mod|set)|.*_per_period|"
    # They count only beside another attribute, which is refused itself: a link's ramps or delay, or maintainable.
    r"p_init|cyclic_delay\d*|maintenance_.*"
)
_OF_COMMITMENT = re.compile(r"(stand_by|start_up|shut_down)_cost|.*_time(_before)?|ramp_limit_(start_up|shut_down)")
# Before this release, optimising ignored angle limits, phase shifts, and a set point unless some was a series.
_RELEASE_OF_FULL_MEANING = (1, 3)
_TOLERANCE = 1e-9


class PowerRange(NamedTuple):
    """The least and the most in each snapshot."""

    low: np.ndarray
    high: np.ndarray


class PiecewiseCurve(NamedTuple):
    """The breakpoints of a piecewise attribute: their MW, and the whole cost in $/h or output in MW at each."""

    power: np.ndarray
    values: np.ndarray


class PypsaImport:
    """One network on its way into a draft, whose horizon is set already."""

    def __init__(self, draft: Draft, network: Any, origin: Origin, release: str) -> None:
        self.draft = draft
        self.notes = draft.notes
        self.network = network
        self.origin = origin
        self.release = release
        self.is_old_release = tuple(map(int, re.findall(r"\d+", release)[:2])) < _RELEASE_OF_FULL_MEANING
        self.cost_weight = network.snapshot_weightings["objective"].to_numpy(dtype=float) / draft.period_hours
        if (self.cost_weight != 1).any():
            self.notes.assumed("Costs are scaled by the objective's weightings, which are not the snapshots' lengths")
        sizes = [network.components[kind].static["p_nom"] for kind in ("generators", "links", "storage_units")]
        sizes.append(network.get_switchable_as_dense("Load", "p_set").abs().max())
        # What stands in for no limit.
        self.ample_mw = max(10 * sum(float(size[size < np.inf].sum()) for size in sizes), 1)

    def components(self, kind: str) -> Iterator[PypsaComponent]:
        """The active components of a kind. What the caller's loop leaves unread of each is then noted or refused."""
        table = self.network.components[kind]
        keys_by_attribute = _attributes_in_use(table)
        for key, static in table.static.to_dict("index").items():
            component = PypsaComponent(self, kind, key, static)
            if not component.value("active", True):
                self.notes.left_out(f"Inactive {kind}", component.name)
                continue
            yield component
            in_use = [attribute for attribute, keys in keys_by_attribute.items() if key in keys]
            unread = [attribute for attribute in in_use if attribute not in component.read]
            for attribute in (*unread, *(name for name in component.curves if not _HARMLESS.fullmatch(name))):
                if attribute not in table.defaults.index:
                    self.notes.left_out(f"Columns of {kind} that PyPSA does not use either", attribute)
                elif static.get("committable", True) or not _OF_COMMITMENT.fullmatch(attribute):
                    form = "piecewise " if attribute in component.curves else ""
                    component.unsupported(attribute, f"the {form}{attribute} of {kind}")

    def add(self, table: str, component: PypsaComponent, suffix: str = "", **columns: Any) -> str:
        """Add a row under the component's name, unless a component of another kind has that. Return its id."""
        name = component.name + suffix
        if name in self.draft.tables[table]:
            name = f"{component.kind.removesuffix('s')} {name}"
            self.notes.assumed("These ids have their kind put in front, to tell them from another's", name)
        self.draft.add(table, self.origin, name, **columns)
        return name

    def add_link(
        self,
        component: PypsaComponent,
        suffix: str,
        ends: tuple[str, str],
        flows: PowerRange,
        *,
        prices: np.ndarray,
        efficiency: float = 1.0,
    ) -> None:
        """Add a link that follows series of limits and of prices."""
        name = component.name + suffix
        columns: dict[str, Any] = {"from_bus": ends[0], "to_bus": ends[1], "efficiency": efficiency}
        columns["flow_min_mw"], columns["flow_min_profile"] = self.split(flows.low, f"{name} flow_min", side=-1)
        columns["flow_max_mw"], columns["flow_max_profile"] = self.split(flows.high, f"{name} flow_max", side=1)
        columns["cost"], columns["cost_profile"] = self.split(prices, f"{name} cost")
        self.add("links", component, suffix, **columns)

    def split(self, values: np.ndarray, profile: str, side: int = 0) -> tuple[float, str | None]:
        """A series as its peak and, unless it is constant, a profile. `side` is -1 for a least value, 1 for a most."""
        peak = values[np.argmax(side * values if (side * values > 0).any() else abs(values))]
        return peak, self.profile(values, peak, profile)

    def profile(self, values: np.ndarray, base: float, name: str) -> str | None:
        """Add the profile by which `base` gives these values, and return its name; None if they all equal `base`."""
        return None if (values == base).all() else self.draft.add_profile(name, values / base)


class PypsaComponent:
    """One generator, line or the like, which keeps count of the attributes that have been read."""

    def __init__(self, job: PypsaImport, kind: str, key: Any, static: dict[str, Any]) -> None:
        table = job.network.components[kind]
        self.job = job
        self.kind = kind
        self.name = str(key)
        self.static = static
        self.varying = {name: frame[key] for name, frame in table.dynamic.items() if key in frame.columns}
        self.curves = {
            name: curve
            for name, frame in getattr(table, "piecewise", {}).items()
            if key in frame.columns and len(curve := frame[key].dropna())
        }
        self.read: set[str] = set()

    def refuse(self, cause: str) -> NoReturn:
        self.job.origin.refuse(f"{self.kind.removesuffix('s').replace('_', ' ')} {self.name!r}: {cause}")

    def unsupported(self, key: str, description: str) -> None:
        self.job.notes.unsupported(self.job.origin.file, key, description, self.name)

    def value(self, attribute: str, default: Any = None) -> Any:
        """An attribute that has no series."""
        if attribute not in self.varying:
            self.read.add(attribute)
        return self.static.get(attribute, default)

    def series(self, attribute: str, default: float | None = None) -> np.ndarray:
        """An attribute in each snapshot. Only one with a `default` may have gaps, and they take it."""
        self.read.add(attribute)
        stated = self.varying.get(attribute, self.static.get(attribute, np.nan))
        values = np.full(self.job.draft.periods, stated, dtype=float)
        if default is not None:
            return np.where(np.isnan(values), default, values)
        if np.isnan(values).any():
            self.refuse(f"its {attribute} has no value in snapshot {np.isnan(values).argmax() + 1}.")
        return values

    def cost(self, attribute: str) -> np.ndarray:
        """A cost for an hour of each snapshot, as the objective weighs it."""
        return self.series(attribute, 0) * self.job.cost_weight

    def constant(self, attribute: str, values: np.ndarray | None = None) -> float:
        """An attribute, or the `values` that follow from it, where a case has no profile to follow a series."""
        values = self.series(attribute) if values is None else values
        if not np.allclose(values, values[0], rtol=_TOLERANCE, atol=0):
            self.refuse(f"its {attribute} varies in time, and a case holds only one value of it.")
        return values[0]

    def ignored_by_release(self, attribute: str) -> None:
        self.read.add(attribute)
        self.job.notes.check(
            f"PyPSA {self.job.release} optimises without the {attribute} of these {self.kind}, and so does the case. "
            "With PyPSA 1.3 or later, both keep it",
            self.name,
        )

    def curve(self, attribute: str, size: float) -> PiecewiseCurve | None:
        """The attribute's breakpoints, if it is piecewise."""
        points = self.curves.pop(attribute, None)
        if points is None:
            return None
        power = size * points["p_pu"].to_numpy(dtype=float)
        values = points[attribute].to_numpy(dtype=float)
        if attribute == "efficiency":
            return PiecewiseCurve(power, power * values)
        weight = self.constant(f"piecewise {attribute}, with the objective's weightings,", self.job.cost_weight)
        return PiecewiseCurve(power, weight * np.append(0, np.cumsum(np.diff(power) * values[1:])))

    def size(self, attribute: str) -> float:
        """The nominal power or energy."""
        size = np.float64(self.value(attribute))
        if self.value(f"{attribute}_extendable", False):
            size = self._built_size(attribute)
        if size == np.inf and attribute != "s_nom":
            horizon_h = self.job.draft.periods * self.job.draft.period_hours
            size = np.float64(self.job.ample_mw * (horizon_h if attribute == "e_nom" else 1))
            self.job.notes.assumed(
                f"An {attribute} with no limit is {size:g}, ten times all else in the grid", self.name
            )
        return size

    def _built_size(self, attribute: str) -> np.float64:
        """A case builds nothing, so the size of an extendable component must have been decided."""
        least = self.value(f"{attribute}_min")
        if self.job.network.is_solved:
            used = f"{attribute}_opt"
        elif not pd.isna(self.value(f"{attribute}_set")):
            used = f"{attribute}_set"
        else:
            used = attribute
            if least != self.value(f"{attribute}_max"):
                self.unsupported(
                    "extendable", f"the choice of what to build (optimise the network first), for {self.kind}"
                )
        self.job.notes.assumed(f"Nothing is built: extendable {self.kind} keep their {used}", self.name)
        return np.maximum(self.value(used), least)

    def set_points(self, attribute: str) -> np.ndarray:
        """NaN in the snapshots that have none."""
        fixed = self.series(attribute, np.nan)
        series = self.job.network.components[self.kind].dynamic.get(attribute)
        if self.job.is_old_release and (series is None or series.empty) and not np.isnan(fixed).all():
            self.ignored_by_release(attribute)
            return np.full_like(fixed, np.nan)
        return fixed

    def pinned(self, limits: PowerRange, fixed: np.ndarray, attribute: str) -> PowerRange:
        """The limits, closed on the set points. A snapshot that leaves no value is refused, as PyPSA has no optimum."""
        low = np.fmax(limits.low, fixed)
        high = np.fmin(limits.high, fixed)
        is_empty = low - high > _TOLERANCE * np.maximum(abs(low), 1)
        if is_empty.any():
            at = is_empty.argmax()
            cause = "its least value is above its most" if np.isnan(fixed[at]) else f"its {attribute} is out of range"
            self.refuse(f"{cause} in snapshot {at + 1}, so PyPSA has no dispatch either.")
        return PowerRange(np.minimum(low, high), high)

    def power_limits(self, size: float) -> PowerRange:
        return PowerRange(size * self.series("p_min_pu"), size * self.series("p_max_pu"))


def _attributes_in_use(table: Any) -> dict[str, set[Any]]:
    """For each input that may matter, the user's own columns among them, the components that lack its default."""
    outputs = set(table.defaults.index[~table.defaults["status"].str.startswith("Input")])
    keys_by_attribute = {}
    for attribute in dict.fromkeys((*table.static.columns, *table.dynamic)):
        if attribute in outputs or _HARMLESS.fullmatch(attribute):
            continue
        default = table.defaults["default"].get(attribute, "")
        column = table.static.get(attribute, pd.Series())
        frame = table.dynamic.get(attribute, pd.DataFrame())
        is_set = column.notna() & (pd.isna(default) or column != default)
        varies = (frame.notna() & (pd.isna(default) or frame != default)).any()
        keys_by_attribute[attribute] = {*column.index[is_set], *frame.columns[varies.to_numpy(dtype=bool)]}
    return keys_by_attribute
