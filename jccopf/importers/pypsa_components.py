"""The components of a PyPSA network, keeping count of which of their attributes have been read."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jccopf.importers.notes import Notes
from jccopf.importers.source import MOST_BYTES, refuse

# These bear on no dispatch, or PyPSA has worked them into a branch's reactance.
_DESCRIPTIVE = ("name", "type", "carrier", "control", "q_set", "weight", "length", "terrain_factor", "v_ang_min")
_OF_IMPEDANCE = ("num_parallel", "model", "x", "r", "g", "b", "tap_ratio", "tap_side", "tap_position")
_OF_INVESTMENT = ("build_year", "lifetime", "capital_cost", "overnight_cost", "discount_rate", "fom_cost")
_IRRELEVANT = {*_DESCRIPTIVE, *_OF_IMPEDANCE, *_OF_INVESTMENT}
_OF_SIZING = ("_nom_min", "_nom_max", "_nom_mod", "_nom_set", "_per_period")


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


class Part:
    """One generator, line or the like."""

    def __init__(self, kind: Kind, name: Any, static: dict[str, Any]) -> None:
        self.kind, self.key, self.name, self.static = kind, name, str(name), static
        self.read: set[str] = set()

    def value(self, attribute: str, default: Any = None) -> Any:
        self.read.add(attribute)
        return self.static.get(attribute, default)

    def series(self, attribute: str, default: float = np.nan) -> np.ndarray:
        """In each snapshot."""
        static, varying = self.value(attribute, default), self.kind.dynamic.get(attribute)
        if varying is not None and self.key in varying.columns:
            return varying[self.key].to_numpy(dtype=float)
        return np.full(self.kind.snapshots, static, dtype=float)

    def steady(self, attribute: str, default: float = np.nan) -> float:
        """A value that the model holds constant."""
        values = self.series(attribute, default)
        if np.isnan(values).all() or (values == values[0]).all():
            return values[0]
        self.kind.notes.assumed(
            f"The {attribute} of these {self.kind.name} varies in time; its mean is used", self.name
        )
        return np.nanmean(values)

    def size(self, attribute: str) -> float:
        if not self.value(f"{attribute}_extendable", False):
            return np.float64(self.value(attribute))
        used = f"{attribute}_opt" if self.kind.is_solved else attribute
        self.kind.notes.check(f"Nothing is built: extendable {self.kind.name} keep their {used}", self.name)
        self.read.add(attribute)
        return np.float64(self.value(used))


class Kind:
    """All the components of one kind."""

    def __init__(self, network: Any, name: str, notes: Notes) -> None:
        self.components, self.name, self.notes = network.components[name], name, notes
        self.dynamic, self.snapshots = self.components.dynamic, len(network.snapshots)
        self.is_solved = bool(network.is_solved)

    def __iter__(self) -> Iterator[Part]:
        """The active ones. What the loop's body leaves unread is noted, unless it is at its default."""
        given = self._given()
        for name, static in self.components.static.to_dict("index").items():
            part = Part(self, name, static)
            if not part.value("active", True):
                self.notes.left_out(f"Inactive {self.name}", part.name)
                continue
            yield part
            for attribute, names in given.items():
                if name in names and attribute not in part.read:
                    self.notes.left_out(f"The {attribute} of {self.name}", part.name)

    def _given(self) -> dict[str, set[Any]]:
        static, defaults, given = self.components.static, self.components.defaults, {}
        for attribute, default in defaults.loc[defaults["status"].str.startswith("Input"), "default"].items():
            if attribute in static and attribute not in _IRRELEVANT and not attribute.endswith(_OF_SIZING):
                column = static[attribute]
                differs = column.notna() & (pd.isna(default) or column != default)
                given[attribute] = {*static.index[differs], *self.dynamic.get(attribute, ())}
        return given
