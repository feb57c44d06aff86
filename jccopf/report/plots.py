"""Every plot by name, for the page and for notebooks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

from matplotlib.figure import Figure

from jccopf.errors import Fault, InputError, NotSolvedError, raise_faults, require_choice
from jccopf.files.text import StrPath, as_path
from jccopf.report import density, gas, lines, money, networks, power, rounds, windows
from jccopf.report.canvas import Chart, own_look
from jccopf.report.operation import Operation, carried_out, planned
from jccopf.result.result import Result
from jccopf.result.run import Run, read_run
from jccopf.result.storage import read_result

_KEYS = ("table", "id", "limit")


class Subject:
    """What a report is about."""

    def __init__(self, given: Result | Run | StrPath) -> None:
        if not isinstance(given, Result | Run):
            given = read_run(given) if (as_path(given) / "windows.csv").is_file() else read_result(given)
        self.source: Result | Run = given
        if isinstance(given, Result):
            raise_faults(_column_faults(given), "The result")

    @cached_property
    def operation(self) -> Operation | None:
        return planned(self.source) if isinstance(self.source, Result) else carried_out(self.source)


def _column_faults(result: Result) -> Iterator[Fault]:
    """A result opens without looking into these tables, which a user may have edited."""
    wanted = {"rounds": ("round", "cost", "gap"), "relaxations": (*_KEYS, "period", "amount")}
    if result.status == "solved":
        wanted["binding"] = (*_KEYS, "period", "shadow_price", "margin")
    for name, columns in wanted.items():
        frame = getattr(result, name)
        for column in columns:
            if column not in frame:
                yield Fault(f"{name}.csv", None, column, "this column is missing.")
            elif column not in _KEYS and len(frame) and frame[column].dtype.kind not in "iuf":
                yield Fault(f"{name}.csv", None, column, "it must hold only numbers.")


Draw = Callable[[Subject], Chart | None]


class Plot(NamedTuple):
    section: str
    title: str
    draw: Draw


def _of_operation(draw: Callable[[Operation], Chart | None]) -> Draw:
    return lambda subject: None if subject.operation is None else draw(subject.operation)


def _by_kind(
    result: Callable[[Result], Chart | None] | None = None, run: Callable[[Run], Chart | None] | None = None
) -> Draw:
    def draw(subject: Subject) -> Chart | None:
        if isinstance(subject.source, Result):
            return result(subject.source) if result else None
        return run(subject.source) if run else None

    return draw


def _network(draw: Callable[..., Chart | None]) -> Draw:
    return lambda subject: draw(subject.source.case, subject.operation, subject.source.relaxations)


def _wind(subject: Subject) -> Chart | None:
    return windows.wind(subject.source) if isinstance(subject.source, Run) else _of_operation(power.wind)(subject)


def _adequacy(result: Result) -> Chart | None:
    return None if result.status == "solved" else power.adequacy(result.case)


PLOTS = {
    "dispatch": Plot("Power", "Dispatch", _of_operation(power.dispatch)),
    "generators": Plot("Power", "Units and their reserves", _of_operation(power.generators)),
    "line_loading": Plot("Power", "Line loading", _of_operation(lines.line_loading)),
    "line_flows": Plot("Power", "Line flows", _of_operation(lines.line_flows)),
    "batteries": Plot("Power", "Batteries", _of_operation(power.batteries)),
    "links": Plot("Power", "Links", _of_operation(power.links)),
    "gas_supply": Plot("Gas", "Gas supply", _of_operation(gas.gas_supply)),
    "pressures": Plot("Gas", "Pressures", _of_operation(gas.pressures)),
    "linepack": Plot("Gas", "Line pack", _of_operation(gas.linepack)),
    "storages": Plot("Gas", "Storages", _of_operation(gas.storages)),
    "adequacy": Plot("Uncertainty", "Demand and capacity", _by_kind(result=_adequacy)),
    "wind": Plot("Uncertainty", "Wind", _wind),
    "errors": Plot("Uncertainty", "Forecast errors", _by_kind(density.errors, windows.errors)),
    "violations": Plot("Uncertainty", "Broken limits", _by_kind(run=windows.violations)),
    "components": Plot("Uncertainty", "Components", _by_kind(run=windows.components)),
    "power_prices": Plot("Prices and costs", "Power prices", _of_operation(money.power_prices)),
    "gas_prices": Plot("Prices and costs", "Gas prices", _of_operation(money.gas_prices)),
    "costs": Plot("Prices and costs", "Costs", _of_operation(money.costs)),
    "power_network": Plot("Networks", "Power network", _network(networks.power_network)),
    "gas_network": Plot("Networks", "Gas network", _network(networks.gas_network)),
    "convergence": Plot("Solver", "Convergence", _by_kind(result=rounds.convergence)),
    "window_costs": Plot("Solver", "Windows", _by_kind(run=windows.window_costs)),
    "timing": Plot("Solver", "Time per window", _by_kind(run=windows.timing)),
}


def charts(subject: Subject) -> Iterator[tuple[str, Chart]]:
    """Each plot that has something to show. To be used within `own_look`."""
    for name, entry in PLOTS.items():
        if (chart := entry.draw(subject)) is not None:
            yield name, chart


def plot(result: Result | Run | StrPath, name: str = "dispatch") -> Figure:
    """One plot of a report, as a matplotlib Figure. A notebook shows it, and `savefig` writes it.

    result: a result or a rolling run, or its folder.
    name: such as dispatch, line_loading, pressures, power_prices, errors or power_network. A wrong one lists them all.
    """
    require_choice("name", name, PLOTS)
    subject = Subject(result)
    with own_look():
        if (chart := PLOTS[name].draw(subject)) is not None:
            chart.suptitle(PLOTS[name].title, x=0.01, ha="left", fontsize=11, fontweight="bold")
            return chart
        others = ", ".join(found for found, _ in charts(subject)) or "none"
    if subject.operation is None:
        raise NotSolvedError(f"There is no dispatch, and no plot {name!r}. The plots that there are: {others}.")
    raise InputError(f"There is nothing here for the plot {name!r} to show. The plots that there are: {others}.")
