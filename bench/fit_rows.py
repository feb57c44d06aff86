"""Time and memory of the kernels' two fits on a memory-mapped file, as its rows grow, with a plot.

Each fit runs in a fresh process, with nothing compiled. The memory leaves out the file's own pages, which needs Linux.
"""

from __future__ import annotations

import argparse
import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from jccopf_kernels import fit_dirichlet_process, fit_mixture
from matplotlib.figure import Figure
from timing import machine, print_table

FITS = ("fit_dirichlet_process", "fit_mixture")
_WRITTEN_ROWS = 500_000


class Measurement(NamedTuple):
    first_seconds: float  # of CPU time, with the compiling
    later_seconds: float
    mebibytes: float  # added at the peak of the first fit
    components: int


def write_clusters(path: Path, rows: int, dimensions: int, components: int) -> None:
    rng = np.random.default_rng(0)
    means = rng.normal(0, 20, (components, dimensions))
    samples = np.lib.format.open_memmap(path, "w+", np.float64, (rows, dimensions))
    for first in range(0, rows, _WRITTEN_ROWS):
        chunk = samples[first : first + _WRITTEN_ROWS]
        chunk[:] = means[rng.integers(components, size=len(chunk))] + 3 * rng.standard_normal(chunk.shape)
    samples.flush()


def private_mebibytes() -> float:
    memory = psutil.Process().memory_info()
    return (memory.rss - getattr(memory, "shared", 0)) / 2**20


def measure(name: str, path: Path, rows: int, components: int) -> Measurement:
    samples = np.load(path, mmap_mode="r")[:rows]
    readings = [private_mebibytes()]
    stop = threading.Event()

    def watch() -> None:
        while not stop.wait(0.02):
            readings.append(private_mebibytes())

    def timed_fit() -> tuple[int, float]:
        start = time.process_time()
        fit = fit_mixture(samples, components) if name == "fit_mixture" else fit_dirichlet_process(samples)
        return int(fit.components), time.process_time() - start

    threading.Thread(target=watch, daemon=True).start()
    fitted_components, first_seconds = timed_fit()
    stop.set()
    return Measurement(first_seconds, timed_fit()[1], max(readings) - readings[0], fitted_components)


def plot(sizes: list[int], measurements: dict[str, list[Measurement]], path: Path) -> None:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    time_axes, memory_axes = figure.subplots(1, 2)
    for name, series in measurements.items():
        time_axes.loglog(sizes, [point.later_seconds for point in series], "o-", label=name)
        memory_axes.semilogx(sizes, [point.mebibytes for point in series], "o-")
    time_axes.set(xlabel="rows", ylabel="CPU seconds, once compiled")
    memory_axes.set(xlabel="rows", ylabel="peak MiB added", ylim=(0, None))
    time_axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[300_000, 1_000_000, 5_000_000, 10_000_000])
    parser.add_argument("--dimensions", type=int, default=10)
    parser.add_argument("--components", type=int, default=8)
    parser.add_argument("--plot", type=Path, default=Path("build/fit-rows.png"))
    arguments = parser.parse_args()
    sizes = sorted(set(arguments.rows))
    fresh_processes = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as folder, fresh_processes:
        path = Path(folder) / "samples.npy"
        write_clusters(path, sizes[-1], arguments.dimensions, arguments.components)
        measurements = {
            name: [fresh_processes.submit(measure, name, path, rows, arguments.components).result() for rows in sizes]
            for name in FITS
        }
    lines = [
        [name, f"{rows:,}", point.components, *point[:2], point.mebibytes]
        for name, series in measurements.items()
        for rows, point in zip(sizes, series, strict=True)
    ]
    header = ["fit", "rows", "components", "first call, CPU s", "later call, CPU s", "peak MiB added"]
    print_table(header, lines, f"{arguments.dimensions} dimensions; {machine()}")
    plot(sizes, measurements, arguments.plot)
    print(f"\nThe plot is in {arguments.plot}")


if __name__ == "__main__":
    main()
