"""The cases that the dispatch benchmarks run on, and the way to the checker and the IPOPT baseline in tests/."""

from __future__ import annotations

import os
import sys
from pathlib import Path

import numpy as np

import jccopf

sys.path.append(str(Path(__file__).parents[1] / "tests"))

# Without real data, generated cases of the same sizes stand in.
SIZES = {
    "pjm5-gas7": (5, 7, 2),
    "ieee118-gas48": (118, 48, 9),
    "rts73-gaslib40": (73, 40, 4),
    "pegase1354-gaslib135": (1354, 135, 8),
}


def load(name: str) -> jccopf.Case:
    folder = Path(os.environ.get("JCCOPF_DATA", "")) / "cases" / name
    if os.environ.get("JCCOPF_DATA") and folder.is_dir():
        return jccopf.read_case(folder)
    buses, gas_nodes, farms = SIZES[name]
    return jccopf.generate_case(buses=buses, gas_nodes=gas_nodes, farms=farms)


def repeated(case: jccopf.Case, days: int) -> jccopf.Case:
    """The horizon so many times over, with the storages as many times as large."""
    order = np.tile(np.arange(case.periods), days)
    levels = [column for column in case.storages if column.startswith("level")]
    return case.replace(
        periods=len(order),
        profiles=case.profiles.iloc[order].reset_index(drop=True),
        commitment=case.commitment.iloc[order].reset_index(drop=True),
        mixture=case.mixture.select(order),
        storages=case.storages.assign(**days * case.storages[levels]),
    )
