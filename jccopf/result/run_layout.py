"""The tables of a rolling run, and their columns."""

from __future__ import annotations

from jccopf.elements import ELEMENTS, chance_kinds, cost_parts
from jccopf.elements.element import Element

STAGES = ("learning", "quantiles", "model", "solver", "diagnosis", "check", "carrying")
REALISED_PARTS = ("dispatch", "reserve", "starts", "stocks")
LOSSES = ("unserved_mwh", "shed_gas_t", "spill_mwh", "surplus_mwh", "vented_gas_t", "fell_mwh")
GIVEN_UP = ("given_up_mwh", "given_up_gas_t", "given_up_share")
TEXT = ("id", "status", "action", "cause", "note", "kind", "side", "table", "limit")
RESERVES = ("reserve_up_mw", "reserve_down_mw")

_FURTHER_RESULTS = {"generators": ("actual_on", "fell_mw"), "wind_farms": ("scheduled_mw",)}


def summed_columns() -> tuple[str, ...]:
    """What a window's row sums up from its periods."""
    return ("realised_cost", *LOSSES, "carried_cost", *(f"{kind}_violations" for kind in chance_kinds()))


def settled_columns(kind: type[Element] | Element) -> list[str]:
    """The result columns that a run holds a second time, as actual_<column>."""
    return [name for name in kind.results if name != "participation" and name not in kind.reserves]


def run_tables() -> dict[str, tuple[str, ...]]:
    """The columns of each table of a run. A window's row has its first period's reserves, and its periods' sums.

    window, period: counted from 1.
    time: when it starts.
    id: of the element, variable or profile.
    status: of the window's own dispatch, as in a result.
    cost: in $, the planned cost of the window's whole horizon; in breaches.csv, the penalty for the breach.
    seconds: the time that the window took.
    <stage>_seconds: the part of `seconds` in one stage.
    action: which plan guided the settling: `own plan`, or if the window was not solved, a relaxed plan with
        `fewer margins` or `broken limits`, or `no plan`.
    dirichlet_components: the number of components that the Dirichlet process last found.
    components: the number of components in the mixture that the window was planned with.
    refit_window: the window whose history the Dirichlet process was last fitted to.
    history_rows: the number of rows that the errors were learned from.
    held_periods: the number of periods that reach into a gap of the series, and keep the last forecast.
    iterations: the rounds of the method.
    commitment_gap: in a run that commits, how far the window's cost is above its lower bound, as a part of the cost.
    cause: why the window is not solved.
    note: anything else that the reader should know.
    given_up_mwh, given_up_gas_t: by how much the window's plan relaxed its margins; blank if it has no plan.
    given_up_share: the largest fraction by which the margins of any kind of limit were relaxed.
    demand_mw: the total demand that was planned for.
    reserve_up_mw, reserve_down_mw: the total reserve of all units.
    realised_cost: in $, the sum of the four parts in periods.csv.
    realised_dispatch_cost: the cost of the period as it was settled, with lost load and breaches.
    realised_reserve_cost: the cost of the reserves that were booked.
    realised_starts_cost, start_cost: the cost of starting and stopping units.
    realised_stocks_cost: the fall in the value of the stocks, such as stored gas and energy, in this period.
    unserved_mwh, shed_gas_t: the load and the gas load that were lost.
    spill_mwh: the wind that was spilled.
    surplus_mwh, vented_gas_t: the power and the gas that could be neither used nor avoided.
    fell_mwh, fell_mw: how far units fell below their reserves, ramps or minimums, as when out or short of fuel.
    carried_cost: what the plan expected the period to cost, in $.
    <part>_cost: a part of `carried_cost`.
    <kind>_violations: how many margins of that kind the errors broke; blank where the actuals are not known.
    actual_<column>: the column of the same name without `actual_`, as it was settled.
    actual_on: 1 where the unit really ran.
    scheduled_mw: the wind that was planned for, less the planned spill.
    storage_t, linepack_t: the gas in all storages, and in all pipes, after the period.
    units_on: how many units run.
    forecast, actual: as in the series.
    planned: the forecast, plus the error that the model expected from the last observed error.
    value: the profile's value, as it was settled.
    kind, side: the kind of limit that was violated, and the direction.
    excess: by how much it was violated, in MW, t/h or bar; blank where the gas network would have collapsed.
    table, limit, amount: as in a result's relaxations.csv; a limit such as `line_margin_up` is a relaxed margin.
        A breach of a balance is positive where supply was short.
    """
    element_tables = {
        table: (
            *("period", "id", *kind.results),
            *(f"actual_{name}" for name in settled_columns(kind)),
            *_FURTHER_RESULTS.get(table, ()),
        )
        for table, kind in ELEMENTS.items()
        if kind.results
    }
    return {
        "windows": (
            *("window", "time", "status", "cost", "seconds", "action", "dirichlet_components", "components"),
            *("refit_window", "history_rows", "held_periods", "iterations", "commitment_gap"),
            *(*RESERVES, *summed_columns(), *GIVEN_UP),
            *(f"{stage}_seconds" for stage in STAGES),
            *("cause", "note"),
        ),
        "periods": (
            *("period", "window", "time", "action", "demand_mw", *RESERVES, *summed_columns()),
            *(f"realised_{part}_cost" for part in REALISED_PARTS),
            *("storage_t", "linepack_t", *(f"{part}_cost" for part in cost_parts()), "units_on", "start_cost"),
        ),
        "variables": ("period", "id", "forecast", "planned", "actual"),
        "actual_profiles": ("period", "id", "value"),
        "violations": ("period", "kind", "side", "id", "excess"),
        "breaches": ("period", "table", "id", "limit", "amount", "cost"),
        "relaxations": ("window", "table", "id", "limit", "period", "amount"),
        **element_tables,
    }
