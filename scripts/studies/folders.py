"""A study's folder, which is written only over what the runner wrote and nobody has changed."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import jccopf
from jccopf.files.documents import write_json
from jccopf.files.folders import replacing_folder, require_writable_folder, users_files

KIND = "study"


def require_replaceable(folder: Path) -> None:
    """Refuse a folder unless it is new, empty, or just as the runner left it."""
    require_writable_folder(folder, KIND)
    for path in users_files(folder):
        raise jccopf.InputError(
            f"{path} is not the studies' own output, or was changed, so its folder is left alone. "
            "Move it, or use another --out."
        )


def write_study(folder: Path, outputs: Mapping[str, Any], facts: Mapping[str, Any]) -> None:
    """Tables become CSV files, and figures PNG."""
    with replacing_folder(folder, KIND) as staging:
        for name, output in outputs.items():
            if isinstance(output, pd.DataFrame):
                output.to_csv(staging / f"{name}.csv", index=False, float_format="%.10g")
            else:
                output.savefig(staging / f"{name}.png", dpi=110)
        write_json({"kind": KIND, **facts}, staging / "study.json")
