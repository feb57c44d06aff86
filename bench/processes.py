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


def started(tree: Path, *arguments: object) -> subprocess.Popen:
    """A Python process with the jccopf of a tree."""
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(tree), str(tree / "kernels")])}
    command = [sys.executable, "-W", "ignore", *map(str, arguments)]
    return subprocess.Popen(command, cwd=tree, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def python(tree: Path, *arguments: object) -> str:
    """What such a process prints."""
    printed, _ = (process := started(tree, *arguments)).communicate()
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return printed
