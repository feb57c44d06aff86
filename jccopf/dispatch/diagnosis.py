"""Why there is no dispatch: the smallest relaxation of the case's limits, in the user's terms."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from jccopf.case.uncertain import spans
from jccopf.chance.extremes import Quantiles
from jccopf.elements import ELEMENTS, elements_of
from jccopf.elements.loads import GasLoads
from jccopf.elements.wells import Wells
from jccopf.errors import listed
from jccopf.methods.outcome import Outcome
from jccopf.methods.restoration import WORTH_REPORTING
from jccopf.options import Options
from jccopf.program.builder import Window
from jccopf.program.layout import GAS_UNITS, UNITS, Block, unit_of
from jccopf.program.program import Point
from jccopf.program.sizes import typical_sizes
from jccopf.result.schedule import marked_rows

_MOST_LISTED = 12


def relaxation_table(periods: int, shortages: Iterable[tuple[Block, np.ndarray]]) -> pd.DataFrame:
    """A result's `relaxations`."""
    marked = [(*limit.key, limit.ids, abs(amount) > WORTH_REPORTING, {"amount": amount}) for limit, amount in shortages]
    return marked_rows(periods, marked, ["amount"])


def explain(
    window: Window, outcome: Outcome, relaxations: pd.DataFrame, options: Options, may_commit: bool
) -> list[str]:
    """Sentences for a result's notes."""
    if outcome.status == "time_limit":
        return [f"The time limit of {options.time_limit:g} s passed before a dispatch was found."]
    if outcome.status == "not_converged":
        return ["The rounds did not converge, and no limit was found to be the cause. Try another solver."]
    if relaxations.empty:
        culprit = "The added constraints" if options.extend else "Rules that are no limit, such as closed valves,"
        return [f"{culprit} cannot hold, however far the case's limits are relaxed."]
    extremes = window.margins.extremes
    has_one_epsilon = (
        isinstance(extremes, Quantiles) and extremes.variables and not (extremes.by_kind or extremes.allotted)
    )
    at_epsilon = f" at ε = {extremes.epsilon:g}" if isinstance(extremes, Quantiles) and has_one_epsilon else ""
    ranked = _gravest_first(window, relaxations)
    groups = ranked.groupby(["table", "limit", "id", ranked["amount"] > 0], sort=False)
    lines = [_shortage(rows) + at_epsilon for _, rows in islice(groups, _MOST_LISTED)]
    if groups.ngroups > _MOST_LISTED:
        lines.append(f"... and {groups.ngroups - _MOST_LISTED} more, in the table of relaxations")
    return [
        *_spent_wells(window, outcome.point),
        "The smallest relaxation found that makes it feasible:" + "".join(f"\n  {line}" for line in lines),
        *_causes(window, relaxations, may_commit),
    ]


def _gravest_first(window: Window, relaxations: pd.DataFrame) -> pd.DataFrame:
    """A lack of gas leads to a lack of power, and seldom the other way round. So the gas side comes first."""
    sizes = typical_sizes(window.case)
    units = relaxations["limit"].map(unit_of)
    relative = relaxations["amount"].abs() / units.map(sizes)
    gravity = relative.groupby([relaxations[key] for key in ("table", "limit", "id")]).transform("sum")
    return relaxations.iloc[np.lexsort([-gravity, ~units.isin(GAS_UNITS)])]


def _shortage(rows: pd.DataFrame) -> str:
    """One element's shortage of one limit, such as "line l7, periods 2-3: 12 MW short"."""
    table, name, limit = rows.iloc[0][["table", "id", "limit"]]
    amount = rows["amount"]
    element = "the island of bus" if table == "islands" else ELEMENTS[table].element
    where = f"{element} {name}" if name or table == "islands" else f"all {table}"
    most = abs(amount).max()
    up_to = "up to " if np.ptp(amount) > 0.01 * most else ""
    size = f"{most:,.0f}" if most >= 100 else f"{most:.3g}"
    if limit.startswith("balance"):
        what = "short of supply" if amount.iloc[0] > 0 else "more supply than can be used"
    elif table == "lines":
        what = "short" if limit == "limit_mw" else "short in an emergency"
    else:
        stem = next(limit.removesuffix(ending) for ending in (*UNITS, "") if limit.endswith(ending))
        what = f"{'below' if '_min' in stem else 'past'} its {stem}"
    return f"{where}, {spans(rows['period'].to_numpy())}: {up_to}{size} {unit_of(limit)} {what}"


def _spent_wells(window: Window, point: Point | None) -> Iterator[str]:
    """Where gas is short, the smallest relaxation drains the stocks, which are not the cause."""
    wells = Wells.of(window.case)
    loads = GasLoads.of(window.case)
    if point is None or not len(wells):
        return
    most = wells.flow_range[1]
    are_all_spent = point.values[wells.table, "flow_t_per_h"].sum() > 0.999 * most.sum()
    if are_all_spent and point.multipliers[wells.table, "flow_max_t_per_h"].max() > 1e-3:
        yield (
            f"The wells are short: {listed(wells.ids)} give all that they can, {most.sum(axis=1).mean():,.1f} t/h on "
            f"average, and the gas loads take {loads.demand.sum(axis=1).mean():,.1f} of it before any unit is fuelled."
        )


def _causes(window: Window, relaxations: pd.DataFrame, may_commit: bool) -> Iterator[str]:
    """The ways in which real cases most often become infeasible."""
    for kind in elements_of(window.case):
        ids_by_limit = relaxations[relaxations["table"] == kind.table].groupby("limit")["id"]
        is_relaxed = {limit: kind.ids.isin(ids) for limit, ids in ids_by_limit}
        yield from kind.causes(defaultdict(partial(np.zeros, len(kind), bool), is_relaxed), window.margins)
    if may_commit and ((relaxations["table"] == "islands") & (relaxations["amount"] < 0)).any():
        yield (
            "Minimum outputs and down reserves exceed the load. Turn units off in commitment.csv, or run jccopf commit."
        )
