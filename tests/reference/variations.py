"""A reference case, changed to try one kind of security. Each function writes a copy and returns its folder.

usage: python -m tests.reference.variations emergency-limits|without-storage|proportional|copied CASE OUT
"""

from __future__ import annotations

import json
import shutil
import sys
from pathlib import Path

import pandas as pd

AUTOCORRELATION = [0.88, 0.76]  # of the normal scores of RTS-GMLC's total day-ahead error, one and two hours apart


def copied(source: Path, out: Path) -> Path:
    """With the errors tied from hour to hour."""
    if source != out:
        shutil.copytree(source, out, dirs_exist_ok=True)
    mixture = json.loads((out / "mixture.json").read_text())
    (out / "mixture.json").write_text(json.dumps(mixture | {"autocorrelation": AUTOCORRELATION}))
    return out


def emergency_limits(source: Path, out: Path) -> Path:
    """After an outage, each line may carry a quarter more."""
    lines = pd.read_csv(copied(source, out) / "lines.csv")
    lines.assign(limit_emergency_mw=1.25 * lines.limit_mw).to_csv(out / "lines.csv", index=False)
    return out


def without_storage(source: Path, out: Path, buffer: bool = True) -> Path:
    """No storage at all. With `buffer`, gas-fired units keep their shares, and the wells answer in proportion to their size."""
    (copied(source, out) / "storages.csv").unlink()
    units, wells = (pd.read_csv(out / f"{name}.csv") for name in ("generators", "wells"))
    if buffer:
        wells.assign(participation=wells.flow_max_t_per_h).to_csv(out / "wells.csv", index=False)
        (out / "case.toml").write_text((out / "case.toml").read_text() + "linepack_buffer = true\n")
    else:
        units["participation"] = units.participation.where(units.gas_node.isna(), 0)
    units.drop(columns="storage").to_csv(out / "generators.csv", index=False)
    return out


def proportional(source: Path, out: Path) -> Path:
    """Curtailing a farm shrinks its error."""
    settings = copied(source, out) / "case.toml"
    settings.write_text(settings.read_text().replace('"fixed"', '"proportional"'))
    return out


if __name__ == "__main__":
    print(globals()[sys.argv[1].replace("-", "_")](*map(Path, sys.argv[2:4])))
