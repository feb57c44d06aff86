"""Python processes of their own, on one core. Import this before NumPy, since it limits the threads."""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

ROOT = Path(__file__).resolve().parents[1]


def python(folder: Path, *arguments: object) -> str:
    """What a Python process prints that is started in a folder, with this checkout's jccopf."""
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [folder, ROOT, ROOT / "kernels"]))}
    command = [sys.executable, "-W", "ignore", *map(str, arguments)]
    return subprocess.run(command, cwd=folder, env=env, stdout=subprocess.PIPE, text=True, check=True).stdout
