"""Time and memory of the whole default fit, from 1e3 to 1e6 samples of 2 to 50 simulated farms, with a plot."""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from timing import machine, peak_memory, print_table

# The first fit compiles, and shows the memory. The second shows the time, but a long fit is not repeated.
_SETUP = """
import pathlib, timing, wind_histories
from jccopf import ErrorModel
history = wind_histories.simulated({farms}, {samples})
"""
_WORK = """
first = timing.timed(lambda: ErrorModel().fit(history))[1]
second = first if first > 40 else timing.timed(lambda: ErrorModel().fit(history))[1]
pathlib.Path({file!r}).write_text(f"{{first}} {{second}}")
"""


def measure(farms: int, samples: int) -> list[float]:
    """Seconds of the first fit and of the second, and the MiB that they add, in a fresh process."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "seconds"
        memory = peak_memory(_SETUP.format(farms=farms, samples=samples), _WORK.format(file=str(file)))
        return [*map(float, file.read_text().split()), memory]


def plot(samples: list[int], measurements: dict[int, np.ndarray], path: Path) -> None:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for axes, column, label in zip(figure.subplots(1, 2), (1, 2), ("seconds, compiled", "peak MiB added"), strict=True):
        for farms, table in measurements.items():
            axes.loglog(samples, table[:, column], "o-", label=f"{farms} farms")
        axes.set(xlabel="samples", ylabel=label)
        axes.grid(alpha=0.3)
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--farms", type=int, nargs="+", default=[2, 10, 50])
    parser.add_argument("--samples", type=int, nargs="+", default=[10**3, 10**4, 10**5, 10**6], help="two or more")
    parser.add_argument("--plot", type=Path, default=Path("build/fit-scaling.png"))
    arguments = parser.parse_args()
    samples = sorted(arguments.samples)
    measurements = {farms: np.array([measure(farms, count) for count in samples]) for farms in arguments.farms}
    rows = [
        [farms, f"{n:,}", *row] for farms, table in measurements.items() for n, row in zip(samples, table, strict=True)
    ]
    print_table(["farms", "samples", "first fit, s", "compiled, s", "peak MiB added"], rows, machine())
    step = np.log(samples[-1] / samples[-2])
    rows = [
        [farms, name, np.log(table[-1, column] / table[-2, column]) / step]
        for farms, table in measurements.items()
        for name, column in (("time", 1), ("memory", 2))
    ]
    print_table(["farms", "of", "exponent"], rows, "Growth over the last step: 1 is linear")
    plot(samples, measurements, arguments.plot)
    print(f"\nThe plot is in {arguments.plot}")


if __name__ == "__main__":
    main()
