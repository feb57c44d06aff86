"""A study's folder: built aside, swapped in whole, and only over what the runner wrote and nobody has changed."""

from __future__ import annotations

import hashlib
import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import jccopf

RECORD, KIND, FORMAT = "study.json", "jccopf study", 1
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


def require_own(folder: Path) -> None:
    """Refuse a folder unless it is new, empty, or just as the runner left it."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not nearest.is_dir() or folder.is_symlink():
        raise jccopf.InputError(f"{nearest} is a file or a link, and is left alone. Use another --out.")
    if not os.access(nearest, os.W_OK):
        raise jccopf.InputError(f"{nearest} cannot be written to. Use another --out.")
    if nearest != folder:
        return
    recorded = _recorded(folder)
    ours = _LITTER | ({RECORD} if recorded else set())
    for entry in sorted(folder.iterdir()):
        if not entry.is_file() or (entry.name not in ours and recorded.get(entry.name) != _checksum(entry)):
            raise jccopf.InputError(
                f"{entry} is not the studies' own output, or was changed, so its folder is left alone. "
                "Move it, or use another --out."
            )


def write_study(folder: Path, outputs: Mapping[str, Any], facts: Mapping[str, Any]) -> None:
    """Tables become CSV files, and figures PNG."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent, prefix=f".{folder.name}.") as aside:
        new = Path(aside) / "new"
        new.mkdir()
        for name, output in outputs.items():
            if isinstance(output, pd.DataFrame):
                output.to_csv(new / f"{name}.csv", index=False, float_format="%.10g")
            else:
                output.savefig(new / f"{name}.png", dpi=110)
        files = {path.name: _checksum(path) for path in sorted(new.iterdir())}
        record = {"format": FORMAT, "kind": KIND, **facts, "files": files}
        (new / RECORD).write_text(json.dumps(record, indent=2), encoding="utf-8")
        require_own(folder)  # again, as a study can take minutes
        if folder.exists():
            folder.rename(Path(aside) / "old")
        new.rename(folder)


def _recorded(folder: Path) -> dict[str, str]:
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        return dict(record["files"]) if (record["kind"], record["format"]) == (KIND, FORMAT) else {}
    except (OSError, ValueError, LookupError, TypeError):
        return {}


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
