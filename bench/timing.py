"""What the benchmarks share: timing, peak memory and tables."""

from __future__ import annotations

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

_MEMORY_PROBE = """
import sys, threading, psutil
scope, process, stop = {}, psutil.Process(), threading.Event()
exec(sys.argv[1], scope)
before = peak = process.memory_info().rss

def watch():
    global peak
    while not stop.wait(0.001):
        peak = max(peak, process.memory_info().rss)

watcher = threading.Thread(target=watch, daemon=True)
watcher.start()
exec(sys.argv[2], scope)
stop.set()
watcher.join()
print((max(peak, process.memory_info().rss) - before) / 2**20)
"""


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result and the wall time in seconds, once any JAX arrays in it are ready."""
    start = time.perf_counter()
    result = work()
    if "jax" in sys.modules:
        sys.modules["jax"].block_until_ready(result)
    return result, time.perf_counter() - start


def cpu_timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the processor's seconds on all threads."""
    start = time.process_time()
    return work(), time.process_time() - start


def best_of(work: Callable[[], Any], repeats: int = 5) -> float:
    """The least time of several runs: noise only ever adds."""
    return min(timed(work)[1] for _ in range(repeats))


def race(works: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """The least time of each, taking turns, so that a busy spell on the machine falls on all alike."""
    times = [{name: timed(work)[1] for name, work in works.items()} for _ in range(rounds)]
    return {name: min(one[name] for one in times) for name in works}


def peak_memory(setup: str, work: str) -> float:
    """MiB of resident memory that the code `work` adds at its peak, after `setup`, in a fresh process in bench/."""
    command = [sys.executable, "-c", _MEMORY_PROBE, setup, work]
    done = subprocess.run(command, cwd=Path(__file__).parent, stdout=subprocess.PIPE, text=True, check=True)
    return float(done.stdout.split()[-1])


def chosen_parts(parts: Sequence[Callable[..., None]]) -> list[Callable[..., None]]:
    """The parts that the command line names, or all of them."""
    by_name = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"There is no part {unknown.pop()!r}. The parts are {', '.join(by_name)}.")
    return [by_name[name] for name in sys.argv[1:] or by_name]


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], title: str | None = None) -> None:
    """A Markdown table, aligned so that it reads in a terminal too."""
    lines = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n### {title}\n" if title else "")
    for line in lines:
        print("| " + " | ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)) + " |", flush=True)


def machine() -> str:
    """The processor, its usable cores and, if JAX is loaded, its device."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine())
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    jax = sys.modules.get("jax")
    counted = f"{cores} core{'s' * (cores != 1)} of {name}"
    return counted + (f"; JAX {jax.__version__} on {jax.devices()[0].device_kind}" if jax else "")


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)
